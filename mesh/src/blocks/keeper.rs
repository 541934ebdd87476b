//! Applies the policy to one member's store and directory. It is synchronous: whatever needs a peer
//! is left in its outbox.

use std::sync::Arc;

use bytes::Bytes;

use super::block::{Block, Chain, Delivery, Held, Kind, Nick, Tag};
use super::directory::Directory;
use super::index::Entry;
use super::outbox::{Outbox, Route};
use super::placement::{self, Arrival, Keep, Policy, Rules};
use super::site::Site;
use crate::memory::Permit;
use crate::ring::Ring;
use crate::spec::Coherence;
use crate::wire::blocks::{BlockAnswer, Notice, Offer, Stop, Terms};
use crate::{BlockId, KeyHash, Moment, Source};

/// How many holders a reader is sent to before its manager asks the origin.
pub(super) const MAX_REDIRECTS: usize = 2;
pub(super) struct Keeper {
    pub site: Site,
    pub policy: Box<dyn Policy>,
    pub outbox: Outbox,
}

impl Keeper {
    pub fn new(site: Site) -> Self {
        Self { policy: placement::policy(&site), site, outbox: Outbox::new() }
    }

    /// Follows a view. True if blocks may belong elsewhere, so that each should be `review`ed.
    pub fn take_view(&mut self, ring: &Arc<Ring>, now: Moment) -> bool {
        let levels = |ring: &Ring| {
            let spec = &ring.view.spec;
            (spec.placement(), spec.repartition(), spec.coherence == Coherence::SingleCopy, spec.block_size())
        };
        let old = std::mem::replace(&mut self.site.ring, ring.clone());
        self.site.homes = ring.view.homes().map(|seat| seat.id.into()).collect();
        if levels(&old) != levels(ring) {
            self.policy = placement::policy(&self.site);
            self.site.directory = Directory::default();
            self.site.policy_bytes = 0;
        } else if old.view.homes().ne(ring.view.homes()) {
            self.policy.homes_changed(&self.site);
            self.site.directory.begin_roll_call(now);
        } else {
            return false;
        }
        true
    }

    /// The policy's rules, less any copy that the coherence mode forbids.
    pub fn rules(&self) -> Rules {
        let rules = self.policy.rules();
        Rules { reader_keeps: rules.reader_keeps.filter(|_| !self.single_copy()), ..rules }
    }

    fn single_copy(&self) -> bool {
        self.site.spec().coherence == Coherence::SingleCopy
    }

    pub fn manager(&self, id: &BlockId) -> Option<Nick> {
        self.policy.manager(&self.site, id)
    }

    pub fn manages(&self, id: &BlockId) -> bool {
        self.manager(id) == Some(self.site.me)
    }

    /// A block from memory, for a peer that wants it from byte `from`.
    pub fn serve(&mut self, id: &BlockId, from: u32) -> Option<Delivery> {
        let point = id.point();
        let index = self.site.store.index();
        let (bytes, tag) = match index.read(id, from as usize) {
            Some(bytes) => (bytes, index.peek(point, |entry| entry.tag)?),
            None => self.outbox.parcel(id).map(|block| (block.bytes.clone(), block.tag))?,
        };
        index.tick();
        self.site.directory.touch(point);
        self.site.counts.served.bump();
        let kind = if self.rules().newest_is_master { Kind::Copy } else { tag.kind };
        self.retag(point, Tag { kind, ..tag });
        Some(Delivery { bytes, source: Source::Remote, previous: tag.previous })
    }

    /// As a manager that lacks the block: the holder to send `reader` to.
    pub fn locate(&mut self, id: &BlockId, reader: Nick, tried: &[Nick]) -> Option<Nick> {
        let point = id.point();
        for &lacking in tried.iter().chain([&reader, &self.site.me]) {
            self.site.directory.remove(point, lacking);
        }
        let holder = *self.site.directory.holders(point).last().filter(|_| tried.len() < MAX_REDIRECTS)?;
        self.site.directory.touch(point);
        self.list_reader(id, reader);
        Some(holder)
    }

    /// As its manager: `reader` is getting the block, and so holds it if readers keep masters.
    pub fn list_reader(&mut self, id: &BlockId, reader: Nick) {
        if self.rules().reader_keeps == Some(Kind::Master) && self.manages(id) {
            self.hear(reader, Notice::Holds(id.point()));
        }
    }

    /// This member got a block from the origin for `reader`, which may be itself. The `permit`
    /// stays with the bytes if they are to be placed on another member.
    pub fn fetched(&mut self, block: Block, reader: Nick, permit: Option<Permit>) {
        let id = block.id;
        let keep = if !self.manages(&id) {
            Keep::No
        } else if self.single_copy() && self.policy.rules().reader_keeps.is_some() {
            Keep::Here(Kind::Master)
        } else {
            self.policy.fetched(&mut self.site, &block, reader)
        };
        match keep {
            Keep::Here(kind) => drop(self.admit(Block { tag: kind.into(), ..block }, Arrival::Read)),
            Keep::At(holder) => self.place(block, holder, permit),
            Keep::No if reader == self.site.me => self.received(id, block.bytes, [None; 2], false),
            Keep::No => {}
        }
    }

    /// Sends a block that is straight from the origin to the member that is to hold it.
    pub fn place(&mut self, block: Block, to: Nick, permit: Option<Permit>) {
        let point = block.id.point();
        if self.outbox.forward(block, Route::Stops(vec![Stop { to, terms: Terms::Fresh }]), permit) {
            self.hear(to, Notice::Holds(point));
        } else {
            self.site.counts.skipped.bump();
        }
    }

    /// A whole block has come for an app here. `listed` if its manager knows that already.
    pub fn received(&mut self, id: BlockId, bytes: Bytes, previous: Chain, listed: bool) {
        let Some(kind) = self.rules().reader_keeps else { return };
        if self.site.store.held(id.point()).is_some_and(|held| held.id == id) {
            return;
        }
        let block = Block { id, bytes, tag: Tag { kind, hops: 0, previous }, uses: 1 };
        if self.insert(block, Arrival::Read) != listed {
            self.announce(&id, kind, if listed { Notice::Dropped } else { Notice::Holds });
        }
    }

    /// A peer offers a block, with or without its bytes.
    pub fn offered(&mut self, offer: Offer, bytes: Bytes) -> BlockAnswer {
        let Offer { id, len, tag, uses, terms } = offer;
        let point = id.point();
        let block = Block { id, bytes, tag, uses };
        let arriving = Held { len: len as usize, ..self.site.store.arriving(&block) };
        let has_room = self.policy.has_room(&self.site, &arriving);
        match self.site.store.held(point) {
            Some(held) if held.id == id => {
                self.policy.refreshing(&self.site, &held);
                self.site.store.refresh(point, uses);
                self.retag(point, Tag { kind: tag.kind, ..held.tag });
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
            && let Some(held) = self.site.store.held(duplicate)
        {
            // Its manager has unlisted it in advance.
            match has_room {
                true => self.announce(&held.id, held.tag.kind, Notice::Holds),
                false => self.evict(duplicate, Arrival::Offered),
            }
        }
        // A member that places a fresh block has listed it already.
        let kept = match terms {
            Terms::Fresh => self.insert(block, Arrival::Offered),
            _ => self.admit(block, Arrival::Offered),
        };
        match kept {
            true => BlockAnswer::Kept { room: self.policy.has_room(&self.site, &arriving) },
            false => BlockAnswer::Declined,
        }
    }

    /// As a manager: applies what a holder says.
    pub fn hear(&mut self, holder: Nick, notice: Notice) {
        match (notice, self.rules().listed) {
            (_, 0) => {}
            (Notice::Holds(point), width) => self.site.directory.add(point, holder, width),
            (Notice::Dropped(point), _) => self.site.directory.remove(point, holder),
        }
    }

    /// As a manager: where a block that `holder` has evicted should go. Nowhere, if it has a twin.
    pub fn steer(&mut self, holder: Nick, point: KeyHash) -> Vec<Stop> {
        self.site.directory.remove(point, holder);
        if !self.site.directory.holders(point).is_empty() {
            return Vec::new();
        }
        self.policy.steer(&mut self.site, holder)
    }

    /// Swaps one version of a block for the next, if this member holds the old one.
    pub fn replace(&mut self, old: &BlockId, id: BlockId, bytes: Bytes) {
        if let Some(block) = self.discard(old) {
            self.admit(Block { id, bytes, ..block }, Arrival::Read);
        }
    }

    /// Drops a block that is of no further use here.
    pub fn discard(&mut self, id: &BlockId) -> Option<Block> {
        self.site.store.held(id.point()).filter(|held| held.id == *id)?;
        let (_, block) = self.site.store.remove(id.point())?;
        self.announce(id, block.tag.kind, Notice::Dropped);
        Some(block)
    }

    /// Brings a block into line with a new view. Returns it if it should move to its home.
    pub fn review(&mut self, point: KeyHash) -> Option<Block> {
        let held = self.site.store.held(point)?;
        let rules = self.rules();
        let belongs_here = rules.masters_at_home && self.site.home(point) == Some(self.site.me);
        let kind = if belongs_here { Kind::Master } else { held.tag.kind };
        if kind == Kind::Copy && rules.reader_keeps.is_none() {
            self.discard(&held.id);
            return None;
        }
        self.retag(point, Tag { kind, ..held.tag });
        let migrated = rules.listed > 0 && held.tag.hops > 0;
        if rules.masters_at_home && kind == Kind::Master && !belongs_here && !migrated {
            return self.site.store.index().peek(point, Entry::block);
        }
        self.announce(&held.id, kind, Notice::Holds);
        None
    }

    /// Keeps a block, and tells its manager.
    fn admit(&mut self, block: Block, arrival: Arrival) -> bool {
        let (id, kind) = (block.id, block.tag.kind);
        let kept = self.insert(block, arrival);
        if kept {
            self.announce(&id, kind, Notice::Holds);
        }
        kept
    }

    /// Also puts the block in its place in the eviction order.
    fn retag(&mut self, point: KeyHash, tag: Tag) {
        if let Some(held) = self.site.store.held(point) {
            self.site.store.retag(point, tag);
            self.site.store.reorder(point, self.policy.rank(&self.site, &Held { tag, ..held }));
        }
    }

    /// Tells a block's manager, if it lists blocks of this kind.
    pub fn announce(&mut self, id: &BlockId, kind: Kind, notice: fn(KeyHash) -> Notice) {
        if kind == Kind::Copy || self.rules().listed == 0 {
            return;
        }
        match self.manager(id) {
            Some(manager) if manager == self.site.me => self.hear(manager, notice(id.point())),
            Some(manager) => self.outbox.notify(manager, notice(id.point())),
            None => {}
        }
    }
}
