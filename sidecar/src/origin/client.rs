//! Signs one request and sends it once, and keeps the counters and the last error.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption};
use bytes::Bytes;
use coopcache_mesh::counters::Sample;
use coopcache_mesh::spec::OriginSpec;
use http::header::{DATE, RANGE};
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::aws;
use super::buckets::Buckets;
use super::clock::OriginClock;
use super::credentials::CredentialsCache;
use super::endpoint::Endpoint;
use super::hedge::HedgeBudget;
use super::outgoing::Outgoing;
use super::proxy::Proxy;
use super::rejection::is_transient;
use super::settings::Settings;
use super::signature::{self, Signed};
use super::transport::{Lane, Payload, SendError, Transport, causes};
use super::verdicts::Verdicts;
use crate::logging::{Stopwatch, escaped};
use crate::rule_metrics::RuleMetrics;

coopcache_mesh::counters! {
    pub(super) struct Counters {
        "origin_requests_total", "Requests sent to the origin, by who made them." => "by" { cache, app };
        "origin_bytes_total", "Body bytes exchanged with the origin." => "direction" { received, sent };
        "origin_errors_total", "Requests that the origin did not answer properly, by cause."
            => "cause" { credentials, connect, broken, timeout, server, wrong_answer };
        "origin_retries_total", "Reads sent again after a failure." => retries;
        "origin_hedges_total", "Reads sent again because the first was slow." => hedges;
    }
}

/// Everything that depends on `spec.origin`, replaced as a whole when that changes.
pub(super) struct Target {
    pub spec: OriginSpec,
    pub endpoint: Endpoint,
    pub credentials: Arc<CredentialsCache>,
    pub buckets: Buckets,
    pub clock: OriginClock,
    pub verdicts: Verdicts,
}

/// Signs requests and sends them to the origin.
pub struct OriginClient {
    /// For bodies, which outlive the calls that return them.
    pub(super) this: Weak<Self>,
    settings: Arc<Settings>,
    transport: Arc<Transport>,
    pub(super) target: ArcSwap<Target>,
    pub(super) hedge_budget: HedgeBudget,
    last_error: ArcSwapOption<String>,
    pub(super) counters: Counters,
    pub(super) by_rule: OnceLock<Arc<RuleMetrics>>,
    is_seaweedfs: AtomicBool,
}

impl Target {
    pub fn region_of(&self, bucket: &str) -> Arc<str> {
        self.buckets
            .update(bucket, |bucket| bucket.region.clone())
            .unwrap_or_else(|| self.endpoint.region().clone())
    }

    fn new(spec: &OriginSpec, settings: &Arc<Settings>, transport: &Arc<Transport>) -> anyhow::Result<Self> {
        let endpoint = Endpoint::new(spec, settings)?;
        let credentials =
            CredentialsCache::new(&spec.credentials, endpoint.region(), settings.clone(), transport.clone());
        Ok(Self {
            spec: spec.clone(),
            endpoint,
            credentials,
            buckets: Buckets::default(),
            clock: OriginClock::default(),
            verdicts: Verdicts::default(),
        })
    }
}

impl OriginClient {
    /// Opens no connection and reads no certificate until the first request.
    pub fn new(spec: &OriginSpec, settings: Settings) -> anyhow::Result<Arc<Self>> {
        let settings = Arc::new(settings);
        let transport = Arc::new(Transport::new(settings.clone()));
        let target = ArcSwap::from_pointee(Target::new(spec, &settings, &transport)?);
        Ok(Arc::new_cyclic(|this| Self {
            this: this.clone(),
            target,
            settings,
            transport,
            hedge_budget: HedgeBudget::default(),
            last_error: ArcSwapOption::empty(),
            counters: Counters::default(),
            by_rule: OnceLock::new(),
            is_seaweedfs: AtomicBool::new(false),
        }))
    }

    pub(super) fn reconfigure(&self, spec: &OriginSpec) {
        let (current, mut spec) = (self.target.load(), spec.clone());
        // A running pod cannot mount another Secret, so it keeps the one that it was created with.
        let is_pod = self.settings.get("COOPCACHE_POD_UID").is_some();
        if is_pod && spec.credentials.secret_name != current.spec.credentials.secret_name {
            spec.credentials = current.spec.credentials.clone();
        }
        if current.spec == spec {
            return;
        }
        match Target::new(&spec, &self.settings, &self.transport) {
            Ok(target) => self.target.store(Arc::new(target)),
            Err(error) => tracing::error!(%error, "keeping the origin that is in use"),
        }
    }

    /// Counts its requests there too, from now on.
    pub(crate) fn count_by_rule(&self, metrics: Arc<RuleMetrics>) {
        self.by_rule.get_or_init(|| metrics);
    }

    /// Whether the spec lets apps use `bucket`.
    pub fn allows(&self, bucket: &str) -> bool {
        self.target.load().spec.allows_bucket(bucket)
    }

    /// Why `bucket` cannot be reached through the cache, if it is one of AWS's special kinds or there is no store.
    pub(crate) fn unsupported(&self, bucket: &str) -> Option<String> {
        if self.target.load().spec.is_none() {
            return Some("this cache has only a hub: add spec.origin to use S3 through it".into());
        }
        let kind = aws::special_kind(bucket).filter(|_| self.target.load().spec.endpoint.is_none())?;
        Some(format!("coopcache does not support {bucket:?}: it is {kind}"))
    }

    pub fn allows_every_bucket(&self) -> bool {
        self.target.load().spec.buckets.is_none()
    }

    /// Whether the store is known to keep `aws-chunked` in an object's `Content-Encoding`.
    pub(crate) fn keeps_aws_chunked(&self) -> bool {
        self.is_seaweedfs.load(Relaxed)
    }

    /// Why the origin cannot be used, until a request next succeeds.
    pub fn last_error(&self) -> Option<String> {
        self.last_error.load().as_deref().cloned()
    }

    pub fn samples(&self) -> Vec<Sample> {
        self.counters.samples()
    }

    /// Addresses and signs a request, by what is known now of its bucket's region.
    pub(super) async fn sign_now(
        &self,
        outgoing: &Outgoing,
        payload: Payload,
    ) -> Result<Request<Payload>, SendError> {
        if let Some(why) = self.unsupported(outgoing.bucket()) {
            return Err(SendError::NotSent(self.record_error(why)));
        }
        let target = self.target.load_full();
        let keys = if outgoing.is_form() { Ok(None) } else { target.credentials.keys().await };
        let keys = keys.map_err(|why| {
            self.counters.credentials.bump();
            SendError::NotSent(self.record_error(why))
        })?;
        let region = target.region_of(outgoing.bucket());
        let mut request = signature::signed(&target.endpoint, &region, keys.clone(), outgoing, payload)
            .map_err(|error| {
                SendError::NotSent(format!("the request cannot be signed: {}", causes(error.as_ref())))
            })?;
        request.extensions_mut().insert(Signed { outgoing: outgoing.clone(), region, keys });
        Ok(request)
    }

    /// Sends a request once, and waits for the head of its answer for as long as the caller does.
    pub(super) async fn transmit(
        &self,
        lane: Lane,
        request: Request<Payload>,
    ) -> Result<Response<Incoming>, SendError> {
        match lane {
            Lane::Cache => self.counters.cache.bump(),
            Lane::App => self.counters.app.bump(),
        }
        self.counters.sent.add(request.body().whole().map_or(0, |body| body.len() as u64));
        // The query and the other headers are left out, since they can hold secrets.
        let span = tracing::debug_span!(
            "origin",
            method = request.method().as_str(),
            path = request.uri().path(),
            range = request.headers().get(RANGE).and_then(|range| range.to_str().ok()).map(escaped),
        );
        span.in_scope(|| tracing::debug!(?lane, "asking the origin"));
        let started = Stopwatch::start();
        match self.transport.send(lane, request).await {
            Ok(response) => {
                let status = response.status();
                if let Some(server) = response.headers().get(http::header::SERVER) {
                    self.is_seaweedfs.store(server.as_bytes().starts_with(b"SeaweedFS"), Relaxed);
                }
                let date = response.headers().get(DATE).and_then(|date| date.to_str().ok());
                if let Some(date) = date.and_then(|date| httpdate::parse_http_date(date).ok()) {
                    self.target.load().clock.observe(date, Instant::now());
                }
                span.in_scope(|| {
                    tracing::debug!(status = status.as_u16(), ms = started.ms(), "the origin answered")
                });
                if is_transient(status) {
                    self.counters.server.bump();
                    self.record_error(format!("{} answered {status}", self.name()));
                } else if status.is_success() && self.last_error.load().is_some() {
                    self.clear_error();
                }
                Ok(response)
            }
            Err(SendError::NotSent(why)) => {
                self.counters.connect.bump();
                let fix = remedy(&why, self.proxy().is_some());
                Err(SendError::NotSent(
                    self.record_error(format!("cannot reach {}: {why}; {fix}", self.name())),
                ))
            }
            Err(SendError::Broken(why)) => Err(self.broken(&why)),
        }
    }

    /// The next bytes of an answer's body, or `None` at its end.
    pub async fn receive(&self, body: &mut Incoming, max_wait: Duration) -> Result<Option<Bytes>, SendError> {
        loop {
            let Some(frame) = self.within(max_wait, body.frame()).await? else { return Ok(None) };
            if let Ok(data) = frame.map_err(|error| self.broken(&causes(&error)))?.into_data() {
                self.counters.received.add(data.len() as u64);
                return Ok(Some(data));
            }
        }
    }

    /// Puts a time limit on a wait for the origin, and counts a timeout as the origin's failure.
    pub async fn within<T>(&self, max_wait: Duration, wait: impl Future<Output = T>) -> Result<T, SendError> {
        tokio::time::timeout(max_wait, wait).await.map_err(|_| {
            self.counters.timeout.bump();
            SendError::Broken(self.record_error(format!("{} was silent for {max_wait:?}", self.name())))
        })
    }

    /// Counts bytes of a [`Payload::Stream`].
    pub fn count_streamed(&self, bytes: usize) {
        self.counters.sent.add(bytes as u64);
    }

    pub(super) fn broken(&self, why: &str) -> SendError {
        self.counters.broken.bump();
        SendError::Broken(self.record_error(format!("the connection to {} broke: {why}", self.name())))
    }

    pub(super) fn name(&self) -> String {
        let through = self.proxy().map(|proxy| format!(" (through {proxy})"));
        format!("the origin at {}{}", self.target.load().endpoint, through.unwrap_or_default())
    }

    pub(super) fn proxy(&self) -> Option<Proxy> {
        Proxy::choose(&self.settings, &self.target.load().endpoint.to_string().parse().ok()?).ok()?
    }

    pub(super) fn clear_error(&self) {
        if self.last_error.swap(None).is_some() {
            tracing::info!("the origin answers again");
        }
    }

    /// Keeps `why` as the last error. Only the first of a run of errors is a warning.
    pub(super) fn record_error(&self, why: String) -> String {
        if self.last_error.swap(Some(Arc::new(why.clone()))).is_none() {
            tracing::warn!(error = why, "a request to the origin failed");
        } else {
            tracing::debug!(error = escaped(&why), "a request to the origin failed");
        }
        why
    }
}

/// What to do about a connection that could not be made. The causes come from several crates, as text.
fn remedy(why: &str, is_proxied: bool) -> &'static str {
    let says = |words: &[&str]| words.iter().any(|word| why.contains(word));
    match () {
        () if says(&["not valid for name", "NotValidForName"]) => {
            "put a name that its certificate has in spec.origin.endpoint, and check spec.origin.addressing"
        }
        () if says(&["certificate expired", "Expired", "not valid yet", "NotValidYet"]) => {
            "renew its certificate, or set this node's clock"
        }
        () if says(&["certificate"]) => "name the CA that signed its certificate in spec.origin.caBundle",
        () if says(&["corrupt message"]) => "that port does not speak TLS, so try http:// for it",
        () if says(&["proxy authorization"]) => "put the right user and password in the proxy's URL",
        () if says(&["HTTP proxy"]) => "set it in spec.sidecar.env",
        () if is_proxied => "check that the proxy runs and allows this host, or list the host in NO_PROXY",
        () => "check spec.origin.endpoint, and that the store is running",
    }
}
