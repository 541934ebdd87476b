//! One member in a real process: the mesh, joined to its three ports and to the origin.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use coopcache_coordinator::TokioRuntime;
use coopcache_coordinator::client::{Client, Invitation};
use coopcache_mesh::disk::Volume;
use coopcache_mesh::host::Safeguards;
use coopcache_mesh::membership::RingState;
use coopcache_mesh::memory::Memory;
use coopcache_mesh::spec::{CacheSpec, OriginSpec};
use coopcache_mesh::view::Role;
use coopcache_mesh::{Host, Member, MemberId, Moment, PodId};
use futures::FutureExt;
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::backend::Backend;
use crate::hub::Hub;
use crate::memo::{Memo, Saved};
use crate::origin::{self, OriginClient};
use crate::parts::Parts;
use crate::peers::Peers;
use crate::stores::Stores;
use crate::{admin, process, s3, warm};

/// How long S3 requests wait for a first view from a coordinator that does not answer.
const FIRST_VIEW_TIMEOUT: Duration = Duration::from_secs(1);
const REPORT_EVERY: Duration = Duration::from_secs(1);
/// How often an origin that has failed is tried again, so that the status clears by itself.
const PROBE_EVERY: Duration = Duration::from_secs(15);
/// A lingering member takes this much silence to mean that its app has ended.
const LINGER_IDLE_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Setup {
    pub invitation: Invitation,
    /// Used until the first view arrives.
    pub spec: CacheSpec,
    pub pod: PodId,
    /// Where peers reach `peer`.
    pub address: String,
    pub node: String,
    pub role: Role,
    pub memory: u64,
    pub disk: Option<Arc<dyn Volume>>,
    /// The time between being told to stop and being killed.
    pub grace: Duration,
    pub memo: Option<Memo>,
    pub origin: origin::Settings,
    pub on_access: Option<s3::AccessHook>,
    pub s3: TcpListener,
    pub peer: TcpListener,
    pub admin: TcpListener,
}

pub struct Sidecar {
    parts: Arc<Parts>,
    s3: JoinHandle<()>,
    stop_s3: CancellationToken,
    _background: JoinSet<()>,
}

impl Sidecar {
    /// Joins the ring in the background, and serves as soon as the first attempt has ended.
    pub fn start(setup: Setup) -> Result<Self> {
        Self::start_in(None, setup)
    }

    /// As [`Self::start`], for a member that has been told its zone.
    pub fn start_in(zone: Option<String>, setup: Setup) -> Result<Self> {
        let started = SystemTime::UNIX_EPOCH.elapsed().context("the clock is set before 1970")?;
        let id = MemberId { pod: setup.pod, incarnation: started.as_nanos() as u64 };
        let cache = setup.invitation.cache.clone();
        let coordinator = Client::new(setup.invitation, id)
            .context("the certificate authority in the join file or COOPCACHE_CA is not usable")?;
        let peers = Peers::new(id.pod, coordinator);
        // The one place that picks the kind of store.
        let s3_client = OriginClient::new(&setup.spec.origin, setup.origin.clone())?;
        let (origin, hub): (Arc<dyn Backend>, _) = (s3_client.clone(), Hub::new(setup.origin));
        let stores = Arc::new(Stores { store: origin.clone(), hub: hub.clone() });
        let registry = prometheus::Registry::new();
        let front_door = s3::Metrics::new(&registry, setup.on_access)?;
        process::trim_heap_within(setup.memory);
        process::prefault_blocks();
        let host = Host {
            id,
            address: setup.address,
            node: setup.node,
            role: setup.role,
            runtime: Arc::new(TokioRuntime),
            network: peers.clone(),
            origin: stores.clone(),
            memory: Memory::new(setup.memory),
            seed: id.incarnation ^ id.pod.0 as u64,
            safeguards: Safeguards::default(),
        };
        let saved = setup.memo.as_ref().and_then(Memo::read);
        let Saved { spec, disbanded } = saved.unwrap_or(Saved { spec: setup.spec.into(), disbanded: false });
        host.origin.configure(&spec.origin);
        let member = Member::start_in(zone, host, spec, setup.disk);
        hub.attach(member.clone());
        member.set_grace(setup.grace);
        if disbanded {
            member.membership().dismiss();
        }
        let stop_s3 = CancellationToken::new();
        let s3 = s3::serve_with_hub(
            setup.s3,
            member.clone(),
            s3_client,
            Some(hub),
            front_door.clone(),
            stop_s3.clone(),
        );
        // Wait briefly for the first view before serving. The starting spec may be from before
        // write-back was turned on, and a read under it would miss writes that the origin lacks.
        let introduced = member.membership().clone().introduced(member.host().now() + FIRST_VIEW_TIMEOUT);
        let s3 = introduced.then(|()| s3);

        let (leaving, grace) = (AtomicBool::new(false), setup.grace);
        let parts =
            Arc::new(Parts { cache, member, origin, stores, peers, front_door, registry, leaving, grace });
        admin::top::answer_peers(&parts);
        let mut background = JoinSet::new();
        if let Some(memo) = setup.memo {
            background.spawn(memo.keep_saving(parts.member.clone()));
        }
        background.spawn(parts.peers.clone().serve(setup.peer, parts.member.clone()));
        background.spawn(admin::serve(setup.admin, parts.clone()));
        background.spawn(warm::preload(parts.member.clone(), parts.stores.clone()));
        background.spawn(keep_reporting(parts.clone()));
        background.spawn(keep_probing(parts.clone()));
        background.spawn(probe_changes(parts.member.clone(), parts.origin.clone()));
        Ok(Self { parts, s3: tokio::spawn(s3), stop_s3, _background: background })
    }

    pub fn member(&self) -> &Member {
        &self.parts.member
    }

    /// For `--linger`: hands its keys over at once, then serves the app until that goes quiet or the
    /// time is up.
    pub async fn linger(&self) {
        let max_wait = self.parts.time_to_step_aside();
        let quiet = async {
            let (mut begun, mut since) = (0, Instant::now());
            while since.elapsed() < LINGER_IDLE_TIMEOUT.min(max_wait / 2) {
                sleep(Duration::from_millis(100)).await;
                let activity = self.parts.front_door.activity();
                if activity != (begun, 0) {
                    (begun, since) = (activity.0, Instant::now());
                }
            }
        };
        let _ = tokio::join!(self.parts.step_aside(), timeout(max_wait, quiet));
    }

    /// Answers the requests in flight, for up to half the time that is left, then leaves the ring.
    /// It is an error to leave with writes that neither the origin nor another member has taken.
    pub async fn stop(mut self, deadline: Instant) -> Result<()> {
        let left = || deadline.saturating_duration_since(Instant::now());
        self.parts.leaving.store(true, Relaxed);
        self.stop_s3.cancel();
        if timeout_at(deadline - left() / 2, &mut self.s3).await.is_err() {
            tracing::warn!("breaking off S3 requests that are still in flight");
            self.s3.abort();
        }
        let leave = self.member().leave(self.member().host().now() + left());
        let (is_clean, _) = tokio::join!(leave, timeout(left() / 4, self.parts.origin.tidy()));
        ensure!(is_clean, "acknowledged writes may be lost. The log names each key, and counts them");
        Ok(())
    }
}

/// Adds what the mesh cannot see, such as hits at the front door, to the heartbeat for the coordinator.
async fn keep_reporting(parts: Arc<Parts>) {
    loop {
        parts.member.annotate(|report| {
            report.hits = parts.front_door.hits();
            report.misses = parts.front_door.misses();
            report.origin_error = parts.store_error().or_else(|| parts.stores.hub.last_error());
            report.written_through = parts.written_through();
        });
        parts.front_door.hot.stop_if_unwatched(Instant::now().into_std());
        sleep(REPORT_EVERY).await;
    }
}

/// Probes the origin at the start, and again while it fails. A failure is no reason
/// to exit, since the store may come up after the pod does.
async fn keep_probing(parts: Arc<Parts>) {
    let Parts { member, origin, stores, .. } = &*parts;
    let fails = async || !member.spec().origin.is_none() && origin.probe().await.is_err();
    let mut has_failed = fails().await;
    loop {
        sleep(PROBE_EVERY).await;
        if has_failed || origin.last_error().is_some() {
            has_failed = fails().await;
        }
        stores.hub.probe().await;
    }
}

/// Tries an origin as soon as the spec changes it, so that the status shows a mistake before an app does.
async fn probe_changes(member: Member, origin: Arc<dyn Backend>) {
    let access = |it: &RingState| OriginSpec { revalidate_after: None, ..it.ring.view.spec.origin.clone() };
    let mut known = None;
    while let Some(state) = member.membership().wait_for(Moment::NEVER, |it| Some(access(it)) != known).await
    {
        if known.replace(access(&state)).is_some() && !state.ring.view.spec.origin.is_none() {
            origin.probe().await.ok();
        }
    }
}
