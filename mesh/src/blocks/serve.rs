//! Answers to peers.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::block::{Delivery, ShortId};
use super::cache::Cache;
use super::fill::Purpose;
use super::{BlockAnswer, BlockAsk, Blocks};
use crate::wire::blocks::{AboutBlock, BlockPart, Get, Terms};

use crate::view::Epoch;
use crate::{MemberId, Source};

/// How long a request waits on the origin before the reader is told that this member is alive.
pub(super) const HOLD: Duration = Duration::from_secs(1);

/// The most blocks that one request may ask about, which is more than an extent has.
const MAX_PARTS: usize = 64;

pub(super) type Response = (BlockAnswer, Bytes);

pub(super) fn bare(answer: BlockAnswer) -> Response {
    (answer, Bytes::new())
}

/// Part of a block, if it has that part.
fn deliver(Delivery { bytes, source, previous }: Delivery, part: &Range<u32>) -> Response {
    let part = part.start as usize..part.end as usize;
    match bytes.get(part.clone()) {
        Some(_) => (BlockAnswer::Bytes { source, previous: previous[0] }, bytes.slice(part)),
        None => bare(BlockAnswer::Declined),
    }
}

impl Blocks {
    /// Answers a peer that acts under the view `epoch`.
    pub async fn handle(
        self: &Arc<Self>,
        from: MemberId,
        epoch: Epoch,
        ask: BlockAsk,
        payload: Bytes,
    ) -> Response {
        // These mean the same under any view.
        let is_peek = matches!(ask, BlockAsk::Peek { .. } | BlockAsk::WithRule(_, AboutBlock::Peek { .. }));
        if !is_peek && !matches!(ask, BlockAsk::Ping | BlockAsk::Follow(_)) {
            self.catch_up(epoch).await;
        }
        match self.take_rule(ask, epoch) {
            BlockAsk::Get(get) => Box::pin(self.get_for(from.into(), get)).await,
            BlockAsk::Read(read) => self.serve_read(from.into(), read).await,
            BlockAsk::Holds(parts) if parts.len() <= MAX_PARTS && parts.iter().all(BlockPart::is_valid) => {
                bare(BlockAnswer::Held(Box::pin(self.serve_holds(from.into(), &parts)).await))
            }
            BlockAsk::Follow(follow) => Box::pin(self.serve_follower(from.into(), follow)).await,
            BlockAsk::Peek { id, part }
                if !self.holds(&id)
                    && let Some(block_len) = self.len_on_disk(&id) =>
            {
                Box::pin(self.peek_at_disk(from.into(), BlockPart { id, block_len, within: part })).await
            }
            BlockAsk::AwaitDisk => {
                Box::pin(self.await_own_disk()).await;
                bare(BlockAnswer::Yes)
            }
            BlockAsk::KeepNote(key) => {
                Box::pin(self.store_note(key, payload)).await;
                bare(BlockAnswer::Yes)
            }
            BlockAsk::Note(key) => Box::pin(self.serve_note(key)).await,
            ask => self.answer(from.into(), epoch, ask, payload),
        }
    }

    async fn peek_at_disk(self: &Arc<Self>, reader: ShortId, part: BlockPart) -> Response {
        let bytes = match part.within.is_empty() {
            true => Some(Bytes::new()),
            false => self.read_whole_from_disk(&part, &part.within, reader).await,
        };
        let found = BlockAnswer::Bytes { source: Source::Remote, previous: None };
        bytes.map_or(bare(BlockAnswer::Absent { moving: true }), |bytes| (found, bytes))
    }

    async fn get_for(self: &Arc<Self>, reader: ShortId, get: Get) -> Response {
        let Get { wanted, part, tried } = get;
        let (id, len) = (wanted.id(), wanted.len());
        if !wanted.is_valid() {
            return bare(BlockAnswer::Declined);
        }
        self.label(&wanted.key, &id);
        let known = self.with_cache(|cache| {
            if let Some(delivery) =
                cache.serve(&id, part.start).filter(|delivery| delivery.bytes.len() == len)
            {
                cache.list_reader(&id, reader);
                Some(deliver(delivery, &part))
            } else if cache.manages(&id) {
                cache.locate(&id, reader, &tried).map(|holder| bare(BlockAnswer::Elsewhere(holder)))
            } else {
                Some(bare(BlockAnswer::NotMine))
            }
        });
        if let Some(response) = known {
            return response;
        }
        match self
            .host
            .runtime
            .before(self.host.now() + HOLD, self.fill(&wanted, reader, Purpose::Read))
            .await
        {
            Some(Ok((bytes, source))) => {
                self.with_cache(|cache| cache.list_reader(&id, reader));
                deliver(Delivery { bytes, source: source.max(Source::Remote), previous: [None; 2] }, &part)
            }
            Some(Err(error)) => bare(BlockAnswer::Failed(error)),
            None => bare(BlockAnswer::Pending),
        }
    }

    /// Answers, from memory, all that needs no waiting.
    pub(super) fn answer(
        self: &Arc<Self>,
        from: ShortId,
        epoch: Epoch,
        ask: BlockAsk,
        payload: Bytes,
    ) -> Response {
        let absent = || BlockAnswer::Absent { moving: self.is_moving(epoch) };
        bare(match ask {
            BlockAsk::Get(_)
            | BlockAsk::Read(_)
            | BlockAsk::Holds(_)
            | BlockAsk::Follow(_)
            | BlockAsk::AwaitDisk
            | BlockAsk::KeepNote(_)
            | BlockAsk::Note(_)
            | BlockAsk::WithRule(..) => BlockAnswer::Declined,
            BlockAsk::Purge(content) => {
                self.purge_here(&content);
                BlockAnswer::Yes
            }
            BlockAsk::Claim(claim) => {
                let is_pooled = self.is_pooled();
                let (taken, may_pass) = self.claims.lock().claim(from, &claim, is_pooled, self.host.now());
                BlockAnswer::Claimed { taken, may_pass }
            }
            BlockAsk::Unclaim { key, version, range } => {
                self.claims.lock().end(key, version, &range, from);
                BlockAnswer::Yes
            }
            BlockAsk::Fill(fill)
                if fill.part.is_valid() && self.has_len(&payload, fill.part.within.len()) =>
            {
                self.with_cache(|cache| cache.filled(&fill, &payload));
                BlockAnswer::Yes
            }
            BlockAsk::Fill(_) => BlockAnswer::Declined,
            BlockAsk::Ping => BlockAnswer::Yes,
            BlockAsk::Prefetch(wanted) => {
                self.prefetch_for(from, wanted);
                BlockAnswer::Yes
            }
            // Asks only whether the block is here, which is no use of it.
            BlockAsk::Peek { id, part } if part.is_empty() => match self.holds(&id) {
                true => BlockAnswer::Bytes { source: Source::Remote, previous: None },
                false => absent(),
            },
            BlockAsk::Peek { id, part } => match self.with_cache(|cache| cache.serve(&id, part.start)) {
                Some(delivery) => return deliver(delivery, &part),
                None => absent(),
            },
            BlockAsk::Listed(point) if self.knows_of(point) => BlockAnswer::Yes,
            BlockAsk::Listed(_) => absent(),
            BlockAsk::Offer(offer) => {
                let asks_first = payload.is_empty() && offer.terms.asks_first();
                if !asks_first && !self.has_len(&payload, offer.len as usize) {
                    return bare(BlockAnswer::Declined);
                }
                self.with_cache(|cache| match offer.terms {
                    Terms::AsHome if cache.state.home(offer.id.point()) != Some(self.me) => {
                        BlockAnswer::NotMine
                    }
                    _ => cache.offered(offer, payload),
                })
            }
            BlockAsk::Notices(notices) => {
                self.with_cache(|cache| {
                    notices.into_iter().for_each(|notice| cache.apply_notice(from, notice))
                });
                BlockAnswer::Yes
            }
            BlockAsk::Evicted(point) => {
                BlockAnswer::Route(self.with_cache(|cache| cache.route_evicted(from, point)))
            }
            BlockAsk::Census => self.in_view(epoch, |cache| cache.census().map(BlockAnswer::Census)),
            BlockAsk::Reassign(transfers) => self.in_view(epoch, |cache| {
                cache.reassign(transfers);
                Some(BlockAnswer::Yes)
            }),
            BlockAsk::Gained(holders) => self.in_view(epoch, |cache| {
                let gained = holders.into_iter().filter(|holder| cache.state.homes.contains(holder));
                cache.policy.partitions()?.room_on.extend(gained);
                Some(BlockAnswer::Yes)
            }),
        })
    }

    /// Obeys a repartition server only under the view that made it one.
    fn in_view(
        self: &Arc<Self>,
        epoch: Epoch,
        obey: impl FnOnce(&mut Cache) -> Option<BlockAnswer>,
    ) -> BlockAnswer {
        self.with_cache(|cache| if cache.state.ring.epoch() == epoch { obey(cache) } else { None })
            .unwrap_or(BlockAnswer::NotMine)
    }
}
