//! Limits hedges: second copies of a read, sent because the first is slow.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

const READS_PER_HEDGE: u32 = 25;
const MAX_SAVED_HEDGES: u32 = 10;

/// Reads earn hedges, so that an origin that is slow for everyone gets 4% more requests at most.
#[derive(Default)]
pub(super) struct HedgeBudget(AtomicU32);

impl HedgeBudget {
    pub fn earn(&self) {
        let below_cap = |reads| (reads < READS_PER_HEDGE * MAX_SAVED_HEDGES).then_some(reads + 1);
        _ = self.0.fetch_update(Relaxed, Relaxed, below_cap);
    }

    pub fn spend(&self) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |reads| reads.checked_sub(READS_PER_HEDGE)).is_ok()
    }
}
