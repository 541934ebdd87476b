//! The state of one member, and how its parts reach each other and its peers.
//!
//! The behaviour is in `records`, `dirty` and `download`, each of which adds methods to [`Engine`].

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::blocks::Blocks;
use crate::dirty::WriteBack;
use crate::download::Streams;
use crate::host::CallError;
use crate::membership::{Membership, Report, Standing, ViewListener};
use crate::records::Records;
use crate::ring::Ring;
use crate::spec::{CacheSpec, FaultTolerance};
use crate::timing::Timing;
use crate::view::{Epoch, Seat};
use crate::wire::{Answer, Ask, Reply, Request};
use crate::{Host, MemberId, Moment};

pub struct Engine {
    pub host: Arc<Host>,
    pub membership: Arc<Membership>,
    pub blocks: Arc<Blocks>,
    pub records: Records,
    pub write_back: WriteBack,
    pub streams: Mutex<Streams>,
    /// The parts of the heartbeat's report that the host fills in.
    pub annotations: Mutex<Report>,
    spec: ArcSwap<CacheSpec>,
}

impl Engine {
    pub fn start(host: Host, spec: Arc<CacheSpec>) -> Arc<Self> {
        let host = Arc::new(host);
        let membership = Membership::new(host.clone());
        let engine = Arc::new(Self {
            blocks: Blocks::start(host.clone(), membership.clone()),
            records: Records::new(&host),
            write_back: WriteBack::new(&host),
            streams: Mutex::default(),
            annotations: Mutex::default(),
            spec: ArcSwap::new(spec),
            membership,
            host,
        });
        let listener = Arc::downgrade(&engine);
        engine.host.spawn(engine.membership.clone().run(listener));
        engine.host.spawn(engine.clone().keep_leases());
        engine.host.spawn(engine.clone().keep_writes_open());
        engine.host.spawn(engine.clone().sync());
        engine
    }

    /// The spec of the newest view, or the one that the member started with.
    pub fn spec(&self) -> Arc<CacheSpec> {
        self.spec.load_full()
    }

    pub fn timing(&self) -> Timing {
        Timing::of(&self.spec.load())
    }

    /// Whether the ring may hold writes that the origin lacks.
    pub fn may_be_dirty(&self) -> bool {
        self.spec.load().fault_tolerance != FaultTolerance::WriteThrough && !self.membership.is_disbanded()
    }

    pub fn after(&self, span: Duration) -> Moment {
        self.host.now() + span
    }

    pub async fn back_off(&self, attempt: u32) {
        self.host.runtime.sleep(self.timing().backoff(attempt)).await;
    }

    /// This member's standing, if its ring lease is live.
    pub fn leased(&self) -> Option<Arc<Standing>> {
        self.membership.standing().filter(|standing| self.host.now() < standing.lease_until)
    }

    /// Waits for a live ring lease under the view `epoch` or a newer one.
    pub async fn leased_at(&self, epoch: Epoch, deadline: Moment) -> Option<Arc<Standing>> {
        let wanted =
            |standing: &Standing| standing.ring.epoch() >= epoch && self.host.now() < standing.lease_until;
        self.membership.wait_for(deadline, wanted).await
    }

    /// Asks a member, which may be this one. Gives up at `deadline`, or when the member has left
    /// a view that has settled: by then it has lost its leases.
    pub async fn ask(
        self: &Arc<Self>,
        seat: &Seat,
        request: Request,
        deadline: Moment,
    ) -> Result<Reply, CallError> {
        if seat.id == self.host.id {
            // On a task of its own, as a peer's request is, so that it runs to its end.
            let (sender, receiver) = oneshot::channel();
            let answering = self.clone().answer_boxed(request);
            self.host.spawn(async move { drop(sender.send(answering.await)) });
            return self
                .host
                .runtime
                .before(deadline, receiver)
                .await
                .and_then(Result::ok)
                .ok_or(CallError::TimedOut);
        }
        let epoch = request.epoch;
        let is_gone = |standing: &Standing| {
            let ring = &standing.ring;
            ring.epoch() >= epoch && standing.settled >= ring.epoch() && ring.view.seat(seat.id).is_none()
        };
        let reply = tokio::select! {
            biased;
            reply = self.host.call(seat, request, deadline) => {
                reply.inspect_err(|_| self.membership.doubt(seat.id))?
            }
            Some(_) = self.membership.wait_for(Moment::NEVER, is_gone) => return Err(CallError::Refused),
        };
        self.membership.heard_of(seat.id, reply.epoch);
        Ok(reply)
    }

    /// Boxed because answering can lead to asking again.
    fn answer_boxed(self: Arc<Self>, request: Request) -> BoxFuture<'static, Reply> {
        Box::pin(async move { self.answer(self.host.id, request).await })
    }

    pub async fn answer(self: &Arc<Self>, from: MemberId, request: Request) -> Reply {
        let Request { epoch, ask, payload } = request;
        self.membership.heard_of(from, epoch);
        let (answer, payload) = match ask {
            Ask::Ring(ask) => (Answer::Ring(self.membership.handle(from, ask).await), Bytes::new()),
            Ask::Block(ask) => {
                let (answer, payload) = self.blocks.handle(from, epoch, ask, payload).await;
                (Answer::Block(answer), payload)
            }
            Ask::Record(ask) => {
                let (answer, payload) = self.answer_record(from, epoch, ask).await;
                (Answer::Record(answer), payload)
            }
            Ask::Dirty(ask) => {
                let (answer, payload) = Box::pin(self.answer_dirty(from, epoch, ask, payload)).await;
                (Answer::Dirty(answer), payload)
            }
        };
        let epoch = self.membership.standing().map_or(0, |standing| standing.ring.epoch());
        Reply { epoch, answer, payload }
    }
}

impl ViewListener for Engine {
    fn take_view(&self, ring: &Arc<Ring>) {
        self.host.origin.configure(&ring.view.spec.origin);
        self.spec.store(ring.view.spec.clone());
        self.write_back.take_view(ring);
        self.records.take_view(ring);
        self.blocks.take_view(ring);
    }

    fn report(&self) -> Report {
        let now = self.host.now();
        Report {
            quiet: self.records.quiet(now),
            clean: self.write_back.is_clean(),
            dirty_bytes: self.write_back.dirty_bytes(),
            flush_error: self.write_back.flush_error(now),
            ..self.annotations.lock().clone()
        }
    }
}
