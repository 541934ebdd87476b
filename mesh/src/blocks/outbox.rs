//! What a member has yet to tell or send to its peers. It is bounded, and past its bounds it drops.

use std::collections::VecDeque;

use bytes::Bytes;

use super::block::{Block, ShortId};
use crate::memory::{Allowance, Permit};
use crate::wire::blocks::{Notice, RuleId, Stop};
use crate::{BlockId, KeyHash, Map};

/// The bytes of evicted blocks that may be on their way at once.
const FORWARDING_BYTES: u64 = 8 << 20;
/// A small block counts as this much, which bounds how many are on their way.
const MIN_CHARGE: usize = 16 << 10;
/// The notices that may wait for one manager, and so the most in one message.
const MAX_NOTICES: usize = 4096;
/// The blocks that may wait to be offered to their pin holders.
const MAX_PINS: usize = 4096;

/// Where a block should go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Route {
    /// To the first of these that keeps it.
    Stops(Vec<Stop>),
    /// Wherever this manager says.
    Ask(ShortId),
}

/// Work for a background task.
#[derive(Debug)]
pub(super) enum Outgoing {
    /// Forward the block, then call `forwarded`.
    Forward(Block, Route),
    /// Send `take_notices` to this manager until there are none.
    Notify(ShortId),
    /// Write the block to disk.
    Spill(BlockId, Option<RuleId>, Bytes),
    /// Offer each `take_pin` to its pin holder until there are none.
    OfferPins,
}

pub(super) struct Outbox {
    allowance: Allowance,
    /// Readers can still be served from these.
    in_transit: Map<KeyHash, (Block, Permit)>,
    /// A manager has an entry for as long as a task is sending to it, so its notices arrive in order.
    notices: Map<ShortId, Vec<Notice>>,
    /// `Some` for as long as a task is offering them.
    pins: Option<VecDeque<KeyHash>>,
    outgoing: Vec<Outgoing>,
}

impl Outbox {
    pub fn new() -> Self {
        let allowance = Allowance::new(FORWARDING_BYTES);
        Self {
            allowance,
            in_transit: Map::default(),
            notices: Map::default(),
            pins: None,
            outgoing: Vec::new(),
        }
    }

    /// Sends a block on its way, under `permit` or else the outbox's own allowance. False if it cannot.
    pub fn forward(&mut self, block: Block, route: Route, permit: Option<Permit>) -> bool {
        let point = block.id.point();
        let permit = permit.or_else(|| self.allowance.try_acquire(block.bytes.len().max(MIN_CHARGE)));
        let Some(permit) = permit.filter(|_| !self.in_transit.contains_key(&point)) else { return false };
        self.in_transit.insert(point, (block.clone(), permit));
        self.outgoing.push(Outgoing::Forward(block, route));
        true
    }

    pub fn spill(&mut self, id: BlockId, rule: Option<RuleId>, bytes: Bytes) {
        self.outgoing.push(Outgoing::Spill(id, rule, bytes));
    }

    pub fn offer_pin(&mut self, point: KeyHash) {
        let waiting = self.pins.get_or_insert_with(|| {
            self.outgoing.push(Outgoing::OfferPins);
            VecDeque::new()
        });
        if waiting.len() < MAX_PINS {
            waiting.push_back(point);
        }
    }

    /// `None` ends the task that offers them.
    pub fn take_pin(&mut self) -> Option<KeyHash> {
        let next = self.pins.as_mut()?.pop_front();
        self.pins.take_if(|_| next.is_none());
        next
    }

    pub fn forwarded(&mut self, point: KeyHash) {
        self.in_transit.remove(&point);
    }

    pub fn in_transit(&self, id: &BlockId) -> Option<&Block> {
        self.in_transit.get(&id.point()).map(|(block, _)| block).filter(|block| block.id == *id)
    }

    pub fn notify(&mut self, manager: ShortId, notice: Notice) {
        let waiting = self.notices.entry(manager).or_insert_with(|| {
            self.outgoing.push(Outgoing::Notify(manager));
            Vec::new()
        });
        if waiting.len() < MAX_NOTICES {
            waiting.push(notice);
        }
    }

    /// Whether the pins, or a manager's notices, are half way to being dropped.
    pub fn is_congested(&self) -> bool {
        self.notices.values().any(|waiting| waiting.len() > MAX_NOTICES / 2)
            || self.pins.as_ref().is_some_and(|waiting| waiting.len() > MAX_PINS / 2)
    }

    /// The next message for a manager. `None` ends the task that sends them.
    pub fn take_notices(&mut self, manager: ShortId) -> Option<Vec<Notice>> {
        let waiting = std::mem::take(self.notices.get_mut(&manager)?);
        if waiting.is_empty() {
            self.notices.remove(&manager);
            return None;
        }
        Some(waiting)
    }

    pub fn take_outgoing(&mut self) -> Vec<Outgoing> {
        std::mem::take(&mut self.outgoing)
    }
}
