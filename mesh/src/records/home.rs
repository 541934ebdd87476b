//! The records that this member is home to.
//!
//! A record is cached only if the origin gave it while no write to the key was open, and it stays
//! cached only until the next one opens. So a cached record is always the current one.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::oneshot;

use super::clock_map::{ClockMap, Weigh};
use super::generations::{is_generation, lists_any_of};
use super::groups::{Groups, HolderId, PendingRecall};
use crate::host::{Safeguard, Safeguards};
use crate::memory::Share;
use crate::origin::{Fingerprint, OriginError};
use crate::ring::Ring;
use crate::spec::Coherence;
use crate::timing::at_most;
use crate::view::Epoch;
use crate::wire::explain::RecordReport;
use crate::wire::records::{Current, Grant, Renewal, Stamp};
use crate::{Content, Freshness, KeyHash, MemberId, Moment, ObjectKey, Record, Scope};

/// How far open writes may take the table past its share before new ones are refused.
const OPEN_WRITES_OVERDRAFT: u64 = 4 << 20;
/// Under `revalidateAfter: Never`.
const ABSENCE_TRUSTED_FOR: Duration = Duration::from_secs(30);

pub struct Home {
    id: MemberId,
    ring: Option<Arc<Ring>>,
    entries: ClockMap<ObjectKey, Entry>,
    groups: Groups,
    groups_charged: u64,
    safeguards: Safeguards,
}

#[derive(Default)]
struct Entry {
    key_len: u16,
    /// The last version seen. Once it is not `valid`, it is only a hint.
    last: Option<Current>,
    valid: Option<Validity>,
    /// A write has closed since `last` was seen.
    written: bool,
    hold: Option<Hold>,
    group: Vec<HolderId>,
    activity: Option<Box<Activity>>,
}

#[derive(Clone, Copy)]
struct Validity {
    version: Stamp,
    checked_at: Moment,
    /// What a listing must show to extend it, if one may.
    fingerprint: Option<Fingerprint>,
}

/// What only a few entries have at any time.
#[derive(Default)]
struct Activity {
    writes: Vec<OpenWrite>,
    /// The question that the origin is being asked.
    check: Option<Check>,
    /// Readers for whom that question was sent too early.
    queued: Vec<Waiter>,
    /// One of those wants the origin's own word, so a listing will not do.
    must_ask: bool,
    /// Under `Update`, those who lost their copies to the open writes.
    to_update: Vec<HolderId>,
}

struct OpenWrite {
    id: (MemberId, u64),
    until: Moment,
}

struct Check {
    sent_at: Moment,
    /// The key has been unable to change since the question was sent.
    undisturbed: bool,
    waiters: Vec<Waiter>,
}

/// Why write-back has a key to itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    /// A writer owns it, and only that writer knows its version.
    Owned,
    /// Its record is the ring's, not the origin's.
    Dirty,
    /// The origin has its version, but the ring is not yet rid of it.
    Flushed,
}

/// Why a key cannot be written now.
#[derive(Debug, PartialEq, Eq)]
pub enum Blocked {
    /// The view is not the one that the caller checked its authority under.
    ViewChanged,
    Held(Vec<ObjectKey>),
    OpenWrite,
    Full,
}

/// The bytes that came with a record.
#[derive(Clone, Default)]
pub struct Fetched {
    /// The origin was asked for bytes too.
    pub was_get: bool,
    /// Block 0, if it has arrived.
    pub block: Option<Bytes>,
}

/// What the origin said.
pub type Checked = Result<(Current, Fetched), OriginError>;
type Waiter = oneshot::Sender<Checked>;

pub enum Lookup {
    Cached(Current),
    /// The origin's answer will come here. If `start`, the caller runs the key's checks.
    Checking {
        answer: oneshot::Receiver<Checked>,
        start: bool,
    },
    Owned,
    ViewChanged,
}

/// What a home remembers that helps to choose between a HEAD and a GET.
#[derive(Clone, Copy)]
pub enum Hint {
    None,
    LikelyUnchanged,
    /// Also, the record is still valid, so a listing that shows this may extend it.
    Aged(Fingerprint),
    /// Through the cache, since the last check.
    Written,
    WasAbsent,
}

/// What became of the origin's answer.
#[derive(Default)]
pub struct CheckOutcome {
    pub cached: bool,
    /// The record that it supersedes.
    pub replaced: Option<Arc<Record>>,
    /// That record was still being served, so somebody wrote to the origin directly.
    pub outside_change: bool,
    pub waiters: Vec<Waiter>,
}

/// How long the origin's word about `key` is taken. A generation lasts until a write voids it.
fn period(ring: &Ring, key: &ObjectKey) -> Duration {
    if is_generation(key) { Duration::MAX } else { ring.view.spec.revalidate_after_for(key.as_str()) }
}

/// `Never` says that objects do not change, not that no more will be made.
fn trusted_for(ring: &Ring, key: &ObjectKey, current: &Current) -> Duration {
    match period(ring, key) {
        Duration::MAX if current.record.content.is_none() && !is_generation(key) => {
            Some(ring.view.spec.revalidate_after())
                .filter(|&it| it != Duration::MAX)
                .unwrap_or(ABSENCE_TRUSTED_FOR)
        }
        period => period,
    }
}

/// A check can hang for minutes, while its readers come and go.
fn enqueue(waiters: &mut Vec<Waiter>, waiter: Waiter) {
    if waiters.len() == waiters.capacity() {
        waiters.retain(|waiter| !waiter.is_closed());
    }
    waiters.push(waiter);
}

impl Weigh for Entry {
    fn footprint(&self) -> u64 {
        let activity =
            self.activity.as_ref().map_or(0, |activity| size_of::<Activity>() + 64 * activity.writes.len());
        let own = 32 + usize::from(self.key_len) + size_of::<HolderId>() * self.group.capacity() + activity;
        own as u64 + self.last.as_ref().map_or(0, Current::footprint)
    }
}

impl Entry {
    fn activity(&mut self) -> &mut Activity {
        self.activity.get_or_insert_default()
    }

    fn has_open_write(&self, now: Moment) -> bool {
        self.activity.as_ref().is_some_and(|activity| activity.writes.iter().any(|write| now < write.until))
    }

    fn is_checking(&self) -> bool {
        self.activity.as_ref().is_some_and(|activity| activity.check.is_some() || !activity.queued.is_empty())
    }

    fn is_idle(&self, now: Moment) -> bool {
        self.hold.is_none() && !self.is_checking() && !self.has_open_write(now)
    }

    /// Stops serving the record, recalls its copies and discards the check in flight.
    fn void(&mut self, key: &ObjectKey, groups: &mut Groups) {
        self.valid = None;
        groups.recall(key.key_hash(), &std::mem::take(&mut self.group));
        if let Some(check) = self.activity.as_mut().and_then(|activity| activity.check.as_mut()) {
            check.undisturbed = false;
        }
    }
}

impl Home {
    pub fn new(id: MemberId, share: Share, safeguards: Safeguards) -> Self {
        Self {
            id,
            ring: None,
            entries: ClockMap::new(share),
            groups: Groups::default(),
            groups_charged: 0,
            safeguards,
        }
    }

    pub fn count(&self) -> usize {
        self.entries.count()
    }

    fn ring_at(&self, epoch: Epoch) -> Option<Arc<Ring>> {
        self.ring.clone().filter(|ring| ring.epoch() == epoch)
    }

    /// Drops the records of keys that have had another home, or another mode, since the last view.
    pub fn take_view(&mut self, ring: &Arc<Ring>) {
        let Some(before) = self.ring.replace(ring.clone()) else { return };
        self.entries.retain(|key, entry| {
            if ring.unbroken_since(key.key_hash(), before.epoch()).is_some_and(|home| home.id == self.id) {
                return true;
            }
            entry.void(key, &mut self.groups);
            entry.hold = None;
            entry.is_checking() || entry.activity.as_ref().is_some_and(|activity| !activity.writes.is_empty())
        });
    }

    /// Changes a key's entry, which is made if need be, then restores the table's limit.
    fn edit<T: Default>(
        &mut self,
        key: &ObjectKey,
        now: Moment,
        change: impl FnOnce(&mut Entry, &mut Groups) -> T,
    ) -> T {
        if self.entries.peek(key).is_none() {
            self.entries
                .insert(key.clone(), Entry { key_len: key.as_str().len() as u16, ..Entry::default() });
        }
        let edited = self.entries.edit(key, |entry| {
            let result = change(entry, &mut self.groups);
            if entry.is_idle(now) {
                entry.activity = None;
            }
            (result, entry.is_idle(now) && entry.last.is_none())
        });
        let (result, is_empty) = edited.unwrap_or_default();
        if is_empty {
            self.entries.remove(key);
        }
        // An evicted record's group is not told at once: the recall rides on its next message.
        // A generation stays, since all its pages would go with it.
        while let Some((evicted, entry)) =
            self.entries.evict(|other, entry| other != key && entry.is_idle(now) && !is_generation(other))
        {
            self.groups.recall(evicted.key_hash(), &entry.group);
        }
        let footprint = self.groups.footprint();
        self.entries.share().adjust(std::mem::replace(&mut self.groups_charged, footprint), footprint);
        result
    }

    pub fn look_up(&mut self, key: &ObjectKey, freshness: Freshness, epoch: Epoch, now: Moment) -> Lookup {
        let Some(ring) = self.ring_at(epoch) else { return Lookup::ViewChanged };
        if let Some(entry) = self.entries.get(key) {
            let is_fresh = |last: &Current, valid: Validity| {
                freshness == Freshness::Cached && now < valid.checked_at + trusted_for(&ring, key, last)
            };
            match (entry.hold, &entry.last) {
                (Some(Hold::Owned), _) => return Lookup::Owned,
                (Some(Hold::Dirty), Some(last)) => return Lookup::Cached(last.clone()),
                (None, Some(last)) if entry.valid.is_some_and(|valid| is_fresh(last, valid)) => {
                    return Lookup::Cached(last.clone());
                }
                _ => {}
            }
        }
        let (waiter, answer) = oneshot::channel();
        let start = self.edit(key, now, |entry, _| {
            let start = !entry.is_checking();
            let activity = entry.activity();
            activity.must_ask |= freshness != Freshness::Cached;
            match &mut activity.check {
                // Otherwise the answer could predate a write that was acknowledged before this read.
                Some(check)
                    if check.undisturbed
                        && freshness == Freshness::Cached
                        && now < check.sent_at + period(&ring, key) =>
                {
                    enqueue(&mut check.waiters, waiter);
                }
                _ => enqueue(&mut activity.queued, waiter),
            }
            start
        });
        Lookup::Checking { answer, start }
    }

    /// Starts the check that the queued readers wait for. `certain_at` is the view, if any, under
    /// which this member knows of every write to the key that may still commit.
    pub fn begin_check(&mut self, key: &ObjectKey, certain_at: Option<Epoch>, now: Moment) -> (Hint, bool) {
        let is_certain = certain_at.is_some_and(|epoch| self.ring_at(epoch).is_some());
        let trusting = !self.safeguards.keeps(Safeguard::UncertainState);
        let begun = self.edit(key, now, |entry, _| {
            let undisturbed = entry.hold.is_none() && (trusting || is_certain && !entry.has_open_write(now));
            let activity = entry.activity();
            activity.check =
                Some(Check { sent_at: now, undisturbed, waiters: std::mem::take(&mut activity.queued) });
            let may_list = !std::mem::take(&mut activity.must_ask) && undisturbed;
            let fingerprint = entry.valid.and_then(|valid| valid.fingerprint).filter(|_| may_list);
            let hint = match &entry.last {
                None => Hint::None,
                Some(_) if entry.written => Hint::Written,
                Some(last) if last.record.content.is_none() => Hint::WasAbsent,
                Some(_) => fingerprint.map_or(Hint::LikelyUnchanged, Hint::Aged),
            };
            entry.written = false;
            Some((hint, undisturbed))
        });
        begun.unwrap_or((Hint::None, false))
    }

    /// A page that was requested at `listed_at` shows the record of a [`Hint::Aged`]. Returns that
    /// record as the check's answer, unless it has been voided or the page is too old for a reader now.
    pub fn backdate_check(&mut self, key: &ObjectKey, listed_at: Moment, now: Moment) -> Option<Current> {
        let period = period(self.ring.as_ref()?, key);
        self.entries.edit(key, |entry| {
            let known_at = listed_at.max(entry.valid?.checked_at);
            let check = entry.activity.as_mut()?.check.as_mut().filter(|_| now < known_at + period)?;
            check.sent_at = known_at;
            entry.last.clone()
        })?
    }

    /// The record of `key`, unless it has been voided. It may have aged.
    pub fn valid_record(&self, key: &ObjectKey) -> Option<&Record> {
        let entry = self.entries.peek(key)?;
        entry.valid.and(entry.last.as_ref()).map(|last| &*last.record)
    }

    /// The record of an object, if it has aged and its rule's `staleIfError` still lets it be served.
    pub fn stale(&self, key: &ObjectKey, now: Moment) -> Option<Current> {
        let ring = self.ring.as_ref()?;
        let allowed = ring.view.spec.stale_if_error_for(key.as_str())?;
        let entry = self.entries.peek(key).filter(|entry| entry.hold.is_none())?;
        let aged_at = entry.valid?.checked_at + period(ring, key);
        let is_stale = (aged_at..aged_at + at_most(allowed)).contains(&now);
        entry.last.clone().filter(|last| is_stale && last.record.content.is_some())
    }

    /// What is known about `key`, for a person. It does not count as a use.
    pub fn report(&self, key: &ObjectKey, now: Moment) -> RecordReport {
        let Some((ring, entry)) = self.ring.as_ref().zip(self.entries.peek(key)) else {
            return RecordReport::None;
        };
        match (entry.hold, &entry.last, entry.valid) {
            (Some(Hold::Dirty), Some(last), _) => RecordReport::Unflushed(last.record.content.clone()),
            (None, Some(last), Some(Validity { checked_at, .. })) => RecordReport::Cached {
                content: last.record.content.clone(),
                age: now.since(checked_at),
                is_fresh: now < checked_at + trusted_for(ring, key, last),
            },
            (hold, ..) if hold == Some(Hold::Owned) || entry.has_open_write(now) => RecordReport::Changing,
            _ => RecordReport::None,
        }
    }

    /// The version that the key had when it was last described, valid or not.
    pub fn last_content(&self, key: &ObjectKey) -> Option<Content> {
        self.entries.peek(key)?.last.as_ref()?.record.content.clone()
    }

    /// Ends the check with the origin's answer, if it gave one. Also says whether readers are
    /// queued for another, which the caller then begins.
    pub fn end_check(
        &mut self,
        key: &ObjectKey,
        found: Option<&mut Current>,
        fingerprint: Option<Fingerprint>,
        now: Moment,
    ) -> (CheckOutcome, bool) {
        self.edit(key, now, |entry, groups| {
            let more = !entry.activity().queued.is_empty();
            let Some(check) = entry.activity().check.take() else { return (CheckOutcome::default(), more) };
            let mut outcome = CheckOutcome { waiters: check.waiters, ..CheckOutcome::default() };
            let Some(found) = found.filter(|_| entry.hold != Some(Hold::Dirty)) else {
                return (outcome, more);
            };
            match entry.last.as_ref().filter(|last| **last == *found) {
                // The same allocation, so that a grant can tell that it is of the cached record.
                Some(same) => *found = same.clone(),
                None => {
                    outcome.outside_change = entry.valid.is_some();
                    outcome.replaced = entry.last.replace(found.clone()).map(|last| last.record);
                    entry.void(key, groups);
                }
            }
            if check.undisturbed {
                debug_assert!(entry.hold.is_none(), "the origin's record of a dirty key is being cached");
                let version = entry.valid.map_or_else(|| groups.tick(), |valid| valid.version);
                entry.valid = Some(Validity { version, checked_at: check.sent_at, fingerprint });
                outcome.cached = true;
            }
            (outcome, more)
        })
    }

    /// Lets `reader` keep a copy of `current`, if that is still the cached record. A lease ends no
    /// later than `lease_until`.
    pub fn grant(
        &mut self,
        key: &ObjectKey,
        current: &Current,
        reader: MemberId,
        lease_until: Moment,
        now: Moment,
    ) -> Option<Grant> {
        let ring = self.ring.clone()?;
        let entry = self.entries.peek(key)?;
        let is_same = entry.last.as_ref().is_some_and(|last| Arc::ptr_eq(&last.record, &current.record));
        let valid = entry.valid.filter(|_| is_same)?;
        debug_assert!(
            !entry.has_open_write(now) || !self.safeguards.keeps(Safeguard::UncertainState),
            "a record is being granted while a write to its key is open"
        );
        let checked_at = if entry.hold == Some(Hold::Dirty) { now } else { valid.checked_at };
        let renewal = match ring.view.spec.coherence {
            Coherence::SingleCopy => return None,
            Coherence::Validate => None,
            Coherence::Invalidate | Coherence::Update | Coherence::Ownership => {
                self.edit(key, now, |entry, groups| {
                    let (holder_id, renewal) = groups.renew(reader, now, lease_until);
                    if !entry.group.contains(&holder_id) {
                        entry.group.retain(|&holder_id| groups.knows(holder_id));
                        entry.group.push(holder_id);
                    }
                    Some(renewal)
                })
            }
        };
        let fresh_for = (checked_at + trusted_for(&ring, key, current)).since(now);
        Some(Grant { epoch: ring.epoch(), version: valid.version, fresh_for, renewal })
    }

    pub fn renew(&mut self, holder: MemberId, lease_until: Moment, now: Moment) -> Renewal {
        self.groups.renew(holder, now, lease_until).1
    }

    pub fn acknowledge(&mut self, holder: MemberId, applied: Stamp) {
        self.groups.acknowledge(holder, applied);
    }

    pub fn forget_departed(&mut self, now: Moment) {
        if let Some(ring) = &self.ring {
            self.groups.forget_departed(&ring.view, now);
        }
    }

    /// Those who may still be using a recalled copy of one of `keys`.
    pub fn pending_recalls(&self, keys: &[ObjectKey], now: Moment) -> Vec<PendingRecall> {
        let hashes: Vec<KeyHash> = keys.iter().map(ObjectKey::key_hash).collect();
        self.groups.pending_recalls(Some(&hashes), now)
    }

    /// Makes `keys` uncertain until the write closes, or `span` has passed.
    pub fn open(
        &mut self,
        id: (MemberId, u64),
        keys: &[ObjectKey],
        span: Duration,
        epoch: Epoch,
        now: Moment,
    ) -> Result<(), Blocked> {
        let ring = self.ring_at(epoch).ok_or(Blocked::ViewChanged)?;
        let is_held = |key: &&ObjectKey| self.entries.peek(*key).is_some_and(|entry| entry.hold.is_some());
        let held: Vec<ObjectKey> = keys.iter().filter(is_held).cloned().collect();
        if !held.is_empty() {
            return Err(Blocked::Held(held));
        }
        let is_full = self.entries.share().excess() > OPEN_WRITES_OVERDRAFT;
        if is_full && self.entries.evict(|_, entry| entry.is_idle(now) && entry.group.is_empty()).is_none() {
            return Err(Blocked::Full);
        }
        for key in keys {
            self.edit(key, now, |entry, groups| {
                if ring.view.spec.coherence == Coherence::Update && !is_generation(key) {
                    let group = entry.group.clone();
                    entry.activity().to_update.extend(group);
                }
                entry.void(key, groups);
                let writes = &mut entry.activity().writes;
                writes.retain(|write| now < write.until && write.id != id);
                writes.push(OpenWrite { id, until: now + span });
            });
        }
        Ok(())
    }

    /// Ends a write. It installs nothing, since writes do not close in the order they commit: the
    /// next read asks the origin. Returns those to send the new version to, if it was the last.
    pub fn close(&mut self, id: (MemberId, u64), key: &ObjectKey, now: Moment) -> Vec<MemberId> {
        self.edit(key, now, |entry, groups| {
            entry.written = true;
            let activity = entry.activity();
            activity.writes.retain(|write| now < write.until && write.id != id);
            if !activity.writes.is_empty() {
                return Vec::new();
            }
            activity.to_update.drain(..).filter_map(|holder_id| groups.member(holder_id)).collect()
        })
    }

    /// Forgets what the origin has said about `scope`. Returns every pending recall.
    pub fn invalidate(&mut self, scope: &Scope, now: Moment) -> Vec<PendingRecall> {
        let is_affected = |key: &&ObjectKey| scope.covers(key) || lists_any_of(key, scope);
        let keys: Vec<ObjectKey> = self.entries.keys().filter(is_affected).cloned().collect();
        for key in keys {
            self.edit(&key, now, |entry, groups| {
                if entry.hold != Some(Hold::Dirty) {
                    entry.void(&key, groups);
                }
            });
        }
        self.groups.pending_recalls(None, now)
    }

    /// Voids the record of `key` and the check in flight, unless there is a record and it `agrees` with what
    /// an app has seen. Returns whether it did.
    pub fn void_unless(&mut self, key: &ObjectKey, now: Moment, agrees: impl Fn(&Current) -> bool) -> bool {
        let is_suspect = self.entries.peek(key).is_some_and(|entry| {
            entry.hold.is_none() && !entry.valid.and(entry.last.as_ref()).is_some_and(agrees)
        });
        if is_suspect {
            self.edit(key, now, |entry, groups| entry.void(key, groups));
        }
        is_suspect
    }

    /// Takes a key for a delayed write, unless a write through to the origin may still commit.
    /// Returns the group that has lost its copies.
    pub fn hold_for_writer(
        &mut self,
        key: &ObjectKey,
        epoch: Epoch,
        now: Moment,
    ) -> Result<Vec<MemberId>, Blocked> {
        self.ring_at(epoch).ok_or(Blocked::ViewChanged)?;
        let Some(entry) = self.entries.peek(key) else {
            self.set_hold(key, Some(Hold::Owned), None, now);
            return Ok(Vec::new());
        };
        if entry.has_open_write(now) {
            return Err(Blocked::OpenWrite);
        }
        let group = entry.group.iter().filter_map(|&holder_id| self.groups.member(holder_id)).collect();
        self.set_hold(key, Some(Hold::Owned), None, now);
        Ok(group)
    }

    /// Follows write-back's state for a key. `dirty` is the version to serve under [`Hold::Dirty`].
    pub fn set_hold(&mut self, key: &ObjectKey, hold: Option<Hold>, dirty: Option<Current>, now: Moment) {
        self.edit(key, now, |entry, groups| {
            entry.void(key, groups);
            entry.hold = hold;
            if dirty.is_some() {
                entry.last = dirty;
                entry.written = false;
                entry.valid = Some(Validity { version: groups.tick(), checked_at: now, fingerprint: None });
            }
        });
    }
}
