//! Answers to the API server's admission reviews.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use coopcache_mesh::spec::CacheSpec;
use k8s_openapi::api::authentication::v1::UserInfo;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::inject::{HUB_TOKEN_VARIABLE, Injection, Sidecar, inject};
use crate::operator::Operator;
use crate::resource::{CACHE_LABEL, StoredCache};
use crate::rights;
use crate::workload::Kind;

const MAX_LABEL_LEN: usize = 63;
const SECRETS: [&str; 3] = ["AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", HUB_TOKEN_VARIABLE];

#[derive(Clone, Copy)]
pub enum Webhook {
    /// For pods with the cache label.
    Inject,
    /// For caches.
    Validate,
}

/// The parts of an `AdmissionReview` that matter here.
#[derive(Deserialize)]
pub struct Review {
    request: Request,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Request {
    uid: String,
    operation: String,
    namespace: String,
    user_info: UserInfo,
    object: Value,
    old_object: Value,
}

impl Webhook {
    pub async fn answer(self, operator: &Operator, Review { request }: Review) -> Value {
        let (webhook, verdict) = match self {
            Self::Inject => ("inject", review_pod(operator, &request).await),
            Self::Validate => ("validate", review_cache(operator, &request).await),
        };
        let outcome = if verdict.is_ok() { "allowed" } else { "refused" };
        operator.metrics.reviews.with_label_values(&[webhook, outcome]).inc();
        let mut response = json!({"uid": request.uid, "allowed": verdict.is_ok()});
        match verdict {
            Ok(Injection { patch, warnings }) => {
                if !patch.is_empty() {
                    response["patchType"] = "JSONPatch".into();
                    response["patch"] = BASE64_STANDARD.encode(Value::from(patch).to_string()).into();
                }
                response["warnings"] = warnings.into();
            }
            Err(reason) => {
                tracing::info!(webhook, namespace = request.namespace, reason, "refused an object");
                response["status"] = json!({"code": 400, "message": reason});
            }
        }
        json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response})
    }
}

async fn review_pod(operator: &Operator, request: &Request) -> Result<Injection, String> {
    let pod = Pod::deserialize(&request.object).map_err(|error| format!("cannot read the pod: {error}"))?;
    // Containers cannot be added to a pod that exists.
    let Some(name) = pod.labels().get(CACHE_LABEL).filter(|_| request.operation == "CREATE") else {
        return Ok(Injection::default());
    };
    let namespace = &request.namespace;
    let found = match name.as_str() {
        "" => Ok(None),
        name => StoredCache::fetch(&operator.client, namespace, name).await,
    };
    let cache =
        found.map_err(|error| format!("cannot read the cache {name:?}: {error}"))?.ok_or_else(|| {
            format!(
                "the label {CACHE_LABEL} names {name:?}, but the namespace {namespace} has no such \
             CooperativeCache: create it, or correct the label"
            )
        })?;
    let spec =
        cache.checked_spec().map_err(|error| format!("the cache {name:?} needs correcting: {error}"))?;
    inject(&pod, &Sidecar { installation: &operator.installation(), cache: &cache.id(), spec: &spec })
}

async fn review_cache(operator: &Operator, request: &Request) -> Result<Injection, String> {
    let Some(spec) = written_spec(request)? else { return Ok(Injection::default()) };
    rights::check(&operator.client, &request.user_info, &request.namespace, &spec).await?;
    Ok(Injection { patch: Vec::new(), warnings: warnings(&spec) })
}

/// The checked spec, or `None` if the request leaves it as it is.
fn written_spec(request: &Request) -> Result<Option<CacheSpec>, String> {
    // Labels and finalizers stay editable on a cache that an earlier release accepted.
    if request.operation == "UPDATE" && request.object["spec"] == request.old_object["spec"] {
        return Ok(None);
    }
    let name = request.object["metadata"]["name"].as_str().unwrap_or_default();
    if name.len() > MAX_LABEL_LEN {
        return Err(format!("metadata.name: must fit a pod's label: use {MAX_LABEL_LEN} characters at most"));
    }
    let spec = CacheSpec::from_json(&request.object["spec"]).map_err(|error| error.0)?;
    if let Some(dedicated) = &spec.dedicated {
        Kind::of(dedicated).check_name(name)?;
    }
    Ok(Some(spec))
}

fn warnings(spec: &CacheSpec) -> Vec<String> {
    let exposed = spec.sidecar.env.iter().filter(|it| it.value.is_some() && SECRETS.contains(&&*it.name));
    let warn = |name| format!("{name} can be read by whoever reaches the operator's webhook: use valueFrom");
    exposed.map(|variable| warn(&variable.name)).chain(spec.warnings()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cache_is_checked_when_its_spec_is_written() {
        let cache = |name: &str, memory: &str| json!({"metadata": {"name": name}, "spec": {"origin": {}, "memory": memory}});
        let review = |operation: &str, object, old_object| {
            let request = Request { operation: operation.into(), object, old_object, ..Default::default() };
            written_spec(&request).map(|spec| spec.iter().flat_map(warnings).collect::<Vec<_>>())
        };
        assert_eq!(review("CREATE", cache("a", "1Gi"), Value::Null), Ok(vec![]));
        let mut careless = cache("a", "1Gi");
        careless["spec"]["sidecar"] = json!({"env": [{"name": SECRETS[0], "value": "hunter2"}]});
        assert!(review("CREATE", careless, Value::Null).unwrap()[0].contains("use valueFrom"));
        let mut hidden = cache("a", "1Gi");
        hidden["spec"]["rules"] = json!([{"bucket": "b"}, {"bucket": "b", "prefix": "p/"}]);
        assert!(review("CREATE", hidden, Value::Null).unwrap()[0].contains("rules[1]: never applies"));
        assert!(review("CREATE", cache(&"a".repeat(64), "1Gi"), Value::Null).unwrap_err().contains("63"));
        assert!(review("UPDATE", cache("a", "1GB"), cache("a", "1Gi")).unwrap_err().contains("spec.memory"));
        assert_eq!(review("UPDATE", cache("a", "1GB"), cache("a", "1GB")), Ok(vec![]));
        for (name, fits) in [("a".repeat(42), true), ("a".repeat(43), false), ("a.b".into(), false)] {
            let mut with_claims = cache(&name, "1Gi");
            with_claims["spec"]["dedicated"] = json!({"disk": {"size": "1Gi"}});
            assert_eq!(review("CREATE", with_claims, Value::Null).is_ok(), fits, "{name}");
        }
    }

    #[test]
    fn a_hub_stands_in_for_the_origin_and_a_cache_with_neither_is_refused() {
        let review = |spec: Value| {
            let object = json!({"metadata": {"name": "a"}, "spec": spec});
            written_spec(&Request { operation: "CREATE".into(), object, ..Default::default() })
        };
        let careless = json!({"huggingFace": {}, "sidecar": {"env": [{"name": "HF_TOKEN", "value": "a"}]}});
        let spec = review(careless).unwrap().unwrap();
        assert!(spec.origin.is_none());
        assert!(warnings(&spec)[0].starts_with("HF_TOKEN can be read"));
        let refusal = review(json!({"memory": "1Gi"})).unwrap_err();
        assert!(refusal.contains("`origin: {}`") && refusal.contains("`huggingFace: {}`"), "{refusal}");
    }
}
