//! Sends the blocks and notices that the cache has left in its outbox, off the read path.

use std::sync::Arc;

use bytes::Bytes;

use super::block::{Block, ShortId};
use super::outbox::{Outgoing, Route};
use super::{BlockAnswer, BlockAsk, Blocks};
use crate::ring::Ring;
use crate::wire::blocks::{Notice, Offer, Stop, Terms};

/// The most members that one block is offered to, whatever a manager says.
const MAX_STOPS: usize = 4;

impl Blocks {
    pub(super) fn dispatch(self: &Arc<Self>, outgoing: Outgoing) {
        match outgoing {
            Outgoing::Forward(block, route) => self.host.spawn(self.clone().forward(block, route)),
            Outgoing::Notify(manager) => self.host.spawn(self.clone().notify(manager)),
            Outgoing::Spill(id, rule, bytes) => self.write_to_disk(id, rule, bytes),
            Outgoing::OfferPins => self.host.spawn(self.clone().offer_pins()),
        }
    }

    async fn forward(self: Arc<Self>, block: Block, route: Route) {
        let (ring, point) = (self.ring(), block.id.point());
        let stops = match route {
            Route::Stops(stops) => stops,
            Route::Ask(manager) => match self.ask(&ring, manager, BlockAsk::Evicted(point)).await {
                Some(BlockAnswer::Route(stops)) => stops,
                _ => Vec::new(),
            },
        };
        for stop in stops.into_iter().take(MAX_STOPS) {
            let answer = self.offer(&ring, &block, stop).await;
            let kept = matches!(answer, Some(BlockAnswer::Kept { .. }));
            if stop.terms == Terms::Fresh {
                let room = answer.map(|answer| matches!(answer, BlockAnswer::Kept { room: true }));
                self.placed(&block, stop.to, kept, room);
            }
            if kept {
                self.counters.kept.bump();
                break;
            }
            self.counters.declined.bump();
        }
        self.cache.lock().outbox.forwarded(point);
    }

    /// Learns what became of a block that this member chose a holder for.
    fn placed(self: &Arc<Self>, block: &Block, holder: ShortId, kept: bool, room: Option<bool>) {
        self.with_cache(|cache| {
            if !kept {
                cache.apply_notice(holder, Notice::Dropped(block.id.point()));
            }
            if let Some(partitions) = cache.policy.partitions() {
                partitions.set_room(holder, room);
            }
        });
    }

    /// Offers a block to one member, and sends its bytes unless that is in vain.
    pub(super) async fn offer(
        self: &Arc<Self>,
        ring: &Ring,
        block: &Block,
        stop: Stop,
    ) -> Option<BlockAnswer> {
        let Block { id, tag, uses, .. } = *block;
        let offer =
            BlockAsk::Offer(Offer { id, len: block.bytes.len() as u32, tag, uses, terms: stop.terms });
        let offer = self.with_rule(offer, block.label);
        if stop.terms.asks_first() {
            let answer = self.call(ring, stop.to, offer.clone(), Bytes::new()).await?.answer;
            if !matches!(answer, BlockAnswer::SendIt) {
                return Some(answer);
            }
        }
        Some(self.call(ring, stop.to, offer, block.bytes.clone()).await?.answer)
    }

    async fn notify(self: Arc<Self>, manager: ShortId) {
        loop {
            let Some(notices) = self.cache.lock().outbox.take_notices(manager) else { return };
            self.ask(&self.ring(), manager, BlockAsk::Notices(notices)).await;
        }
    }
}
