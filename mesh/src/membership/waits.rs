//! How the layers above wait for a ring lease, and try again through a change of view.

use std::sync::Arc;

use super::{Membership, RingState};
use crate::ring::Ring;
use crate::view::Epoch;
use crate::{Moment, Unavailable};

impl Membership {
    /// The ring's state, if its ring lease is live.
    pub(crate) fn leased(&self) -> Option<Arc<RingState>> {
        self.ring_state().filter(|state| self.host.now() < state.lease_until)
    }

    /// Waits for a live ring lease under the view `epoch` or a newer one.
    pub(crate) async fn leased_at(&self, epoch: Epoch, deadline: Moment) -> Option<Arc<RingState>> {
        let wanted = |state: &RingState| state.ring.epoch() >= epoch && self.host.now() < state.lease_until;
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
            let state = self.leased_at(0, deadline).await;
            if self.is_disbanded() {
                return Ok(None);
            }
            let state =
                state.ok_or("this member has no ring lease: it cannot reach the coordinator or its peers")?;
            match attempt(state.ring.clone()).await {
                Ok(done) => return Ok(Some(done)),
                Err(reason) if self.host.now() >= deadline => return Err(reason),
                Err(_) => self.back_off(failures).await,
            }
            failures += 1;
        }
    }
}
