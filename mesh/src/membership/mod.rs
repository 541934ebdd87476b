//! A member's side of views and ring leases.
//!
//! `heartbeat` talks to the coordinator, and `gossip` stands in for it while it is out of reach.
//! Both change the member's [`RingState`] through [`Membership::update`] alone.
//!
//! Members take a view at different moments, so a key's new home overlaps with its old one. Two
//! *watermarks* say when the overlap is over. Until the view is `settled`, someone may still use a copy
//! from the old home, so the new home accepts no write. Until it is `certain`, a write that the old
//! home allowed may still commit, so the new home caches nothing.

mod gossip;
mod heartbeat;
mod ring_state;
mod waits;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::ring_state::CurrentView;
pub use self::ring_state::{RingState, Standing};
use crate::counters::Sample;
use crate::ring::Ring;
use crate::spec::{CacheSpec, FaultTolerance};
use crate::timing::Timing;
use crate::view::{Epoch, MemberInfo, Role, View};
pub use crate::wire::membership::*;
use crate::{Host, MemberId, Moment};

/// The rest of the member, as membership sees it.
pub trait ViewListener: Send + Sync {
    /// Drops whatever `ring` voids. Called for one view at a time, in rising order, before the
    /// view shows in [`Membership::ring_state`] and before anyone hears that it was taken.
    fn take_view(&self, ring: &Arc<Ring>);
    fn report(&self) -> Report;
}

crate::counters! {
    struct Counters {
        "views_taken_total", "Views taken, by who sent them." => "from" { coordinator, peer };
        "ring_lease_renewals_total", "Ring leases renewed, by who granted them."
            => "by" { leader, majority };
        "ring_lease_lapses_total", "Times that the ring lease ran out before it was renewed." => lapses;
        "heartbeats_failed_total", "Heartbeats that brought no lease and no view." => heartbeats_failed;
        "unseated_total", "Times that a view left this member out against its wish." => left_out;
        "watermarks_concluded_total", "Watermarks raised without the coordinator."
            => "watermark" { settled, certain };
    }
}

/// One member's place in the ring.
pub struct Membership {
    host: Arc<Host>,
    listener: OnceLock<Weak<dyn ViewListener>>,
    /// Held while the listener takes a view, so nothing that the listener may call locks it.
    current: Mutex<Option<CurrentView>>,
    /// This and the next two repeat parts of `current`, to be read without its lock.
    state: ArcSwapOption<RingState>,
    lease_until: AtomicU64,
    spec: ArcSwap<CacheSpec>,
    stepping_down: AtomicBool,
    /// Set for good by a goodbye.
    leaving: AtomicBool,
    /// The coordinator has heard the last that this member has to say.
    finished: AtomicBool,
    /// It has been told that the cache does not exist.
    dismissed: AtomicBool,
    observed: Mutex<Observations>,
    /// The ring's state has changed, or the member has finished.
    changed: Notify,
    /// There may be something to tell the coordinator.
    beat: Notify,
    /// A heartbeat has failed.
    heartbeat_failed: Notify,
    /// A peer is ahead.
    behind: Notify,
    counters: Counters,
}

/// What this member has noticed of others.
#[derive(Default)]
struct Observations {
    /// A view newer than this member's, and a peer that has it.
    ahead: Option<(Epoch, MemberId)>,
    /// Those whose ports have refused a connection.
    refused: BTreeSet<MemberId>,
    /// A peer that has left a request unanswered since the last probe.
    doubted: Option<MemberId>,
    unreachable: Vec<MemberId>,
    /// Those that the coordinator wants probed.
    suspects: Vec<MemberInfo>,
}

/// Who sent some news.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Sender {
    Coordinator,
    Peer,
}

impl Membership {
    pub fn new(host: Arc<Host>) -> Arc<Self> {
        Self::with_spec(host, Arc::default())
    }

    /// `spec` stands until the first view.
    pub(crate) fn with_spec(host: Arc<Host>, spec: Arc<CacheSpec>) -> Arc<Self> {
        Arc::new(Self {
            host,
            spec: ArcSwap::new(spec),
            listener: OnceLock::new(),
            current: Mutex::new(None),
            state: ArcSwapOption::empty(),
            lease_until: AtomicU64::new(0),
            stepping_down: AtomicBool::new(false),
            leaving: AtomicBool::new(false),
            finished: AtomicBool::new(false),
            dismissed: AtomicBool::new(false),
            observed: Mutex::default(),
            changed: Notify::new(),
            beat: Notify::new(),
            heartbeat_failed: Notify::new(),
            behind: Notify::new(),
            counters: Counters::default(),
        })
    }

    /// A settled view with an endless lease, for a simulation that has no coordinator.
    #[cfg(feature = "simulation")]
    pub fn fixed(host: Arc<Host>, view: View) -> Arc<Self> {
        Self::fixed_on(host, Arc::new(Ring::new(view)))
    }

    /// As [`Self::fixed`], on a ring that many members share.
    #[cfg(feature = "simulation")]
    pub fn fixed_on(host: Arc<Host>, ring: Arc<Ring>) -> Arc<Self> {
        let membership = Self::with_spec(host, ring.view.spec.clone());
        let epoch = ring.epoch();
        membership.publish(RingState { ring, lease_until: Moment::NEVER, settled: epoch, certain: epoch });
        membership
    }

    /// Joins, then keeps the view and the lease fresh until the member has left.
    pub async fn run(self: Arc<Self>, listener: Weak<dyn ViewListener>) {
        self.listener.get_or_init(|| listener);
        // Separate tasks, so that an event wakes only the loop that it concerns.
        self.until_finished(Self::watch_coordinator);
        self.until_finished(Self::renew_among_peers);
        self.until_finished(Self::catch_up);
        self.until_finished(Self::conclude_certain);
        self.until_finished(Self::probe_peers);
        self.send_heartbeats().await;
    }

    /// `None` until the first view. Takes no lock.
    pub fn ring_state(&self) -> Option<Arc<RingState>> {
        self.state.load_full()
    }

    /// Another name for [`Self::ring_state`].
    pub fn standing(&self) -> Option<Arc<RingState>> {
        self.ring_state()
    }

    /// The spec of the newest view, or the one that the member started with.
    pub(crate) fn spec(&self) -> Arc<CacheSpec> {
        self.spec.load_full()
    }

    pub(crate) fn timing(&self) -> Timing {
        Timing::of(&self.spec.load())
    }

    /// Whether the ring may hold writes that the origin lacks.
    pub(crate) fn may_be_dirty(&self) -> bool {
        self.spec.load().fault_tolerance != FaultTolerance::WriteThrough && !self.is_disbanded()
    }

    /// `lease_until` alone, from one atomic load (Acquire), for the hit path.
    pub fn lease_until(&self) -> Moment {
        Moment(self.lease_until.load(Ordering::Acquire))
    }

    /// Waits for a state that satisfies `wanted`. `None` at the deadline, or once disbanded.
    pub async fn wait_for(
        &self,
        deadline: Moment,
        wanted: impl Fn(&RingState) -> bool + Send,
    ) -> Option<Arc<RingState>> {
        loop {
            let changed = self.changed.notified();
            if self.is_disbanded() {
                return None;
            }
            if let Some(state) = self.ring_state().filter(|state| wanted(state)) {
                return Some(state);
            }
            self.host.runtime.before(deadline, changed).await?;
        }
    }

    /// The cache has been deleted, and no member serves from it any more.
    pub fn is_disbanded(&self) -> bool {
        let over = |state: &Arc<RingState>| state.ring.view.disbanded && state.settled == state.ring.epoch();
        self.dismissed.load(Ordering::SeqCst) || self.state.load().as_ref().is_some_and(over)
    }

    /// Takes the cache to have been deleted.
    pub fn dismiss(&self) {
        self.update(|_| self.leaving.store(true, Ordering::SeqCst));
        self.dismissed.store(true, Ordering::SeqCst);
        self.finish();
    }

    /// Waits for the first view, or for an attempt to get one to fail.
    pub async fn introduced(self: Arc<Self>, deadline: Moment) {
        let first_view = self.wait_for(deadline, |_| true);
        tokio::select! {
            biased;
            _ = first_view => {}
            () = self.heartbeat_failed.notified() => {}
        }
    }

    /// A peer has shown that it is at `epoch`. Catches up in the background if that is newer.
    pub fn heard_of(&self, peer: MemberId, epoch: Epoch) {
        if epoch > self.position().epoch {
            self.observed.lock().ahead = Some((epoch, peer));
            self.behind.notify_one();
        }
    }

    /// A peer has left a request unanswered, so it is worth a probe.
    pub fn doubt(&self, peer: MemberId) {
        self.observed.lock().doubted = Some(peer);
    }

    /// A peer's port refused a connection. If the whole ring runs on one machine, the coordinator
    /// takes that as proof of its death.
    pub fn refused_by(&self, peer: MemberId) {
        let refused = &mut self.observed.lock().refused;
        if refused.len() < MAX_SUSPECTS && refused.insert(peer) {
            self.beat.notify_one();
        }
    }

    /// [`Report::quiet`] or [`Report::clean`] has advanced: sends a heartbeat now, if the ring is
    /// waiting for that.
    pub fn report_soon(&self) {
        let awaited =
            |state: &Arc<RingState>| state.certain < state.ring.epoch() || state.ring.view.is_draining();
        if self.state.load().as_ref().is_some_and(awaited) {
            self.beat.notify_one();
        }
    }

    /// Stops being a home. True once it has taken a view in which it is a client.
    pub async fn step_down(&self, deadline: Moment) -> bool {
        self.stepping_down.store(true, Ordering::SeqCst);
        self.beat.notify_one();
        let is_client = |state: &RingState| {
            state.ring.view.member(self.host.id).is_some_and(|member| member.role == Role::Client)
        };
        self.ring_state().is_some() && self.wait_for(deadline, is_client).await.is_some()
    }

    /// Gives up the ring lease for good, and leaves the view.
    pub async fn goodbye(&self, deadline: Moment) {
        self.update(|_| self.leaving.store(true, Ordering::SeqCst));
        self.beat.notify_one();
        // A member that has never had an answer may be in the view all the same, so it tries, briefly.
        let joined = self.ring_state().is_some();
        let deadline = if joined { deadline } else { deadline.min(self.host.now() + self.term() / 6) };
        self.host.runtime.before(deadline, self.finishing()).await;
        self.finish();
    }

    pub fn samples(&self) -> Vec<Sample> {
        let state = self.ring_state();
        let members = state.as_ref().map_or(0, |state| state.ring.view.members.len());
        let Position { epoch, settled, certain, .. } = self.position();
        let lease = self.lease_until().since(self.host.now()).as_secs_f64();
        let mut samples = self.counters.samples();
        samples.extend([
            Sample::gauge("view_epoch", "The epoch of the view in force.", epoch as f64),
            Sample::gauge("view_members", "Members in the view in force.", members as f64),
            Sample::gauge("view_settled_epoch", "The newest view whose homes accept writes.", settled as f64),
            Sample::gauge("view_certain_epoch", "The newest view whose homes cache records.", certain as f64),
            Sample::gauge("ring_lease_seconds", "What is left of the ring lease.", lease),
        ]);
        samples
    }

    fn position(&self) -> Position {
        self.state.load().as_ref().map(|state| state.position()).unwrap_or_default()
    }

    fn term(&self) -> Duration {
        match self.state.load().as_ref() {
            Some(state) => state.ring.view.spec.lease_term(),
            None => CacheSpec::default().lease_term(),
        }
    }

    fn listener(&self) -> Option<Arc<dyn ViewListener>> {
        self.listener.get()?.upgrade()
    }

    /// Changes `current`, and shows the result to readers before anyone else can change it.
    fn update<T>(&self, change: impl FnOnce(&mut Option<CurrentView>) -> T) -> T {
        let mut current = self.current.lock();
        let output = change(&mut current);
        if let Some(current) = current.as_mut() {
            if self.leaving.load(Ordering::SeqCst) {
                current.state.lease_until = Moment::ZERO;
            }
            self.publish(current.state.clone());
        }
        output
    }

    fn publish(&self, state: RingState) {
        debug_assert!(state.certain <= state.settled && state.settled <= state.ring.epoch());
        let unchanged = state.position() == self.position() && state.lease_until == self.lease_until();
        if !unchanged {
            self.lease_until.store(state.lease_until.0, Ordering::Release);
            self.state.store(Some(Arc::new(state)));
            self.changed.notify_waiters();
        }
    }

    /// Takes the view and the watermarks in `news`, as far as they are new, and the lease that came
    /// with them if it was `asked` for.
    fn learn(&self, news: News, sender: Sender, asked: Option<Moment>) {
        let before = self.position();
        self.update(|current| {
            if let Some(json) = news.view {
                self.take_view(current, news.position, json, sender);
            }
            if let Some(current) = current {
                current.raise(news.position);
                if asked.is_some_and(|asked| self.renew(current, news.position, asked)) {
                    self.counters.leader.bump();
                }
            }
        });
        if self.position() != before {
            self.beat.notify_one();
        }
    }

    fn take_view(
        &self,
        current: &mut Option<CurrentView>,
        position: Position,
        json: Arc<str>,
        sender: Sender,
    ) {
        let mine = self.position();
        let trusted = current.is_none() || sender == Sender::Coordinator || position.lineage == mine.lineage;
        if position.epoch <= mine.epoch || !trusted {
            return;
        }
        let Some(listener) = self.listener() else { return };
        let ring = match serde_json::from_str::<View>(&json) {
            Ok(view) if view.epoch == position.epoch && is_sane(&view) => Arc::new(Ring::new(view)),
            Ok(_) => return,
            Err(error) => {
                return tracing::error!(%error, "cannot read the ring's view; upgrade this member");
            }
        };
        let me = self.host.id;
        let was_member = current.as_ref().is_some_and(|current| current.state.ring.view.member(me).is_some());
        if was_member && ring.view.member(me).is_none() && !ring.view.disbanded && self.role().is_some() {
            tracing::warn!(epoch = ring.epoch(), "the ring took this member for lost; joining again");
            self.counters.left_out.bump();
        }
        tracing::info!(epoch = ring.epoch(), members = ring.view.members.len(), "taking a view");
        match sender {
            Sender::Coordinator => self.counters.coordinator.bump(),
            Sender::Peer => self.counters.peer.bump(),
        }
        self.host.origin.configure(&ring.view.spec.origin);
        self.spec.store(ring.view.spec.clone());
        listener.take_view(&ring);
        *current = Some(CurrentView::taking(current.as_ref(), me, ring, json));
    }

    fn renew(&self, current: &mut CurrentView, granted: Position, asked: Moment) -> bool {
        let ended = current.state.lease_until;
        let renewed = current.renew(self.host.id, granted, asked);
        if ended != Moment::ZERO && (ended..current.state.lease_until).contains(&self.host.now()) {
            self.counters.lapses.bump();
        }
        renewed
    }

    /// The role to ask the coordinator for.
    fn role(&self) -> Option<Role> {
        let role = if self.stepping_down.load(Ordering::SeqCst) { Role::Client } else { self.host.role };
        (!self.leaving.load(Ordering::SeqCst)).then_some(role)
    }

    fn finish(&self) {
        self.finished.store(true, Ordering::SeqCst);
        self.changed.notify_waiters();
        self.beat.notify_one();
    }

    fn is_finished(&self) -> bool {
        self.finished.load(Ordering::SeqCst)
    }

    async fn finishing(&self) {
        loop {
            let changed = self.changed.notified();
            if self.is_finished() {
                return;
            }
            changed.await;
        }
    }

    /// Runs `round` over and over, from the first view until the member has finished.
    fn until_finished<F>(self: &Arc<Self>, round: fn(Arc<Self>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let this = self.clone();
        self.host.spawn(async move {
            this.wait_for(Moment::NEVER, |_| true).await;
            while !this.is_finished() {
                round(this.clone()).await;
            }
        });
    }
}

/// A faulty peer's view must not make this member spin, or shut out every later view.
fn is_sane(view: &View) -> bool {
    view.epoch < Epoch::MAX / 2 && view.spec.lease_term() >= Duration::from_millis(10)
}
