//! A request's span in the debug log, and the event that sums the request up.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use http::StatusCode;
use tracing::Span;

use super::head::Head;
use super::metrics::{Reason, Served};
use super::path;
use crate::logging::{Stopwatch, escaped};

/// Room for any single range.
const MAX_RANGE_LOGGED: usize = 64;

/// With debug logging off this is empty, and each method is one untaken branch.
#[derive(Default)]
pub struct RequestLog(Option<Box<Entry>>);

struct Entry {
    span: Span,
    started: Stopwatch,
    status: Option<StatusCode>,
    served: Option<Served>,
    bypass: Option<Reason>,
    first_byte_ms: Option<f64>,
    bytes: u64,
}

impl RequestLog {
    /// `path` is the decoded `bucket/key`. The query and all headers but `Range` are left out,
    /// since they can hold signatures and keys.
    pub fn begin(&mut self, head: &Head, path: &str) {
        if tracing::span_enabled!(tracing::Level::DEBUG) {
            self.0 = Some(Entry::new(head, path));
        }
    }

    pub fn span(&self) -> Span {
        self.0.as_ref().map_or_else(Span::none, |entry| entry.span.clone())
    }

    pub fn bypassed(&mut self, reason: Reason) {
        if let Some(entry) = &mut self.0 {
            entry.bypass = Some(reason);
        }
    }

    pub fn answered(&mut self, status: StatusCode, served: Served) {
        if let Some(entry) = &mut self.0 {
            (entry.status, entry.served, entry.first_byte_ms) =
                (Some(status), Some(served), entry.started.ms());
        }
    }

    pub fn sent(&mut self, bytes: usize) {
        if let Some(entry) = &mut self.0 {
            entry.bytes += bytes as u64;
        }
    }

    /// `complete` is whether the app got the whole response.
    pub fn end(&mut self, complete: bool) {
        if let Some(entry) = self.0.take() {
            entry.log_end(complete);
        }
    }
}

impl Entry {
    #[cold]
    fn new(head: &Head, path: &str) -> Box<Self> {
        // Tells concurrent requests for one key apart.
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let (bucket, key) = path::split(path);
        let range = head.headers.iter().find(|header| header.name.eq_ignore_ascii_case("range"));
        let range = range.map(|range| &range.value[..range.value.len().min(MAX_RANGE_LOGGED)]);
        let span = tracing::debug_span!(
            "request",
            id = NEXT_ID.fetch_add(1, Relaxed),
            method = escaped(head.method),
            bucket = escaped(bucket),
            key = escaped(key),
            range = range.map(|range| range.escape_ascii().to_string()),
        );
        span.in_scope(|| tracing::debug!("request began"));
        let started = Stopwatch::start();
        Box::new(Self {
            span,
            started,
            status: None,
            served: None,
            bypass: None,
            first_byte_ms: None,
            bytes: 0,
        })
    }

    #[cold]
    fn log_end(&self, complete: bool) {
        // Entered, since the JSON format leaves an event's explicit parent out of its `spans`.
        let _entered = self.span.enter();
        tracing::debug!(
            status = self.status.map(|status| status.as_u16()),
            served = self.served.map(Served::label),
            bypass = self.bypass.map(Reason::label),
            bytes = self.bytes,
            complete,
            first_byte_ms = self.first_byte_ms,
            ms = self.started.ms(),
            "request ended"
        );
    }
}
