//! One member of the ring, as its front door and its transport see it.

mod activity;
mod explain;
mod hub;
mod keeping;
mod layers;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

pub use self::activity::Activity;
pub use self::explain::Explanation;
use self::layers::Layers;
use crate::blocks::{Staged, block_part, first_part};
use crate::counters::Sample;
use crate::disk::Volume;
use crate::membership::{Membership, Report};
use crate::memory::Permit;
use crate::origin::DelayedPut;
use crate::records::Write;
use crate::spec::CacheSpec;
use crate::wire::write_back::{Discard, Unflushed};
use crate::wire::{Reply, Request};
use crate::write_back::DelaySlot;
use crate::{BlockId, Content, Delay, Download, Freshness, Host, Listed, MemberId, Moment, ObjectKey};
use crate::{ReadError, Record, Scope, Sighting, Unavailable, Want};

/// A handle on a running member. Clones share it.
#[derive(Clone)]
pub struct Member {
    layers: Arc<Layers>,
}

impl Member {
    /// Starts joining in the background. Until it has joined, reads bypass and writes are held.
    /// `spec` stands until the first view.
    pub fn start(host: Host, spec: Arc<CacheSpec>) -> Self {
        Self::start_with_disk(host, spec, None)
    }

    /// As [`Self::start`], with a disk tier in `volume` if there is one.
    pub fn start_with_disk(host: Host, spec: Arc<CacheSpec>, volume: Option<Arc<dyn Volume>>) -> Self {
        Self::start_in(None, host, spec, volume)
    }

    /// As [`Self::start_with_disk`], with a zone that its first heartbeat reports.
    pub fn start_in(
        zone: Option<String>,
        host: Host,
        spec: Arc<CacheSpec>,
        volume: Option<Arc<dyn Volume>>,
    ) -> Self {
        Self { layers: Layers::start(zone, Arc::new(host), spec, volume) }
    }

    pub fn host(&self) -> &Arc<Host> {
        &self.layers.host
    }

    /// The spec of the newest view, or the one that the member started with.
    pub fn spec(&self) -> Arc<CacheSpec> {
        self.layers.membership.spec()
    }

    /// Whether a request that arrived then has been held for as long as any may be.
    pub fn is_overdue(&self, arrived: Moment) -> bool {
        self.layers.host.now().since(arrived) >= self.layers.membership.timing().hold()
    }

    pub fn membership(&self) -> &Arc<Membership> {
        &self.layers.membership
    }

    /// The record of `bucket/key`, if it may be used with no message. No allocation, no waiting.
    /// `now` is a reading taken after the request arrived.
    pub fn cached_record(&self, path: &str, now: Moment) -> Option<Arc<Record>> {
        self.cached_record_and_rule(path, now).map(|(record, _)| record)
    }

    /// As [`Self::cached_record`], with the key's [`CacheSpec::rule_index`] at no further cost.
    pub fn cached_record_and_rule(&self, path: &str, now: Moment) -> Option<(Arc<Record>, Option<usize>)> {
        self.layers.records.cached_record(path, now)
    }

    /// The whole block that holds byte `offset`, from this member's memory. No allocation, no waiting.
    pub fn cached_block(&self, content: &Content, offset: u64) -> Option<Bytes> {
        let index = content.index_of(offset);
        self.layers.blocks.local(&content.block(index), (offset - content.span(index).start) as usize)
    }

    /// The bytes `range` of one block, from a whole or a partial block in this member's memory. No
    /// allocation, no waiting.
    pub fn cached_bytes(&self, content: &Content, range: &Range<u64>) -> Option<Bytes> {
        let part = (!range.is_empty() && first_part(content, range) == *range)
            .then(|| block_part(content, range))?;
        self.layers.blocks.local_part(&part).filter(|bytes| bytes.len() == part.within.len())
    }

    /// Room to keep the `len` bytes of a PUT or of one part while they go to the origin, if there is any.
    pub fn stage_upload(&self, len: u64) -> Option<Staged> {
        self.layers.blocks.stage(len)
    }

    /// The origin has said that `parts`, in this order, are the version of `key` with this ETag. Call it
    /// before closing the write, so that the next reader finds them.
    pub async fn keep_upload(&self, key: &ObjectKey, etag: Arc<str>, parts: Vec<Staged>) {
        self.layers.blocks.keep_upload(key, etag, parts).await;
    }

    /// Waits a little for the disk that gets a block. It paces what [`Download::pace_by_disks`] cannot:
    /// blocks that come with their records.
    pub async fn await_disk(&self, block: BlockId) {
        self.layers.blocks.await_disk(block).await;
    }

    /// For a preload that has hit in this member's memory: sees that the block is on a disk too.
    pub async fn send_to_disk(&self, block: BlockId) {
        self.layers.blocks.send_to_disk(block).await;
    }

    /// Waits for room for the buffers of a request that is passed to the origin.
    pub async fn room_to_relay(&self, bytes: usize) -> Permit {
        self.layers.host.memory.relays.acquire(bytes).await
    }

    /// How much of a process's `anonymous` memory neither the budget's accounts nor its slack explain.
    pub fn stranded_bytes(&self, anonymous: u64) -> u64 {
        self.layers.host.memory.unexplained(anonymous.saturating_sub(self.layers.blocks.used()))
    }

    /// Counts a large hit on a block. Once it is hot, `copy` gets one chance to return the same
    /// bytes in memory that is quicker to send from.
    pub fn move_block_if_hot(
        &self,
        content: &Content,
        index: u32,
        copy: impl FnOnce(&[u8]) -> Option<Bytes>,
    ) {
        self.layers.blocks.move_if_hot(&content.block(index), copy);
    }

    /// Finds the current version of `key`, ready to stream.
    pub async fn read(
        &self,
        key: &ObjectKey,
        want: Want,
        freshness: Freshness,
    ) -> Result<Download, ReadError> {
        self.layers.reader.open(key, want, freshness).await
    }

    /// Looks for a page of a listing of `prefix`. `query` is all else that the origin's answer depends on.
    pub async fn list(&self, bucket: &str, prefix: &str, query: &[u8]) -> Result<Listed, Unavailable> {
        self.layers.listings.find(bucket, prefix, query).await
    }

    /// Call just before the last byte of a request that changes `keys` goes to the origin, or before
    /// the request if it has no body. Flushes those keys if dirty. Held through a failover.
    pub async fn open_write(&self, keys: Vec<ObjectKey>) -> Result<Write, Unavailable> {
        self.layers.records.open_write(keys).await
    }

    /// Room for a plain PUT of `size` bytes, if it may be delayed. Always `None` under write-through.
    pub fn reserve_delay(&self, key: &ObjectKey, size: u64) -> Option<DelaySlot> {
        self.layers.write_back.reserve_delay(key, size)
    }

    /// Call before a request that deletes `bucket` or changes its settings. Every member writes through to
    /// it for that long, and checks it before it delays a write again.
    pub async fn write_through_for(&self, bucket: &str, lasts: Duration) {
        self.layers.write_back.write_through_for(bucket, lasts).await;
    }

    /// On an error the outcome is unknown: answer 503.
    pub async fn put_delayed(
        &self,
        slot: DelaySlot,
        key: &ObjectKey,
        put: &DelayedPut,
    ) -> Result<Delay, Unavailable> {
        self.layers.write_back.put_delayed(slot, key, put).await
    }

    /// Returns once the origin has every write in `scope` that was acknowledged before the call.
    /// Call it before passing through anything that could see a dirty key. Free under write-through.
    pub async fn flush(&self, scope: Scope) -> Result<(), Unavailable> {
        self.layers.write_back.flush(scope).await
    }

    /// Dirty bytes in the whole ring, for a progress bar.
    pub async fn dirty_bytes(&self) -> Result<u64, Unavailable> {
        self.layers.write_back.dirty_bytes_in_ring().await
    }

    /// Says how long this member has between being told to stop and being killed. It then takes on no
    /// more dirty data than the origin has been seen to take in a quarter of that.
    pub fn set_grace(&self, grace: Duration) {
        self.layers.write_back.set_grace(grace);
    }

    /// The ring's next unflushed keys whose `bucket/key` starts with `prefix`, in order. Empty at the end.
    pub async fn unflushed(
        &self,
        prefix: &str,
        after: Option<&ObjectKey>,
    ) -> Result<Vec<Unflushed>, Unavailable> {
        self.layers.write_back.unflushed(prefix, after).await
    }

    /// Flushes `key`, or if the origin refuses, takes it back to the origin's version and counts a loss.
    pub async fn discard(&self, key: &ObjectKey) -> Result<Discard, Unavailable> {
        self.layers.write_back.discard(key).await
    }

    /// Makes the whole ring ask the origin again about `scope`.
    pub async fn invalidate(&self, scope: Scope) -> Result<(), Unavailable> {
        self.layers.records.invalidate(scope).await
    }

    /// Call before an app is given an answer of the origin that shows these. This member then serves no
    /// record that is older.
    pub async fn report_sightings(&self, sightings: Vec<Sighting>) {
        self.layers.records.report_sightings(sightings).await;
    }

    /// Has the home of `key` [accept charges](crate::origin::Origin::accept_charges) for its bucket.
    /// Returns whether that is new.
    pub async fn ask_home_to_pay(&self, key: &ObjectKey) -> bool {
        self.layers.records.ask_home_to_pay(key).await
    }

    /// Answers a peer. The transport runs it to completion even if the peer goes away.
    pub async fn handle(&self, from: MemberId, request: Request) -> Reply {
        self.layers.handle(from, request).await
    }

    /// Flushes, stops being a home and hands over its blocks. Its apps can still read and write.
    /// False if it still holds dirty data at `deadline`.
    pub async fn step_aside(&self, deadline: Moment) -> bool {
        let layers = &self.layers;
        let is_drained = layers.write_back.drain(deadline).await;
        let quarter = layers.host.after(deadline.since(layers.host.now()) / 4);
        layers.host.runtime.before(quarter, layers.blocks.save_to_disk()).await;
        if layers
            .membership
            .step_down(deadline.min(layers.host.after(layers.membership.timing().at_home())))
            .await
        {
            layers.blocks.hand_over(deadline).await;
        }
        is_drained || layers.write_back.await_release(deadline).await
    }

    /// Steps aside, then says goodbye. Keep serving peers until it returns.
    /// False if it takes dirty data with it, which to the ring is the same as a crash.
    pub async fn leave(&self, deadline: Moment) -> bool {
        let for_goodbye = self.layers.membership.timing().catch_up();
        let is_clean =
            self.step_aside(deadline - for_goodbye.min(deadline.since(self.host().now()) / 4)).await;
        if !is_clean {
            self.layers.write_back.abandon();
        }
        self.layers.membership.goodbye(deadline.min(self.layers.host.after(for_goodbye))).await;
        is_clean
    }

    /// Fills in the parts of the heartbeat's report that only the host knows: hits, misses,
    /// `origin_error`, `written_through` and `preload`.
    pub fn annotate(&self, edit: impl FnOnce(&mut Report)) {
        edit(&mut self.layers.annotations.lock());
    }

    /// What the next heartbeat will say.
    pub fn report(&self) -> Report {
        crate::membership::ViewListener::report(&*self.layers)
    }

    /// All of this member's counters and gauges.
    pub fn samples(&self) -> Vec<Sample> {
        let layers = &self.layers;
        [
            layers.host.memory.samples(),
            layers.membership.samples(),
            layers.records.samples(),
            layers.blocks.samples(),
            layers.listings.samples(),
            layers.write_back.samples(),
        ]
        .concat()
    }
}
