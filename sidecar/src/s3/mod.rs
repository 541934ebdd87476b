//! The S3 front door.
#![allow(unused)]
use std::sync::Arc;

use coopcache_mesh::Member;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::origin::OriginClient;

/// What an app did to a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccessKind {
    Read,
    Write,
    Delete,
}

/// One successful request for one object.
#[derive(Clone, Copy, Debug)]
pub struct Access<'a> {
    pub kind: AccessKind,
    /// `bucket/key`.
    pub path: &'a str,
    /// The size of the whole object, or 0 where the request does not show it.
    pub size: u64,
}

/// Called on the request's own task, so it must not block.
pub type AccessHook = Box<dyn Fn(Access<'_>) + Send + Sync>;

pub struct Metrics {}

impl Metrics {
    pub fn new(registry: &prometheus::Registry, hook: Option<AccessHook>) -> prometheus::Result<Arc<Self>> {
        Ok(Arc::new(Self {}))
    }

    /// Reads served from the ring's memory.
    pub fn hits(&self) -> u64 {
        0
    }

    /// Reads of cacheable objects that went to the origin.
    pub fn misses(&self) -> u64 {
        0
    }
}

/// Serves S3 until `shutdown`, then returns once the requests in flight have been answered.
/// Dropping the future breaks them off, which is how the caller sets a deadline.
pub async fn serve(
    listener: TcpListener,
    member: Member,
    origin: Arc<OriginClient>,
    metrics: Arc<Metrics>,
    shutdown: CancellationToken,
) {
    shutdown.cancelled().await
}
