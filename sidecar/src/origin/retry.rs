//! Sending a read again: after a failure with backoff, and beside a slow one as a hedge.
//!
//! Writes are never sent twice. Both could commit, with another's write between them.

use std::hash::{BuildHasher, RandomState};
use std::pin::pin;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use coopcache_mesh::origin::OriginError;
use http::{Response, StatusCode};
use hyper::body::Incoming;
use tokio::time::{sleep, timeout};

use super::{Lane, OriginClient, Outgoing, Payload, SendError};

/// The longest silence from the origin during one of the cache's own reads.
pub(super) const PATIENCE: Duration = Duration::from_secs(8);
const ATTEMPTS: u32 = 4;
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
/// No further attempt starts this long after the first.
const RETRY_WINDOW: Duration = Duration::from_secs(10);
/// A hedge waits for three times the bucket's usual latency, and at least this long.
const EARLIEST_HEDGE: Duration = Duration::from_millis(150);
const READS_PER_HEDGE: u32 = 25;
const MAX_SAVED_HEDGES: u32 = 10;

/// Whether the same request may fare better later.
pub(super) fn is_transient(status: StatusCode) -> bool {
    (status.is_server_error() && status != StatusCode::NOT_IMPLEMENTED)
        || matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT)
}

/// Reads earn hedges, so that an origin that is slow for everyone gets 4% more requests at most.
#[derive(Default)]
pub(super) struct HedgeBudget(AtomicU32);

impl HedgeBudget {
    fn earn(&self) {
        let below_cap = |reads| (reads < READS_PER_HEDGE * MAX_SAVED_HEDGES).then_some(reads + 1);
        _ = self.0.fetch_update(Relaxed, Relaxed, below_cap);
    }

    fn spend(&self) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |reads| reads.checked_sub(READS_PER_HEDGE)).is_ok()
    }
}

impl OriginClient {
    /// Makes an attempt at one of the cache's reads until it ends in anything but `Failed`.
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
        patience: Duration,
    ) -> Result<Response<Incoming>, SendError> {
        let failed = |result: &Result<Response<_>, _>| {
            result.as_ref().map_or(true, |answer| is_transient(answer.status()))
        };
        self.repeat(|| self.ask(Lane::App, read, patience), failed).await
    }

    async fn repeat<F: Future>(
        &self,
        attempt: impl Fn() -> F,
        failed: impl Fn(&F::Output) -> bool,
    ) -> F::Output {
        let started = Instant::now();
        for failures in 0..ATTEMPTS - 1 {
            let result = attempt().await;
            if !failed(&result) || started.elapsed() > RETRY_WINDOW {
                return result;
            }
            drop(result);
            let jitter = RandomState::new().hash_one(failures) as f64 / u64::MAX as f64;
            sleep((FIRST_BACKOFF * (1 << failures)).mul_f64(0.5 + jitter)).await;
            self.counters.retries.bump();
        }
        attempt().await
    }

    /// Sends a request that has no body, once.
    pub(super) async fn ask(
        &self,
        lane: Lane,
        read: &Outgoing,
        patience: Duration,
    ) -> Result<Response<Incoming>, SendError> {
        let request = self.sign(read, Payload::EMPTY).await?;
        self.within(patience, self.send(lane, request)).await?
    }

    /// Sends a read, and a second if the first is unusually slow. The first answer wins.
    pub(super) async fn ask_hedged(&self, read: &Outgoing) -> Result<Response<Incoming>, SendError> {
        let target = self.target.load_full();
        let usual = target.buckets.get(read.bucket()).latency;
        let sent_at = Instant::now();
        self.hedge_budget.earn();
        let mut first = pin!(self.ask(Lane::Cache, read, PATIENCE));
        let answer = match timeout((usual.unwrap_or_default() * 3).max(EARLIEST_HEDGE), &mut first).await {
            Ok(answer) => answer,
            Err(_) if self.hedge_budget.spend() => {
                self.counters.hedges.bump();
                tokio::select! {
                    answer = first => answer,
                    Ok(answer) = Box::pin(self.ask(Lane::Cache, read, PATIENCE)) => Ok(answer),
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
