//! `/status`: the ring as this member sees it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;

use coopcache_mesh::disk::{DiskInfo, DiskReport};
use coopcache_mesh::feature::CATALOGUE;
use coopcache_mesh::membership::{PreloadProgress, Report};
use coopcache_mesh::spec::{CacheSpec, Coherence, FaultTolerance, Placement, Zones};
use coopcache_mesh::view::{Epoch, MemberInfo};
use coopcache_mesh::{MemberId, PodId};
use serde::{Deserialize, Serialize};

use super::releases::Compatibility;
use crate::parts::Parts;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum State {
    Joining,
    Ready,
    NoLease,
    Leaving,
    Disbanded,
}

impl State {
    pub(super) fn of(parts: &Parts) -> Self {
        let membership = parts.member.membership();
        if parts.leaving.load(Relaxed) {
            Self::Leaving
        } else if membership.is_disbanded() {
            Self::Disbanded
        } else if membership.lease_until() > parts.member.host().now() {
            Self::Ready
        } else if membership.ring_state().is_some() {
            Self::NoLease
        } else {
            Self::Joining
        }
    }

    pub fn explanation(self) -> &'static str {
        match self {
            Self::Joining => "joining: nothing is cached yet, and writes are held",
            Self::Ready => "ready",
            Self::NoLease => "without a ring lease: nothing is served from the cache, and writes are held",
            Self::Leaving => "leaving",
            Self::Disbanded => "passing everything to the origin: the cache has been deleted",
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    pub cache: String,
    pub id: MemberId,
    pub version: String,
    pub state: State,
    /// The view in force, or 0 before the first.
    pub epoch: Epoch,
    pub members: Vec<MemberInfo>,
    /// Homes accept writes to the keys that they have had since this view or before.
    pub settled: Epoch,
    /// Homes cache the records of the keys that they have had since this view or before.
    pub certain: Epoch,
    pub levels: Option<Levels>,
    pub hits: u64,
    pub misses: u64,
    pub dirty_bytes: u64,
    pub preload: Option<PreloadProgress>,
    /// This member's disk, and those of the view.
    #[serde(default)]
    pub disk: Option<DiskReport>,
    #[serde(default)]
    pub disks: BTreeMap<PodId, DiskInfo>,
    /// The members' pods in each zone, as far as their zones are known.
    #[serde(default)]
    pub zones: BTreeMap<String, BTreeSet<PodId>>,
    pub problems: Vec<String>,
    #[serde(flatten)]
    pub compatibility: Compatibility,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Levels {
    pub coherence: Coherence,
    pub placement: Placement,
    pub fault_tolerance: FaultTolerance,
    /// Whether the view lets writes be acknowledged before the origin has them.
    pub delay_writes: bool,
    #[serde(default)]
    pub zones: Zones,
}

impl Status {
    /// The details of a problem can name keys, so only a local caller gets them.
    pub(super) fn of(parts: &Parts, with_details: bool) -> Self {
        let ring_state = parts.member.membership().ring_state();
        let view = ring_state.as_ref().map(|it| &it.ring.view);
        let mut report = parts.member.report();
        let disk_problem = report.disk.as_ref().and_then(|disk| disk.problem.as_ref());
        let problems = [
            (parts.peers.coordinator_error(), "the coordinator cannot be used"),
            (parts.store_error(), "the origin cannot be used"),
            (parts.stores.hub.last_error(), "the hub cannot be used"),
            (
                disk_problem.map(|problem| format!("the disk costs misses, since {problem}")),
                "the disk has a problem",
            ),
            (pins_problem(&report, &parts.member.spec()), "pinned objects do not fit"),
            (report.flush_error, "the origin refuses a flush"),
            (parts.written_through(), "a bucket does not suit write-back, and is written through"),
            (report.preload.as_mut().and_then(|preload| preload.error.take()), "the preload has failed"),
        ];
        let describe = |(details, summary): (Option<String>, &str)| {
            details.map(|details| if with_details { details } else { summary.into() })
        };
        Self {
            cache: parts.cache.clone(),
            id: parts.member.host().id,
            version: env!("CARGO_PKG_VERSION").into(),
            state: State::of(parts),
            epoch: view.map_or(0, |view| view.epoch),
            members: view.map(|view| view.members.clone()).unwrap_or_default(),
            settled: ring_state.as_ref().map_or(0, |it| it.settled),
            certain: ring_state.as_ref().map_or(0, |it| it.certain),
            levels: view.map(|view| Levels {
                coherence: view.spec.coherence,
                placement: view.spec.placement(),
                fault_tolerance: view.spec.fault_tolerance,
                delay_writes: view.delay_writes,
                zones: view.spec.zones,
            }),
            hits: parts.front_door.hits(),
            misses: parts.front_door.misses(),
            dirty_bytes: report.dirty_bytes,
            preload: report.preload,
            disk: report.disk,
            disks: view.map(|view| view.disks.clone()).unwrap_or_default(),
            zones: view.map(|view| view.zones.clone()).unwrap_or_default(),
            problems: problems.into_iter().filter_map(describe).collect(),
            compatibility: view.map(|view| Compatibility::of(view, CATALOGUE)).unwrap_or_default(),
        }
    }
}

fn pins_problem(report: &Report, spec: &CacheSpec) -> Option<String> {
    let rules = Vec::from_iter(report.rules_too_large(spec).map(|rule| format!("{:?}", rule.name())));
    (!rules.is_empty()).then(|| {
        let rules = rules.join(", ");
        format!("the pinned objects of {rules} do not fit here. Pin less, or add memory, disks or members")
    })
}
