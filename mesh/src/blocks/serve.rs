//! Answers to peers.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::block::{Delivery, Nick};
use super::fill::Purpose;
use super::keeper::Keeper;
use super::{BlockAnswer, BlockAsk, Blocks};
use crate::wire::blocks::{Get, Terms};

use crate::view::Epoch;
use crate::{MemberId, Source};

/// How long a request waits on the origin before the reader is told that this member is alive.
const HOLD: Duration = Duration::from_secs(1);

type Said = (BlockAnswer, Bytes);

fn bare(answer: BlockAnswer) -> Said {
    (answer, Bytes::new())
}

/// Part of a block, if it has that part.
fn deliver(Delivery { bytes, source, previous }: Delivery, part: &Range<u32>) -> Said {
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
    ) -> Said {
        // A peek or a ping means the same under any view.
        if !matches!(ask, BlockAsk::Peek { .. } | BlockAsk::Ping) {
            self.catch_up(epoch).await;
        }
        match ask {
            BlockAsk::Get(get) => self.get_for(from.into(), get).await,
            ask => self.answer(from.into(), epoch, ask, payload),
        }
    }

    async fn get_for(self: &Arc<Self>, reader: Nick, get: Get) -> Said {
        let Get { wanted, part, tried } = get;
        let (id, len) = (wanted.id(), wanted.len());
        if !wanted.is_sound() {
            return bare(BlockAnswer::Declined);
        }
        let known = self.decide(|keeper| {
            if let Some(delivery) =
                keeper.serve(&id, part.start).filter(|delivery| delivery.bytes.len() == len)
            {
                keeper.list_reader(&id, reader);
                Some(deliver(delivery, &part))
            } else if keeper.manages(&id) {
                keeper.locate(&id, reader, &tried).map(|holder| bare(BlockAnswer::Elsewhere(holder)))
            } else {
                Some(bare(BlockAnswer::NotMine))
            }
        });
        if let Some(said) = known {
            return said;
        }
        match self
            .host
            .runtime
            .before(self.host.now() + HOLD, self.fill(&wanted, reader, Purpose::Read))
            .await
        {
            Some(Ok((bytes, source))) => {
                self.decide(|keeper| keeper.list_reader(&id, reader));
                deliver(Delivery { bytes, source: source.max(Source::Remote), previous: [None; 2] }, &part)
            }
            Some(Err(error)) => bare(BlockAnswer::Failed(error)),
            None => bare(BlockAnswer::Pending),
        }
    }

    /// Answers, from memory, all that needs no waiting.
    pub(super) fn answer(self: &Arc<Self>, from: Nick, epoch: Epoch, ask: BlockAsk, payload: Bytes) -> Said {
        let absent = || BlockAnswer::Absent { moving: self.is_moving(epoch) };
        bare(match ask {
            BlockAsk::Get(_) => BlockAnswer::Declined,
            BlockAsk::Ping => BlockAnswer::Yes,
            BlockAsk::Prefetch(wanted) => {
                self.prefetch_for(from, wanted);
                BlockAnswer::Yes
            }
            BlockAsk::Peek { id, part } => match self.decide(|keeper| keeper.serve(&id, part.start)) {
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
                self.decide(|keeper| match offer.terms {
                    Terms::AsHome if keeper.site.home(offer.id.point()) != Some(self.me) => {
                        BlockAnswer::NotMine
                    }
                    _ => keeper.offered(offer, payload),
                })
            }
            BlockAsk::Notices(notices) => {
                self.decide(|keeper| notices.into_iter().for_each(|notice| keeper.hear(from, notice)));
                BlockAnswer::Yes
            }
            BlockAsk::Evicted(point) => BlockAnswer::Route(self.decide(|keeper| keeper.steer(from, point))),
            BlockAsk::Census => self.in_view(epoch, |keeper| keeper.census().map(BlockAnswer::Census)),
            BlockAsk::Reassign(transfers) => self.in_view(epoch, |keeper| {
                keeper.reassign(transfers);
                Some(BlockAnswer::Yes)
            }),
            BlockAsk::Gained(holders) => self.in_view(epoch, |keeper| {
                let gained = holders.into_iter().filter(|holder| keeper.site.homes.contains(holder));
                keeper.policy.partitions()?.room_on.extend(gained);
                Some(BlockAnswer::Yes)
            }),
        })
    }

    /// Obeys a repartition server only under the view that made it one.
    fn in_view(
        self: &Arc<Self>,
        epoch: Epoch,
        obey: impl FnOnce(&mut Keeper) -> Option<BlockAnswer>,
    ) -> BlockAnswer {
        self.decide(|keeper| if keeper.site.ring.epoch() == epoch { obey(keeper) } else { None })
            .unwrap_or(BlockAnswer::NotMine)
    }
}
