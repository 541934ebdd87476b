//! The `spec` of a `CooperativeCache`.

use std::num::NonZeroU32;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub const MAX_BLOCK_SIZE: u32 = 8 << 20;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct CacheSpec {
    pub origin: OriginSpec,
    pub memory: Option<Quantity>,
    pub block_size: Option<Quantity>,
    pub coherence: Coherence,
    pub placement: Option<Placement>,
    pub repartition: Option<Repartition>,
    pub fault_tolerance: FaultTolerance,
    pub tuning: Tuning,
    pub preload: Vec<Preload>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct OriginSpec {
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub buckets: Option<Vec<String>>,
    pub credentials: Credentials,
    pub revalidate_after: Option<Revalidate>,
    pub addressing: Option<Addressing>,
    pub ca_bundle: Option<CaBundle>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Credentials {
    pub secret_name: Option<String>,
    pub source: Option<CredentialSource>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CaBundle {
    pub config_map_name: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Preload {
    pub bucket: String,
    pub prefix: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Tuning {
    pub lease_term: Option<Span>,
    pub settling_time: Option<Span>,
    pub sync_interval: Option<Span>,
    pub repartition_interval: Option<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Quantity(pub u64);
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Span(pub Duration);
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Revalidate {
    After(Duration),
    Never,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum CredentialSource {
    #[default]
    Environment,
    Anonymous,
    InstanceMetadata,
}
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Addressing {
    Path,
    VirtualHost,
}
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Coherence {
    #[default]
    Invalidate,
    Validate,
    SingleCopy,
    Update,
    Ownership,
}
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Placement {
    #[default]
    Adaptive,
    Isolated,
    Hash,
    NChance,
    NChanceDist,
    SeDa,
    Hscc,
    Migrate,
    PgLru,
}
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Repartition {
    Fixed,
    NotLimited,
    Limited,
    #[default]
    LazyLimited,
}
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum FaultTolerance {
    #[default]
    WriteThrough,
    C,
    B,
    A,
}

impl CacheSpec {
    pub fn memory(&self) -> u64 {
        self.memory.map_or(256 << 20, |memory| memory.0)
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
    /// How long a record is trusted. `Duration::MAX` for `Never`.
    pub fn revalidate_after(&self) -> Duration {
        match self.origin.revalidate_after {
            None => Duration::from_secs(30),
            Some(Revalidate::After(age)) => age,
            Some(Revalidate::Never) => Duration::MAX,
        }
    }
    /// The spec in a manifest as people save it, checked.
    pub fn from_manifest(_bytes: &[u8]) -> Result<(String, Self), SpecError> {
        todo!()
    }
    pub fn validate(&self) -> Result<(), SpecError> {
        todo!()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SpecError(pub String);
