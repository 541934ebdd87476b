//! The dirty keys that this member is home to.
//!
//! A key stays in this table from the first grant to a writer until the origin has its newest version
//! and no piece of it is left in the ring. Only then may it be written through: a forgotten piece
//! would come back in a later census, and undo that write.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::pieces::Guards;
use crate::memory::Share;
use crate::records::Hold;
use crate::ring::Ring;
use crate::spec::FaultTolerance;
use crate::view::{Epoch, Role, View};
use crate::wire::records::Current;
use crate::wire::stripe::{Manifest, Order};
use crate::wire::write_back::ClaimId;
use crate::{Map, MemberId, Moment, ObjectKey};

pub struct DirtyKeys {
    id: MemberId,
    pub ring: Option<Arc<Ring>>,
    /// This member knows of every dirty key that it has been home to since this view or an earlier
    /// one. For keys that it got later, it needs a census.
    pub known_through: Epoch,
    grants: u64,
    pub keys: BTreeMap<ObjectKey, DirtyKey>,
}

/// What a home knows about one dirty key.
pub struct DirtyKey {
    pub owner: Option<Owner>,
    /// The newest version known here, unless the origin has it.
    pub version: Option<Arc<Manifest>>,
    /// A version, no older than `version`, that has lost too many pieces to be put together. Reads
    /// wait until the origin has shown whether it was flushed or is lost.
    pub missing: Option<Arc<Manifest>>,
    /// The newest version that the origin has. Its pieces are the last to be released.
    pub flushed: Option<Order>,
    /// Everyone who may hold a piece.
    pub holders: Vec<MemberId>,
    /// A failure may have left pieces of superseded versions from before this view. Only the release
    /// that follows a flush reaches them, so the key does not wait for its interval.
    pub stale_pieces_before: Option<Epoch>,
    /// For each writer, the newest serial of a store that timed out. It could arrive after the release
    /// and leave a piece behind, so the release tells holders to refuse it.
    pub unanswered_stores: Map<MemberId, u64>,
    pub guards: Guards,
    /// Under `Update`, those to send the owner's version to.
    pub to_update: Vec<MemberId>,
    /// A holder is known to lack its piece of `version`.
    pub is_incomplete: bool,
    /// A write through to the origin is waiting for the key, so no writer gets it until then.
    pub wanted_clean_until: Moment,
    pub dirty_since: Moment,
    pub flush_at: Moment,
    pub failures: u32,
    /// The version whose last flush the origin refused, and what it said.
    pub refused: Option<(Order, Box<str>)>,
    _room: Share,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub member: MemberId,
    pub claim: ClaimId,
    pub epoch: Epoch,
}

impl Owner {
    /// Whether it has left the ring since the grant, even if it is back. If so, it has forgotten the claim.
    pub fn has_left(&self, view: &View) -> bool {
        view.member(self.member).is_none_or(|member| member.joined > self.epoch)
    }
}

impl DirtyKey {
    /// What an entry is charged to the dirty budget.
    pub fn footprint(key: &ObjectKey) -> u64 {
        1536 + key.as_str().len() as u64
    }

    pub fn new(room: Share, now: Moment, flush_at: Moment) -> Self {
        Self {
            owner: None,
            version: None,
            missing: None,
            flushed: None,
            holders: Vec::new(),
            stale_pieces_before: None,
            unanswered_stores: Map::default(),
            guards: Guards::default(),
            to_update: Vec::new(),
            is_incomplete: false,
            wanted_clean_until: Moment::ZERO,
            dirty_since: now,
            flush_at,
            failures: 0,
            refused: None,
            _room: room,
        }
    }

    /// Whether the origin may lack one of the key's writes.
    pub fn is_dirty(&self) -> bool {
        self.owner.is_some() || self.version.is_some() || self.missing.is_some()
    }

    /// What the origin said, if it refused the last flush of the key's newest write.
    pub fn refusal(&self) -> Option<&str> {
        let (order, why) = self.refused.as_ref().filter(|_| self.owner.is_none())?;
        (self.version.as_ref()?.order() == *order).then_some(why)
    }

    /// How the table of records is to treat the key, and the version that it serves. `None` once
    /// the entry can be removed.
    pub fn hold(&self, now: Moment) -> Option<(Hold, Option<Current>)> {
        match &self.version {
            _ if self.owner.is_some() || self.missing.is_some() => Some((Hold::Owned, None)),
            Some(version) => Some((Hold::Dirty, Some(version.current()))),
            None => (!self.holders.is_empty() || now < self.guards.until()).then_some((Hold::Flushed, None)),
        }
    }

    pub fn needs_repair(&self, view: &View) -> bool {
        let is_degraded = self
            .version
            .as_ref()
            .is_some_and(|version| self.is_incomplete || version.stripe.is_degraded(view));
        is_degraded || self.missing.is_some()
    }
}

impl DirtyKeys {
    pub fn new(id: MemberId) -> Self {
        Self { id, ring: None, known_through: 0, grants: 0, keys: BTreeMap::new() }
    }

    pub fn take_view(&mut self, ring: &Arc<Ring>, now: Moment) {
        let before = self.ring.replace(ring.clone());
        let (view, last) = (&ring.view, before.as_ref().map_or(0, |before| before.epoch()));
        // A key that has moved is just dropped: its new home learns of it from its pieces, by a census.
        self.keys.retain(|key, _| {
            ring.unbroken_since(key.key_hash(), last).is_some_and(|home| home.id == self.id)
        });

        if view.history_from > last {
            self.known_through = 0;
        }
        let lost_a_home =
            view.history_from > last || view.former_homes.iter().any(|former| former.until > last);
        let inherits = match view.member(self.id).filter(|member| member.role == Role::Home) {
            Some(member) => {
                self.known_through < last || member.since.max(view.reset_at) > last || lost_a_home
            }
            None => view.homes().next().is_none(),
        };
        if !inherits || view.spec.fault_tolerance == FaultTolerance::WriteThrough {
            self.known_through = ring.epoch();
        }
        for dirty in self.keys.values_mut() {
            // The home does not know where an owner has put its pieces, so any lost member may have
            // held one. Flushing now takes the key back from the owner.
            let may_have_lost_a_holder = dirty.owner.is_some() && lost_a_home
                || dirty.holders.iter().any(|&holder| view.member(holder).is_none());
            if may_have_lost_a_holder {
                dirty.stale_pieces_before = Some(ring.epoch());
            }
            if !view.delay_writes || may_have_lost_a_holder || dirty.needs_repair(view) {
                dirty.flush_at = now;
            }
        }
    }

    /// The view under which a census is due: for inherited keys, or for those of a lost owner.
    pub fn census_due(&self) -> Option<Arc<Ring>> {
        let ring = self.ring.as_ref()?;
        let is_orphan = |dirty: &DirtyKey| dirty.owner.is_some_and(|owner| owner.has_left(&ring.view));
        (self.known_through < ring.epoch() || self.keys.values().any(is_orphan)).then(|| ring.clone())
    }

    /// An order above that of every version so far.
    pub fn next_order(&mut self) -> Order {
        self.grants += 1;
        Order { epoch: self.ring.as_ref().map_or(0, |ring| ring.epoch()), grant: self.grants, serial: 0 }
    }

    /// The view that this member has taken, if `key` has been its own ever since the view `epoch`.
    pub fn ring_for(&self, key: &ObjectKey, epoch: Epoch) -> Option<Arc<Ring>> {
        let ring = self.ring.as_ref()?;
        ring.unbroken_since(key.key_hash(), epoch).filter(|home| home.id == self.id).map(|_| ring.clone())
    }

    pub fn select(&self, wanted: impl Fn(&DirtyKey) -> bool) -> Vec<ObjectKey> {
        self.keys.iter().filter(|(_, dirty)| wanted(dirty)).map(|(key, _)| key.clone()).collect()
    }

    pub fn dirty_under(&self, prefix: &str) -> Vec<ObjectKey> {
        let under = self
            .keys
            .range(ObjectKey::from_path(prefix)..)
            .take_while(|(key, _)| key.as_str().starts_with(prefix));
        under.filter(|(_, dirty)| dirty.is_dirty()).map(|(key, _)| key.clone()).collect()
    }

    /// Whether this member has taken the view `epoch` and no other, and under it knows of every
    /// dirty key whose tenure began no later than `tenure`.
    pub fn knows_all_keys(&self, tenure: Epoch, epoch: Epoch) -> bool {
        self.known_through >= tenure && self.ring.as_ref().is_some_and(|ring| ring.epoch() == epoch)
    }

    /// No key is dirty, and under this view none can become so.
    pub fn is_drained(&self) -> bool {
        self.keys.is_empty()
            && self
                .ring
                .as_ref()
                .is_some_and(|ring| !ring.view.delay_writes && self.known_through >= ring.epoch())
    }

    /// How many keys are dirty, and for how long the oldest has been.
    pub fn backlog(&self, now: Moment) -> (usize, Duration) {
        let ages =
            self.keys.values().filter(|dirty| dirty.is_dirty()).map(|dirty| now.since(dirty.dirty_since));
        ages.fold((0, Duration::ZERO), |(count, oldest), age| (count + 1, oldest.max(age)))
    }
}
