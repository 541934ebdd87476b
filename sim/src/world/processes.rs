//! Starts and ends members and coordinators, as Kubernetes would.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use coopcache_coordinator::{Coordinator, Setup};
use coopcache_mesh::disk::Volume;
use coopcache_mesh::feature::Release;
use coopcache_mesh::host::Runtime;
use coopcache_mesh::membership::RingState;
use coopcache_mesh::memory::Memory;
use coopcache_mesh::spec::CacheSpec;
use coopcache_mesh::view::{Role, View};
use coopcache_mesh::{Host, Member, MemberId, PodId};
use futures::future::BoxFuture;
use tokio::sync::oneshot;

use super::World;
use super::disk::{Disk, Mount};
use super::executor::{Life, Pid, Process};
use super::network::Socket;
use super::origin::OriginClient;
use super::store::StoreClient;

/// How often a coordinator's operator looks at the spec and at the pods.
const RECONCILE_EVERY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
pub struct PodSpec {
    pub node: usize,
    pub role: Role,
    pub memory: u64,
}

/// One run of a sidecar, and the app beside it.
pub struct Pod {
    pub id: MemberId,
    pub spec: PodSpec,
    pub member: Member,
    pub disk: Option<Arc<Disk>>,
    /// The cache's spec when the process started.
    pub first_spec: Arc<CacheSpec>,
    pub(super) process: Arc<Process>,
    pub(super) origin: Arc<OriginClient>,
    /// What it reports. `None` for the first release.
    release: Option<Release>,
}

impl Pod {
    pub fn pid(&self) -> Pid {
        self.process.pid
    }

    pub fn life(&self) -> Life {
        self.process.life()
    }

    pub fn ring_state(&self) -> Option<Arc<RingState>> {
        self.member.membership().ring_state()
    }

    /// Another name for [`Self::ring_state`].
    pub fn standing(&self) -> Option<Arc<RingState>> {
        self.ring_state()
    }

    pub fn has_lease(&self) -> bool {
        self.member.membership().lease_until() > self.process.now()
    }

    /// Runs `work` in this pod's process. `None` if the process dies first.
    pub fn run<T, F>(self: &Arc<Self>, work: impl FnOnce(Arc<Self>) -> F) -> BoxFuture<'static, Option<T>>
    where
        T: Send + 'static,
        F: Future<Output = T> + Send + 'static,
    {
        let (done, output) = oneshot::channel();
        let work = work(self.clone());
        self.process.spawn(Box::pin(async move { drop(done.send(work.await)) }));
        Box::pin(async move { output.await.ok() })
    }
}

/// A coordinator that leads or has led.
#[derive(Clone)]
pub struct Leader {
    pub coordinator: Arc<Coordinator>,
    pub(super) process: Arc<Process>,
}

impl Leader {
    pub fn pid(&self) -> Pid {
        self.process.pid
    }
}

#[derive(Default)]
pub(super) struct Leaders {
    pub all: Vec<Leader>,
    elected: Option<Pid>,
}

impl World {
    fn start_process(&self) -> Arc<Process> {
        let drift = self.setting.drift;
        self.executor.start_process(1_000_000 - drift + self.dice.pick(&[0, drift, 2 * drift]))
    }

    pub fn start_pod(self: &Arc<Self>, spec: PodSpec) -> Arc<Pod> {
        self.start_pod_on(spec, None)
    }

    /// Starts a pod on a disk, which may be new or one that a dead pod had.
    pub fn start_pod_on(self: &Arc<Self>, spec: PodSpec, disk: Option<Arc<Disk>>) -> Arc<Pod> {
        self.start_new_pod(
            spec,
            disk,
            Some(Release { features: self.catalogue.names(), ..Release::current() }),
        )
    }

    /// Starts a member that reports no release, as those of the first release do.
    pub fn start_first_release_pod(self: &Arc<Self>, spec: PodSpec) -> Arc<Pod> {
        self.start_new_pod(spec, None, None)
    }

    fn start_new_pod(
        self: &Arc<Self>,
        spec: PodSpec,
        disk: Option<Arc<Disk>>,
        release: Option<Release>,
    ) -> Arc<Pod> {
        let pod = PodId(u128::from(self.dice.bits() >> 32));
        self.start_member(MemberId { pod, incarnation: 1 }, spec, disk, release)
    }

    /// Starts the next process of a pod whose last one is dead.
    pub fn restart(self: &Arc<Self>, pod: &Pod) -> Arc<Pod> {
        self.start_member(
            MemberId { incarnation: pod.id.incarnation + 1, ..pod.id },
            pod.spec,
            pod.disk.clone(),
            pod.release.clone(),
        )
    }

    fn start_member(
        self: &Arc<Self>,
        id: MemberId,
        spec: PodSpec,
        disk: Option<Arc<Disk>>,
        release: Option<Release>,
    ) -> Arc<Pod> {
        let process = self.start_process();
        tracing::debug!("process {} starts as {id:?} with {spec:?}", process.pid);
        let origin = Arc::new(OriginClient { world: self.clone(), pid: process.pid });
        let host = Host {
            id,
            address: format!("process-{}", process.pid),
            node: format!("node-{}", spec.node),
            role: spec.role,
            runtime: process.clone(),
            network: Arc::new(Socket {
                world: self.clone(),
                process: process.clone(),
                id,
                node: spec.node,
                release: release.clone(),
            }),
            origin: origin.clone(),
            memory: Memory::new(spec.memory),
            seed: self.dice.bits(),
            safeguards: self.setting.safeguards,
        };
        let first_spec = Arc::new(self.catalogue.baseline(&self.spec()));
        let volume =
            disk.clone().map(|disk| Arc::new(Mount { world: self.clone(), disk }) as Arc<dyn Volume>);
        let member = Member::start_in(self.zone_of(spec.node), host, first_spec.clone(), volume);
        let pod = Arc::new(Pod { id, spec, member, disk, first_spec, process, origin, release });
        self.pods.lock().insert(id, pod.clone());
        pod
    }

    pub fn pod(&self, id: MemberId) -> Option<Arc<Pod>> {
        self.pods.lock().get(&id).cloned()
    }

    /// Those that are not dead.
    pub fn pods(&self) -> Vec<Arc<Pod>> {
        self.pods.lock().values().filter(|pod| pod.life() != Life::Dead).cloned().collect()
    }

    pub fn set_life(&self, pid: Pid, life: Life) {
        tracing::debug!("process {pid} is {life:?}");
        self.executor.set_life(pid, life);
    }

    /// Kills a process along with its machine, so that nothing shows it to be dead.
    pub fn power_off(&self, pid: Pid) {
        self.dark.lock().insert(pid);
        let disk = self.pods().iter().find(|pod| pod.pid() == pid).and_then(|pod| pod.disk.clone());
        disk.into_iter().for_each(|disk| disk.cut_power(&self.dice));
        self.set_life(pid, Life::Dead);
    }

    /// The kubelet says that the member has ended.
    pub fn report_dead(&self, member: MemberId) {
        self.obituaries.lock().insert(member);
    }

    /// Sends SIGTERM, and SIGKILL after `grace`. True if the member ended in good time, with no dirty data.
    pub async fn terminate(&self, pod: &Arc<Pod>, grace: Duration) -> bool {
        tracing::debug!("process {} is asked to leave", pod.pid());
        let left = pod.run(|pod| async move {
            let deadline = pod.process.now() + grace;
            pod.member.leave(deadline).await && pod.process.now() < deadline
        });
        let in_time = tokio::select! {
            biased;
            left = left => left.unwrap_or(false),
            () = self.sleep(grace * 2) => false,
        };
        self.set_life(pod.pid(), Life::Dead);
        self.report_dead(pod.id);
        in_time
    }

    /// The coordinator that leads, once it has started.
    pub fn leader(&self) -> Option<Leader> {
        let leaders = self.leaders.lock();
        leaders.all.iter().rfind(|leader| Some(leader.pid()) == leaders.elected).cloned()
    }

    /// Connections outlast a failover, so some requests still go to the leader before.
    pub(super) fn reach_coordinator(&self) -> Option<Leader> {
        let stray = self.dice.chance(self.weather().late_messages * 4.0);
        let former = stray.then(|| self.leaders.lock().all.iter().nth_back(1).cloned());
        former.flatten().or_else(|| self.leader())
    }

    /// Takes the leadership from whoever has it. That process lives on unless it is killed.
    pub fn depose(&self) {
        tracing::debug!("nobody leads");
        self.leaders.lock().elected = None;
    }

    /// Starts a new coordinator, and makes it the leader.
    pub fn elect(self: &Arc<Self>) {
        let process = self.start_process();
        tracing::debug!("process {} leads", process.pid);
        self.leaders.lock().elected = Some(process.pid);
        self.executor.spawn(process.pid, self.clone().operate(process));
    }

    /// What the operator does for a coordinator.
    async fn operate(self: Arc<Self>, process: Arc<Process>) {
        let (world, pid) = (self.clone(), process.pid);
        let is_leader = Arc::new(move || world.leaders.lock().elected == Some(pid));
        let mut spec = self.spec();
        let coordinator = loop {
            let setup = Setup {
                runtime: process.clone(),
                store: Arc::new(StoreClient(self.clone())),
                is_leader: is_leader.clone(),
                spec: (*spec).clone(),
                one_machine: self.setting.one_machine,
            };
            match Coordinator::start_with(self.catalogue, setup).await {
                Ok(coordinator) => break coordinator,
                Err(_) if is_leader() => self.sleep(RECONCILE_EVERY).await,
                Err(_) => return,
            }
        };
        self.leaders.lock().all.push(Leader { coordinator: coordinator.clone(), process });
        let mut zones = BTreeMap::new();
        while is_leader() {
            if !Arc::ptr_eq(&spec, &self.spec()) {
                spec = self.spec();
                coordinator.set_spec((*spec).clone());
            }
            if zones != self.pod_zones() {
                zones = self.pod_zones();
                coordinator.set_pod_zones(zones.clone());
            }
            let known = coordinator.known_members();
            for &member in known.iter().filter(|member| self.obituaries.lock().contains(member)) {
                coordinator.report_dead(member);
            }
            self.sleep(RECONCILE_EVERY).await;
        }
        self.sleep(self.term() * 2).await;
        coordinator.stop();
    }

    /// Of the pods whose nodes have zones.
    fn pod_zones(&self) -> BTreeMap<PodId, Option<String>> {
        let pods = self.pods.lock();
        let zones = pods.values().map(|pod| (pod.id.pod, self.zone_of(pod.spec.node)));
        zones.filter(|(_, zone)| zone.is_some()).collect()
    }

    /// The leader's view, if there is a leader.
    pub fn view(&self) -> Option<View> {
        Some(self.leader()?.coordinator.snapshot().view)
    }

    /// Whether the view has the wanted spec and just the live members, each in its role, with a
    /// lease and with nothing uncertain.
    pub fn is_steady(&self) -> bool {
        let pods = self.pods();
        let Some(state) = pods.first().and_then(|pod| pod.ring_state()) else { return false };
        let view = &state.ring.view;
        let follows = |pod: &Arc<Pod>| {
            let has_role = view.member(pod.id).is_some_and(|info| info.role == pod.spec.role);
            has_role && pod.has_lease() && pod.ring_state().is_some_and(|its| its.certain == view.epoch)
        };
        let has_old_member = pods.iter().any(|pod| pod.release.is_none());
        let features =
            if has_old_member { Default::default() } else { self.catalogue.asked_by(&self.spec()) };
        let has_spec =
            view.features == features && *view.spec == self.catalogue.restrict(&self.spec(), &features);
        let as_wanted = view.members.len() == pods.len() && has_spec && !view.is_draining();
        as_wanted && pods.iter().all(follows) && self.view().is_some_and(|newest| newest.epoch == view.epoch)
    }

    /// Starts `count` homes, each on a node of its own, and waits until the ring is steady.
    pub async fn start_ring(self: &Arc<Self>, count: usize, memory: u64) -> Vec<Arc<Pod>> {
        let pods =
            (0..count).map(|node| self.start_pod(PodSpec { node, role: Role::Home, memory })).collect();
        self.steady().await;
        pods
    }

    /// # Panics
    /// If the ring does not become steady.
    pub async fn steady(&self) -> Duration {
        let limit = self.term() * 20 + self.spec().settling_time() * 4;
        self.until(limit, || self.is_steady()).await.unwrap_or_else(|| {
            let snapshot = self.leader().map(|leader| leader.coordinator.snapshot());
            panic!("the ring is not steady after {limit:?}: {snapshot:?}")
        })
    }
}
