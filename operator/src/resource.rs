//! The `CooperativeCache` resource, and the names that go with it.

#![expect(clippy::duplicated_attributes, reason = "each printer column has its own type")]

use std::fmt;

use coopcache_mesh::spec::{API_VERSION, CacheSpec, KIND, SpecError};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::ObjectMeta;
use kube::{Api, Client, CustomResource, CustomResourceExt, Resource, ResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::api::{self, ApiError};
use crate::status::CacheStatus;

/// On a pod: the cache that it joins.
pub const CACHE_LABEL: &str = "coopcache.io/cache";
/// On a pod: the cache that it is a dedicated member of.
pub const DEDICATED_LABEL: &str = "coopcache.io/dedicated";
/// On a pod: `client` to use the ring without being a home.
pub const ROLE_ANNOTATION: &str = "coopcache.io/role";
/// On a pod: a digest of what its sidecar was made from.
pub const INJECTED_ANNOTATION: &str = "coopcache.io/injected";

/// What to cache, in how much memory, and at which levels. It needs `origin`, `huggingFace` or both.
#[derive(Clone, Debug, CustomResource, Deserialize, JsonSchema, Serialize)]
#[kube(group = "coopcache.io", version = "v1alpha1", kind = "CooperativeCache", namespaced)]
#[kube(status = "CacheStatus", shortname = "coop")]
#[kube(
    doc = "One coherent cache of S3 or of a model hub, pooled from the memory of the pods labelled coopcache.io/cache with its name."
)]
#[kube(printcolumn(
    name = "Ready",
    type_ = "string",
    json_path = ".status.conditions[?(@.type==\"Ready\")].status"
))]
#[kube(printcolumn(name = "Members", type_ = "integer", json_path = ".status.readyMembers"))]
#[kube(printcolumn(name = "Memory", type_ = "string", json_path = ".status.pooledMemory"))]
#[kube(printcolumn(name = "Hit-Ratio", type_ = "string", json_path = ".status.hitRatio"))]
#[kube(printcolumn(name = "Coherence", type_ = "string", json_path = ".status.levels.coherence"))]
#[kube(printcolumn(name = "Placement", type_ = "string", json_path = ".status.levels.placement"))]
#[kube(printcolumn(name = "Fault-Tolerance", type_ = "string", json_path = ".status.levels.faultTolerance"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[kube(printcolumn(name = "Disk", type_ = "string", json_path = ".status.pooledDisk", priority = 1))]
#[kube(printcolumn(name = "Disk-Used", type_ = "string", json_path = ".status.usedDisk", priority = 1))]
#[kube(printcolumn(name = "Dirty-Bytes", type_ = "integer", json_path = ".status.dirtyBytes", priority = 1))]
#[kube(printcolumn(
    name = "Message",
    type_ = "string",
    json_path = ".status.conditions[?(@.type==\"Ready\")].message",
    priority = 1
))]
#[serde(transparent)]
pub struct CooperativeCacheSpec {
    pub spec: CacheSpec,
}

/// A cache as the API holds it. The spec stays JSON, so that one that was stored without the
/// webhook's check cannot break the watch of all the others.
#[derive(Clone, Debug, Deserialize, Resource)]
#[resource(inherit = CooperativeCache)]
pub struct StoredCache {
    pub metadata: ObjectMeta,
    #[serde(default)]
    pub spec: Value,
    #[serde(default)]
    pub status: Value,
}

impl StoredCache {
    /// Asks the API server itself, so the answer is not stale. One that is being deleted is `None`.
    pub async fn fetch(client: &Client, namespace: &str, name: &str) -> Result<Option<Self>, ApiError> {
        let found = api::find(Api::<Self>::namespaced(client.clone(), namespace).get(name)).await?;
        Ok(found.filter(Self::is_live))
    }

    pub fn is_live(&self) -> bool {
        self.metadata.deletion_timestamp.is_none()
    }

    pub fn id(&self) -> CacheId {
        CacheId {
            namespace: self.namespace().unwrap_or_default(),
            name: self.name_any(),
            uid: self.uid().unwrap_or_default(),
        }
    }

    pub fn checked_spec(&self) -> Result<CacheSpec, SpecError> {
        CacheSpec::from_json(&self.spec)
    }
}

/// One cache. With the UID in it, a cache that is deleted and made again shares nothing with the first.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CacheId {
    pub namespace: String,
    pub name: String,
    pub uid: String,
}

impl CacheId {
    /// Reads `namespace/name/uid`. The text comes from the network, and its parts go into URLs.
    pub fn parse(text: &str) -> Option<Self> {
        let is_name = |part: &&str| {
            part.starts_with(|c: char| c.is_ascii_alphanumeric())
                && part.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '.')
        };
        let parts: [&str; 3] = text.split('/').collect::<Vec<_>>().try_into().ok()?;
        let [namespace, name, uid] = parts.iter().all(is_name).then(|| parts.map(String::from))?;
        Some(Self { namespace, name, uid })
    }

    pub fn has_name_of(&self, other: &Self) -> bool {
        self.namespace == other.namespace && self.name == other.name
    }

    /// For an object that goes when the cache does.
    pub(crate) fn as_owner(&self) -> OwnerReference {
        OwnerReference {
            api_version: API_VERSION.into(),
            kind: KIND.into(),
            name: self.name.clone(),
            uid: self.uid.clone(),
            controller: Some(true),
            block_owner_deletion: None,
        }
    }

    /// Whether the API server holds this very cache.
    pub async fn exists(&self, client: &Client) -> Result<bool, ApiError> {
        let found = StoredCache::fetch(client, &self.namespace, &self.name).await?;
        Ok(found.is_some_and(|cache| cache.id() == *self))
    }
}

impl fmt::Display for CacheId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.namespace, self.name, self.uid)
    }
}

/// The contents of `crds/cooperativecaches.yaml`.
pub fn crd_yaml() -> anyhow::Result<String> {
    let mut crd = serde_json::to_value(CooperativeCache::crd())?;
    let schema = &mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    tidy(schema);
    // For server-side apply, and for tools that wait on a condition.
    let conditions = &mut schema["properties"]["status"]["properties"]["conditions"];
    conditions["x-kubernetes-list-type"] = "map".into();
    conditions["x-kubernetes-list-map-keys"] = ["type"].into();
    Ok(format!("# Generated by `coopcache-operator crd`. Do not edit.\n{}", serde_yaml::to_string(&crd)?))
}

/// Makes a derived schema read as a hand-written one would.
fn tidy(schema: &mut Value) {
    let Some(keywords) = schema.as_object_mut() else { return };
    // `kubectl explain` hides nothing behind "nullable", and the API server drops a null field.
    keywords.remove("nullable");
    if let Some(Value::Array(choices)) = keywords.get_mut("enum") {
        choices.retain(|choice| !choice.is_null());
    }
    // The API server writes defaults into every object, so only those that say something are kept.
    let says_something =
        |value: &Value| value.is_number() || value.as_str().is_some_and(|text| !text.is_empty());
    keywords.retain(|keyword, value| keyword != "default" || says_something(value));
    // OpenAPI has no unsigned formats, and newer API servers warn of them.
    if keywords.get("format").and_then(Value::as_str).is_some_and(|format| format.starts_with("uint")) {
        keywords.insert("format".into(), "int64".into());
    }
    if let Some(Value::String(description)) = keywords.get_mut("description") {
        *description = description.split_whitespace().collect::<Vec<_>>().join(" ");
    }
    keywords.get_mut("items").into_iter().for_each(tidy);
    let properties = keywords.get_mut("properties").and_then(Value::as_object_mut);
    properties.into_iter().flat_map(|properties| properties.values_mut()).for_each(tidy);
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::{Path, PathBuf};

    use super::*;

    fn undocumented(path: &str, schema: &Value) -> Vec<String> {
        let object = schema.get("items").unwrap_or(schema);
        let fields = object["properties"].as_object().into_iter().flatten();
        let mut found: Vec<_> =
            fields.flat_map(|(name, field)| undocumented(&format!("{path}.{name}"), field)).collect();
        found.extend(schema.get("description").is_none().then(|| path.to_owned()));
        found
    }

    #[test]
    fn every_field_is_documented_and_placement_has_no_default() {
        let crd: Value = serde_yaml::from_str(&crd_yaml().unwrap()).unwrap();
        let schema = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        assert_eq!(undocumented("", schema), Vec::<String>::new());
        let spec = &schema["properties"]["spec"]["properties"];
        assert_eq!(spec["coherence"]["default"], "Invalidate");
        assert_eq!(spec["placement"]["enum"][0], "Adaptive");
        assert!(spec["placement"].get("default").is_none() && spec["repartition"].get("default").is_none());
    }

    fn repository(path: &str) -> PathBuf {
        Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
    }

    #[test]
    fn the_checked_in_definition_is_that_of_the_types() {
        let checked_in = fs::read_to_string(repository("crds/cooperativecaches.yaml")).unwrap();
        assert!(checked_in == crd_yaml().unwrap(), "run charts/generate");
    }

    #[test]
    fn the_examples_are_valid() {
        for example in ["cache", "disk", "model-server", "per-node", "jobs", "write-back"] {
            CacheSpec::from_manifest(&fs::read(repository(&format!("examples/{example}.yaml"))).unwrap())
                .unwrap();
        }
    }

    #[test]
    fn an_id_is_three_plain_names() {
        assert_eq!(CacheId::parse("ml/data.v2/1-a").unwrap().to_string(), "ml/data.v2/1-a");
        for text in ["ml/data", "ml/data/1/2", "ml//1", "../data/1", "ml/data?watch=1/1"] {
            assert_eq!(CacheId::parse(text), None, "{text}");
        }
    }
}
