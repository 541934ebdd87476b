//! One replica, from start to shutdown.

use std::convert::Infallible;
use std::sync::Arc;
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
use crate::election::Election;
use crate::operator::{Operator, RETRY_AFTER};
use crate::rings::Rings;
use crate::settings::{ADMIN_PORT, COORDINATOR_PORT, Settings, WEBHOOK_PORT};
use crate::{api, http};

const CHECK_CERTIFICATES_EVERY: Duration = Duration::from_secs(5);
const CHECK_READINESS_EVERY: Duration = Duration::from_secs(5);
/// The API server keeps calling a pod's webhooks for a moment after that pod is told to stop.
const LINGER: Duration = Duration::from_secs(5);

/// Runs one replica until SIGTERM.
pub async fn run(settings: Settings) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut config =
        Config::incluster().context("this is not a pod with a service account: install the chart")?;
    // A silent retry would make a compare-and-swap that succeeded look like a conflict.
    config.default_retry = false;
    let client = Client::try_from(config)?;
    let operator = tokio::select! {
        operator = Operator::start_with_retries(&client, &settings) => Arc::new(operator?),
        _ = terminate.recv() => return Ok(()),
    };

    let rings = Arc::new(Rings::new(operator.clone()));
    let admission = Arc::new(TokenAdmission::new(operator.clone(), rings.clone()));
    let server = Server::new(operator.certificates.current().authority.clone(), admission, rings.clone())?;
    tokio::spawn(server.clone().serve(listen(&operator, COORDINATOR_PORT).await?));
    tokio::spawn(http::serve_webhooks(listen(&operator, WEBHOOK_PORT).await?, operator.clone()));
    tokio::spawn(http::serve_admin(listen(&operator, ADMIN_PORT).await?, operator.clone()));

    let mut election = Election::new(client, &settings);
    let outcome = tokio::select! {
        never = keep_certificates(&operator, &server) => match never {},
        Err(error) = lead_when_elected(&operator, &mut election, &rings) => Err(error),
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

async fn listen(operator: &Operator, port: u16) -> anyhow::Result<TcpListener> {
    let listener = TcpListener::bind((operator.settings.any_address(), port)).await;
    listener.with_context(|| format!("cannot listen on port {port}: run one replica in each pod"))
}

async fn keep_certificates(operator: &Operator, server: &Server) -> Infallible {
    loop {
        let pass = async {
            if let Some(authority) = operator.certificates.refresh().await? {
                server.set_authority(authority)?;
            }
            operator.certificates.publish().await
        };
        match pass.await {
            Ok(()) => operator.is_ready.store(true, Relaxed),
            Err(error) => tracing::warn!("cannot bring the certificates up to date: {error:#}"),
        }
        let expiry = operator.certificates.current().authority.expires().duration_since(UNIX_EPOCH);
        operator.metrics.authority_expiry.set(expiry.unwrap_or_default().as_secs().cast_signed());
        sleep(if operator.is_ready.load(Relaxed) { CHECK_CERTIFICATES_EVERY } else { RETRY_AFTER }).await;
    }
}

/// Waits until this replica's Pod is Ready, or is not. An API server that does not answer says neither.
async fn until_readiness_is(operator: &Operator, wanted: bool, check_every: Duration) {
    let pods = Api::<Pod>::namespaced(operator.client.clone(), &operator.settings.namespace);
    let is_ready = |pod: Pod| {
        let conditions = pod.status.and_then(|status| status.conditions).unwrap_or_default();
        conditions.iter().any(|condition| condition.type_ == "Ready" && condition.status == "True")
    };
    while !api::call(pods.get(&operator.settings.pod)).await.is_ok_and(|pod| is_ready(pod) == wanted) {
        sleep(check_every).await;
    }
}

/// Members dial the Service, which leads only to Ready pods, so only those may lead.
async fn lead_when_elected(
    operator: &Operator,
    election: &mut Election,
    rings: &Arc<Rings>,
) -> anyhow::Result<Infallible> {
    loop {
        until_readiness_is(operator, true, RETRY_AFTER).await;
        let term = election.win().await;
        tracing::info!("leading");
        operator.metrics.leader.set(1);
        tokio::select! {
            () = election.hold(&term) => tracing::warn!("lost the lease"),
            () = until_readiness_is(operator, false, CHECK_READINESS_EVERY) => tracing::warn!("not Ready"),
            Err(error) = rings.run(&term) => return Err(error),
        }
        operator.metrics.leader.set(0);
        election.resign().await.ok();
    }
}
