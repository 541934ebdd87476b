//! A member's side of views and ring leases.

use std::sync::{Arc, Weak};

use serde::{Deserialize, Serialize};

use crate::counters::Sample;
use crate::ring::Ring;
use crate::view::Epoch;
use crate::{Host, MemberId, Moment};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum RingAsk {
    Unwritten,
}
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum RingAnswer {
    Unwritten,
}
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum CoordinatorAsk {
    Unwritten,
}
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum CoordinatorAnswer {
    Unwritten,
}

/// What this member may do at present.
#[derive(Clone, Debug)]
pub struct Standing {
    /// The view that it has taken.
    pub ring: Arc<Ring>,
    /// The end of its ring lease. Until then, no member's `settled` passes the view above.
    /// `Moment::ZERO` if the view does not seat it.
    pub lease_until: Moment,
    /// Every member of every view before this one has taken this one or a newer, or is dead, or has
    /// lost its ring lease. A home accepts writes to the keys whose tenure began no later.
    pub settled: Epoch,
    /// No write that was cleared under a view before this one can still commit. A home caches the
    /// records of keys whose tenure began no later. Never above `settled`.
    pub certain: Epoch,
}

/// What a member tells the coordinator with each heartbeat. Sent as JSON, so fields can be added.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Report {
    /// No write that this member cleared under a view before this one can still commit.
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
    pub preload: Option<PreloadProgress>,
}

/// One member's share of the spec's `preload`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct PreloadProgress {
    pub objects: u64,
    pub objects_done: u64,
    pub bytes_done: u64,
    pub finished: bool,
    pub error: Option<String>,
}

/// The rest of the member, as membership sees it.
pub trait ViewListener: Send + Sync {
    /// Drops whatever `ring` voids. Called for one view at a time, in rising order, before the
    /// view shows in [`Membership::standing`] and before anyone hears that it was taken.
    fn take_view(&self, ring: &Arc<Ring>);
    fn report(&self) -> Report;
}

pub struct Membership {}

#[allow(unused)]
impl Membership {
    pub fn new(host: Arc<Host>) -> Arc<Self> {
        todo!()
    }
    /// Joins, then keeps the view and the lease fresh until the member has left.
    pub async fn run(self: Arc<Self>, listener: Weak<dyn ViewListener>) {
        todo!()
    }
    /// `None` until the first view. Takes no lock.
    pub fn standing(&self) -> Option<Arc<Standing>> {
        todo!()
    }
    /// `lease_until` alone, from one atomic load (Acquire), for the hit path.
    pub fn lease_until(&self) -> Moment {
        todo!()
    }
    /// Waits for a standing that satisfies `wanted`. `None` at the deadline, or once disbanded.
    pub async fn wait_for(
        &self,
        deadline: Moment,
        wanted: impl Fn(&Standing) -> bool + Send,
    ) -> Option<Arc<Standing>> {
        todo!()
    }
    /// The cache has been deleted, and no member serves from it any more.
    pub fn is_disbanded(&self) -> bool {
        todo!()
    }
    /// A peer has shown that it is at `epoch`. Catches up in the background if that is newer.
    pub fn heard_of(&self, peer: MemberId, epoch: Epoch) {
        todo!()
    }
    /// A peer's port refused a connection, which on one machine is proof of its death.
    pub fn refused_by(&self, peer: MemberId) {
        todo!()
    }
    /// `quiet` or `clean` has advanced: reports now if the ring is waiting for that.
    pub fn report_soon(&self) {
        todo!()
    }
    pub async fn handle(&self, from: MemberId, ask: RingAsk) -> RingAnswer {
        todo!()
    }
    /// Stops being a home. True once it has taken a view that seats it as a client.
    pub async fn step_down(&self, deadline: Moment) -> bool {
        todo!()
    }
    /// Gives up the ring lease for good, and leaves the view.
    pub async fn goodbye(&self, deadline: Moment) {
        todo!()
    }
    pub fn samples(&self) -> Vec<Sample> {
        todo!()
    }
}
