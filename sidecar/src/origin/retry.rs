//! Sending a read again: after a failure with backoff, and beside a slow one as a hedge.
//!
//! Writes are never sent twice. Both could commit, with another's write between them.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use coopcache_mesh::KeyHash;
use coopcache_mesh::origin::OriginError;
use http::{Response, StatusCode};
use hyper::body::Incoming;
use tokio::time::{sleep, timeout};
use tracing::Instrument;

use super::client::OriginClient;
use super::outgoing::Outgoing;
use super::payer::REQUESTER;
use super::rejection::{UNREADABLE, answer_in, is_throttling, is_transient};
use super::throttle;
use super::transport::{Lane, Payload, SendError};
use crate::backend::headers::REQUEST_CHARGED;

/// The longest silence from the origin when no app is waiting, as in a probe.
pub(super) const READ_TIMEOUT: Duration = Duration::from_secs(8);
/// The longest wait for an answer to begin, which is longer than apps wait.
pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_secs(300);
/// After this much silence the connection may be dead, so a new request joins or replaces the read.
pub(super) const STALL: Duration = Duration::from_secs(30);
/// How long a bucket may throttle before apps are told. A download that has begun cannot be told, only
/// broken off, so it waits longer.
pub(super) const HOLD_LOOKUP: Duration = Duration::from_secs(12);
pub(super) const HOLD_DOWNLOAD: Duration = Duration::from_secs(30);
/// How long one denial makes a 403 with no body credible.
const DENIAL_TRUSTED_FOR: Duration = Duration::from_secs(60);
const THROTTLED: &str = "The origin is throttling requests.";
const ATTEMPTS: u32 = 4;
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
/// No further attempt starts this long after the first.
const RETRY_WINDOW: Duration = Duration::from_secs(10);
/// A hedge waits for three times the bucket's usual latency, and at least this long.
const EARLIEST_HEDGE: Duration = Duration::from_millis(150);

impl OriginClient {
    /// Repeats one of the cache's own reads while it ends in `Failed`, within the limits above.
    /// Throttling has been waited out already.
    pub(super) async fn retry<T, F>(&self, attempt: impl Fn() -> F) -> Result<T, OriginError>
    where
        F: Future<Output = Result<T, OriginError>>,
    {
        let is_throttled =
            |error: &OriginError| answer_in(error).is_some_and(|(status, ..)| is_throttling(status));
        self.repeat(
            attempt,
            |result| matches!(result, Err(error @ OriginError::Failed(_)) if !is_throttled(error)),
        )
        .await
    }

    /// Sends an app's GET or HEAD until the origin answers properly, or returns the last failure.
    pub async fn send_read(
        &self,
        read: &Outgoing,
        max_wait: Duration,
    ) -> Result<Response<Incoming>, SendError> {
        self.send_held(read, max_wait, HOLD_LOOKUP).await
    }

    pub(super) async fn send_held(
        &self,
        read: &Outgoing,
        max_wait: Duration,
        hold: Duration,
    ) -> Result<Response<Incoming>, SendError> {
        let failed = |result: &Result<Option<Response<_>>, _>| match result {
            Ok(Some(answer)) => is_transient(answer.status()) && !is_throttling(answer.status()),
            Ok(None) => false,
            Err(_) => true,
        };
        let attempt = || self.in_turn(read, hold, || self.send_once(Lane::App, read, max_wait));
        self.repeat(attempt, failed).await?.ok_or_else(|| SendError::NotSent(THROTTLED.into()))
    }

    /// Sends one of the cache's own reads, and waits out throttling for up to `hold`.
    pub(super) async fn ask(
        &self,
        read: &Outgoing,
        hold: Duration,
    ) -> Result<Response<Incoming>, OriginError> {
        let paid = self.with_payment(read);
        let answer = self.in_turn(read, hold, || self.send_hedged(paid.as_ref().unwrap_or(read))).await?;
        let mut answer = answer.ok_or_else(|| OriginError::Failed(format!("503 SlowDown {THROTTLED}")))?;
        // This keeps the record from apps that do not pay, so it cannot be left to the origin to say.
        if paid.is_some() {
            answer.headers_mut().insert(REQUEST_CHARGED, REQUESTER);
        }
        Ok(answer)
    }

    /// Sends a read whenever its bucket's throttle lets it, until it is not throttled or must give up.
    /// `None` if its turn never came.
    async fn in_turn<F>(
        &self,
        read: &Outgoing,
        hold: Duration,
        send: impl Fn() -> F,
    ) -> Result<Option<Response<Incoming>>, SendError>
    where
        F: Future<Output = Result<Response<Incoming>, SendError>>,
    {
        let throttle = self.target.load().buckets.update(read.bucket(), |bucket| bucket.throttle.clone());
        let folder = KeyHash::of(read.path.rsplit_once('/').map_or(&read.path, |(folder, _)| folder));
        let (arrived, mut refusals, mut last) = (tokio::time::Instant::now(), 0, None);
        // Reads that get through keep a throttle from giving up, so each has a limit of its own too.
        while throttle.spares(folder)
            || timeout(ANSWER_TIMEOUT, throttle.turn(arrived, hold)).await == Ok(true)
        {
            self.counters.retries.add(last.take().is_some().into());
            let sent_at = tokio::time::Instant::now();
            let answer = send().await?;
            if !is_throttling(answer.status()) {
                if !throttle.spares(folder) {
                    throttle.answered();
                }
                return Ok(Some(answer));
            }
            throttle.refused(folder, sent_at, answer.headers());
            if arrived.elapsed() > hold {
                return Ok(Some(answer));
            }
            last = Some(self.within(STALL, self.peek(answer)).await??.0);
            tracing::debug!(refusals, "the origin is throttling, so the read waits");
            sleep(throttle::pause(refusals)).await;
            refusals += 1;
        }
        Ok(last)
    }

    /// The status, code and message to give an app whose read has failed like this in the cache, if the
    /// origin would only say the same to the app's own request.
    pub(crate) fn denial<'a>(
        &self,
        bucket: &str,
        error: &'a OriginError,
        is_head: bool,
    ) -> Option<(StatusCode, &'a str, &'a str)> {
        let (status, code, message) = answer_in(error)?;
        // The cache's HEAD asks for checksums, which under KMS takes a permission that a plain one does not.
        // Its answer also has no code, and may be about the keys.
        let is_credible = || {
            let denied_at = self.target.load().buckets.get(bucket).denied_at;
            denied_at.is_some_and(|at| at.elapsed() < DENIAL_TRUSTED_FOR)
        };
        match (status, code) {
            (_, "" | UNREADABLE) if is_throttling(status) => Some((status, "SlowDown", THROTTLED)),
            _ if is_throttling(status) => Some((status, code, message)),
            (StatusCode::FORBIDDEN, "AccessDenied") if !is_head => Some((status, code, message)),
            (StatusCode::FORBIDDEN, "") if is_credible() => Some((status, "AccessDenied", "Access Denied")),
            _ => None,
        }
    }

    pub(super) async fn repeat<F: Future>(
        &self,
        attempt: impl Fn() -> F,
        failed: impl Fn(&F::Output) -> bool,
    ) -> F::Output {
        let started = Instant::now();
        let numbered = |number: u32| attempt().instrument(tracing::debug_span!("attempt", number));
        for failures in 0..ATTEMPTS - 1 {
            let result = numbered(failures + 1).await;
            if !failed(&result) || started.elapsed() > RETRY_WINDOW {
                return result;
            }
            drop(result);
            let jitter = RandomState::new().hash_one(failures) as f64 / u64::MAX as f64;
            let backoff = (FIRST_BACKOFF * (1 << failures)).mul_f64(0.5 + jitter);
            tracing::debug!(backoff_ms = backoff.as_millis() as u64, "retrying a read of the origin");
            sleep(backoff).await;
            self.counters.retries.bump();
        }
        numbered(ATTEMPTS).await
    }

    /// Sends a request that has no body, once.
    pub(super) async fn send_once(
        &self,
        lane: Lane,
        read: &Outgoing,
        max_wait: Duration,
    ) -> Result<Response<Incoming>, SendError> {
        let request = self.sign(read, Payload::EMPTY).await?;
        self.within(max_wait, self.send(lane, request)).await?
    }

    /// Sends a read, and a second if the first is unusually slow. The first answer wins.
    pub(super) async fn send_hedged(&self, read: &Outgoing) -> Result<Response<Incoming>, SendError> {
        let target = self.target.load_full();
        let (usual, throttle) = target.buckets.update(read.bucket(), |it| (it.latency, it.throttle.clone()));
        let slow = usual.unwrap_or_default() * 3;
        let sent_at = Instant::now();
        self.hedge_budget.earn();
        let second = async {
            sleep(slow.max(EARLIEST_HEDGE)).await;
            if throttle.is_on() || !self.hedge_budget.spend() {
                sleep(STALL).await;
                self.record_error(format!("{} was silent for {STALL:?}", self.name()));
            }
            self.counters.hedges.bump();
            tracing::debug!("the origin is slow, so the read is sent a second time");
            Box::pin(self.send_once(Lane::Cache, read, ANSWER_TIMEOUT)).await
        };
        let answer = tokio::select! {
            biased;
            answer = self.send_once(Lane::Cache, read, ANSWER_TIMEOUT) => answer,
            Ok(answer) = second => Ok(answer),
        }?;
        let took = sent_at.elapsed();
        target.buckets.update(read.bucket(), |bucket| {
            bucket.latency = Some(bucket.latency.map_or(took, |usual| (usual * 15 + took) / 16));
            if answer.status().is_success() {
                bucket.seen_at = Some(sent_at);
            }
        });
        Ok(answer)
    }
}
