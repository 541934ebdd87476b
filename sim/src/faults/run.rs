//! One seed: start a ring, hurt it, heal it, demand that it works, and check all that apps saw.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use coopcache_mesh::spec::FaultTolerance;
use coopcache_mesh::view::Role;
use coopcache_mesh::{MemberId, Scope, Source, Want};
use futures::future::join_all;
use parking_lot::Mutex;

use super::losses::Losses;
use super::plan::{BLOCK, Family, Plan, TERM};
use super::workload::{Journal, key};
use crate::world::{Disk, Pod, PodSpec, Step, World};

/// What one seed did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    /// The same in every replay.
    pub digest: u64,
    pub combination: String,
    /// Reads and writes that were answered and checked.
    pub requests: usize,
    pub counters: BTreeMap<String, u64>,
    /// The kinds of request that were sent.
    pub kinds: BTreeSet<Arc<str>>,
    pub crashed_at: BTreeSet<Step>,
}

/// Runs one seed. The error says which promise was broken.
pub fn run_seed(family: Family, seed: u64) -> Result<Outcome, String> {
    let plan = Plan::new(family, seed);
    let play = || World::run(plan.setting.clone(), async |world| Run::new(world, family, plan).play().await);
    catch_unwind(AssertUnwindSafe(play)).unwrap_or_else(|panic| {
        let text =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(text.unwrap_or("a panic").to_owned())
    })
}

pub(super) struct Run {
    pub world: Arc<World>,
    pub family: Family,
    pub plan: Plan,
    pub journal: Mutex<Journal>,
    pub losses: Mutex<Losses>,
    /// Whether apps make requests.
    pub busy: AtomicBool,
    /// The member of each request that is under way.
    pub in_flight: Mutex<Vec<MemberId>>,
    pub leaving: Mutex<BTreeSet<MemberId>>,
    /// The levels that have been asked for since the ring was last steady.
    pub levels: Mutex<Vec<FaultTolerance>>,
    pub crashed_at: Mutex<BTreeSet<Step>>,
    /// Those of pods that have ended for good.
    pub spare_disks: Mutex<Vec<Arc<Disk>>>,
}

impl Run {
    fn new(world: &Arc<World>, family: Family, plan: Plan) -> Arc<Self> {
        Arc::new(Self {
            world: world.clone(),
            family,
            levels: Mutex::new(vec![plan.setting.spec.fault_tolerance]),
            plan,
            journal: Mutex::default(),
            losses: Mutex::default(),
            busy: AtomicBool::new(true),
            in_flight: Mutex::default(),
            leaving: Mutex::default(),
            crashed_at: Mutex::default(),
            spare_disks: Mutex::default(),
        })
    }

    pub fn start_pod(&self, spec: PodSpec) -> Arc<Pod> {
        let dice = &self.world.dice;
        let new = || Disk::new(dice, dice.pick(&[16, 128, 4096]) * BLOCK as u64);
        let disk = dice.chance(self.plan.disks).then(|| self.spare_disks.lock().pop().unwrap_or_else(new));
        self.world.start_pod_on(spec, disk)
    }

    pub fn is_leaving(&self, pod: &Pod) -> bool {
        self.leaving.lock().contains(&pod.id)
    }

    pub fn weakest_level(&self) -> FaultTolerance {
        let levels = self.levels.lock();
        let weakest_first = [FaultTolerance::A, FaultTolerance::B, FaultTolerance::C];
        weakest_first.into_iter().find(|level| levels.contains(level)).unwrap_or_default()
    }

    /// What all else rests on: while anyone has a lease for a view, nobody takes it for retired.
    pub fn check_ring_leases(&self) {
        let pods = self.world.pods();
        let settled = pods.iter().filter_map(|pod| Some(pod.ring_state()?.settled)).max().unwrap_or(0);
        for pod in pods.iter().filter(|pod| pod.has_lease()) {
            let epoch = pod.ring_state().map_or(0, |state| state.ring.epoch());
            assert!(
                epoch >= settled,
                "process {} has a lease for view {epoch}, which has retired",
                pod.pid()
            );
        }
    }

    async fn play(self: Arc<Self>) -> Result<Outcome, String> {
        let (world, dice) = (&self.world, &self.world.dice);
        tracing::debug!("starts as {}", self.plan.combination());
        world.bucket.lock().has_tiny_pages = self.plan.setting.seed.is_multiple_of(2);
        self.fill_origin();
        for (node, zone) in (0..self.plan.nodes).zip(["a", "b", "c"][..self.plan.zones].iter().cycle()) {
            world.set_zone(node, zone);
        }
        for &spec in &self.plan.pods {
            self.start_apps(&self.start_pod(spec));
        }
        world.sleep(dice.up_to(TERM)).await;
        for _ in 0..dice.pick(&[1, 1, 2]) {
            match self.family.write_back && dice.chance(0.6) {
                true => self.single_loss().await,
                false => self.storm().await,
            }
            self.heal().await;
        }
        self.demand_service().await?;
        self.empty_the_ring().await?;
        self.check()?;
        Ok(Outcome {
            digest: world.executor.digest(),
            combination: self.plan.combination(),
            requests: self.answered(),
            counters: world.counters(),
            kinds: world.traffic.lock().0.keys().cloned().collect(),
            crashed_at: self.crashed_at.lock().clone(),
        })
    }

    async fn heal(self: &Arc<Self>) {
        let world = &self.world;
        if !world.pods().iter().any(|pod| pod.spec.role == Role::Home) {
            self.start_apps(&self.start_pod(PodSpec { role: Role::Home, ..self.plan.pods[0] }));
        }
        // Late messages and overdue verdicts may still upset a ring that looks steady.
        loop {
            world.steady().await;
            let epoch = world.view().map(|view| view.epoch);
            world.sleep(world.term().max(TERM) * 2).await;
            if world.is_steady() && epoch == world.view().map(|view| view.epoch) {
                break;
            }
            assert!(world.now() < Duration::from_secs(300), "the ring never comes to rest");
        }
        tracing::debug!("the ring has healed");
        for (at, member) in world.take_evictions() {
            let pod = world.pod(member).expect("views name only members that have run");
            self.losses.lock().note(pod.spec.node, at);
        }
        self.losses.lock().note_repair(world.now());
        *self.levels.lock() = vec![world.spec().fault_tolerance];
    }

    /// On a healed ring every request succeeds, and hits return.
    async fn demand_service(self: &Arc<Self>) -> Result<(), String> {
        let world = &self.world;
        self.busy.store(false, Relaxed);
        let is_idle = || self.in_flight.lock().iter().all(|&id| !world.pods().iter().any(|pod| pod.id == id));
        world.until(TERM * 60, is_idle).await.ok_or("requests hang on a healed ring")?;
        let pods = world.pods();
        let serve = |(index, pod): (usize, &Arc<Pod>)| {
            let run = self.clone();
            pod.run(move |pod| async move { run.exercise(&pod, index).await })
        };
        join_all(pods.iter().enumerate().map(serve)).await.into_iter().flatten().collect()
    }

    async fn exercise(&self, pod: &Pod, index: usize) -> Result<(), String> {
        let failed = |error| format!("a request fails at process {} on a healed ring: {error}", pod.pid());
        let whole = || Want::Bytes(0..u64::MAX);
        // Other members write the same keys, and a read that an overwrite breaks off is no fault.
        self.read(pod, &key(self.world.dice.below(self.plan.keys)), whole(), false).await.map_err(failed)?;
        let fresh = key(format!("fresh-{index}"));
        let reused = self.world.dice.chance(0.3).then(|| key(index % self.plan.keys));
        for key in reused.iter().chain([&fresh]) {
            let written = self.put(pod, key, self.object_of(40)).await;
            if !written.is_acknowledged() {
                return Err(failed(format!("{written:?}")));
            }
        }
        for _ in 0..8 {
            let response = self.read(pod, &fresh, whole(), false).await.map_err(failed)?;
            if response.source.is_some_and(|source| source != Source::Miss) {
                return Ok(());
            }
            self.world.sleep(TERM / 8).await;
        }
        Err(format!("hits do not return at process {} on a healed ring", pod.pid()))
    }

    /// Gets all dirty data to the origin, by a flush or by stopping every pod at once.
    async fn empty_the_ring(&self) -> Result<(), String> {
        let pods = self.world.pods();
        if self.world.dice.chance(0.5) {
            let flushed =
                pods[0].run(|pod| async move { pod.member.flush(Scope::Prefix(String::new())).await });
            flushed
                .await
                .transpose()
                .map_err(|reason| format!("a flush fails on a healed ring: {reason}"))?;
        } else if join_all(pods.iter().map(|pod| self.terminate(pod))).await.contains(&false) {
            return Err("a member of a healed ring could not leave in time".into());
        }
        Ok(())
    }
}
