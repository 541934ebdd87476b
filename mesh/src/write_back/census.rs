//! How a home learns of dirty keys that nobody handed it: those that it inherits in a change of
//! view, and those whose owner has left (which the metrics call a bailout).
//!
//! It asks every member of a settled view, twice. First all end the writes that they began under
//! older views. Then each lists its pieces, and refuses older views from then on. An acknowledged
//! write had all its pieces stored before that, so the census finds every one that still exists.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::try_join_all;

use super::WriteBack;
use super::claims::add_members;
use super::dirty_keys::DirtyKey;
use crate::ring::Ring;
use crate::view::{Epoch, MemberInfo, View};
use crate::wire::stripe::{Manifest, Order};
use crate::wire::write_back::{DirtyAnswer, DirtyAsk, Guard, Holding};
use crate::{MemberId, Moment, ObjectKey, Unavailable};

/// What the members hold of one key.
#[derive(Default)]
struct Holdings {
    /// Each version, and who has a piece of it.
    versions: BTreeMap<Order, (Arc<Manifest>, Vec<MemberId>)>,
    guards: Vec<Guard>,
}

impl Holdings {
    fn add(&mut self, holder: MemberId, holding: Holding) {
        for manifest in holding.manifests {
            self.versions.entry(manifest.order()).or_insert_with(|| (manifest, Vec::new())).1.push(holder);
        }
        self.guards.extend(holding.guards);
    }

    /// Makes the newest version that can be put together the key's current one.
    fn apply_to(mut self, dirty: &mut DirtyKey, view: &View, now: Moment) {
        if let Some(known) = dirty.version.take() {
            self.versions.entry(known.order()).or_insert((known, Vec::new()));
        }
        add_members(
            &mut dirty.holders,
            self.versions.values().flat_map(|(_, holders)| holders.iter().copied()),
        );
        self.guards.into_iter().for_each(|guard| dirty.guards.set(guard, now));
        let unflushed = self
            .versions
            .into_values()
            .rev()
            .take_while(|(manifest, _)| Some(manifest.order()) > dirty.flushed);
        for (manifest, holders) in unflushed {
            let stripe = &manifest.stripe;
            let lacks = |holder: &MemberId| !holders.contains(holder);
            if stripe.is_whole(|holder| !lacks(&holder)) {
                dirty.is_incomplete = stripe.layout.holders().any(|holder| lacks(&holder));
                dirty.version = Some(manifest);
                break;
            }
            // A holder that is still here and lacks its piece never had it, or was told to drop it.
            // So the version was not acknowledged, or has been flushed.
            if stripe.layout.holders().filter(lacks).all(|holder| stripe.member_since(holder, view).is_none())
            {
                dirty.missing.get_or_insert(manifest);
            }
        }
        (dirty.owner, dirty.flush_at, dirty.stale_pieces_before) = (None, now, Some(view.epoch));
    }
}

impl WriteBack {
    /// Waits until, under the view `epoch`, this member knows of every dirty key whose tenure began
    /// no later than `tenure`.
    pub(super) async fn await_census(&self, tenure: Epoch, epoch: Epoch, deadline: Moment) -> bool {
        let dirty_keys = &self.dirty_keys;
        self.await_progress(deadline, || dirty_keys.lock().known_through >= tenure).await
            && dirty_keys.lock().knows_all_keys(tenure, epoch)
    }

    /// A census's first round: waits for this member's jobs from views before `epoch` to end.
    pub(super) async fn quiesce(&self, epoch: Epoch) -> Result<(), Unavailable> {
        let is_quiescent = || self.claims.lock().is_quiescent(epoch, self.host.now());
        let is_done =
            self.await_progress(self.host.after(self.membership.timing().catch_up()), is_quiescent).await;
        if is_done { Ok(()) } else { Err("a write from an older view is still under way".into()) }
    }

    /// Takes a census if one is due. False if that failed, so that it is still due.
    pub(super) async fn take_due_census(self: &Arc<Self>) -> bool {
        let Some(ring) = self.dirty_keys.lock().census_due() else { return true };
        self.membership
            .leased_at(ring.epoch(), self.host.after(self.membership.timing().term))
            .await
            .is_some()
            && self.take_census(&ring).await.is_ok()
    }

    async fn take_census(self: &Arc<Self>, ring: &Ring) -> Result<(), Unavailable> {
        let (epoch, members, timeout) =
            (ring.epoch(), &ring.view.members, self.membership.timing().exchange());
        let settled = self
            .membership
            .wait_for(self.host.after(timeout), |state| state.settled >= epoch || state.ring.epoch() > epoch)
            .await;
        settled.filter(|state| state.ring.epoch() == epoch).ok_or("the view has not settled")?;
        try_join_all(
            members
                .iter()
                .map(|member| self.ask_dirty(member, epoch, DirtyAsk::Quiesce, self.host.after(timeout))),
        )
        .await?;

        let mut found: BTreeMap<ObjectKey, Holdings> = BTreeMap::new();
        for (member, holdings) in members
            .iter()
            .zip(try_join_all(members.iter().map(|member| self.list_holdings(member, epoch))).await?)
        {
            for holding in holdings {
                found.entry(holding.key.clone()).or_default().add(member.id, holding);
            }
        }
        self.adopt(ring, found)?;
        self.progress.notify_waiters();
        self.repair_wanted.notify_one();
        self.flush_wanted.notify_one();
        self.membership.report_soon();
        Ok(())
    }

    async fn list_holdings(
        self: &Arc<Self>,
        member: &MemberInfo,
        epoch: Epoch,
    ) -> Result<Vec<Holding>, Unavailable> {
        let mut holdings: Vec<Holding> = Vec::new();
        loop {
            let ask = DirtyAsk::Census { after: holdings.last().map(|holding| holding.key.clone()) };
            let DirtyAnswer::Census(page) = self
                .ask_dirty(member, epoch, ask, self.host.after(self.membership.timing().exchange()))
                .await?
            else {
                return Err("a member did not take part in the census".into());
            };
            let is_last = !page.more || page.holdings.is_empty();
            holdings.extend(page.holdings);
            if is_last {
                return Ok(holdings);
            }
        }
    }

    /// Enters the keys that this home has inherited, or whose owner has left. Its other keys went on
    /// being written and flushed during the census, so what was `found` of those is ignored.
    fn adopt(&self, ring: &Ring, mut found: BTreeMap<ObjectKey, Holdings>) -> Result<(), Unavailable> {
        let (now, counters) = (self.host.now(), &self.counters);
        // Write-back takes a view before records do, and `ring_state` shows it only once both have.
        // Keys entered in between could be dropped again as records take the view.
        self.membership
            .ring_state()
            .filter(|state| state.ring.epoch() == ring.epoch())
            .ok_or("the view has changed")?;
        let mut dirty_keys = self.dirty_keys.lock();
        dirty_keys
            .ring
            .as_ref()
            .filter(|taken| taken.epoch() == ring.epoch())
            .ok_or("the view has changed")?;
        if ring.view.homes().next().is_none() && !found.is_empty() {
            return Err("there are unflushed writes, and no home to flush them".into());
        }
        let orphans = dirty_keys.select(|dirty| dirty.owner.is_some_and(|owner| owner.has_left(&ring.view)));
        let is_inherited = |key: &&ObjectKey| {
            ring.tenure(key.key_hash()).is_some_and(|(_, tenure)| tenure > dirty_keys.known_through)
        };
        let inherited: Vec<ObjectKey> = found.keys().filter(is_inherited).cloned().collect();
        counters.bailouts.add(orphans.len() as u64);
        counters.recovered.add(inherited.len() as u64);
        for key in orphans.iter().chain(&inherited) {
            let dirty = dirty_keys.keys.entry(key.clone()).or_insert_with(|| {
                DirtyKey::new(self.host.memory.dirty.overdraw(DirtyKey::footprint(key)), now, now)
            });
            found.remove(key).unwrap_or_default().apply_to(dirty, &ring.view, now);
            self.publish(&mut dirty_keys, key);
        }
        dirty_keys.known_through = ring.epoch();
        Ok(())
    }

    /// Finds out whether a version that cannot be put together had reached the origin, and counts
    /// it as lost if not. The caller holds `handling`.
    pub(super) async fn account_for_missing(
        self: &Arc<Self>,
        key: &ObjectKey,
        epoch: Epoch,
    ) -> Result<(), Unavailable> {
        let settled = self.membership.ring_state().map_or(0, |state| state.settled);
        let missing = self.edit_key(key, epoch, |dirty, ring| {
            let is_gone = |version: &mut Arc<Manifest>| {
                let stripe = &version.stripe;
                settled >= ring.epoch()
                    && !stripe.is_whole(|holder| stripe.member_since(holder, &ring.view).is_some())
            };
            if let Some(gone) = dirty.version.take_if(is_gone) {
                dirty.missing.get_or_insert(gone);
            }
            dirty.missing.clone().map(|missing| (missing, dirty.guards.until()))
        })?;
        let Some((missing, guarded_until)) = missing.flatten() else { return Ok(()) };
        if self.host.now() < guarded_until {
            return Err("a flush of the key with an unknown outcome may still reach the origin".into());
        }
        // Recall first. Otherwise one member could read the origin's older version, and another
        // then read the lost one from its copy.
        self.records.recall(std::slice::from_ref(key)).await;
        let at_origin = self.etag_at_origin(key).await.map_err(|error| Unavailable(error.to_string()))?;
        let was_flushed = at_origin.as_ref() == missing.etag();
        self.edit_key(key, epoch, |dirty, _| {
            dirty.missing = None;
            if was_flushed {
                dirty.version = None;
                dirty.flushed = dirty.flushed.max(Some(missing.order()));
            } else if dirty.version.as_ref().is_none_or(|version| version.etag() != missing.etag()) {
                self.counters.lost.bump();
                tracing::error!(key = ?key.as_str(), bytes = missing.stripe.size, "a delayed write was lost with its holders");
            }
        })
        .map(drop)
    }
}
