//! SeDa (NASD §2): N-Chance-Dist that evicts the least often used block, and offers a last copy to
//! several members in search of room before it displaces anything.

use super::n_chance::{RULES, take_chance};
use super::n_chance_dist::steer_in_hops;
use super::{Policy, Rules};
use crate::blocks::block::{Block, Held, Nick};
use crate::blocks::outbox::Route;
use crate::blocks::site::Site;
use crate::blocks::store::Rank;
use crate::wire::blocks::Stop;

const HOPS: usize = 4;

pub struct SeDa;

impl Policy for SeDa {
    fn rules(&self) -> Rules {
        RULES
    }

    /// By uses, and among equals by age.
    fn rank(&self, _site: &Site, held: &Held) -> Rank {
        Rank { lane: 0, order: u64::from(held.uses) << 56 | held.used_at }
    }

    fn evicted(&mut self, site: &mut Site, held: &Held, block: &mut Block) -> Option<Route> {
        take_chance(site.home(held.point)?, held, block)
    }

    fn steer(&mut self, site: &mut Site, from: Nick) -> Vec<Stop> {
        steer_in_hops(site, from, HOPS)
    }
}
