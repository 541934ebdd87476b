//! The coordinator of one cache: it runs [`State`] against a clock and a store.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use coopcache_mesh::counters::Sample;
use coopcache_mesh::feature::{CATALOGUE, Catalogue};
use coopcache_mesh::host::Runtime;
use coopcache_mesh::membership::{
    CoordinatorAnswer, CoordinatorAsk, Heartbeat, Position, Report, watch_time,
};
use coopcache_mesh::spec::CacheSpec;
use coopcache_mesh::view::{Epoch, View};
use coopcache_mesh::{MemberId, Moment, PodId};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::counters::Counters;
use crate::state::{Desired, State, StoredState};
use crate::store::{Revision, Store, StoreError};

/// How long one request to the store may take.
const STORE_TIMEOUT: Duration = Duration::from_secs(10);
/// The least time between two ticks, so that a burst of heartbeats costs one.
const TICK_GAP: Duration = Duration::from_millis(2);
/// A view costs every member a copy, so a larger ring gathers changes for longer between views.
const VIEW_GAP_PER_MEMBER: Duration = Duration::from_millis(1);

pub struct Setup {
    pub runtime: Arc<dyn Runtime>,
    pub store: Arc<dyn Store>,
    /// True only while no other coordinator of this cache can have started. Asked before each grant.
    pub is_leader: Arc<dyn Fn() -> bool + Send + Sync>,
    pub spec: CacheSpec,
    /// All members run on this machine, so a port that refuses is proof of death.
    pub one_machine: bool,
}

/// The ring as the coordinator sees it now.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub view: View,
    pub settled: Epoch,
    /// The last report of each member that is heard from.
    pub reports: Vec<(MemberId, Report)>,
    /// Silent members that the ring is waiting on.
    pub waiting_on: Vec<MemberId>,
    /// After `disband`: dirty data has drained and the members have been told.
    pub disbanded: bool,
}

/// Writes the views of one cache, and grants its ring leases.
pub struct Coordinator {
    runtime: Arc<dyn Runtime>,
    store: Arc<dyn Store>,
    is_leader: Arc<dyn Fn() -> bool + Send + Sync>,
    state: Mutex<State>,
    counters: Arc<Counters>,
    stopped: AtomicBool,
    /// Something has happened that may change a view or a watermark.
    changed: Notify,
    /// The state has ticked, and may have something to store.
    ticked: Notify,
    /// There may be a new view or watermark, or the coordinator has stopped.
    announced: Notify,
}

impl Coordinator {
    /// Resumes from the store, or starts a ring.
    pub async fn start(setup: Setup) -> Result<Arc<Self>, StoreError> {
        Self::start_with(CATALOGUE, setup).await
    }

    /// As [`Self::start`], for a test that has features of its own.
    pub async fn start_with(catalogue: Catalogue, setup: Setup) -> Result<Arc<Self>, StoreError> {
        let Setup { runtime, store, is_leader, spec, one_machine } = setup;
        let spec = Arc::new(spec);
        let (revision, mut stored) = match load(&*runtime, &*store).await? {
            Some((revision, stored)) => (Some(revision), stored),
            // The clock's nanoseconds are as good as a random number here.
            None => (None, StoredState::new(runtime.now().0, spec.clone(), catalogue)),
        };
        stored.leader += 1;
        let revision = replace(&*runtime, &*store, revision, &stored).await?;
        let state =
            State::new(stored, Desired { spec, disband: false }, catalogue, one_machine, runtime.now());
        let coordinator = Arc::new(Self {
            runtime,
            store,
            is_leader,
            counters: state.counters.clone(),
            state: Mutex::new(state),
            stopped: AtomicBool::new(false),
            changed: Notify::new(),
            ticked: Notify::new(),
            announced: Notify::new(),
        });
        coordinator.runtime.spawn(Box::pin(coordinator.clone().run_timers()));
        coordinator.runtime.spawn(Box::pin(coordinator.clone().write_views(revision)));
        Ok(coordinator)
    }

    /// The spec in force in a stored state, to resume with when the cache's own is gone.
    pub fn stored_spec(state: &str) -> Result<CacheSpec, StoreError> {
        Ok(CacheSpec::clone(&StoredState::decode(state)?.view.spec))
    }

    /// `from` has been authenticated. May wait (a long poll), so run each call as its own task.
    pub async fn handle(&self, from: MemberId, ask: CoordinatorAsk) -> CoordinatorAnswer {
        if !self.leads() {
            return CoordinatorAnswer::NotLeader;
        }
        let answer = match ask {
            CoordinatorAsk::Heartbeat(heartbeat) => self.heartbeat(from, *heartbeat).await,
            CoordinatorAsk::Watch(position) => self.watch(position).await,
            CoordinatorAsk::Show(news) => {
                self.change(|state| state.show(&news));
                CoordinatorAnswer::ShowView
            }
        };
        // Asked after the answer was made: if it leads now, nobody else had written a view by then.
        if self.leads() { answer } else { CoordinatorAnswer::NotLeader }
    }

    pub fn set_spec(&self, spec: CacheSpec) {
        self.change(|state| state.desired.spec = Arc::new(spec));
    }

    /// The names by which views show members to people. Pods that are not members are ignored.
    pub fn set_pod_names(&self, names: BTreeMap<PodId, String>) {
        self.change(|state| state.pod_names = names);
    }

    /// The zones of pods' nodes, which count for more than what members report. `None` is a node in no
    /// zone. A member whose pod is left out keeps the zone that it has.
    pub fn set_pod_zones(&self, zones: BTreeMap<PodId, Option<String>>) {
        self.change(|state| state.pod_zones = zones);
    }

    /// Proof that this very process has ended.
    pub fn report_dead(&self, member: MemberId) {
        self.change(|state| state.mark_gone(member, &self.counters.reported_dead, self.runtime.now()));
    }

    /// Members that are in the view or that the ring still waits for, to match against pods.
    pub fn known_members(&self) -> Vec<MemberId> {
        self.state.lock().known_members()
    }

    /// Drains dirty data, then turns every member into a pass-through.
    pub fn disband(&self) {
        self.change(|state| state.desired.disband = true);
    }

    pub fn snapshot(&self) -> Snapshot {
        self.state.lock().snapshot(self.runtime.now())
    }

    pub fn samples(&self) -> Vec<Sample> {
        self.counters.samples()
    }

    /// Ends its tasks. It answers nothing useful afterwards.
    pub fn stop(&self) {
        self.stopped.store(true, Ordering::SeqCst);
        self.changed.notify_one();
        self.ticked.notify_one();
        self.announced.notify_waiters();
    }

    fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::SeqCst)
    }

    fn leads(&self) -> bool {
        !self.is_stopped() && (self.is_leader)()
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) {
        change(&mut self.state.lock());
        self.changed.notify_one();
    }

    async fn heartbeat(&self, from: MemberId, heartbeat: Heartbeat) -> CoordinatorAnswer {
        let (position, now) = (heartbeat.position, self.runtime.now());
        match self.state.lock().handle_heartbeat(from, heartbeat, now) {
            Ok(true) => self.changed.notify_one(),
            Ok(false) => {}
            Err(answer) => return answer,
        }
        // A newcomer is spared a view that it is not in yet.
        if position.epoch == 0 {
            let deadline = now + self.state.lock().term() / 2;
            self.until(deadline, |state| !state.is_joining(from)).await;
        }
        self.state.lock().renew(from, position)
    }

    async fn watch(&self, theirs: Position) -> CoordinatorAnswer {
        let deadline = self.runtime.now() + watch_time(self.state.lock().term());
        let is_ahead = |state: &State| {
            let ours = state.position();
            let ahead =
                ours.epoch > theirs.epoch || ours.settled > theirs.settled || ours.certain > theirs.certain;
            ahead && !state.has_lost(theirs)
        };
        self.until(deadline, is_ahead).await;
        let state = self.state.lock();
        if state.has_lost(theirs) {
            CoordinatorAnswer::ShowView
        } else {
            CoordinatorAnswer::News(state.news_for(theirs))
        }
    }

    async fn until(&self, deadline: Moment, done: impl Fn(&State) -> bool) {
        loop {
            let announced = self.announced.notified();
            let done = self.is_stopped() || done(&self.state.lock());
            if done || self.runtime.before(deadline, announced).await.is_none() {
                return;
            }
        }
    }

    /// Watermarks need no store, so they go on rising while a write to it hangs.
    async fn run_timers(self: Arc<Self>) {
        let mut announced = Position::default();
        while !self.is_stopped() {
            let (next, position) = {
                let mut state = self.state.lock();
                (state.tick(self.runtime.now()), state.position())
            };
            if std::mem::replace(&mut announced, position) != position {
                self.announced.notify_waiters();
            }
            self.ticked.notify_one();
            self.runtime.sleep(TICK_GAP).await;
            self.runtime.before(next, self.changed.notified()).await;
        }
    }

    async fn write_views(self: Arc<Self>, revision: Revision) {
        let mut revision = Some(revision);
        while !self.is_stopped() {
            self.ticked.notified().await;
            let proposal = self.leads().then(|| self.state.lock().propose(self.runtime.now()));
            let Some(stored) = proposal.flatten() else { continue };
            let term = stored.view.spec.lease_term();
            let gap = (VIEW_GAP_PER_MEMBER * stored.view.members.len() as u32).min(term / 4);
            match replace(&*self.runtime, &*self.store, revision.clone(), &stored).await {
                Ok(written) => {
                    revision = Some(written);
                    self.commit(stored);
                    self.runtime.sleep(gap).await;
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot store the ring's view; trying again");
                    self.counters.store_failures.bump();
                    self.runtime.sleep(term / 6).await;
                    self.reload(&mut revision).await;
                }
            }
        }
    }

    /// Finds out what a failed write left in the store.
    async fn reload(&self, revision: &mut Option<Revision>) {
        let Ok(found) = load(&*self.runtime, &*self.store).await else { return };
        let Some((current, stored)) = found else { return *revision = None };
        *revision = Some(current);
        // Anything else in the store is a stale copy, to be written over.
        let ours = self.state.lock().position();
        if stored.view.lineage == ours.lineage && stored.view.epoch >= ours.epoch {
            self.commit(stored);
        }
    }

    fn commit(&self, stored: StoredState) {
        self.change(|state| state.commit(stored, self.runtime.now()));
    }
}

async fn load(
    runtime: &dyn Runtime,
    store: &dyn Store,
) -> Result<Option<(Revision, StoredState)>, StoreError> {
    let found = in_time(runtime, store.load()).await?;
    found.map(|(revision, json)| Ok((revision, StoredState::decode(&json)?))).transpose()
}

async fn replace(
    runtime: &dyn Runtime,
    store: &dyn Store,
    expected: Option<Revision>,
    stored: &StoredState,
) -> Result<Revision, StoreError> {
    in_time(runtime, store.replace(expected, stored.encode()?)).await
}

async fn in_time<T>(
    runtime: &dyn Runtime,
    request: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    let answer = runtime.before(runtime.now() + STORE_TIMEOUT, request).await;
    answer.unwrap_or_else(|| Err(StoreError::Failed(format!("no answer within {STORE_TIMEOUT:?}"))))
}
