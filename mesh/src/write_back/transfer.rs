//! A home's side of ownership: giving a key to a writer, and getting it back.

use std::sync::Arc;

use super::WriteBack;
use super::claims::add_members;
use super::custody::{Custody, Owner, Ward};
use crate::membership::Standing;
use crate::records::{Blocked, Hold, Need};
use crate::ring::Ring;
use crate::spec::Coherence;
use crate::view::Epoch;
use crate::wire::records::Current;
use crate::wire::stripe::Order;
use crate::wire::write_back::{ClaimId, DirtyAnswer, DirtyAsk, Estate};
use crate::{MemberId, ObjectKey, Unavailable};

impl WriteBack {
    /// Changes the ward of a key that has been this member's since the view `epoch`, and makes the
    /// table of records follow. `None` if the key is not in custody.
    pub(super) fn edit_ward<T>(
        &self,
        key: &ObjectKey,
        epoch: Epoch,
        change: impl FnOnce(&mut Ward, &Arc<Ring>) -> T,
    ) -> Result<Option<T>, Unavailable> {
        let mut custody = self.custody.lock();
        let ring = custody.ring_for(key, epoch).ok_or("the key has moved to another home")?;
        let Some(ward) = custody.keys.get_mut(key) else { return Ok(None) };
        // As it was last published: a guard that has run out since then is a change too.
        let before = ward.hold(crate::Moment::ZERO);
        let result = change(ward, &ring);
        if ward.hold(self.host.now()) != before {
            self.publish(&mut custody, key);
        }
        Ok(Some(result))
    }

    /// Shows a ward's state in the table of records, and ends custody if nothing is left.
    pub(super) fn publish(&self, custody: &mut Custody, key: &ObjectKey) {
        let now = self.host.now();
        let (hold, dirty) = custody.keys.get(key).and_then(|ward| ward.hold(now)).unzip();
        self.records.set_hold(key, hold, dirty.flatten());
        if hold.is_none() {
            custody.keys.remove(key);
        }
    }

    pub(super) async fn serve_own(
        self: &Arc<Self>,
        writer: MemberId,
        epoch: Epoch,
        key: &ObjectKey,
        claim: ClaimId,
    ) -> Result<DirtyAnswer, Unavailable> {
        let queued = self
            .host
            .runtime
            .before(self.host.after(self.membership.timing().exchange()), self.handling.lock(key));
        let _handling = queued.await.ok_or("the key's home is busy with it")?;
        let standing = self.records.stand_as_home(&[key.key_hash()], epoch, Need::Write).await?;
        if standing.ring.epoch() != epoch {
            return Err("the view has changed".into());
        }
        self.reclaim(key, epoch).await?;
        let Some(order) = self.grant_key(key, Owner { member: writer, claim, epoch }, &standing)? else {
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
        standing: &Standing,
    ) -> Result<Option<Order>, Unavailable> {
        let (now, view) = (self.host.now(), &standing.ring.view);
        let is_leaving = self.pieces.lock().is_leaving();
        let mut custody = self.custody.lock();
        custody.ring.as_ref().filter(|ring| ring.epoch() == owner.epoch).ok_or("the view has changed")?;
        let ward = custody.keys.get(key);
        // A write through to the origin could commit after the flush. None is open on a key in custody.
        let is_certain = ward.is_some()
            || standing.ring.tenure(key.key_hash()).is_some_and(|(_, tenure)| tenure <= standing.certain);
        if !view.delay_writes
            || is_leaving
            || !is_certain
            || ward.is_some_and(|ward| now < ward.wanted_clean_until)
        {
            return Ok(None);
        }
        let Some(room) =
            self.host.memory.dirty.reserve(if ward.is_some() { 0 } else { Ward::footprint(key) })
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
        let ward = custody.keys.entry(key.clone()).or_insert_with(|| Ward::new(room, now, flush_at));
        if !ward.is_dirty() {
            (ward.dirty_since, ward.flush_at, ward.failures) = (now, flush_at, 0);
        }
        debug_assert!(ward.owner.is_none(), "a key is being given to a second writer");
        ward.owner = Some(owner);
        if view.spec.coherence == Coherence::Update {
            add_members(&mut ward.audience, group);
        }
        Ok(Some(custody.next_order()))
    }

    /// Takes a key back from its owner, if that still holds `claim`.
    pub(super) fn take_back(self: &Arc<Self>, key: &ObjectKey, claim: (MemberId, ClaimId), estate: Estate) {
        let epoch = self.custody.lock().ring.as_ref().map_or(0, |ring| ring.epoch());
        let taken = self.edit_ward(key, epoch, |ward, ring| {
            ward.owner.take_if(|owner| (owner.member, owner.claim) == claim)?;
            self.inherit(key, ward, ring, claim.0, estate);
            Some(std::mem::take(&mut ward.audience))
        });
        if let Some(audience) = taken.ok().flatten().flatten().filter(|audience| !audience.is_empty()) {
            let (write_back, key) = (self.clone(), key.clone());
            self.host.spawn(async move { write_back.records.send_update(&key, &audience).await });
        }
    }

    /// Adds what `writer` has stored to a ward.
    pub(super) fn inherit(
        self: &Arc<Self>,
        key: &ObjectKey,
        ward: &mut Ward,
        ring: &Arc<Ring>,
        writer: MemberId,
        estate: Estate,
    ) {
        add_members(&mut ward.holders, estate.holders);
        if let Some(serial) = estate.doubted {
            ward.doubts.insert(writer, serial);
        }
        if let Some(latest) = estate.latest.filter(|latest| latest.key == *key) {
            if let Some(old) = ward.version.replace(latest.clone()) {
                let holders = old.stripe.layout.holders().collect();
                self.release_in_background(ring.clone(), key, holders, Order::default()..latest.order());
            }
            ward.is_incomplete = false;
        }
        if ward.needs_mending(&ring.view) {
            self.mend_wanted.notify_one();
        }
    }

    /// Makes this home the one that knows the key's version. The caller holds `handling`.
    pub(super) async fn reclaim(self: &Arc<Self>, key: &ObjectKey, epoch: Epoch) -> Result<(), Unavailable> {
        let owned = self.edit_ward(key, epoch, |ward, ring| ward.owner.map(|owner| (owner, ring.clone())))?;
        if let Some((owner, ring)) = owned.flatten() {
            let seat = ring.view.seat(owner.member).filter(|_| !owner.has_left(&ring.view));
            let seat = seat.ok_or("the key's owner has left, and its writes are being recovered")?;
            self.counters.transfers.bump();
            let deadline = self.host.after(self.membership.timing().exchange() * 2);
            match self
                .ask_dirty(seat, ring.epoch(), DirtyAsk::Surrender { claim: owner.claim }, deadline)
                .await?
            {
                DirtyAnswer::Surrendered(estate) => self.take_back(key, (owner.member, owner.claim), estate),
                _ => return Err("the key's owner did not give it up".into()),
            }
            if ring.view.spec.coherence == Coherence::Ownership {
                // The Caching Ring writes a block back when it changes hands.
                self.edit_ward(key, epoch, |ward, _| ward.flush_at = self.host.now())?;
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
            let hold = write_back
                .reclaim(&key, epoch)
                .await
                .and_then(|()| write_back.edit_ward(&key, epoch, |ward, _| ward.hold(write_back.host.now())));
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
