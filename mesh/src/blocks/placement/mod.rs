//! Where to look for a block, where to keep it, and what to do when it is evicted.
//!
//! A policy only decides. The keeper applies its decisions to the store and the directory, and
//! sees to it that a block displaced by a forwarded one goes no further.

mod adaptive;
mod hash;
mod hscc;
mod isolated;
mod migrate;
mod n_chance;
mod n_chance_dist;
mod pg_lru;
mod seda;

use super::block::{Block, Held, Kind, Nick};
use super::outbox::Route;
use super::repartition::Partitions;
use super::site::Site;
use super::store::{Lane, Rank};
use crate::BlockId;
use crate::spec::Placement;
use crate::wire::blocks::Stop;

/// The part of a policy that never varies.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rules {
    /// What a reader keeps of a block that came from elsewhere.
    pub reader_keeps: Option<Kind>,
    /// How many holders of a master its manager lists. Zero for no directory.
    pub listed: usize,
    /// Whether masters belong at their home, and follow it when the view changes.
    pub masters_at_home: bool,
    /// Whether a master becomes a mere copy once a reader has a newer one.
    pub newest_is_master: bool,
}

/// What a manager does with a block that it has fetched, beside sending it to the reader.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Keep {
    Here(Kind),
    At(Nick),
    No,
}

/// How a block came to a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Arrival {
    /// For a reader.
    Read,
    /// Offered by a peer. What it displaces is dropped, since to forward that too would ripple.
    Offered,
}

/// One placement. The defaults are a plain LRU cache that asks each block's home.
pub(super) trait Policy: Send {
    fn rules(&self) -> Rules;

    /// The member that knows where a block is, and fetches it if it is nowhere.
    fn manager(&self, site: &Site, id: &BlockId) -> Option<Nick> {
        site.home(id.point())
    }

    /// This member, as its manager, has fetched a block for `reader`, which may be itself.
    fn fetched(&mut self, _site: &mut Site, _block: &Block, _reader: Nick) -> Keep {
        Keep::No
    }

    /// A block's place in the eviction order. A use must not move it forward within its lane.
    fn rank(&self, _site: &Site, held: &Held) -> Rank {
        Rank { lane: 0, order: held.used_at }
    }

    /// Whether the last block of a lane is a candidate for eviction, as the first always is.
    fn weighs_newest(&self, _lane: Lane) -> bool {
        false
    }

    /// Which of the candidates to evict.
    fn victim(&mut self, _site: &Site, candidates: &[Held]) -> Option<Held> {
        candidates.iter().min_by_key(|held| held.used_at).copied()
    }

    /// A block is about to be admitted. The policy may add what it remembers of its uses.
    fn admitting(&mut self, _site: &Site, _block: &mut Block, _arrival: Arrival) {}

    /// A block that is held has been offered again, and is about to count as just used.
    fn refreshing(&mut self, _site: &Site, _held: &Held) {}

    /// Where an evicted block should go. The policy may change the tag that goes with it.
    fn evicted(&mut self, _site: &mut Site, _held: &Held, _block: &mut Block) -> Option<Route> {
        None
    }

    /// As its manager: where the last copy of a block should go, which `from` has evicted.
    fn steer(&mut self, _site: &mut Site, _from: Nick) -> Vec<Stop> {
        Vec::new()
    }

    /// Whether a block like `held` would fit without displacing anything.
    fn has_room(&self, site: &Site, held: &Held) -> bool {
        site.has_room(held.len)
    }

    /// The most bytes that a lane may hold.
    fn quota(&self, _lane: Lane) -> u64 {
        u64::MAX
    }

    /// The memory that the policy itself takes.
    fn bytes(&self) -> u64 {
        0
    }

    /// The homes have changed.
    fn homes_changed(&mut self, _site: &Site) {}

    /// The buffers that the repartition server moves, if the policy has any.
    fn partitions(&mut self) -> Option<&mut Partitions> {
        None
    }
}

/// The policy that the site's view asks for.
pub(super) fn policy(site: &Site) -> Box<dyn Policy> {
    match site.spec().placement() {
        Placement::Adaptive => Box::<adaptive::Adaptive>::default(),
        Placement::Isolated => Box::new(isolated::Isolated),
        Placement::Hash => Box::new(hash::Hash),
        Placement::NChance => Box::new(n_chance::NChance),
        Placement::NChanceDist => Box::new(n_chance_dist::NChanceDist),
        Placement::SeDa => Box::new(seda::SeDa),
        Placement::Hscc => Box::new(hscc::Hscc),
        Placement::Migrate => Box::new(migrate::Migrate),
        Placement::PgLru => Box::new(pg_lru::PgLru::new(site)),
    }
}
