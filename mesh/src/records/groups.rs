//! A home's account of who holds its records, under what lease, and which recalls they owe.
//!
//! A recall is first a debt. It is paid when the holder acknowledges a notice that names it, and
//! no lease is extended without such a notice. So once the lease that was running when the debt
//! arose has ended, the copy is out of use whether or not the holder has answered.

use crate::view::View;
use crate::wire::records::{Notice, Renewal, Stamp};
use crate::{KeyHash, Map, MemberId, Moment};

/// Past this many unpaid recalls, a holder is told to drop all that it has from this home.
const MAX_RECALLS: usize = 512;

/// A short name for a holder, since every record lists its group.
pub type Ticket = u32;

/// A holder that may still be using a recalled copy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Debt {
    pub holder: MemberId,
    pub notice: Notice,
    pub lease_until: Moment,
}

#[derive(Default)]
pub struct Groups {
    clock: Stamp,
    tickets: Map<MemberId, Ticket>,
    holders: Map<Ticket, Holder>,
    last_ticket: Ticket,
    unpaid: usize,
}

struct Holder {
    id: MemberId,
    lease_until: Moment,
    recalls: Map<KeyHash, Stamp>,
    floor: Stamp,
    owes_floor: bool,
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
        (self.holders.len() * 256 + self.unpaid * 40) as u64
    }

    /// Extends `id`'s lease to `until`.
    pub fn renew(&mut self, id: MemberId, now: Moment, until: Moment) -> (Ticket, Renewal) {
        let stamp = self.tick();
        let ticket = *self.tickets.entry(id).or_insert_with(|| {
            self.last_ticket = self.last_ticket.wrapping_add(1);
            self.last_ticket
        });
        // A holder that was forgotten may have copies that no group lists. The floor voids them.
        let new =
            || Holder { id, lease_until: now, recalls: Map::default(), floor: stamp, owes_floor: false };
        let holder = self.holders.entry(ticket).or_insert_with(new);
        holder.lease_until = holder.lease_until.max(until);
        (ticket, Renewal { lasts: until.since(now), notice: holder.notice(stamp) })
    }

    /// `id` has applied the notice stamped `applied`.
    pub fn acknowledge(&mut self, id: MemberId, applied: Stamp) {
        let Some(holder) = self.tickets.get(&id).and_then(|ticket| self.holders.get_mut(ticket)) else {
            return;
        };
        self.unpaid -= holder.recalls.extract_if(|_, stamp| *stamp <= applied).count();
        holder.owes_floor &= holder.floor > applied;
    }

    /// Makes each of `group` owe a recall of `key`.
    pub fn recall(&mut self, key: KeyHash, group: &[Ticket]) {
        let stamp = self.tick();
        for ticket in group {
            let Some(holder) = self.holders.get_mut(ticket) else { continue };
            self.unpaid += usize::from(holder.recalls.insert(key, stamp).is_none());
            if holder.recalls.len() > MAX_RECALLS {
                self.unpaid -= std::mem::take(&mut holder.recalls).len();
                (holder.floor, holder.owes_floor) = (stamp, true);
            }
        }
    }

    /// The holders with a live lease that owe a recall of one of `keys`, or of any if `None`.
    pub fn debts(&self, keys: Option<&[KeyHash]>, now: Moment) -> Vec<Debt> {
        let owes = |holder: &Holder| match keys {
            Some(keys) => keys.iter().any(|key| holder.recalls.contains_key(key)),
            None => !holder.recalls.is_empty(),
        };
        self.holders
            .values()
            .filter(|holder| now < holder.lease_until && (holder.owes_floor || owes(holder)))
            .map(|holder| Debt {
                holder: holder.id,
                notice: holder.notice(self.clock),
                lease_until: holder.lease_until,
            })
            .collect()
    }

    pub fn member(&self, ticket: Ticket) -> Option<MemberId> {
        self.holders.get(&ticket).map(|holder| holder.id)
    }

    pub fn knows(&self, ticket: Ticket) -> bool {
        self.holders.contains_key(&ticket)
    }

    /// Forgets the holders that have left the view and whose leases have ended.
    pub fn forget_departed(&mut self, view: &View, now: Moment) {
        let departed = |holder: &Holder| holder.lease_until <= now && view.seat(holder.id).is_none();
        for (_, holder) in self.holders.extract_if(|_, holder| departed(holder)) {
            self.tickets.remove(&holder.id);
            self.unpaid -= holder.recalls.len();
        }
    }
}
