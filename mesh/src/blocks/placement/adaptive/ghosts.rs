//! What is remembered of evicted blocks. Their returns show what a longer stay would have earned.

use std::collections::VecDeque;

use crate::blocks::block::{BlockInfo, Kind};
use crate::blocks::index::shrink_if_sparse;
use crate::blocks::reuse::Class;
use crate::{KeyHash, Map};

/// What one ghost is charged: its places in the table and the queue, with their slack.
const GHOST_COST: u64 = 128;
/// The most ghosts for each block in memory.
const GHOSTS_PER_BLOCK: usize = 16;
/// Ghosts take at most one part in this many of the memory, which binds when blocks are small.
const MEMORY_DIVISOR: u64 = 32;

/// A block's history, without its bytes.
#[derive(Clone, Copy, Debug)]
pub struct Ghost {
    pub kind: Kind,
    pub uses: u8,
    pub used_at: u64,
}

impl Ghost {
    pub fn class(&self) -> Class {
        Class::of(self.kind, self.uses)
    }
}

impl From<&BlockInfo> for Ghost {
    fn from(info: &BlockInfo) -> Self {
        Self { kind: info.tag.kind, uses: info.uses, used_at: info.used_at }
    }
}

#[derive(Default)]
pub struct Ghosts {
    by_point: Map<KeyHash, Ghost>,
    /// In order of eviction. An item whose `used_at` differs from the table's is spent.
    queue: VecDeque<(KeyHash, u64)>,
}

impl Ghosts {
    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn bytes(&self) -> u64 {
        self.len() as u64 * GHOST_COST
    }

    pub fn add(&mut self, info: &BlockInfo) {
        self.by_point.insert(info.point, info.into());
        self.queue.push_back((info.point, info.used_at));
    }

    pub fn take(&mut self, point: KeyHash) -> Option<Ghost> {
        self.by_point.remove(&point)
    }

    /// The oldest ghost, if there are too many for a store of this size.
    pub fn take_excess(&mut self, blocks: usize, capacity: u64) -> Option<Ghost> {
        while self.len() > blocks * GHOSTS_PER_BLOCK || self.bytes() > capacity / MEMORY_DIVISOR {
            let item = self.queue.pop_front()?;
            if self.live(item).is_some() {
                return self.take(item.0);
            }
        }
        shrink_if_sparse(&mut self.by_point);
        if self.queue.capacity() > 3 * self.len() + 16 {
            self.queue.shrink_to(2 * self.len());
        }
        None
    }

    /// One ghost in every `stride`.
    pub fn sample(&self, stride: usize) -> impl Iterator<Item = Ghost> {
        self.queue.iter().step_by(stride).filter_map(|&item| self.live(item))
    }

    fn live(&self, (point, used_at): (KeyHash, u64)) -> Option<Ghost> {
        self.by_point.get(&point).copied().filter(|ghost| ghost.used_at == used_at)
    }
}
