//! N-Chance-Dist (NASD §2): N-Chance with the directory hashed over all homes. A manager steers an
//! evicted last copy to a member that holds one of its duplicates, and to a random one otherwise.

use super::n_chance::{RULES, take_chance};
use super::{Policy, Rules};
use crate::blocks::block::{Block, BlockInfo, ShortId};
use crate::blocks::outbox::Route;
use crate::blocks::state::State;
use crate::wire::blocks::{Stop, Terms};

pub struct NChanceDist;

impl Policy for NChanceDist {
    fn rules(&self) -> Rules {
        RULES
    }

    fn evicted(&mut self, state: &mut State, info: &BlockInfo, block: &mut Block) -> Option<Route> {
        take_chance(state.home(info.point)?, info, block)
    }

    fn route_evicted(&mut self, state: &mut State, from: ShortId) -> Vec<Stop> {
        steer_in_hops(state, from, 1)
    }
}

/// In place of a duplicate if this manager lists one. Failing that, to the first of `hops` random
/// members that has room, the last of which makes room.
pub fn steer_in_hops(state: &mut State, from: ShortId, hops: usize) -> Vec<Stop> {
    let State { directory, homes, .. } = state;
    if let Some((point, to)) = directory.take_duplicate(|holder| holder != from && homes.contains(&holder)) {
        return vec![Stop { to, terms: Terms::Displace(Some(point)) }];
    }
    let mut stops = state.search_for_room(hops, from);
    if let Some(last) = stops.last_mut() {
        last.terms = Terms::Displace(None);
    }
    stops
}
