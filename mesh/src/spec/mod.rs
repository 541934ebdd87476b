//! The `spec` of a `CooperativeCache`.
//!
//! The comments on fields are what `kubectl explain` prints. Views carry the spec as JSON between
//! releases, so these types accept fields that they do not know; [`CacheSpec::from_manifest`] does not.

mod hub;
mod levels;
mod manifest;
mod origin;
mod pods;
mod rules;
#[cfg(test)]
mod tests;
mod units;
mod validate;

use std::num::NonZeroU32;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use hub::{
    HUB_AGEING, HUB_BUCKET, HUB_FIXED, HuggingFace, REPOSITORY_KINDS, is_repository_name, split_kind,
};
pub use levels::{
    Addressing, Coherence, CredentialSource, FaultTolerance, Keep, Placement, Repartition, Zones,
};
pub use manifest::objects_in;
pub use origin::{CaBundle, Credentials, OriginSpec};
pub use pods::{Amounts, Dedicated, DedicatedDisk, Disk, EnvVar, Ports, Resources, SidecarSpec, Verbatim};
pub use rules::Rule;
pub use units::{Cpu, Quantity, Revalidate, Span};

pub const API_VERSION: &str = "coopcache.io/v1alpha1";
pub const KIND: &str = "CooperativeCache";
pub const MIN_BLOCK_SIZE: u32 = 4 << 10;
pub const MAX_BLOCK_SIZE: u32 = 8 << 20;

/// What to cache, in how much memory, and at which levels. It needs `origin`, `huggingFace` or both.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase", default)]
pub struct CacheSpec {
    /// The S3 store behind the cache.
    pub origin: OriginSpec,
    /// The Hugging Face hub, whose models and datasets pods then read through the cache.
    /// Adding it reaches a pod when it is replaced.
    pub hugging_face: Option<HuggingFace>,
    /// Cached data per member, from 1Mi to 1Ti. Fixed when a pod is injected, so a change reaches
    /// a pod when it is replaced. Default: 256Mi.
    pub memory: Option<Quantity>,
    /// A disk for each injected home: an emptyDir, which outlasts a restart of the container.
    /// A change reaches a pod when it is replaced. Default: none.
    pub disk: Option<Disk>,
    /// The unit in which objects are fetched and spread over the members, from 4Ki to 8Mi.
    /// A change empties the cache. Default: 1Mi.
    pub block_size: Option<Quantity>,
    /// How local copies are kept current. Reads and writes are linearizable at every level.
    /// Invalidate: a copy is used with no message, and a write first recalls it.
    /// Validate: a copy is checked with its home on each use. SingleCopy: there are no local copies.
    /// Update: as Invalidate, and holders are sent the new version. Ownership: as Invalidate, and
    /// under write-back a writer writes again with no message to the home.
    pub coherence: Coherence,
    /// Where blocks are kept. Adaptive: one copy at the block's home, and local copies as far as
    /// they pay. Isolated: no pooling. Hash, NChance, NChanceDist, SeDa, Hscc and Migrate keep
    /// blocks at the reader, and differ in where an evicted block goes. PgLru: an object's home owns
    /// a partition of buffers on all members. Default: PgLru if `repartition` is set, else Adaptive.
    pub placement: Option<Placement>,
    /// How buffers move between PgLru partitions. Setting it selects PgLru. Fixed: never.
    /// NotLimited: in proportion to working sets, with a loss of 10% at most. Limited: gains are
    /// capped too. LazyLimited: a buffer moves only when it is needed. Default: LazyLimited.
    pub repartition: Option<Repartition>,
    /// When a write is acknowledged. WriteThrough: once the origin has it. C: once it is in memory
    /// with parity, which survives the loss of any one node. B: as C, but it does not survive the
    /// loss of the writer's node. A: once it is in memory, which survives only graceful shutdowns.
    pub fault_tolerance: FaultTolerance,
    /// Settings for some of the keys, 64 at most. The first rule that matches a key applies, and what it
    /// leaves out comes from `origin`. A change takes effect at once.
    pub rules: Vec<Rule>,
    /// Shared: all members pool their blocks. Separate: each zone has a pool of its own, so that bytes
    /// do not cross zones. A zone with no home uses the whole ring.
    pub zones: Zones,
    /// Timing. The defaults suit most clusters.
    pub tuning: Tuning,
    /// Members with no app, which keep the cache warm between Jobs.
    pub dedicated: Option<Dedicated>,
    /// Objects that the members fetch before anyone asks for them. At most 64 entries.
    pub preload: Vec<Preload>,
    /// The container that is injected. A change reaches a pod when it is replaced.
    pub sidecar: SidecarSpec,
}

/// The objects under one prefix, or the files of one repository.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default)]
pub struct Preload {
    /// The bucket's name.
    pub bucket: String,
    /// The start of the keys. Omit it for the whole bucket.
    pub prefix: String,
    /// In place of `bucket`: a model such as `acme/bert`, or a dataset such as `datasets/acme/texts`.
    /// `prefix` is then the start of the files' paths.
    pub repository: Option<String>,
    /// The repository's branch, tag or commit. Default: main.
    pub revision: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase", default)]
pub struct Tuning {
    /// How long a lease lasts, from 100ms to 1m. Writes wait about this long for a member that has
    /// gone silent; a shorter term costs more messages. Default: 3s.
    pub lease_term: Option<Span>,
    /// The longest that the origin may take to commit a write after its last byte, from 10ms to 1h.
    /// A key whose write has an unknown outcome is not cached for this long. Default: 30s.
    pub settling_time: Option<Span>,
    /// How often delayed writes are flushed to the origin, from 10ms to 24h. Default: 30s.
    pub sync_interval: Option<Span>,
    /// How often PgLru partitions are resized, from 10ms to 24h. Default: 10s.
    pub repartition_interval: Option<Span>,
}

impl CacheSpec {
    pub fn memory(&self) -> u64 {
        self.memory.map_or(256 << 20, |memory| memory.0)
    }

    /// The budget of each dedicated member.
    pub fn dedicated_memory(&self) -> u64 {
        let memory = self.dedicated.as_ref().and_then(|dedicated| dedicated.memory);
        memory.map_or(self.memory(), |memory| memory.0)
    }

    pub fn block_size(&self) -> NonZeroU32 {
        let bytes = self.block_size.map_or(1 << 20, |size| size.0.min(MAX_BLOCK_SIZE.into()) as u32);
        NonZeroU32::new(bytes).unwrap_or(NonZeroU32::MIN)
    }

    pub fn placement(&self) -> Placement {
        self.placement.or(self.repartition.map(|_| Placement::PgLru)).unwrap_or_default()
    }

    pub fn repartition(&self) -> Repartition {
        self.repartition.unwrap_or_default()
    }

    pub fn lease_term(&self) -> Duration {
        self.tuning.lease_term.map_or(Duration::from_secs(3), |span| span.0)
    }

    pub fn settling_time(&self) -> Duration {
        self.tuning.settling_time.map_or(Duration::from_secs(30), |span| span.0)
    }

    pub fn sync_interval(&self) -> Duration {
        self.tuning.sync_interval.map_or(Duration::from_secs(30), |span| span.0)
    }

    pub fn repartition_interval(&self) -> Duration {
        self.tuning.repartition_interval.map_or(Duration::from_secs(10), |span| span.0)
    }

    /// How long a record is trusted where no rule says. `Duration::MAX` for `Never`.
    pub fn revalidate_after(&self) -> Duration {
        self.origin.revalidate_after.map_or(Duration::from_secs(30), Revalidate::period)
    }
}

/// What is wrong with a spec, and how to put it right.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SpecError(pub String);
