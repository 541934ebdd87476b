//! The races between a home's table and a holder's, each spelled out.

use std::sync::Arc;
use std::time::Duration;

use super::copies::{Asked, Copies};
use super::home::{Hint, Home, Lookup};
use crate::host::Safeguards;
use crate::memory::Memory;
use crate::origin::Fingerprint;
use crate::ring::Ring;
use crate::ring::tests::{member, view};
use crate::wire::records::{Current, Grant};
use crate::{Content, Freshness, MemberId, Moment, ObjectKey, Record};

const TERM: Duration = Duration::from_secs(3);
const SETTLING: Duration = Duration::from_secs(10);
const WRITE: (MemberId, u64) = (MemberId { pod: crate::PodId(9), incarnation: 1 }, 1);

/// Member 0 is home to every key, and member 1 holds copies.
struct Pair {
    home: Home,
    copies: Copies,
    memory: Memory,
    now: Moment,
}

fn key(number: u32) -> ObjectKey {
    ObjectKey::new("bucket", &number.to_string())
}

fn version(name: &'static str) -> Current {
    Current { record: Arc::new(Record { headers: name.into(), content: None }), stripe: None }
}

impl Pair {
    fn new() -> Self {
        let (memory, safeguards) = (Memory::new(1 << 20), Safeguards::default());
        let ring = Arc::new(Ring::new(view(&[1])));
        let mut home = Home::new(member(0), memory.records.share(64 << 10), safeguards);
        let copies = Copies::new(member(1), &memory.records, 256 << 10, safeguards);
        home.take_view(&ring);
        copies.take_view(&ring);
        Self { home, copies, memory, now: Moment(1) }
    }

    fn look_up(&mut self, key: &ObjectKey) -> Lookup {
        self.home.look_up(key, Freshness::Cached, 1, self.now)
    }

    fn begin_check(&mut self, key: &ObjectKey) {
        assert!(matches!(self.look_up(key), Lookup::Checking { start: true, .. }));
        self.home.begin_check(key, Some(1), self.now);
    }

    /// Whether the origin's answer was cached.
    fn check(&mut self, key: &ObjectKey) -> bool {
        self.begin_check(key);
        self.home.end_check(key, Some(&mut version("one")), None, self.now).0.cached
    }

    fn grant(&mut self, key: &ObjectKey) -> (Current, Grant) {
        assert!(self.check(key));
        let Lookup::Cached(current) = self.look_up(key) else { panic!("the record is not cached") };
        let grant = self.home.grant(key, &current, member(1), self.now + TERM, self.now).unwrap();
        (current, grant)
    }

    fn install(&self, key: &ObjectKey, (current, grant): &(Current, Grant)) -> bool {
        self.copies.install(key, current, grant, &Asked { home: member(0), epoch: 1, at: self.now })
    }

    fn open(&mut self, key: &ObjectKey) -> Vec<super::PendingRecall> {
        let keys = [key.clone()];
        self.home.open(WRITE, &keys, SETTLING, 1, self.now).unwrap();
        self.home.pending_recalls(&keys, self.now)
    }

    fn is_usable(&self, key: &ObjectKey) -> bool {
        self.copies.usable(key.as_str(), self.now, || Moment::NEVER, |_, _| ()).is_some()
    }
}

#[test]
fn an_answer_that_a_write_overlapped_is_neither_cached_nor_shared_with_later_readers() {
    let (mut pair, key) = (Pair::new(), key(0));
    pair.begin_check(&key);
    pair.open(&key);
    pair.home.close(WRITE, &key, pair.now);
    assert!(matches!(pair.look_up(&key), Lookup::Checking { start: false, .. }));

    let (outcome, more) = pair.home.end_check(&key, Some(&mut version("old")), None, pair.now);
    assert_eq!((outcome.cached, outcome.waiters.len(), more), (false, 1, true));
}

#[test]
fn a_write_that_never_closes_keeps_its_key_uncertain_for_the_settling_time() {
    let (mut pair, key) = (Pair::new(), key(0));
    pair.open(&key);
    pair.now = pair.now + SETTLING - Duration::from_nanos(1);
    assert!(!pair.check(&key));
    pair.now = pair.now + Duration::from_nanos(1);
    assert!(pair.check(&key));
}

#[test]
fn a_grant_that_its_own_recall_overtakes_is_not_kept() {
    let (mut pair, key) = (Pair::new(), key(0));
    let granted = pair.grant(&key);
    let pending_recalls = pair.open(&key);
    pair.copies.recall(member(0), &pending_recalls[0].notice);
    assert!(!pair.install(&key, &granted));
    assert!(!pair.is_usable(&key));
}

#[test]
fn a_holder_that_missed_a_recall_gets_it_with_its_next_lease() {
    let (mut pair, [written, other]) = (Pair::new(), [key(0), key(1)]);
    for key in [&written, &other] {
        let granted = pair.grant(key);
        assert!(pair.install(key, &granted) && pair.is_usable(key));
    }
    pair.now = pair.open(&written)[0].lease_until;
    assert!(!pair.is_usable(&written) && !pair.is_usable(&other));

    let renewal = pair.home.renew(member(1), pair.now + TERM, pair.now);
    pair.copies.renew(&pair.copies.lease(member(0)), &renewal, pair.now);
    assert!(!pair.is_usable(&written) && pair.is_usable(&other));
}

#[test]
fn a_write_waits_for_the_holders_of_a_record_that_its_home_has_evicted() {
    let mut pair = Pair::new();
    let granted = pair.grant(&key(0));
    pair.install(&key(0), &granted);
    (1..1000).for_each(|number| assert!(pair.check(&key(number))));
    assert!(pair.home.count() < 200 && pair.memory.records.used() < 66 << 10);

    assert!(pair.is_usable(&key(0)));
    let pending_recalls = pair.open(&key(0));
    pair.copies.recall(member(0), &pending_recalls[0].notice);
    assert!(!pair.is_usable(&key(0)));
}

#[test]
fn a_holder_that_owes_too_many_recalls_is_told_to_drop_everything() {
    let mut pair = Pair::new();
    let granted = pair.grant(&key(0));
    pair.install(&key(0), &granted);
    for number in 1..600 {
        pair.grant(&key(number));
        pair.home.invalidate(&crate::Scope::Key(key(number)), pair.now);
    }
    let pending_recalls = pair.open(&key(5000));
    assert!(pending_recalls[0].notice.recalls.len() < 100 && pair.is_usable(&key(0)));
    pair.copies.recall(member(0), &pending_recalls[0].notice);
    assert!(!pair.is_usable(&key(0)));
}

#[test]
fn a_listing_extends_only_a_record_that_has_merely_aged_and_only_to_its_own_moment() {
    let (mut pair, key, period) = (Pair::new(), key(1), Duration::from_secs(30));
    let fingerprint = Some(Fingerprint::new(&key, "one", 0, 0));
    let content = Some(Content::new(&Default::default(), &key, "one".into(), 0));
    let current = Current { record: Arc::new(Record { headers: "one".into(), content }), stripe: None };
    let may_list = |pair: &mut Pair, freshness| {
        pair.home.look_up(&key, freshness, 1, pair.now);
        matches!(pair.home.begin_check(&key, Some(1), pair.now).0, Hint::Aged(_))
    };
    let end =
        |pair: &mut Pair| drop(pair.home.end_check(&key, Some(&mut current.clone()), fingerprint, pair.now));
    assert!(!may_list(&mut pair, Freshness::Cached));
    end(&mut pair);
    assert!(!may_list(&mut pair, Freshness::Revalidate));
    end(&mut pair);

    pair.now = pair.now + period * 2;
    assert!(may_list(&mut pair, Freshness::Cached));
    assert!(pair.home.backdate_check(&key, pair.now - period, pair.now).is_none());
    assert!(pair.home.backdate_check(&key, pair.now - period / 2, pair.now).is_some());
    end(&mut pair);
    assert!(matches!(pair.look_up(&key), Lookup::Cached(_)));

    pair.now = pair.now + period / 2;
    assert!(may_list(&mut pair, Freshness::Cached));
    pair.home.open(WRITE, std::slice::from_ref(&key), SETTLING, 1, pair.now).unwrap();
    assert!(pair.home.backdate_check(&key, pair.now, pair.now).is_none());
}
