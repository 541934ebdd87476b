//! Answers to the API server's admission reviews. Anyone may post one, so no answer holds a secret.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use coopcache_mesh::spec::CacheSpec;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use kube::core::DynamicObject;
use kube::core::admission::{AdmissionRequest, AdmissionResponse, AdmissionReview, Operation};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::inject::{Injection, Sidecar, inject};
use crate::operator::Operator;
use crate::resource::{CACHE_LABEL, CacheId, StoredCache};
use crate::rights;
use crate::variables::{self, Concealed, conceal};
use crate::workload::Kind;

const MAX_LABEL_LEN: usize = 63;

#[derive(Clone, Copy)]
pub enum Webhook {
    /// For pods with the cache label.
    Inject,
    /// For caches.
    Validate,
}

type Request = AdmissionRequest<DynamicObject>;

/// The request in an `AdmissionReview`.
pub fn read(body: &[u8]) -> anyhow::Result<Request> {
    Ok(serde_json::from_slice::<AdmissionReview<DynamicObject>>(body)?.try_into()?)
}

impl Webhook {
    pub async fn answer(self, operator: &Operator, request: &Request) -> Value {
        let (webhook, verdict) = match self {
            Self::Inject => ("inject", review_pod(operator, request).await),
            Self::Validate => ("validate", review_cache(operator, request).await),
        };
        let outcome = if verdict.is_ok() { "allowed" } else { "refused" };
        operator.metrics.reviews.with_label_values(&[webhook, outcome]).inc();
        let response = verdict.and_then(|it| allow(request, it).map_err(|error| error.to_string()));
        encode(response.unwrap_or_else(|reason| {
            tracing::info!(webhook, namespace = request.namespace, reason, "refused an object");
            let mut response = AdmissionResponse::from(request).deny(reason);
            response.result.code = 400;
            response
        }))
    }
}

fn allow(request: &Request, Injection { patch, warnings }: Injection) -> anyhow::Result<AdmissionResponse> {
    let mut response = AdmissionResponse::from(request);
    response.warnings = Some(warnings);
    if patch.is_empty() {
        return Ok(response);
    }
    Ok(response.with_patch(serde_json::from_value(patch.into())?)?)
}

/// `kube` writes a patch as a list of numbers, where the API specifies base64.
fn encode(mut response: AdmissionResponse) -> Value {
    let patch = response.patch.take();
    let mut review = json!(response.into_review());
    if let Some(patch) = patch {
        review["response"]["patch"] = BASE64_STANDARD.encode(patch).into();
    }
    review
}

async fn review_pod(operator: &Operator, request: &Request) -> Result<Injection, String> {
    let pod =
        Pod::deserialize(json!(request.object)).map_err(|error| format!("cannot read the pod: {error}"))?;
    // Containers cannot be added to a pod that exists.
    let Some(name) = pod.labels().get(CACHE_LABEL).filter(|_| request.operation == Operation::Create) else {
        return Ok(Injection::default());
    };
    let namespace = request.namespace.as_deref().unwrap_or_default();
    // Both go into a URL, so they must be plain names.
    let found = match CacheId::parse(&format!("{namespace}/{name}/any")) {
        None => Ok(None),
        Some(_) => StoredCache::fetch(&operator.client, namespace, name).await,
    };
    let cache =
        found.map_err(|error| format!("cannot read the cache {name:?}: {error}"))?.ok_or_else(|| {
            format!(
                "the label {CACHE_LABEL} names {name:?}, but the namespace {namespace} has no such \
             CooperativeCache: create it, or correct the label"
            )
        })?;
    let spec = cache
        .checked_spec()
        .map_err(|_| format!("the cache {name:?} needs correcting: {}", fault(&cache.spec)))?;
    let cache = &cache.id();
    let Concealed { spec, values } = conceal(&spec, cache, &operator.certificates.salt());
    let injection = inject(&pod, &Sidecar { installation: &operator.installation(), cache, spec: &spec })?;
    // Here and not in the leader's pass, so that it is there before the pod is.
    if let Some(values) = values.filter(|_| !request.dry_run && !injection.patch.is_empty()) {
        let stored = variables::store(&operator.client, &values).await;
        stored.map_err(|error| format!("cannot store the sidecar.env of the cache {name:?}: {error}"))?;
    }
    Ok(injection)
}

/// What is wrong with an invalid spec, in words that cannot quote `sidecar.env`.
fn fault(spec: &Value) -> String {
    let mut spec = spec.clone();
    spec.pointer_mut("/sidecar/env").map(Value::take);
    CacheSpec::from_json(&spec)
        .err()
        .map_or("spec.sidecar.env: see the cache's status".into(), |error| error.0)
}

async fn review_cache(operator: &Operator, request: &Request) -> Result<Injection, String> {
    let Some(spec) = written_spec(request)? else { return Ok(Injection::default()) };
    let namespace = request.namespace.as_deref().unwrap_or_default();
    rights::check(&operator.client, &request.user_info, namespace, &spec).await?;
    Ok(Injection { patch: Vec::new(), warnings: spec.warnings() })
}

/// The checked spec, or `None` if the request leaves it as it is.
fn written_spec(request: &Request) -> Result<Option<CacheSpec>, String> {
    let cache = request.object.as_ref().ok_or("the review has no object")?;
    let spec = &cache.data["spec"];
    // Labels and finalizers stay editable on a cache that an earlier release accepted.
    if request.operation == Operation::Update
        && request.old_object.as_ref().is_some_and(|old| old.data["spec"] == *spec)
    {
        return Ok(None);
    }
    let name = cache.metadata.name.as_deref().unwrap_or_default();
    if name.len() > MAX_LABEL_LEN {
        return Err(format!("metadata.name: must fit a pod's label: use {MAX_LABEL_LEN} characters at most"));
    }
    let spec = CacheSpec::from_json(spec).map_err(|error| error.0)?;
    if let Some(dedicated) = &spec.dedicated {
        Kind::of(dedicated).check_name(name)?;
    }
    Ok(Some(spec))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(operation: &str, object: Value, old_object: Value) -> Request {
        let request = json!({
            "uid": "1",
            "kind": {"group": "coopcache.io", "version": "v1alpha1", "kind": "CooperativeCache"},
            "resource": {"group": "coopcache.io", "version": "v1alpha1", "resource": "cooperativecaches"},
            "operation": operation,
            "userInfo": {},
            "object": object,
            "oldObject": old_object,
        });
        let review =
            json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": request});
        read(review.to_string().as_bytes()).unwrap()
    }

    #[test]
    fn a_patch_is_sent_in_base64_which_kube_does_not_do() {
        let patch = vec![json!({"op": "add", "path": "/a", "value": 1})];
        let injection = Injection { patch: patch.clone(), warnings: Vec::new() };
        let response = allow(&request("CREATE", Value::Null, Value::Null), injection).unwrap();
        assert!(json!(response)["patch"].is_array(), "kube now encodes it: remove `encode`");
        let review = encode(response);
        assert_eq!(review["kind"], "AdmissionReview");
        assert_eq!(review["response"]["patchType"], "JSONPatch");
        let sent = BASE64_STANDARD.decode(review["response"]["patch"].as_str().unwrap()).unwrap();
        assert_eq!(serde_json::from_slice::<Vec<Value>>(&sent).unwrap(), patch);
    }

    #[test]
    fn the_fault_of_a_stored_spec_quotes_no_variable() {
        let mut spec = json!({"origin": {}, "sidecar": {"env": [{"name": "PIN", "value": 4711}]}});
        assert_eq!(fault(&spec), "spec.sidecar.env: see the cache's status");
        spec["memory"] = "1GB".into();
        assert!(fault(&spec).contains("spec.memory") && !fault(&spec).contains("4711"));
    }

    #[test]
    fn a_cache_is_checked_when_its_spec_is_written() {
        let cache = |name: &str, memory: &str| json!({"metadata": {"name": name}, "spec": {"origin": {}, "memory": memory}});
        let review = |operation: &str, object, old_object| {
            let request = request(operation, object, old_object);
            written_spec(&request).map(|spec| spec.iter().flat_map(CacheSpec::warnings).collect::<Vec<_>>())
        };
        assert_eq!(review("CREATE", cache("a", "1Gi"), Value::Null), Ok(vec![]));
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
            written_spec(&request("CREATE", object, Value::Null))
        };
        assert!(review(json!({"huggingFace": {}})).unwrap().unwrap().origin.is_none());
        let refusal = review(json!({"memory": "1Gi"})).unwrap_err();
        assert!(refusal.contains("`origin: {}`") && refusal.contains("`huggingFace: {}`"), "{refusal}");
    }
}
