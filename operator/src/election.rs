//! Which replica leads, decided by compare-and-swap on a Lease.
//!
//! The leader counts its time from before it sent a renewal, and a follower from after it saw that
//! renewal. So the leader stops first, and no two clocks are ever compared.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use coopcache_coordinator::TokioRuntime;
use coopcache_mesh::Moment;
use coopcache_mesh::host::Runtime;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, Client};
use tokio::time::sleep;

use crate::api::{self, ApiError};
use crate::settings::Settings;

/// How long a follower must see no change before it takes over.
const LEASE_SECONDS: u8 = 8;
/// How long a renewal lets the leader act. The missing second allows for clocks that differ in rate.
const TRUSTED_FOR: Duration = Duration::from_secs(LEASE_SECONDS as u64 - 1);
const RENEW_EVERY: Duration = Duration::from_secs(2);
const POLL_EVERY: Duration = Duration::from_millis(500);

const CLOCK: &dyn Runtime = &TokioRuntime;

/// One unbroken period as the leader.
#[derive(Debug)]
pub struct Term {
    until: AtomicU64,
}

impl Term {
    /// True only while no other replica can have taken over.
    pub fn holds(&self) -> bool {
        CLOCK.now() < self.until()
    }

    fn until(&self) -> Moment {
        Moment(self.until.load(SeqCst))
    }

    fn end_at(&self, moment: Moment) {
        self.until.store(moment.0, SeqCst);
    }
}

/// What a follower has seen of the Lease.
#[derive(Default)]
struct LeaseObserver {
    /// Its revision, which is `None` while there is no Lease, and since when.
    unchanged: Option<(Option<String>, Moment)>,
}

impl LeaseObserver {
    /// `now` is a moment after `lease` was read.
    fn may_claim(&mut self, me: &str, lease: Option<&Lease>, now: Moment) -> bool {
        let revision = lease.and_then(|lease| lease.metadata.resource_version.clone());
        self.unchanged.take_if(|(seen, _)| *seen != revision);
        let (_, since) = self.unchanged.get_or_insert((revision, now));
        // A Lease that is absent may have just been deleted under a leader, so it is waited out too.
        let is_free = lease.is_some_and(|lease| holder(lease).is_none_or(|holder| holder == me));
        let seconds = lease.and_then(|lease| lease.spec.as_ref()?.lease_duration_seconds?.try_into().ok());
        is_free || now.since(*since) >= Duration::from_secs(seconds.unwrap_or(LEASE_SECONDS.into()))
    }
}

fn holder(lease: &Lease) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty())
}

pub struct Election {
    leases: Api<Lease>,
    name: String,
    /// The pod's name, then a part that a restart changes.
    me: String,
    /// The Lease as this replica last wrote it.
    written: Lease,
    term: Option<Arc<Term>>,
}

impl Election {
    pub fn new(client: Client, settings: &Settings) -> Self {
        Self {
            leases: Api::namespaced(client, &settings.namespace),
            name: settings.name.clone(),
            me: format!("{}_{:x}", settings.pod, Timestamp::now().as_nanosecond()),
            written: Lease::default(),
            term: None,
        }
    }

    /// Waits until this replica leads.
    pub async fn win(&mut self) -> Arc<Term> {
        let mut observer = LeaseObserver::default();
        loop {
            match self.try_claim(&mut observer).await {
                Ok(Some(until)) => return self.term.insert(Arc::new(Term { until: until.0.into() })).clone(),
                Err(error) if !error.is_conflict() => tracing::warn!(%error, "cannot contend for the lease"),
                Ok(None) | Err(_) => {}
            }
            sleep(POLL_EVERY).await;
        }
    }

    async fn try_claim(&mut self, observer: &mut LeaseObserver) -> Result<Option<Moment>, ApiError> {
        let found = api::find(self.leases.get(&self.name)).await?;
        if !observer.may_claim(&self.me, found.as_ref(), CLOCK.now()) {
            return Ok(None);
        }
        let mut lease = found.unwrap_or_default();
        lease.metadata.name = Some(self.name.clone());
        let spec = lease.spec.get_or_insert_default();
        spec.holder_identity = Some(self.me.clone());
        spec.lease_duration_seconds = Some(LEASE_SECONDS.into());
        spec.acquire_time = Some(MicroTime(Timestamp::now()));
        spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        self.write(lease).await.map(Some)
    }

    /// Renews the Lease, and returns once `term` is over.
    pub async fn hold(&mut self, term: &Term) {
        while let Some(Some(until)) = CLOCK.before(term.until(), self.renew()).await {
            term.end_at(until);
        }
        term.end_at(Moment::ZERO);
    }

    /// The new end of the term, or `None` if the Lease is no longer this replica's.
    async fn renew(&mut self) -> Option<Moment> {
        sleep(RENEW_EVERY).await;
        loop {
            match self.write(self.written.clone()).await {
                Ok(until) => return Some(until),
                Err(error) => tracing::warn!(%error, "cannot renew the lease"),
            }
            // The write may have taken effect unheard, which leaves its revision out of date.
            if let Ok(found) = self.read_own().await {
                self.written = found?;
            }
            sleep(POLL_EVERY).await;
        }
    }

    /// Ends the term, then lets another replica take over without waiting.
    pub async fn resign(&mut self) -> Result<(), ApiError> {
        if let Some(term) = self.term.take() {
            term.end_at(Moment::ZERO);
        }
        if let Some(mut lease) = self.read_own().await? {
            lease.spec.get_or_insert_default().holder_identity = None;
            self.write(lease).await?;
        }
        Ok(())
    }

    async fn read_own(&self) -> Result<Option<Lease>, ApiError> {
        Ok(api::find(self.leases.get(&self.name)).await?.filter(|lease| holder(lease) == Some(&self.me)))
    }

    /// Stores `lease` unless someone else has written since it was read. Returns how long it is good for.
    async fn write(&mut self, mut lease: Lease) -> Result<Moment, ApiError> {
        lease.spec.get_or_insert_default().renew_time = Some(MicroTime(Timestamp::now()));
        let (sent, options) = (CLOCK.now(), PostParams::default());
        self.written = match lease.metadata.resource_version {
            Some(_) => api::call(self.leases.replace(&self.name, &options, &lease)).await?,
            None => api::call(self.leases.create(&options, &lease)).await?,
        };
        Ok(sent + TRUSTED_FOR)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn lease(revision: &str, holder: &str) -> Lease {
        let spec = json!({"holderIdentity": holder, "leaseDurationSeconds": LEASE_SECONDS});
        serde_json::from_value(json!({"metadata": {"resourceVersion": revision}, "spec": spec})).unwrap()
    }

    fn second(n: u64) -> Moment {
        Moment::ZERO + Duration::from_secs(n)
    }

    #[test]
    fn a_follower_waits_longer_than_the_leader_trusts_its_last_renewal() {
        let mut observer = LeaseObserver::default();
        assert!(!observer.may_claim("me", Some(&lease("1", "other")), second(100)));
        assert!(!observer.may_claim("me", Some(&lease("2", "other")), second(200)));
        assert!(!observer.may_claim("me", Some(&lease("2", "other")), second(200) + TRUSTED_FOR));
        assert!(observer.may_claim("me", Some(&lease("2", "other")), second(208)));
    }

    #[test]
    fn a_deleted_lease_is_waited_out_and_a_released_one_is_not() {
        let mut observer = LeaseObserver::default();
        assert!(!observer.may_claim("me", Some(&lease("1", "other")), second(0)));
        assert!(!observer.may_claim("me", None, second(8)));
        assert!(observer.may_claim("me", None, second(16)));
        assert!(observer.may_claim("me", Some(&lease("2", "")), second(16)));
        assert!(observer.may_claim("me", Some(&lease("3", "me")), second(16)));
    }
}
