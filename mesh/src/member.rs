//! One member of the ring.
#![allow(unused)]
use crate::counters::Sample;
use crate::membership::{Membership, Report};
use crate::origin::{DelayedPut, OriginError};
use crate::wire::{Reply, Request};
use crate::{Content, Download, Host, MemberId, Moment, ObjectKey, Record};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::sync::Arc;

/// What a read expects to need, so that the first block can come with the record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Want {
    /// A HEAD, or a range counted from the end.
    Record,
    /// These bytes, if the object has them. A whole GET is `0..u64::MAX`.
    Bytes(Range<u64>),
}

/// Whether a cached record will do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Freshness {
    Cached,
    Revalidate,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReadError {
    /// The cache cannot answer, and it is safe to send the request to the origin as it is.
    #[error("the cache cannot answer: {0:?}")]
    Bypass(Bypass),
    /// The version is gone and its record recalled. Read again, or break the connection.
    #[error("the object was overwritten during the read")]
    Changed,
    /// Answer `503 SlowDown`, or break the connection.
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Bypass {
    NoLease,
    NoHome,
    Origin(OriginError),
}

/// Why the ring cannot make an operation safe just now.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(pub String);

/// How a write ended at the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// It took effect, or definitely never will.
    Finished,
    /// A timeout, a broken connection or a 5xx: it may yet commit.
    Unknown,
}

/// A set of keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scope {
    Key(ObjectKey),
    /// Keys whose `bucket/key` starts with this. Empty for all.
    Prefix(String),
}

/// Leave to send one request's last byte to the origin, now. Dropping it is `Outcome::Unknown`.
pub struct Write {}

impl Write {
    /// Call before acknowledging to the app.
    pub async fn close(self, outcome: Outcome) {
        todo!()
    }
}

/// Room in the dirty budget for one PUT's body.
pub struct DelaySlot {}

/// What became of a PUT that was offered for delay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delay {
    /// Acknowledge it.
    Accepted,
    /// It had no effect. Write it through.
    WriteThrough,
}

#[derive(Clone)]
pub struct Member {}

impl Member {
    /// Starts joining in the background. Until it has joined, reads bypass and writes are held.
    /// `spec` stands until the first view.
    pub fn start(host: Host, spec: Arc<crate::spec::CacheSpec>) -> Self {
        todo!()
    }
    pub fn host(&self) -> &Arc<Host> {
        todo!()
    }
    pub fn membership(&self) -> &Arc<Membership> {
        todo!()
    }
    /// The record of `bucket/key`, if it may be used with no message. No allocation, no waiting.
    pub fn cached_record(&self, path: &str, now: Moment) -> Option<Arc<Record>> {
        todo!()
    }
    /// A whole block from this member's memory. No allocation, no waiting.
    pub fn cached_block(&self, content: &Content, index: u32) -> Option<Bytes> {
        todo!()
    }
    pub async fn read(
        &self,
        key: &ObjectKey,
        want: Want,
        freshness: Freshness,
    ) -> Result<Download, ReadError> {
        todo!()
    }
    /// Call just before the last byte of a request that changes `keys` goes to the origin, or before
    /// the request if it has no body. Flushes those keys if dirty. Held through a failover.
    pub async fn open_write(&self, keys: Vec<ObjectKey>) -> Result<Write, Unavailable> {
        todo!()
    }
    /// Room for a plain PUT of `size` bytes, if it may be delayed. Always `None` under write-through.
    pub fn reserve_delay(&self, key: &ObjectKey, size: u64) -> Option<DelaySlot> {
        todo!()
    }
    /// On an error the outcome is unknown: answer 503.
    pub async fn put_delayed(
        &self,
        slot: DelaySlot,
        key: &ObjectKey,
        put: &DelayedPut,
    ) -> Result<Delay, Unavailable> {
        todo!()
    }
    /// Returns once the origin has every write in `scope` that was acknowledged before the call.
    /// Call it before passing through anything that could see a dirty key. Free under write-through.
    pub async fn flush(&self, scope: Scope) -> Result<(), Unavailable> {
        todo!()
    }
    /// Dirty bytes in the whole ring, for a progress bar.
    pub async fn dirty_bytes(&self) -> Result<u64, Unavailable> {
        todo!()
    }
    /// Makes the whole ring ask the origin again about `scope`.
    pub async fn invalidate(&self, scope: Scope) -> Result<(), Unavailable> {
        todo!()
    }
    /// Answers a peer. The transport runs it to completion even if the peer goes away.
    pub async fn handle(&self, from: MemberId, request: Request) -> Reply {
        todo!()
    }
    /// Flushes, steps down, hands over its blocks and says goodbye. Keep serving peers meanwhile.
    pub async fn leave(&self, deadline: Moment) {
        todo!()
    }
    /// Fills in the parts of the heartbeat's report that only the host knows: hits, misses,
    /// `origin_error` and `preload`.
    pub fn annotate(&self, edit: impl FnOnce(&mut Report)) {
        todo!()
    }
    pub fn samples(&self) -> Vec<Sample> {
        todo!()
    }
}
