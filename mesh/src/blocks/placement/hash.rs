//! Hash-distributed caching, as CARDs §5 runs it: readers keep what they read, and an evicted
//! block goes to its home however loaded that is. What a home evicts is gone.

use super::{Keep, Policy, Rules};
use crate::blocks::block::{Block, BlockInfo, Kind, ShortId};
use crate::blocks::outbox::Route;
use crate::blocks::state::State;
use crate::wire::blocks::{Stop, Terms};

pub struct Hash;

impl Policy for Hash {
    fn rules(&self) -> Rules {
        Rules { reader_keeps: Some(Kind::Copy), listed: 0, masters_at_home: true, newest_is_master: false }
    }

    /// An object store has no cache of its own to share, so a home's spare memory stands in for it.
    fn fetched(&mut self, state: &mut State, block: &Block, reader: ShortId) -> Keep {
        let no_reader_keeps_it = reader == state.me || block.uses == 0;
        if no_reader_keeps_it || state.has_room(block.bytes.len()) {
            Keep::Here(Kind::Master)
        } else {
            Keep::No
        }
    }

    fn evicted(&mut self, state: &mut State, info: &BlockInfo, block: &mut Block) -> Option<Route> {
        let home = state.home(info.point).filter(|&home| home != state.me)?;
        block.tag = Kind::Master.into();
        Some(Route::Stops(vec![Stop { to: home, terms: Terms::IfMissing }]))
    }
}
