//! Learns from a refusal what was wrong with a request's signature, and sends it again put right: for
//! the bucket's own region, or with fresh keys. A refused request had no effect, so that is safe.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{CONTENT_TYPE, ETAG};
use http::{Method, Request, Response, StatusCode};
use http_body::Body;
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::client::OriginClient;
use super::outgoing::{Outgoing, listing_of};
use super::rejection::{ErrorResponse, MAX_ERROR_BODY, is_transient, text};
use super::signature::Signed;
use super::transport::{Lane, Payload, SendError};
use crate::rule_metrics::Event;

/// One for the region and one for the keys.
const MAX_CORRECTIONS: u32 = 2;
/// The ring counts a write's settling time from its first sending, so a second must follow closely.
const RESEND_WRITE_WITHIN: Duration = Duration::from_secs(1);
const QUESTION_TIMEOUT: Duration = Duration::from_secs(3);
/// How long it is believed that a bucket's bare refusals are not about the region or the keys.
const EXPLAINED_FOR: Duration = Duration::from_secs(1);

impl OriginClient {
    /// Addresses and signs a request. It may wait for credentials.
    pub async fn sign(&self, outgoing: &Outgoing, payload: Payload) -> Result<Request<Payload>, SendError> {
        let bucket = outgoing.bucket();
        // A streamed body cannot be sent twice, so its region must be right the first time.
        if payload.whole().is_none() && !self.target.load().buckets.get(bucket).is_located {
            let locate = async {
                let request = self.sign_now(&Outgoing::new(Method::HEAD, bucket), Payload::EMPTY).await?;
                self.send(Lane::Cache, request).await
            };
            _ = timeout(QUESTION_TIMEOUT, Box::pin(locate)).await;
            self.target.load().buckets.update(bucket, |bucket| bucket.is_located = true);
        }
        self.sign_now(outgoing, payload).await
    }

    /// Sends a request, and waits for the head of its answer for as long as the caller does. It is sent
    /// again only if the origin refuses its region or its keys, and better ones are found.
    pub async fn send(
        &self,
        lane: Lane,
        mut request: Request<Payload>,
    ) -> Result<Response<Incoming>, SendError> {
        let (started, mut corrections) = (Instant::now(), 0);
        loop {
            let (signed, body) =
                (request.extensions_mut().remove::<Signed>(), request.body().whole().cloned());
            if let Some(by_rule) = self.by_rule.get() {
                by_rule.count(Event::OriginRequest, |spec| signed.as_ref()?.outgoing.rule_index(spec));
            }
            let answer = self.transmit(lane, request).await?;
            let Some(signed) = signed else { return Ok(answer) };
            let (status, outgoing) = (answer.status(), &signed.outgoing);
            if !matches!(status.as_u16(), 301 | 302 | 307 | 400 | 403) {
                self.note_acceptance(outgoing, &answer);
                return Ok(answer);
            }
            let (answer, refusal) = Box::pin(self.peek(answer)).await?;
            if !Box::pin(self.correct(lane, &signed, &refusal)).await || corrections == MAX_CORRECTIONS {
                if refusal.is_wrong_region() {
                    self.record_error(self.wrong_region_message(outgoing.bucket(), &refusal));
                }
                return Ok(answer);
            }
            corrections += 1;
            let again = || {
                SendError::NotSent("the request's region or keys have been put right; send it again".into())
            };
            request = self.sign_now(outgoing, Payload::Whole(body.ok_or_else(again)?)).await?;
            if !outgoing.method.is_safe() && started.elapsed() > RESEND_WRITE_WITHIN {
                return Err(again());
            }
            self.counters.retries.bump();
        }
    }

    fn note_acceptance(&self, outgoing: &Outgoing, answer: &Response<Incoming>) {
        let is_of_object = outgoing.path.contains('/') && answer.status().is_success();
        let etag = text(answer.headers(), ETAG).filter(|_| is_of_object);
        self.target.load().buckets.update(outgoing.bucket(), |bucket| {
            bucket.is_located |= !is_transient(answer.status());
            etag.map(|etag| bucket.etags.see(etag))
        });
    }

    /// Returns whether the request would now be signed differently.
    async fn correct(&self, lane: Lane, signed: &Signed, refusal: &ErrorResponse) -> bool {
        let (target, bucket) = (self.target.load_full(), signed.outgoing.bucket());
        if refusal.status == StatusCode::FORBIDDEN {
            let is_sure = refusal.code == "AccessDenied" || lane == Lane::App && refusal.code.is_empty();
            target
                .buckets
                .update(bucket, |bucket| bucket.denied_at = is_sure.then(Instant::now).or(bucket.denied_at));
        }
        // The answer to a HEAD has no body, so the reason must come from a GET.
        let is_bare =
            refusal.code.is_empty() && refusal.region().is_none() && refusal.status != StatusCode::FORBIDDEN;
        let is_explained =
            target.buckets.get(bucket).explained_at.is_some_and(|at| at.elapsed() < EXPLAINED_FOR);
        let explanation = match is_bare && !is_explained {
            true => timeout(QUESTION_TIMEOUT, self.ask_why(bucket)).await.ok().flatten(),
            false => None,
        };
        let reason = explanation.as_ref().unwrap_or(refusal);
        if let Some(region) = reason.region().filter(|&region| *target.region_of(bucket) != *region) {
            tracing::info!(bucket, region, "learned a bucket's region");
            target.buckets.update(bucket, |bucket| bucket.region = Some(region.into()));
        }
        let has_new_keys = match &signed.keys {
            Some(keys) => target.credentials.replace(keys, reason.is_stale_credentials()).await,
            None => false,
        };
        let is_corrected = has_new_keys || target.region_of(bucket) != signed.region;
        if is_bare && !is_explained && !is_corrected {
            target.buckets.update(bucket, |bucket| bucket.explained_at = Some(Instant::now()));
        }
        is_corrected
    }

    async fn ask_why(&self, bucket: &str) -> Option<ErrorResponse> {
        let request = self.sign_now(&listing_of(bucket, &[("max-keys", "1")]), Payload::EMPTY).await.ok()?;
        let answer = self.transmit(Lane::Cache, request).await.ok().filter(|it| !it.status().is_success())?;
        Some(self.peek(answer).await.ok()?.1)
    }

    /// Reads a refusal, and returns it still to be read. One that is too long to be S3's is left alone.
    pub(super) async fn peek(
        &self,
        answer: Response<Incoming>,
    ) -> Result<(Response<Incoming>, ErrorResponse), SendError> {
        let (head, body) = answer.into_parts();
        let is_page = text(&head.headers, CONTENT_TYPE).is_some_and(|kind| kind.starts_with("text/html"));
        let is_long =
            body.size_hint().lower() > MAX_ERROR_BODY as u64 || is_page && body.size_hint().upper().is_none();
        if body.is_end_stream() || is_long {
            let refusal = ErrorResponse::parse(&head, (!is_long).then_some(&[]));
            return Ok((Response::from_parts(head, body), refusal));
        }
        let read = Limited::new(body, MAX_ERROR_BODY).collect().await;
        let bytes = read.map_err(|error| self.broken(&error.to_string()))?.to_bytes();
        let refusal = ErrorResponse::parse(&head, Some(&bytes));
        let body = replay(bytes).await.map_err(|error| SendError::Broken(error.to_string()))?;
        Ok((Response::from_parts(head, body), refusal))
    }

    pub(super) fn wrong_region_message(&self, bucket: &str, refusal: &ErrorResponse) -> String {
        let origin = self.name();
        match refusal.region() {
            Some(region) => format!(
                "{origin} does not serve the bucket {bucket:?}, and names the region {region}; \
                 correct spec.origin.endpoint and spec.origin.region"
            ),
            None => format!(
                "{origin} wants another region or host, and does not say which ({} {:.64}); \
                 correct spec.origin.region or spec.origin.endpoint",
                refusal.status.as_u16(),
                refusal.code.escape_debug().to_string(),
            ),
        }
    }
}

/// A body of these bytes. Only a connection can make an `Incoming`, so this runs one in memory.
async fn replay(bytes: Bytes) -> hyper::Result<Incoming> {
    let (near, mut far) = tokio::io::duplex(MAX_ERROR_BODY);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(near)).await?;
    let serve = async move {
        far.read_u8().await?;
        far.write_all(format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", bytes.len()).as_bytes())
            .await?;
        far.write_all(&bytes).await
    };
    tokio::spawn(futures::future::join(connection, serve));
    Ok(sender.send_request(Request::new(Payload::EMPTY)).await?.into_body())
}
