//! What becomes of fetched bytes: they go to their block's manager, which places them as if it had
//! fetched them itself. Part of a block waits there for the rest.

use std::sync::Arc;

use bytes::Bytes;

use super::block::{Block, Kind, ShortId};
use super::cache::Cache;
use super::extent::block_part;
use super::fetch::Fetch;
use super::partial::{Merged, merge, partial_id};
use super::placement::Arrival;
use super::{BlockAsk, Blocks};
use crate::wire::blocks::{BlockPart, Fill};

/// Whom bytes are fetched for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Purpose {
    pub reader: ShortId,
    /// False if no app has asked for them yet. They are then the first to go, until one does.
    pub is_read: bool,
    /// They wait for their disks, which would otherwise drop what they cannot keep up with.
    pub is_paced: bool,
    /// They need not be kept at all. See `passing`.
    pub may_pass: bool,
}

impl Blocks {
    /// Keeps `bytes`, which are all that `fetch` brings of one block, and tells it when they are placed.
    pub(super) fn keep(self: &Arc<Self>, fetch: &Arc<Fetch>, start: u64, bytes: Bytes, purpose: Purpose) {
        if purpose.is_paced && fetch.via.is_none() {
            let (blocks, fetch) = (self.clone(), fetch.clone());
            return self.host.spawn(async move {
                let _turn = blocks.paced.acquire(bytes.len()).await;
                blocks.await_disk(fetch.content.block(fetch.content.index_of(start))).await;
                if let Some(send) = blocks.place(&fetch, start, bytes, purpose) {
                    send.await;
                }
            });
        }
        if let Some(send) = self.place(fetch, start, bytes, purpose) {
            self.host.spawn(send);
        }
    }

    /// Does this member's part at once. Returns the sending to the block's manager, if that is another.
    fn place(
        self: &Arc<Self>,
        fetch: &Arc<Fetch>,
        start: u64,
        bytes: Bytes,
        purpose: Purpose,
    ) -> Option<impl Future<Output = ()> + use<>> {
        let part = block_part(&fetch.content, &(start..start + bytes.len() as u64));
        let fill = Fill { part, reader: purpose.reader, uses: purpose.is_read.into() };
        let (ring, manager) = self.with_cache(|cache| {
            let manager = cache.manager(&fill.part.id);
            // Some policies have no place for a block but with its reader.
            let is_only_place = manager.is_none() || cache.rules().reader_keeps == Some(Kind::Master);
            if fetch.via.is_some() {
                cache.received_part(&fill.part, &bytes, false);
            } else if manager == Some(self.me) {
                cache.filled(&fill, &bytes);
            } else if purpose.reader == self.me && (purpose.is_read || is_only_place) {
                cache.received_part(&fill.part, &bytes, true);
            }
            (cache.state.ring.clone(), manager)
        });
        let Some(manager) = manager.filter(|&manager| manager != self.me && fetch.via.is_none()) else {
            fetch.placed(start);
            return None;
        };
        let (blocks, fetch) = (self.clone(), fetch.clone());
        Some(async move {
            if blocks.call(&ring, manager, BlockAsk::Fill(fill), bytes).await.is_none() {
                blocks.counters.fallbacks.bump();
            }
            fetch.placed(start);
        })
    }
}

impl Cache {
    /// As its manager: some or all of a block has come from the origin.
    pub(super) fn filled(&mut self, Fill { part, reader, uses }: &Fill, bytes: &Bytes) {
        if bytes.len() == part.block_len as usize {
            self.fetched(
                Block { uses: *uses, ..Block::new(part.id, bytes.clone(), Kind::Master) },
                *reader,
                None,
            );
            self.list_reader(&part.id, *reader);
        } else if let Some(whole) = self.add_part(part, bytes, Kind::Master, *uses) {
            self.admit(whole, Arrival::Read);
            self.send_to_pin_holder(part.id.point());
        }
    }

    /// As [`Self::received`], for some or all of a block.
    pub(super) fn received_part(&mut self, part: &BlockPart, bytes: &Bytes, listed: bool) {
        if bytes.len() == part.block_len as usize {
            self.received(part.id, bytes.clone(), [None; 2], listed);
        } else if self.manages(&part.id) {
            self.filled(&Fill { part: part.clone(), reader: self.state.me, uses: 1 }, bytes);
        } else if self.rules().reader_keeps.is_some()
            && let Some(whole) = self.add_part(part, bytes, Kind::Copy, 1)
        {
            self.received(whole.id, whole.bytes, [None; 2], false);
        }
    }

    /// Adds to what is held of a block. If that makes it whole, returns it instead of storing it.
    fn add_part(&mut self, part: &BlockPart, bytes: &[u8], kind: Kind, uses: u8) -> Option<Block> {
        let (id, partial_id) = (part.id, partial_id(&part.id));
        let held = self.state.store.index().peek(id.point(), |entry| entry.block());
        if held.as_ref().is_some_and(|held| held.id == id) {
            return None;
        }
        let (old, old_uses) =
            held.filter(|held| held.id == partial_id).map(|held| (held.bytes, held.uses)).unwrap_or_default();
        let uses = uses.max(old_uses);
        match merge(&old, part.within.start as usize, bytes, part.block_len as usize) {
            Merged::Whole(bytes) => {
                self.state.counters.completed.bump();
                Some(Block { uses, ..Block::new(id, bytes, kind) })
            }
            Merged::Partial(bytes) => {
                self.state.counters.partial.bump();
                // On disk the longer of the two forms wins, and the whole must.
                let is_shorter = bytes.len() < part.block_len as usize;
                if self.store(
                    Block { uses, is_partial: true, ..Block::new(partial_id, bytes, kind) },
                    Arrival::Read,
                ) && is_shorter
                {
                    self.state.store.index().mark_unsaved(&partial_id);
                }
                None
            }
        }
    }
}
