//! Keeps blocks in the ring while its members come and go.
//!
//! After a change of view each member sweeps its store, and moves the masters whose home has
//! changed. Until it has finished, their new homes ask it before they ask the origin.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};

use super::block::{Block, Kind, ShortId};
use super::calls::BlockReply;
use super::index::Entry;
use super::{BlockAnswer, BlockAsk, Blocks};
use crate::memory::Allowance;
use crate::view::Epoch;
use crate::wire::blocks::{Stop, Terms};
use crate::{BlockId, KeyHash, Moment, Set};

/// How many blocks, and how many bytes, are on their way to their new homes at once.
const MOVES_AT_ONCE: usize = 32;
const MOVING_BYTES: u64 = 4 << 20;
/// A sweep pauses after this many blocks, so that it never hogs a thread.
const BATCH: usize = 512;
const BATCH_PAUSE: Duration = Duration::from_millis(1);
/// How often blocks that could not be moved are tried, and how far apart.
const ATTEMPTS: usize = 8;
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// A member that has stopped being a home is probably leaving, and about to hand over in a better order.
const HAND_OVER_GRACE: Duration = Duration::from_millis(200);

/// How far the moves that the last change of view calls for have got.
#[derive(Default)]
pub(super) struct Churn {
    /// Numbers the sweeps. Each one stops when the next is started.
    sweep: u64,
    moving: bool,
    /// Previous homes that have nothing left to pass on.
    drained: Set<ShortId>,
}

impl Blocks {
    /// Forgets how far the last sweep got. Called before the view that needs another is taken.
    pub(super) fn expect_sweep(&self) -> u64 {
        let mut churn = self.churn.lock();
        *churn = Churn { sweep: churn.sweep + 1, moving: true, drained: Set::default() };
        churn.sweep
    }

    /// Whether blocks may yet move from here to their homes under the view `epoch`. A disk's always may.
    pub(super) fn is_moving(&self, epoch: Epoch) -> bool {
        self.disk.is_some() || self.ring().epoch() < epoch || self.churn.lock().moving
    }

    pub(super) async fn sweep(self: Arc<Self>, sweep: u64) {
        let superseded = || self.churn.lock().sweep != sweep;
        if !self.with_cache(|cache| cache.state.homes.contains(&self.me)) {
            self.host.runtime.sleep(HAND_OVER_GRACE).await;
        }
        let mut left = self.points();
        for attempt in 0..ATTEMPTS {
            let mut stuck = Vec::new();
            for (number, batch) in left.chunks(BATCH).enumerate() {
                if number > 0 {
                    self.host.runtime.sleep(BATCH_PAUSE).await;
                }
                while self.cache.lock().outbox.is_congested() {
                    self.host.runtime.sleep(BATCH_PAUSE).await;
                }
                if superseded() {
                    return;
                }
                let review =
                    |point| if superseded() { None } else { self.with_cache(|cache| cache.review(point)) };
                let (moved, failed) = self.move_home(batch, review).await;
                self.counters.pushed.add(moved);
                stuck.extend(failed);
            }
            left = stuck;
            if left.is_empty() {
                break;
            }
            self.host.runtime.sleep(RETRY_PAUSE * attempt as u32).await;
        }
        let mut churn = self.churn.lock();
        churn.moving &= churn.sweep != sweep || !left.is_empty();
    }

    /// After stepping down: gives its blocks to their new homes, pinned and hottest first.
    pub async fn hand_over(self: &Arc<Self>, deadline: Moment) {
        // This takes over from the sweep that stepping down began.
        self.expect_sweep();
        let is_pooled = self.is_pooled();
        let is_master = |entry: &Entry| entry.tag.kind == Kind::Master || is_pooled && entry.lane.is_pinned();
        let master = |point| self.index.peek(point, |entry| is_master(entry).then(|| entry.block()))?;
        let hand_over = async {
            // A second pass catches what a change of view or a fill in flight left behind.
            for _ in 0..2 {
                let (moved, _) = self.move_home(&self.hottest_first(), master).await;
                self.counters.handed_over.add(moved);
            }
        };
        self.host.runtime.before(deadline, hand_over).await;
    }

    /// Gets a block of `len` bytes from its previous home, ahead of that member's sweep.
    pub(super) async fn pull(self: &Arc<Self>, id: BlockId, len: usize) -> Option<Bytes> {
        let reply = self.ask_previous_home(id.point(), BlockAsk::Peek { id, part: 0..len as u32 }).await?;
        let is_whole = matches!(reply.answer, BlockAnswer::Bytes { .. }) && self.has_len(&reply.payload, len);
        self.counters.pulled.add(is_whole.into());
        is_whole.then_some(reply.payload)
    }

    /// Asks the member that was home to a point before this one, while that can be of any use.
    pub(super) async fn ask_previous_home(
        self: &Arc<Self>,
        point: KeyHash,
        ask: BlockAsk,
    ) -> Option<BlockReply> {
        let sweep = self.churn.lock().sweep;
        let (ring, rules) = self.with_cache(|cache| (cache.state.ring.clone(), cache.rules()));
        if !rules.masters_at_home || ring.block_home(point)?.id != self.host.id {
            return None;
        }
        let previous = ShortId::from(ring.previous_block_home(point)?.id);
        if self.churn.lock().drained.contains(&previous) {
            return None;
        }
        let reply = self.call(&ring, previous, ask, Bytes::new()).await?;
        let mut churn = self.churn.lock();
        if matches!(reply.answer, BlockAnswer::Absent { moving: false }) && churn.sweep == sweep {
            churn.drained.insert(previous);
        }
        Some(reply)
    }

    pub(super) fn points(&self) -> Vec<KeyHash> {
        self.cache.lock().state.store.points().collect()
    }

    fn hottest_first(&self) -> Vec<KeyHash> {
        let mut points = self.points();
        let heat =
            |entry: &Entry| Some(entry.info()).map(|info| (info.lane.is_pinned(), info.uses, info.used_at));
        points.sort_by_cached_key(|&point| Reverse(self.index.peek(point, heat)));
        points
    }

    /// Moves each block that `choose` picks. Returns how many moved, and which could not.
    async fn move_home(
        self: &Arc<Self>,
        points: &[KeyHash],
        choose: impl Fn(KeyHash) -> Option<Block> + Sync,
    ) -> (u64, Vec<KeyHash>) {
        let allowance = Allowance::new(MOVING_BYTES);
        let moves = points
            .iter()
            .filter_map(|&point| choose(point))
            .map(|block| self.clone().move_one(block, allowance.clone()));
        let moves: Box<dyn Iterator<Item = _> + Send> = Box::new(moves);
        let mut outcomes = stream::iter(moves).buffer_unordered(MOVES_AT_ONCE);
        let (mut moved, mut stuck) = (0, Vec::new());
        while let Some(outcome) = outcomes.next().await {
            match outcome {
                Ok(()) => moved += 1,
                Err(point) => stuck.push(point),
            }
        }
        (moved, stuck)
    }

    async fn move_one(self: Arc<Self>, block: Block, allowance: Allowance) -> Result<(), KeyHash> {
        let _permit = allowance.acquire(block.bytes.len()).await;
        let (ring, point) = (self.ring(), block.id.point());
        let to = ring.block_home(point).filter(|home| home.id != self.host.id).ok_or(point)?.id.into();
        let block = Block { tag: Kind::Master.into(), ..block };
        match self.offer(&ring, &block, Stop { to, terms: Terms::AsHome }).await {
            Some(BlockAnswer::Kept { .. } | BlockAnswer::Declined) => {
                self.with_cache(|cache| cache.discard(&block.id));
                Ok(())
            }
            _ => Err(point),
        }
    }
}
