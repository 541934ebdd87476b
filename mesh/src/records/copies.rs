//! This member's copies of records, and its lease with each home.
//!
//! A read races with a renewal that also recalls its copy. The renewal marks the copy, under its
//! shard's lock, before it extends the lease. A read checks both under that lock, its only one, so it
//! never sees the longer lease together with the unmarked copy.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use super::clock_map::{ClockMap, Weigh};
use crate::host::{Safeguard, Safeguards};
use crate::memory::Account;
use crate::ring::Ring;
use crate::spec::CacheSpec;
use crate::timing::at_most;
use crate::view::Epoch;
use crate::wire::records::{Current, Grant, Notice, Renewal, Stamp};
use crate::{KeyHash, Map, MemberId, Moment, ObjectKey};

const MAX_SHARDS: u64 = 32;
/// A small budget gets fewer shards, so that each still has room for some records.
const MIN_SHARD_BYTES: u64 = 64 << 10;

pub struct Copies {
    id: MemberId,
    shards: Box<[Mutex<ClockMap<KeyHash, RecordCopy>>]>,
    leases: Mutex<Map<MemberId, Arc<Lease>>>,
    /// The newest view's epoch, and the view since which this member has had its present role.
    taken: Mutex<(Epoch, Option<Epoch>)>,
    /// The spec under which the copies were granted.
    spec: Mutex<Arc<CacheSpec>>,
    /// That epoch again, for use under a shard's lock. It is set before `take_view` sweeps the shards,
    /// so a grant from the old view is either swept out or refused by `install`.
    epoch: AtomicU64,
    safeguards: Safeguards,
}

struct RecordCopy {
    key: ObjectKey,
    current: Current,
    lease: Arc<Lease>,
    version: Stamp,
    /// When the home granted it. `None` if it is recalled, or was never leased.
    granted: Option<Stamp>,
    fresh_until: Moment,
    /// Its rule's place in the spec, so that a hit need not look for it.
    rule: Option<u8>,
}

impl Weigh for RecordCopy {
    fn footprint(&self) -> u64 {
        32 + self.key.as_str().len() as u64 + self.current.footprint()
    }
}

/// The one lease that covers every copy from one home.
pub struct Lease {
    pub home: MemberId,
    until: AtomicU64,
    /// Copies granted before this stamp are all recalled.
    floor: AtomicU64,
    /// A read has relied on it since its last renewal in the background.
    used: AtomicBool,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// The newest notice applied.
    applied: Stamp,
    /// A recall can overtake the grant that it is meant for, and find no copy to mark. So grants
    /// older than this are not installed.
    newest_recall: Stamp,
}

impl Lease {
    pub fn applied(&self) -> Stamp {
        self.progress.lock().applied
    }
}

/// A copy that cannot be used as it is, but may save its home from sending the record again.
pub struct Expired {
    pub current: Current,
    pub home: MemberId,
    pub version: Stamp,
}

/// The circumstances of the request that a grant answers.
pub struct Asked {
    pub home: MemberId,
    pub epoch: Epoch,
    pub at: Moment,
}

impl Copies {
    pub fn new(id: MemberId, account: &Account, limit: u64, safeguards: Safeguards) -> Self {
        let count = (limit / MIN_SHARD_BYTES).clamp(1, MAX_SHARDS);
        let shards = (0..count).map(|_| Mutex::new(ClockMap::new(account.share(limit / count)))).collect();
        Self {
            id,
            shards,
            leases: Mutex::default(),
            taken: Mutex::default(),
            spec: Mutex::default(),
            epoch: AtomicU64::new(0),
            safeguards,
        }
    }

    pub fn count(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().count()).sum()
    }

    fn shard(&self, key: KeyHash) -> &Mutex<ClockMap<KeyHash, RecordCopy>> {
        &self.shards[(key.0 >> 32) as usize % self.shards.len()]
    }

    /// Shows `take` the copy of `path` and the place of its rule, if it may be used with no message.
    pub fn usable<T>(
        &self,
        path: &str,
        now: Moment,
        ring_lease: impl FnOnce() -> Moment,
        take: impl FnOnce(&Current, Option<usize>) -> T,
    ) -> Option<T> {
        let key = KeyHash::of(path);
        let mut shard = self.shard(key).lock();
        let copy = shard.get(&key).filter(|copy| copy.key.as_str() == path && now < copy.fresh_until)?;
        let until = Moment(copy.lease.until.load(Acquire)).min(ring_lease());
        let is_live = now < until || !self.safeguards.keeps(Safeguard::LeaseExpiry);
        if !is_live || copy.granted? < copy.lease.floor.load(Acquire) {
            return None;
        }
        // Load before storing, so that most hits write nothing and cores can share the cache line.
        if !copy.lease.used.load(Relaxed) {
            copy.lease.used.store(true, Relaxed);
        }
        Some(take(&copy.current, copy.rule.map(usize::from)))
    }

    pub fn expired(&self, key: &ObjectKey) -> Option<Expired> {
        let hash = key.key_hash();
        let shard = self.shard(hash).lock();
        let copy = shard.peek(&hash).filter(|copy| copy.key == *key)?;
        Some(Expired { current: copy.current.clone(), home: copy.lease.home, version: copy.version })
    }

    /// Stops using the copy of `key`.
    pub fn expire(&self, key: &ObjectKey) {
        let hash = key.key_hash();
        self.shard(hash).lock().edit(&hash, |copy| copy.granted = None);
    }

    pub fn lease(&self, home: MemberId) -> Arc<Lease> {
        let new = || Lease {
            home,
            until: AtomicU64::new(0),
            floor: AtomicU64::new(0),
            used: AtomicBool::new(false),
            progress: Mutex::default(),
        };
        self.leases.lock().entry(home).or_insert_with(|| Arc::new(new())).clone()
    }

    /// The leases worth a message: those in use that end before `horizon`.
    pub fn due_for_renewal(&self, horizon: Moment) -> Vec<Arc<Lease>> {
        let is_due = |lease: &&Arc<Lease>| {
            Moment(lease.until.load(Relaxed)) < horizon && lease.used.swap(false, Relaxed)
        };
        self.leases.lock().values().filter(is_due).cloned().collect()
    }

    pub fn recall(&self, home: MemberId, notice: &Notice) {
        let lease = self.lease(home);
        self.apply(&lease, &mut lease.progress.lock(), notice);
    }

    pub fn renew(&self, lease: &Lease, renewal: &Renewal, asked_at: Moment) {
        self.apply(lease, &mut lease.progress.lock(), &renewal.notice);
        lease.until.fetch_max((asked_at + at_most(renewal.lasts)).0, Release);
    }

    fn apply(&self, lease: &Lease, progress: &mut Progress, notice: &Notice) {
        for &(key, stamp) in &notice.recalls {
            self.shard(key).lock().edit(&key, |copy| {
                copy.granted.take_if(|granted| copy.lease.home == lease.home && *granted < stamp);
            });
            progress.newest_recall = progress.newest_recall.max(stamp);
        }
        lease.floor.fetch_max(notice.floor, Release);
        progress.applied = progress.applied.max(notice.stamp);
    }

    /// Keeps a copy. False if a recall or another view has overtaken the grant.
    pub fn install(&self, key: &ObjectKey, current: &Current, grant: &Grant, asked: &Asked) -> bool {
        let lease = self.lease(asked.home);
        if let Some(renewal) = &grant.renewal {
            self.renew(&lease, renewal, asked.at);
        }
        let granted = grant.renewal.as_ref().map(|renewal| renewal.notice.stamp);
        let rule = self.spec.lock().rule_index(key.as_str()).and_then(|index| index.try_into().ok());
        let progress = lease.progress.lock();
        let hash = key.key_hash();
        let mut shard = self.shard(hash).lock();
        let is_same_view = grant.epoch == asked.epoch && asked.epoch == self.epoch.load(Acquire);
        if !is_same_view || granted.is_some_and(|granted| granted < progress.newest_recall) {
            return false;
        }
        let copy = RecordCopy {
            key: key.clone(),
            current: current.clone(),
            lease: lease.clone(),
            version: grant.version,
            granted,
            fresh_until: asked.at + at_most(grant.fresh_for),
            rule,
        };
        shard.insert(hash, copy);
        while shard.evict(|_, _| true).is_some() {}
        true
    }

    /// Drops the copies of keys that have changed home or mode. A member that was out of the ring
    /// meanwhile drops all, since homes stopped waiting for it. So does a change of `revalidateAfter`
    /// or of the rules.
    pub fn take_view(&self, ring: &Ring) {
        let since = ring.view.member(self.id).map(|member| member.since);
        let (before, since_before) = std::mem::replace(&mut *self.taken.lock(), (ring.epoch(), since));
        let spec = &ring.view.spec;
        let old = std::mem::replace(&mut *self.spec.lock(), spec.clone());
        let has_same_terms = (old.origin.revalidate_after, &old.rules)
            == (spec.origin.revalidate_after, &spec.rules)
            && old.hugging_face == spec.hugging_face;
        let keeps_any = since.is_some() && since == since_before && has_same_terms;
        self.epoch.store(ring.epoch(), Release);
        for shard in &self.shards {
            shard.lock().retain(|&key, copy| {
                keeps_any && ring.unbroken_since(key, before).is_some_and(|home| home.id == copy.lease.home)
            });
        }
        self.leases.lock().retain(|&home, _| ring.view.member(home).is_some());
    }
}
