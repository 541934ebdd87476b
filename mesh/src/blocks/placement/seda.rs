//! SeDa (NASD §2): N-Chance-Dist that evicts the least often used block, and offers a last copy to
//! several members in search of room before it displaces anything.

use super::n_chance::{RULES, take_chance};
use super::n_chance_dist::steer_in_hops;
use super::{Policy, Rules};
use crate::blocks::block::{Block, BlockInfo, ShortId};
use crate::blocks::outbox::Route;
use crate::blocks::state::State;
use crate::blocks::store::Rank;
use crate::wire::blocks::Stop;

const HOPS: usize = 4;

pub struct SeDa;

impl Policy for SeDa {
    fn rules(&self) -> Rules {
        RULES
    }

    /// By uses, and among equals by age.
    fn rank(&self, _state: &State, info: &BlockInfo) -> Rank {
        Rank { queue: 0, order: u64::from(info.uses) << 56 | info.used_at }
    }

    fn evicted(&mut self, state: &mut State, info: &BlockInfo, block: &mut Block) -> Option<Route> {
        take_chance(state.home(info.point)?, info, block)
    }

    fn route_evicted(&mut self, state: &mut State, from: ShortId) -> Vec<Stop> {
        steer_in_hops(state, from, HOPS)
    }
}
