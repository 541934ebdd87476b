//! The background loops of write-back: censuses, repairs, and flushes that are due.

use std::sync::Arc;

use futures::future::join3;
use futures::{StreamExt, stream};
use tokio::sync::Notify;

use super::WriteBack;
use super::dirty_keys::DirtyKey;
use super::flush::CONCURRENT_FLUSHES;
use crate::view::Epoch;
use crate::{Moment, ObjectKey, Unavailable};

/// The pause after a failed flush grows to this many lease terms.
pub const MAX_RETRY_TERMS: u32 = 4;

impl WriteBack {
    /// Each has a loop of its own, so that a slow origin holds up neither of the first two.
    pub async fn run(self: &Arc<Self>) {
        let censuses = self.whenever(&self.census_wanted, || self.take_due_census());
        let repairs = self.whenever(&self.repair_wanted, || self.repair_all());
        join3(censuses, repairs, self.keep_flushing()).await;
    }

    /// Runs `work` each time it is `wanted`, and again until it succeeds.
    async fn whenever<F: Future<Output = bool>>(&self, wanted: &Notify, work: impl Fn() -> F) {
        loop {
            wanted.notified().await;
            let mut failures = 0;
            while self.membership.may_be_dirty() && !work().await {
                self.membership.back_off(failures).await;
                // What has failed for this long, such as a ring with no room, is in no hurry.
                if failures > 16 {
                    self.host.runtime.sleep(self.membership.timing().term / 2).await;
                }
                failures = failures.saturating_add(1);
            }
        }
    }

    /// Whether the origin could take `more` bytes, beside those held here, when this member has to stop.
    pub(super) fn has_time_for(&self, more: u64) -> bool {
        let held = self.dirty_bytes();
        let mut pace = self.pace.lock();
        let has_time = held.saturating_add(more) as f64 <= pace.limit(self.host.now()).bytes;
        if !has_time && held > 0 {
            pace.is_short = true;
            self.flush_wanted.notify_one();
        }
        has_time
    }

    /// Memory or time is running short for the bytes held here, so they should not wait for the interval.
    pub(super) fn is_under_pressure(&self) -> bool {
        let dirty = &self.host.memory.dirty;
        let max_bytes = self.pace.lock().limit(self.host.now()).bytes;
        dirty.used() > dirty.limit() / 4 * 3 || self.dirty_bytes() as f64 > max_bytes / 2.0
    }

    async fn keep_flushing(self: &Arc<Self>) {
        loop {
            let spec = self.membership.spec();
            let tick = (spec.sync_interval() / 8).min(spec.lease_term() / 4);
            let wake_at = if self.membership.may_be_dirty() { self.host.after(tick) } else { Moment::NEVER };
            self.host.runtime.before(wake_at, self.flush_wanted.notified()).await;
            let Some(state) = self.membership.leased() else { continue };
            let now = self.host.now();
            self.pieces.lock().tidy(now);
            let max_keys = self.pace.lock().limit(now).keys;
            let is_crowded = self.dirty_keys.lock().keys.len() as f64 >= max_keys / 2.0;
            let is_pressed = is_crowded || self.is_under_pressure() || self.pieces.lock().is_leaving();
            let is_due = |dirty: &DirtyKey| {
                dirty.flush_at <= now
                    || (is_pressed || dirty.stale_pieces_before.is_some()) && dirty.failures == 0
            };
            let due = self.dirty_keys.lock().select(is_due);
            let sync = |key: ObjectKey| self.sync_key(key, state.ring.epoch());
            stream::iter(due).map(sync).buffer_unordered(CONCURRENT_FLUSHES).count().await;
            let is_short = std::mem::take(&mut self.pace.lock().is_short);
            if (is_short || self.is_under_pressure()) && !self.flush_held().await {
                self.host.runtime.sleep(spec.lease_term()).await;
            }
            // Bounds the scans when wake-ups come thick and fast.
            self.host.runtime.sleep(tick / 16).await;
        }
    }

    async fn sync_key(self: &Arc<Self>, key: ObjectKey, epoch: Epoch) {
        let synced = async {
            self.flush_key(&key, epoch).await?;
            self.release_key(&key, epoch).await
        };
        let failure = synced.await.err();
        let term = self.membership.timing().term;
        drop(self.edit_key(&key, epoch, |dirty, _| match failure {
            Some(Unavailable(reason)) => {
                tracing::debug!(key = ?key.as_str(), reason, "a flush will be tried again");
                dirty.flush_at =
                    self.host.after((term / 8 * (1 << dirty.failures.min(8))).min(term * MAX_RETRY_TERMS));
                dirty.failures = dirty.failures.saturating_add(1);
            }
            None if !dirty.is_dirty() => dirty.flush_at = dirty.flush_at.max(dirty.guards.until()),
            None => {}
        }));
    }
}
