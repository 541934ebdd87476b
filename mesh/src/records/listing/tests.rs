//! What the lister's policy costs, against a bucket that answers at once.

use std::time::Duration;

use super::table::{Decision, Lister, Terms};
use crate::memory::Account;
use crate::origin::{Fingerprint, ListedPage};
use crate::spec::OriginSpec;
use crate::wire::records::Confirm;
use crate::{Moment, ObjectKey};

const PERIOD: Duration = Duration::from_secs(30);
const TERMS: Terms = Terms { period: PERIOD, page_cost: 12 };

struct Bench {
    lister: Lister,
    account: Account,
    /// Sorted.
    keys: Vec<ObjectKey>,
    records: u32,
    refuses: bool,
    now: Moment,
    heads: usize,
    pages: usize,
}

fn fingerprint(key: &ObjectKey) -> Fingerprint {
    Fingerprint::new(key, "etag", 1, 1)
}

fn another_origin() -> OriginSpec {
    OriginSpec { endpoint: Some("http://other".into()), ..OriginSpec::default() }
}

impl Bench {
    fn new(count: usize, limit: u64) -> Self {
        let key = |number| ObjectKey::new("b", &format!("é/{:04}/{number:07}.jpg", number / 10));
        let (account, keys) = (Account::new(limit), (0..count).map(key).collect());
        let (lister, now) = (Lister::new(&account, limit), Moment(1 << 50));
        Self { lister, account, keys, records: 1000, refuses: false, now, heads: 0, pages: 0 }
    }

    fn confirm(&self, number: usize) -> Confirm {
        let key = self.keys[number].clone();
        Confirm { fingerprint: fingerprint(&key), key, records: self.records }
    }

    fn page(&self, after: &ObjectKey) -> ListedPage {
        let rest = &self.keys[self.keys.partition_point(|key| key <= after)..];
        let more_after = (rest.len() > 1000).then(|| rest[999].key().to_owned());
        ListedPage { fingerprints: rest.iter().take(1000).map(fingerprint).collect(), more_after }
    }

    fn demand(&mut self, number: usize) {
        let confirm = self.confirm(number);
        self.lister.note(&confirm, TERMS, self.now);
        loop {
            match self.lister.decide(&confirm, TERMS, self.now) {
                Decision::Confirmed(_) => return,
                Decision::Head => break,
                Decision::Listing { start, done } => {
                    let ticket = start.expect("no page is in flight");
                    let page = (!self.refuses).then(|| self.page(&ticket.after));
                    self.pages += 1;
                    self.lister.finish(&ticket, page, TERMS, self.now);
                    if done.is_none() {
                        break;
                    }
                }
            }
        }
        self.heads += 1;
    }

    /// Demands `count` keys from `first` on, `step` apart and shuffled, and lets a period pass.
    /// Returns the HEADs and the pages that it took.
    fn epoch(&mut self, first: usize, count: usize, step: usize) -> (usize, usize) {
        (0..count).for_each(|index| self.demand(first + index * 7919 % count * step));
        self.now = self.now + PERIOD;
        (std::mem::take(&mut self.heads), std::mem::take(&mut self.pages))
    }
}

#[test]
fn a_small_data_set_deep_in_a_large_bucket_takes_one_page() {
    let mut bench = Bench::new(50_000, 8 << 20);
    assert_eq!(bench.epoch(31_200, 300, 1), (19, 1));
    assert_eq!(bench.epoch(31_200, 300, 1), (0, 1));
}

#[test]
fn a_page_that_starts_too_low_is_followed_by_one_at_the_lowest_demand() {
    let mut bench = Bench::new(50_000, 8 << 20);
    let (heads, pages) = bench.epoch(29_850, 300, 1);
    assert!(heads < 50 && pages == 2, "{heads} HEADs, {pages} pages");
}

#[test]
fn a_large_data_set_is_listed_from_its_savings() {
    let mut bench = Bench::new(50_000, 32 << 20);
    for _ in 0..2 {
        let (heads, pages) = bench.epoch(0, 50_000, 1);
        assert!(heads < 2500 && pages < 75, "{heads} HEADs, {pages} pages");
    }
}

#[test]
fn few_keys_or_few_records_are_never_listed() {
    let mut bench = Bench::new(1000, 8 << 20);
    (0..3).for_each(|_| assert_eq!(bench.epoch(0, 19, 1), (19, 0)));
    let mut bench = Bench { records: 100, ..Bench::new(1000, 8 << 20) };
    (0..3).for_each(|_| assert_eq!(bench.epoch(0, 100, 1), (100, 0)));
}

#[test]
fn pages_that_do_not_pay_or_are_refused_become_rare() {
    for (refuses, most) in [(false, 18), (true, 7)] {
        let mut bench = Bench { refuses, ..Bench::new(200_000, 8 << 20) };
        let pages: usize = (0..100).map(|_| bench.epoch(0, 100, 2000).1).sum();
        assert!((1..=most).contains(&pages), "{pages} pages");

        bench.refuses = false;
        bench.now = bench.now + PERIOD * 64;
        assert_eq!(bench.epoch(150_100, 300, 1), (if refuses { 19 } else { 20 }, 1));
    }
}

#[test]
fn a_page_confirms_only_its_own_fingerprints_and_is_as_old_as_its_request() {
    let mut bench = Bench::new(100, 8 << 20);
    (0..19).for_each(|number| bench.demand(number));
    let (confirm, start, second) = (bench.confirm(99), bench.now, Duration::from_secs(1));
    bench.lister.note(&confirm, TERMS, start);
    let Decision::Listing { start: Some(ticket), .. } = bench.lister.decide(&confirm, TERMS, start) else {
        panic!("the twentieth demand lists")
    };
    let Decision::Listing { start: None, done: Some(mut done) } = bench.lister.decide(&confirm, TERMS, start)
    else {
        panic!("the next one waits")
    };
    bench.lister.finish(&ticket, Some(bench.page(&ticket.after)), TERMS, start + second);
    assert_eq!(done.try_recv(), Err(tokio::sync::oneshot::error::TryRecvError::Closed));

    let changed = Confirm { fingerprint: Fingerprint::new(&confirm.key, "etag", 1, 2), ..confirm.clone() };
    let lister = &mut bench.lister;
    assert!(matches!(lister.decide(&confirm, TERMS, start + second), Decision::Confirmed(at) if at == start));
    assert!(matches!(lister.decide(&changed, TERMS, start + second), Decision::Head));

    // The page has aged, and the answer to its successor is of an origin that is no longer in use.
    let Decision::Listing { start: Some(ticket), .. } = lister.decide(&confirm, TERMS, start + PERIOD) else {
        panic!("an old page is listed again")
    };
    lister.take_origin(&another_origin());
    bench.lister.finish(&ticket, Some(bench.page(&ticket.after)), TERMS, start + PERIOD);
    assert!(matches!(bench.lister.decide(&confirm, TERMS, start + PERIOD), Decision::Listing { .. }));
}

#[test]
fn memory_is_bounded_and_given_back() {
    let mut bench = Bench::new(20_000, 100_000);
    for number in 0..20_000 {
        bench.demand(number);
        assert!(bench.account.used() <= 100_000);
    }
    assert!(bench.account.used() > 90_000);
    bench.lister.expire(bench.now + PERIOD * 2);
    assert!(bench.account.used() < 2000);
    bench.lister.take_origin(&another_origin());
    assert_eq!(bench.account.used(), 0);
}
