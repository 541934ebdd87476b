//! A home's side of ownership: giving a key to a writer, and getting it back.

use std::sync::Arc;

use super::WriteBack;
use super::claims::add_members;
use super::dirty_keys::{DirtyKey, DirtyKeys, Owner};
use crate::membership::RingState;
use crate::records::{Blocked, Hold, Need};
use crate::ring::Ring;
use crate::spec::Coherence;
use crate::view::Epoch;
use crate::wire::records::Current;
use crate::wire::stripe::Order;
use crate::wire::write_back::{ClaimId, DirtyAnswer, DirtyAsk, Stored};
use crate::{MemberId, ObjectKey, Unavailable};

impl WriteBack {
    /// Changes the entry of a key that has been this member's since the view `epoch`, and makes the
    /// table of records follow. `None` if the key has no entry.
    pub(super) fn edit_key<T>(
        &self,
        key: &ObjectKey,
        epoch: Epoch,
        change: impl FnOnce(&mut DirtyKey, &Arc<Ring>) -> T,
    ) -> Result<Option<T>, Unavailable> {
        let mut dirty_keys = self.dirty_keys.lock();
        let ring = dirty_keys.ring_for(key, epoch).ok_or("the key has moved to another home")?;
        let Some(dirty) = dirty_keys.keys.get_mut(key) else { return Ok(None) };
        // At time zero no guard has run out, so one that has since the last `publish` shows as a change.
        let before = dirty.hold(crate::Moment::ZERO);
        let result = change(dirty, &ring);
        if dirty.hold(self.host.now()) != before {
            self.publish(&mut dirty_keys, key);
        }
        Ok(Some(result))
    }

    /// Shows a key's state in the table of records, and removes its entry if nothing is left.
    pub(super) fn publish(&self, dirty_keys: &mut DirtyKeys, key: &ObjectKey) {
        let now = self.host.now();
        let (hold, dirty) = dirty_keys.keys.get(key).and_then(|dirty| dirty.hold(now)).unzip();
        self.records.set_hold(key, hold, dirty.flatten());
        if hold.is_none() {
            dirty_keys.keys.remove(key);
        }
    }

    pub(super) async fn serve_own(
        self: &Arc<Self>,
        writer: MemberId,
        epoch: Epoch,
        key: &ObjectKey,
        claim: ClaimId,
        may_merge: bool,
    ) -> Result<DirtyAnswer, Unavailable> {
        let queued = self
            .host
            .runtime
            .before(self.host.after(self.membership.timing().exchange()), self.handling.lock(key));
        let _handling = queued.await.ok_or("the key's home is busy with it")?;
        let state = self.records.await_authority(&[key.key_hash()], epoch, Need::Write).await?;
        if state.ring.epoch() != epoch {
            return Err("the view has changed".into());
        }
        self.reclaim(key, epoch).await?;
        let Some(order) = self.grant_key(key, Owner { member: writer, claim, epoch }, &state, may_merge)?
        else {
            return Ok(DirtyAnswer::WriteThrough);
        };
        self.records.recall(std::slice::from_ref(key)).await;
        Ok(DirtyAnswer::Owned(order))
    }

    /// Makes `owner` the key's owner. `None` if the write is to go through instead.
    fn grant_key(
        &self,
        key: &ObjectKey,
        owner: Owner,
        state: &RingState,
        may_merge: bool,
    ) -> Result<Option<Order>, Unavailable> {
        let (now, view) = (self.host.now(), &state.ring.view);
        let is_leaving = self.pieces.lock().is_leaving();
        // A writer that is a client holds no pieces, so its own count of bytes never stops it.
        let has_time = self.has_time_for(0);
        let max_keys = self.pace.lock().limit(now).keys;
        let mut dirty_keys = self.dirty_keys.lock();
        dirty_keys.ring.as_ref().filter(|ring| ring.epoch() == owner.epoch).ok_or("the view has changed")?;
        let dirty = dirty_keys.keys.get(key);
        // Until the key is certain, a write-through that its previous home allowed may still commit, and
        // would overwrite this write's flush. A key that has an entry has no such write.
        let is_certain = dirty.is_some()
            || state.ring.tenure(key.key_hash()).is_some_and(|(_, tenure)| tenure <= state.certain);
        if !view.delay_writes
            || is_leaving
            || !is_certain
            || dirty.is_some_and(|dirty| now < dirty.wanted_clean_until || !may_merge && dirty.is_dirty())
        {
            return Ok(None);
        }
        let keys = dirty_keys.keys.len() as f64;
        if keys >= max_keys / 2.0 {
            self.flush_wanted.notify_one();
        }
        if !has_time || dirty.is_none() && keys >= max_keys {
            return Ok(None);
        }
        let Some(room) =
            self.host.memory.dirty.reserve(if dirty.is_some() { 0 } else { DirtyKey::footprint(key) })
        else {
            self.flush_wanted.notify_one();
            return Ok(None);
        };
        let group = match self.records.hold_for_writer(key, owner.epoch) {
            Ok(group) => group,
            Err(Blocked::ViewChanged) => return Err("the view has changed".into()),
            Err(_) => return Ok(None),
        };
        let flush_at = now + view.spec.sync_interval();
        let dirty = dirty_keys.keys.entry(key.clone()).or_insert_with(|| DirtyKey::new(room, now, flush_at));
        if !dirty.is_dirty() {
            (dirty.dirty_since, dirty.flush_at, dirty.failures) = (now, flush_at, 0);
        }
        debug_assert!(dirty.owner.is_none(), "a key is being given to a second writer");
        dirty.owner = Some(owner);
        if view.spec.coherence == Coherence::Update {
            add_members(&mut dirty.to_update, group);
        }
        Ok(Some(dirty_keys.next_order()))
    }

    /// Takes a key back from its owner, if that still holds `claim`.
    pub(super) fn take_back(self: &Arc<Self>, key: &ObjectKey, claim: (MemberId, ClaimId), stored: Stored) {
        let epoch = self.dirty_keys.lock().ring.as_ref().map_or(0, |ring| ring.epoch());
        let taken = self.edit_key(key, epoch, |dirty, ring| {
            dirty.owner.take_if(|owner| (owner.member, owner.claim) == claim)?;
            self.add_stored(key, dirty, ring, claim.0, stored);
            Some(std::mem::take(&mut dirty.to_update))
        });
        if let Some(to_update) = taken.ok().flatten().flatten().filter(|to_update| !to_update.is_empty()) {
            let (write_back, key) = (self.clone(), key.clone());
            self.host.spawn(async move { write_back.records.send_update(&key, &to_update).await });
        }
    }

    /// Adds what `writer` has stored to a key's entry.
    pub(super) fn add_stored(
        self: &Arc<Self>,
        key: &ObjectKey,
        dirty: &mut DirtyKey,
        ring: &Arc<Ring>,
        writer: MemberId,
        stored: Stored,
    ) {
        add_members(&mut dirty.holders, stored.holders);
        if let Some(serial) = stored.doubted {
            dirty.unanswered_stores.insert(writer, serial);
        }
        if let Some(latest) = stored.latest.filter(|latest| latest.key == *key) {
            if let Some(old) = dirty.version.replace(latest.clone()) {
                let holders = old.stripe.layout.holders().collect();
                self.release_in_background(ring.clone(), key, holders, Order::default()..latest.order());
            }
            dirty.is_incomplete = false;
        }
        if dirty.needs_repair(&ring.view) {
            self.repair_wanted.notify_one();
        }
    }

    /// Takes the key back from its owner, if it has one, so that the entry has the newest version.
    /// The caller holds `handling`.
    pub(super) async fn reclaim(self: &Arc<Self>, key: &ObjectKey, epoch: Epoch) -> Result<(), Unavailable> {
        let owned =
            self.edit_key(key, epoch, |dirty, ring| dirty.owner.map(|owner| (owner, ring.clone())))?;
        if let Some((owner, ring)) = owned.flatten() {
            let member = ring.view.member(owner.member).filter(|_| !owner.has_left(&ring.view));
            let member = member.ok_or("the key's owner has left, and its writes are being recovered")?;
            self.counters.transfers.bump();
            let deadline = self.host.after(self.membership.timing().exchange() * 2);
            match self
                .ask_dirty(member, ring.epoch(), DirtyAsk::Surrender { claim: owner.claim }, deadline)
                .await?
            {
                DirtyAnswer::Surrendered(stored) => self.take_back(key, (owner.member, owner.claim), stored),
                _ => return Err("the key's owner did not give it up".into()),
            }
            if ring.view.spec.coherence == Coherence::Ownership {
                // Under `Ownership`, a key is flushed whenever it is taken from its owner.
                self.edit_key(key, epoch, |dirty, _| dirty.flush_at = self.host.now())?;
                self.flush_wanted.notify_one();
            }
        }
        self.account_for_missing(key, epoch).await
    }

    /// The key's dirty version, once its owner has given it up. `None` if the origin has it.
    pub(super) async fn reclaim_for_read(
        self: &Arc<Self>,
        key: &ObjectKey,
        epoch: Epoch,
    ) -> Result<Option<Current>, Unavailable> {
        // On a task of its own, since the reader may give up halfway.
        let (sender, receiver) = tokio::sync::oneshot::channel();
        let (write_back, key) = (self.clone(), key.clone());
        self.host.spawn(async move {
            let _handling = write_back.handling.lock(&key).await;
            if sender.is_closed() {
                return;
            }
            let hold = write_back.reclaim(&key, epoch).await.and_then(|()| {
                write_back.edit_key(&key, epoch, |dirty, _| dirty.hold(write_back.host.now()))
            });
            drop(sender.send(hold));
        });
        let reclaimed =
            self.host.runtime.before(self.host.after(self.membership.timing().exchange()), receiver).await;
        match reclaimed.and_then(Result::ok).ok_or("the key's owner is slow to give it up")??.flatten() {
            Some((Hold::Owned, _)) => Err("the key is changing hands".into()),
            hold => Ok(hold.and_then(|(_, dirty)| dirty)),
        }
    }
}
