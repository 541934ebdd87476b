//! Applies the policy to one member's store and directory. It is synchronous: whatever needs a peer
//! is left in its outbox.

use std::sync::Arc;

use bytes::Bytes;

use super::block::{Block, BlockInfo, Chain, Delivery, Kind, ShortId, Tag};
use super::directory::Directory;
use super::index::Entry;
use super::outbox::{Outbox, Route};
use super::placement::{self, Arrival, Keep, Policy, Rules};
use super::state::State;
use crate::disk::Allotment;
use crate::memory::Permit;
use crate::ring::Ring;
use crate::spec::Coherence;
use crate::wire::blocks::{BlockAnswer, Notice, Offer, Stop, Terms};
use crate::{BlockId, KeyHash, Moment, Source};

/// How many holders a reader is sent to before its manager asks the origin.
pub(super) const MAX_REDIRECTS: usize = 2;
pub(super) struct Cache {
    pub state: State,
    pub policy: Box<dyn Policy>,
    pub outbox: Outbox,
}

impl Cache {
    pub fn new(state: State) -> Self {
        Self { policy: placement::policy(&state), state, outbox: Outbox::new() }
    }

    /// Follows a view. True if blocks may belong elsewhere, so that each should be `review`ed.
    pub fn take_view(&mut self, ring: &Arc<Ring>, allotments: &[Allotment], now: Moment) -> bool {
        let levels = |ring: &Ring| {
            let spec = &ring.view.spec;
            (spec.placement(), spec.repartition(), spec.coherence == Coherence::SingleCopy, spec.block_size())
        };
        let old = std::mem::replace(&mut self.state.ring, ring.clone());
        self.state.homes = ring.view.homes().map(|member| member.id.into()).collect();
        let (has_new_levels, has_new_homes) = (
            levels(&old) != levels(ring),
            old.view.homes().ne(ring.view.homes()) || old.view.disks != ring.view.disks,
        );
        if has_new_levels {
            self.policy = placement::policy(&self.state);
            self.state.directory = Directory::default();
            self.state.policy_bytes = 0;
        } else if has_new_homes {
            self.policy.homes_changed(&self.state);
            self.state.directory.begin_refresh(now);
        }
        self.take_allotments(allotments) || has_new_levels || has_new_homes
    }

    /// The policy's rules, less any copy that the coherence mode forbids.
    pub fn rules(&self) -> Rules {
        let rules = self.policy.rules();
        Rules { reader_keeps: rules.reader_keeps.filter(|_| !self.single_copy()), ..rules }
    }

    fn single_copy(&self) -> bool {
        self.state.spec().coherence == Coherence::SingleCopy
    }

    pub fn manager(&self, id: &BlockId) -> Option<ShortId> {
        self.policy.manager(&self.state, id)
    }

    pub fn manages(&self, id: &BlockId) -> bool {
        self.manager(id) == Some(self.state.me)
    }

    /// A block from memory, for a peer that wants it from byte `from`.
    pub fn serve(&mut self, id: &BlockId, from: u32) -> Option<Delivery> {
        let point = id.point();
        let index = self.state.store.index();
        let (bytes, tag) = match index.read(id, from as usize) {
            Some(bytes) => (bytes, index.peek(point, |entry| entry.tag)?),
            None => self.outbox.in_transit(id).map(|block| (block.bytes.clone(), block.tag))?,
        };
        index.tick();
        self.state.directory.touch(point);
        self.state.counters.served.bump();
        let kind = if self.rules().newest_is_master { Kind::Copy } else { tag.kind };
        self.retag(point, Tag { kind, ..tag });
        Some(Delivery { bytes, source: Source::Remote, previous: tag.previous })
    }

    /// As a manager that lacks the block: the holder to send `reader` to.
    pub fn locate(&mut self, id: &BlockId, reader: ShortId, tried: &[ShortId]) -> Option<ShortId> {
        let point = id.point();
        for &lacking in tried.iter().chain([&reader, &self.state.me]) {
            self.state.directory.remove(point, lacking);
        }
        let holder = *self.state.directory.holders(point).last().filter(|_| tried.len() < MAX_REDIRECTS)?;
        self.state.directory.touch(point);
        self.list_reader(id, reader);
        Some(holder)
    }

    /// As its manager: `reader` is getting the block, and so holds it if readers keep masters.
    pub fn list_reader(&mut self, id: &BlockId, reader: ShortId) {
        if self.rules().reader_keeps == Some(Kind::Master) && self.manages(id) {
            self.apply_notice(reader, Notice::Holds(id.point()));
        }
    }

    /// This member got a block from the origin for `reader`, which may be itself. The `permit`
    /// stays with the bytes if they are to be placed on another member.
    pub fn fetched(&mut self, mut block: Block, reader: ShortId, permit: Option<Permit>) {
        let id = block.id;
        block.label = self.state.labels.best(id.key, block.label);
        let info = self.state.store.arriving(&block);
        let pin_holder = self.pin_holder(&info).filter(|&holder| holder != self.state.me);
        let keep = if let Some(holder) = pin_holder {
            Keep::At(holder)
        } else if self.pin_terms(&info).is_some() && self.manager(&id).is_some() {
            Keep::Here(Kind::Master)
        } else if !self.manages(&id) {
            Keep::No
        } else if self.single_copy() && self.policy.rules().reader_keeps.is_some() {
            Keep::Here(Kind::Master)
        } else {
            self.policy.fetched(&mut self.state, &block, reader)
        };
        if !matches!(keep, Keep::Here(_)) {
            self.spill(&block);
        }
        match keep {
            Keep::Here(kind) => drop(self.admit(Block { tag: kind.into(), ..block }, Arrival::Read)),
            Keep::At(holder) => self.place(block, holder, permit),
            Keep::No if reader == self.state.me => self.received(id, block.bytes, [None; 2], false),
            Keep::No => {}
        }
    }

    /// Sends a block that is straight from the origin to the member that is to hold it.
    pub fn place(&mut self, block: Block, to: ShortId, permit: Option<Permit>) {
        let block = Block { label: self.state.labels.best(block.id.key, block.label), ..block };
        let (point, route) = (block.id.point(), Route::Stops(vec![Stop { to, terms: Terms::Fresh }]));
        if self.outbox.forward(block.clone(), route, permit) {
            self.apply_notice(to, Notice::Holds(point));
        } else if self.state.allotments.pinned(block.label.rule).is_some() {
            // It waits its turn in the store.
            self.admit(block, Arrival::Read);
            self.send_to_pin_holder(point);
        } else {
            self.state.counters.skipped.bump();
        }
    }

    /// A whole block has come for an app here. `listed` if its manager knows that already.
    pub fn received(&mut self, id: BlockId, bytes: Bytes, previous: Chain, listed: bool) {
        let Some(kind) = self.rules().reader_keeps else { return };
        if self.state.store.info(id.point()).is_some_and(|info| info.id == id) {
            return;
        }
        let block = Block { tag: Tag { kind, hops: 0, previous }, ..Block::new(id, bytes, kind) };
        if self.insert(block, Arrival::Read) != listed {
            self.announce(&id, kind, if listed { Notice::Dropped } else { Notice::Holds });
        }
        // Where readers keep masters, a block can pass from one to the next and never meet its pin holder.
        if kind == Kind::Master
            && previous[0].is_some_and(|from| Some(from) != self.pin_holder_elsewhere(id.point()))
        {
            self.send_to_pin_holder(id.point());
        }
    }

    /// A peer offers a block, with or without its bytes.
    pub fn offered(&mut self, offer: Offer, bytes: Bytes) -> BlockAnswer {
        let Offer { id, len, tag, uses, terms } = offer;
        let (point, terms) = (id.point(), self.spare_pin(terms));
        let block = Block { tag, uses, ..Block::new(id, bytes, tag.kind) };
        let arriving = BlockInfo { len: len as usize, ..self.state.store.arriving(&block) };
        let has_room = self.policy.has_room(&self.state, &arriving);
        match self.state.store.info(point) {
            Some(info) if info.id == id => {
                self.policy.refreshing(&self.state, &info);
                self.state.store.refresh(point, uses);
                self.retag(point, Tag { kind: tag.kind, ..info.tag });
                self.announce(&id, tag.kind, Notice::Holds);
                return BlockAnswer::Kept { room: has_room };
            }
            // Of two versions, the one that is being read here is more likely the current one.
            Some(_) if terms != Terms::Fresh => return BlockAnswer::Declined,
            _ if terms == Terms::IfRoom && !has_room => return BlockAnswer::Declined,
            _ if block.bytes.is_empty() => return BlockAnswer::SendIt,
            _ => {}
        }
        if let Terms::Displace(Some(duplicate)) = terms
            && let Some(info) = self.state.store.info(duplicate)
        {
            // Its manager has unlisted it in advance.
            match has_room {
                true => self.announce(&info.id, info.tag.kind, Notice::Holds),
                false => self.evict(duplicate, Arrival::Offered),
            }
        }
        // A member that places a fresh block has listed it already.
        let kept = match terms {
            Terms::Fresh => self.insert(block, Arrival::Offered),
            _ => self.admit(block, Arrival::Offered),
        };
        match kept {
            true => BlockAnswer::Kept { room: self.policy.has_room(&self.state, &arriving) },
            false => BlockAnswer::Declined,
        }
    }

    /// As a manager: applies what a holder says.
    pub fn apply_notice(&mut self, holder: ShortId, notice: Notice) {
        match (notice, self.rules().listed) {
            (_, 0) => {}
            (Notice::Holds(point), width) => self.state.directory.add(point, holder, width),
            (Notice::Dropped(point), _) => self.state.directory.remove(point, holder),
        }
    }

    /// As a manager: where a block that `holder` has evicted should go. Nowhere, if it has a twin.
    pub fn route_evicted(&mut self, holder: ShortId, point: KeyHash) -> Vec<Stop> {
        self.state.directory.remove(point, holder);
        if !self.state.directory.holders(point).is_empty() {
            return Vec::new();
        }
        self.policy.route_evicted(&mut self.state, holder)
    }

    /// Swaps one version of a block for the next, if this member holds the old one.
    pub fn replace(&mut self, old: &BlockId, id: BlockId, bytes: Bytes) {
        if let Some(block) = self.discard(old) {
            self.admit(Block { id, bytes, ..block }, Arrival::Read);
        }
    }

    /// Drops a block that is of no further use here.
    pub fn discard(&mut self, id: &BlockId) -> Option<Block> {
        self.state.store.info(id.point()).filter(|info| info.id == *id)?;
        let (_, block) = self.state.store.remove(id.point())?;
        self.announce(id, block.tag.kind, Notice::Dropped);
        Some(block)
    }

    /// Brings a block into line with a new view. Returns it if it should move to its home.
    pub fn review(&mut self, point: KeyHash) -> Option<Block> {
        self.change_lane(point);
        let info = self.state.store.info(point)?;
        let rules = self.rules();
        let belongs_here = rules.masters_at_home && self.state.home(point) == Some(self.state.me);
        let kind = if belongs_here { Kind::Master } else { info.tag.kind };
        if kind == Kind::Copy && rules.reader_keeps.is_none() {
            self.discard(&info.id);
            return None;
        }
        self.retag(point, Tag { kind, ..info.tag });
        // A copy that becomes the master was on another member's disk, which may be gone.
        if kind != info.tag.kind
            && let Some(block) = self.state.store.index().peek(point, Entry::block)
        {
            self.spill(&block);
        }
        let migrated = rules.listed > 0 && info.tag.hops > 0;
        if rules.masters_at_home && kind == Kind::Master && !belongs_here && !migrated {
            return self.state.store.index().peek(point, Entry::block);
        }
        self.announce(&info.id, kind, Notice::Holds);
        self.send_to_pin_holder(point);
        None
    }

    /// Keeps a block, and tells its manager.
    pub fn admit(&mut self, block: Block, arrival: Arrival) -> bool {
        let (id, kind) = (block.id, block.tag.kind);
        let kept = self.insert(block, arrival);
        if kept {
            self.announce(&id, kind, Notice::Holds);
        }
        kept
    }

    /// Also puts the block in its place in the eviction order.
    fn retag(&mut self, point: KeyHash, tag: Tag) {
        if let Some(info) = self.state.store.info(point) {
            self.state.store.retag(point, tag);
            self.state.store.reorder(point, info.lane, self.rank(&BlockInfo { tag, ..info }));
        }
    }

    /// Tells a block's manager, if it lists blocks of this kind.
    pub fn announce(&mut self, id: &BlockId, kind: Kind, notice: fn(KeyHash) -> Notice) {
        if kind == Kind::Copy || self.rules().listed == 0 {
            return;
        }
        match self.manager(id) {
            Some(manager) if manager == self.state.me => self.apply_notice(manager, notice(id.point())),
            Some(manager) => self.outbox.notify(manager, notice(id.point())),
            None => {}
        }
    }
}
