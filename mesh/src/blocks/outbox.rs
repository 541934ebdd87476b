//! What a member has yet to tell or send to its peers. It is bounded, and past its bounds it drops.

use super::block::{Block, Nick};
use crate::memory::{Allowance, Permit};
use crate::wire::blocks::{Notice, Stop};
use crate::{BlockId, KeyHash, Map};

/// The bytes of evicted blocks that may be on their way at once.
const FORWARDING_BYTES: u64 = 8 << 20;
/// A small block counts as this much, which bounds how many are on their way.
const SMALLEST_PARCEL: usize = 16 << 10;
/// The notices that may wait for one manager, and so the most in one message.
const MAX_NOTICES: usize = 4096;

/// Where a block should go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Route {
    /// To the first of these that keeps it.
    Stops(Vec<Stop>),
    /// Wherever this manager says.
    Ask(Nick),
}

/// Work for a background task.
#[derive(Debug)]
pub(super) enum Errand {
    /// Forward the block, then call `forwarded`.
    Forward(Block, Route),
    /// Send `take_notices` to this manager until there are none.
    Notify(Nick),
}

pub(super) struct Outbox {
    allowance: Allowance,
    /// Readers can still be served from these.
    parcels: Map<KeyHash, (Block, Permit)>,
    /// A manager has an entry for as long as it has an errand, so its notices arrive in order.
    notices: Map<Nick, Vec<Notice>>,
    errands: Vec<Errand>,
}

impl Outbox {
    pub fn new() -> Self {
        let allowance = Allowance::new(FORWARDING_BYTES);
        Self { allowance, parcels: Map::default(), notices: Map::default(), errands: Vec::new() }
    }

    /// Sends a block on its way, under `permit` or else the outbox's own allowance. False if it cannot.
    pub fn forward(&mut self, block: Block, route: Route, permit: Option<Permit>) -> bool {
        let point = block.id.point();
        let permit = permit.or_else(|| self.allowance.try_acquire(block.bytes.len().max(SMALLEST_PARCEL)));
        let Some(permit) = permit.filter(|_| !self.parcels.contains_key(&point)) else { return false };
        self.parcels.insert(point, (block.clone(), permit));
        self.errands.push(Errand::Forward(block, route));
        true
    }

    pub fn forwarded(&mut self, point: KeyHash) {
        self.parcels.remove(&point);
    }

    pub fn parcel(&self, id: &BlockId) -> Option<&Block> {
        self.parcels.get(&id.point()).map(|(block, _)| block).filter(|block| block.id == *id)
    }

    pub fn notify(&mut self, manager: Nick, notice: Notice) {
        let waiting = self.notices.entry(manager).or_insert_with(|| {
            self.errands.push(Errand::Notify(manager));
            Vec::new()
        });
        if waiting.len() < MAX_NOTICES {
            waiting.push(notice);
        }
    }

    /// Whether a manager's notices are half way to being dropped.
    pub fn is_congested(&self) -> bool {
        self.notices.values().any(|waiting| waiting.len() > MAX_NOTICES / 2)
    }

    /// The next message for a manager. `None` ends its errand.
    pub fn take_notices(&mut self, manager: Nick) -> Option<Vec<Notice>> {
        let waiting = std::mem::take(self.notices.get_mut(&manager)?);
        if waiting.is_empty() {
            self.notices.remove(&manager);
            return None;
        }
        Some(waiting)
    }

    pub fn take_errands(&mut self) -> Vec<Errand> {
        std::mem::take(&mut self.errands)
    }
}
