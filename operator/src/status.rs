//! The `status` of a `CooperativeCache`, as plain data.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The ring as the operator last saw it. Figures may be ten seconds old.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(transform = without_defaults)]
pub struct CacheStatus {
    /// The generation of the spec that this status describes.
    pub observed_generation: Option<i64>,
    /// Ready, OriginReachable, PodsCurrent and FeaturesInForce; also WritesDelayed under write-back, Preloaded with
    /// `preload`, DedicatedAvailable with `dedicated`, DisksHealthy with a disk, PinsFit with a pinned rule, and
    /// ZonesSeparate under `zones: Separate`.
    pub conditions: Vec<Condition>,
    /// The number of the view in force. It grows when members or the spec change.
    pub epoch: u64,
    /// Members in the view.
    pub members: usize,
    /// Members in the view that the operator hears from.
    pub ready_members: usize,
    /// The memory of all homes together.
    pub pooled_memory: Option<String>,
    /// The cached data that the disks of all homes can hold together.
    pub pooled_disk: Option<String>,
    /// How much of that is in use.
    pub used_disk: Option<String>,
    /// The share of reads that were served from the cache, since the present members started.
    pub hit_ratio: Option<String>,
    /// Bytes of acknowledged writes that the origin does not have yet.
    pub dirty_bytes: u64,
    /// The levels in force. They trail the spec while dirty data drains.
    pub levels: Option<Levels>,
    /// How far the members have come with `preload`.
    pub preload: Option<PreloadStatus>,
    /// Each release that members run.
    pub releases: Vec<ReleaseStatus>,
    /// The features in force: those that are asked for and that every member has.
    pub features: Vec<String>,
    /// The features that are asked for but are not in force.
    pub held_back: Vec<HeldBackStatus>,
    /// Each zone that members are known to be in.
    pub zones: Vec<ZoneStatus>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct ZoneStatus {
    /// The value of its nodes' label topology.kubernetes.io/zone.
    pub name: String,
    /// Members in it.
    pub members: usize,
    /// Those of them that are homes.
    pub homes: usize,
    /// The memory of those homes together.
    pub pooled_memory: String,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct ReleaseStatus {
    /// The release's version.
    pub version: String,
    /// Members that run it.
    pub members: usize,
    /// The first ten of their pods.
    pub pods: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct HeldBackStatus {
    /// The feature's name.
    pub feature: String,
    /// Members that lack it.
    pub members: usize,
    /// The first ten of their pods.
    pub pods: Vec<String>,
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
    /// Objects, and files of repositories, found so far.
    pub objects: u64,
    /// Those of them that are loaded.
    pub objects_done: u64,
    /// Bytes that the present members have loaded, from the origin, the hub or one another.
    pub bytes_done: u64,
}

/// Defaults are for reading another release's status, and no business of the API server's.
fn without_defaults(schema: &mut schemars::Schema) {
    schema.remove("default");
    schemars::transform::transform_subschemas(&mut without_defaults, schema);
}

impl CacheStatus {
    pub(crate) fn condition(&self, kind: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.type_ == kind)
    }
}

impl std::fmt::Display for Levels {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let repartition = self.repartition.as_ref().map(|level| format!(" ({level})")).unwrap_or_default();
        write!(f, "{}, {}{repartition}, {}", self.coherence, self.placement, self.fault_tolerance)
    }
}
