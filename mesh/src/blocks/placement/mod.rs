//! Where to look for a block, where to keep it, and what to do when it is evicted.
//!
//! A policy only decides. The cache applies its decisions to the store and the directory, and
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

use super::block::{Block, BlockInfo, Kind, ShortId};
use super::outbox::Route;
use super::repartition::Partitions;
use super::state::State;
use super::store::{QueueId, Rank};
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
    At(ShortId),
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
    fn manager(&self, state: &State, id: &BlockId) -> Option<ShortId> {
        state.home(id.point())
    }

    /// This member, as its manager, has fetched a block for `reader`, which may be itself.
    fn fetched(&mut self, _state: &mut State, _block: &Block, _reader: ShortId) -> Keep {
        Keep::No
    }

    /// A block's place in the eviction order. A use must not move it forward within its queue.
    fn rank(&self, _state: &State, info: &BlockInfo) -> Rank {
        Rank { queue: 0, order: info.used_at }
    }

    /// Whether the last block of a queue is a candidate for eviction, as the first always is.
    fn weighs_newest(&self, _queue: QueueId) -> bool {
        false
    }

    /// Which of the candidates to evict.
    fn victim(&mut self, _state: &State, candidates: &[BlockInfo]) -> Option<BlockInfo> {
        candidates.iter().min_by_key(|info| info.used_at).copied()
    }

    /// A block is about to be admitted. The policy may add what it remembers of its uses.
    fn admitting(&mut self, _state: &State, _block: &mut Block, _arrival: Arrival) {}

    /// A block that is held has been offered again, and is about to count as just used.
    fn refreshing(&mut self, _state: &State, _info: &BlockInfo) {}

    /// Where an evicted block should go. The policy may change the tag that goes with it.
    fn evicted(&mut self, _state: &mut State, _info: &BlockInfo, _block: &mut Block) -> Option<Route> {
        None
    }

    /// As its manager: where the last copy of a block should go, which `from` has evicted.
    fn route_evicted(&mut self, _state: &mut State, _from: ShortId) -> Vec<Stop> {
        Vec::new()
    }

    /// Whether a block like `info` would fit without displacing anything.
    fn has_room(&self, state: &State, info: &BlockInfo) -> bool {
        state.has_room(info.len)
    }

    /// The most bytes that a queue may hold.
    fn partition_size(&self, _queue: QueueId) -> u64 {
        u64::MAX
    }

    /// The memory that the policy itself takes.
    fn bytes(&self) -> u64 {
        0
    }

    /// The homes have changed.
    fn homes_changed(&mut self, _state: &State) {}

    /// The buffers that the repartition server moves, if the policy has any.
    fn partitions(&mut self) -> Option<&mut Partitions> {
        None
    }
}

/// The policy that the view asks for.
pub(super) fn policy(state: &State) -> Box<dyn Policy> {
    match state.spec().placement() {
        Placement::Adaptive => Box::<adaptive::Adaptive>::default(),
        Placement::Isolated => Box::new(isolated::Isolated),
        Placement::Hash => Box::new(hash::Hash),
        Placement::NChance => Box::new(n_chance::NChance),
        Placement::NChanceDist => Box::new(n_chance_dist::NChanceDist),
        Placement::SeDa => Box::new(seda::SeDa),
        Placement::Hscc => Box::new(hscc::Hscc),
        Placement::Migrate => Box::new(migrate::Migrate),
        Placement::PgLru => Box::new(pg_lru::PgLru::new(state)),
    }
}
