//! How the keeper makes room.

use super::block::{Block, Held, Kind, cost};
use super::keeper::Keeper;
use super::outbox::Route;
use super::placement::Arrival;
use super::store::{End, Lane};
use crate::KeyHash;
use crate::wire::blocks::Notice;

/// The most marks that one search for a victim catches up with, which bounds its time.
const MAX_REORDERS: usize = 1024;
/// A directory takes at most one part in this many of the room for blocks.
const DIRECTORY_DIVISOR: u64 = 2;

impl Keeper {
    /// Evicts until everything fits.
    pub fn trim(&mut self) {
        self.site.directory.shrink_to(self.site.capacity / DIRECTORY_DIVISOR);
        self.make_room(0, Arrival::Read);
    }

    /// Evicts until each lane is within its quota, with `extra` bytes more in `lane`.
    pub fn enforce_quotas(&mut self, extra: Option<(Lane, u64)>) {
        for lane in self.site.store.lanes() {
            let extra = extra.filter(|&(growing, _)| growing == lane).map_or(0, |(_, bytes)| bytes);
            while self.site.store.bytes_in(lane) + extra > self.policy.quota(lane)
                && let Some(first) = self.end_of(lane, End::Front)
            {
                if self.site.store.bytes_in(lane) + extra > self.policy.quota(lane) {
                    self.evict(first.point, Arrival::Offered);
                }
            }
        }
    }

    /// Makes room for a block and stores it. False if it can never fit.
    pub fn insert(&mut self, mut block: Block, arrival: Arrival) -> bool {
        self.site.store.remove(block.id.point());
        self.policy.admitting(&self.site, &mut block, arrival);
        let rank = self.policy.rank(&self.site, &self.site.store.arriving(&block));
        let (needed, quota) = (cost(block.bytes.len()), self.policy.quota(rank.lane));
        if needed + self.site.used() - self.site.store.bytes() > self.site.capacity || needed > quota {
            return false;
        }
        if quota < u64::MAX {
            self.enforce_quotas(Some((rank.lane, needed)));
        }
        self.make_room(needed, arrival);
        self.site.store.insert(block, rank);
        true
    }

    fn make_room(&mut self, needed: u64, arrival: Arrival) {
        while self.site.used() + needed > self.site.capacity && self.site.store.bytes() > 0 {
            // There may be none, if all blocks moved to new lanes as they were looked at.
            let candidates = self.candidates();
            if let Some(victim) = self.policy.victim(&self.site, &candidates) {
                self.evict(victim.point, arrival);
            }
        }
    }

    fn candidates(&mut self) -> Vec<Held> {
        let mut candidates = Vec::new();
        for lane in self.site.store.lanes() {
            candidates.extend(self.end_of(lane, End::Front));
            if self.policy.weighs_newest(lane) {
                candidates.extend(self.end_of(lane, End::Back));
            }
        }
        candidates
    }

    /// The block at one end of a lane, once those there that have been used are in their places.
    fn end_of(&mut self, lane: Lane, end: End) -> Option<Held> {
        let mut reorders = 0;
        loop {
            let (held, queued) = self.site.store.at(lane, end)?;
            let rank = self.policy.rank(&self.site, &held);
            if rank == queued || reorders == MAX_REORDERS {
                return Some(held);
            }
            self.site.store.reorder(held.point, rank);
            reorders += 1;
        }
    }

    pub fn evict(&mut self, point: KeyHash, arrival: Arrival) {
        let Some((held, mut block)) = self.site.store.remove(point) else { return };
        match held.tag.kind {
            Kind::Master => self.site.counts.master.bump(),
            Kind::Copy => self.site.counts.copy.bump(),
        }
        let route = self.policy.evicted(&mut self.site, &held, &mut block);
        self.site.policy_bytes = self.policy.bytes();
        let mut manager_is_asked = false;
        if let Some(route) = route.filter(|_| arrival == Arrival::Read) {
            let asks = matches!(route, Route::Ask(_));
            match self.outbox.forward(block, route, None) {
                true => manager_is_asked = asks,
                false => self.site.counts.skipped.bump(),
            }
        }
        if !manager_is_asked {
            self.announce(&held.id, held.tag.kind, Notice::Dropped);
        }
    }
}
