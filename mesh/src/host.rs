//! All that a member needs from the process that runs it.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use tracing::{Instrument, Level};

use crate::memory::Memory;
use crate::origin::Origin;
use crate::view::{DiskInfo, MemberInfo, Role};
use crate::wire::membership::{CoordinatorAnswer, CoordinatorAsk};
use crate::wire::{Reply, Request};
use crate::{MemberId, Moment};

/// A clock and a place to run tasks.
pub trait Runtime: Send + Sync + 'static {
    /// A monotonic clock that keeps running while the process is paused, and starts well above zero.
    fn now(&self) -> Moment;
    fn sleep_until(&self, moment: Moment) -> BoxFuture<'static, ()>;
    fn spawn(&self, task: BoxFuture<'static, ()>);
}

impl dyn Runtime {
    pub fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        self.sleep_until(self.now() + duration)
    }

    /// The output of `future`, or `None` if `deadline` comes first.
    pub async fn before<T>(&self, deadline: Moment, future: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            output = future => Some(output),
            () = async { self.sleep_until(deadline).await }, if deadline != Moment::NEVER => None,
        }
    }
}

/// Requests to peers and to the coordinator.
///
/// A request may be lost or overtaken, but is delivered at most once, and only to the very member
/// that it names. Callers set the deadline, and cancel by dropping the future.
pub trait Network: Send + Sync + 'static {
    fn call<'a>(&'a self, peer: &'a MemberInfo, request: Request) -> BoxFuture<'a, Result<Reply, CallError>>;
    fn call_coordinator(&self, ask: CoordinatorAsk) -> BoxFuture<'_, Result<CoordinatorAnswer, CallError>>;
}

/// Why a call brought no reply.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// The request was not delivered: the port refuses, or another member answers on it.
    #[error("nobody by that name listens at the address")]
    Refused,
    /// The request may or may not have been delivered.
    #[error("the connection failed: {0}")]
    Broken(String),
    #[error("no reply came in time")]
    TimedOut,
}

/// Numbers a disk's slabs in the order in which they were begun.
pub type SlabId = u32;

/// Writes to a slab start at a multiple of this, as direct I/O needs.
pub const SECTOR: u64 = 4096;

/// The files of a disk tier: for each slab, its data and its index. An operation may take any time,
/// and a read may bring any bytes.
pub trait Volume: Send + Sync + 'static {
    fn info(&self) -> DiskInfo;
    /// The name of the cache. What was written under another is never served.
    fn cache(&self) -> &str;
    /// Every slab that has either file, and the length of its data.
    fn slabs(&self) -> BoxFuture<'_, io::Result<Vec<(SlabId, u64)>>>;
    fn read_index(&self, slab: SlabId) -> BoxFuture<'_, io::Result<Bytes>>;
    /// Fewer bytes if the slab is shorter.
    fn read(&self, slab: SlabId, range: Range<u64>) -> BoxFuture<'_, io::Result<Bytes>>;
    fn append(&self, append: Append) -> BoxFuture<'_, io::Result<()>>;
    /// Succeeds if the slab is gone already.
    fn remove(&self, slab: SlabId) -> BoxFuture<'_, io::Result<()>>;
    /// Fails if the files have vanished, or can no longer be written.
    fn check(&self) -> BoxFuture<'_, io::Result<()>>;
}

/// More bytes for both files of a slab. At offset 0 it makes them.
#[derive(Debug)]
pub struct Append {
    pub slab: SlabId,
    pub offset: u64,
    /// Written one after another, and padded to a [`SECTOR`].
    pub data: Vec<Bytes>,
    pub index_offset: u64,
    pub index: Vec<u8>,
}

/// One member's identity and its ways to the world.
pub struct Host {
    pub id: MemberId,
    /// Where peers reach this member.
    pub address: String,
    /// Members on one node fail together.
    pub node: String,
    pub role: Role,
    pub runtime: Arc<dyn Runtime>,
    pub network: Arc<dyn Network>,
    pub origin: Arc<dyn Origin>,
    pub memory: Memory,
    /// Seeds every random choice.
    pub seed: u64,
    pub safeguards: Safeguards,
}

impl Host {
    pub fn now(&self) -> Moment {
        self.runtime.now()
    }

    /// The moment at which `span` from now will have passed.
    pub fn after(&self, span: Duration) -> Moment {
        self.now() + span
    }

    /// Starts a task. In a debug log it stays part of the request that started it.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let task: BoxFuture<'static, ()> = Box::pin(task);
        let is_traced = tracing::level_enabled!(Level::DEBUG);
        self.runtime.spawn(if is_traced { Box::pin(task.in_current_span()) } else { task });
    }

    /// Calls a peer, and waits no longer than `deadline`.
    pub async fn call(
        &self,
        peer: &MemberInfo,
        request: Request,
        deadline: Moment,
    ) -> Result<Reply, CallError> {
        self.runtime
            .before(deadline, self.network.call(peer, request))
            .await
            .unwrap_or(Err(CallError::TimedOut))
    }
}

/// A step that the protocol is wrong without.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Safeguard {
    Recall,
    LeaseExpiry,
    ViewChangeWait,
    UncertainState,
    ParityUpdate,
    FlushCondition,
    ListingRecall,
}

/// Which safeguards are in force. Only a simulator can switch one off, to show that its checker
/// notices. In any other build this is empty, and the compiler removes the unsafe branches.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Safeguards {
    #[cfg(feature = "simulation")]
    omitted: Option<Safeguard>,
}

#[cfg(feature = "simulation")]
impl Safeguards {
    pub fn without(omitted: Safeguard) -> Self {
        Self { omitted: Some(omitted) }
    }

    pub fn keeps(self, safeguard: Safeguard) -> bool {
        self.omitted != Some(safeguard)
    }
}

#[cfg(not(feature = "simulation"))]
impl Safeguards {
    #[inline(always)]
    pub const fn keeps(self, _safeguard: Safeguard) -> bool {
        true
    }
}
