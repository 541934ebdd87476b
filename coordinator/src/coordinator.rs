//! The coordinator of one cache.
#![allow(unused)]
use crate::store::{Store, StoreError};
use coopcache_mesh::host::Runtime;
use coopcache_mesh::membership::{CoordinatorAnswer, CoordinatorAsk, Report};
use coopcache_mesh::spec::CacheSpec;
use coopcache_mesh::view::{Epoch, View};
use coopcache_mesh::{MemberId, PodId};
use std::sync::Arc;

pub struct Setup {
    pub runtime: Arc<dyn Runtime>,
    pub store: Arc<dyn Store>,
    /// True only while no other coordinator of this cache can have started. Asked before each grant.
    pub is_leader: Arc<dyn Fn() -> bool + Send + Sync>,
    pub spec: CacheSpec,
    /// All members run on this machine, so a port that refuses is proof of death.
    pub one_machine: bool,
}

/// The ring as the coordinator sees it now.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub view: View,
    pub settled: Epoch,
    /// The last report of each member that is heard from.
    pub reports: Vec<(MemberId, Report)>,
    /// Silent members that the ring is waiting on.
    pub waiting_on: Vec<MemberId>,
    /// After `disband`: dirty data has drained and the members have been told.
    pub disbanded: bool,
}

pub struct Coordinator {}

impl Coordinator {
    /// Resumes from the store, or starts a ring.
    pub async fn start(setup: Setup) -> Result<Arc<Self>, StoreError> {
        todo!()
    }
    /// `from` has been authenticated. May wait (a long poll), so run each call as its own task.
    pub async fn handle(&self, from: MemberId, ask: CoordinatorAsk) -> CoordinatorAnswer {
        todo!()
    }
    pub fn set_spec(&self, spec: CacheSpec) {
        todo!()
    }
    /// Proof that this very process has ended.
    pub fn report_dead(&self, member: MemberId) {
        todo!()
    }
    /// Members that a view still seats or that the ring still waits for, to match against pods.
    pub fn known_members(&self) -> Vec<MemberId> {
        todo!()
    }
    /// Drains dirty data, then turns every member into a pass-through.
    pub fn disband(&self) {
        todo!()
    }
    pub fn snapshot(&self) -> Snapshot {
        todo!()
    }
    /// Ends its tasks. It answers nothing useful afterwards.
    pub fn stop(&self) {
        todo!()
    }
}
