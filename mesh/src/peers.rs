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
use crate::membership::{Membership, Standing};
use crate::view::{Seat, View};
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
        self.silent.lock().retain(|&peer, _| view.seat(peer).is_some());
    }

    /// Asks a member, which may be this one. Gives up at `deadline`, or when the member has left
    /// a view that has settled: by then it has lost its leases.
    pub async fn call(&self, seat: &Seat, request: Request, deadline: Moment) -> Result<Reply, CallError> {
        if seat.id == self.host.id {
            return self.call_self(request, deadline).await;
        }
        let span = tracing::debug_span!("peer", address = ?seat.address);
        self.call_peer(seat, request, deadline).instrument(span).await
    }

    /// On a task of its own, as a peer's request is, so that it runs to its end if the caller gives up.
    async fn call_self(&self, request: Request, deadline: Moment) -> Result<Reply, CallError> {
        let handler = self.handler.as_ref().and_then(Weak::upgrade).ok_or(CallError::Refused)?;
        let (sender, receiver) = oneshot::channel();
        let answering = handler.handle_own(request);
        self.host.spawn(async move { drop(sender.send(answering.await)) });
        self.host.runtime.before(deadline, receiver).await.and_then(Result::ok).ok_or(CallError::TimedOut)
    }

    async fn call_peer(&self, seat: &Seat, request: Request, deadline: Moment) -> Result<Reply, CallError> {
        let epoch = request.epoch;
        let has_left = |standing: &Standing| {
            let ring = &standing.ring;
            ring.epoch() >= epoch && standing.settled >= ring.epoch() && ring.view.seat(seat.id).is_none()
        };
        let outcome = tokio::select! {
            biased;
            outcome = self.host.call(seat, request, deadline) => outcome,
            Some(_) = self.membership.wait_for(Moment::NEVER, has_left) => {
                tracing::debug!("the peer has left the ring");
                return Err(CallError::Refused);
            }
        };
        match &outcome {
            Ok(reply) => {
                self.silent.lock().remove(&seat.id);
                self.membership.heard_of(seat.id, reply.epoch);
            }
            Err(error) => {
                tracing::debug!(%error, "the peer did not answer");
                self.membership.doubt(seat.id);
                if *error == CallError::Refused {
                    self.membership.refused_by(seat.id);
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
    pub fn mark_silent(self: &Arc<Self>, seat: &Seat) {
        let now = self.host.now();
        if seat.id != self.host.id && self.silent.lock().try_insert(seat.id, now).is_ok() {
            tracing::debug!(address = ?seat.address, "passing over a peer until it answers");
            self.host.runtime.spawn(Box::pin(self.clone().ping_while_silent(seat.clone(), now)));
        }
    }

    /// Pings overlap, so that a lost one does not delay the news that the peer is back.
    async fn ping_while_silent(self: Arc<Self>, seat: Seat, since: Moment) {
        while self.silent.lock().get(&seat.id) == Some(&since) {
            let (peers, seat) = (self.clone(), seat.clone());
            self.host.spawn(async move { peers.ping(&seat).await });
            self.host.runtime.sleep(PING_INTERVAL.min(self.membership.timing().term / 4)).await;
        }
    }

    async fn ping(&self, seat: &Seat) {
        let epoch = self.membership.standing().map_or(0, |standing| standing.ring.epoch());
        let ping = Request { epoch, ask: Ask::Block(BlockAsk::Ping), payload: Bytes::new() };
        // A refusal costs no waiting, so there is no need to pass the peer over. That also ends the
        // pings to one that left the view just before it was marked.
        if let Err(CallError::Refused) = self.call(seat, ping, self.host.after(PING_TIMEOUT)).await {
            self.silent.lock().remove(&seat.id);
        }
    }
}

/// The reason to give an app when a call that it needed has failed.
pub fn out_of_reach(seat: &Seat, error: &CallError) -> Unavailable {
    Unavailable(format!("the member at {} is out of reach: {error}", seat.address))
}
