//! The keys that this member owns, or has asked to own, and its work that a census must wait for.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::ring::Ring;
use crate::view::Epoch;
use crate::wire::stripe::{Manifest, Order};
use crate::wire::write_back::{ClaimId, Stored};
use crate::{Map, MemberId, Moment, ObjectKey};

pub struct Claims {
    id: MemberId,
    ring: Option<Arc<Ring>>,
    /// The source of claim ids, serials and job ids.
    counter: u64,
    claims: BTreeMap<ClaimId, Claim>,
    /// The claim under which each key may be written.
    open: Map<ObjectKey, ClaimId>,
    /// Stores and flushes in progress: the view that each began under, and how long it holds up a census.
    jobs: BTreeMap<u64, (Epoch, Moment)>,
}

/// This member's ownership of one key. It has no `grant` until the home has answered.
struct Claim {
    key: ObjectKey,
    epoch: Epoch,
    grant: Option<Order>,
    stored: Stored,
    /// A write is under way, so `stored` is not final.
    is_busy: bool,
    is_handing_back: bool,
}

impl Claims {
    pub fn new(id: MemberId) -> Self {
        Self {
            id,
            ring: None,
            counter: 0,
            claims: BTreeMap::new(),
            open: Map::default(),
            jobs: BTreeMap::new(),
        }
    }

    pub fn ring(&self) -> Option<Arc<Ring>> {
        self.ring.clone()
    }

    pub fn next_number(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }

    /// Drops a claim if its key has changed home, or if this member has been out of the ring since.
    /// The home will not ask for such a claim back: it finds the pieces by a census.
    pub fn take_view(&mut self, ring: &Arc<Ring>) {
        self.ring = Some(ring.clone());
        let joined = ring.view.member(self.id).map_or(Epoch::MAX, |member| member.joined);
        self.claims.retain(|_, claim| {
            joined <= claim.epoch
                && ring.tenure(claim.key.key_hash()).is_some_and(|(_, tenure)| tenure <= claim.epoch)
        });
        self.open.retain(|_, id| self.claims.contains_key(id));
    }

    /// Starts a write under the open claim on `key`, or else under a new one that is yet to be
    /// granted. The flag is true in the first case. `None` unless this member's view is still `epoch`.
    pub fn begin(&mut self, key: &ObjectKey, epoch: Epoch) -> Option<(ClaimId, bool)> {
        self.ring.as_ref().filter(|ring| ring.epoch() == epoch)?;
        if let Some((&id, claim)) = self.open.get(key).and_then(|id| Some((id, self.claims.get_mut(id)?))) {
            claim.is_busy = true;
            return Some((id, true));
        }
        let id = self.next_number();
        let claim = Claim {
            key: key.clone(),
            epoch,
            grant: None,
            stored: Stored::default(),
            is_busy: true,
            is_handing_back: false,
        };
        self.claims.insert(id, claim);
        self.open.insert(key.clone(), id);
        Some((id, false))
    }

    pub fn granted(&mut self, id: ClaimId, grant: Order) {
        if let Some(claim) = self.claims.get_mut(&id) {
            claim.grant = Some(grant);
        }
    }

    /// The order that versions take under a claim, if it still stands.
    pub fn grant(&self, id: ClaimId) -> Option<Order> {
        self.claims.get(&id)?.grant
    }

    /// Notes what a write has stored, and where. Returns the version that it supersedes.
    pub fn record(&mut self, id: ClaimId, left: &Stored) -> Option<Arc<Manifest>> {
        let stored = &mut self.claims.get_mut(&id)?.stored;
        add_members(&mut stored.holders, left.holders.iter().copied());
        stored.doubted = stored.doubted.max(left.doubted);
        stored.latest.replace(left.latest.clone()?)
    }

    /// Ends a write. True if the claim is closed, by this or earlier, and so is to be handed back.
    pub fn end(&mut self, id: ClaimId, keep: bool) -> bool {
        let Some(claim) = self.claims.get_mut(&id) else { return false };
        claim.is_busy = false;
        let is_kept = keep && claim.grant.is_some() && self.open.get(&claim.key) == Some(&id);
        if !is_kept {
            self.close(id);
        }
        !is_kept
    }

    /// Lets no further write begin under a claim.
    pub fn close(&mut self, id: ClaimId) {
        if let Some(claim) = self.claims.get(&id).filter(|claim| self.open.get(&claim.key) == Some(&id)) {
            self.open.remove(&claim.key);
        }
    }

    pub fn is_busy(&self, id: ClaimId) -> bool {
        self.claims.get(&id).is_some_and(|claim| claim.is_busy)
    }

    pub fn stored(&self, id: ClaimId) -> Option<(ObjectKey, Stored)> {
        self.claims.get(&id).map(|claim| (claim.key.clone(), claim.stored.clone()))
    }

    /// True for the one caller that is to hand the claim back.
    pub fn start_handing_back(&mut self, id: ClaimId) -> bool {
        self.claims.get_mut(&id).is_some_and(|claim| !std::mem::replace(&mut claim.is_handing_back, true))
    }

    /// Call once the home knows what was stored under the claim, or has refused it.
    pub fn forget(&mut self, id: ClaimId) {
        self.close(id);
        self.claims.remove(&id);
    }

    /// The newest version of a key that this member owns.
    pub fn latest(&self, key: &ObjectKey) -> Option<Arc<Manifest>> {
        self.claims.get(self.open.get(key)?)?.stored.latest.clone()
    }

    pub fn keys(&self) -> impl Iterator<Item = ObjectKey> {
        self.claims.values().map(|claim| claim.key.clone())
    }

    /// Notes work that starts now. Returns its id, and the view that it is to act under.
    pub fn start_job(&mut self, blocks_census_until: Moment) -> Option<(u64, Arc<Ring>)> {
        let (ring, id) = (self.ring.clone()?, self.next_number());
        self.jobs.insert(id, (ring.epoch(), blocks_census_until));
        Some((id, ring))
    }

    pub fn end_job(&mut self, id: u64) {
        self.jobs.remove(&id);
    }

    /// Whether this member has taken the view `epoch`, and has ended its work under older ones.
    pub fn is_quiescent(&self, epoch: Epoch, now: Moment) -> bool {
        self.ring.as_ref().is_some_and(|ring| ring.epoch() >= epoch)
            && self
                .jobs
                .values()
                .all(|&(begun, blocks_census_until)| begun >= epoch || blocks_census_until <= now)
    }
}

/// Adds those of `more` that `members` lacks.
pub fn add_members(members: &mut Vec<MemberId>, more: impl IntoIterator<Item = MemberId>) {
    for member in more {
        if !members.contains(&member) {
            members.push(member);
        }
    }
}
