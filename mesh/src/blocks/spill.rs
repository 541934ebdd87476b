//! The disk, as the second tier of a block's manager.
//!
//! A whole block is written as soon as its manager has it, so that a crash loses little. Part of a block
//! may yet grow, so it is written when memory gives it up, as is a block that found the queue full. What is
//! read back enters memory as a miss would.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::block::{Block, Kind, Label, ShortId};
use super::cache::Cache;
use super::partial::partial_id;
use super::placement::Arrival;
use super::{BlockAsk, Blocks};
use crate::wire::blocks::{BlockPart, Fill, RuleId};
use crate::{BlockId, KeyHash};

/// A disk has caught up when no more than this is waiting for it.
pub(super) const CAUGHT_UP: u64 = 4 << 20;

impl Cache {
    /// Has a block written, if this member's disk is its place.
    pub(super) fn spill(&mut self, block: &Block) {
        if self.state.has_disk && self.manager(&block.id).is_none_or(|manager| manager == self.state.me) {
            let terms = self.state.allotments.get(self.state.labels.best(block.id.key, block.label).rule);
            if terms.is_none_or(|terms| terms.allows(block.bytes.len() as u64)) {
                self.outbox.spill(block.id, terms.map(|terms| terms.rule), block.bytes.clone());
            }
        }
    }
}

impl Blocks {
    pub(super) fn write_to_disk(&self, id: BlockId, rule: Option<RuleId>, bytes: Bytes) {
        if let Some(disk) = &self.disk {
            // Pieces do not replace the whole, nor more pieces.
            if !disk.put(id, partial_id(&id), rule, bytes) {
                self.index.mark_unsaved(&id);
            }
        }
    }

    /// Whether a block that this member keeps or places may be written to some member's disk.
    pub(crate) fn may_reach_a_disk(&self) -> bool {
        self.disk.is_some() || self.ring().has_disks()
    }

    /// Whether this member's disk has some version of the block at a point.
    pub(crate) fn has_on_disk(&self, point: KeyHash) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.has(point))
    }

    pub(super) fn len_on_disk(&self, id: &BlockId) -> Option<u32> {
        self.disk.as_ref()?.len_of(id)
    }

    /// How much of `part` this member has from its start, in memory or on disk.
    pub(super) async fn len_here(self: &Arc<Self>, part: &BlockPart) -> usize {
        if self.len_on_disk(&part.id) == Some(part.block_len) {
            return part.within.len();
        }
        self.load_pieces(&part.id).await;
        self.local_len(part)
    }

    /// The start of `part` from this member's disk, for an app here. `wide` contains it, and is kept too.
    pub(super) async fn read_from_disk(
        self: &Arc<Self>,
        part: &BlockPart,
        wide: &Range<u32>,
    ) -> Option<Bytes> {
        self.load_pieces(&part.id).await;
        match self.part_in_memory(part) {
            None => self.read_whole_from_disk(part, wide, self.me).await,
            piece => piece,
        }
    }

    /// All of `part`, if the disk has its whole block, for an app at `reader`.
    pub(super) async fn read_whole_from_disk(
        self: &Arc<Self>,
        part: &BlockPart,
        wide: &Range<u32>,
        reader: ShortId,
    ) -> Option<Bytes> {
        let disk = self.disk.as_ref().filter(|disk| disk.len_of(&part.id) == Some(part.block_len))?;
        // A block moves to the slabs of its rule by being written again, for which it must be whole.
        let is_mislabelled =
            self.rule_of(part.id.key).is_some_and(|rule| disk.rule_at(part.id.point()) != Some(rule));
        let (start, bytes) =
            disk.read(part.id, if is_mislabelled { 0..part.block_len } else { wide.clone() }).await?;
        let read = BlockPart { within: start..start + bytes.len() as u32, ..part.clone() };
        if !read.is_valid() || part.within.start < start || part.within.end > read.within.end {
            return None;
        }
        // Readers that shared the read may have kept it already.
        if !self.holds(&part.id) {
            self.with_cache(|cache| match cache.manages(&part.id) {
                true => cache.filled(&Fill { part: read, reader, uses: 1 }, &bytes),
                false if reader == self.me => cache.received_part(&read, &bytes, false),
                false => {}
            });
        }
        Some(bytes.slice((part.within.start - start) as usize..(part.within.end - start) as usize))
    }

    /// Brings back what the disk has of a partial block, unless memory has some of it.
    pub(super) async fn load_pieces(self: &Arc<Self>, id: &BlockId) {
        let partial = partial_id(id);
        let is_needed = || !self.holds(id) && !self.holds(&partial);
        if let Some(disk) = self.disk.as_ref().filter(|disk| disk.len_of(&partial).is_some() && is_needed())
            && let Some((0, bytes)) = disk.read(partial, 0..u32::MAX).await
            && is_needed()
        {
            let label = Label { rule: disk.rule_at(id.point()), ..Label::default() };
            let pieces = Block { label, is_partial: true, ..Block::new(partial, bytes, Kind::Master) };
            self.with_cache(|cache| cache.store(pieces, Arrival::Read));
        }
    }

    /// Sends a block that is in memory here to its manager, whose disk may lack it if another has been lost.
    pub(crate) async fn send_to_disk(self: &Arc<Self>, id: BlockId) {
        let (ring, manager) = self.ring_and_manager(&id);
        let held =
            self.index.peek(id.point(), |entry| (entry.id == id).then(|| entry.bytes.clone())).flatten();
        if let Some((manager, bytes)) = manager.filter(|&it| it != self.me && ring.has_disks()).zip(held) {
            let len = bytes.len() as u32;
            let part = BlockPart { id, block_len: len, within: 0..len };
            self.call(&ring, manager, BlockAsk::Fill(Fill { part, reader: self.me, uses: 1 }), bytes).await;
        }
    }

    /// Waits a little for the disk that a block goes to, so that a preload does not outrun it.
    pub(crate) async fn await_disk(self: &Arc<Self>, id: BlockId) {
        match self.ring_and_manager(&id) {
            (ring, Some(manager)) if manager != self.me => {
                if ring.has_disks() {
                    self.ask(&ring, manager, BlockAsk::AwaitDisk).await;
                }
            }
            _ => self.await_own_disk().await,
        }
    }

    pub(super) async fn await_own_disk(&self) {
        if let Some(disk) = &self.disk {
            disk.drain_to(CAUGHT_UP).await;
        }
    }

    /// Before stepping down: writes what only memory has, such as parts of blocks.
    pub(crate) async fn save_to_disk(self: &Arc<Self>) {
        let Some(disk) = &self.disk else { return };
        let points = self.points();
        for block in points.into_iter().filter_map(|point| self.index.peek(point, |entry| entry.block())) {
            self.with_cache(|cache| cache.spill(&block));
            disk.drain_to(CAUGHT_UP).await;
        }
        disk.drain_to(0).await;
    }
}
