//! One budget for all that a member keeps, and fixed allowances for bytes in flight.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const MIB: u64 = 1 << 20;

/// The resident size that a member with this budget stays under.
pub fn resident_limit(budget: u64) -> u64 {
    budget.saturating_add(budget / 10).saturating_add(64 * MIB)
}

/// Records and dirty data take what they need, up to their shares. Clean blocks get the rest.
#[derive(Debug)]
pub struct Memory {
    budget: u64,
    pub records: Account,
    pub dirty: Account,
    /// Blocks on their way to this member's apps.
    pub downloads: Allowance,
    /// Blocks on their way from the origin. Kept apart from `downloads`, so that two members
    /// whose apps have used theirs up can still fetch for each other.
    pub fetches: Allowance,
}

impl Memory {
    pub fn new(budget: u64) -> Self {
        Self {
            budget,
            records: Account::new(budget / 4),
            dirty: Account::new(budget / 2),
            downloads: Allowance::new(16 * MIB),
            fetches: Allowance::new(16 * MIB),
        }
    }

    pub fn budget(&self) -> u64 {
        self.budget
    }

    /// What clean blocks may take now, their bookkeeping included.
    pub fn block_capacity(&self) -> u64 {
        self.budget.saturating_sub(self.records.used() + self.dirty.used())
    }
}

/// The bytes that one kind of state holds.
#[derive(Debug)]
pub struct Account {
    used: AtomicU64,
    limit: u64,
}

impl Account {
    fn new(limit: u64) -> Self {
        Self { used: AtomicU64::new(0), limit }
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    pub fn charge(&self, bytes: u64) {
        self.used.fetch_add(bytes, Relaxed);
    }

    /// Charges only if that stays within the limit.
    pub fn try_charge(&self, bytes: u64) -> bool {
        let within = |used: u64| used.checked_add(bytes).filter(|&total| total <= self.limit);
        self.used.fetch_update(Relaxed, Relaxed, within).is_ok()
    }

    pub fn refund(&self, bytes: u64) {
        self.used.fetch_sub(bytes, Relaxed);
    }
}

/// Bytes that tasks borrow and give back, first come, first served.
#[derive(Clone, Debug)]
pub struct Allowance {
    kibibytes: Arc<Semaphore>,
    total: u32,
}

/// Borrowed bytes, given back on drop.
#[derive(Debug)]
pub struct Permit {
    _held: Option<OwnedSemaphorePermit>,
}

impl Allowance {
    pub fn new(bytes: u64) -> Self {
        let total = u32::try_from(bytes >> 10).unwrap_or(u32::MAX);
        Self { kibibytes: Arc::new(Semaphore::new(total as usize)), total }
    }

    /// Waits for its turn. A request for more than the whole allowance takes the whole.
    pub async fn acquire(&self, bytes: usize) -> Permit {
        Permit { _held: self.kibibytes.clone().acquire_many_owned(self.units(bytes)).await.ok() }
    }

    /// Borrows only what nobody is waiting for.
    pub fn try_acquire(&self, bytes: usize) -> Option<Permit> {
        let held = self.kibibytes.clone().try_acquire_many_owned(self.units(bytes)).ok()?;
        Some(Permit { _held: Some(held) })
    }

    pub fn in_use(&self) -> u64 {
        (u64::from(self.total) - self.kibibytes.available_permits() as u64) << 10
    }

    fn units(&self, bytes: usize) -> u32 {
        u32::try_from(bytes.div_ceil(1024)).unwrap_or(u32::MAX).min(self.total)
    }
}
