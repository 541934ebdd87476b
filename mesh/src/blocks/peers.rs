//! Calls to peers, and the memory of which have stopped answering.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::block::Nick;
use super::{BlockAnswer, BlockAsk, Blocks};
use crate::Moment;
use crate::host::CallError;
use crate::ring::Ring;
use crate::view::{Epoch, Seat};
use crate::wire::{Answer, Ask, Reply, Request};

/// How long a peer has to answer.
const PATIENCE: Duration = Duration::from_millis(2500);
/// A call that fails within this time is cheap enough to make again.
const QUICK: Duration = Duration::from_millis(100);
/// How long a peer that did not answer is passed over, unless it answers a ping first.
const SHUN: Duration = Duration::from_secs(5);
/// The least time between pings to a peer that is passed over.
const PING_INTERVAL: Duration = Duration::from_millis(500);
/// How long a member waits for a view that a peer has already taken.
const CATCH_UP: Duration = Duration::from_millis(500);

/// A peer that did not answer.
pub(super) struct Shunned {
    until: Moment,
    next_ping: Moment,
}

/// A peer's answer about blocks.
pub(super) struct Heard {
    pub epoch: Epoch,
    pub answer: BlockAnswer,
    pub payload: Bytes,
}

impl Blocks {
    /// Asks a member of `ring`, perhaps this one, with no payload either way.
    pub(super) async fn ask(self: &Arc<Self>, ring: &Ring, to: Nick, ask: BlockAsk) -> Option<BlockAnswer> {
        Some(self.call(ring, to, ask, Bytes::new()).await?.answer)
    }

    /// Calls a member of `ring`. `None` after a bounded wait, or at once if it has just cost one.
    pub(super) async fn call(
        self: &Arc<Self>,
        ring: &Ring,
        to: Nick,
        ask: BlockAsk,
        payload: Bytes,
    ) -> Option<Heard> {
        let epoch = ring.epoch();
        if to == self.me {
            let (answer, payload) = self.answer(to, epoch, ask, payload);
            return Some(Heard { epoch, answer, payload });
        }
        let seat = ring.view.members.iter().find(|seat| Nick::from(seat.id) == to)?;
        if self.shuns(seat, epoch) {
            return None;
        }
        let reply = self.send(seat, Request { epoch, ask: Ask::Block(ask), payload }).await?;
        let Answer::Block(answer) = reply.answer else { return None };
        Some(Heard { epoch: reply.epoch, answer, payload: reply.payload })
    }

    /// Waits a little for a view that a peer has shown. True if this member has it.
    pub(super) async fn catch_up(&self, epoch: Epoch) -> bool {
        let deadline = self.host.now() + CATCH_UP;
        self.ring().epoch() >= epoch
            || self.membership.wait_for(deadline, |standing| standing.ring.epoch() >= epoch).await.is_some()
    }

    async fn send(&self, seat: &Seat, request: Request) -> Option<Reply> {
        let (epoch, sent) = (request.epoch, self.host.now());
        let is_ping = matches!(request.ask, Ask::Block(BlockAsk::Ping));
        let outcome = self.host.call(seat, request, sent + PATIENCE).await;
        match &outcome {
            Ok(reply) if reply.epoch > epoch => self.membership.heard_of(seat.id, reply.epoch),
            Err(CallError::Refused) => self.membership.refused_by(seat.id),
            _ => {}
        }
        let now = self.host.now();
        let mut shunned = self.shunned.lock();
        // A ping may time out after a later one has been answered.
        let overtaken = is_ping && !shunned.contains_key(&seat.id);
        if outcome.is_err() && now.since(sent) > QUICK && !overtaken {
            shunned.retain(|_, peer| peer.until > now);
            shunned.insert(seat.id, Shunned { until: now + SHUN, next_ping: now });
        } else if outcome.is_ok() {
            shunned.remove(&seat.id);
        }
        outcome.ok()
    }

    /// Pings in the background meanwhile, so that no read waits to find out whether it is back.
    fn shuns(self: &Arc<Self>, seat: &Seat, epoch: Epoch) -> bool {
        let now = self.host.now();
        let mut shunned = self.shunned.lock();
        let Some(peer) = shunned.get_mut(&seat.id).filter(|peer| peer.until > now) else { return false };
        if peer.next_ping <= now {
            peer.next_ping = now + PING_INTERVAL;
            let (blocks, seat) = (self.clone(), seat.clone());
            let ping = Request { epoch, ask: Ask::Block(BlockAsk::Ping), payload: Bytes::new() };
            self.host.spawn(async move { drop(blocks.send(&seat, ping).await) });
        }
        true
    }
}
