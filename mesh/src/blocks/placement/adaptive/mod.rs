//! The default: one master at each block's home, and local copies as far as they pay.
//!
//! Each member learns how likely each class of block is to be read again at each age, and evicts
//! the one that promises to save the least time for the time that it would stay. That is the hit
//! density of LHD (Beckmann, Chen and Cidon, NSDI 2018). A master's hit saves a trip to the origin,
//! and a copy's only a trip to a peer, so a copy has to be that much busier to stay.

mod forecast;
mod ghosts;

use self::forecast::Forecast;
use self::ghosts::{Ghost, Ghosts};
use super::{Arrival, Keep, Policy, Rules};
use crate::blocks::block::{Block, BlockInfo, Kind, ShortId};
use crate::blocks::outbox::Route;
use crate::blocks::reuse::Class;
use crate::blocks::state::State;
use crate::blocks::store::{QueueId, Rank};
use crate::wire::blocks::{Stop, Terms};

/// What a local hit saves, as a share of what a hit anywhere in the ring saves.
const COPY_WORTH: f32 = 0.02;
/// A copy with more uses than this, the last within `HOT_AGE` ticks, stays. The forecast sees one
/// hit a tick at most, so it undervalues the very block that would swamp its home.
const HOT_USES: u8 = 16;
const HOT_AGE: u64 = 8;
/// This many new masters in a row, with no second read of any, look like a scan.
const SCAN_LENGTH: usize = 16;
/// A scan may keep one part in this many of the memory, so that its blocks can prove otherwise.
const SCAN_DIVISOR: u64 = 16;
/// About how many blocks, and how many ghosts, are looked at for each lesson.
const SAMPLE: usize = 2048;

#[derive(Default)]
pub struct Adaptive {
    forecast: Forecast,
    ghosts: Ghosts,
    /// New masters since one last had its second read.
    newcomers: usize,
}

fn class(info: &BlockInfo) -> Class {
    Class::of(info.tag.kind, info.uses)
}

impl Adaptive {
    /// Brings the forecast up to date, twice for each turnover of the store.
    fn learn(&mut self, state: &State) {
        let (index, blocks) = (state.store.index(), state.store.len());
        if !self.forecast.is_due(index.now(), blocks) {
            return;
        }
        let stride = |population: usize| population / SAMPLE + 1;
        let (resident, evicted) = (stride(blocks), stride(self.ghosts.len()));
        let waiting = state.store.sample(resident).map(|info| (Ghost::from(&info), resident));
        let waiting = waiting.chain(self.ghosts.sample(evicted).map(|ghost| (ghost, evicted)));
        self.forecast.learn(index.now(), blocks, index.reuses(), waiting);
    }

    /// While a scan runs nothing else may be read, so every block ages and the forecast gives up on
    /// it. This keeps the scan to recycling its own blocks.
    fn is_scanning(&self, state: &State) -> bool {
        let unproven =
            [Class::PREFETCHED, Class::READ_ONCE].map(|class| state.store.bytes_in(class.0 as QueueId));
        self.newcomers >= SCAN_LENGTH.min(state.store.len() / 8)
            && unproven.iter().sum::<u64>() > state.capacity / SCAN_DIVISOR
    }
}

impl Policy for Adaptive {
    fn rules(&self) -> Rules {
        Rules { reader_keeps: Some(Kind::Copy), listed: 0, masters_at_home: true, newest_is_master: false }
    }

    fn fetched(&mut self, _state: &mut State, _block: &Block, _reader: ShortId) -> Keep {
        Keep::Here(Kind::Master)
    }

    fn rank(&self, _state: &State, info: &BlockInfo) -> Rank {
        Rank { queue: class(info).0 as QueueId, order: info.used_at }
    }

    /// In a loop that is too large to fit, the block just read is the one that is needed last.
    fn weighs_newest(&self, queue: QueueId) -> bool {
        Class(queue as usize).kind() == Kind::Master
    }

    fn victim(&mut self, state: &State, candidates: &[BlockInfo]) -> Option<BlockInfo> {
        self.learn(state);
        let (now, scanning) = (state.store.index().now(), self.is_scanning(state));
        let appraise = |info: &BlockInfo| {
            let age = now.saturating_sub(info.used_at);
            let (worth, spared) = match info.tag.kind {
                Kind::Master => (1.0, scanning && info.uses > 1),
                Kind::Copy => (COPY_WORTH, info.reused && info.uses > HOT_USES && age <= HOT_AGE),
            };
            let density = worth * self.forecast.density(class(info), age);
            // Positive floats order as their bits do.
            (spared, density.to_bits(), info.used_at)
        };
        candidates.iter().copied().min_by_key(appraise)
    }

    fn admitting(&mut self, state: &State, block: &mut Block, arrival: Arrival) {
        let index = state.store.index();
        if let Some(ghost) = self.ghosts.take(block.id.point()) {
            if arrival == Arrival::Read {
                index.reuses().record(ghost.class(), index.now().saturating_sub(ghost.used_at));
                block.uses = block.uses.saturating_add(ghost.uses);
            } else {
                self.forecast.lose_sight(ghost, index.now());
                block.uses = block.uses.max(ghost.uses);
            }
        }
        if index.reuses().take_second_reads() {
            self.newcomers = 0;
        }
        self.newcomers += usize::from(block.tag.kind == Kind::Master && block.uses <= 1);
    }

    fn refreshing(&mut self, state: &State, info: &BlockInfo) {
        self.forecast.lose_sight(info.into(), state.store.index().now());
    }

    /// A busy copy hides its reads from the master, which may have aged out. So the home is told
    /// that the block was read again, and gets it back if need be.
    fn evicted(&mut self, state: &mut State, info: &BlockInfo, block: &mut Block) -> Option<Route> {
        self.ghosts.add(info);
        while let Some(ghost) = self.ghosts.take_excess(state.store.len(), state.capacity) {
            self.forecast.lose_sight(ghost, state.store.index().now());
        }
        if info.tag.kind == Kind::Master || !info.reused {
            return None;
        }
        (block.tag, block.uses) = (Kind::Master.into(), 2);
        let home = state.home(info.point).filter(|&home| home != state.me)?;
        Some(Route::Stops(vec![Stop { to: home, terms: Terms::IfMissing }]))
    }

    fn bytes(&self) -> u64 {
        self.ghosts.bytes()
    }
}
