//! How the layers above wait for a ring lease, and try again through a change of view.

use std::sync::Arc;

use super::{Membership, Standing};
use crate::ring::Ring;
use crate::view::Epoch;
use crate::{Moment, Unavailable};

impl Membership {
    /// This member's standing, if its ring lease is live.
    pub(crate) fn leased(&self) -> Option<Arc<Standing>> {
        self.standing().filter(|standing| self.host.now() < standing.lease_until)
    }

    /// Waits for a live ring lease under the view `epoch` or a newer one.
    pub(crate) async fn leased_at(&self, epoch: Epoch, deadline: Moment) -> Option<Arc<Standing>> {
        let wanted =
            |standing: &Standing| standing.ring.epoch() >= epoch && self.host.now() < standing.lease_until;
        self.wait_for(deadline, wanted).await
    }

    /// Pauses after the failure of attempt number `attempt`.
    pub(crate) async fn back_off(&self, attempt: u32) {
        self.host.runtime.sleep(self.timing().backoff(attempt)).await;
    }

    /// Makes an attempt under each newest view until one succeeds, or the time to hold a request has passed.
    /// `None` when the ring has been disbanded.
    pub(crate) async fn retry<T, F>(&self, attempt: impl Fn(Arc<Ring>) -> F) -> Result<Option<T>, Unavailable>
    where
        F: Future<Output = Result<T, Unavailable>>,
    {
        let deadline = self.host.after(self.timing().hold());
        let mut failures = 0;
        loop {
            let standing = self.leased_at(0, deadline).await;
            if self.is_disbanded() {
                return Ok(None);
            }
            let standing = standing
                .ok_or("this member has no ring lease: it cannot reach the coordinator or its peers")?;
            match attempt(standing.ring.clone()).await {
                Ok(done) => return Ok(Some(done)),
                Err(reason) if self.host.now() >= deadline => return Err(reason),
                Err(_) => self.back_off(failures).await,
            }
            failures += 1;
        }
    }
}
