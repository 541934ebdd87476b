//! Who is in the ring, and under which spec. Views are stored and sent as JSON, so that a release
//! can add fields.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::MemberId;
use crate::spec::{CacheSpec, FaultTolerance};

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
    pub members: Vec<Seat>,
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
    /// The last view of a deleted cache. It seats nobody.
    pub disbanded: bool,
}

/// One member's place in a view.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    pub id: MemberId,
    pub address: String,
    pub node: String,
    /// The member's budget in bytes, which weighs its share of the ring.
    pub memory: u64,
    pub role: Role,
    /// The first view that seated it without a break, in any role.
    pub joined: Epoch,
    /// The first view that seated it, without a break, in this role.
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
    /// The first view of a ring.
    pub fn first(spec: Arc<CacheSpec>, mut members: Vec<Seat>) -> Self {
        members.sort_by_key(|seat| seat.id);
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
            spec,
        }
    }

    pub fn seat(&self, id: MemberId) -> Option<&Seat> {
        self.members.binary_search_by_key(&id, |seat| seat.id).ok().map(|index| &self.members[index])
    }

    pub fn homes(&self) -> impl Iterator<Item = &Seat> {
        self.members.iter().filter(|seat| seat.role == Role::Home)
    }

    /// The homes of an earlier view, which must be no older than `history_from`.
    pub fn homes_at(&self, epoch: Epoch) -> impl Iterator<Item = MemberId> {
        let seated = self.homes().filter(move |seat| seat.since <= epoch);
        let former = self.former_homes.iter().filter(move |home| (home.since..home.until).contains(&epoch));
        seated.map(|seat| seat.id).chain(former.map(|home| home.id))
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
