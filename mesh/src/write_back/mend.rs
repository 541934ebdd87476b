//! Protecting a dirty version again after one of its holders is lost, or begins to leave.

use std::sync::Arc;

use futures::{StreamExt, stream};

use super::WriteBack;
use super::flush::CONCURRENT_FLUSHES;
use super::store::Draft;
use crate::view::Epoch;
use crate::{Moment, ObjectKey, Unavailable};

impl WriteBack {
    /// False if something is left to try again.
    pub(super) async fn mend_all(self: &Arc<Self>) -> bool {
        let (epoch, keys) = {
            let custody = self.custody.lock();
            let Some(ring) = &custody.ring else { return true };
            (ring.epoch(), custody.select(|ward| ward.needs_mending(&ring.view)))
        };
        if !keys.is_empty()
            && self
                .membership
                .leased_at(epoch, self.host.after(self.membership.timing().term))
                .await
                .is_none()
        {
            return false;
        }
        let mend = |key: ObjectKey| async move { self.mend(&key, epoch).await.is_ok() };
        let mended: Vec<bool> =
            stream::iter(keys).map(mend).buffer_unordered(CONCURRENT_FLUSHES).collect().await;
        !mended.contains(&false)
    }

    /// Stores a version again, over the homes that there are now.
    async fn mend(self: &Arc<Self>, key: &ObjectKey, epoch: Epoch) -> Result<(), Unavailable> {
        let _handling = self.handling.lock(key).await;
        self.reclaim(key, epoch).await?;
        let degraded = self.edit_ward(key, epoch, |ward, ring| {
            let version = ward.version.clone().filter(|_| ward.needs_mending(&ring.view))?;
            if ward.failures == 0 {
                ward.flush_at = self.host.now();
            }
            // With too few nodes left there is nothing to do but flush.
            self.lay_out(ring, key, false, &[]).map(|_| version)
        })?;
        self.flush_wanted.notify_one();
        let Some(old) = degraded.flatten() else { return Ok(()) };
        let _buffer = self.buffer(&self.mend_buffers, old.stripe.size).await?;
        let body = self.gather_body(&old).await?;

        let job = self.start_job(Moment::NEVER)?;
        let grant = self.custody.lock().next_order();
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
        self.records.recall_in_background(key);
        self.counters.restripes.add(is_stored.into());
        if is_stored { Ok(()) } else { Err("no layout could be stored".into()) }
    }
}
