//! The half of the store that changes it: byte counts and the eviction order.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::block::{Block, BlockInfo, Kind, Label, Tag, cost};
use super::index::{Entry, Index};
use crate::wire::blocks::RuleId;
use crate::{KeyHash, Map};

/// Blocks that can be evicted apart from the others. Each lane has queues of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lane {
    Common,
    /// Under a rule with a quota. They compete with the common lane too.
    Limited(RuleId),
    /// Evicted only when no other lane has anything. It has one queue, in order of use.
    Pinned(RuleId),
}

impl Lane {
    pub fn is_pinned(self) -> bool {
        matches!(self, Self::Pinned(_))
    }
}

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
    lanes: BTreeMap<Lane, BTreeMap<QueueId, Queue>>,
    master_bytes: u64,
    copy_bytes: u64,
    pinned_bytes: u64,
    /// For each rule that some block's label names.
    rule_bytes: Map<RuleId, u64>,
}

impl Store {
    pub fn new(index: Arc<Index>) -> Self {
        Self {
            index,
            lanes: BTreeMap::new(),
            master_bytes: 0,
            copy_bytes: 0,
            pinned_bytes: 0,
            rule_bytes: Map::default(),
        }
    }

    pub fn index(&self) -> &Index {
        &self.index
    }

    pub fn info(&self, point: KeyHash) -> Option<BlockInfo> {
        self.index.peek(point, Entry::info)
    }

    pub fn len(&self) -> usize {
        self.all_queues().map(|queue| queue.order.len()).sum()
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

    pub fn pinned_bytes(&self) -> u64 {
        self.pinned_bytes
    }

    /// What one of the policy's queues has, in all the lanes that are not pinned.
    pub fn bytes_in(&self, queue: QueueId) -> u64 {
        let unpinned = self.lanes.iter().filter(|(lane, _)| !lane.is_pinned());
        unpinned.filter_map(|(_, queues)| queues.get(&queue)).map(|queue| queue.bytes).sum()
    }

    pub fn bytes_in_lane(&self, lane: Lane) -> u64 {
        self.lanes.get(&lane).into_iter().flat_map(BTreeMap::values).map(|queue| queue.bytes).sum()
    }

    pub fn bytes_by_rule(&self) -> Map<Option<RuleId>, u64> {
        let rest = self.bytes() - self.rule_bytes.values().sum::<u64>();
        self.rule_bytes.iter().map(|(&rule, &bytes)| (Some(rule), bytes)).chain([(None, rest)]).collect()
    }

    /// The queues that have blocks, in the lanes that are `wanted`.
    pub fn queues(&self, wanted: impl Fn(Lane) -> bool) -> Vec<(Lane, QueueId)> {
        let lanes = self.lanes.iter().filter(|&(&lane, _)| wanted(lane));
        lanes.flat_map(|(&lane, queues)| queues.keys().map(move |&queue| (lane, queue))).collect()
    }

    pub fn points(&self) -> impl Iterator<Item = KeyHash> {
        self.all_queues().flat_map(|queue| &queue.order).map(|&(_, point)| point)
    }

    /// One block in every `stride`.
    pub fn sample(&self, stride: usize) -> impl Iterator<Item = BlockInfo> {
        self.points().step_by(stride).filter_map(|point| self.info(point))
    }

    /// How a block would stand if it were inserted at once.
    pub fn arriving(&self, block: &Block) -> BlockInfo {
        let Block { id, tag, uses, label, is_partial, .. } = *block;
        let (len, used_at) = (block.bytes.len(), self.index.now());
        BlockInfo {
            id,
            point: id.point(),
            len,
            tag,
            uses,
            reused: false,
            used_at,
            label,
            is_partial,
            lane: Lane::Common,
        }
    }

    pub fn insert(&mut self, block: Block, lane: Lane, rank: Rank) {
        let Block { id, bytes, tag, uses, label: Label { rule, edition }, is_partial } = block;
        let point = id.point();
        self.remove(point);
        *self.account(tag.kind) += cost(bytes.len());
        self.charge_rule(rule, bytes.len());
        self.enqueue(point, lane, rank, bytes.len());
        let used_at = self.index.tick().into();
        let (uses, reused, large_hits) = (uses.into(), false.into(), 0.into());
        let entry = Entry {
            id,
            bytes,
            tag,
            rule,
            edition,
            is_partial,
            lane,
            rank,
            uses,
            reused,
            used_at,
            large_hits,
            is_unsaved: false.into(),
        };
        self.index.insert(point, entry);
    }

    pub fn remove(&mut self, point: KeyHash) -> Option<(BlockInfo, Block)> {
        let entry = self.index.remove(point)?;
        *self.account(entry.tag.kind) -= cost(entry.bytes.len());
        self.refund_rule(entry.rule, entry.bytes.len());
        self.dequeue(point, entry.lane, entry.rank, entry.bytes.len());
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

    /// Changes a block's label, and leaves it in its lane.
    pub fn relabel(&mut self, point: KeyHash, label: Label) {
        let swap = |entry: &mut Entry| {
            entry.edition = label.edition;
            (std::mem::replace(&mut entry.rule, label.rule), entry.bytes.len())
        };
        if let Some((old, len)) = self.index.edit(point, swap) {
            self.refund_rule(old, len);
            self.charge_rule(label.rule, len);
        }
    }

    pub fn reorder(&mut self, point: KeyHash, lane: Lane, rank: Rank) {
        let swap = |entry: &mut Entry| {
            (
                std::mem::replace(&mut entry.lane, lane),
                std::mem::replace(&mut entry.rank, rank),
                entry.bytes.len(),
            )
        };
        if let Some((old_lane, old_rank, len)) = self.index.edit(point, swap) {
            self.dequeue(point, old_lane, old_rank, len);
            self.enqueue(point, lane, rank, len);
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
    pub fn at(&self, lane: Lane, queue: QueueId, end: End) -> Option<(BlockInfo, Rank)> {
        let order = &self.lanes.get(&lane)?.get(&queue)?.order;
        let &(order, point) = if end == End::Front { order.first() } else { order.last() }?;
        Some((self.info(point)?, Rank { queue, order }))
    }

    fn all_queues(&self) -> impl Iterator<Item = &Queue> {
        self.lanes.values().flat_map(BTreeMap::values)
    }

    fn charge_rule(&mut self, rule: Option<RuleId>, len: usize) {
        if let Some(rule) = rule {
            *self.rule_bytes.entry(rule).or_default() += cost(len);
        }
    }

    fn refund_rule(&mut self, rule: Option<RuleId>, len: usize) {
        if let Some(rule) = rule
            && let Some(bytes) = self.rule_bytes.get_mut(&rule)
        {
            *bytes -= cost(len);
            if *bytes == 0 {
                self.rule_bytes.remove(&rule);
            }
        }
    }

    fn account(&mut self, kind: Kind) -> &mut u64 {
        match kind {
            Kind::Master => &mut self.master_bytes,
            Kind::Copy => &mut self.copy_bytes,
        }
    }

    fn enqueue(&mut self, point: KeyHash, lane: Lane, rank: Rank, len: usize) {
        self.pinned_bytes += if lane.is_pinned() { cost(len) } else { 0 };
        let queue = self.lanes.entry(lane).or_default().entry(rank.queue).or_default();
        queue.order.insert((rank.order, point));
        queue.bytes += cost(len);
    }

    fn dequeue(&mut self, point: KeyHash, lane: Lane, rank: Rank, len: usize) {
        let Some(queues) = self.lanes.get_mut(&lane) else { return };
        let Some(queue) = queues.get_mut(&rank.queue) else { return };
        self.pinned_bytes -= if lane.is_pinned() { cost(len) } else { 0 };
        queue.order.remove(&(rank.order, point));
        queue.bytes -= cost(len);
        if queue.order.is_empty() {
            queues.remove(&rank.queue);
        }
        if queues.is_empty() {
            self.lanes.remove(&lane);
        }
    }
}
