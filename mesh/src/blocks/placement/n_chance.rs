//! N-Chance forwarding (NASD §2, PAFS §4). Readers keep what they read, and one central directory
//! lists every copy. An evicted last copy goes to a random member, where it displaces a duplicate
//! if there is one, until it has been forwarded N times with no use in between.

use super::{Policy, Rules};
use crate::BlockId;
use crate::blocks::block::{Block, BlockInfo, Kind, ShortId};
use crate::blocks::outbox::Route;
use crate::blocks::state::State;
use crate::wire::blocks::{Stop, Terms};

/// The N of N-Chance.
const CHANCES: u8 = 2;

/// Shared by the whole N-Chance family.
pub const RULES: Rules =
    Rules { reader_keeps: Some(Kind::Master), listed: 8, masters_at_home: false, newest_is_master: false };

pub struct NChance;

impl Policy for NChance {
    fn rules(&self) -> Rules {
        RULES
    }

    /// A block goes to its manager's disk, so with disks one manager for all would waste the others.
    fn manager(&self, state: &State, id: &BlockId) -> Option<ShortId> {
        if state.ring.has_disks() { state.home(id.point()) } else { state.central() }
    }

    fn evicted(&mut self, state: &mut State, info: &BlockInfo, block: &mut Block) -> Option<Route> {
        take_chance(self.manager(state, &info.id)?, info, block)
    }

    fn route_evicted(&mut self, state: &mut State, from: ShortId) -> Vec<Stop> {
        let Some(to) = state.random_homes(1, from).pop() else { return Vec::new() };
        let duplicate = state.directory.take_duplicate(|holder| holder == to);
        vec![Stop { to, terms: Terms::Displace(duplicate.map(|(point, _)| point)) }]
    }
}

/// Spends one of a block's chances on asking its manager. A use gives them all back.
pub fn take_chance(manager: ShortId, info: &BlockInfo, block: &mut Block) -> Option<Route> {
    let spent = if info.reused { 0 } else { info.tag.hops };
    block.tag.hops = spent.saturating_add(1);
    (info.tag.kind == Kind::Master && spent < CHANCES).then_some(Route::Ask(manager))
}
