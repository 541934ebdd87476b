//! How the cache makes room.

use std::sync::atomic::Ordering::Relaxed;

use super::block::{Block, BlockInfo, Kind, cost};
use super::cache::Cache;
use super::outbox::Route;
use super::placement::Arrival;
use super::store::{End, Lane, QueueId};
use crate::KeyHash;
use crate::wire::blocks::Notice;

/// The most marks that one search for a victim catches up with, which bounds its time.
const MAX_REORDERS: usize = 1024;
/// A directory takes at most one part in this many of the room for blocks.
const DIRECTORY_DIVISOR: u64 = 2;

impl Cache {
    /// Evicts until everything fits.
    pub fn trim(&mut self) {
        let (capacity, pinned) = (self.state.capacity, self.state.store.pinned_bytes());
        // Where pins have less than their usual room, some of them go before all the listings do.
        let beside_pins = capacity.saturating_sub(pinned).max(capacity / DIRECTORY_DIVISOR / 4);
        self.state.directory.shrink_to(beside_pins.min(capacity / DIRECTORY_DIVISOR));
        self.make_room(0, Arrival::Read);
    }

    /// Evicts until each queue is within its partition, with `extra` bytes more in `queue`.
    pub fn enforce_partitions(&mut self, extra: Option<(QueueId, u64)>) {
        let queues = self.state.store.queues(|lane| !lane.is_pinned());
        for &(_, queue) in &queues {
            let extra = extra.filter(|&(growing, _)| growing == queue).map_or(0, |(_, bytes)| bytes);
            let is_over =
                |cache: &Self| cache.state.store.bytes_in(queue) + extra > cache.policy.partition_size(queue);
            while is_over(self) {
                let lanes = queues.iter().filter(|&&(_, other)| other == queue);
                let fronts = lanes.filter_map(|&(lane, _)| self.end_of(lane, queue, End::Front));
                let Some(first) = fronts.min_by_key(|info| info.used_at) else { break };
                if is_over(self) {
                    self.pin_or_evict(&first, Arrival::Offered);
                }
            }
        }
    }

    /// Keeps a block in memory, and on disk if this is its place. False if it can never fit in memory.
    pub fn insert(&mut self, block: Block, arrival: Arrival) -> bool {
        self.spill(&block);
        self.store(block, arrival)
    }

    /// As `insert`, in memory alone.
    pub fn store(&mut self, mut block: Block, arrival: Arrival) -> bool {
        self.state.store.remove(block.id.point());
        block.label = self.state.labels.best(block.id.key, block.label);
        self.policy.admitting(&self.state, &mut block, arrival);
        let mut info = self.state.store.arriving(&block);
        info.lane = self.choose_lane(&info);
        let (rank, needed) = (self.rank(&info), cost(info.len));
        let partition = if info.lane.is_pinned() { u64::MAX } else { self.policy.partition_size(rank.queue) };
        let fits = needed + self.state.unevictable() <= self.state.capacity && needed <= partition;
        if !fits || !self.make_room_in_quota(&info, needed, arrival) {
            return false;
        }
        if partition < u64::MAX {
            self.enforce_partitions(Some((rank.queue, needed)));
        }
        self.make_room(needed, arrival);
        // Blocks that were pinned in place of being evicted may have taken the room for this pin.
        if info.lane.is_pinned() {
            info.lane = self.choose_lane(&info);
        }
        self.state.store.insert(block, info.lane, self.rank(&info));
        true
    }

    fn make_room(&mut self, needed: u64, arrival: Arrival) {
        while self.state.used() + needed > self.state.capacity && self.state.store.bytes() > 0 {
            if self.state.store.bytes() > self.state.store.pinned_bytes() {
                self.evict_one(|lane| !lane.is_pinned(), arrival);
            } else if let Some(oldest) = self.oldest_pin(|_| true) {
                self.note_overflow(&oldest);
                self.evict(oldest.point, arrival);
            }
        }
    }

    /// Deals with the policy's victim among the lanes that are `wanted`. There may be none, if all blocks
    /// moved to new queues as they were looked at.
    pub fn evict_one(&mut self, wanted: impl Fn(Lane) -> bool, arrival: Arrival) {
        let mut candidates = Vec::new();
        for (lane, queue) in self.state.store.queues(wanted) {
            candidates.extend(self.end_of(lane, queue, End::Front));
            if self.policy.weighs_newest(queue) {
                candidates.extend(self.end_of(lane, queue, End::Back));
            }
        }
        if let Some(victim) = self.policy.victim(&self.state, &candidates) {
            self.pin_or_evict(&victim, arrival);
        }
    }

    /// A block that once found no room among the pins gets a last chance.
    fn pin_or_evict(&mut self, victim: &BlockInfo, arrival: Arrival) {
        match self.choose_lane(victim) {
            lane @ Lane::Pinned(_) => self.move_to(lane, victim),
            _ => self.evict(victim.point, arrival),
        }
    }

    /// The block at one end of a queue, once those there that have been used are in their places.
    pub fn end_of(&mut self, lane: Lane, queue: QueueId, end: End) -> Option<BlockInfo> {
        let mut reorders = 0;
        loop {
            let (info, queued) = self.state.store.at(lane, queue, end)?;
            let rank = self.rank(&info);
            if rank == queued || reorders == MAX_REORDERS {
                return Some(info);
            }
            self.state.store.reorder(info.point, lane, rank);
            reorders += 1;
        }
    }

    pub fn evict(&mut self, point: KeyHash, arrival: Arrival) {
        let is_unsaved = self.state.store.index().peek(point, |entry| entry.is_unsaved.load(Relaxed));
        let Some((info, mut block)) = self.state.store.remove(point) else { return };
        match info.tag.kind {
            Kind::Master => self.state.counters.master.bump(),
            Kind::Copy => self.state.counters.copy.bump(),
        }
        if is_unsaved == Some(true) {
            self.spill(&block);
        }
        let route = self.policy.evicted(&mut self.state, &info, &mut block);
        self.state.policy_bytes = self.policy.bytes();
        let mut manager_is_asked = false;
        if let Some(route) = route.filter(|_| arrival == Arrival::Read) {
            let asks = matches!(route, Route::Ask(_));
            match self.outbox.forward(block, route, None) {
                true => manager_is_asked = asks,
                false => self.state.counters.skipped.bump(),
            }
        }
        if !manager_is_asked {
            self.announce(&info.id, info.tag.kind, Notice::Dropped);
        }
    }
}
