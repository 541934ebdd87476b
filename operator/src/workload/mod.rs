//! The workload that runs a cache's dedicated members: a pure function from the spec to an object.

mod disk;
#[cfg(test)]
mod tests;

use std::fmt;

use coopcache_mesh::spec::{CacheSpec, Dedicated, HuggingFace, OriginSpec, Quantity};
use serde_json::{Value, json};

pub use self::disk::keep_claim_owner;
use crate::inject::{Sidecar, Surroundings};
use crate::resource::{CACHE_LABEL, CacheId, DEDICATED_LABEL, INJECTED_ANNOTATION};

/// Time to flush, and to hand a large memory over.
const GRACE_SECONDS: i64 = 120;
/// A StatefulSet's pods get a label, of 63 characters at most, with its name and 11 more.
const MAX_CACHE_NAME_WITH_CLAIMS: usize = 63 - 11 - SUFFIX.len();
const SUFFIX: &str = "-dedicated";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Deployment,
    StatefulSet,
    DaemonSet,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Deployment, Self::StatefulSet, Self::DaemonSet];

    pub fn of(dedicated: &Dedicated) -> Self {
        match (dedicated.per_node, &dedicated.disk) {
            (true, _) => Self::DaemonSet,
            (false, Some(_)) => Self::StatefulSet,
            (false, None) => Self::Deployment,
        }
    }

    /// Whether a cache of this name can have such a workload. An error has the fix.
    pub fn check_name(self, cache: &str) -> Result<(), String> {
        if self == Self::StatefulSet && (cache.len() > MAX_CACHE_NAME_WITH_CLAIMS || cache.contains('.')) {
            return Err(format!(
                "metadata.name: with dedicated.disk it names a StatefulSet's pods: use \
                 {MAX_CACHE_NAME_WITH_CLAIMS} characters at most, and no '.'"
            ));
        }
        Ok(())
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

/// What removes a StatefulSet's claims.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClaimOwner {
    /// From Kubernetes 1.27 on.
    StatefulSet,
    Cache,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Workload {
    pub kind: Kind,
    pub object: Value,
}

pub fn name(cache: &CacheId) -> String {
    format!("{}{SUFFIX}", cache.name)
}

impl Workload {
    /// The one that the spec asks for, if any. `own_image` is the operator's: the sidecars' may be older.
    pub fn of(sidecar: Sidecar, claim_owner: ClaimOwner, own_image: &str) -> Option<Self> {
        let (cache, dedicated) = (sidecar.cache, sidecar.spec.dedicated.as_ref()?);
        let sidecar = Sidecar { spec: &fixed_at_start(sidecar.spec), ..sidecar };
        let kind = Kind::of(dedicated);
        let labels = json!({CACHE_LABEL: cache.name, DEDICATED_LABEL: cache.name});
        let selector = json!({"matchLabels": {DEDICATED_LABEL: cache.name}});

        let mut spec = match kind {
            Kind::Deployment => json!({
                "replicas": dedicated.replicas,
                "strategy": {"type": "RollingUpdate", "rollingUpdate": {"maxSurge": 1, "maxUnavailable": 0}},
            }),
            // They start together, and one that cannot start blocks no change. They still roll one by one.
            Kind::StatefulSet => json!({
                "replicas": dedicated.replicas,
                "serviceName": name(cache),
                "podManagementPolicy": "Parallel",
                "updateStrategy": {"type": "RollingUpdate"},
            }),
            // No surge, since only one process may hold a node's folder.
            Kind::DaemonSet => {
                json!({"updateStrategy": {"type": "RollingUpdate", "rollingUpdate": {"maxUnavailable": 1}}})
            }
        };
        let mut pod = pod(&sidecar, dedicated);
        if kind != Kind::DaemonSet {
            let apart = json!({"labelSelector": selector, "topologyKey": "kubernetes.io/hostname"});
            pod["affinity"] = json!({"podAntiAffinity": {
                "preferredDuringSchedulingIgnoredDuringExecution": [{"weight": 100, "podAffinityTerm": apart}],
            }});
        }
        spec["selector"] = selector;
        spec["template"] = json!({
            "metadata": {"labels": labels, "annotations": {INJECTED_ANNOTATION: sidecar.digest()}},
            "spec": pod,
        });
        if let Some(disk) = &dedicated.disk {
            match &disk.host_path {
                Some(path) => {
                    disk::add_host_folder(&mut spec["template"]["spec"], &sidecar, path, disk.size, own_image)
                }
                None => disk::add_claims(&mut spec, &sidecar, disk, claim_owner),
            }
        }
        let object = json!({
            "apiVersion": "apps/v1",
            "kind": kind.to_string(),
            "metadata": {"name": name(cache), "namespace": cache.namespace, "labels": labels, "ownerReferences": [cache.as_owner()]},
            "spec": spec,
        });
        Some(Self { kind, object })
    }

    /// Whether the workload of this kind that has `spec` can be edited into this one. A
    /// StatefulSet's claims cannot change, and their name says all that is in them.
    pub fn can_be_applied_over(&self, spec: &Value) -> bool {
        let claims = "/volumeClaimTemplates/0/metadata/name";
        self.object["spec"].pointer(claims) == spec.pointer(claims)
    }
}

fn pod(sidecar: &Sidecar, dedicated: &Dedicated) -> Value {
    let mut container =
        sidecar.container(&Surroundings { role: "home", grace_seconds: GRACE_SECONDS, has_user: false });
    // A rollout stops the next member only once the last new one is in the ring.
    container["readinessProbe"] = sidecar.probe("/readyz", 2, 5);
    let mut pod = json!({
        "containers": [container],
        "volumes": sidecar.volumes(),
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "terminationGracePeriodSeconds": GRACE_SECONDS,
        "nodeSelector": dedicated.node_selector,
        "tolerations": dedicated.tolerations,
    });
    if let Some(account) = &dedicated.service_account_name {
        pod["serviceAccountName"] = json!(account);
    }
    pod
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
        // No app runs beside these members, so nothing is asked of the hub before a view.
        hugging_face: spec.hugging_face.clone().map(|hub| HuggingFace {
            revalidate_after: None,
            repositories: None,
            ..hub
        }),
        memory: Some(Quantity(spec.dedicated_memory())),
        block_size: spec.block_size,
        sidecar,
        ..Default::default()
    }
}
