//! Who owns the buffers on one member.

use std::collections::BTreeMap;

use super::Transfer;
use super::plan::apportion;
use crate::blocks::block::ShortId;

/// An owner, and its memory.
pub type Weighed = (ShortId, u64);

/// Every change moves buffers from one owner to another, so their sum never changes.
#[derive(Debug)]
pub struct BufferOwners {
    owned: BTreeMap<ShortId, u32>,
    /// Lazy transfers, which take effect a buffer at a time as the gainer needs them.
    pledges: Vec<Transfer>,
}

impl BufferOwners {
    /// Deals in proportion to the owners' weights, as keys are.
    pub fn new_split(buffers: u32, owners: &[Weighed], holder: ShortId) -> Self {
        Self { owned: deal(buffers, owners, holder), pledges: Vec::new() }
    }

    /// Follows a change of owners as the keys do: those that stay share the buffers of those that
    /// have gone, and each gives newcomers the same fraction of what it has.
    pub fn regroup(&mut self, owners: &[Weighed], holder: ShortId) {
        let total = self.owned.values().sum();
        let mut fair = deal(total, owners, holder);
        fair.retain(|owner, _| !self.owned.contains_key(owner));
        let staying: Vec<_> = owners.iter().copied().filter(|(owner, _)| !fair.contains_key(owner)).collect();
        let kept: u32 = staying.iter().map(|&(owner, _)| self.owned_by(owner)).sum();
        let inherited = deal(total - kept, &staying, holder).into_iter();
        let grown: Vec<_> =
            inherited.map(|(owner, more)| (owner, (self.owned_by(owner) + more).into())).collect();
        let mut owned = deal(total - fair.values().sum::<u32>(), &grown, holder);
        owned.extend(fair);
        *self = Self { owned, pledges: Vec::new() };
    }

    pub fn owned_by(&self, owner: ShortId) -> u32 {
        self.owned.get(&owner).copied().unwrap_or(0)
    }

    pub fn entries(&self) -> Vec<(ShortId, u32)> {
        self.owned
            .iter()
            .filter(|&(_, &buffers)| buffers > 0)
            .map(|(&owner, &buffers)| (owner, buffers))
            .collect()
    }

    /// Moves as many of the buffers as the loser has, and returns how many that was.
    pub fn transfer(&mut self, Transfer { from, to, buffers }: Transfer) -> u32 {
        if !self.owned.contains_key(&to) {
            return 0;
        }
        let moved = buffers.min(self.owned_by(from));
        self.owned.entry(from).and_modify(|owned| *owned -= moved);
        self.owned.entry(to).and_modify(|owned| *owned += moved);
        moved
    }

    /// Replaces the pledges. Those of the last round that were never claimed lapse.
    pub fn pledge(&mut self, transfers: Vec<Transfer>) {
        self.pledges = transfers;
    }

    pub fn is_owed(&self, owner: ShortId) -> bool {
        self.pledge_to(owner).is_some()
    }

    /// Gives `owner` one buffer that is pledged to it. Returns how many it got.
    pub fn claim(&mut self, owner: ShortId) -> u32 {
        let Some(index) = self.pledge_to(owner) else { return 0 };
        self.pledges[index].buffers -= 1;
        self.transfer(Transfer { buffers: 1, ..self.pledges[index] })
    }

    fn pledge_to(&self, owner: ShortId) -> Option<usize> {
        let good =
            |pledge: &Transfer| pledge.to == owner && pledge.buffers > 0 && self.owned_by(pledge.from) > 0;
        self.pledges.iter().position(good)
    }
}

/// The odd buffers go to `holder` and the owners after it, so that they even out over the ring.
fn deal(buffers: u32, owners: &[Weighed], holder: ShortId) -> BTreeMap<ShortId, u32> {
    let (before, after) = owners.split_at(owners.iter().position(|&(owner, _)| owner == holder).unwrap_or(0));
    let (owners, weights): (Vec<_>, Vec<_>) = after.iter().chain(before).rev().copied().unzip();
    owners
        .into_iter()
        .zip(apportion(buffers.into(), &weights))
        .map(|(owner, share)| (owner, share as u32))
        .collect()
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    const OWNERS: [ShortId; 3] = [ShortId(0), ShortId(1), ShortId(2)];
    const EQUAL: [Weighed; 3] = [(ShortId(0), 1), (ShortId(1), 1), (ShortId(2), 1)];

    #[test]
    fn buffers_follow_memory_and_a_gain_outlasts_a_change_of_owners() {
        let mut owners = BufferOwners::new_split(120, &[(ShortId(0), 1), (ShortId(1), 3)], ShortId(0));
        assert_eq!(OWNERS.map(|owner| owners.owned_by(owner)), [30, 90, 0]);
        owners.transfer(Transfer { from: ShortId(1), to: ShortId(0), buffers: 70 });
        owners.regroup(&[(ShortId(0), 1), (ShortId(1), 3), (ShortId(2), 1)], ShortId(0));
        assert_eq!(OWNERS.map(|owner| owners.owned_by(owner)), [80, 16, 24]);
        owners.regroup(&[(ShortId(0), 1), (ShortId(2), 1)], ShortId(0));
        assert_eq!(OWNERS.map(|owner| owners.owned_by(owner)), [88, 0, 32]);
    }

    #[test]
    fn odd_buffers_even_out_over_the_ring() {
        let ledgers = OWNERS.map(|holder| BufferOwners::new_split(10, &EQUAL, holder));
        let size = |owner| ledgers.iter().map(|owners| owners.owned_by(owner)).sum::<u32>();
        assert_eq!(OWNERS.map(size), [10; 3]);
    }

    #[test]
    fn no_order_however_stale_loses_or_doubles_a_buffer() {
        let mut random = rand_pcg::Pcg32::seed_from_u64(1);
        let (mut owners, mut moved) = (BufferOwners::new_split(31, &EQUAL, ShortId(0)), 0);
        for step in 0..3000 {
            // One of the four is not a member.
            let [from, to] = [(); 2].map(|()| ShortId(random.random_range(0..4)));
            let transfer = Transfer { from, to, buffers: random.random_range(0..40) };
            match step % 3 {
                0 => moved += owners.transfer(transfer),
                1 => owners.pledge(vec![transfer, transfer]),
                _ => moved += owners.claim(to),
            }
            assert_eq!(OWNERS.map(|owner| owners.owned_by(owner)).iter().sum::<u32>(), 31);
        }
        assert!(moved > 0);
    }

    #[test]
    fn a_pledged_buffer_stays_with_its_owner_until_it_is_claimed() {
        let mut owners = BufferOwners::new_split(30, &EQUAL, ShortId(0));
        owners.pledge(vec![Transfer { from: ShortId(0), to: ShortId(1), buffers: 2 }]);
        assert_eq!(owners.owned_by(ShortId(0)), 10);
        assert_eq!([(); 3].map(|()| owners.claim(ShortId(1))), [1, 1, 0]);
        assert_eq!(OWNERS.map(|owner| owners.owned_by(owner)), [8, 12, 10]);
    }
}
