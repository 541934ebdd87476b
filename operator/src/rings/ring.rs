//! The reconciler of one cache, from its first view until it has disbanded.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopcache_coordinator::store::Store;
use coopcache_coordinator::{Coordinator, Setup, TokioRuntime};
use coopcache_mesh::host::Runtime;
use coopcache_mesh::spec::{CacheSpec, SpecError};
use coopcache_mesh::{Moment, PodId};
use futures::future::BoxFuture;
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::jiff::Timestamp;
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use tracing::{Instrument, Span};

use super::dedicated::DedicatedMembers;
use super::leadership::Leadership;
use super::store::RingStore;
use crate::api;
use crate::inject::Sidecar;
use crate::observe::{NoRing, Observed, Publisher};
use crate::pods::{MissingPods, Pods};
use crate::resource::{CacheId, StoredCache};
use crate::variables::conceal;
use crate::workload::Workload;

pub struct Ring {
    leadership: Arc<Leadership>,
    id: CacheId,
    store: Arc<RingStore>,
    /// With the time at which it started.
    coordinator: Option<(Arc<Coordinator>, Instant)>,
    /// The generation whose spec the coordinator has.
    generation: Option<i64>,
    is_deleted: bool,
    missing_pods: MissingPods,
    dedicated: DedicatedMembers,
    publisher: Publisher,
}

/// The real runtime, with the cache's name on what its tasks log.
struct Labelled(Span);

impl Runtime for Labelled {
    fn now(&self) -> Moment {
        TokioRuntime.now()
    }

    fn sleep_until(&self, moment: Moment) -> BoxFuture<'static, ()> {
        TokioRuntime.sleep_until(moment)
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task.instrument(self.0.clone()));
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        if let Some((coordinator, _)) = &self.coordinator {
            coordinator.stop();
        }
        self.leadership.rings.write().remove(&self.id);
        self.leadership.operator.metrics.caches.lock().remove(&self.id);
    }
}

impl Ring {
    pub(super) fn new(leadership: Arc<Leadership>, id: CacheId) -> Self {
        Self {
            store: Arc::new(RingStore::new(leadership.operator.clone(), id.clone())),
            leadership,
            id,
            coordinator: None,
            generation: None,
            is_deleted: false,
            missing_pods: MissingPods::default(),
            dedicated: DedicatedMembers::default(),
            publisher: Publisher::default(),
        }
    }

    pub async fn run(mut self) {
        let leadership = self.leadership.clone();
        loop {
            match leadership.paced(self.pass()).await {
                Ok(true) => return tracing::info!(cache = %self.id, "the ring has disbanded"),
                Ok(false) => {}
                Err(error) => {
                    tracing::warn!(cache = %self.id, "cannot reconcile the cache: {error:#}");
                    leadership.operator.metrics.reconcile_errors.inc();
                }
            }
        }
    }

    /// True once nothing is left of the ring.
    async fn pass(&mut self) -> anyhow::Result<bool> {
        if let Some(cache) = self.leadership.cache(&self.id).filter(|_| !self.is_deleted) {
            return self.reconcile(&cache).await.map(|()| false);
        }
        // Disbanding cannot be undone, so the watch's word is not enough.
        self.is_deleted = self.is_deleted || !self.id.exists(&self.leadership.operator.client).await?;
        if self.is_deleted { self.disband().await } else { Ok(false) }
    }

    async fn reconcile(&mut self, cache: &StoredCache) -> anyhow::Result<()> {
        let spec = cache.checked_spec();
        let coordinator = self.coordinate(spec.as_ref(), cache.metadata.generation).await;
        let Some(pods) = self.pods() else { return Ok(()) };
        if let Ok(coordinator) = &coordinator {
            coordinator.set_pod_names(pods.iter().map(|(&id, pod)| (id, pod.name.clone())).collect());
            let zones = self.leadership.nodes.lock().zones_of(&pods);
            coordinator.set_pod_zones(zones);
            self.report_deaths(coordinator, &pods).await?;
        }
        let operator = self.leadership.operator.clone();
        let (installation, id) = (&operator.installation(), &self.id.clone());
        if let Ok(spec) = &spec {
            let own_image = operator.settings.image.as_ref().unwrap_or(&installation.image);
            let wanted =
                Workload::of(Sidecar { installation, cache: id, spec }, operator.claim_owner, own_image);
            self.dedicated.keep(&operator.client, id, wanted).await;
        }

        let snapshot = coordinator.as_ref().map(|coordinator| coordinator.snapshot());
        // Members take a moment to find a new coordinator, which is no news for the status.
        if let (Ok(snapshot), Some((_, started))) = (&snapshot, &self.coordinator)
            && snapshot.reports.len() < snapshot.view.members.len()
            && started.elapsed() < snapshot.view.spec.lease_term().max(Duration::from_secs(5))
        {
            return Ok(());
        }
        let injected = spec.as_ref().ok().map(|spec| conceal(spec, id, &operator.certificates.salt()).spec);
        let sidecar = injected.as_ref().map(|spec| Sidecar { installation, cache: id, spec });
        let nodes_refusal = self.leadership.nodes.lock().refusal.clone();
        let observed = Observed {
            generation: cache.metadata.generation,
            spec: spec.as_ref(),
            digest: sidecar.map(|sidecar| sidecar.digest()),
            client_digest: sidecar.map(|sidecar| sidecar.client_digest()),
            ring: snapshot.as_ref().map_err(|&cause| cause),
            pods: &pods,
            nodes_refusal: nodes_refusal.as_deref(),
            rollout: self.dedicated.rollout(),
            now: Timestamp::now(),
        };
        let status = observed.status();
        let mut samples = status.samples();
        samples.extend(coordinator.iter().flat_map(|coordinator| coordinator.samples()));
        operator.metrics.caches.lock().insert(id.clone(), samples);
        Ok(self.publisher.publish(&operator, cache, status).await?)
    }

    async fn disband(&mut self) -> anyhow::Result<bool> {
        self.leadership.operator.metrics.caches.lock().remove(&self.id);
        let Some(coordinator) = self.resume().await? else { return Ok(true) };
        coordinator.disband();
        if let Some(pods) = self.pods() {
            self.report_deaths(&coordinator, &pods).await?;
        }
        if !coordinator.snapshot().disbanded {
            return Ok(false);
        }
        coordinator.stop();
        self.store.delete().await?;
        Ok(true)
    }

    /// `None` until the watch has listed them.
    fn pods(&self) -> Option<Pods> {
        let index = self.leadership.pods.lock();
        index.is_listed.then(|| index.of(&self.id))
    }

    /// The running coordinator, given the newest spec. A spec that is invalid leaves it the last good one.
    async fn coordinate(
        &mut self,
        spec: Result<&CacheSpec, &SpecError>,
        generation: Option<i64>,
    ) -> Result<Arc<Coordinator>, NoRing> {
        let failed = |error: anyhow::Error| NoRing::Store(format!("{error:#}"));
        let coordinator = match (self.resume().await.map_err(failed)?, spec) {
            (Some(coordinator), _) => coordinator,
            (None, Err(_)) => return Err(NoRing::InvalidSpec),
            (None, Ok(_)) if self.has_predecessor() => return Err(NoRing::Predecessor),
            (None, Ok(spec)) => self.start(for_members(spec)).await.map_err(failed)?,
        };
        if let Some(spec) = spec.ok().filter(|_| self.generation != generation) {
            coordinator.set_spec(for_members(spec));
            self.generation = generation;
        }
        Ok(coordinator)
    }

    /// An earlier cache of this name may still hold writes that readers of this one must see.
    fn has_predecessor(&self) -> bool {
        self.leadership.rings.read().keys().any(|other| other.has_name_of(&self.id) && *other != self.id)
    }

    /// The coordinator, if the ring has ever had one.
    async fn resume(&mut self) -> anyhow::Result<Option<Arc<Coordinator>>> {
        if let Some((coordinator, _)) = &self.coordinator {
            return Ok(Some(coordinator.clone()));
        }
        let Some((_, state)) = self.store.load().await? else { return Ok(None) };
        self.start(Coordinator::stored_spec(&state)?).await.map(Some)
    }

    async fn start(&mut self, spec: CacheSpec) -> anyhow::Result<Arc<Coordinator>> {
        let term = self.leadership.term.clone();
        let coordinator = Coordinator::start(Setup {
            runtime: Arc::new(Labelled(tracing::info_span!("ring", cache = %self.id))),
            store: self.store.clone(),
            is_leader: Arc::new(move || term.holds()),
            spec,
            one_machine: false,
        })
        .await?;
        tracing::info!(cache = %self.id, "coordinating");
        self.coordinator = Some((coordinator.clone(), Instant::now()));
        self.leadership.rings.write().insert(self.id.clone(), Some(coordinator.clone()));
        Ok(coordinator)
    }

    async fn report_deaths(&mut self, coordinator: &Coordinator, pods: &Pods) -> anyhow::Result<()> {
        let members = coordinator.known_members();
        for &member in &members {
            if pods.get(&member.pod).is_some_and(|pod| pod.proves_dead(member)) {
                coordinator.report_dead(member);
            }
        }
        let overdue = self.missing_pods.overdue(&members, pods, Instant::now());
        if overdue.is_empty() {
            return Ok(());
        }
        // A pod also leaves the watch when it loses its label, and it is no less alive for that.
        let all = Api::<Pod>::namespaced(self.leadership.operator.client.clone(), &self.id.namespace);
        let listed = api::call(all.list_metadata(&ListParams::default())).await?;
        let present: HashSet<_> = listed.iter().filter_map(|pod| PodId::parse(&pod.uid()?)).collect();
        for member in overdue {
            self.missing_pods.restart_timer(member);
            if !present.contains(&member.pod) {
                tracing::info!(cache = %self.id, %member, "a member's pod has been gone for a minute");
                coordinator.report_dead(member);
            }
        }
        Ok(())
    }
}

/// Every view carries the spec. How pods are made stays out of it, since `env` may hold secrets.
fn for_members(spec: &CacheSpec) -> CacheSpec {
    CacheSpec { sidecar: Default::default(), ..spec.clone() }
}
