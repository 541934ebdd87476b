//! Flushes that have failed lately, and telling the ring and the operator about it.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;

use super::WriteBack;
use super::syncer::MAX_RETRY_TERMS;
use crate::origin::OriginError;
use crate::wire::write_back::DirtyAsk;
use crate::{Map, Moment, ObjectKey, Unavailable};

const MAX_AVOIDED_BUCKETS: usize = 1024;

/// Each error, with the time until which it is remembered.
#[derive(Default)]
pub struct FlushErrors {
    /// Buckets that refuse flushes. Writes to them go through, so that apps see the error.
    buckets: Map<String, Moment>,
    last_error: Option<(ObjectKey, String, Moment)>,
}

impl FlushErrors {
    pub fn avoid(&mut self, bucket: String, now: Moment, lasts: Duration) {
        self.buckets.retain(|name, until| now < *until && *name != bucket);
        if !lasts.is_zero() && self.buckets.len() < MAX_AVOIDED_BUCKETS {
            self.buckets.insert(bucket, now + lasts);
        }
    }

    pub fn avoids(&self, bucket: &str, at: Moment) -> bool {
        self.buckets.get(bucket).is_some_and(|&until| at < until)
    }

    pub fn last_error(&self, now: Moment) -> Option<String> {
        self.last_error.as_ref().filter(|(.., until)| now < *until).map(|(_, error, _)| error.clone())
    }
}

impl WriteBack {
    pub(super) fn report_flush_error(self: &Arc<Self>, key: &ObjectKey, error: &OriginError) -> Unavailable {
        let (now, counters) = (self.host.now(), &self.counters);
        let lasts = self.membership.timing().term * MAX_RETRY_TERMS * 2;
        let reason = format!("a flush to the bucket {:?} failed: {error}", key.bucket());
        let (is_news, is_announced) = {
            let mut flush_errors = self.flush_errors.lock();
            let is_news = flush_errors.last_error(now).is_none_or(|last| last != reason);
            flush_errors.last_error = Some((key.clone(), reason.clone(), now + lasts));
            (is_news, flush_errors.avoids(key.bucket(), now + lasts * 3 / 4))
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
        let was_failing = self.flush_errors.lock().last_error.take_if(|(failed, ..)| failed == key).is_some();
        if was_failing {
            self.announce_refusal(key.bucket(), Duration::ZERO);
        }
    }

    /// The origin gave a write another ETag than its app was told, so every writer must check the bucket.
    pub(super) fn report_other_etag(self: &Arc<Self>, key: &ObjectKey) {
        if !self.flush_errors.lock().avoids(key.bucket(), self.host.now()) {
            tracing::warn!(key = ?key.as_str(), "a flush got another ETag than the app was given");
            self.announce_refusal(key.bucket(), self.membership.timing().term);
        }
    }

    /// Writes through to `bucket` for a while, and has it checked before that ends. No time ends it now.
    pub(super) fn avoid_bucket(&self, bucket: String, lasts: Duration) {
        if !lasts.is_zero() {
            self.host.origin.doubt_bucket(&bucket);
        }
        self.flush_errors.lock().avoid(bucket, self.host.now(), lasts);
    }

    fn announce_refusal(self: &Arc<Self>, bucket: &str, lasts: Duration) {
        self.avoid_bucket(bucket.to_owned(), lasts);
        self.host.spawn(self.clone().tell_peers_to_avoid(bucket.to_owned(), lasts));
    }

    pub(crate) async fn write_through_for(self: &Arc<Self>, bucket: &str, lasts: Duration) {
        if self.membership.may_be_dirty() {
            self.avoid_bucket(bucket.to_owned(), lasts);
            self.clone().tell_peers_to_avoid(bucket.to_owned(), lasts).await;
        }
    }

    async fn tell_peers_to_avoid(self: Arc<Self>, bucket: String, lasts: Duration) {
        let Some(state) = self.membership.ring_state() else { return };
        let (ring, ask) = (&state.ring, DirtyAsk::Refusing { bucket, lasts });
        let deadline = self.host.after(self.membership.timing().exchange());
        let peers = ring.view.members.iter().filter(|member| member.id != self.host.id);
        join_all(peers.map(|member| self.ask_dirty(member, ring.epoch(), ask.clone(), deadline))).await;
    }
}
