//! What the front door counts. Every series is looked up once, so a request only adds to atomics.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use coopcache_mesh::Source;
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, Opts, Registry,
};

use crate::hot::HotPrefixes;
use crate::rule_metrics::RuleMetrics;

/// Declares the values of one label.
macro_rules! label {
    ($(#[$meta:meta])* $type:ident { $($variant:ident = $text:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $type { $($variant,)+ }

        impl $type {
            const LABELS: [&str; [$($text),+].len()] = [$($text),+];
        }
    };
}

label! {
    /// What a request does.
    Operation {
        Get = "get",
        Head = "head",
        Put = "put",
        Delete = "delete",
        Copy = "copy",
        Multipart = "multipart",
        List = "list",
        Other = "other",
    }
}

label! {
    /// Where an answer came from.
    Served {
        Local = "local",
        Remote = "remote",
        Miss = "miss",
        Bypass = "bypass",
        Refused = "refused",
    }
}

label! {
    /// Why a request went to the origin as it was.
    Reason {
        Write = "write",
        NotAnObject = "not_an_object",
        Query = "query",
        Header = "header",
        Range = "range",
        Condition = "condition",
        NoLease = "no_lease",
        NoHome = "no_home",
        OriginRefused = "origin_refused",
        OriginFailed = "origin_failed",
        SameEtag = "same_etag",
        Overwritten = "overwritten",
        RecordFormat = "record_format",
        Rule = "rule",
    }
}

impl Operation {
    pub fn of_method(method: &str) -> Self {
        match method {
            "GET" => Self::Get,
            "HEAD" => Self::Head,
            "PUT" => Self::Put,
            "DELETE" => Self::Delete,
            _ => Self::Other,
        }
    }
}

impl Reason {
    pub fn label(self) -> &'static str {
        Self::LABELS[self as usize]
    }
}

impl Served {
    pub fn label(self) -> &'static str {
        Self::LABELS[self as usize]
    }

    pub fn header_line(self) -> &'static [u8] {
        match self {
            Self::Local => b"x-coopcache: local\r\n",
            Self::Remote => b"x-coopcache: remote\r\n",
            Self::Miss => b"x-coopcache: miss\r\n",
            Self::Bypass | Self::Refused => b"x-coopcache: bypass\r\n",
        }
    }
}

impl From<Source> for Served {
    fn from(source: Source) -> Self {
        match source {
            Source::Local => Self::Local,
            Source::Remote => Self::Remote,
            Source::Miss => Self::Miss,
        }
    }
}

/// What an app did to a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccessKind {
    Read,
    Write,
    Delete,
}

/// One successful request for one object.
#[derive(Clone, Copy, Debug)]
pub struct Access<'a> {
    pub kind: AccessKind,
    /// `bucket/key`.
    pub path: &'a str,
    /// The size of the whole object, or 0 where the request does not show it.
    pub size: u64,
}

/// Called on the request's own task, so it must not block.
pub type AccessHook = Box<dyn Fn(Access<'_>) + Send + Sync>;

const LATENCY_BUCKETS: [f64; 16] =
    [25e-6, 1e-4, 25e-5, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 30.0];

/// The front door's series in a Prometheus registry.
pub struct Metrics {
    requests: [[IntCounter; Served::LABELS.len()]; Operation::LABELS.len()],
    latency: [Histogram; Served::LABELS.len()],
    bytes: [IntCounter; Served::LABELS.len()],
    bypasses: [IntCounter; Reason::LABELS.len()],
    refusals: IntCounterVec,
    broken: IntCounter,
    pauses: IntCounter,
    connections: IntGauge,
    begun: AtomicU64,
    ended: AtomicU64,
    hook: Option<AccessHook>,
    pub(super) by_rule: Arc<RuleMetrics>,
    pub(crate) hot: HotPrefixes,
}

fn registered<C: Collector + Clone + 'static>(
    registry: &Registry,
    made: prometheus::Result<C>,
) -> prometheus::Result<C> {
    made.and_then(|collector| registry.register(Box::new(collector.clone())).map(|()| collector))
}

impl Metrics {
    pub fn new(registry: &Registry, hook: Option<AccessHook>) -> prometheus::Result<Arc<Self>> {
        let named = |name: &str, help: &str| Opts::new(name, help).namespace("coopcache_s3");
        let family =
            |name, help, labels: &[&str]| registered(registry, IntCounterVec::new(named(name, help), labels));
        let counter = |name, help| registered(registry, IntCounter::with_opts(named(name, help)));
        let requests = family(
            "requests_total",
            "S3 requests, by operation and where they were served.",
            &["operation", "served"],
        )?;
        let bytes = family(
            "sent_bytes_total",
            "Body bytes sent to apps, by where each block was found.",
            &["served"],
        )?;
        let bypasses = family("bypasses_total", "Requests passed to the origin, by reason.", &["reason"])?;
        let refusals =
            family("refusals_total", "Errors that the sidecar gave itself, by S3 error code.", &["code"])?;
        refusals.with_label_values(&["SlowDown"]);
        let latency = named("first_byte_seconds", "Time from a request's head to its answer's.");
        let latency = HistogramOpts::from(latency).buckets(LATENCY_BUCKETS.into());
        let latency = registered(registry, HistogramVec::new(latency, &["served"]))?;
        Ok(Arc::new(Self {
            requests: Operation::LABELS.map(|operation| {
                Served::LABELS.map(|served| requests.with_label_values(&[operation, served]))
            }),
            latency: Served::LABELS.map(|served| latency.with_label_values(&[served])),
            bytes: Served::LABELS.map(|served| bytes.with_label_values(&[served])),
            bypasses: Reason::LABELS.map(|reason| bypasses.with_label_values(&[reason])),
            refusals,
            broken: counter(
                "broken_answers_total",
                "Answers cut short by the app, the origin or an overwrite.",
            )?,
            pauses: counter(
                "paused_downloads_total",
                "Times that an app stopped reading and its buffers were freed.",
            )?,
            connections: registered(
                registry,
                IntGauge::with_opts(named("connections", "Open connections from apps.")),
            )?,
            begun: AtomicU64::new(0),
            ended: AtomicU64::new(0),
            hook,
            by_rule: RuleMetrics::new(registry)?,
            hot: HotPrefixes::default(),
        }))
    }

    /// Reads of objects that were served from the ring's memory.
    pub fn hits(&self) -> u64 {
        self.reads(Served::Local) + self.reads(Served::Remote)
    }

    /// Reads of objects that went to the origin.
    pub fn misses(&self) -> u64 {
        self.reads(Served::Miss) + self.reads(Served::Bypass)
    }

    /// How many requests have begun, and how many of them are in flight.
    pub fn activity(&self) -> (u64, u64) {
        let ended = self.ended.load(Relaxed);
        let begun = self.begun.load(Relaxed);
        (begun, begun.saturating_sub(ended))
    }

    /// Body bytes sent to apps.
    pub(crate) fn sent_bytes(&self) -> u64 {
        self.bytes.iter().map(IntCounter::get).sum()
    }

    pub(crate) fn reads(&self, served: Served) -> u64 {
        [Operation::Get, Operation::Head]
            .iter()
            .map(|&read| self.requests[read as usize][served as usize].get())
            .sum()
    }

    pub(super) fn begin(&self) {
        self.begun.fetch_add(1, Relaxed);
    }

    pub(super) fn end(&self) {
        self.ended.fetch_add(1, Relaxed);
    }

    pub(super) fn answered(&self, operation: Operation, served: Served, waited: Duration) {
        self.requests[operation as usize][served as usize].inc();
        self.latency[served as usize].observe(waited.as_secs_f64());
    }

    pub(super) fn sent(&self, served: Served, bytes: usize) {
        self.bytes[served as usize].inc_by(bytes as u64);
    }

    pub(super) fn bypassed(&self, reason: Reason) {
        self.bypasses[reason as usize].inc();
    }

    pub(super) fn refused(&self, code: &'static str) {
        self.refusals.with_label_values(&[code]).inc();
    }

    pub(super) fn broken(&self) {
        self.broken.inc();
    }

    pub(super) fn paused(&self) {
        self.pauses.inc();
    }

    pub(super) fn set_connections(&self, open: usize) {
        self.connections.set(open as i64);
    }

    pub(super) fn accessed(&self, kind: AccessKind, path: &str, size: u64) {
        if let Some(hook) = &self.hook {
            hook(Access { kind, path, size });
        }
    }
}
