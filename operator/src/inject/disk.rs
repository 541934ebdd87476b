//! An injected member's disk: an `emptyDir`, counted in the pod's ephemeral storage.

use coopcache_mesh::spec::{Disk, Quantity};
use k8s_openapi::api::core::v1::{Container, PodSpec};
use serde_json::{Value, json};

use super::sidecar::variable;
use super::{all_containers, extend_by_name};

pub const VOLUME: &str = "coopcache-disk";
pub const FOLDER: &str = "/var/cache/coopcache";
/// Lists the volumes that need not keep the cluster autoscaler from evicting a pod.
pub const SAFE_TO_EVICT: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes";
const STORAGE: &str = "ephemeral-storage";
/// The container's logs count too. By default a kubelet keeps five files of 10Mi.
const LOGS: u64 = 64 << 20;

/// Has the member in `container` keep `size` bytes on a volume.
pub fn mount(container: &mut Value, volume: &str, size: u64) {
    extend_by_name(&mut container["volumeMounts"], [json!({"name": volume, "mountPath": FOLDER})]);
    let variables = [variable("COOPCACHE_DISK", FOLDER), variable("COOPCACHE_DISK_SIZE", Quantity(size))];
    extend_by_name(&mut container["env"], variables);
}

/// Gives the sidecar its disk, and returns the volume to add to `pod`.
pub fn add(disk: &Disk, pod: &PodSpec, sidecar: &mut Value) -> Value {
    mount(sidecar, VOLUME, disk.size.0);
    let volume = (disk.size.0 + Disk::slack(disk.size)).next_multiple_of(1 << 20);
    let request = volume + LOGS;
    sidecar["resources"]["requests"][STORAGE] = json!(Quantity(request));
    // The kubelet holds a whole pod to the sum of the limits that its containers have. So the sum must
    // grow by the disk, but a limit on the sidecar alone would become a limit on the app. A
    // LimitRange has given the app its default by now.
    if all_containers(pod).any(|container| limit(container).is_some()) {
        sidecar["resources"]["limits"][STORAGE] = json!(Quantity(request.saturating_add(lent_by_init(pod))));
    }
    json!({"name": VOLUME, "emptyDir": {"sizeLimit": Quantity(volume)}})
}

fn limit(container: &Container) -> Option<u64> {
    let limit = container.resources.as_ref()?.limits.as_ref()?.get(STORAGE)?;
    Some(limit.0.parse().map_or(0, |Quantity(bytes)| bytes))
}

/// A pod's limit is that of its largest init container where that is above the sum. The app has
/// the use of the difference, which the disk must not take from it.
fn lent_by_init(pod: &PodSpec) -> u64 {
    let sum = pod.containers.iter().filter_map(limit).fold(0, u64::saturating_add);
    let run_once = pod.init_containers.iter().flatten().filter(|it| it.restart_policy.is_none());
    run_once.filter_map(limit).max().unwrap_or(0).saturating_sub(sum)
}
