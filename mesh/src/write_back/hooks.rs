//! Write-back as the layers below see it, through the traits that they define.

use std::ops::Range;
use std::sync::Arc;

use futures::future::BoxFuture;

use super::WriteBack;
use crate::read::DirtyBytes;
use crate::records::DelayedWrites;
use crate::spec::Coherence;
use crate::view::Epoch;
use crate::wire::records::Current;
use crate::wire::stripe::Stripe;
use crate::{Chunk, Content, Moment, ObjectKey, Unavailable};

impl DelayedWrites for WriteBack {
    fn owned_version(&self, key: &ObjectKey) -> Option<Current> {
        self.membership.leased().filter(|state| state.ring.view.spec.coherence == Coherence::Ownership)?;
        self.claims.lock().latest(key).map(|manifest| manifest.current())
    }

    fn is_clean_without_homes(&self) -> bool {
        let Some(state) = self.membership.leased().filter(|state| state.ring.view.homes().next().is_none())
        else {
            return false;
        };
        self.dirty_keys.lock().knows_all_keys(state.ring.epoch(), state.ring.epoch())
    }

    fn await_recovery(&self, tenure: Epoch, epoch: Epoch, deadline: Moment) -> BoxFuture<'_, bool> {
        Box::pin(self.await_census(tenure, epoch, deadline))
    }

    fn take_from_owner(
        self: Arc<Self>,
        key: &ObjectKey,
        epoch: Epoch,
    ) -> BoxFuture<'_, Result<Option<Current>, Unavailable>> {
        Box::pin(async move { self.reclaim_for_read(key, epoch).await })
    }

    fn clean(self: Arc<Self>, keys: &[ObjectKey], epoch: Epoch) -> BoxFuture<'_, Result<(), Unavailable>> {
        Box::pin(async move { self.make_clean(keys, epoch).await })
    }
}

impl DirtyBytes for WriteBack {
    fn read<'a>(
        self: Arc<Self>,
        key: &'a ObjectKey,
        content: &'a Content,
        stripe: &'a Stripe,
        range: Range<u64>,
    ) -> BoxFuture<'a, Option<Chunk>> {
        Box::pin(async move { self.read_dirty(key, content, stripe, range).await })
    }
}
