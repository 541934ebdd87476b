//! Home-based serverless cooperative caching (CARDs §3). A home points to the most recent copy, and
//! each copy to the one that it came from. Only the most recent is saved when it is evicted: it
//! goes back along that chain, or, if it came from the origin, to the least loaded member.

use super::{Keep, Policy, Rules};
use crate::blocks::block::{Block, BlockInfo, Kind, ShortId};
use crate::blocks::outbox::Route;
use crate::blocks::state::State;
use crate::blocks::store::Rank;
use crate::wire::blocks::{Stop, Terms};

pub struct Hscc;

impl Policy for Hscc {
    fn rules(&self) -> Rules {
        Rules { reader_keeps: Some(Kind::Master), listed: 1, masters_at_home: false, newest_is_master: true }
    }

    fn fetched(&mut self, state: &mut State, block: &Block, reader: ShortId) -> Keep {
        if reader != state.me && state.has_room(block.bytes.len()) {
            Keep::Here(Kind::Copy)
        } else {
            Keep::No
        }
    }

    /// One LRU order, in a queue for each home, which counts what is held on its behalf.
    fn rank(&self, state: &State, info: &BlockInfo) -> Rank {
        Rank { queue: state.home(info.point).map_or(0, |home| home.0), order: info.used_at }
    }

    fn evicted(&mut self, state: &mut State, info: &BlockInfo, block: &mut Block) -> Option<Route> {
        if info.tag.kind == Kind::Copy {
            return None;
        }
        block.tag = Kind::Master.into();
        let if_room = |to| Stop { to, terms: Terms::IfRoom };
        let mut stops = match info.tag.previous {
            // The chain is followed to a depth of two, where the block stays whatever it displaces.
            [Some(previous), Some(earlier)] => {
                vec![if_room(previous), Stop { to: earlier, terms: Terms::IfMissing }]
            }
            [Some(previous), None] => vec![if_room(previous)],
            [None, _] => {
                [least_loaded(state), state.home(info.point)].into_iter().flatten().map(if_room).collect()
            }
        };
        stops.retain(|stop| stop.to != state.me);
        stops.dedup();
        Some(Route::Stops(stops))
    }
}

/// The home on whose behalf this member holds the least.
fn least_loaded(state: &State) -> Option<ShortId> {
    state
        .homes
        .iter()
        .copied()
        .filter(|&home| home != state.me)
        .min_by_key(|home| state.store.bytes_in(home.0))
}
