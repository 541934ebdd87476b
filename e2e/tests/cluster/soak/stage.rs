//! The ring: a dedicated member on each node, two apps that are never replaced, and two that are.

use std::time::Duration;

use coopcache_e2e::hub::{File, Hub};
use serde_json::json;

use super::faults::MORTAL_NODE;
use super::objects::{self, DATASET, MODEL, MODEL_SEED, MODEL_SIZE, PINNED};
use super::processes::{self, Process};
use crate::support::{BUCKET, CACHE, Scene, chart, wait_for};

pub const MEMBERS: usize = 7;
pub const STEADY: [(&str, &str); 2] = [("steady-1", "node1"), ("steady-2", "node2")];
/// Longer than the default, so that a busy machine does not pass for a second lost node.
pub const LEASE_TERM: Duration = Duration::from_secs(5);
pub const SETTLING_TIME: Duration = Duration::from_secs(15);

pub fn set(scene: &Scene) -> Hub {
    // With the chart's small request for CPU, builds on the same machine can starve it out of its Lease.
    chart::install(r"--set-string nodeSelector.kubernetes\.io/hostname=node1,resources.requests.cpu=400m");
    let hub = scene.start_hub();
    hub.commit(MODEL, "main", [("model.safetensors", File::generated(MODEL_SEED, MODEL_SIZE as u64))]);
    let file = tempfile::NamedTempFile::new().unwrap();
    for (key, number) in (0..DATASET + PINNED).map(objects::fixed) {
        std::fs::write(&file, objects::bytes(number)).unwrap();
        scene.ask_origin(&key, &["-T", file.path().to_str().unwrap()]).unwrap();
    }

    let under = |folder| format!("{}/{folder}/", scene.kubectl.0);
    let seconds = |time: Duration| format!("{}s", time.as_secs());
    scene.enforce("privileged");
    // Memory and disks are small, so that they are full and evicting early in the run.
    scene.configure(json!({
        "memory": "8Mi",
        "blockSize": "256Ki",
        "disk": {"size": "16Mi"},
        "dedicated": {"perNode": true, "disk": {"size": "24Mi", "hostPath": "/var/lib/coopcache-soak"}},
        "faultTolerance": "C",
        "huggingFace": {"endpoint": hub.endpoint()},
        "tuning": {"leaseTerm": seconds(LEASE_TERM), "settlingTime": seconds(SETTLING_TIME), "syncInterval": "10s"},
        "rules": [
            {"bucket": BUCKET, "prefix": under("data"), "revalidateAfter": "Never", "listings": "1m"},
            {"bucket": BUCKET, "prefix": under("pinned"), "keep": "Pinned", "staleIfError": "1h"},
            {"bucket": BUCKET, "prefix": under("new"), "quota": "20Mi"},
        ],
    }));
    let on = |node| json!({"kubernetes.io/hostname": node});
    for (name, node) in STEADY {
        scene.kubectl.apply(&scene.lone_pod(name, json!({"spec": {"nodeSelector": on(node)}}))).unwrap();
    }
    let mut app = scene.app(CACHE, 2);
    app["spec"]["template"]["spec"]["nodeSelector"] = on(MORTAL_NODE);
    scene.kubectl.apply(&app).unwrap();
    hub
}

/// Waits until all members are in the ring and it delays writes. Returns the apps' sidecars.
pub fn await_whole(scene: &Scene) -> Vec<Process> {
    let mut members = wait_for("every member to run, and no other", || {
        let is_whole = scene.kubectl.list("pods").len() == MEMBERS;
        Some(processes::running(&scene.kubectl, "pods")).filter(|it| is_whole && it.len() == MEMBERS)
    });
    scene.await_members(CACHE, MEMBERS);
    scene.await_reason("WritesDelayed", "Parity");
    members.retain(|member| !member.pod.contains("-dedicated-"));
    members
}
