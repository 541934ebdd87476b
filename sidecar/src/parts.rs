//! Handles to the parts of a running member, shared by the admin port and the background tasks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use coopcache_mesh::Member;
use coopcache_mesh::spec::FaultTolerance;

use crate::backend::Backend;
use crate::peers::Peers;
use crate::s3;
use crate::stores::Stores;

pub struct Parts {
    pub cache: String,
    pub member: Member,
    pub origin: Arc<dyn Backend>,
    pub stores: Arc<Stores>,
    pub peers: Arc<Peers>,
    pub front_door: Arc<s3::Metrics>,
    pub registry: prometheus::Registry,
    pub leaving: AtomicBool,
    /// The time between being told to stop and being killed.
    pub grace: Duration,
}

impl Parts {
    /// Why the store cannot be used, if the cache has one.
    pub fn store_error(&self) -> Option<String> {
        self.origin.last_error().filter(|_| !self.member.spec().origin.is_none())
    }

    /// Which buckets are written through although the level would delay their writes, and why.
    pub fn written_through(&self) -> Option<String> {
        self.origin
            .written_through()
            .filter(|_| self.member.spec().fault_tolerance != FaultTolerance::WriteThrough)
    }

    /// The share of the grace period that may go by before the member stops serving.
    pub fn time_to_step_aside(&self) -> Duration {
        self.grace.mul_f64(0.8)
    }

    /// Flushes and hands its keys to other members, while the app can still read and write.
    /// Returns false if some delayed writes are still not at the origin.
    pub async fn step_aside(&self) -> bool {
        self.leaving.store(true, Relaxed);
        self.member.step_aside(self.member.host().now() + self.time_to_step_aside()).await
    }
}
