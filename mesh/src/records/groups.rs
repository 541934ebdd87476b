//! A home's account of who holds its records, under what lease, and which recalls they have yet to acknowledge.
//!
//! A recall stays pending until the holder acknowledges a notice that names it, and
//! no lease is extended without such a notice. So once the lease that was running when the recall
//! was made has ended, the copy is out of use whether or not the holder has answered.

use crate::view::View;
use crate::wire::records::{Notice, Renewal, Stamp};
use crate::{KeyHash, Map, MemberId, Moment};

/// Past this many pending recalls, a holder is told to drop all that it has from this home.
const MAX_RECALLS: usize = 512;

/// A short name for a holder, since every record lists its group.
pub type HolderId = u32;

/// A holder that may still be using a recalled copy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PendingRecall {
    pub holder: MemberId,
    pub notice: Notice,
    pub lease_until: Moment,
}

#[derive(Default)]
pub struct Groups {
    clock: Stamp,
    holder_ids: Map<MemberId, HolderId>,
    holders: Map<HolderId, Holder>,
    last_holder_id: HolderId,
    unacknowledged: usize,
}

struct Holder {
    id: MemberId,
    lease_until: Moment,
    recalls: Map<KeyHash, Stamp>,
    floor: Stamp,
    floor_is_pending: bool,
}

impl Holder {
    fn notice(&self, stamp: Stamp) -> Notice {
        let recalls = self.recalls.iter().map(|(&key, &stamp)| (key, stamp)).collect();
        Notice { stamp, floor: self.floor, recalls }
    }
}

impl Groups {
    pub fn tick(&mut self) -> Stamp {
        self.clock += 1;
        self.clock
    }

    pub fn footprint(&self) -> u64 {
        (self.holders.len() * 256 + self.unacknowledged * 40) as u64
    }

    /// Extends `id`'s lease to `until`.
    pub fn renew(&mut self, id: MemberId, now: Moment, until: Moment) -> (HolderId, Renewal) {
        let stamp = self.tick();
        let holder_id = *self.holder_ids.entry(id).or_insert_with(|| {
            self.last_holder_id = self.last_holder_id.wrapping_add(1);
            self.last_holder_id
        });
        // A holder that this home has forgotten may still have copies that no group lists, and this
        // lease would revive them. `floor` recalls all that was granted before now.
        let new = || Holder {
            id,
            lease_until: now,
            recalls: Map::default(),
            floor: stamp,
            floor_is_pending: false,
        };
        let holder = self.holders.entry(holder_id).or_insert_with(new);
        holder.lease_until = holder.lease_until.max(until);
        (holder_id, Renewal { lasts: until.since(now), notice: holder.notice(stamp) })
    }

    /// `id` has applied the notice stamped `applied`.
    pub fn acknowledge(&mut self, id: MemberId, applied: Stamp) {
        let Some(holder) = self.holder_ids.get(&id).and_then(|holder_id| self.holders.get_mut(holder_id))
        else {
            return;
        };
        self.unacknowledged -= holder.recalls.extract_if(|_, stamp| *stamp <= applied).count();
        holder.floor_is_pending &= holder.floor > applied;
    }

    /// Makes a recall of `key` pending for each of `group`.
    pub fn recall(&mut self, key: KeyHash, group: &[HolderId]) {
        let stamp = self.tick();
        for holder_id in group {
            let Some(holder) = self.holders.get_mut(holder_id) else { continue };
            self.unacknowledged += usize::from(holder.recalls.insert(key, stamp).is_none());
            if holder.recalls.len() > MAX_RECALLS {
                self.unacknowledged -= std::mem::take(&mut holder.recalls).len();
                (holder.floor, holder.floor_is_pending) = (stamp, true);
            }
        }
    }

    /// The holders with a live lease and a pending recall of one of `keys`, or of any if `None`.
    pub fn pending_recalls(&self, keys: Option<&[KeyHash]>, now: Moment) -> Vec<PendingRecall> {
        let is_pending = |holder: &Holder| match keys {
            Some(keys) => keys.iter().any(|key| holder.recalls.contains_key(key)),
            None => !holder.recalls.is_empty(),
        };
        self.holders
            .values()
            .filter(|holder| now < holder.lease_until && (holder.floor_is_pending || is_pending(holder)))
            .map(|holder| PendingRecall {
                holder: holder.id,
                notice: holder.notice(self.clock),
                lease_until: holder.lease_until,
            })
            .collect()
    }

    pub fn member(&self, holder_id: HolderId) -> Option<MemberId> {
        self.holders.get(&holder_id).map(|holder| holder.id)
    }

    pub fn knows(&self, holder_id: HolderId) -> bool {
        self.holders.contains_key(&holder_id)
    }

    /// Forgets the holders that have left the view and whose leases have ended.
    pub fn forget_departed(&mut self, view: &View, now: Moment) {
        let departed = |holder: &Holder| holder.lease_until <= now && view.member(holder.id).is_none();
        for (_, holder) in self.holders.extract_if(|_, holder| departed(holder)) {
            self.holder_ids.remove(&holder.id);
            self.unacknowledged -= holder.recalls.len();
        }
    }
}
