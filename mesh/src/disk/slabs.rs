//! Which slab a disk writes to, and which it gives up.
//!
//! Whole slabs are evicted, so no byte is written twice. New blocks displace the oldest slab that has
//! not been read, so a scan leaves the others alone. Blocks that *return*, having been evicted lately,
//! displace only a slab that has not been used since they last were. If there is none, the data is a
//! loop that does not fit, and they displace the newest slab, so that the rest of the loop stays.
//! That is the test of reuse distance from LIRS (Jiang and Zhang, SIGMETRICS 2002).

use std::collections::BTreeMap;

use crate::host::SlabId;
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

/// An amount of space on a disk, and in its index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub bytes: u64,
    pub blocks: u64,
}

#[derive(Clone, Copy, Default)]
struct Slab {
    space: Space,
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
    open: Option<SlabId>,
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
        (self.all.len() + self.ghosts[0].len() + self.ghosts[1].len()) as u64 * GHOST_COST
    }

    /// A slab is closed once it has this much.
    pub(super) fn slab_size(&self) -> Space {
        let least = SLAB_BYTES.0.min(self.limit.bytes / MIN_SLABS);
        Space {
            bytes: (self.limit.bytes / SLABS).clamp(least, SLAB_BYTES.1).max(1),
            blocks: (self.limit.blocks / SLABS).clamp(1, MAX_BLOCKS_PER_SLAB),
        }
    }

    /// Takes on a slab that an earlier process wrote. `age` counts from the newest.
    pub(super) fn adopt(&mut self, id: SlabId, space: Space, age: u64) {
        self.clock = self.clock.max(u32::MAX.into());
        self.last_id = self.last_id.max(id);
        self.all.insert(id, Slab { used_at: u64::from(u32::MAX).saturating_sub(age), ..Slab::default() });
        self.grow(id, space);
    }

    fn grow(&mut self, id: SlabId, more: Space) {
        let Some(slab) = self.all.get_mut(&id) else { return };
        for space in [&mut slab.space, &mut self.used] {
            *space = Space { bytes: space.bytes + more.bytes, blocks: space.blocks + more.blocks };
        }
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
        let id = self.open.unwrap_or_else(|| {
            let mut next = (1..=SlabId::MAX).map(|step| self.last_id.wrapping_add(step));
            next.find(|id| !self.all.contains_key(id)).unwrap_or_default()
        });
        self.last_id = id;
        self.all.entry(id).or_default();
        self.hit(id, 0);
        self.grow(id, space);
        let (has, size) = (self.all[&id].space, self.slab_size());
        self.open = (has.bytes < size.bytes && has.blocks < size.blocks).then_some(id);
        id
    }

    /// Has the next write begin a new slab.
    pub(super) fn close(&mut self) {
        self.open = None;
    }

    pub(super) fn has_room(&self, space: Space) -> bool {
        self.used.bytes + space.bytes <= self.limit.bytes
            && self.used.blocks + space.blocks <= self.limit.blocks
            && self.all.len() < MAX_SLABS
    }

    /// The slab to evict next, unless `space` fits or there is none.
    pub fn victim(&self, space: Space) -> Option<SlabId> {
        if self.has_room(space) {
            return None;
        }
        let closed = || self.all.iter().filter(|&(&id, _)| Some(id) != self.open);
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
                least_used(&|slab| slab.is_proven() == (proven * 4 > self.used.bytes * 3))
            }
        };
        victim.or_else(|| self.all.first_key_value()).map(|(&id, _)| id)
    }

    /// Forgets a slab that held the blocks at `points`, which are in no particular order.
    pub fn remove(&mut self, id: SlabId, points: &[KeyHash]) -> Space {
        let Slab { space, used_at, .. } = self.all.remove(&id).unwrap_or_default();
        self.used = Space { bytes: self.used.bytes - space.bytes, blocks: self.used.blocks - space.blocks };
        self.open.take_if(|open| *open == id);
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
