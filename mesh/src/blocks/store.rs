//! The half of the store that changes it: byte counts and the eviction order.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::block::{Block, BlockInfo, Kind, Tag, cost};
use super::index::{Entry, Index};
use crate::KeyHash;

/// One of the queues that a policy sorts blocks into.
pub(super) type QueueId = u32;

/// A place in the eviction order. Within a queue, the lowest `order` goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Rank {
    pub queue: QueueId,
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
    queues: BTreeMap<QueueId, Queue>,
    master_bytes: u64,
    copy_bytes: u64,
}

impl Store {
    pub fn new(index: Arc<Index>) -> Self {
        Self { index, queues: BTreeMap::new(), master_bytes: 0, copy_bytes: 0 }
    }

    pub fn index(&self) -> &Index {
        &self.index
    }

    pub fn info(&self, point: KeyHash) -> Option<BlockInfo> {
        self.index.peek(point, Entry::info)
    }

    pub fn len(&self) -> usize {
        self.queues.values().map(|queue| queue.order.len()).sum()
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

    pub fn bytes_in(&self, queue: QueueId) -> u64 {
        self.queues.get(&queue).map_or(0, |queue| queue.bytes)
    }

    /// The queues that have blocks.
    pub fn queues(&self) -> Vec<QueueId> {
        self.queues.keys().copied().collect()
    }

    pub fn points(&self) -> impl Iterator<Item = KeyHash> {
        self.queues.values().flat_map(|queue| &queue.order).map(|&(_, point)| point)
    }

    /// One block in every `stride`.
    pub fn sample(&self, stride: usize) -> impl Iterator<Item = BlockInfo> {
        self.points().step_by(stride).filter_map(|point| self.info(point))
    }

    /// How a block would stand if it were inserted at once.
    pub fn arriving(&self, block: &Block) -> BlockInfo {
        let Block { id, tag, uses, .. } = *block;
        let (len, used_at) = (block.bytes.len(), self.index.now());
        BlockInfo { id, point: id.point(), len, tag, uses, reused: false, used_at }
    }

    pub fn insert(&mut self, block: Block, rank: Rank) {
        let Block { id, bytes, tag, uses } = block;
        let point = id.point();
        self.remove(point);
        *self.account(tag.kind) += cost(bytes.len());
        self.enqueue(point, rank, bytes.len());
        let used_at = self.index.tick().into();
        let (uses, reused, large_hits) = (uses.into(), false.into(), 0.into());
        let entry =
            Entry { id, bytes, tag, rank, uses, reused, used_at, large_hits, is_unsaved: false.into() };
        self.index.insert(point, entry);
    }

    pub fn remove(&mut self, point: KeyHash) -> Option<(BlockInfo, Block)> {
        let entry = self.index.remove(point)?;
        *self.account(entry.tag.kind) -= cost(entry.bytes.len());
        self.dequeue(point, entry.rank, entry.bytes.len());
        Some((entry.info(), entry.block()))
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

    /// The block at one end of a queue, and the rank that put it there.
    pub fn at(&self, queue: QueueId, end: End) -> Option<(BlockInfo, Rank)> {
        let order = &self.queues.get(&queue)?.order;
        let &(order, point) = if end == End::Front { order.first() } else { order.last() }?;
        Some((self.info(point)?, Rank { queue, order }))
    }

    fn account(&mut self, kind: Kind) -> &mut u64 {
        match kind {
            Kind::Master => &mut self.master_bytes,
            Kind::Copy => &mut self.copy_bytes,
        }
    }

    fn enqueue(&mut self, point: KeyHash, rank: Rank, len: usize) {
        let queue = self.queues.entry(rank.queue).or_default();
        queue.order.insert((rank.order, point));
        queue.bytes += cost(len);
    }

    fn dequeue(&mut self, point: KeyHash, rank: Rank, len: usize) {
        let Some(queue) = self.queues.get_mut(&rank.queue) else { return };
        queue.order.remove(&(rank.order, point));
        queue.bytes -= cost(len);
        if queue.order.is_empty() {
            self.queues.remove(&rank.queue);
        }
    }
}
