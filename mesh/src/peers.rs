//! Calls to other members, and the one table of those that have stopped answering.
//!
//! Only a caller knows whether its request should have been answered at once, so it is the caller
//! that marks a peer silent. Every layer then passes that peer over instead of waiting for it too,
//! until it answers a ping or any other call, or leaves the view.

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tracing::Instrument;

use crate::host::CallError;
use crate::membership::{Membership, RingState};
use crate::view::{MemberInfo, View};
use crate::wire::{Ask, BlockAsk, Reply, Request};
use crate::{Host, Map, MemberId, Moment, Unavailable};

/// The most time between pings to a silent peer.
const PING_INTERVAL: Duration = Duration::from_millis(500);
/// How long a peer has to answer one.
const PING_TIMEOUT: Duration = Duration::from_millis(2500);

/// Whatever answers this member's requests to itself, as it would a peer's.
pub trait Handler: Send + Sync {
    fn handle_own(self: Arc<Self>, request: Request) -> BoxFuture<'static, Reply>;
}

pub struct Peers {
    pub host: Arc<Host>,
    pub membership: Arc<Membership>,
    handler: Option<Weak<dyn Handler>>,
    /// Each silent peer, and since when.
    silent: Mutex<Map<MemberId, Moment>>,
}

impl Peers {
    /// With no `handler`, a call to this member itself is refused.
    pub fn new(
        host: Arc<Host>,
        membership: Arc<Membership>,
        handler: Option<Weak<dyn Handler>>,
    ) -> Arc<Self> {
        Arc::new(Self { host, membership, handler, silent: Mutex::default() })
    }

    pub fn take_view(&self, view: &View) {
        self.silent.lock().retain(|&peer, _| view.member(peer).is_some());
    }

    /// Asks a member, which may be this one. Gives up at `deadline`, or when the member has left
    /// a view that has settled: by then it has lost its leases.
    pub async fn call(
        &self,
        member: &MemberInfo,
        request: Request,
        deadline: Moment,
    ) -> Result<Reply, CallError> {
        if member.id == self.host.id {
            return self.call_self(request, deadline).await;
        }
        let span = tracing::debug_span!("peer", address = ?member.address);
        self.call_peer(member, request, deadline).instrument(span).await
    }

    /// On a task of its own, as a peer's request is, so that it runs to its end if the caller gives up.
    async fn call_self(&self, request: Request, deadline: Moment) -> Result<Reply, CallError> {
        let handler = self.handler.as_ref().and_then(Weak::upgrade).ok_or(CallError::Refused)?;
        let (sender, receiver) = oneshot::channel();
        let answering = handler.handle_own(request);
        self.host.spawn(async move { drop(sender.send(answering.await)) });
        self.host.runtime.before(deadline, receiver).await.and_then(Result::ok).ok_or(CallError::TimedOut)
    }

    async fn call_peer(
        &self,
        member: &MemberInfo,
        request: Request,
        deadline: Moment,
    ) -> Result<Reply, CallError> {
        let epoch = request.epoch;
        let has_left = |state: &RingState| {
            let ring = &state.ring;
            ring.epoch() >= epoch && state.settled >= ring.epoch() && ring.view.member(member.id).is_none()
        };
        let outcome = tokio::select! {
            biased;
            outcome = self.host.call(member, request, deadline) => outcome,
            Some(_) = self.membership.wait_for(Moment::NEVER, has_left) => {
                tracing::debug!("the peer has left the ring");
                return Err(CallError::Refused);
            }
        };
        match &outcome {
            Ok(reply) => {
                self.silent.lock().remove(&member.id);
                self.membership.heard_of(member.id, reply.epoch);
            }
            Err(error) => {
                tracing::debug!(%error, "the peer did not answer");
                self.membership.doubt(member.id);
                if *error == CallError::Refused {
                    self.membership.refused_by(member.id);
                }
            }
        }
        outcome
    }

    pub fn is_silent(&self, peer: MemberId) -> bool {
        self.silent.lock().contains_key(&peer)
    }

    pub fn silent(&self) -> Vec<MemberId> {
        self.silent.lock().keys().copied().collect()
    }

    /// A peer has not answered something that it should have answered from memory.
    pub fn mark_silent(self: &Arc<Self>, member: &MemberInfo) {
        let now = self.host.now();
        if member.id != self.host.id && self.silent.lock().try_insert(member.id, now).is_ok() {
            tracing::debug!(address = ?member.address, "passing over a peer until it answers");
            self.host.runtime.spawn(Box::pin(self.clone().ping_while_silent(member.clone(), now)));
        }
    }

    /// Pings overlap, so that a lost one does not delay the news that the peer is back. Once the
    /// cache is deleted no view will remove the peer, so they end then too.
    async fn ping_while_silent(self: Arc<Self>, member: MemberInfo, since: Moment) {
        while self.silent.lock().get(&member.id) == Some(&since) && !self.membership.is_disbanded() {
            let (peers, member) = (self.clone(), member.clone());
            self.host.spawn(async move { peers.ping(&member).await });
            self.host.runtime.sleep(PING_INTERVAL.min(self.membership.timing().term / 4)).await;
        }
    }

    async fn ping(&self, member: &MemberInfo) {
        let epoch = self.membership.ring_state().map_or(0, |state| state.ring.epoch());
        let ping = Request { epoch, ask: Ask::Block(BlockAsk::Ping), payload: Bytes::new() };
        // A refusal costs no waiting, so there is no need to pass the peer over. That also ends the
        // pings to one that left the view just before it was marked.
        if let Err(CallError::Refused) = self.call(member, ping, self.host.after(PING_TIMEOUT)).await {
            self.silent.lock().remove(&member.id);
        }
    }
}

/// The reason to give an app when a call that it needed has failed.
pub fn out_of_reach(member: &MemberInfo, error: &CallError) -> Unavailable {
    Unavailable(format!("the member at {} is out of reach: {error}", member.address))
}
