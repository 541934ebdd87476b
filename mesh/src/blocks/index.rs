//! The half of the store that the hit path sees: blocks by their point, in shards.
//!
//! A hit takes one shard's read lock and leaves a mark on the entry. The eviction order catches up
//! with the marks when it next needs a victim.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::RwLock;

use super::block::{BLOCK_OVERHEAD, Block, BlockInfo, Label, Tag};
use super::reuse::{Class, Reuses};
use super::store::{Lane, Rank};
use crate::wire::blocks::RuleId;
use crate::{BlockId, KeyHash, Map};

const SHARDS: usize = 64;
/// For this many ticks, later parts of a block count with its first read. A scan in small ranges
/// would otherwise make every block look reused.
const FIRST_PASS: u64 = 16;
/// Moving a block costs about what this many hits on the moved block save.
const HITS_TO_MOVE: u8 = 6;

pub(super) struct Index {
    shards: [Shard; SHARDS],
    /// Ticks when a block is admitted or served to a peer. Local hits only read it, so a workload
    /// of nothing but hits marks each block once and then writes nothing.
    clock: AtomicU64,
    /// The edition of the rules that a label must have for a hit. Zero while there are no rules.
    edition: AtomicU16,
    reuses: Reuses,
}

/// Aligned so that no two locks share a cache line.
#[derive(Default)]
#[repr(align(64))]
struct Shard(RwLock<Map<KeyHash, Box<Entry>>>);

/// A point holds one version at a time, so a new version frees the old one.
pub(super) struct Entry {
    pub id: BlockId,
    pub bytes: Bytes,
    pub tag: Tag,
    /// This and `edition` are its [`Label`], which would take more room in one piece.
    pub rule: Option<RuleId>,
    pub edition: u16,
    pub is_partial: bool,
    pub lane: Lane,
    /// Where its lane has it, which may be behind its marks.
    pub rank: Rank,
    pub uses: AtomicU8,
    pub reused: AtomicBool,
    pub used_at: AtomicU64,
    /// Counts up to [`HITS_TO_MOVE`].
    pub large_hits: AtomicU8,
    /// It is to be offered to the disk when it is evicted.
    pub is_unsaved: AtomicBool,
}

// Half of the overhead is left for the tables and the allocator.
const _: () = assert!(size_of::<Entry>() as u64 <= BLOCK_OVERHEAD / 2);

impl Entry {
    pub fn info(&self) -> BlockInfo {
        BlockInfo {
            id: self.id,
            point: self.id.point(),
            len: self.bytes.len(),
            tag: self.tag,
            uses: self.uses.load(Relaxed),
            reused: self.reused.load(Relaxed),
            used_at: self.used_at.load(Relaxed),
            label: self.label(),
            is_partial: self.is_partial,
            lane: self.lane,
        }
    }

    pub fn block(&self) -> Block {
        let Self { id, tag, is_partial, .. } = *self;
        Block {
            id,
            bytes: self.bytes.clone(),
            tag,
            uses: self.uses.load(Relaxed),
            label: self.label(),
            is_partial,
        }
    }

    fn label(&self) -> Label {
        Label { rule: self.rule, edition: self.edition }
    }
}

impl Index {
    pub fn new() -> Self {
        Self {
            shards: std::array::from_fn(|_| Shard::default()),
            clock: AtomicU64::new(0),
            edition: AtomicU16::new(0),
            reuses: Reuses::new(),
        }
    }

    pub fn reuses(&self) -> &Reuses {
        &self.reuses
    }

    pub fn now(&self) -> u64 {
        self.clock.load(Relaxed)
    }

    /// Advances the clock, and returns the reading that it leaves behind.
    pub fn tick(&self) -> u64 {
        self.clock.fetch_add(1, Relaxed)
    }

    pub fn set_edition(&self, edition: u16) {
        self.edition.store(edition, Relaxed);
    }

    pub fn has_rules(&self) -> bool {
        self.edition.load(Relaxed) != 0
    }

    /// Whether an entry has its label under the present rules, or needs none.
    pub fn is_current(&self, entry: &Entry) -> bool {
        [0, entry.edition].contains(&self.edition.load(Relaxed))
    }

    /// Returns a block that is wanted from byte `from`, and marks it as used. Racing marks may count
    /// as one, which does no harm.
    pub fn read(&self, id: &BlockId, from: usize) -> Option<Bytes> {
        self.read_if(id, from, |_| true)
    }

    /// As `read`, if the block's entry is `usable`.
    pub fn read_if(&self, id: &BlockId, from: usize, usable: impl Fn(&Entry) -> bool) -> Option<Bytes> {
        let point = id.point();
        let shard = self.shard(point).read();
        let entry = shard.get(&point).filter(|entry| entry.id == *id && usable(entry))?;
        let (now, used_at) = (self.now(), entry.used_at.load(Relaxed));
        let uses = entry.uses.load(Relaxed);
        let reads_on = from > 0 && uses == 1 && now <= used_at + FIRST_PASS;
        if used_at < now && !reads_on {
            self.reuses.record(Class::of(entry.tag.kind, uses), now - used_at);
            entry.used_at.store(now, Relaxed);
            entry.uses.store(uses.saturating_add(1), Relaxed);
            entry.reused.store(true, Relaxed);
        }
        Some(entry.bytes.clone())
    }

    pub fn move_if_hot(&self, id: &BlockId, copy: impl FnOnce(&[u8]) -> Option<Bytes>) -> Option<Bytes> {
        let turned_hot = |entry: &Entry| {
            let count = |hits| (entry.id == *id && hits < HITS_TO_MOVE).then_some(hits + 1);
            let before = entry.large_hits.fetch_update(Relaxed, Relaxed, count);
            (before == Ok(HITS_TO_MOVE - 1)).then(|| entry.bytes.clone())
        };
        // No lock is held during the copy, so the block may have gone by the end of it.
        let moved = copy(&self.peek(id.point(), turned_hot)??)?;
        let is_same = |entry: &Entry, moved: &Bytes| entry.id == *id && entry.bytes.len() == moved.len();
        self.edit(id.point(), |entry| {
            is_same(entry, &moved).then(|| std::mem::replace(&mut entry.bytes, moved))
        })?
    }

    pub fn mark_unsaved(&self, id: &BlockId) {
        self.peek(id.point(), |entry| entry.is_unsaved.fetch_or(entry.id == *id, Relaxed));
    }

    /// Looks at whichever version is at a point, without using it.
    pub fn peek<T>(&self, point: KeyHash, look: impl FnOnce(&Entry) -> T) -> Option<T> {
        self.shard(point).read().get(&point).map(|entry| look(entry))
    }

    pub fn edit<T>(&self, point: KeyHash, edit: impl FnOnce(&mut Entry) -> T) -> Option<T> {
        self.shard(point).write().get_mut(&point).map(|entry| edit(entry))
    }

    pub fn insert(&self, point: KeyHash, entry: Entry) {
        let entry = Box::new(entry);
        self.shard(point).write().insert(point, entry);
    }

    pub fn remove(&self, point: KeyHash) -> Option<Box<Entry>> {
        let mut shard = self.shard(point).write();
        let entry = shard.remove(&point);
        shrink_if_sparse(&mut shard);
        entry
    }

    fn shard(&self, point: KeyHash) -> &RwLock<Map<KeyHash, Box<Entry>>> {
        &self.shards[point.0 as usize % SHARDS].0
    }
}

/// A table is charged by its entries, so it must not stay as large as it once was.
pub(super) fn shrink_if_sparse<V>(table: &mut Map<KeyHash, V>) {
    if table.capacity() > 5 * table.len() + 16 {
        table.shrink_to(2 * table.len());
    }
}
