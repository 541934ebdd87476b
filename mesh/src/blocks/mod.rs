//! Where the bytes are. Blocks are immutable, so nothing here can make a read wrong.
//!
//! A hit touches only the `index`. Every block has a **manager**, which under most policies is its home,
//! and which answers from memory or names a holder (`cached`, `serve`). For a miss the reader makes a
//! `plan`: it fetches an `extent` from the `origin` itself, or `follow`s the member that `claims` to be
//! doing so. The bytes stream to the app through a `fetch`, and then go to their managers (`keep`),
//! unless they are only `passing`.
//!
//! The synchronous `cache` decides what is kept where, under one of the policies in `placement`, and
//! leaves what peers must be sent in its `outbox`. A manager with a disk keeps its blocks there too (`spill`).
//!
//! A block has the label of its rule (`labels`), which decides its lane in the store (`lanes`, `pins`).
//!
//! A hub adds `notes`, which are blocks that need no record, and a `purge` of bytes that fail their hash.
//!
//! While the ring has a member without the feature `extents`, a block's manager fetches it instead,
//! whole and on its own (`read`, `fill`, `prefetch`).

mod block;
mod cache;
mod cached;
mod calls;
mod churn;
mod claims;
mod counters;
mod directory;
mod eviction;
mod extent;
mod fetch;
mod fetcher;
mod fill;
mod follow;
mod forward;
mod holdings;
mod index;
mod keep;
mod labels;
mod lanes;
mod notes;
mod origin;
mod outbox;
mod partial;
mod passing;
mod pins;
mod placement;
mod plan;
mod prefetch;
mod purge;
mod read;
mod repartition;
mod reuse;
mod serve;
mod spill;
mod state;
mod store;
mod upload;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;

pub use self::block::BLOCK_OVERHEAD;
use self::block::{Block, Kind, ShortId};
use self::cache::Cache;
pub(crate) use self::cached::Lacking;
use self::counters::Counters;
pub(crate) use self::extent::{Units, block_part, first_part, parts};
pub(crate) use self::fetch::Cursor;
pub use self::holdings::{Holding, Portion, Presence};
use self::index::Index;
pub(crate) use self::origin::First;
pub(crate) use self::plan::{Hints, Step};
use self::state::State;
pub use self::upload::Staged;
use crate::counters::Sample;
use crate::disk::{Allotment, Disk, DiskReport};
use crate::feature::EXTENTS;
use crate::membership::Membership;
use crate::memory::{Allowance, Evictor, Need, Permit};
use crate::origin::OriginError;
use crate::peers::Peers;
use crate::ring::Ring;
use crate::spec::Placement;
pub use crate::wire::blocks::{BlockAnswer, BlockAsk};
use crate::{BlockId, Content, Host, KeyHash, Map, MemberId, Source, VersionId};

/// How many of an overwritten version's blocks are looked for. The rest age out.
const MAX_FORGOTTEN: u32 = 1024;

/// One member's share of the ring's blocks.
pub struct Blocks {
    host: Arc<Host>,
    membership: Arc<Membership>,
    peers: Arc<Peers>,
    me: ShortId,
    index: Arc<Index>,
    cache: Mutex<Cache>,
    disk: Option<Arc<Disk>>,
    /// Blocks that are waiting for a disk, or are on their way to it. See `Purpose::is_paced`.
    paced: Allowance,
    /// The cache's `used`, to be read without its lock.
    used: AtomicU64,
    fills: Mutex<Map<BlockId, Vec<fill::Waiter>>>,
    fetches: fetcher::Fetches,
    followers: Mutex<follow::Followers>,
    /// Numbers the fetches of peers that this member follows.
    last_series: AtomicU64,
    claims: Mutex<claims::Claims>,
    arrivals: Mutex<passing::Arrivals>,
    uploads: upload::Uploads,
    /// How many requests hits have saved, less those that holes have cost. See `plan`.
    requests_saved: AtomicU64,
    churn: Mutex<churn::Churn>,
    /// Whether this member's repartition server is running.
    repartitioning: Mutex<bool>,
    is_aging_pins: AtomicBool,
    counters: Arc<Counters>,
}

impl Blocks {
    /// An empty store. Its background tasks start as views and evictions call for them.
    pub fn start(host: Arc<Host>, membership: Arc<Membership>) -> Arc<Self> {
        Self::new(Peers::new(host, membership, None), None)
    }

    pub(crate) fn new(peers: Arc<Peers>, disk: Option<Arc<Disk>>) -> Arc<Self> {
        let (host, membership) = (peers.host.clone(), peers.membership.clone());
        let (index, counters) = (Arc::new(Index::new()), Arc::new(Counters::default()));
        let mut state = State::new(&host, index.clone(), counters.clone());
        state.has_disk = disk.is_some();
        let blocks = Arc::new(Self {
            me: host.id.into(),
            cache: Mutex::new(Cache::new(state)),
            disk,
            paced: Allowance::new(spill::CAUGHT_UP),
            used: AtomicU64::new(0),
            fills: Mutex::default(),
            fetches: Default::default(),
            followers: Mutex::default(),
            last_series: AtomicU64::new(0),
            claims: Mutex::default(),
            arrivals: Mutex::default(),
            uploads: Default::default(),
            requests_saved: AtomicU64::new(plan::FIRST_CREDIT),
            churn: Mutex::default(),
            repartitioning: Mutex::new(false),
            is_aging_pins: AtomicBool::new(false),
            host,
            membership,
            peers,
            index,
            counters,
        });
        blocks.host.memory.evict_from(Arc::<Self>::downgrade(&blocks));
        blocks
    }

    /// Follows a new view: its members, its placement, its coherence and its rules. Does not block.
    pub fn take_view(self: &Arc<Self>, ring: &Arc<Ring>) {
        let allotments = Allotment::all_of(ring, self.host.id);
        self.disk.iter().for_each(|disk| disk.follow(&ring.view.spec, &allotments));
        let follow = |cache: &mut Cache| {
            cache.take_view(ring, &allotments, self.host.now()).then(|| self.expect_sweep())
        };
        if let Some(sweep) = self.with_cache(follow) {
            self.host.spawn(self.clone().sweep(sweep));
        }
        self.start_repartitioning();
        if allotments.iter().any(|allotment| allotment.is_pinned) {
            self.start_aging_pins();
        }
    }

    /// A block from this member's memory, for an app that wants it from byte `from`. This is the hit path.
    /// It passes over a block that has not been labelled since the rules changed.
    pub fn local(&self, id: &BlockId, from: usize) -> Option<Bytes> {
        self.index.read_if(id, from, |entry| self.index.is_current(entry))
    }

    /// See [`crate::Member::move_block_if_hot`].
    pub fn move_if_hot(&self, id: &BlockId, copy: impl FnOnce(&[u8]) -> Option<Bytes>) {
        // The old buffer is freed first, so that a trim can return its pages.
        if let Some(len) = self.index.move_if_hot(id, copy).map(|old| old.len()) {
            crate::buffers::note_mapped(len);
        }
    }

    /// Whether a block is in this member's memory. Does not count as a use.
    pub fn holds(&self, id: &BlockId) -> bool {
        self.index.peek(id.point(), |entry| entry.id == *id).unwrap_or(false)
    }

    /// Whether some version of the key's block 0 is likely here, or with the home before this one,
    /// or listed by its manager. If so, a home that lacks the record sends a HEAD instead of
    /// fetching the block.
    pub async fn may_have_first(self: &Arc<Self>, key: KeyHash) -> bool {
        self.may_have(key, 0).await
    }

    /// As [`Self::may_have_first`], for any block. Bytes that are on their way count too.
    pub(crate) async fn may_have(self: &Arc<Self>, key: KeyHash, index: u32) -> bool {
        let id = BlockId { key, version: VersionId([0; 2]), index };
        let point = id.point();
        if self.knows_of(point) || self.is_pooled() && self.claims.lock().has(key) {
            return true;
        }
        let answer = match self.ring_and_manager(&id) {
            (ring, Some(manager)) if manager != self.me => {
                let ask = |member| self.ask(&ring, member, BlockAsk::Listed(point));
                // A disk's blocks do not move to a new home until they are read.
                match (
                    ask(manager).await,
                    ring.has_disks().then(|| ring.previous_block_home(point)).flatten(),
                ) {
                    (Some(BlockAnswer::Absent { .. }), Some(previous)) => ask(previous.id.into()).await,
                    (answer, _) => answer,
                }
            }
            _ => self.ask_previous_home(point, BlockAsk::Listed(point)).await.map(|reply| reply.answer),
        };
        // The previous home may have moved it here meanwhile.
        matches!(answer, Some(BlockAnswer::Yes)) || self.holds_first(point)
    }

    /// Whether this member holds some version of the key's block 0.
    pub fn holds_first(&self, key: KeyHash) -> bool {
        self.index.peek(key, |_| ()).is_some()
    }

    /// Block 0, to ride with its record to `reader`, a peer. `None` sends the reader to `get`.
    pub fn serve_with_record(self: &Arc<Self>, id: &BlockId, reader: MemberId) -> Option<Bytes> {
        self.with_cache(|cache| {
            cache.manager(id)?;
            // A reader that is sent on brings the block's label.
            if self.index.peek(id.point(), |entry| self.index.is_current(entry)) == Some(false) {
                return None;
            }
            let delivery = cache.serve(id, 0)?;
            cache.list_reader(id, reader.into());
            Some(delivery.bytes)
        })
    }

    /// This member, as the record's home, got block 0 from the origin along with the record.
    /// `reader` may be this member. Also offers any block of a write that has just been flushed.
    pub fn fetched_with_record(self: &Arc<Self>, id: BlockId, bytes: Bytes, reader: MemberId) {
        if bytes.is_empty() {
            return;
        }
        self.with_cache(|cache| match cache.manager(&id) {
            Some(home) if home != self.me && cache.rules().masters_at_home => {
                cache.place(Block::new(id, bytes, Kind::Master), home, None);
            }
            _ => {
                cache.fetched(Block::new(id, bytes, Kind::Master), reader.into(), None);
                cache.list_reader(&id, reader.into());
            }
        });
    }

    /// All of block 0 came from `home`, a peer, along with its record, for an app here.
    pub fn received_with_record(self: &Arc<Self>, id: BlockId, bytes: Bytes, source: Source, home: MemberId) {
        if bytes.is_empty() {
            return;
        }
        let home = ShortId::from(home);
        let previous = [(source != Source::Miss).then_some(home), None];
        self.with_cache(|cache| cache.received(id, bytes, previous, cache.manager(&id) == Some(home)));
    }

    /// Under `Update`: keeps `new` if this member holds a copy of the `old` block 0, which it drops.
    pub fn replace_first(self: &Arc<Self>, old: &BlockId, new: BlockId, bytes: Bytes) {
        self.with_cache(|cache| cache.replace(old, new, bytes));
    }

    /// The version has been overwritten. Frees those of its blocks that are cheap to find.
    pub fn forget(&self, content: &Content) {
        let blocks =
            (0..=content.index_of(content.size).min(MAX_FORGOTTEN)).map(|index| content.block(index));
        for id in blocks.filter(|id| self.holds(id)) {
            // A notice to the block's manager leaves with the next change's outbox.
            self.cache.lock().discard(&id);
        }
    }

    /// Evicts down to `Memory::block_capacity`, which the budget calls for whenever something else grows.
    pub fn trim(self: &Arc<Self>) {
        if self.used.load(Relaxed) > self.host.memory.block_capacity() {
            self.with_cache(|_| ());
        }
    }

    /// What clean blocks and their bookkeeping are charged.
    pub(crate) fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub(crate) fn disk_report(&self) -> Option<DiskReport> {
        self.disk.as_deref().map(Disk::report)
    }

    pub fn samples(&self) -> Vec<Sample> {
        let mut samples = [self.counters.samples(), Disk::samples(self.disk.as_deref())].concat();
        let cache = self.cache.lock();
        let State { store, directory, .. } = &cache.state;
        let memory = |kind, bytes: u64| Sample {
            label: Some(("kind", kind)),
            ..Sample::gauge("block_bytes", "Memory that clean blocks take, by kind.", bytes as f64)
        };
        samples.extend([
            memory("master", store.bytes_of(Kind::Master)),
            memory("copy", store.bytes_of(Kind::Copy)),
            memory("bookkeeping", cache.state.used() - store.bytes()),
            Sample::gauge("blocks", "Clean blocks in memory.", store.len() as f64),
            Sample::gauge("block_listings", "Blocks in this member's directory.", directory.len() as f64),
        ]);
        samples
    }

    /// Changes the cache under its lock, evicts until it fits, and sends what that left in the outbox.
    fn with_cache<T>(self: &Arc<Self>, decision: impl FnOnce(&mut Cache) -> T) -> T {
        let mut cache = self.cache.lock();
        cache.state.capacity = self.host.memory.block_capacity();
        let outcome = decision(&mut cache);
        cache.trim();
        debug_assert!(cache.state.store.bytes() <= cache.state.capacity, "blocks are over their budget");
        self.used.store(cache.state.used(), Relaxed);
        let has_pins = cache.state.store.pinned_bytes() > 0;
        self.host.memory.set_pinned(if has_pins { cache.state.unevictable() } else { 0 });
        let outgoing = cache.outbox.take_outgoing();
        drop(cache);
        outgoing.into_iter().for_each(|outgoing| self.dispatch(outgoing));
        outcome
    }

    /// Whether every member of the ring can fetch extents and keep parts of blocks.
    pub(crate) fn has_extents(&self) -> bool {
        self.cache.lock().state.ring.view.has(&EXTENTS)
    }

    /// Room for `bytes` that an app is waiting for: from the budget, or in its turn from a `reserve`.
    pub(crate) async fn await_room(
        &self,
        bytes: u64,
        reserve: impl Future<Output = Permit>,
        need: Need,
    ) -> Result<Permit, OriginError> {
        if let Some(permit) = self.host.memory.lend(bytes, need) {
            return Ok(permit);
        }
        let permit =
            self.host.runtime.before(self.host.after(self.membership.timing().hold()), reserve).await;
        permit.ok_or_else(|| OriginError::Failed("no memory came free for the block".into()))
    }

    fn is_pooled(&self) -> bool {
        self.ring().view.spec.placement() != Placement::Isolated
    }

    fn ring_and_manager(&self, id: &BlockId) -> (Arc<Ring>, Option<ShortId>) {
        let cache = self.cache.lock();
        (cache.state.ring.clone(), cache.manager(id))
    }

    fn ring(&self) -> Arc<Ring> {
        self.cache.lock().state.ring.clone()
    }

    /// Whether some version of a block is here or in this member's directory.
    fn knows_of(&self, point: KeyHash) -> bool {
        self.holds_first(point)
            || self.has_on_disk(point)
            || !self.cache.lock().state.directory.holders(point).is_empty()
    }
}

impl Evictor for Blocks {
    fn evict_to_fit(self: Arc<Self>) {
        // Uploads go after ordinary blocks and before pins. Records and dirty data cannot make way.
        let memory = &self.host.memory;
        self.uploads.make_way(|| memory.is_short_for_pins());
        self.trim();
        self.uploads.make_way(|| memory.is_overdrawn());
    }
}
