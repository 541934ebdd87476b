//! Reading what the ring already has, of whole blocks and of partial ones. Nothing here asks the origin.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::block::{Delivery, Kind, ShortId};
use super::extent::Units;
use super::index::Entry;
use super::partial::{self, partial_id};
use super::read::MAX_HOPS;
use super::serve::{Response, bare};
use super::{BlockAnswer, BlockAsk, Blocks};
use crate::wire::blocks::{BlockPart, Fill, Read};
use crate::{BlockId, Content, Source};

/// The ring lacks the first byte that was wanted, and has `cached` others of its block.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lacking {
    pub cached: u32,
}

fn as_indices(range: &Range<u32>) -> Range<usize> {
    range.start as usize..range.end as usize
}

impl Blocks {
    /// As much of `part` as this member has without a gap, if it has the first byte. It counts as a use.
    /// Like [`Self::local`], it passes over a block that has yet to be labelled.
    pub(crate) fn local_part(&self, part: &BlockPart) -> Option<Bytes> {
        self.read_part(part, |entry| self.index.is_current(entry))
    }

    /// As `local_part`, whatever its label.
    pub(super) fn part_in_memory(&self, part: &BlockPart) -> Option<Bytes> {
        self.read_part(part, |_| true)
    }

    fn read_part(&self, part: &BlockPart, usable: impl Fn(&Entry) -> bool) -> Option<Bytes> {
        let read = |id| self.index.read_if(&id, part.within.start as usize, &usable);
        match read(part.id) {
            Some(block) => part.cut_from(&block),
            None => self.local_piece(part).filter(|_| read(partial_id(&part.id)).is_some()),
        }
    }

    /// How many bytes `part_in_memory` would return. It does not count as a use.
    pub(crate) fn local_len(&self, part: &BlockPart) -> usize {
        if self.holds(&part.id) {
            part.within.len()
        } else {
            self.local_piece(part).map_or(0, |bytes| bytes.len())
        }
    }

    fn local_piece(&self, part: &BlockPart) -> Option<Bytes> {
        self.peek_partial(part, |pieces| partial::prefix(pieces, &part.within))?
    }

    fn local_cached(&self, part: &BlockPart) -> u32 {
        self.peek_partial(part, |pieces| partial::cached(pieces) as u32).unwrap_or(0)
    }

    fn peek_partial<T>(&self, part: &BlockPart, look: impl FnOnce(&Bytes) -> T) -> Option<T> {
        self.index
            .peek(part.id.point(), |entry| (entry.id == partial_id(&part.id)).then(|| look(&entry.bytes)))?
    }

    /// What to move from a peer for `part`: the whole block if this member is to keep it and uses much of
    /// it, and otherwise little more than the part.
    pub(crate) fn to_move(&self, content: &Content, part: &BlockPart) -> Range<u32> {
        let BlockPart { within, block_len, .. } = part;
        let is_dense = || (within.len() as u32 + 2 * self.local_cached(part)) * 2 >= *block_len;
        let keeps = self.cache.lock().rules().reader_keeps;
        match keeps {
            None => within.clone(),
            Some(kind) if kind == Kind::Master || is_dense() => 0..*block_len,
            Some(_) => {
                let range = within.start.into()..within.end.into();
                let pages = Units::new(content.block_size).to_pages(&range, (*block_len).into());
                pages.start as u32..pages.end as u32
            }
        }
    }

    /// The start of `part`, at least one byte, from wherever the ring has it. `wide` is from `to_move`.
    pub(crate) async fn read_cached(
        self: &Arc<Self>,
        part: &BlockPart,
        wide: Range<u32>,
    ) -> Result<(Bytes, Source), Lacking> {
        if let Some(bytes) = self.part_in_memory(part) {
            return Ok((bytes, Source::Local));
        }
        // Boxed here and below, so that the future of a hit in memory stays small.
        if self.disk.is_some()
            && let Some(bytes) = Box::pin(self.read_from_disk(part, &wide)).await
        {
            return Ok((bytes, Source::Local));
        }
        let mut read = Read { part: part.clone(), wide, tried: Vec::new() };
        for _ in 0..=MAX_HOPS {
            let (ring, manager) = self.ring_and_manager(&part.id);
            let Some(manager) = manager else { break };
            let (epoch, (answer, payload)) = if manager == self.me {
                (ring.epoch(), Box::pin(self.serve_read(manager, read.clone())).await)
            } else {
                let reply = self.call(&ring, manager, BlockAsk::Read(read.clone()), Bytes::new()).await;
                let Some(reply) = reply else { break };
                (reply.epoch, (reply.answer, reply.payload))
            };
            let (start, delivery) = match answer {
                BlockAnswer::Part { start, previous } => (
                    start,
                    Delivery { bytes: payload, source: Source::Remote, previous: [Some(manager), previous] },
                ),
                BlockAnswer::Elsewhere(holder) => {
                    match Box::pin(self.peek(&ring, holder, part.id, read.wide.clone())).await {
                        Some(delivery) => {
                            self.counters.found.bump();
                            (read.wide.start, delivery)
                        }
                        None => {
                            self.counters.stale.bump();
                            read.tried.push(holder);
                            continue;
                        }
                    }
                }
                BlockAnswer::Lacks { cached } => return Err(Lacking { cached }),
                BlockAnswer::NotMine if epoch > ring.epoch() && self.catch_up(epoch).await => continue,
                _ => break,
            };
            return self
                .take_delivery(part, start, delivery)
                .map(|bytes| (bytes, Source::Remote))
                .ok_or_else(Lacking::default);
        }
        Err(Lacking { cached: self.local_cached(part) })
    }

    /// Keeps the bytes from `start` that a peer sent for `part`, and returns those that were wanted.
    fn take_delivery(
        self: &Arc<Self>,
        part: &BlockPart,
        start: u32,
        Delivery { bytes, previous, .. }: Delivery,
    ) -> Option<Bytes> {
        let sent = BlockPart { within: start..start.saturating_add(bytes.len() as u32), ..part.clone() };
        if !sent.is_valid() || !sent.within.contains(&part.within.start) {
            self.counters.wrong_lengths.bump();
            return None;
        }
        self.with_cache(|cache| match bytes.len() == part.block_len as usize {
            true => cache.received(part.id, bytes.clone(), previous, true),
            false => cache.received_part(&sent, &bytes, false),
        });
        Some(
            bytes.slice(as_indices(
                &(part.within.start - start..part.within.end.min(sent.within.end) - start),
            )),
        )
    }

    /// As the block's manager.
    pub(super) async fn serve_read(self: &Arc<Self>, reader: ShortId, read: Read) -> Response {
        let wide = BlockPart { within: read.wide.clone(), ..read.part.clone() };
        if !read.part.is_valid() || !wide.is_valid() {
            return bare(BlockAnswer::Declined);
        }
        if self.disk.is_some() && self.local_len(&read.part) == 0 {
            Box::pin(self.load_pieces(&wide.id)).await;
        }
        let response = self.answer_read(reader, &read, &wide);
        if !matches!(response.0, BlockAnswer::Lacks { .. }) {
            return response;
        }
        if let Some(bytes) = Box::pin(self.read_whole_from_disk(&wide, &wide.within, reader)).await {
            return (BlockAnswer::Part { start: wide.within.start, previous: None }, bytes);
        }
        let part = BlockPart { within: 0..wide.block_len, ..read.part.clone() };
        if let Some(bytes) = Box::pin(self.pull(part.id, part.block_len as usize)).await {
            let response = wide.cut_from(&bytes).unwrap_or_default();
            self.with_cache(|cache| cache.filled(&Fill { part, reader, uses: 1 }, &bytes));
            return (BlockAnswer::Part { start: wide.within.start, previous: None }, response);
        }
        // The previous home may have moved it here meanwhile.
        if self.holds(&part.id) { self.answer_read(reader, &read, &wide) } else { response }
    }

    fn answer_read(
        self: &Arc<Self>,
        reader: ShortId,
        Read { part, tried, .. }: &Read,
        wide: &BlockPart,
    ) -> Response {
        self.with_cache(|cache| {
            if let Some(delivery) = cache.serve(&part.id, part.within.start)
                && let Some(bytes) = wide.cut_from(&delivery.bytes)
            {
                cache.list_reader(&part.id, reader);
                return (
                    BlockAnswer::Part { start: wide.within.start, previous: delivery.previous[0] },
                    bytes,
                );
            }
            if let Some(bytes) = self.part_in_memory(part) {
                self.counters.served.bump();
                self.index.tick();
                return (BlockAnswer::Part { start: part.within.start, previous: None }, bytes);
            }
            if !cache.manages(&part.id) {
                return bare(BlockAnswer::NotMine);
            }
            let holder = cache.locate(&part.id, reader, tried);
            bare(holder.map_or_else(
                || BlockAnswer::Lacks { cached: self.local_cached(part) },
                BlockAnswer::Elsewhere,
            ))
        })
    }

    /// As their manager: how much of each part a read would probably find.
    pub(super) async fn serve_holds(self: &Arc<Self>, asker: ShortId, parts: &[BlockPart]) -> Vec<u32> {
        let held = async |part: &BlockPart| {
            let len = self.len_here(part).await;
            let is_elsewhere = len == 0 && self.is_elsewhere(asker, part.id).await;
            (if is_elsewhere { part.within.len() } else { len.max(self.local_len(part)) }) as u32
        };
        futures::future::join_all(parts.iter().map(held)).await
    }

    /// Whether the block is with a listed holder, or its previous home. They are asked, since a listing
    /// may be of another version, and a wrong "yes" would cost each block a request of its own.
    async fn is_elsewhere(self: &Arc<Self>, asker: ShortId, id: BlockId) -> bool {
        let is_other = |holder: &ShortId| ![asker, self.me].contains(holder);
        let holder = self.cache.lock().state.directory.holders(id.point()).iter().copied().rfind(is_other);
        let ask = BlockAsk::Peek { id, part: 0..0 };
        let answer = match holder {
            Some(holder) => self.ask(&self.ring(), holder, ask).await,
            None => self.ask_previous_home(id.point(), ask).await.map(|reply| reply.answer),
        };
        matches!(answer, Some(BlockAnswer::Bytes { .. }))
    }
}
