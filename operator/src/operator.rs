//! The state that all parts of one replica share.

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use kube::Client;
use tokio::time::sleep;

use crate::api;
use crate::certificates::Certificates;
use crate::inject::Installation;
use crate::metrics::Metrics;
use crate::settings::{COORDINATOR_PORT, Settings, is_at_least};
use crate::workload::ClaimOwner;

pub const RETRY_AFTER: Duration = Duration::from_secs(1);
const START_ATTEMPTS: u32 = 20;

pub struct Operator {
    pub client: Client,
    pub settings: Settings,
    pub certificates: Certificates,
    pub metrics: Metrics,
    /// The API server trusts this replica's webhooks.
    pub is_ready: AtomicBool,
    pub claim_owner: ClaimOwner,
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
            claim_owner: if is_at_least(&version, 27) { ClaimOwner::StatefulSet } else { ClaimOwner::Cache },
            native_sidecars,
        })
    }

    /// Tries for a while, since replicas race to create the Secret and RBAC may be a moment late.
    pub async fn start_with_retries(client: &Client, settings: &Settings) -> anyhow::Result<Self> {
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
}
