//! Requests about blocks to other members.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::block::{Label, ShortId};
use super::{BlockAnswer, BlockAsk, Blocks};
use crate::ring::Ring;
use crate::view::Epoch;
use crate::wire::{Answer, Ask, Request};

/// How long a peer has to answer.
pub(super) const TIMEOUT: Duration = Duration::from_millis(2500);
/// A call that fails within this time is cheap enough to make again.
const QUICK: Duration = Duration::from_millis(100);
/// How long a member waits for a view that a peer has already taken.
const CATCH_UP: Duration = Duration::from_millis(500);

/// A peer's answer about blocks.
pub(super) struct BlockReply {
    pub epoch: Epoch,
    pub answer: BlockAnswer,
    pub payload: Bytes,
}

impl Blocks {
    /// Asks a member of `ring`, perhaps this one, with no payload either way.
    pub(super) async fn ask(
        self: &Arc<Self>,
        ring: &Ring,
        to: ShortId,
        ask: BlockAsk,
    ) -> Option<BlockAnswer> {
        Some(self.call(ring, to, ask, Bytes::new()).await?.answer)
    }

    /// Calls a member of `ring`. `None` after a bounded wait, or at once if it is silent.
    pub(super) async fn call(
        self: &Arc<Self>,
        ring: &Ring,
        to: ShortId,
        ask: BlockAsk,
        payload: Bytes,
    ) -> Option<BlockReply> {
        let epoch = ring.epoch();
        if to == self.me {
            let ask = self.take_rule(ask, epoch);
            let (answer, payload) = self.answer(to, epoch, ask, payload);
            return Some(BlockReply { epoch, answer, payload });
        }
        let member = ring.view.members.iter().find(|member| ShortId::from(member.id) == to)?;
        if self.peers.is_silent(member.id) {
            tracing::debug!(address = ?member.address, "the peer is silent");
            return None;
        }
        let ask = Ask::Block(self.with_rule(ask, Label::default()));
        let (request, sent) = (Request { epoch, ask, payload }, self.host.now());
        let Ok(reply) = self.peers.call(member, request, sent + TIMEOUT).await else {
            if self.host.now().since(sent) > QUICK {
                self.peers.mark_silent(member);
            }
            return None;
        };
        let Answer::Block(answer) = reply.answer else { return None };
        Some(BlockReply { epoch: reply.epoch, answer, payload: reply.payload })
    }

    /// Waits a little for a view that a peer has shown. True if this member has it.
    pub(super) async fn catch_up(&self, epoch: Epoch) -> bool {
        let deadline = self.host.now() + CATCH_UP;
        self.ring().epoch() >= epoch
            || self.membership.wait_for(deadline, |state| state.ring.epoch() >= epoch).await.is_some()
    }
}
