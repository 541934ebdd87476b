//! Dedicated members' disks, and how a member that is not root comes to own one.

use coopcache_mesh::spec::{DedicatedDisk, Disk, Quantity};
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::ClaimOwner;
use crate::inject::Sidecar;
use crate::inject::disk::{FOLDER, VOLUME, mount};

/// The user of the image.
const DEFAULT_USER: u32 = 65532;

/// Gives each pod of a StatefulSet, whose spec is `set`, a claim.
pub fn add_claims(set: &mut Value, sidecar: &Sidecar, disk: &DedicatedDisk, claim_owner: ClaimOwner) {
    let mut claim = json!({"spec": {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": disk.size}}}});
    if let Some(class) = &disk.storage_class_name {
        claim["spec"]["storageClassName"] = json!(class);
    }
    match claim_owner {
        // A member that is scaled away comes back warm.
        ClaimOwner::StatefulSet => {
            set["persistentVolumeClaimRetentionPolicy"] =
                json!({"whenDeleted": "Delete", "whenScaled": "Retain"});
        }
        ClaimOwner::Cache => claim["metadata"]["ownerReferences"] = json!([sidecar.cache.as_owner()]),
    }
    // A StatefulSet takes over any claim that has the right name, whatever its size and whoever made it.
    let identity = json!([sidecar.cache.uid, disk.size, disk.storage_class_name]);
    let name = format!("disk-{:08x}", xxh3_64(identity.to_string().as_bytes()) >> 32);
    claim["metadata"]["name"] = json!(name);
    set["volumeClaimTemplates"] = json!([claim]);

    let pod = &mut set["template"]["spec"];
    mount(&mut pod["containers"][0], &name, disk.size.0.saturating_sub(Disk::slack(disk.size)));
    // By default each start would open the member's files to the group.
    pod["securityContext"] = json!({"fsGroupChangePolicy": "OnRootMismatch"});
    // A platform that assigns users assigns this too.
    if let Some(user) = sidecar.installation.user {
        pod["securityContext"]["fsGroup"] = user.into();
    }
}

/// A StatefulSet's claims cannot change, so one from before Kubernetes 1.27 keeps their owner.
pub fn keep_claim_owner(wanted: &mut Value, current: &Value) {
    let path = "/volumeClaimTemplates/0/metadata";
    let owners = current.pointer(path).and_then(|metadata| metadata.get("ownerReferences"));
    if let Some((metadata, owners)) = wanted.pointer_mut(path).zip(owners) {
        metadata["ownerReferences"] = owners.clone();
    }
}

/// Gives `pod` a folder of the cache's own under `path` on its node.
pub fn add_host_folder(pod: &mut Value, sidecar: &Sidecar, path: &str, size: Quantity, image: &str) {
    // One step with a prefix, so that no choice of names leads to a folder that the node needs.
    // Neither name can hold a '_'.
    let (cache, parent) = (sidecar.cache, path.trim_end_matches('/'));
    let path = format!("{parent}/coopcache_{}_{}", cache.namespace, cache.name);
    if let Some(volumes) = pod["volumes"].as_array_mut() {
        volumes.push(json!({"name": VOLUME, "hostPath": {"path": path, "type": "DirectoryOrCreate"}}));
    }
    let user = sidecar.installation.user.unwrap_or(DEFAULT_USER);
    let member = &mut pod["containers"][0];
    mount(member, VOLUME, size.0);
    member["securityContext"]["runAsUser"] = user.into();

    // The kubelet makes the folder for root, and applies no `fsGroup` to it. What runs as root takes
    // neither its image nor its variables from the cache's author.
    let mut security = member["securityContext"].clone();
    (security["runAsUser"], security["runAsNonRoot"]) = (0.into(), false.into());
    security["capabilities"]["add"] = json!(["CHOWN"]);
    pod["initContainers"] = json!([{
        "name": "own-disk",
        "image": image,
        "command": ["coopcache", "own-disk", FOLDER, "--user", user.to_string()],
        "resources": member["resources"],
        "volumeMounts": [{"name": VOLUME, "mountPath": FOLDER}],
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": security,
    }]);
}
