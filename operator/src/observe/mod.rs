//! Works out a cache's status from its ring and its pods, with no client. `publish` writes it.

mod conditions;
mod publish;
mod releases;
#[cfg(test)]
mod tests;
mod zones;

use coopcache_coordinator::Snapshot;
use coopcache_mesh::MemberId;
use coopcache_mesh::counters::Sample;
use coopcache_mesh::disk::DiskReport;
use coopcache_mesh::membership::{PreloadProgress, Report};
use coopcache_mesh::spec::{CacheSpec, Placement, SpecError};
use k8s_openapi::jiff::Timestamp;

use crate::pods::Pods;
use crate::status::{CacheStatus, Levels, PreloadStatus};
pub(crate) use publish::Publisher;

/// Members supply the figures, and the API holds nothing above this.
const MAX_FIGURE: u64 = i64::MAX.cast_unsigned();

impl CacheStatus {
    pub(crate) fn samples(&self) -> Vec<Sample> {
        let condition = |kind: &'static str| {
            let value = f64::from(self.condition(kind)?.status == "True");
            let sample =
                Sample::gauge("operator_cache_condition", "1 if a condition of the cache is true.", value);
            Some(Sample { label: Some(("condition", kind)), ..sample })
        };
        let mut samples: Vec<_> = conditions::KINDS.into_iter().filter_map(condition).collect();
        samples.extend([
            Sample::gauge("operator_cache_members", "Members in the cache's view.", self.members as f64),
            Sample::gauge(
                "operator_cache_ready_members",
                "Members that are heard from.",
                self.ready_members as f64,
            ),
        ]);
        samples
    }
}

/// Why a cache has no ring.
#[derive(Debug)]
pub(crate) enum NoRing {
    InvalidSpec,
    /// A deleted cache of the same name has yet to disband.
    Predecessor,
    Store(String),
}

/// How far the operator has come with the workload of the dedicated members.
#[derive(Debug)]
pub(crate) enum Rollout {
    /// It has yet to count its nodes, or to take over from one of another kind.
    Starting,
    /// It is as the spec asks, and is to run so many members.
    Wants(u64),
    Failed(String),
}

/// All that a status is made from.
pub(crate) struct Observed<'a> {
    pub generation: Option<i64>,
    pub spec: Result<&'a CacheSpec, &'a SpecError>,
    /// That of a sidecar made now.
    pub digest: Option<String>,
    pub client_digest: Option<String>,
    pub ring: Result<&'a Snapshot, &'a NoRing>,
    pub pods: &'a Pods,
    /// Why the operator may not read nodes.
    pub nodes_refusal: Option<&'a str>,
    pub rollout: &'a Rollout,
    pub now: Timestamp,
}

impl Observed<'_> {
    pub fn status(&self) -> CacheStatus {
        let figures = self.ring.map(|ring| figures(ring, self.pods)).unwrap_or_default();
        CacheStatus { observed_generation: self.generation, conditions: conditions::all(self), ..figures }
    }
}

fn total(ring: &Snapshot, figure: impl Fn(&Report) -> u64) -> u64 {
    ring.reports.iter().map(|(_, report)| figure(report)).fold(0, u64::saturating_add).min(MAX_FIGURE)
}

/// The disks that are in the pool. None is while the feature is held back.
fn disks(ring: &Snapshot) -> impl Iterator<Item = &DiskReport> {
    let pooled =
        |member: MemberId| ring.view.member(member).is_some() && ring.view.disks.contains_key(&member.pod);
    ring.reports.iter().filter(move |(member, _)| pooled(*member)).filter_map(|(_, it)| it.disk.as_ref())
}

fn figures(ring: &Snapshot, pods: &Pods) -> CacheStatus {
    let (view, spec) = (&ring.view, &ring.view.spec);
    let (hits, misses) = (total(ring, |it| it.hits) as f64, total(ring, |it| it.misses) as f64);
    let has_disks = disks(ring).next().is_some();
    let sum_of_disks = |figure: fn(&DiskReport) -> u64| disks(ring).map(figure).fold(0, u64::saturating_add);
    CacheStatus {
        epoch: view.epoch,
        members: view.members.len(),
        ready_members: ring.reports.iter().filter(|(member, _)| view.member(*member).is_some()).count(),
        pooled_memory: Some(rounded_size(view.homes().map(|info| info.memory).fold(0, u64::saturating_add))),
        pooled_disk: has_disks.then(|| rounded_size(sum_of_disks(|disk| disk.size))),
        used_disk: has_disks.then(|| rounded_size(sum_of_disks(|disk| disk.used))),
        hit_ratio: (hits + misses > 0.0).then(|| format!("{:.0}%", 100.0 * hits / (hits + misses))),
        dirty_bytes: total(ring, |it| it.dirty_bytes),
        levels: Some(Levels {
            coherence: spec.coherence.to_string(),
            placement: spec.placement().to_string(),
            repartition: (spec.placement() == Placement::PgLru).then(|| spec.repartition().to_string()),
            fault_tolerance: spec.fault_tolerance.to_string(),
        }),
        preload: (!spec.preload.is_empty()).then(|| preload(ring)),
        releases: releases::in_use(view, pods),
        features: view.features.iter().cloned().collect(),
        held_back: releases::held_back(view, pods),
        zones: zones::in_use(view),
        ..Default::default()
    }
}

/// Every home lists all the objects, and loads its share. One that joins takes over objects that
/// another has counted already, so what is left to do says more than what has been done.
fn preload(ring: &Snapshot) -> PreloadStatus {
    let sum = |figure: fn(&PreloadProgress) -> u64| total(ring, |it| it.preload.as_ref().map_or(0, figure));
    let listed = ring.reports.iter().filter_map(|(_, it)| Some(it.preload.as_ref()?.listed)).max();
    let objects = listed.unwrap_or(0).min(MAX_FIGURE);
    let left = sum(|share| share.objects.saturating_sub(share.objects_done));
    PreloadStatus {
        objects,
        objects_done: sum(|share| share.objects_done).min(objects.saturating_sub(left)),
        bytes_done: sum(|share| share.bytes_done),
    }
}

/// Such as `768Mi` or `2.5Gi`.
fn rounded_size(bytes: u64) -> String {
    let (shift, unit) =
        [(40, "Ti"), (30, "Gi")].into_iter().find(|(shift, _)| bytes >> shift > 0).unwrap_or((20, "Mi"));
    format!("{}{unit}", (bytes as f64 / (1u64 << shift) as f64 * 10.0).round() / 10.0)
}
