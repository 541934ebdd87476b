//! How the cache makes room.

use std::sync::atomic::Ordering::Relaxed;

use super::block::{Block, BlockInfo, Kind, cost};
use super::cache::Cache;
use super::outbox::Route;
use super::placement::Arrival;
use super::store::{End, QueueId};
use crate::KeyHash;
use crate::wire::blocks::Notice;

/// The most marks that one search for a victim catches up with, which bounds its time.
const MAX_REORDERS: usize = 1024;
/// A directory takes at most one part in this many of the room for blocks.
const DIRECTORY_DIVISOR: u64 = 2;

impl Cache {
    /// Evicts until everything fits.
    pub fn trim(&mut self) {
        self.state.directory.shrink_to(self.state.capacity / DIRECTORY_DIVISOR);
        self.make_room(0, Arrival::Read);
    }

    /// Evicts until each queue is within its quota, with `extra` bytes more in `queue`.
    pub fn enforce_quotas(&mut self, extra: Option<(QueueId, u64)>) {
        for queue in self.state.store.queues() {
            let extra = extra.filter(|&(growing, _)| growing == queue).map_or(0, |(_, bytes)| bytes);
            while self.state.store.bytes_in(queue) + extra > self.policy.quota(queue)
                && let Some(first) = self.end_of(queue, End::Front)
            {
                if self.state.store.bytes_in(queue) + extra > self.policy.quota(queue) {
                    self.evict(first.point, Arrival::Offered);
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
        self.policy.admitting(&self.state, &mut block, arrival);
        let rank = self.policy.rank(&self.state, &self.state.store.arriving(&block));
        let (needed, quota) = (cost(block.bytes.len()), self.policy.quota(rank.queue));
        if needed + self.state.used() - self.state.store.bytes() > self.state.capacity || needed > quota {
            return false;
        }
        if quota < u64::MAX {
            self.enforce_quotas(Some((rank.queue, needed)));
        }
        self.make_room(needed, arrival);
        self.state.store.insert(block, rank);
        true
    }

    fn make_room(&mut self, needed: u64, arrival: Arrival) {
        while self.state.used() + needed > self.state.capacity && self.state.store.bytes() > 0 {
            // There may be none, if all blocks moved to new queues as they were looked at.
            let candidates = self.candidates();
            if let Some(victim) = self.policy.victim(&self.state, &candidates) {
                self.evict(victim.point, arrival);
            }
        }
    }

    fn candidates(&mut self) -> Vec<BlockInfo> {
        let mut candidates = Vec::new();
        for queue in self.state.store.queues() {
            candidates.extend(self.end_of(queue, End::Front));
            if self.policy.weighs_newest(queue) {
                candidates.extend(self.end_of(queue, End::Back));
            }
        }
        candidates
    }

    /// The block at one end of a queue, once those there that have been used are in their places.
    fn end_of(&mut self, queue: QueueId, end: End) -> Option<BlockInfo> {
        let mut reorders = 0;
        loop {
            let (info, queued) = self.state.store.at(queue, end)?;
            let rank = self.policy.rank(&self.state, &info);
            if rank == queued || reorders == MAX_REORDERS {
                return Some(info);
            }
            self.state.store.reorder(info.point, rank);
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
