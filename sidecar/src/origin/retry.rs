//! Sending a read again: after a failure with backoff, and beside a slow one as a hedge.
//!
//! Writes are never sent twice. Both could commit, with another's write between them.

use std::hash::{BuildHasher, RandomState};
use std::pin::pin;
use std::time::{Duration, Instant};

use coopcache_mesh::origin::OriginError;
use http::Response;
use hyper::body::Incoming;
use tokio::time::{sleep, timeout};
use tracing::Instrument;

use super::client::OriginClient;
use super::outgoing::Outgoing;
use super::rejection::is_transient;
use super::transport::{Lane, Payload, SendError};

/// The longest silence from the origin during one of the cache's own reads.
pub(super) const READ_TIMEOUT: Duration = Duration::from_secs(8);
const ATTEMPTS: u32 = 4;
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
/// No further attempt starts this long after the first.
const RETRY_WINDOW: Duration = Duration::from_secs(10);
/// A hedge waits for three times the bucket's usual latency, and at least this long.
const EARLIEST_HEDGE: Duration = Duration::from_millis(150);

impl OriginClient {
    /// Repeats one of the cache's own reads while it ends in `Failed`, within the limits above.
    pub(super) async fn retry<T, F>(&self, attempt: impl Fn() -> F) -> Result<T, OriginError>
    where
        F: Future<Output = Result<T, OriginError>>,
    {
        self.repeat(attempt, |result| matches!(result, Err(OriginError::Failed(_)))).await
    }

    /// Sends an app's GET or HEAD until the origin answers properly, or returns the last failure.
    pub async fn send_read(
        &self,
        read: &Outgoing,
        max_wait: Duration,
    ) -> Result<Response<Incoming>, SendError> {
        let failed = |result: &Result<Response<_>, _>| {
            result.as_ref().map_or(true, |answer| is_transient(answer.status()))
        };
        self.repeat(|| self.send_once(Lane::App, read, max_wait), failed).await
    }

    async fn repeat<F: Future>(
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
        let usual = target.buckets.get(read.bucket()).latency;
        let sent_at = Instant::now();
        self.hedge_budget.earn();
        let mut first = pin!(self.send_once(Lane::Cache, read, READ_TIMEOUT));
        let answer = match timeout((usual.unwrap_or_default() * 3).max(EARLIEST_HEDGE), &mut first).await {
            Ok(answer) => answer,
            Err(_) if self.hedge_budget.spend() => {
                self.counters.hedges.bump();
                tracing::debug!("the origin is slow, so the read is sent a second time");
                tokio::select! {
                    answer = first => answer,
                    Ok(answer) = Box::pin(self.send_once(Lane::Cache, read, READ_TIMEOUT)) => Ok(answer),
                }
            }
            Err(_) => first.await,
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
