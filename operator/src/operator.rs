//! One replica, from start to shutdown.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Context;
use coopcache_coordinator::server::Server;
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, Client, Config};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;

use crate::admission::TokenAdmission;
use crate::certificates::Certificates;
use crate::election::Election;
use crate::inject::Installation;
use crate::metrics::Metrics;
use crate::rings::Rings;
use crate::settings::{ADMIN_PORT, COORDINATOR_PORT, WEBHOOK_PORT};
use crate::{Settings, api, http};

const RETRY_AFTER: Duration = Duration::from_secs(1);
const START_ATTEMPTS: u32 = 20;
const CHECK_CERTIFICATES_EVERY: Duration = Duration::from_secs(5);
const CHECK_READINESS_EVERY: Duration = Duration::from_secs(5);
/// The API server keeps calling a pod's webhooks for a moment after that pod is told to stop.
const LINGER: Duration = Duration::from_secs(5);

/// What the parts of a replica share.
pub struct Operator {
    pub client: Client,
    pub settings: Settings,
    pub certificates: Certificates,
    pub metrics: Metrics,
    /// The API server trusts this replica's webhooks.
    pub is_ready: AtomicBool,
    native_sidecars: bool,
}

impl Operator {
    async fn start(client: &Client, settings: &Settings) -> anyhow::Result<Self> {
        let version = api::call(client.apiserver_version()).await?.git_version;
        let native_sidecars = settings.sidecar_mode.is_native(&version);
        let certificates = Certificates::load(client.clone(), settings.clone()).await?;
        tracing::info!(kubernetes = version, native_sidecars, "started");
        Ok(Self {
            client: client.clone(),
            settings: settings.clone(),
            certificates,
            metrics: Metrics::new()?,
            is_ready: AtomicBool::new(false),
            native_sidecars,
        })
    }

    /// Tries for a while, since replicas race to create the Secret and RBAC may be a moment late.
    async fn start_patiently(client: &Client, settings: &Settings) -> anyhow::Result<Self> {
        for _ in 1..START_ATTEMPTS {
            match Self::start(client, settings).await {
                Ok(operator) => return Ok(operator),
                Err(error) => tracing::warn!("cannot start yet: {error:#}"),
            }
            sleep(RETRY_AFTER).await;
        }
        Self::start(client, settings).await
    }

    pub fn installation(&self) -> Installation {
        Installation {
            image: self.settings.sidecar_image.clone(),
            coordinator: format!("{}:{COORDINATOR_PORT}", self.settings.service_host()),
            ca_bundle: self.certificates.current().authority.bundle(),
            native: self.native_sidecars,
            user: self.settings.sidecar_user,
            any_address: self.settings.any_address(),
        }
    }

    async fn listen(&self, port: u16) -> anyhow::Result<TcpListener> {
        let listener = TcpListener::bind((self.settings.any_address(), port)).await;
        listener.with_context(|| format!("cannot listen on port {port}: run one replica in each pod"))
    }

    async fn keep_certificates(&self, server: &Server) -> Infallible {
        loop {
            let pass = async {
                if let Some(authority) = self.certificates.refresh().await? {
                    server.set_authority(authority)?;
                }
                self.certificates.publish().await
            };
            match pass.await {
                Ok(()) => self.is_ready.store(true, Relaxed),
                Err(error) => tracing::warn!("cannot bring the certificates up to date: {error:#}"),
            }
            let expiry = self.certificates.current().authority.expires().duration_since(UNIX_EPOCH);
            self.metrics.authority_expiry.set(expiry.unwrap_or_default().as_secs().cast_signed());
            sleep(if self.is_ready.load(Relaxed) { CHECK_CERTIFICATES_EVERY } else { RETRY_AFTER }).await;
        }
    }

    /// Waits until this replica's Pod is Ready, or is not. An API server that does not answer says neither.
    async fn until_readiness_is(&self, wanted: bool, check_every: Duration) {
        let pods = Api::<Pod>::namespaced(self.client.clone(), &self.settings.namespace);
        let is_ready = |pod: Pod| {
            let conditions = pod.status.and_then(|status| status.conditions).unwrap_or_default();
            conditions.iter().any(|condition| condition.type_ == "Ready" && condition.status == "True")
        };
        while !api::call(pods.get(&self.settings.pod)).await.is_ok_and(|pod| is_ready(pod) == wanted) {
            sleep(check_every).await;
        }
    }

    /// Members dial the Service, which leads only to Ready pods, so only those may lead.
    async fn lead_in_turn(&self, election: &mut Election, rings: &Arc<Rings>) -> anyhow::Result<Infallible> {
        loop {
            self.until_readiness_is(true, RETRY_AFTER).await;
            let term = election.win().await;
            tracing::info!("leading");
            self.metrics.leader.set(1);
            tokio::select! {
                () = election.hold(&term) => tracing::warn!("lost the lease"),
                () = self.until_readiness_is(false, CHECK_READINESS_EVERY) => tracing::warn!("not Ready"),
                Err(error) = rings.run(&term) => return Err(error),
            }
            self.metrics.leader.set(0);
            election.resign().await.ok();
        }
    }
}

/// Runs one replica until SIGTERM.
pub async fn run(settings: Settings) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut config =
        Config::incluster().context("this is not a pod with a service account: install the chart")?;
    // A silent retry would make a compare-and-swap that succeeded look like a conflict.
    config.default_retry = false;
    let client = Client::try_from(config)?;
    let operator = tokio::select! {
        operator = Operator::start_patiently(&client, &settings) => Arc::new(operator?),
        _ = terminate.recv() => return Ok(()),
    };

    let rings = Arc::new(Rings::new(operator.clone()));
    let admission = Arc::new(TokenAdmission::new(operator.clone(), rings.clone()));
    let server = Server::new(operator.certificates.current().authority.clone(), admission, rings.clone())?;
    tokio::spawn(server.clone().serve(operator.listen(COORDINATOR_PORT).await?));
    tokio::spawn(http::serve_webhooks(operator.listen(WEBHOOK_PORT).await?, operator.clone()));
    tokio::spawn(http::serve_admin(operator.listen(ADMIN_PORT).await?, operator.clone()));

    let mut election = Election::new(client, &settings);
    let outcome = tokio::select! {
        never = operator.keep_certificates(&server) => match never {},
        Err(error) = operator.lead_in_turn(&mut election, &rings) => Err(error),
        _ = terminate.recv() => Ok(()),
    };
    tracing::info!("stopping");
    operator.metrics.leader.set(0);
    if let Err(error) = election.resign().await {
        tracing::warn!(%error, "cannot release the lease, so the next leader must wait it out");
    }
    sleep(LINGER).await;
    outcome
}
