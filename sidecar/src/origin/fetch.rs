//! The requests that the mesh makes. Every answer is checked against what was asked for.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use coopcache_mesh::buffers;
use coopcache_mesh::origin::{
    Asked, Body, DelayedPut, Description, Fingerprint, ListedPage, ObjectInfo, Opened, Origin, OriginError,
    Span,
};
use coopcache_mesh::spec::OriginSpec;
use coopcache_mesh::{Content, ObjectKey, Record};
use futures::{StreamExt, stream};
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, ETAG, IF_MATCH, IF_NONE_MATCH, RANGE};
use http::{HeaderMap, HeaderName, Method, Response, StatusCode};
use hyper::body::Incoming;

use super::buckets::EXISTENCE_TRUSTED_FOR;
use super::client::OriginClient;
use super::outgoing::Outgoing;
use super::rejection::{ErrorResponse, MAX_ERROR_BODY, text};
use super::retry::{ANSWER_TIMEOUT, HOLD_DOWNLOAD, HOLD_LOOKUP, STALL};
use super::transport::{Lane, Payload, SendError};
use crate::backend::headers::{self, Checksums, Stored};
use crate::logging::Stopwatch;

const CHECKSUM_MODE: HeaderName = HeaderName::from_static("x-amz-checksum-mode");
/// What S3 charges for a listing, in HEADs.
const PAGE_COST: u32 = 12;
/// The limit on sending a delayed write, even one that never pauses.
const BODY_DEADLINE: Duration = Duration::from_secs(60);

/// What a key must hold for a PUT to replace it.
#[derive(Clone, Copy)]
pub(super) enum Condition<'a> {
    None,
    Absent,
    Matches(&'a str),
}

impl Origin for OriginClient {
    fn configure(&self, spec: &OriginSpec) {
        self.reconfigure(spec);
    }

    fn head<'a>(&'a self, key: &'a ObjectKey) -> Asked<'a, Description> {
        Box::pin(async move {
            self.check_bucket_etags(key.bucket())?;
            let description = self.retry(|| self.try_head(key)).await?;
            self.check_etag(key, description.object.as_ref()).await.map(|()| description)
        })
    }

    fn patience(&self) -> Duration {
        ANSWER_TIMEOUT
    }

    fn note_write(&self, key: &ObjectKey, before: Option<&Content>) {
        self.target.load().buckets.update(key.bucket(), |bucket| {
            bucket.etags.doubt();
            before.into_iter().for_each(|before| bucket.etags.note_overwritten(before));
        });
    }

    fn reconcile(&self, known: &Bytes, found: &Bytes) -> Option<Bytes> {
        headers::reconcile(known, found)
    }

    fn digest(&self, stored: &Bytes) -> Option<u64> {
        Stored::parse(stored).map(|stored| headers::digest(stored.iter()))
    }

    fn accept_charges(&self, bucket: &str) -> bool {
        self.start_paying(bucket)
    }

    fn first_block<'a>(&'a self, key: &'a ObjectKey, len: u32) -> Asked<'a, (Description, Bytes)> {
        Box::pin(self.retry(move || async move {
            let (description, range, body) = self.checked_open(key, &Span::Bytes(0..len.into())).await?;
            match body {
                Some(body) => Ok((description, self.read_exact(body, range.end).await?)),
                None if description.object.as_ref().is_none_or(|object| object.size == 0) => {
                    Ok((description, Bytes::new()))
                }
                None => Err(OriginError::Failed("an empty object was replaced meanwhile".to_owned())),
            }
        }))
    }

    fn open<'a>(&'a self, key: &'a ObjectKey, span: Span) -> Asked<'a, Opened> {
        Box::pin(async move {
            let (description, range, body) = self.retry(|| self.checked_open(key, &span)).await?;
            let body = body.map_or_else(|| stream::empty().boxed(), |body| self.as_it_arrives(body));
            Ok(Opened { description, range, body })
        })
    }

    fn read<'a>(&'a self, key: &'a ObjectKey, content: &'a Content, range: Range<u64>) -> Asked<'a, Body> {
        Box::pin(async move {
            let read = read_of_version(key, content, &range)?;
            let attempt =
                || async { self.checked_range(self.ask(&read, HOLD_DOWNLOAD).await?, content, &range).await };
            Ok(self.as_it_arrives(self.retry(attempt).await?))
        })
    }

    fn range<'a>(&'a self, key: &'a ObjectKey, content: &'a Content, range: Range<u64>) -> Asked<'a, Bytes> {
        Box::pin(async move {
            if range.is_empty() {
                return Ok(Bytes::new());
            }
            let read = read_of_version(key, content, &range)?;
            self.retry(|| async {
                let body = self.checked_range(self.ask(&read, HOLD_DOWNLOAD).await?, content, &range).await?;
                self.read_exact(body, range.end - range.start).await
            })
            .await
        })
    }

    fn page_cost(&self) -> Option<u32> {
        Some(PAGE_COST)
    }

    fn list_after<'a>(&'a self, after: &'a ObjectKey) -> Asked<'a, ListedPage> {
        Box::pin(self.list_fingerprints(after))
    }

    fn fingerprint(&self, key: &ObjectKey, record: &Record) -> Option<(Fingerprint, Duration)> {
        self.fingerprint_of(key, record)
    }

    fn put<'a>(
        &'a self,
        key: &'a ObjectKey,
        put: &'a DelayedPut,
        replaces: Option<&'a str>,
    ) -> Asked<'a, Arc<str>> {
        let condition = replaces.map_or(Condition::Absent, Condition::Matches);
        Box::pin(async move { self.try_put(key, put, condition).await.map(|(etag, _)| etag) })
    }

    fn listed_etag<'a>(&'a self, key: &'a ObjectKey) -> Asked<'a, Option<Arc<str>>> {
        Box::pin(async move {
            let first = self.entries(key.bucket(), key.key(), 1).await?.into_iter().next();
            let etag = first.filter(|entry| entry.key == key.key()).and_then(|entry| entry.e_tag);
            Ok(etag.map(|etag| format!("\"{}\"", etag.trim_matches('"')).into()))
        })
    }

    fn doubt_bucket(&self, bucket: &str) {
        self.target.load().verdicts.doubt(bucket);
    }
}

impl OriginClient {
    /// Streams a range of one version, for a download that the ring cannot finish.
    pub async fn stream(
        &self,
        key: &ObjectKey,
        content: &Content,
        range: Range<u64>,
    ) -> Result<Incoming, OriginError> {
        let read = read_of_version(key, content, &range)?;
        let paid = self.with_payment(&read);
        let answer = self.send_held(paid.as_ref().unwrap_or(&read), ANSWER_TIMEOUT, HOLD_DOWNLOAD).await?;
        self.checked_range(answer, content, &range).await
    }

    pub(super) async fn try_head(&self, key: &ObjectKey) -> Result<Description, OriginError> {
        let head = Outgoing::new(Method::HEAD, key.as_str()).with(CHECKSUM_MODE, "ENABLED")?;
        let answer = self.ask(&head, HOLD_LOOKUP).await?;
        match answer.status() {
            StatusCode::OK => describe(answer.headers(), length(answer.headers())?, Checksums::Known),
            StatusCode::NOT_FOUND => {
                Box::pin(self.confirm_bucket(key)).await.map(|()| absent(answer.headers()))
            }
            _ => Err(self.rejection(answer).await.into()),
        }
    }

    /// Only the body of a GET tells a missing key, which is cached, from a missing bucket.
    async fn confirm_bucket(&self, key: &ObjectKey) -> Result<(), OriginError> {
        let seen_at = self.target.load().buckets.get(key.bucket()).seen_at;
        if seen_at.is_some_and(|seen_at| seen_at.elapsed() < EXISTENCE_TRUSTED_FOR) {
            return Ok(());
        }
        let sent_at = Instant::now();
        let answer = self.ask(&ranged_read(key, &(0..1))?, HOLD_LOOKUP).await?;
        match answer.status() {
            StatusCode::OK | StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE => Ok(()),
            _ => self.absence(key, answer, sent_at).await.map(drop),
        }
    }

    async fn absence(
        &self,
        key: &ObjectKey,
        answer: Response<Incoming>,
        sent_at: Instant,
    ) -> Result<Description, OriginError> {
        let rejection = self.rejection(answer).await;
        if !rejection.is_no_such_key() {
            return Err(rejection.into());
        }
        self.target.load().buckets.update(key.bucket(), |bucket| bucket.seen_at = Some(sent_at));
        Ok(absent(&rejection.headers))
    }

    async fn checked_open(
        &self,
        key: &ObjectKey,
        span: &Span,
    ) -> Result<(Description, Range<u64>, Option<Incoming>), OriginError> {
        self.check_bucket_etags(key.bucket())?;
        let opened = self.try_open(key, span).await?;
        self.check_etag(key, opened.0.object.as_ref()).await.map(|()| opened)
    }

    /// Returns what the answer says of the key, the range that it brings, and the body if that has any bytes.
    async fn try_open(
        &self,
        key: &ObjectKey,
        span: &Span,
    ) -> Result<(Description, Range<u64>, Option<Incoming>), OriginError> {
        let sent_at = Instant::now();
        let answer = self.ask(&span_read(key, span)?.with(CHECKSUM_MODE, "ENABLED")?, HOLD_LOOKUP).await?;
        let is_from_start = matches!(span, Span::Bytes(Range { start: 0, .. }));
        let (size, checksums) = match answer.status() {
            StatusCode::OK => match length(answer.headers())? {
                size if span.within(size) == (0..size) => (size, Checksums::Known),
                size if !span.within(size).is_empty() => {
                    return Err(OriginError::Refused("it does not serve ranges".to_owned()));
                }
                size => return Ok((describe(answer.headers(), size, Checksums::Known)?, 0..0, None)),
            },
            StatusCode::PARTIAL_CONTENT => match content_range(answer.headers()) {
                Some((range, size)) if range == span.within(size) => {
                    let has_them = range == (0..size) && answer.headers().keys().any(headers::is_checksum);
                    (size, if has_them { Checksums::Known } else { Checksums::Unknown })
                }
                _ if is_from_start => return Err(self.wrong_answer("another range than the one asked for")),
                // Stores differ over ranges that reach outside the object.
                _ => return Ok((Box::pin(self.try_head(key)).await?, 0..0, None)),
            },
            // The object is empty, or ends before the range.
            StatusCode::RANGE_NOT_SATISFIABLE => {
                self.rejection(answer).await;
                return Ok((Box::pin(self.try_head(key)).await?, 0..0, None));
            }
            _ => return Ok((self.absence(key, answer, sent_at).await?, 0..0, None)),
        };
        let (description, range) = (describe(answer.headers(), size, checksums)?, span.within(size));
        let body = (!range.is_empty()).then(|| answer.into_body());
        Ok((description, range, body))
    }

    /// The ETag is compared here too, since some stores ignore `If-Match`.
    async fn checked_range(
        &self,
        answer: Response<Incoming>,
        content: &Content,
        range: &Range<u64>,
    ) -> Result<Incoming, OriginError> {
        let sent = match answer.status() {
            StatusCode::PARTIAL_CONTENT => content_range(answer.headers()),
            StatusCode::OK => length(answer.headers()).ok().map(|size| (0..size, size)),
            StatusCode::NOT_FOUND | StatusCode::PRECONDITION_FAILED | StatusCode::RANGE_NOT_SATISFIABLE => {
                self.rejection(answer).await;
                return Err(OriginError::Changed);
            }
            _ => return Err(self.rejection(answer).await.into()),
        };
        if text(answer.headers(), ETAG).is_some_and(|etag| etag != &*content.etag) {
            return Err(OriginError::Changed);
        }
        match sent {
            Some((_, size)) if size != content.size => Err(OriginError::Changed),
            Some((sent, _)) if sent == *range => Ok(answer.into_body()),
            _ => Err(self.wrong_answer("another range than the one asked for")),
        }
    }

    /// Returns the object's ETag, and its version if it has one.
    pub(super) async fn try_put(
        &self,
        key: &ObjectKey,
        put: &DelayedPut,
        condition: Condition<'_>,
    ) -> Result<(Arc<str>, Option<String>), OriginError> {
        let stored = Stored::parse(&put.request_headers)
            .ok_or_else(|| OriginError::Refused("the write was taken by a newer release".to_owned()))?;
        let mut write = Outgoing::new(Method::PUT, key.as_str());
        write.headers = stored.iter().collect();
        let checksum = write.headers.keys().find(|name| headers::is_checksum(name)).cloned();
        headers::note_spelling(&mut write.headers, headers::names_in(stored.lines));
        write.headers.insert(CONTENT_LENGTH, put.body.len().into());
        // A bucket that got Object Lock after the write was acknowledged takes no PUT without a digest,
        // and some stores take none with two.
        let md5 = hex::decode(put.etag.trim_matches('"')).ok().filter(|md5| md5.len() == 16);
        let with_md5 = |write: Outgoing| match &md5 {
            Some(md5) => write.with(HeaderName::from_static("content-md5"), &STANDARD.encode(md5)),
            None => Ok(write),
        };
        let write = if checksum.is_some() { write } else { with_md5(write)? };
        let (mut write, replaces) = match condition {
            Condition::Matches(etag) => (write.with(IF_MATCH, etag)?, Some(etag)),
            Condition::Absent => (write.with(IF_NONE_MATCH, "*")?, None),
            Condition::None => (write, None),
        };
        let mut answer = self.send_put(&write, put).await?;
        // The write has been acknowledged, so a store that lacks the app's kind of checksum gets it without.
        if let (Some(name), StatusCode::BAD_REQUEST | StatusCode::NOT_IMPLEMENTED) =
            (checksum, answer.status())
        {
            write.headers.remove(name);
            answer = self.send_put(&with_md5(write)?, put).await?;
        }
        if answer.status().is_success() {
            let etag = text(answer.headers(), ETAG).map_or_else(|| put.etag.clone(), Arc::from);
            if replaces == Some(&etag) && etag != put.etag {
                self.distrust(key.bucket(), &etag);
            }
            return Ok((etag, version_in(answer.headers())));
        }
        let rejection = self.rejection(answer).await;
        match rejection.status == StatusCode::PRECONDITION_FAILED
            || (rejection.is_no_such_key() && replaces.is_some())
        {
            true => Err(OriginError::Changed),
            false => Err(rejection.into()),
        }
    }

    async fn send_put(&self, write: &Outgoing, put: &DelayedPut) -> Result<Response<Incoming>, OriginError> {
        let request = self.sign(write, Payload::Whole(put.body.clone())).await?;
        Ok(self.within(BODY_DEADLINE, self.send(Lane::Cache, request)).await??)
    }

    fn as_it_arrives(&self, body: Incoming) -> Body {
        let next = |(client, mut body): (Option<Arc<Self>>, Incoming)| async move {
            let Some(origin) = &client else { return Ok(None) };
            Ok(origin.receive(&mut body, STALL).await?.map(|data| (data, (client, body))))
        };
        stream::try_unfold((self.this.upgrade(), body), next).boxed()
    }

    /// Reads a body that must have `len` bytes, into a buffer of that size.
    async fn read_exact(&self, body: Incoming, len: u64) -> Result<Bytes, OriginError> {
        let len = len as usize;
        match self.collect(body, buffers::with_capacity(len), len).await? {
            Some(bytes) if bytes.len() == len => Ok(buffers::freeze(bytes)),
            _ => Err(self.wrong_answer("a body of the wrong length")),
        }
    }

    /// Reads a whole body into `bytes`, or returns `None` if it is longer than `limit`.
    pub(super) async fn collect(
        &self,
        mut body: Incoming,
        mut bytes: Vec<u8>,
        limit: usize,
    ) -> Result<Option<Vec<u8>>, SendError> {
        let started = Stopwatch::start();
        let read = async {
            while let Some(data) = self.receive(&mut body, STALL).await? {
                if bytes.len() + data.len() > limit {
                    return Ok(None);
                }
                bytes.extend_from_slice(&data);
            }
            tracing::debug!(bytes = bytes.len(), ms = started.ms(), "read a body from the origin");
            Ok(Some(bytes))
        };
        self.within(ANSWER_TIMEOUT, read).await?
    }

    /// Reads an error's body, which also lets its connection be used again.
    pub(super) async fn rejection(&self, answer: Response<Incoming>) -> ErrorResponse {
        let (head, body) = answer.into_parts();
        let body = self.collect(body, Vec::new(), MAX_ERROR_BODY).await.ok().flatten();
        let rejection = ErrorResponse::parse(&head, body.as_deref());
        if rejection.is_bad_credentials() {
            self.counters.credentials.bump();
            self.record_error(self.bad_credentials_message(&rejection));
        }
        rejection
    }

    pub(super) fn bad_credentials_message(&self, ErrorResponse { code, .. }: &ErrorResponse) -> String {
        format!("{} rejects the credentials ({code}); check spec.origin.credentials and region", self.name())
    }

    pub(super) fn wrong_answer(&self, what: &str) -> OriginError {
        self.counters.wrong_answer.bump();
        OriginError::Failed(self.record_error(format!("{} sent {what}", self.name())))
    }
}

fn span_read(key: &ObjectKey, span: &Span) -> Result<Outgoing, OriginError> {
    match span {
        Span::Bytes(range) => ranged_read(key, range),
        Span::Last(count) => Outgoing::new(Method::GET, key.as_str()).with(RANGE, &format!("bytes=-{count}")),
    }
}

fn ranged_read(key: &ObjectKey, range: &Range<u64>) -> Result<Outgoing, OriginError> {
    let range = format!("bytes={}-{}", range.start, range.end.saturating_sub(1));
    Outgoing::new(Method::GET, key.as_str()).with(RANGE, &range)
}

fn read_of_version(key: &ObjectKey, content: &Content, range: &Range<u64>) -> Result<Outgoing, OriginError> {
    ranged_read(key, range)?.with(IF_MATCH, &content.etag)
}

pub(super) fn strong_etag(headers: &HeaderMap) -> Option<&str> {
    text(headers, ETAG).filter(|etag| !etag.trim_matches('"').is_empty() && !etag.starts_with("W/"))
}

pub(super) fn version_in(headers: &HeaderMap) -> Option<String> {
    text(headers, "x-amz-version-id").filter(|id| !matches!(*id, "" | "null")).map(str::to_owned)
}

fn describe(headers: &HeaderMap, size: u64, checksums: Checksums) -> Result<Description, OriginError> {
    let etag = strong_etag(headers)
        .ok_or_else(|| OriginError::Refused("it sent no strong ETag to tell versions apart".to_owned()))?;
    let object = Some(ObjectInfo { etag: etag.into(), size });
    Ok(Description { headers: headers::store(headers, checksums), object })
}

fn absent(headers: &HeaderMap) -> Description {
    let of_marker = |name: &HeaderName| {
        matches!(name.as_str(), "x-amz-delete-marker" | "x-amz-version-id")
            || name == headers::REQUEST_CHARGED
    };
    let kept =
        headers.iter().filter(|(name, _)| of_marker(name)).map(|(name, value)| (name.clone(), value.clone()));
    Description { headers: headers::store(&kept.collect(), Checksums::Known), object: None }
}

pub(super) fn length(headers: &HeaderMap) -> Result<u64, OriginError> {
    let length = text(headers, CONTENT_LENGTH).and_then(|length| length.parse().ok());
    length.ok_or_else(|| OriginError::Refused("it sent no Content-Length".to_owned()))
}

/// The range and the size in `bytes 0-9/100`.
pub(crate) fn content_range(headers: &HeaderMap) -> Option<(Range<u64>, u64)> {
    let (range, size) = text(headers, CONTENT_RANGE)?.strip_prefix("bytes ")?.split_once('/')?;
    let size = size.parse().ok()?;
    if size == 0 {
        return Some((0..0, 0));
    }
    let (first, last) = range.split_once('-')?;
    Some((first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?, size))
}
