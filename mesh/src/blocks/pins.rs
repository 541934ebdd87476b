//! `keep: Pinned`.
//!
//! Under every placement one member, its *pin holder*, keeps a pinned block out of the policy's sight. Other
//! copies are ordinary blocks, so a pin takes its room once. A holder with a disk pins there instead.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::Blocks;
use super::block::{Block, BlockInfo, Kind, ShortId, cost};
use super::cache::Cache;
use super::index::Entry;
use super::store::{End, Lane};
use crate::KeyHash;
use crate::disk::{Allotment, PIN_PERIOD, Space, pin_limit};
use crate::wire::blocks::{Notice, Stop, Terms};

impl Cache {
    /// The member that pins a block, if its rule is pinned.
    pub(super) fn pin_holder(&self, info: &BlockInfo) -> Option<ShortId> {
        self.state.allotments.pinned(info.label.rule)?;
        match self.manager(&info.id) {
            None => Some(self.state.me),
            // Disks and pieces are looked for at the manager alone.
            manager if info.is_partial || self.state.ring.has_disks() => manager,
            // Some policies have one manager for a whole object, or for all of them.
            Some(_) => self.state.home(info.point),
        }
    }

    /// The terms under which a block belongs among this member's pins in memory, if it does.
    pub(super) fn pin_terms(&self, info: &BlockInfo) -> Option<Allotment> {
        let allotment = self.state.allotments.pinned(info.label.rule).filter(|_| !self.state.has_disk)?;
        (self.pin_holder(info) == Some(self.state.me)).then_some(allotment)
    }

    /// Whether a block that is not pinned yet can be. Idle pins make way for one that is in use.
    pub(super) fn make_room_for_pin(&mut self, allotment: &Allotment, info: &BlockInfo) -> bool {
        let (needed, own) = (cost(info.len), Lane::Pinned(allotment.rule));
        while !self.has_room_for_pin(allotment, needed) {
            let is_within_quota = allotment.allows(self.state.store.bytes_in_lane(own) + needed);
            let oldest = self.oldest_pin(|lane| is_within_quota || lane == own);
            let is_idle = |info: &BlockInfo| self.state.allotments.is_idle(info.used_at);
            let Some(idle) = oldest.filter(|oldest| is_idle(oldest) && !is_idle(info)) else {
                self.note_overflow(info);
                return false;
            };
            self.unpin(&idle);
        }
        true
    }

    fn has_room_for_pin(&self, allotment: &Allotment, bytes: u64) -> bool {
        let store = &self.state.store;
        store.pinned_bytes() + bytes <= pin_limit(self.state.budget)
            && self.state.unevictable() + bytes <= self.state.capacity
            && allotment.allows(store.bytes_in_lane(Lane::Pinned(allotment.rule)) + bytes)
    }

    /// The least recently used pin in the lanes that are `wanted`.
    pub(super) fn oldest_pin(&mut self, wanted: impl Fn(Lane) -> bool) -> Option<BlockInfo> {
        let queues = self.state.store.queues(|lane| lane.is_pinned() && wanted(lane));
        let fronts = queues.into_iter().filter_map(|(lane, queue)| self.end_of(lane, queue, End::Front));
        fronts.min_by_key(|info| info.used_at)
    }

    pub(super) fn unpin(&mut self, info: &BlockInfo) {
        self.move_to(self.unpinned_lane(info), info);
    }

    /// An idle block does not count, since its object may be gone.
    pub(super) fn note_overflow(&mut self, info: &BlockInfo) {
        if let Some(Allotment { rule, .. }) = self.state.allotments.pinned(info.label.rule)
            && !self.state.allotments.is_idle(info.used_at)
        {
            self.state.allotments.note_overflow(rule, Space { bytes: cost(info.len), blocks: 1 });
        }
    }

    /// The terms of an offer, less any duplicate that is pinned here. Its manager has unlisted that in advance.
    pub(super) fn spare_pin(&mut self, terms: Terms) -> Terms {
        let Terms::Displace(Some(duplicate)) = terms else { return terms };
        let Some(pin) = self.state.store.info(duplicate).filter(|info| info.lane.is_pinned()) else {
            return terms;
        };
        self.announce(&pin.id, Kind::Master, Notice::Holds);
        Terms::Displace(None)
    }

    /// Has a block that is held here offered to its pin holder, if that is another member.
    pub(super) fn send_to_pin_holder(&mut self, point: KeyHash) {
        if self.pin_holder_elsewhere(point).is_some() {
            self.outbox.offer_pin(point);
        }
    }

    pub(super) fn pin_holder_elsewhere(&self, point: KeyHash) -> Option<ShortId> {
        let store = Some(&self.state.store).filter(|store| store.index().has_rules())?;
        let info = store.info(point).filter(|info| !info.is_partial)?;
        self.pin_holder(&info).filter(|&holder| holder != self.state.me)
    }
}

impl Blocks {
    /// See [`crate::membership::Report::pins_too_large`].
    pub(crate) fn pins_too_large(&self) -> Vec<u8> {
        if let Some(disk) = &self.disk {
            return disk.pins_too_large();
        }
        let cache = self.cache.lock();
        cache.state.allotments.too_large(|allotment, space| cache.has_room_for_pin(allotment, space.bytes))
    }

    /// Sends what `send_to_pin_holder` has queued. A holder that has the block already only takes its label.
    pub(super) async fn offer_pins(self: Arc<Self>) {
        loop {
            let Some(point) = self.cache.lock().outbox.take_pin() else { return };
            let holder = self.cache.lock().pin_holder_elsewhere(point);
            if let Some((to, block)) = holder.zip(self.index.peek(point, Entry::block)) {
                let block = Block { tag: Kind::Master.into(), ..block };
                self.offer(&self.ring(), &block, Stop { to, terms: Terms::IfMissing }).await;
            }
        }
    }

    /// Starts the task that tells idle pins from those in use, unless it is running.
    pub(super) fn start_aging_pins(self: &Arc<Self>) {
        if !self.is_aging_pins.swap(true, Relaxed) {
            self.host.spawn(age_pins(Arc::downgrade(self)));
        }
    }
}

async fn age_pins(blocks: Weak<Blocks>) {
    while let Some(pause) = blocks.upgrade().map(|blocks| blocks.host.runtime.sleep(PIN_PERIOD)) {
        pause.await;
        let Some(blocks) = blocks.upgrade() else { return };
        blocks.with_cache(|cache| cache.state.allotments.begin_period(blocks.index.tick() + 1));
        blocks.disk.iter().for_each(|disk| disk.begin_pin_period());
    }
}
