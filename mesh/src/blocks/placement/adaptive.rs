//! The default: one master at each block's home, and local copies as far as they pay.

use super::{Keep, Policy, Rules};
use crate::blocks::block::{Block, Held, Kind, Nick};
use crate::blocks::site::Site;
use crate::blocks::store::Rank;

pub struct Adaptive;

impl Adaptive {
    pub fn new(_site: &Site) -> Self {
        Self
    }
}

impl Policy for Adaptive {
    fn rules(&self) -> Rules {
        Rules { reader_keeps: Some(Kind::Copy), listed: 0, masters_at_home: true, newest_is_master: false }
    }

    fn fetched(&mut self, _site: &mut Site, _block: &Block, _reader: Nick) -> Keep {
        Keep::Here(Kind::Master)
    }

    fn rank(&self, _site: &Site, held: &Held) -> Rank {
        Rank { lane: 2 * held.tag.kind as u32 + u32::from(held.uses > 1), order: held.used_at }
    }

    fn victim(&mut self, site: &Site, firsts: &[Held]) -> Option<Held> {
        let staleness = |held: &&Held| {
            let age = site.store.index().now() - held.used_at;
            age * if held.tag.kind == Kind::Copy { 32 } else { 1 } * if held.uses <= 1 { 4 } else { 1 }
        };
        firsts.iter().max_by_key(staleness).copied()
    }
}
