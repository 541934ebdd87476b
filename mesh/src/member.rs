//! One member of the ring, as its front door and its transport see it.

use std::sync::Arc;

use bytes::Bytes;

use crate::counters::Sample;
use crate::dirty::DelaySlot;
use crate::engine::Engine;
use crate::membership::{Membership, Report};
use crate::memory::Permit;
use crate::origin::DelayedPut;
use crate::records::Write;
use crate::spec::CacheSpec;
use crate::wire::{Reply, Request};
use crate::{Content, Delay, Download, Freshness, Host, MemberId, Moment, ObjectKey};
use crate::{ReadError, Record, Scope, Unavailable, Want};

/// A handle on a running member. Clones share it.
#[derive(Clone)]
pub struct Member {
    engine: Arc<Engine>,
}

impl Member {
    /// Starts joining in the background. Until it has joined, reads bypass and writes are held.
    /// `spec` stands until the first view.
    pub fn start(host: Host, spec: Arc<CacheSpec>) -> Self {
        Self { engine: Engine::start(host, spec) }
    }

    pub fn host(&self) -> &Arc<Host> {
        &self.engine.host
    }

    /// The spec of the newest view, or the one that the member started with.
    pub fn spec(&self) -> Arc<CacheSpec> {
        self.engine.spec()
    }

    /// Whether a request that arrived then has been held for as long as any may be.
    pub fn is_overdue(&self, arrived: Moment) -> bool {
        self.engine.host.now().since(arrived) >= self.engine.timing().hold()
    }

    pub fn membership(&self) -> &Arc<Membership> {
        &self.engine.membership
    }

    /// The record of `bucket/key`, if it may be used with no message. No allocation, no waiting.
    /// `now` is a reading taken after the request arrived.
    pub fn cached_record(&self, path: &str, now: Moment) -> Option<Arc<Record>> {
        self.engine.cached_record(path, now)
    }

    /// The whole block that holds byte `offset`, from this member's memory. No allocation, no waiting.
    pub fn cached_block(&self, content: &Content, offset: u64) -> Option<Bytes> {
        let index = content.index_of(offset);
        self.engine.blocks.local(&content.block(index), (offset - content.span(index).start) as usize)
    }

    /// Waits for room for the buffers of a request that is passed to the origin.
    pub async fn room_to_relay(&self, bytes: usize) -> Permit {
        let permit = self.engine.host.memory.relays.acquire(bytes).await;
        self.engine.blocks.trim();
        permit
    }

    /// Counts a large hit on a block. Once it is hot, `copy` gets one chance to return the same
    /// bytes in memory that is quicker to send from.
    pub fn move_block_if_hot(
        &self,
        content: &Content,
        index: u32,
        copy: impl FnOnce(&[u8]) -> Option<Bytes>,
    ) {
        self.engine.blocks.move_if_hot(&content.block(index), copy);
    }

    /// Finds the current version of `key`, ready to stream.
    pub async fn read(
        &self,
        key: &ObjectKey,
        want: Want,
        freshness: Freshness,
    ) -> Result<Download, ReadError> {
        let resolved = self.engine.resolve(key, want, freshness).await?;
        Ok(Download::new(self.engine.clone(), key.clone(), resolved))
    }

    /// Call just before the last byte of a request that changes `keys` goes to the origin, or before
    /// the request if it has no body. Flushes those keys if dirty. Held through a failover.
    pub async fn open_write(&self, keys: Vec<ObjectKey>) -> Result<Write, Unavailable> {
        self.engine.open_write(keys).await
    }

    /// Room for a plain PUT of `size` bytes, if it may be delayed. Always `None` under write-through.
    pub fn reserve_delay(&self, key: &ObjectKey, size: u64) -> Option<DelaySlot> {
        self.engine.reserve_delay(key, size)
    }

    /// On an error the outcome is unknown: answer 503.
    pub async fn put_delayed(
        &self,
        slot: DelaySlot,
        key: &ObjectKey,
        put: &DelayedPut,
    ) -> Result<Delay, Unavailable> {
        self.engine.put_delayed(slot, key, put).await
    }

    /// Returns once the origin has every write in `scope` that was acknowledged before the call.
    /// Call it before passing through anything that could see a dirty key. Free under write-through.
    pub async fn flush(&self, scope: Scope) -> Result<(), Unavailable> {
        self.engine.flush(scope).await
    }

    /// Dirty bytes in the whole ring, for a progress bar.
    pub async fn dirty_bytes(&self) -> Result<u64, Unavailable> {
        self.engine.dirty_bytes_in_ring().await
    }

    /// Makes the whole ring ask the origin again about `scope`.
    pub async fn invalidate(&self, scope: Scope) -> Result<(), Unavailable> {
        self.engine.invalidate(scope).await
    }

    /// Answers a peer. The transport runs it to completion even if the peer goes away.
    pub async fn handle(&self, from: MemberId, request: Request) -> Reply {
        self.engine.answer(from, request).await
    }

    /// Flushes, stops being a home and hands over its blocks. Its apps can still read and write.
    /// False if it still holds dirty data at `deadline`.
    pub async fn step_aside(&self, deadline: Moment) -> bool {
        let engine = &self.engine;
        let is_drained = engine.drain(deadline).await;
        if engine.membership.step_down(deadline.min(engine.after(engine.timing().at_home()))).await {
            engine.blocks.hand_over(deadline).await;
        }
        is_drained || engine.await_release(deadline).await
    }

    /// Steps aside, then says goodbye. Keep serving peers until it returns.
    /// False if it takes dirty data with it, which to the ring is the same as a crash.
    pub async fn leave(&self, deadline: Moment) -> bool {
        let farewell = self.engine.timing().catch_up();
        let is_clean = self.step_aside(deadline - farewell.min(deadline.since(self.host().now()) / 4)).await;
        self.engine.membership.goodbye(deadline.min(self.engine.after(farewell))).await;
        is_clean
    }

    /// Fills in the parts of the heartbeat's report that only the host knows: hits, misses,
    /// `origin_error` and `preload`.
    pub fn annotate(&self, edit: impl FnOnce(&mut Report)) {
        edit(&mut self.engine.annotations.lock());
    }

    /// What the next heartbeat will say.
    pub fn report(&self) -> Report {
        crate::membership::ViewListener::report(&*self.engine)
    }

    /// All of this member's counters and gauges.
    pub fn samples(&self) -> Vec<Sample> {
        let engine = &self.engine;
        [
            engine.host.memory.samples(),
            engine.membership.samples(),
            engine.records.samples(),
            engine.blocks.samples(),
            engine.write_back.samples(),
        ]
        .concat()
    }
}
