//! A cache's status: `conditions` works it out with no client, and `publish` writes it.

mod conditions;
mod publish;
#[cfg(test)]
mod tests;

use coopcache_coordinator::Snapshot;
use coopcache_mesh::counters::Sample;
use coopcache_mesh::membership::{PreloadProgress, Report};
use coopcache_mesh::spec::{CacheSpec, Placement, SpecError};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use k8s_openapi::jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::rings::pods::Pods;
pub(crate) use publish::Publisher;

/// Members supply the figures, and the API holds nothing above this.
const MAX_FIGURE: u64 = i64::MAX.cast_unsigned();

/// The ring as the operator last saw it. Figures may be ten seconds old.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(transform = without_defaults)]
pub struct CacheStatus {
    /// The generation of the spec that this status describes.
    pub observed_generation: Option<i64>,
    /// Ready, OriginReachable and PodsCurrent; also WritesDelayed under write-back, Preloaded with
    /// `preload`, and DedicatedAvailable with `dedicated`.
    pub conditions: Vec<Condition>,
    /// The number of the view in force. It grows when members or the spec change.
    pub epoch: u64,
    /// Members in the view.
    pub members: usize,
    /// Members in the view that the operator hears from.
    pub ready_members: usize,
    /// The memory of all homes together.
    pub pooled_memory: Option<String>,
    /// The share of reads that were served from memory, since the present members started.
    pub hit_ratio: Option<String>,
    /// Bytes of acknowledged writes that the origin does not have yet.
    pub dirty_bytes: u64,
    /// The levels in force. They trail the spec while dirty data drains.
    pub levels: Option<Levels>,
    /// How far the members have come with `preload`.
    pub preload: Option<PreloadStatus>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Levels {
    /// How local copies are kept current.
    pub coherence: String,
    /// Where blocks are kept.
    pub placement: String,
    /// How buffers move between partitions, under PgLru.
    pub repartition: Option<String>,
    /// When a write is acknowledged.
    pub fault_tolerance: String,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PreloadStatus {
    /// Objects found so far.
    pub objects: u64,
    /// Objects loaded.
    pub objects_done: u64,
    /// Bytes that the present members have loaded, from the origin or from one another.
    pub bytes_done: u64,
}

/// Defaults are for reading another release's status, and no business of the API server's.
fn without_defaults(schema: &mut schemars::Schema) {
    schema.remove("default");
    schemars::transform::transform_subschemas(&mut without_defaults, schema);
}

impl CacheStatus {
    fn condition(&self, kind: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.type_ == kind)
    }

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
pub(crate) enum Obstacle {
    InvalidSpec,
    /// A deleted cache of the same name has yet to disband.
    Predecessor,
    Store(String),
}

/// All that a status is made from.
pub(crate) struct Observed<'a> {
    pub generation: Option<i64>,
    pub spec: Result<&'a CacheSpec, &'a SpecError>,
    /// That of a sidecar made now.
    pub digest: Option<String>,
    pub ring: Result<&'a Snapshot, &'a Obstacle>,
    pub pods: &'a Pods,
    pub dedicated_error: Option<&'a str>,
    pub now: Timestamp,
}

impl Observed<'_> {
    pub fn status(&self) -> CacheStatus {
        let figures = self.ring.map(figures).unwrap_or_default();
        CacheStatus { observed_generation: self.generation, conditions: conditions::all(self), ..figures }
    }
}

fn total(ring: &Snapshot, figure: impl Fn(&Report) -> u64) -> u64 {
    ring.reports.iter().map(|(_, report)| figure(report)).fold(0, u64::saturating_add).min(MAX_FIGURE)
}

fn figures(ring: &Snapshot) -> CacheStatus {
    let (view, spec) = (&ring.view, &ring.view.spec);
    let (hits, misses) = (total(ring, |it| it.hits) as f64, total(ring, |it| it.misses) as f64);
    CacheStatus {
        epoch: view.epoch,
        members: view.members.len(),
        ready_members: ring.reports.iter().filter(|(member, _)| view.seat(*member).is_some()).count(),
        pooled_memory: Some(rounded_size(view.homes().map(|seat| seat.memory).fold(0, u64::saturating_add))),
        hit_ratio: (hits + misses > 0.0).then(|| format!("{:.0}%", 100.0 * hits / (hits + misses))),
        dirty_bytes: total(ring, |it| it.dirty_bytes),
        levels: Some(Levels {
            coherence: spec.coherence.to_string(),
            placement: spec.placement().to_string(),
            repartition: (spec.placement() == Placement::PgLru).then(|| spec.repartition().to_string()),
            fault_tolerance: spec.fault_tolerance.to_string(),
        }),
        preload: (!spec.preload.is_empty()).then(|| preload(ring)),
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

impl std::fmt::Display for Levels {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let repartition = self.repartition.as_ref().map(|level| format!(" ({level})")).unwrap_or_default();
        write!(f, "{}, {}{repartition}, {}", self.coherence, self.placement, self.fault_tolerance)
    }
}
