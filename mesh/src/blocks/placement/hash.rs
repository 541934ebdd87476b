//! Hash-distributed caching, as CARDs §5 runs it: readers keep what they read, and an evicted
//! block goes to its home however loaded that is. What a home evicts is gone.

use super::{Keep, Policy, Rules};
use crate::blocks::block::{Block, Held, Kind, Nick};
use crate::blocks::outbox::Route;
use crate::blocks::site::Site;
use crate::wire::blocks::{Stop, Terms};

pub struct Hash;

impl Policy for Hash {
    fn rules(&self) -> Rules {
        Rules { reader_keeps: Some(Kind::Copy), listed: 0, masters_at_home: true, newest_is_master: false }
    }

    /// An object store has no cache of its own to share, so a home's spare memory stands in for it.
    fn fetched(&mut self, site: &mut Site, block: &Block, reader: Nick) -> Keep {
        let no_reader_keeps_it = reader == site.me || block.uses == 0;
        if no_reader_keeps_it || site.has_room(block.bytes.len()) {
            Keep::Here(Kind::Master)
        } else {
            Keep::No
        }
    }

    fn evicted(&mut self, site: &mut Site, held: &Held, block: &mut Block) -> Option<Route> {
        let home = site.home(held.point).filter(|&home| home != site.me)?;
        block.tag = Kind::Master.into();
        Some(Route::Stops(vec![Stop { to: home, terms: Terms::IfMissing }]))
    }
}
