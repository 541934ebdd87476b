//! Who owns the buffers on one member.

use std::collections::BTreeMap;

use super::Transfer;
use crate::blocks::block::Nick;

/// Every change moves buffers from one owner to another, so their sum never changes.
#[derive(Debug)]
pub struct Ledger {
    owned: BTreeMap<Nick, u32>,
    /// Lazy transfers, which take effect a buffer at a time as the gainer needs them.
    pledges: Vec<Transfer>,
}

impl Ledger {
    /// Deals evenly. The odd buffers go to `holder` and the owners after it, so they even out too.
    pub fn dealt(buffers: u32, owners: &[Nick], holder: Nick) -> Self {
        let first = owners.iter().position(|&owner| owner == holder).unwrap_or(0);
        let count = owners.len() as u32;
        let in_turn = owners.iter().cycle().skip(first).zip(0..count);
        let owned =
            in_turn.map(|(&owner, turn)| (owner, buffers / count + u32::from(turn < buffers % count)));
        Self { owned: owned.collect(), pledges: Vec::new() }
    }

    pub fn owned_by(&self, owner: Nick) -> u32 {
        self.owned.get(&owner).copied().unwrap_or(0)
    }

    pub fn entries(&self) -> Vec<(Nick, u32)> {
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

    pub fn is_owed(&self, owner: Nick) -> bool {
        self.pledge_to(owner).is_some()
    }

    /// Gives `owner` one buffer that is pledged to it. Returns how many it got.
    pub fn claim(&mut self, owner: Nick) -> u32 {
        let Some(index) = self.pledge_to(owner) else { return 0 };
        self.pledges[index].buffers -= 1;
        self.transfer(Transfer { buffers: 1, ..self.pledges[index] })
    }

    fn pledge_to(&self, owner: Nick) -> Option<usize> {
        let good =
            |pledge: &Transfer| pledge.to == owner && pledge.buffers > 0 && self.owned_by(pledge.from) > 0;
        self.pledges.iter().position(good)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    const OWNERS: [Nick; 3] = [Nick(0), Nick(1), Nick(2)];

    #[test]
    fn odd_buffers_even_out_over_the_ring() {
        let ledgers = OWNERS.map(|holder| Ledger::dealt(10, &OWNERS, holder));
        let size = |owner| ledgers.iter().map(|ledger| ledger.owned_by(owner)).sum::<u32>();
        assert_eq!(OWNERS.map(size), [10; 3]);
    }

    #[test]
    fn no_order_however_stale_loses_or_doubles_a_buffer() {
        let mut random = rand_pcg::Pcg32::seed_from_u64(1);
        let (mut ledger, mut moved) = (Ledger::dealt(31, &OWNERS, Nick(0)), 0);
        for step in 0..3000 {
            // One of the four is not a member.
            let [from, to] = [(); 2].map(|()| Nick(random.random_range(0..4)));
            let transfer = Transfer { from, to, buffers: random.random_range(0..40) };
            match step % 3 {
                0 => moved += ledger.transfer(transfer),
                1 => ledger.pledge(vec![transfer, transfer]),
                _ => moved += ledger.claim(to),
            }
            assert_eq!(OWNERS.map(|owner| ledger.owned_by(owner)).iter().sum::<u32>(), 31);
        }
        assert!(moved > 0);
    }

    #[test]
    fn a_pledged_buffer_stays_with_its_owner_until_it_is_claimed() {
        let mut ledger = Ledger::dealt(30, &OWNERS, Nick(0));
        ledger.pledge(vec![Transfer { from: Nick(0), to: Nick(1), buffers: 2 }]);
        assert_eq!(ledger.owned_by(Nick(0)), 10);
        assert_eq!([(); 3].map(|()| ledger.claim(Nick(1))), [1, 1, 0]);
        assert_eq!(OWNERS.map(|owner| ledger.owned_by(owner)), [8, 12, 10]);
    }
}
