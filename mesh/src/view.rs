//! Who is in the ring, and under which spec. Views are stored and sent as JSON, so that a release
//! can add fields.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::feature::{CATALOGUE, Feature, FeatureNames, Release};
use crate::spec::{CacheSpec, FaultTolerance, Zones};
use crate::{MemberId, PodId};

/// Numbers the views of one cache, from 1.
pub type Epoch = u64;

/// The ring as the coordinator wrote it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct View {
    /// Drawn when the ring starts. Epochs of different lineages say nothing about each other.
    pub lineage: u64,
    pub epoch: Epoch,
    /// In order of id.
    pub members: Vec<MemberInfo>,
    /// Every home that has gone since `history_from`.
    pub former_homes: Vec<FormerHome>,
    /// A member that comes from a view before this one cannot tell which keys moved meanwhile.
    pub history_from: Epoch,
    /// The last view that voided all records, as a change of mode, origin or block size does.
    pub reset_at: Epoch,
    pub spec: Arc<CacheSpec>,
    /// False under write-through, and while dirty data drains before a change of mode.
    pub delay_writes: bool,
    /// The longest lease term of this view and of those that had not retired when it was written.
    pub longest_lease: Duration,
    /// Likewise the longest settling time, of the views whose writes could still commit.
    pub longest_settling: Duration,
    /// The last view of a deleted cache. It has no members.
    pub disbanded: bool,
    /// The features in force: those that are asked for and that every member has. `spec` asks for
    /// no others. A coordinator of the first release writes neither this field nor those below.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub features: FeatureNames,
    /// The features that are asked for but are not in force.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub held_back: FeatureNames,
    /// What the members run, as far as the coordinator has heard.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub releases: Vec<ReleaseInUse>,
    /// The names of the members' pods, for people to read. Empty outside Kubernetes.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub pod_names: BTreeMap<PodId, String>,
    /// The homes' disks, which decide where blocks belong. Empty without the feature `disk`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub disks: BTreeMap<PodId, DiskInfo>,
    /// The members' pods in each zone, as far as their zones are known.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub zones: BTreeMap<String, BTreeSet<PodId>>,
}

/// The most bytes in a zone's name.
pub const MAX_ZONE_NAME: usize = 63;

/// Whether `name` may name a zone. Every value of a Kubernetes label may, but the empty one.
pub fn is_zone_name(name: &str) -> bool {
    (1..=MAX_ZONE_NAME).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

/// What a disk's share of the blocks depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskInfo {
    /// Drawn when its folder is first used, and kept by whichever member has the folder next.
    pub id: u64,
    pub size: u64,
}

/// A release, and the members of a view that run it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReleaseInUse {
    /// With only those of its features that the coordinator knows.
    pub release: Release,
    pub pods: BTreeSet<PodId>,
}

/// Another name for [`MemberInfo`].
pub type Seat = MemberInfo;

/// One member's place in a view.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberInfo {
    pub id: MemberId,
    pub address: String,
    pub node: String,
    /// The member's budget in bytes, which weighs its share of the ring.
    pub memory: u64,
    pub role: Role,
    /// The first view since which it has been a member without a break, in any role.
    pub joined: Epoch,
    /// The first view since which it has had this role without a break.
    pub since: Epoch,
}

/// Whether keys hash to a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Role {
    Home,
    /// Uses the ring without being a home. So does a home that is leaving.
    Client,
}

/// A member that was a home in the views `since..until`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FormerHome {
    pub id: MemberId,
    pub memory: u64,
    pub since: Epoch,
    pub until: Epoch,
}

impl View {
    /// The first view of a ring whose members all run this release.
    pub fn first(spec: Arc<CacheSpec>, mut members: Vec<MemberInfo>) -> Self {
        members.sort_by_key(|member| member.id);
        Self {
            lineage: 0,
            epoch: 1,
            members,
            former_homes: Vec::new(),
            history_from: 1,
            reset_at: 1,
            delay_writes: spec.fault_tolerance != FaultTolerance::WriteThrough,
            longest_lease: spec.lease_term(),
            longest_settling: spec.settling_time(),
            disbanded: false,
            features: CATALOGUE.asked_by(&spec),
            held_back: FeatureNames::new(),
            releases: Vec::new(),
            pod_names: BTreeMap::new(),
            disks: BTreeMap::new(),
            zones: BTreeMap::new(),
            spec,
        }
    }

    pub fn member(&self, id: MemberId) -> Option<&MemberInfo> {
        self.members.binary_search_by_key(&id, |member| member.id).ok().map(|index| &self.members[index])
    }

    /// Another name for [`Self::member`].
    pub fn seat(&self, id: MemberId) -> Option<&MemberInfo> {
        self.member(id)
    }

    /// Whether `feature` is in force. Any later view may withdraw it.
    pub fn has(&self, feature: &Feature) -> bool {
        self.features.contains(feature.name)
    }

    /// What a member of this view runs, if the coordinator has said.
    pub fn release_of(&self, id: MemberId) -> Option<&Release> {
        self.member(id)?;
        self.releases.iter().find(|used| used.pods.contains(&id.pod)).map(|used| &used.release)
    }

    /// The members that are known to lack a feature.
    pub fn members_without(&self, feature: &str) -> impl Iterator<Item = &MemberInfo> {
        let lacks = move |release: &Release| !release.features.contains(feature);
        self.members.iter().filter(move |member| self.release_of(member.id).is_some_and(lacks))
    }

    pub fn zone_of(&self, pod: PodId) -> Option<&str> {
        self.zones.iter().find(|(_, pods)| pods.contains(&pod)).map(|(zone, _)| zone.as_str())
    }

    /// The pods among which `pod` keeps its blocks, or `None` if those are the whole ring.
    pub fn pool_of(&self, pod: PodId) -> Option<&BTreeSet<PodId>> {
        let mut zones = self.zones.values().filter(|_| self.spec.zones == Zones::Separate);
        zones.find(|pods| pods.contains(&pod)).filter(|pods| self.homes().any(|it| pods.contains(&it.id.pod)))
    }

    pub fn homes(&self) -> impl Iterator<Item = &MemberInfo> {
        self.members.iter().filter(|member| member.role == Role::Home)
    }

    /// The homes of an earlier view, which must be no older than `history_from`.
    pub fn homes_at(&self, epoch: Epoch) -> impl Iterator<Item = MemberId> {
        let present = self.homes().filter(move |member| member.since <= epoch);
        let former = self.former_homes.iter().filter(move |home| (home.since..home.until).contains(&epoch));
        present.map(|member| member.id).chain(former.map(|home| home.id))
    }

    /// The spec asks for write-back, but writes go through while a change of mode is under way.
    pub fn is_draining(&self) -> bool {
        self.spec.fault_tolerance != FaultTolerance::WriteThrough && !self.delay_writes
    }

    /// How long to wait for every ring lease to end, by any clock.
    pub fn lease_wait(&self) -> Duration {
        with_drift(self.longest_lease)
    }

    /// How long to wait for every write that has been cleared to commit or fail, by any clock.
    pub fn settling_wait(&self) -> Duration {
        with_drift(self.longest_settling)
    }
}

/// Whoever waits for another clock allows it to run a sixteenth slower than its own.
fn with_drift(duration: Duration) -> Duration {
    duration.saturating_add(duration / 16)
}
