//! The Deployment of a cache's dedicated members.

use anyhow::ensure;
use coopcache_mesh::spec::{API_VERSION, CacheSpec, KIND, OriginSpec, Quantity};
use k8s_openapi::api::apps::v1::Deployment;
use kube::api::{DeleteParams, Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use serde_json::{Value, json};

use crate::api;
use crate::inject::{Installation, Sidecar, Surroundings};
use crate::resource::{CACHE_LABEL, CacheId, DEDICATED_LABEL, INJECTED_ANNOTATION};

/// Time to flush, and to hand a large memory over.
const GRACE_SECONDS: i64 = 120;

fn name(cache: &CacheId) -> String {
    format!("{}-dedicated", cache.name)
}

/// The Deployment that `spec` asks for, if any.
pub fn deployment(installation: &Installation, cache: &CacheId, spec: &CacheSpec) -> Option<Value> {
    let dedicated = spec.dedicated.as_ref()?;
    let sidecar = Sidecar { installation, cache, spec: &fixed_at_start(spec) };
    let mut container =
        sidecar.container(&Surroundings { role: "home", grace_seconds: GRACE_SECONDS, has_user: false });
    // A rollout stops an old member only once a new one has joined, to take its blocks.
    container["readinessProbe"] = sidecar.probe("/readyz", 2, 5);

    let selector = json!({"matchLabels": {DEDICATED_LABEL: cache.name}});
    let apart = json!({"labelSelector": selector, "topologyKey": "kubernetes.io/hostname"});
    let mut pod = json!({
        "containers": [container],
        "volumes": sidecar.volumes(),
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "terminationGracePeriodSeconds": GRACE_SECONDS,
        "nodeSelector": dedicated.node_selector,
        "tolerations": dedicated.tolerations,
        "affinity": {"podAntiAffinity": {
            "preferredDuringSchedulingIgnoredDuringExecution": [{"weight": 100, "podAffinityTerm": apart}],
        }},
    });
    if let Some(account) = &dedicated.service_account_name {
        pod["serviceAccountName"] = json!(account);
    }
    let labels = json!({CACHE_LABEL: cache.name, DEDICATED_LABEL: cache.name});
    let owner = json!({"apiVersion": API_VERSION, "kind": KIND, "name": cache.name, "uid": cache.uid, "controller": true});
    Some(json!({
        "apiVersion": "apps/v1",
        "kind": "Deployment",
        "metadata": {"name": name(cache), "namespace": cache.namespace, "labels": labels, "ownerReferences": [owner]},
        "spec": {
            "replicas": dedicated.replicas,
            "selector": selector,
            "strategy": {"type": "RollingUpdate", "rollingUpdate": {"maxSurge": 1, "maxUnavailable": 0}},
            "template": {"metadata": {"labels": labels, "annotations": {INJECTED_ANNOTATION: sidecar.digest()}}, "spec": pod},
        },
    }))
}

/// What must be in the pod's template. The rest comes with the first view, so that a change of
/// level restarts nobody.
fn fixed_at_start(spec: &CacheSpec) -> CacheSpec {
    let mut sidecar = spec.sidecar.clone();
    if spec.dedicated_memory() != spec.memory() {
        // These were sized for the other members.
        (sidecar.resources.requests.memory, sidecar.resources.limits.memory) = (None, None);
    }
    CacheSpec {
        origin: OriginSpec { revalidate_after: None, ..spec.origin.clone() },
        memory: Some(Quantity(spec.dedicated_memory())),
        block_size: spec.block_size,
        sidecar,
        ..Default::default()
    }
}

/// Makes the cluster match `wanted`. With `is_applied`, writes only if the Deployment has since
/// been deleted or scaled.
pub async fn converge(
    client: &Client,
    cache: &CacheId,
    wanted: Option<&Value>,
    is_applied: bool,
) -> anyhow::Result<()> {
    let (deployments, name) = (Api::<Deployment>::namespaced(client.clone(), &cache.namespace), name(cache));
    let found = api::find(deployments.get(&name)).await?;
    let is_ours = found.as_ref().map(|it| it.owner_references().iter().any(|owner| owner.uid == cache.uid));
    let Some(wanted) = wanted else {
        if is_ours == Some(true) {
            api::find(deployments.delete(&name, &DeleteParams::background())).await?;
        }
        return Ok(());
    };
    ensure!(
        is_ours != Some(false),
        "a Deployment named {name} belongs to something else: delete or rename it"
    );
    let replicas = found.and_then(|it| it.spec.replicas);
    if !is_applied || json!(replicas) != wanted["spec"]["replicas"] {
        let options = PatchParams::apply(api::MANAGER).force();
        api::call(deployments.patch(&name, &options, &Patch::Apply(wanted))).await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::inject::tests::with_sidecar;

    fn wanted(spec: &str) -> Option<Value> {
        with_sidecar(spec, true, |it| deployment(it.installation, it.cache, it.spec))
    }

    #[test]
    fn dedicated_members_have_their_own_memory_and_ride_out_a_change_of_level() {
        assert_eq!(wanted("origin: {}"), None);
        let spec = "origin: {}, dedicated: {replicas: 2, memory: 1Gi}, sidecar: {resources: {limits: {memory: 400Mi}}}";
        let before = wanted(spec).unwrap();
        assert_eq!(before["spec"]["replicas"], 2);
        assert_eq!(
            before["spec"]["template"]["spec"]["containers"][0]["resources"]["limits"]["memory"],
            "1191Mi"
        );
        assert_eq!(
            wanted(&format!("{spec}, coherence: Update, faultTolerance: C, placement: Hash")),
            Some(before)
        );
    }
}
