//! The sidecars and operators, as processes of this machine.

use std::fs;

use serde_json::Value;

use crate::support::{Kubectl, text};

#[derive(Clone)]
pub struct Process {
    pub pod: String,
    pub node: String,
    pub address: String,
    pub pid: u32,
}

/// The statuses of a pod's containers, but for the app's.
pub fn statuses(pod: &Value) -> impl Iterator<Item = &Value> {
    let lists = ["containerStatuses", "initContainerStatuses"].map(|list| pod["status"][list].as_array());
    lists.into_iter().flatten().flatten().filter(|status| status["name"] != "app")
}

/// Those that run now, in the pods that `kubectl get` finds for `pods`.
pub fn running(kubectl: &Kubectl, pods: &str) -> Vec<Process> {
    let process = |pod: &Value| {
        let status = statuses(pod).find(|status| status["state"]["running"].is_object())?;
        Some(Process {
            pod: text(&pod["metadata"]["name"]),
            node: text(&pod["spec"]["nodeName"]),
            address: text(&pod["status"]["podIP"]),
            pid: first_in(status["containerID"].as_str()?.rsplit('/').next()?)?,
        })
    };
    kubectl.list(pods).iter().filter_map(process).collect()
}

/// The process that is number 1 in a container.
fn first_in(container: &str) -> Option<u32> {
    let mut pids =
        fs::read_dir("/proc").unwrap().filter_map(|it| it.ok()?.file_name().to_str()?.parse().ok());
    pids.find(|&pid| {
        fs::read_to_string(format!("/proc/{pid}/cgroup")).is_ok_and(|groups| groups.contains(container))
            && status_field(pid, "NSpid:").is_some_and(|numbers| numbers.ends_with("\t1"))
    })
}

pub fn status_field(pid: u32, name: &str) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    status.lines().find_map(|line| line.strip_prefix(name)).map(String::from)
}
