//! The client for the store behind the cache.
//!
//! The mesh's own requests are in `fetch`. The front door signs and sends the rest itself, with
//! [`OriginClient::sign`] and [`OriginClient::send`].

mod buckets;
mod credentials;
mod endpoint;
mod fetch;
pub mod headers;
mod listing;
#[cfg(test)]
mod mock;
mod retry;
mod settings;
mod signature;
#[cfg(test)]
mod tests;
mod transport;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use bytes::Bytes;
use coopcache_mesh::counters::Sample;
use coopcache_mesh::origin::OriginError;
use coopcache_mesh::spec::OriginSpec;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use self::buckets::Buckets;
pub use self::buckets::EXISTENCE_TRUSTED_FOR;
use self::credentials::Keyring;
use self::endpoint::Endpoint;
pub use self::endpoint::push_parameter;
pub use self::listing::Page;
use self::retry::HedgeBudget;
pub use self::settings::Settings;
pub use self::signature::CONTENT_SHA256;
pub use self::transport::{Lane, Payload, Piece, SendError};
use self::transport::{Transport, causes};

coopcache_mesh::counters! {
    struct Counters {
        "origin_requests_total", "Requests sent to the origin, by who made them." => "by" { cache, app };
        "origin_bytes_total", "Body bytes exchanged with the origin." => "direction" { received, sent };
        "origin_errors_total", "Requests that the origin did not answer properly, by cause."
            => "cause" { credentials, connect, broken, timeout, server, wrong_answer };
        "origin_retries_total", "Reads sent again after a failure." => retries;
        "origin_hedges_total", "Reads sent again because the first was slow." => hedges;
    }
}

/// A request for the origin, before it is addressed and signed.
#[derive(Clone, Debug)]
pub struct Outgoing {
    pub method: Method,
    /// Decoded: `bucket/key`, `bucket`, or empty for the service.
    pub path: String,
    /// Encoded by [`push_parameter`], without the `?`.
    pub query: String,
    pub headers: HeaderMap,
}

impl Outgoing {
    fn new(method: Method, path: &str) -> Self {
        Self { method, path: path.to_owned(), query: String::new(), headers: HeaderMap::new() }
    }

    fn with(mut self, name: HeaderName, value: &str) -> Result<Self, OriginError> {
        let value = HeaderValue::from_str(value)
            .map_err(|_| OriginError::Refused(format!("{value:?} cannot be sent as {name}")))?;
        self.headers.insert(name, value);
        Ok(self)
    }

    pub fn bucket(&self) -> &str {
        self.path.split_once('/').map_or(&self.path, |(bucket, _)| bucket)
    }
}

/// All that follows from one spec.
struct Target {
    spec: OriginSpec,
    endpoint: Endpoint,
    keyring: Arc<Keyring>,
    buckets: Buckets,
}

/// Signs requests and sends them to the origin.
pub struct OriginClient {
    settings: Arc<Settings>,
    transport: Arc<Transport>,
    target: ArcSwap<Target>,
    hedge_budget: HedgeBudget,
    last_error: ArcSwapOption<String>,
    counters: Counters,
}

impl Target {
    fn new(spec: &OriginSpec, settings: &Arc<Settings>, transport: &Arc<Transport>) -> anyhow::Result<Self> {
        let endpoint = Endpoint::new(spec)?;
        let keyring = Keyring::new(&spec.credentials, endpoint.region(), settings.clone(), transport.clone());
        Ok(Self { spec: spec.clone(), endpoint, keyring, buckets: Buckets::default() })
    }
}

impl OriginClient {
    /// Opens no connection and reads no certificate until the first request.
    pub fn new(spec: &OriginSpec, settings: Settings) -> anyhow::Result<Arc<Self>> {
        let settings = Arc::new(settings);
        let transport = Arc::new(Transport::new(settings.clone()));
        Ok(Arc::new(Self {
            target: ArcSwap::from_pointee(Target::new(spec, &settings, &transport)?),
            settings,
            transport,
            hedge_budget: HedgeBudget::default(),
            last_error: ArcSwapOption::empty(),
            counters: Counters::default(),
        }))
    }

    fn reconfigure(&self, spec: &OriginSpec) {
        let (current, mut spec) = (self.target.load(), spec.clone());
        // A pod has only the Secret that it was injected with.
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

    /// Whether the spec lets apps use `bucket`.
    pub fn allows(&self, bucket: &str) -> bool {
        self.target.load().spec.allows_bucket(bucket)
    }

    pub fn allows_every_bucket(&self) -> bool {
        self.target.load().spec.buckets.is_none()
    }

    /// Why the origin cannot be used, until a request next succeeds.
    pub fn last_error(&self) -> Option<String> {
        self.last_error.load().as_deref().cloned()
    }

    pub fn samples(&self) -> Vec<Sample> {
        self.counters.samples()
    }

    /// Addresses and signs a request. It may wait for credentials, which `send` never does.
    pub async fn sign(&self, outgoing: &Outgoing, payload: Payload) -> Result<Request<Payload>, SendError> {
        let target = self.target.load_full();
        let keys = target.keyring.keys().await.map_err(|why| {
            self.counters.credentials.bump();
            SendError::NotSent(self.report(why))
        })?;
        signature::signed(&target.endpoint, keys, outgoing, payload).map_err(|error| {
            SendError::NotSent(format!("the request cannot be signed: {}", causes(error.as_ref())))
        })
    }

    /// Sends a request once, and waits for the head of its answer for as long as the caller does.
    pub async fn send(&self, lane: Lane, request: Request<Payload>) -> Result<Response<Incoming>, SendError> {
        match lane {
            Lane::Cache => self.counters.cache.bump(),
            Lane::App => self.counters.app.bump(),
        }
        self.counters.sent.add(request.body().whole().map_or(0, |body| body.len() as u64));
        match self.transport.send(lane, request).await {
            Ok(response) => {
                let status = response.status();
                if retry::is_transient(status) {
                    self.counters.server.bump();
                    self.report(format!("{} answered {status}", self.name()));
                } else if status.is_success() && self.last_error.load().is_some() {
                    self.recovered();
                }
                Ok(response)
            }
            Err(SendError::NotSent(why)) => {
                self.counters.connect.bump();
                let fix = match why.contains("certificate") {
                    true => "name the CA that signed its certificate in spec.origin.caBundle",
                    false => "check spec.origin.endpoint, and that the store is running",
                };
                Err(SendError::NotSent(self.report(format!("cannot reach {}: {why}; {fix}", self.name()))))
            }
            Err(SendError::Broken(why)) => Err(self.broken(&why)),
        }
    }

    /// The next bytes of an answer's body, or `None` at its end.
    pub async fn receive(&self, body: &mut Incoming, patience: Duration) -> Result<Option<Bytes>, SendError> {
        loop {
            let Some(frame) = self.within(patience, body.frame()).await? else { return Ok(None) };
            if let Ok(data) = frame.map_err(|error| self.broken(&causes(&error)))?.into_data() {
                self.counters.received.add(data.len() as u64);
                return Ok(Some(data));
            }
        }
    }

    /// Waits for something that only the origin holds up.
    pub async fn within<T>(&self, patience: Duration, wait: impl Future<Output = T>) -> Result<T, SendError> {
        tokio::time::timeout(patience, wait).await.map_err(|_| {
            self.counters.timeout.bump();
            SendError::Broken(self.report(format!("{} was silent for {patience:?}", self.name())))
        })
    }

    /// Counts bytes of a [`Payload::Stream`].
    pub fn count_streamed(&self, bytes: usize) {
        self.counters.sent.add(bytes as u64);
    }

    fn broken(&self, why: &str) -> SendError {
        self.counters.broken.bump();
        SendError::Broken(self.report(format!("the connection to {} broke: {why}", self.name())))
    }

    fn name(&self) -> String {
        format!("the origin at {}", self.target.load().endpoint)
    }

    fn recovered(&self) {
        if self.last_error.swap(None).is_some() {
            tracing::info!("the origin answers again");
        }
    }

    /// Keeps `why` as the last error. Only the first of a run of errors is logged.
    fn report(&self, why: String) -> String {
        if self.last_error.swap(Some(Arc::new(why.clone()))).is_none() {
            tracing::warn!(error = why, "a request to the origin failed");
        }
        why
    }
}
