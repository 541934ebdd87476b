//! An operator's view of the writes that the origin does not have, and a way to give one up.

use std::ops::Bound;
use std::sync::Arc;

use futures::future::try_join_all;

use super::WriteBack;
use crate::feature::UNFLUSHED;
use crate::records::Need;
use crate::ring::Ring;
use crate::view::Epoch;
use crate::wire::write_back::{DirtyAnswer, DirtyAsk, Discard, Unflushed};
use crate::{ObjectKey, Unavailable};

/// This many of the longest keys, each with an error, are well within a message.
const PAGE_KEYS: usize = 256;

impl WriteBack {
    /// The next dirty keys of the whole ring under `prefix`, in order. Empty at the end.
    pub async fn unflushed(
        self: &Arc<Self>,
        prefix: &str,
        after: Option<&ObjectKey>,
    ) -> Result<Vec<Unflushed>, Unavailable> {
        if !self.membership.may_be_dirty() {
            return Ok(Vec::new());
        }
        self.require_feature()?;
        let list = |ring: Arc<Ring>| async move {
            self.require_feature()?;
            let deadline = self.host.after(self.membership.timing().at_home());
            let ask = || DirtyAsk::ListUnflushed { prefix: prefix.to_owned(), after: after.cloned() };
            let pages = ring.view.homes().map(|home| self.ask_dirty(home, ring.epoch(), ask(), deadline));
            let pages = try_join_all(pages).await?;
            if pages.is_empty() {
                return Err("the ring has no home that knows of its writes".into());
            }
            let mut keys = Vec::new();
            for page in pages {
                let DirtyAnswer::Unflushed(page) = page else {
                    return Err("a home did not list its keys".into());
                };
                keys.extend(page);
            }
            // Past this point, a home whose page was full may have more.
            keys.sort_by(|one, other| one.key.cmp(&other.key));
            keys.truncate(PAGE_KEYS);
            Ok(keys)
        };
        self.membership.retry(list).await.map(Option::unwrap_or_default)
    }

    /// Has the key's home flush it once more, and drop the write if the origin refuses that.
    pub async fn discard(self: &Arc<Self>, key: &ObjectKey) -> Result<Discard, Unavailable> {
        if !self.membership.may_be_dirty() {
            return Ok(Discard::AtOrigin);
        }
        self.require_feature()?;
        let ring = self.membership.leased().ok_or("this member has no ring lease")?.ring.clone();
        let home = ring.home(key.key_hash()).ok_or("the ring has no home")?;
        let deadline = self.host.after(self.membership.timing().hold());
        match self.ask_dirty(home, ring.epoch(), DirtyAsk::Discard(key.clone()), deadline).await? {
            DirtyAnswer::Discarded(outcome) => Ok(outcome),
            _ => Err("the key's home did not understand".into()),
        }
    }

    fn require_feature(&self) -> Result<(), Unavailable> {
        match self.membership.ring_state() {
            Some(state) if state.ring.view.has(&UNFLUSHED) => Ok(()),
            Some(_) => Err("the feature `unflushed` is not in force: the ring has an older release".into()),
            None => Err("this member has not joined".into()),
        }
    }

    pub(super) async fn serve_unflushed(
        &self,
        epoch: Epoch,
        prefix: &str,
        after: Option<ObjectKey>,
    ) -> Result<Vec<Unflushed>, Unavailable> {
        self.records.await_authority(&[], epoch, Need::Read).await?;
        if !self.await_census(epoch, epoch, self.host.after(self.membership.timing().catch_up())).await {
            return Err("a new home has not yet heard from every member about unflushed writes".into());
        }
        let (first, now) = (ObjectKey::from_path(prefix), self.host.now());
        let start = after.filter(|after| *after >= first).map_or(Bound::Included(first), Bound::Excluded);
        let dirty_keys = self.dirty_keys.lock();
        let under = dirty_keys
            .keys
            .range::<ObjectKey, _>((start, Bound::Unbounded))
            .take_while(|(key, _)| key.as_str().starts_with(prefix));
        let page =
            under.filter(|(_, dirty)| dirty.is_dirty()).take(PAGE_KEYS).map(|(key, dirty)| Unflushed {
                key: key.clone(),
                size: dirty
                    .version
                    .as_ref()
                    .filter(|_| dirty.owner.is_none())
                    .map(|it| it.stripe.size.into()),
                age: now.since(dirty.dirty_since),
                refusal: dirty.refusal().map(str::to_owned),
            });
        Ok(page.collect())
    }

    pub(super) async fn serve_discard(
        self: &Arc<Self>,
        epoch: Epoch,
        key: &ObjectKey,
    ) -> Result<Discard, Unavailable> {
        let epoch = self.records.await_authority(&[key.key_hash()], epoch, Need::Write).await?.ring.epoch();
        let outcome = match self.flush_key(key, epoch).await {
            Ok(()) => Discard::AtOrigin,
            Err(why) if !self.drop_refused(key, epoch).await? => return Err(why),
            Err(_) => Discard::Discarded,
        };
        // Until its pieces are gone, a new home would find the write and bring it back.
        self.release_key(key, epoch).await.map(|()| outcome)
    }

    /// Takes the key back to the origin's version, if the origin has refused its newest write and no
    /// earlier flush can still arrive.
    async fn drop_refused(self: &Arc<Self>, key: &ObjectKey, epoch: Epoch) -> Result<bool, Unavailable> {
        let deadline = self.host.after(self.membership.timing().hold());
        let queued = self.host.runtime.before(deadline, self.flushing.lock(key));
        let _flushing = queued.await.ok_or("a flush of the key is still under way")?;
        let _handling = self.handling.lock(key).await;
        self.reclaim(key, epoch).await?;
        // Reads wait while it is `missing`. Otherwise one member could read the origin's version, and
        // another then read the discarded one from its copy.
        let taken = self.edit_key(key, epoch, |dirty, _| {
            dirty.refusal().filter(|_| self.host.now() >= dirty.guards.until())?;
            dirty.missing = dirty.version.take();
            dirty.missing.clone()
        })?;
        let Some(version) = taken.flatten() else { return Ok(false) };
        self.records.recall(std::slice::from_ref(key)).await;
        self.edit_key(key, epoch, |dirty, _| {
            (dirty.missing, dirty.flushed) = (None, Some(version.order()));
            (dirty.failures, dirty.flush_at) = (0, self.host.now());
        })?;
        self.counters.lost.bump();
        tracing::error!(key = ?key.as_str(), bytes = version.stripe.size, "a delayed write was discarded on command");
        Ok(true)
    }
}
