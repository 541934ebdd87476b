//! The half of the store that changes it: byte counts and the eviction order.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::block::{Block, Held, Kind, Tag, cost};
use super::index::{Entry, Index};
use crate::KeyHash;

/// One of the queues that a policy sorts blocks into.
pub(super) type Lane = u32;

/// A place in the eviction order. Within a lane, the lowest `order` goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Rank {
    pub lane: Lane,
    pub order: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Front,
    Back,
}

#[derive(Default)]
struct Queue {
    order: BTreeSet<(u64, KeyHash)>,
    bytes: u64,
}

/// The only writer of its [`Index`].
pub(super) struct Store {
    index: Arc<Index>,
    lanes: BTreeMap<Lane, Queue>,
    master_bytes: u64,
    copy_bytes: u64,
}

impl Store {
    pub fn new(index: Arc<Index>) -> Self {
        Self { index, lanes: BTreeMap::new(), master_bytes: 0, copy_bytes: 0 }
    }

    pub fn index(&self) -> &Index {
        &self.index
    }

    pub fn held(&self, point: KeyHash) -> Option<Held> {
        self.index.peek(point, Entry::held)
    }

    pub fn len(&self) -> usize {
        self.lanes.values().map(|queue| queue.order.len()).sum()
    }

    /// The memory charged for all blocks.
    pub fn bytes(&self) -> u64 {
        self.master_bytes + self.copy_bytes
    }

    pub fn bytes_of(&self, kind: Kind) -> u64 {
        match kind {
            Kind::Master => self.master_bytes,
            Kind::Copy => self.copy_bytes,
        }
    }

    pub fn bytes_in(&self, lane: Lane) -> u64 {
        self.lanes.get(&lane).map_or(0, |queue| queue.bytes)
    }

    /// The lanes that have blocks.
    pub fn lanes(&self) -> Vec<Lane> {
        self.lanes.keys().copied().collect()
    }

    pub fn points(&self) -> impl Iterator<Item = KeyHash> {
        self.lanes.values().flat_map(|queue| &queue.order).map(|&(_, point)| point)
    }

    /// One block in every `stride`.
    pub fn sample(&self, stride: usize) -> impl Iterator<Item = Held> {
        self.points().step_by(stride).filter_map(|point| self.held(point))
    }

    /// How a block would stand if it were inserted at once.
    pub fn arriving(&self, block: &Block) -> Held {
        let Block { id, tag, uses, .. } = *block;
        let (len, used_at) = (block.bytes.len(), self.index.now());
        Held { id, point: id.point(), len, tag, uses, reused: false, used_at }
    }

    pub fn insert(&mut self, block: Block, rank: Rank) {
        let Block { id, bytes, tag, uses } = block;
        let point = id.point();
        self.remove(point);
        *self.account(tag.kind) += cost(bytes.len());
        self.enqueue(point, rank, bytes.len());
        let used_at = self.index.tick().into();
        let (uses, reused, large_hits) = (uses.into(), false.into(), 0.into());
        let entry = Entry { id, bytes, tag, rank, uses, reused, used_at, large_hits };
        self.index.insert(point, entry);
    }

    pub fn remove(&mut self, point: KeyHash) -> Option<(Held, Block)> {
        let entry = self.index.remove(point)?;
        *self.account(entry.tag.kind) -= cost(entry.bytes.len());
        self.dequeue(point, entry.rank, entry.bytes.len());
        Some((entry.held(), entry.block()))
    }

    /// Changes a block's tag. Follow it with `reorder`.
    pub fn retag(&mut self, point: KeyHash, tag: Tag) {
        let swap = |entry: &mut Entry| (std::mem::replace(&mut entry.tag, tag), entry.bytes.len());
        if let Some((old, len)) = self.index.edit(point, swap) {
            *self.account(old.kind) -= cost(len);
            *self.account(tag.kind) += cost(len);
        }
    }

    pub fn reorder(&mut self, point: KeyHash, rank: Rank) {
        let swap = |entry: &mut Entry| (std::mem::replace(&mut entry.rank, rank), entry.bytes.len());
        if let Some((old, len)) = self.index.edit(point, swap) {
            self.dequeue(point, old, len);
            self.enqueue(point, rank, len);
        }
    }

    /// Counts uses that were made of another copy, the last of them just now. Follow it with `reorder`.
    pub fn refresh(&mut self, point: KeyHash, uses: u8) {
        let now = self.index.now();
        self.index.edit(point, |entry| {
            *entry.uses.get_mut() = uses.max(*entry.uses.get_mut());
            *entry.used_at.get_mut() = now;
        });
    }

    /// The block at one end of a lane, and the rank that put it there.
    pub fn at(&self, lane: Lane, end: End) -> Option<(Held, Rank)> {
        let order = &self.lanes.get(&lane)?.order;
        let &(order, point) = if end == End::Front { order.first() } else { order.last() }?;
        Some((self.held(point)?, Rank { lane, order }))
    }

    fn account(&mut self, kind: Kind) -> &mut u64 {
        match kind {
            Kind::Master => &mut self.master_bytes,
            Kind::Copy => &mut self.copy_bytes,
        }
    }

    fn enqueue(&mut self, point: KeyHash, rank: Rank, len: usize) {
        let queue = self.lanes.entry(rank.lane).or_default();
        queue.order.insert((rank.order, point));
        queue.bytes += cost(len);
    }

    fn dequeue(&mut self, point: KeyHash, rank: Rank, len: usize) {
        let Some(queue) = self.lanes.get_mut(&rank.lane) else { return };
        queue.order.remove(&(rank.order, point));
        queue.bytes -= cost(len);
        if queue.order.is_empty() {
            self.lanes.remove(&rank.lane);
        }
    }
}
