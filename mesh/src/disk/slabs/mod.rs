//! Which slab a disk writes to, and which it gives up.
//!
//! Whole slabs are evicted, so no byte is written twice. New blocks displace the oldest slab that has
//! not been read, so a scan leaves the others alone. Blocks that *return*, having been evicted lately,
//! displace only a slab that has not been used since they last were. If there is none, the data is a
//! loop that does not fit, and they displace the newest slab, so that the rest of the loop stays.
//! That is the test of reuse distance from LIRS (Jiang and Zhang, SIGMETRICS 2002).
//!
//! Each rule has slabs of its own. Pinned ones are no candidates, and a rule that is at its quota chooses
//! among its own.

mod rules;

use std::collections::BTreeMap;

use super::Allotments;
use crate::host::SlabId;
use crate::wire::blocks::RuleId;
use crate::{KeyHash, Map};

/// A disk has about this many slabs, unless that would make them too small or too large.
const SLABS: u64 = 256;
const MIN_SLABS: u64 = 32;
const SLAB_BYTES: (u64, u64) = (8 << 20, 1 << 30);
/// Restarts and failures leave short slabs, and no more than this many are kept.
const MAX_SLABS: usize = 32_768;
pub const MAX_BLOCKS_PER_SLAB: u64 = 65_536;
/// How many of an evicted slab's blocks are remembered.
const GHOSTS_PER_SLAB: usize = 16;
const GHOST_COST: u64 = 64;
const SLAB_COST: u64 = 96;

/// An amount of space on a disk, and in its index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub bytes: u64,
    pub blocks: u64,
}

impl Space {
    fn plus(self, more: Self) -> Self {
        Self { bytes: self.bytes + more.bytes, blocks: self.blocks + more.blocks }
    }
}

#[derive(Clone, Copy, Default)]
struct Slab {
    space: Space,
    /// How many of its blocks have been written again since, in this version or another.
    superseded: u64,
    rule: Option<RuleId>,
    is_pinned: bool,
    used_at: u64,
    bytes_read: u64,
}

impl Slab {
    fn is_proven(&self) -> bool {
        self.bytes_read * 4 >= self.space.bytes
    }
}

/// An evicted block, which stands for `weight` of its slab's.
#[derive(Clone, Copy)]
struct Ghost {
    used_at: u64,
    weight: u64,
}

/// A disk's slabs. It does no I/O, so a trace can be replayed through it.
#[derive(Default)]
pub struct Slabs {
    limit: Space,
    used: Space,
    all: BTreeMap<SlabId, Slab>,
    /// The slab that each rule's next blocks go to.
    open: BTreeMap<Option<RuleId>, SlabId>,
    allotments: Allotments,
    last_id: SlabId,
    /// Ticks with every read and write.
    clock: u64,
    /// The newer generation, and the older.
    ghosts: [Map<KeyHash, Ghost>; 2],
    /// Recent arrivals, and how many of them returned. Both halve with each eviction.
    arrived: u64,
    returned: u64,
    /// The earliest last use of those that have returned since an eviction, and before it.
    returned_from: [Option<u64>; 2],
}

impl Slabs {
    pub fn new(limit: Space) -> Self {
        Self { limit, ..Self::default() }
    }

    pub(super) fn limit(&mut self) -> &mut Space {
        &mut self.limit
    }

    pub(super) fn used(&self) -> Space {
        self.used
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = SlabId> {
        self.all.keys().copied()
    }

    pub(super) fn memory(&self) -> u64 {
        self.all.len() as u64 * SLAB_COST + (self.ghosts[0].len() + self.ghosts[1].len()) as u64 * GHOST_COST
    }

    /// A slab of this rule is closed once it has this much.
    pub(super) fn slab_size(&self, rule: Option<RuleId>) -> Space {
        let least = SLAB_BYTES.0.min(self.limit.bytes / MIN_SLABS);
        let most = self.quota(rule).map_or(u64::MAX, |quota| quota / MIN_SLABS);
        Space {
            bytes: (self.limit.bytes / SLABS).clamp(least, SLAB_BYTES.1).min(most).max(1),
            blocks: (self.limit.blocks / SLABS).clamp(1, MAX_BLOCKS_PER_SLAB),
        }
    }

    /// Takes on a slab that an earlier process wrote. `age` counts from the newest.
    pub(super) fn adopt(&mut self, id: SlabId, rule: Option<RuleId>, space: Space, age: u64) {
        self.clock = self.clock.max(u32::MAX.into());
        self.last_id = self.last_id.max(id);
        self.all
            .insert(id, Slab { rule, used_at: u64::from(u32::MAX).saturating_sub(age), ..Slab::default() });
        self.grow(id, space);
    }

    fn grow(&mut self, id: SlabId, more: Space) {
        let Some(slab) = self.all.get_mut(&id) else { return };
        (slab.space, self.used) = (slab.space.plus(more), self.used.plus(more));
    }

    /// Notes a read.
    pub fn hit(&mut self, id: SlabId, bytes: u64) {
        self.clock += 1;
        if let Some(slab) = self.all.get_mut(&id) {
            (slab.used_at, slab.bytes_read) = (self.clock, slab.bytes_read + bytes);
        }
    }

    /// Notes a block that is about to be written.
    pub fn arriving(&mut self, point: KeyHash) {
        self.arrived += 1;
        if let Some(ghost) = self.ghosts.iter_mut().find_map(|ghosts| ghosts.remove(&point)) {
            self.returned += ghost.weight;
            self.returned_from[0] =
                Some(self.returned_from[0].map_or(ghost.used_at, |at| at.min(ghost.used_at)));
        }
    }

    /// Gives `space` a place in the open slab or in a new one, and returns which.
    pub fn append(&mut self, space: Space) -> SlabId {
        self.append_under(None, space)
    }

    pub(super) fn append_under(&mut self, rule: Option<RuleId>, space: Space) -> SlabId {
        let id = self.open.remove(&rule).unwrap_or_else(|| {
            let mut next = (1..=SlabId::MAX).map(|step| self.last_id.wrapping_add(step));
            self.last_id = next.find(|id| !self.all.contains_key(id)).unwrap_or_default();
            self.last_id
        });
        self.all.entry(id).or_insert(Slab { rule, ..Slab::default() });
        self.hit(id, 0);
        self.grow(id, space);
        let (has, size) = (self.all[&id].space, self.slab_size(rule));
        if has.bytes < size.bytes && has.blocks < size.blocks {
            self.open.insert(rule, id);
        }
        id
    }

    pub(super) fn is_open(&self, id: SlabId) -> bool {
        self.open.values().any(|&open| open == id)
    }

    /// Has nothing more written to a slab.
    pub(super) fn close(&mut self, id: SlabId) {
        self.open.retain(|_, open| *open != id);
    }

    pub(super) fn has_room(&self, space: Space) -> bool {
        self.used.bytes + space.bytes <= self.limit.bytes
            && self.used.blocks + space.blocks <= self.limit.blocks
            && self.all.len() < MAX_SLABS
    }

    /// The slab to evict next, unless `space` fits or there is none.
    pub fn victim(&self, space: Space) -> Option<SlabId> {
        self.victim_under(None, space)
    }

    pub(super) fn victim_under(&self, rule: Option<RuleId>, space: Space) -> Option<SlabId> {
        if !self.is_within_quota(rule, space) {
            return self.victim_for_quota(rule);
        }
        if self.has_room(space) {
            return None;
        }
        self.choose(rule, |slab| !slab.is_pinned).or_else(|| self.ids().next())
    }

    /// Which of the `eligible` slabs makes way for blocks of `rule`.
    fn choose(&self, rule: Option<RuleId>, eligible: impl Fn(&Slab) -> bool) -> Option<SlabId> {
        let (all, open) = (|| self.all.iter().filter(|(_, slab)| eligible(slab)), self.open.get(&rule));
        let closed = || all().filter(|&(id, _)| Some(id) != open);
        let least_used = |is_candidate: &dyn Fn(&Slab) -> bool| {
            closed().filter(|(_, slab)| is_candidate(slab)).min_by_key(|(_, slab)| slab.used_at)
        };
        let returned_from = self.returned_from[0].or(self.returned_from[1]);
        let victim = match returned_from.filter(|_| self.returned * 4 >= self.arrived) {
            Some(then) => least_used(&|slab| slab.used_at < then).or(closed().next_back()),
            None => {
                // New data always has a quarter of the disk in which to prove itself.
                let proven: u64 =
                    closed().filter(|(_, it)| it.is_proven()).map(|(_, it)| it.space.bytes).sum();
                let used: u64 = all().map(|(_, it)| it.space.bytes).sum();
                least_used(&|slab| slab.is_proven() == (proven * 4 > used * 3))
            }
        };
        victim.or_else(|| all().next()).map(|(&id, _)| id)
    }

    /// Forgets a slab that held the blocks at `points`, which are in no particular order.
    pub fn remove(&mut self, id: SlabId, points: &[KeyHash]) -> Space {
        let Slab { space, used_at, .. } = self.all.remove(&id).unwrap_or_default();
        self.used = Space { bytes: self.used.bytes - space.bytes, blocks: self.used.blocks - space.blocks };
        self.close(id);
        (self.arrived, self.returned) = (self.arrived / 2, self.returned / 2);
        self.returned_from = [None, self.returned_from[0].or(self.returned_from[1])];

        // A generation covers about two disks' worth of evictions.
        let generation = (2 * GHOSTS_PER_SLAB * self.all.len()) as u64;
        if self.ghosts[0].len() as u64 >= generation.min(2 * self.used.blocks).min(self.limit.blocks / 16) {
            self.ghosts = [Map::default(), std::mem::take(&mut self.ghosts[0])];
        }
        let weight = points.len().div_ceil(GHOSTS_PER_SLAB).max(1);
        let ghost = Ghost { used_at, weight: weight as u64 };
        self.ghosts[0].extend(points.iter().step_by(weight).map(|&point| (point, ghost)));
        space
    }
}
