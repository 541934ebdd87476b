//! The one owner of a member's memory budget.
//!
//! Every layer charges what it holds to an [`Account`] or an [`Allowance`] here. Clean blocks get
//! what is left, so each charge makes the block store evict as much as it must.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::KeyHash;
use crate::counters::Sample;

const MIB: u64 = 1 << 20;

/// A request may have this many bytes in flight without a permit: the limit on connections bounds them.
pub const UNCOUNTED_BYTES: u32 = 32 << 10;

/// So much in flight comes out of the slack in [`resident_limit`]. Clean blocks make way for the rest.
const UNBUDGETED_FLIGHT: u64 = 24 * MIB;

/// All that `downloads`, `sends` and `fetches` can have in flight.
const RESERVES: u64 = 42 * MIB;

/// The part of [`resident_limit`] that nothing is charged for: the program, its threads and its connections.
const OVERHEAD: u64 = 24 * MIB;

/// This much, and a twentieth of the budget, may be held with no account: spare buffers, stacks and holes in the heap.
const HEAP_SLACK: u64 = 20 * MIB;

/// All that flushes and repairs can have gathered.
const MAX_GATHERED: u64 = 16 * MIB;

/// Beside pins, this much is lent even if the reserves might need it, unless it is over a third of the room.
const MIN_LOANS: u64 = 12 * MIB;

/// A disk's queue may always have this much. Its blocks are mostly ones that a fetch is charged for too.
const MIN_DISK_QUEUE: u64 = 16 * MIB;

/// The resident size that a member with this budget stays under.
pub fn resident_limit(budget: u64) -> u64 {
    budget.saturating_add(budget / 10).saturating_add(64 * MIB)
}

/// How badly bytes in flight are needed, which decides how many cached blocks may make way for them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    /// An app is waiting. Up to half the budget.
    Now,
    /// Readahead that hides the origin's latency. Up to a quarter.
    Soon,
    /// Hits on their way, and readahead that hides only a peer's latency. On its own it evicts nothing.
    Briefly,
}

/// The store of clean blocks, as the budget sees it.
pub(crate) trait Evictor: Send + Sync {
    /// Evicts down to [`Memory::block_capacity`]. It takes the block store's lock, so nothing may be
    /// charged while that lock is held.
    fn evict_to_fit(self: Arc<Self>);
}

/// An account's way to the evictor. It leads nowhere for an account outside the budget.
#[derive(Clone, Debug, Default)]
struct Pressure(Arc<OnceLock<Weak<dyn Evictor>>>);

impl Pressure {
    fn apply(&self) {
        if let Some(evictor) = self.0.get().and_then(Weak::upgrade) {
            evictor.evict_to_fit();
        }
    }
}

/// Records and dirty data take what they need, up to their shares. Clean blocks get the rest.
#[derive(Debug)]
pub struct Memory {
    budget: u64,
    pressure: Pressure,
    /// The part of the block store that loans and uploads must leave alone.
    pinned: AtomicU64,
    /// What the process holds past its accounts and [`HEAP_SLACK`].
    stranded: AtomicU64,
    pub records: Account,
    pub dirty: Account,
    /// Dirty versions that have been put together, to be flushed or stored again.
    pub gathered: Account,
    /// Bytes on their way to becoming cached blocks, or to apps. See [`Self::lend`].
    in_flight: Account,
    /// The same for [`Need::Briefly`], apart so that a long cold read does not slow the hits beside it.
    brief: Account,
    /// Uploads that are kept until the origin says which version they became.
    pub(crate) uploads: Account,
    /// Cached pages of listings.
    pub(crate) listings: Account,
    /// Where each block is on disk.
    pub(crate) disk_index: Account,
    /// Blocks that wait to be written to disk. See [`Self::lend_to_disk`].
    pub(crate) disk_queue: Account,
    /// `fetches`, of which no one bucket may take all.
    pub(crate) fetches_by_bucket: BucketAllowance,
    /// This and the next two are reserves, for reads that `lend` has refused. This one is for blocks
    /// on their way from a peer to this member's apps.
    pub downloads: BucketAllowance,
    /// Blocks from this member's memory that its apps are being sent, which may be evicted meanwhile.
    pub sends: Allowance,
    /// Blocks on their way from the origin. Kept apart from `downloads`, so that two members
    /// whose apps have used theirs up can still fetch for each other.
    pub fetches: Allowance,
    /// The buffers of requests that are passed to the origin.
    pub relays: Allowance,
}

impl Memory {
    pub fn new(budget: u64) -> Self {
        let pressure = Pressure::default();
        let account = |limit| Account::under(limit, pressure.clone());
        let fetches = Allowance::new(16 * MIB);
        Self {
            budget,
            pinned: AtomicU64::new(0),
            stranded: AtomicU64::new(0),
            in_flight: account(u64::MAX),
            brief: account(u64::MAX),
            uploads: account(u64::MAX),
            listings: account(u64::MAX),
            disk_index: account(u64::MAX),
            disk_queue: Account::new(MIN_DISK_QUEUE + budget / 4),
            fetches_by_bucket: BucketAllowance::new(fetches.clone(), 12 * MIB),
            records: account(budget / 8 * 3),
            dirty: account(budget / 2),
            gathered: account(0),
            downloads: BucketAllowance::new(Allowance::new(18 * MIB), 14 * MIB),
            sends: Allowance::new(8 * MIB),
            fetches,
            relays: Allowance {
                pressure: pressure.clone(),
                ..Allowance::new(budget.clamp(16 * MIB, 32 * MIB))
            },
            pressure,
        }
    }

    /// Names the block store that gives way to charges. The first call stands.
    pub(crate) fn evict_from(&self, evictor: Weak<dyn Evictor>) {
        self.pressure.0.get_or_init(|| evictor);
    }

    pub fn budget(&self) -> u64 {
        self.budget
    }

    /// What clean blocks may take now, their bookkeeping included.
    pub fn block_capacity(&self) -> u64 {
        self.budget.saturating_sub(self.charged())
    }

    fn charged(&self) -> u64 {
        self.kept() + self.stranded.load(Relaxed) + self.borrowed().saturating_sub(UNBUDGETED_FLIGHT)
    }

    fn kept(&self) -> u64 {
        let kept =
            [&self.records, &self.dirty, &self.gathered, &self.uploads, &self.listings, &self.disk_index];
        kept.map(Account::used).iter().sum()
    }

    /// Of all that the process holds `beside_blocks`, what the accounts and the slack do not cover.
    pub(crate) fn unexplained(&self, beside_blocks: u64) -> u64 {
        beside_blocks.saturating_sub(self.kept() + self.borrowed() + HEAP_SLACK + self.budget / 20)
    }

    /// Has clean blocks make way for [stranded bytes](crate::Member::stranded_bytes), up to half the budget.
    pub fn set_stranded(&self, bytes: u64) {
        self.stranded.store(bytes.min(self.budget / 2), Relaxed);
        self.pressure.apply();
    }

    fn borrowed(&self) -> u64 {
        let allowances = [&self.downloads.all, &self.sends, &self.fetches, &self.relays];
        let accounts = [&self.in_flight, &self.brief, &self.disk_queue];
        accounts.map(Account::used).iter().sum::<u64>()
            + allowances.map(Allowance::in_use).iter().sum::<u64>()
    }

    /// Room for `bytes` in flight, if there is that much for this `need`. It never waits.
    pub(crate) fn lend(&self, bytes: u64, need: Need) -> Option<Permit> {
        let (account, limit) = self.lender(need);
        Some(account.reserve_within(bytes, limit)?.into())
    }

    pub(crate) fn can_lend(&self, bytes: u64, need: Need) -> bool {
        let (account, limit) = self.lender(need);
        account.used() + bytes <= limit
    }

    /// The account for a need, and how far it may go while there are still clean blocks to make way.
    fn lender(&self, need: Need) -> (&Account, u64) {
        let (account, of_budget) = match need {
            Need::Now => (&self.in_flight, self.budget / 2),
            Need::Soon => (&self.in_flight, self.budget / 4),
            Need::Briefly => (&self.brief, 0),
        };
        (account, (UNBUDGETED_FLIGHT + of_budget).min(account.used() + self.lendable(need)))
    }

    fn lendable(&self, need: Need) -> u64 {
        let (borrowed, pinned) = (self.borrowed(), self.pinned.load(Relaxed));
        let free = UNBUDGETED_FLIGHT.saturating_sub(borrowed) + self.block_capacity();
        let mut most = self.room_beside_reserves().max(UNBUDGETED_FLIGHT);
        if need == Need::Soon {
            // A cold read that is lent nothing for its first request costs the origin a second one.
            most -= most / 4;
        }
        if pinned > 0 {
            // Reads that are refused here turn to the reserves, so those and the relays need room beside the pins.
            let room = (free + borrowed).saturating_sub(pinned);
            let spare = room.saturating_sub(RESERVES + self.relays.limit());
            most = most.min(spare.max(MIN_LOANS.min(room / 3)));
        }
        let lent = self.in_flight.used() + self.brief.used() + self.disk_queue.used();
        most.saturating_sub(lent).min(free.saturating_sub(pinned))
    }

    /// What [`resident_limit`] leaves for loans, beside all that cannot make way or is never refused.
    fn room_beside_reserves(&self) -> u64 {
        let kept = [&self.records, &self.dirty, &self.listings, &self.disk_index].map(Account::used);
        let if_used = |account: &Account, bytes| if account.used() > 0 { bytes } else { 0 };
        let never_refused = RESERVES
            + self.relays.limit()
            + if_used(&self.dirty, MAX_GATHERED)
            + if_used(&self.disk_index, MIN_DISK_QUEUE.saturating_sub(self.disk_queue.used()));
        resident_limit(self.budget).saturating_sub(OVERHEAD + kept.iter().sum::<u64>() + never_refused)
    }

    /// Says what pins and the block store's bookkeeping take. Zero if nothing is pinned.
    pub(crate) fn set_pinned(&self, bytes: u64) {
        self.pinned.store(bytes, Relaxed);
    }

    /// How much more can be charged before a pin must go. `None` if nothing is pinned.
    pub(crate) fn room_beside_pins(&self) -> Option<u64> {
        let pinned = self.pinned.load(Relaxed);
        (pinned > 0).then(|| self.block_capacity().saturating_sub(pinned))
    }

    pub(crate) fn is_short_for_pins(&self) -> bool {
        self.block_capacity() < self.pinned.load(Relaxed)
    }

    /// Room in the disk's queue. Evicted blocks go there, so this evicts nothing: the next admission does.
    pub(crate) fn lend_to_disk(&self, bytes: u64) -> Option<Share> {
        let queue = &self.disk_queue;
        queue.reserve_within(
            bytes,
            queue.limit.min(queue.used() + self.lendable(Need::Soon)).max(MIN_DISK_QUEUE),
        )
    }

    /// Whether the budget is exceeded even with no clean block left.
    pub(crate) fn is_overdrawn(&self) -> bool {
        self.charged() > self.budget
    }

    /// Whether downloads may soon have to wait for each other, so that a stalled one should let go.
    pub fn is_short(&self) -> bool {
        self.downloads.all.in_use() >= 8 * MIB
            || self.fetches.in_use() >= 8 * MIB
            || self.sends.in_use() >= 6 * MIB
    }

    pub fn samples(&self) -> Vec<Sample> {
        let in_flight = self.borrowed() + self.gathered.used();
        let help = "Memory that holds something other than clean blocks, by use.";
        let uses = [
            ("records", self.records.used()),
            ("dirty", self.dirty.used()),
            ("in_flight", in_flight),
            ("uploads", self.uploads.used()),
            ("listings", self.listings.used()),
            ("disk_index", self.disk_index.used()),
            ("stranded", self.stranded.load(Relaxed)),
        ];
        let used = uses.map(|(name, bytes)| Sample {
            label: Some(("use", name)),
            ..Sample::gauge("memory_used_bytes", help, bytes as f64)
        });
        [Sample::gauge("memory_budget_bytes", "This member's budget.", self.budget as f64)]
            .into_iter()
            .chain(used)
            .collect()
    }
}

/// The bytes that one kind of state holds.
#[derive(Debug)]
pub struct Account {
    balance: Arc<Balance>,
    limit: u64,
}

#[derive(Debug)]
struct Balance {
    used: AtomicU64,
    pressure: Pressure,
}

impl Account {
    /// An account that only counts, outside any budget.
    pub(crate) fn new(limit: u64) -> Self {
        Self::under(limit, Pressure::default())
    }

    fn under(limit: u64, pressure: Pressure) -> Self {
        Self { balance: Arc::new(Balance { used: AtomicU64::new(0), pressure }), limit }
    }

    pub fn used(&self) -> u64 {
        self.balance.used.load(Relaxed)
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// A part of this account, for one table to keep itself within.
    pub fn share(&self, limit: u64) -> Share {
        Share { account: self.balance.clone(), used: 0, limit }
    }

    /// Takes `bytes` until the share is dropped, whatever the limit.
    pub fn overdraw(&self, bytes: u64) -> Share {
        let mut share = self.share(bytes);
        share.adjust(0, bytes);
        share
    }

    /// Takes `bytes` until the share is dropped, if that stays within the limit.
    pub fn reserve(&self, bytes: u64) -> Option<Share> {
        self.reserve_within(bytes, self.limit)
    }

    pub(crate) fn reserve_within(&self, bytes: u64, limit: u64) -> Option<Share> {
        let within = |used: u64| used.checked_add(bytes).filter(|&total| total <= limit);
        self.balance.used.fetch_update(Relaxed, Relaxed, within).ok()?;
        self.balance.pressure.apply();
        Some(Share { account: self.balance.clone(), used: bytes, limit: bytes })
    }
}

/// One owner's bytes in an [`Account`], given back on drop.
#[derive(Debug)]
pub struct Share {
    account: Arc<Balance>,
    used: u64,
    limit: u64,
}

impl Share {
    /// Something that took `before` bytes now takes `after`.
    pub fn adjust(&mut self, before: u64, after: u64) {
        debug_assert!(before <= self.used, "a share gives back more than it took");
        if before != after {
            let change = after.wrapping_sub(before);
            self.used = self.used.wrapping_add(change);
            self.account.used.fetch_add(change, Relaxed);
        }
        if after > before {
            self.account.pressure.apply();
        }
    }

    pub fn refund(&mut self, bytes: u64) {
        self.adjust(bytes, 0);
    }

    /// How far past its limit it is.
    pub fn excess(&self) -> u64 {
        self.used.saturating_sub(self.limit)
    }

    pub fn is_over(&self) -> bool {
        self.used > self.limit
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.refund(self.used);
    }
}

/// Bytes that tasks borrow and give back, first come, first served.
#[derive(Clone, Debug)]
pub struct Allowance {
    kibibytes: Arc<Semaphore>,
    total: u32,
    pressure: Pressure,
}

/// Borrowed bytes, given back on drop.
#[derive(Debug)]
pub struct Permit {
    held: Option<OwnedSemaphorePermit>,
    _lane: Option<OwnedSemaphorePermit>,
    _share: Option<Share>,
}

impl From<Share> for Permit {
    fn from(share: Share) -> Self {
        Self { held: None, _lane: None, _share: Some(share) }
    }
}

impl Allowance {
    pub fn new(bytes: u64) -> Self {
        let total = u32::try_from(bytes >> 10).unwrap_or(u32::MAX);
        Self { kibibytes: Arc::new(Semaphore::new(total as usize)), total, pressure: Pressure::default() }
    }

    /// Waits for its turn. A request for more than the whole allowance takes the whole.
    pub async fn acquire(&self, bytes: usize) -> Permit {
        let held = self.kibibytes.clone().acquire_many_owned(self.units(bytes)).await.ok();
        self.pressure.apply();
        Permit { held, _lane: None, _share: None }
    }

    /// Borrows only what nobody is waiting for.
    pub fn try_acquire(&self, bytes: usize) -> Option<Permit> {
        let held = self.kibibytes.clone().try_acquire_many_owned(self.units(bytes)).ok()?;
        self.pressure.apply();
        Some(Permit { held: Some(held), _lane: None, _share: None })
    }

    pub fn in_use(&self) -> u64 {
        (u64::from(self.total) - self.kibibytes.available_permits() as u64) << 10
    }

    fn limit(&self) -> u64 {
        u64::from(self.total) << 10
    }

    fn units(&self, bytes: usize) -> u32 {
        u32::try_from(bytes.div_ceil(1024)).unwrap_or(u32::MAX).min(self.total)
    }
}

/// An allowance that no one bucket can use up, so that a slow one leaves room for the rest.
#[derive(Debug)]
pub struct BucketAllowance {
    all: Allowance,
    /// Buckets hash over these.
    lanes: [Allowance; 16],
}

impl BucketAllowance {
    fn new(all: Allowance, each: u64) -> Self {
        Self { all, lanes: std::array::from_fn(|_| Allowance::new(each)) }
    }

    fn lane(&self, bucket: &str) -> &Allowance {
        &self.lanes[KeyHash::of(bucket).0 as usize % self.lanes.len()]
    }

    pub async fn acquire(&self, bucket: &str, bytes: usize) -> Permit {
        let lane = self.lane(bucket).acquire(bytes).await;
        Permit { _share: None, _lane: lane.held, held: self.all.acquire(bytes).await.held }
    }

    pub fn try_acquire(&self, bucket: &str, bytes: usize) -> Option<Permit> {
        let lane = self.lane(bucket).try_acquire(bytes)?;
        Some(Permit { _share: None, _lane: lane.held, held: self.all.try_acquire(bytes)?.held })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn readahead_leaves_room_for_reads_that_wait_and_dirty_data_leaves_less_for_both() {
        let memory = Memory::new(256 * MIB);
        let take = |need| Vec::from_iter(std::iter::from_fn(|| memory.lend(MIB, need)));
        let taken = [Need::Soon, Need::Now, Need::Briefly].map(take);
        assert_eq!((taken.each_ref().map(Vec::len), memory.block_capacity()), ([88, 64, 24], 104 * MIB));
        drop(taken);
        let _kept = [memory.dirty.reserve(128 * MIB), memory.records.reserve(96 * MIB)];
        assert_eq!(take(Need::Now).len(), 24);

        let small = Memory::new(64 * MIB);
        let take = |need| Vec::from_iter(std::iter::from_fn(|| small.lend(MIB, need)));
        assert_eq!([Need::Soon, Need::Now].map(take).each_ref().map(Vec::len), [27, 9]);
    }

    #[test]
    fn loans_leave_room_under_the_limit_for_all_that_is_never_refused() {
        for (budget, kept) in [(64, 0), (128, 0), (256, 0), (256, 128), (256, 179), (1024, 716)] {
            let memory = Memory::new(budget * MIB);
            let _kept = [&memory.dirty, &memory.disk_index].map(|it| it.overdraw(kept * MIB / 2));
            let take = |need| Vec::from_iter(std::iter::from_fn(|| memory.lend(MIB, need)));
            let _loans = [Need::Soon, Need::Now, Need::Briefly].map(take);
            let allowances = [&memory.downloads.all, &memory.sends, &memory.fetches, &memory.relays];
            let _taken = allowances.map(|allowance| allowance.try_acquire(1 << 30).unwrap());
            let _queued = (kept > 0).then(|| Vec::from_iter(std::iter::from_fn(|| memory.lend_to_disk(MIB))));
            let held = kept * MIB + memory.borrowed() + MAX_GATHERED.min(kept * MIB);
            assert!(held + OVERHEAD <= resident_limit(budget * MIB), "{kept} of {budget} MiB: {held}");
        }
    }

    #[test]
    fn clean_blocks_make_way_for_what_the_heap_has_stranded() {
        let memory = Memory::new(80 * MIB);
        let _held = (memory.records.reserve(10 * MIB), memory.lend(6 * MIB, Need::Now));
        for (beside_blocks, capacity) in [(45, 65), (400, 30), (40, 70)] {
            memory.set_stranded(memory.unexplained(beside_blocks * MIB));
            assert_eq!(memory.block_capacity(), capacity * MIB);
        }
    }

    #[test]
    fn at_the_default_budget_no_traffic_displaces_full_pins() {
        let memory = Memory::new(256 * MIB);
        memory.set_pinned(192 * MIB);
        let loans = Vec::from_iter(std::iter::from_fn(|| memory.lend(MIB, Need::Now)));
        let allowances = [&memory.downloads.all, &memory.sends, &memory.fetches, &memory.relays];
        let _taken = allowances.map(|allowance| allowance.try_acquire(1 << 30).unwrap());
        assert_eq!((loans.len(), memory.block_capacity()), (14, 192 * MIB));
    }

    #[test]
    fn clean_blocks_make_way_for_heavy_traffic_only() {
        let memory = Memory::new(64 * MIB);
        let _fetching = memory.fetches.try_acquire(16 << 20).unwrap();
        assert_eq!(memory.block_capacity(), 64 * MIB);
        let relaying = memory.relays.try_acquire(32 << 20).unwrap();
        assert_eq!(memory.block_capacity(), 40 * MIB);
        drop(relaying);
        assert_eq!(memory.block_capacity(), 64 * MIB);
    }
}
