//! Getting rid of the dirty data that this member has, because it is leaving or short of room.

use std::sync::Arc;

use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::WriteBack;
use super::flush::CONCURRENT_FLUSHES;
use crate::{Map, Moment, ObjectKey, Scope};

impl WriteBack {
    /// The keys that this member holds a piece of, owns or is home to.
    fn involved_keys(&self) -> Vec<ObjectKey> {
        let mut keys = self.pieces.lock().keys();
        keys.extend(self.claims.lock().keys());
        keys.extend(self.dirty_keys.lock().select(|_| true));
        // Each member sorts differently, so that those that leave together do not queue for the same keys.
        keys.sort_by_cached_key(|key| (key.key_hash().0 ^ self.host.seed, key.clone()));
        keys.dedup();
        keys
    }

    /// Has their homes flush all those keys. False if any could not be.
    pub(super) async fn flush_held(self: &Arc<Self>) -> bool {
        let failures = &Mutex::new(Map::<String, usize>::default());
        let flush = |key: ObjectKey| async move {
            let bucket = key.bucket().to_owned();
            // A bucket that refuses must not use up the time of the others.
            let has_failed = failures.lock().get(&bucket).is_some_and(|&count| count >= CONCURRENT_FLUSHES);
            if has_failed && self.flush_errors.lock().avoids(&bucket, self.host.now()) {
                return;
            }
            let is_flushed = match self.membership.leased() {
                Some(state) => self.ask_for_flush(&Scope::Key(key), state.ring.clone()).await.is_ok(),
                None => false,
            };
            if !is_flushed {
                *failures.lock().entry(bucket).or_default() += 1;
            }
        };
        stream::iter(self.involved_keys()).for_each_concurrent(CONCURRENT_FLUSHES, flush).await;
        failures.lock().is_empty()
    }

    /// Takes on no more dirty data, and tries to get all that it has to the origin.
    ///
    /// It gives up after half the time if it is getting nowhere, so that the rest can go to handing
    /// over. Otherwise it keeps on: when every pod stops at once, there is nobody to hand over to.
    pub async fn drain(self: &Arc<Self>, deadline: Moment) -> bool {
        self.pieces.lock().start_leaving();
        self.flush_wanted.notify_one();
        let drained = async {
            let mut attempt = 0;
            while !self.try_to_drain().await {
                self.membership.back_off(attempt).await;
                attempt = attempt.saturating_add(1);
            }
        };
        let stalled = async {
            let eighth = deadline.since(self.host.now()) / 8;
            self.host.runtime.sleep(eighth * 3).await;
            let mut before = usize::MAX;
            loop {
                let backlog = self.involved_keys().len();
                if backlog >= std::mem::replace(&mut before, backlog) {
                    return;
                }
                self.host.runtime.sleep(eighth).await;
            }
        };
        tokio::select! {
            biased;
            drained = self.host.runtime.before(deadline, drained) => drained.is_some(),
            () = stalled => false,
        }
    }

    async fn try_to_drain(self: &Arc<Self>) -> bool {
        let is_counted = self.dirty_keys.lock().census_due().is_none();
        let is_homeless =
            self.membership.leased().is_some_and(|state| state.ring.view.homes().next().is_none());
        !self.membership.may_be_dirty()
            || is_homeless && self.holds_no_piece()
            || self.flush_held().await && is_counted
    }

    fn holds_no_piece(&self) -> bool {
        self.pieces.lock().keys().is_empty()
    }

    /// This member is leaving with its pieces. A home that stays finds out which writes that loses,
    /// and counts them. If none is known to stay, they are counted here.
    pub fn abandon(&self) {
        let state = self.membership.leased();
        if state.is_none_or(|state| state.ring.view.homes().all(|home| home.id == self.host.id)) {
            self.counters.lost.add(self.pieces.lock().keys().len() as u64);
        }
    }

    /// After stepping down with dirty data: waits until the homes have flushed it or stored it elsewhere.
    /// False if they have not by `deadline`.
    pub async fn await_release(self: &Arc<Self>, deadline: Moment) -> bool {
        // The homes repair and flush by themselves, since the view shows a holder that is leaving.
        while !self.holds_no_piece() {
            if self.host.now() >= deadline {
                let bytes = self.dirty_bytes();
                let keys = self.pieces.lock().keys();
                for key in &keys {
                    tracing::error!(key = ?key.as_str(), "a delayed write is not known to have reached the origin");
                }
                tracing::error!(
                    writes = keys.len(),
                    bytes,
                    "leaving with writes that the origin may not have"
                );
                return false;
            }
            self.host
                .runtime
                .sleep_until(deadline.min(self.host.after(self.membership.timing().term / 16)))
                .await;
        }
        true
    }
}
