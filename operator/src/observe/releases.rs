//! Which pods run which release, and which of them hold a feature back.

use std::collections::BTreeMap;

use coopcache_mesh::PodId;
use coopcache_mesh::view::View;

use crate::pods::Pods;
use crate::status::{HeldBackStatus, ReleaseStatus};

const MAX_PODS_LISTED: usize = 10;

/// Sorted. A pod whose name was never known goes by its UID.
fn names(view: &View, pods: &Pods, ids: impl IntoIterator<Item = PodId>) -> Vec<String> {
    let name = |id| pods.get(&id).map(|pod| &pod.name).or(view.pod_names.get(&id));
    let mut names: Vec<_> =
        ids.into_iter().map(|id| name(id).cloned().unwrap_or_else(|| id.to_string())).collect();
    names.sort();
    names
}

fn first_few(mut names: Vec<String>) -> Vec<String> {
    names.truncate(MAX_PODS_LISTED);
    names
}

pub fn pods_without(feature: &str, view: &View, pods: &Pods) -> Vec<String> {
    names(view, pods, view.members_without(feature).map(|member| member.id.pod))
}

pub fn in_use(view: &View, pods: &Pods) -> Vec<ReleaseStatus> {
    let mut by_version = BTreeMap::<&str, Vec<PodId>>::new();
    for used in &view.releases {
        by_version.entry(&used.release.version).or_default().extend(&used.pods);
    }
    let status = |(version, ids): (&str, Vec<PodId>)| ReleaseStatus {
        version: version.into(),
        members: ids.len(),
        pods: first_few(names(view, pods, ids)),
    };
    by_version.into_iter().map(status).collect()
}

pub fn held_back(view: &View, pods: &Pods) -> Vec<HeldBackStatus> {
    let status = |feature: &String| {
        let names = pods_without(feature, view, pods);
        HeldBackStatus { feature: feature.clone(), members: names.len(), pods: first_few(names) }
    };
    view.held_back.iter().map(status).collect()
}
