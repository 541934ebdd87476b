//! Migration of master copies (PARFSNOW++ §3.4). A master starts at its home. When it is the least
//! recently used it moves to a member with room, twice at most, and the home points to it. Dirty
//! data is kept outside the store, so every block here is clean.

use super::{Keep, Policy, Rules};
use crate::blocks::block::{Block, BlockInfo, Kind, ShortId};
use crate::blocks::outbox::Route;
use crate::blocks::state::State;

const MAX_MIGRATIONS: u8 = 2;
/// How many members are asked whether they have room.
const ASKED: usize = 3;

pub struct Migrate;

impl Policy for Migrate {
    fn rules(&self) -> Rules {
        Rules { reader_keeps: Some(Kind::Copy), listed: 1, masters_at_home: true, newest_is_master: false }
    }

    fn fetched(&mut self, _state: &mut State, _block: &Block, _reader: ShortId) -> Keep {
        Keep::Here(Kind::Master)
    }

    fn evicted(&mut self, state: &mut State, info: &BlockInfo, block: &mut Block) -> Option<Route> {
        if info.tag.kind == Kind::Copy || info.tag.hops >= MAX_MIGRATIONS {
            return None;
        }
        block.tag.hops += 1;
        Some(Route::Stops(state.search_for_room(ASKED, state.me)))
    }
}
