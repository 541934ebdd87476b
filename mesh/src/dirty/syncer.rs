//! The background work of write-back: censuses, mending, flushes that are due, and leaving.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{join, join_all};
use futures::{StreamExt, stream};

use super::custody::Ward;
use super::flush::CONCURRENT_FLUSHES;
use super::messages::DirtyAsk;
use super::store::Draft;
use crate::engine::Engine;
use crate::origin::OriginError;
use crate::view::Epoch;
use crate::{Map, MemberId, Moment, ObjectKey, Scope, Unavailable};

/// A failed flush is tried again within this many lease terms.
const MAX_RETRY_TERMS: u32 = 4;
const MAX_AVOIDED_BUCKETS: usize = 1024;

/// What has gone wrong lately, each with the time until which it is remembered.
#[derive(Default)]
pub struct Troubles {
    /// Buckets that refuse flushes. Writes to them go through, so that apps see the error.
    buckets: Map<String, Moment>,
    silent: Map<MemberId, Moment>,
    last_error: Option<(ObjectKey, String, Moment)>,
}

impl Troubles {
    pub fn avoid(&mut self, bucket: String, now: Moment, lasts: Duration) {
        self.buckets.retain(|name, until| now < *until && *name != bucket);
        if !lasts.is_zero() && self.buckets.len() < MAX_AVOIDED_BUCKETS {
            self.buckets.insert(bucket, now + lasts);
        }
    }

    pub fn avoids(&self, bucket: &str, at: Moment) -> bool {
        self.buckets.get(bucket).is_some_and(|&until| at < until)
    }

    pub fn note_silent(&mut self, member: MemberId, until: Moment) {
        self.silent.insert(member, until);
    }

    pub fn silent_members(&mut self, now: Moment) -> Vec<MemberId> {
        self.silent.retain(|_, until| now < *until);
        self.silent.keys().copied().collect()
    }

    pub fn last_error(&self, now: Moment) -> Option<String> {
        self.last_error.as_ref().filter(|(.., until)| now < *until).map(|(_, error, _)| error.clone())
    }
}

impl Engine {
    /// Mending has a loop of its own, so that a slow origin does not leave data unprotected.
    pub async fn sync(self: Arc<Self>) {
        join(self.keep_mending(), self.keep_flushing()).await;
    }

    async fn keep_mending(self: &Arc<Self>) {
        let mut failures = 0;
        loop {
            if self.mend_all().await {
                failures = 0;
                self.write_back.mend_wanted.notified().await;
            } else {
                self.back_off(failures).await;
                // What has failed for this long, such as a ring with no room, is in no hurry.
                if failures > 16 {
                    self.host.runtime.sleep(self.timing().term / 2).await;
                }
                failures = failures.saturating_add(1);
            }
        }
    }

    /// False if something is left to try again.
    async fn mend_all(self: &Arc<Self>) -> bool {
        if !self.may_be_dirty() {
            return true;
        }
        let Some(standing) = self.leased_at(0, self.after(self.timing().term)).await else { return false };
        let census = self.write_back.custody.lock().census_due();
        let is_counted = match census {
            Some(ring) => self.take_census(&ring).await.is_ok(),
            None => true,
        };
        let ring = &standing.ring;
        let keys = self.write_back.custody.lock().select(|_, ward| ward.needs_mending(&ring.view));
        let mend = |key: ObjectKey| async move { self.mend(&key, ring.epoch()).await.is_ok() };
        let mended: Vec<bool> =
            stream::iter(keys).map(mend).buffer_unordered(CONCURRENT_FLUSHES).collect().await;
        is_counted && !mended.contains(&false)
    }

    /// Stores a version again, over the homes that there are now.
    async fn mend(self: &Arc<Self>, key: &ObjectKey, epoch: Epoch) -> Result<(), Unavailable> {
        let _handling = self.write_back.handling.lock(key).await;
        self.reclaim(key, epoch).await?;
        let degraded = self.edit_ward(key, epoch, |ward, ring| {
            let version = ward.version.clone().filter(|_| ward.needs_mending(&ring.view))?;
            if ward.failures == 0 {
                ward.flush_at = self.host.now();
            }
            // With too few nodes left there is nothing to do but flush.
            self.lay_out(ring, key, false, &[]).map(|_| version)
        })?;
        self.write_back.flush_wanted.notify_one();
        let Some(old) = degraded.flatten() else { return Ok(()) };
        let _buffer = self.host.memory.fetches.acquire(old.stripe.size as usize).await;
        let body = self.gather_body(&old).await?;

        let job = self.start_job(Moment::NEVER)?;
        let grant = self.write_back.custody.lock().next_order();
        self.edit_ward(key, epoch, |_, _| ())?;
        let draft = Draft {
            key,
            record: old.record.clone(),
            request_headers: old.request_headers.clone(),
            body: &body,
            grant,
            is_own: false,
        };
        let estate = self.store_version(&job, draft).await;
        let is_stored = estate.latest.is_some();
        self.edit_ward(key, epoch, |ward, ring| self.inherit(key, ward, ring, self.host.id, estate))?;
        self.recall_in_background(key);
        self.write_back.counters.restripes.add(is_stored.into());
        if is_stored { Ok(()) } else { Err("no layout could be stored".into()) }
    }

    /// The dirty budget is nearly used up, so what is in it should not wait for the interval.
    pub(super) fn is_under_pressure(&self) -> bool {
        let dirty = &self.host.memory.dirty;
        dirty.used() > dirty.limit() / 4 * 3
    }

    async fn keep_flushing(self: &Arc<Self>) {
        loop {
            let spec = self.spec();
            let tick = (spec.sync_interval() / 8).min(spec.lease_term() / 4);
            let wake_at = if self.may_be_dirty() { self.after(tick) } else { Moment::NEVER };
            self.host.runtime.before(wake_at, self.write_back.flush_wanted.notified()).await;
            let Some(standing) = self.leased() else { continue };
            let now = self.host.now();
            self.write_back.pieces.lock().tidy(now);
            let is_pressed = self.is_under_pressure();
            let is_due = |ward: &Ward| ward.flush_at <= now || is_pressed && ward.failures == 0;
            let due = self.write_back.custody.lock().select(|_, ward| is_due(ward));
            let sync = |key: ObjectKey| self.sync_key(key, standing.ring.epoch());
            stream::iter(due).map(sync).buffer_unordered(CONCURRENT_FLUSHES).count().await;
            if self.is_under_pressure() && self.flush_held().await.is_err() {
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
        let term = self.timing().term;
        drop(self.edit_ward(&key, epoch, |ward, _| match failure {
            Some(Unavailable(reason)) => {
                tracing::debug!(key = ?key.as_str(), reason, "a flush will be tried again");
                ward.flush_at =
                    self.after((term / 8 * (1 << ward.failures.min(8))).min(term * MAX_RETRY_TERMS));
                ward.failures = ward.failures.saturating_add(1);
            }
            None if !ward.is_dirty() => ward.flush_at = ward.flush_at.max(ward.guards.until()),
            None => {}
        }));
    }

    /// Has the homes flush every key that this member holds a piece of, owns or is home to.
    /// Starts no more after one has failed.
    async fn flush_held(self: &Arc<Self>) -> Result<(), Unavailable> {
        let mut keys = self.write_back.pieces.lock().keys();
        keys.extend(self.write_back.claims.lock().keys());
        keys.extend(self.write_back.custody.lock().select(|_, _| true));
        keys.sort();
        keys.dedup();
        let flush = |key: ObjectKey| async move {
            let standing = self.leased().ok_or("this member has no ring lease")?;
            self.ask_for_flush(&Scope::Key(key), standing.ring.clone()).await
        };
        futures::TryStreamExt::try_collect(stream::iter(keys).map(flush).buffer_unordered(CONCURRENT_FLUSHES))
            .await
    }

    /// Takes on no more dirty data, and tries until `deadline` to get all that it has to the origin.
    pub async fn drain(self: &Arc<Self>, deadline: Moment) -> bool {
        self.write_back.pieces.lock().start_leaving();
        let drained = async {
            for attempt in 0.. {
                let is_counted = self.write_back.custody.lock().census_due().is_none();
                let holds_nothing = self.write_back.pieces.lock().keys().is_empty();
                let is_homeless =
                    self.leased().is_some_and(|standing| standing.ring.view.homes().next().is_none());
                if !self.may_be_dirty()
                    || is_homeless && holds_nothing
                    || self.flush_held().await.is_ok() && is_counted
                {
                    break;
                }
                self.back_off(attempt).await;
            }
        };
        self.host.runtime.before(deadline, drained).await.is_some()
    }

    pub(super) fn report_flush_error(self: &Arc<Self>, key: &ObjectKey, error: &OriginError) -> Unavailable {
        let (now, counters) = (self.host.now(), &self.write_back.counters);
        let lasts = self.timing().term * MAX_RETRY_TERMS * 2;
        let reason = format!("a flush to the bucket {:?} failed: {error}", key.bucket());
        let (is_news, is_announced) = {
            let mut troubles = self.write_back.troubles.lock();
            let is_news = troubles.last_error(now).is_none_or(|last| last != reason);
            troubles.last_error = Some((key.clone(), reason.clone(), now + lasts));
            (is_news, troubles.avoids(key.bucket(), now + lasts * 3 / 4))
        };
        if is_news {
            tracing::warn!(key = ?key.as_str(), %error, "a flush failed; the write is kept, and will be tried again");
        }
        match error {
            OriginError::Refused(_) => counters.refused.bump(),
            _ => counters.unsure.bump(),
        }
        if matches!(error, OriginError::Refused(_)) && !is_announced {
            self.announce_refusal(key.bucket(), lasts);
        }
        Unavailable(reason)
    }

    pub(super) fn report_flush_success(self: &Arc<Self>, key: &ObjectKey) {
        let was_failing =
            self.write_back.troubles.lock().last_error.take_if(|(failed, ..)| failed == key).is_some();
        if was_failing {
            self.announce_refusal(key.bucket(), Duration::ZERO);
        }
    }

    fn announce_refusal(self: &Arc<Self>, bucket: &str, lasts: Duration) {
        self.write_back.troubles.lock().avoid(bucket.to_owned(), self.host.now(), lasts);
        let Some(standing) = self.membership.standing() else { return };
        let (engine, ask) = (self.clone(), DirtyAsk::Refusing { bucket: bucket.to_owned(), lasts });
        self.host.spawn(async move {
            let (ring, deadline) = (&standing.ring, engine.after(engine.timing().exchange()));
            let peers = ring.view.members.iter().filter(|seat| seat.id != engine.host.id);
            join_all(peers.map(|seat| engine.ask_dirty(seat, ring.epoch(), ask.clone(), deadline))).await;
        });
    }

    /// After stepping down with dirty data: waits until the homes have flushed it or stored it elsewhere.
    pub async fn await_release(self: &Arc<Self>, deadline: Moment) {
        let holds_nothing = || self.write_back.pieces.lock().keys().is_empty();
        let released = async {
            while !holds_nothing() && self.flush_held().await.is_err() {
                self.host.runtime.sleep(self.timing().term / 8).await;
            }
        };
        if self.host.runtime.before(deadline, released).await.is_none() && !holds_nothing() {
            tracing::error!(
                bytes = self.write_back.dirty_bytes(),
                "leaving with writes that the origin does not have"
            );
        }
    }
}
