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
    pub(super) async fn repair_all(self: &Arc<Self>) -> bool {
        let (epoch, keys) = {
            let dirty_keys = self.dirty_keys.lock();
            let Some(ring) = &dirty_keys.ring else { return true };
            (ring.epoch(), dirty_keys.select(|dirty| dirty.needs_repair(&ring.view)))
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
        let repair = |key: ObjectKey| async move { self.repair(&key, epoch).await.is_ok() };
        let repaired: Vec<bool> =
            stream::iter(keys).map(repair).buffer_unordered(CONCURRENT_FLUSHES).collect().await;
        !repaired.contains(&false)
    }

    /// Stores a version again, over the homes that there are now.
    async fn repair(self: &Arc<Self>, key: &ObjectKey, epoch: Epoch) -> Result<(), Unavailable> {
        let _handling = self.handling.lock(key).await;
        self.reclaim(key, epoch).await?;
        let degraded = self.edit_key(key, epoch, |dirty, ring| {
            let version = dirty.version.clone().filter(|_| dirty.needs_repair(&ring.view))?;
            if dirty.failures == 0 {
                dirty.flush_at = self.host.now();
            }
            // With too few nodes left there is nothing to do but flush.
            self.choose_layout(ring, key, false, &[]).map(|_| version)
        })?;
        self.flush_wanted.notify_one();
        let Some(old) = degraded.flatten() else { return Ok(()) };
        let _buffer = self.buffer(&self.repair_buffers, old.stripe.size).await?;
        let body = self.gather_body(&old).await?;

        let job = self.start_job(Moment::NEVER)?;
        let grant = self.dirty_keys.lock().next_order();
        self.edit_key(key, epoch, |_, _| ())?;
        let draft = Draft {
            key,
            record: old.record.clone(),
            request_headers: old.request_headers.clone(),
            body: &body,
            grant,
            is_own: false,
        };
        let stored = self.store_version(&job, draft).await;
        let is_stored = stored.latest.is_some();
        self.edit_key(key, epoch, |dirty, ring| self.add_stored(key, dirty, ring, self.host.id, stored))?;
        self.records.recall_in_background(key);
        self.counters.restripes.add(is_stored.into());
        if is_stored { Ok(()) } else { Err("no layout could be stored".into()) }
    }
}
