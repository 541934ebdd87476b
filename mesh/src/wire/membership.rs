//! What members say to the coordinator, and to each other, about the ring itself.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::MemberId;
use crate::feature::Release;
use crate::spec::{CacheSpec, Keep, Rule};
use crate::view::{Epoch, MemberInfo, Role};

/// The most peers that a heartbeat complains of, or that a member is asked to probe.
pub const MAX_SUSPECTS: usize = 16;

/// How far somebody has followed the ring. All zero before the first view.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub lineage: u64,
    pub epoch: Epoch,
    pub settled: Epoch,
    pub certain: Epoch,
}

/// The sender's position, and its view as JSON if the receiver has not taken that.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct News {
    pub position: Position,
    pub view: Option<Arc<str>>,
}

/// One member to another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum RingAsk {
    /// Serves at once to renew a lease, to catch up, to pass a view on and to probe.
    Compare(News),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum RingAnswer {
    /// Also a vote to renew leases for the view at this position, and for no other.
    Mine(News),
    /// The member has said goodbye, so it holds no lease and renews none.
    Left,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum CoordinatorAsk {
    /// Joins, renews the lease, reports and leaves.
    Heartbeat(Box<Heartbeat>),
    /// Answered once the coordinator is past this position, or after [`watch_time`].
    Watch(Position),
    /// The view that was asked for by [`CoordinatorAnswer::ShowView`].
    Show(News),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heartbeat {
    /// Counts up, so that one that was overtaken can be ignored.
    pub sequence: u64,
    pub position: Position,
    /// The role that it asks for. `None` is a goodbye: it has given up its lease and its vote.
    pub role: Option<Role>,
    pub address: String,
    pub node: String,
    pub memory: u64,
    /// A [`Report`] as JSON, made after `position` was reached.
    pub report: String,
    /// Peers whose ports have refused it.
    pub refused: Vec<MemberId>,
    /// Peers that did not answer its last probe.
    pub unreachable: Vec<MemberId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum CoordinatorAnswer {
    /// To a heartbeat: a lease for the view in `news`, if the member is in it.
    Renewed { news: News, suspects: Vec<MemberInfo> },
    /// To a watch. Grants nothing.
    News(News),
    /// The member has a view that the coordinator's store does not know of.
    ShowView,
    /// The member may not join, for this reason.
    Refused(String),
    /// This coordinator is not sure that it is the leader.
    NotLeader,
    /// The cache does not exist. Valid as the answer to anything.
    Disbanded,
}

/// How long the coordinator holds a watch when nothing changes.
pub fn watch_time(lease_term: Duration) -> Duration {
    lease_term.saturating_mul(2).min(Duration::from_secs(20))
}

/// What a member tells the coordinator with each heartbeat. Sent as JSON, so fields can be added.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Report {
    /// No write that this member sent to the origin under a view before this one can still commit.
    pub quiet: Epoch,
    /// Under the view that it has taken, it holds no dirty data and is about to take none.
    pub clean: bool,
    pub hits: u64,
    pub misses: u64,
    pub dirty_bytes: u64,
    /// Why it cannot use the origin.
    pub origin_error: Option<String>,
    /// Why the origin refuses a flush.
    pub flush_error: Option<String>,
    /// Which buckets it writes through although the level would delay their writes, and why.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub written_through: Option<String>,
    pub preload: Option<PreloadProgress>,
    /// What it runs and can do. A member that leaves this out runs [`Release::first`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub release: Option<Release>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk: Option<DiskReport>,
    /// The zone that it was told it is in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    /// The places in the spec's `rules` of the pinned rules whose objects do not fit here.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub pins_too_large: Vec<u8>,
}

impl Report {
    /// The rules that `pins_too_large` names. A report may be older than `spec`, so places that have no
    /// pinned rule are passed over.
    pub fn rules_too_large<'a>(&'a self, spec: &'a CacheSpec) -> impl Iterator<Item = &'a Rule> {
        let rules = self.pins_too_large.iter().filter_map(|&index| spec.rules.get(usize::from(index)));
        rules.filter(|rule| rule.keep == Keep::Pinned)
    }
}

/// A member's disk tier.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct DiskReport {
    pub id: u64,
    pub size: u64,
    pub used: u64,
    /// Set for a minute after the disk was found full, slow, corrupt, gone or not writable.
    pub problem: Option<String>,
}

/// One member's share of the spec's `preload`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct PreloadProgress {
    /// Objects listed so far, in anyone's share. Shares cannot be added up, since they overlap after a join.
    pub listed: u64,
    pub objects: u64,
    pub objects_done: u64,
    pub bytes_done: u64,
    pub finished: bool,
    pub error: Option<String>,
}
