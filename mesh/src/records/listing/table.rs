//! A lister's table: the pages that it has, and which to list next.
//!
//! Pages cover stretches of `bucket/key` paths, and gaps lie between them. A page that is too old to
//! use keeps its stretch, which is known to cost one request. A gap may hide any number of keys.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::time::Duration;

use tokio::sync::oneshot;

use super::budget::Budget;
use super::demands::Demands;
use crate::memory::{Account, Share};
use crate::origin::{Fingerprint, ListedPage};
use crate::spec::OriginSpec;
use crate::wire::records::Confirm;
use crate::{Map, Moment, ObjectKey};

const MAX_IN_FLIGHT: usize = 4;
const MAX_WAITERS: usize = 4096;
const MAX_BUCKETS: usize = 256;
/// What a page takes beside its paths and its fingerprints.
const PAGE_BYTES: usize = 192;

/// What a page is good for, and what it costs.
#[derive(Clone, Copy)]
pub struct Terms {
    /// `revalidateAfter`.
    pub period: Duration,
    /// In HEADs.
    pub page_cost: u32,
}

impl Terms {
    /// How many distinct keys of a stretch must be in demand for it to be listed.
    fn min_demands(self) -> usize {
        (self.page_cost as usize * 5 / 3).max(1)
    }

    /// A ring with fewer records could not win back the cost of finding out where they lie.
    pub fn min_records(self) -> u64 {
        u64::from(self.page_cost) * 16
    }

    /// Demands count for over a period, since a key that is always read is demanded once in each.
    fn horizon(self, now: Moment) -> Moment {
        now - self.period - self.period / 2
    }

    /// A page is not used to the end of its period: drift and the way back would leave nothing of it.
    fn is_fresh(self, page: &Page, now: Moment) -> bool {
        now.since(page.requested_at) < self.period - self.period / 8
    }
}

pub struct Lister {
    origin: OriginSpec,
    demands: Demands,
    /// By the path that each starts after. They never overlap.
    pages: BTreeMap<String, Page>,
    pages_share: Share,
    buckets: Map<String, Bucket>,
    in_flight: Vec<Flight>,
    tickets: u64,
    /// Those of the last demand.
    terms: Option<Terms>,
}

struct Page {
    last: String,
    requested_at: Moment,
    /// Sorted. Each is a digest of its key too.
    fingerprints: Vec<Fingerprint>,
}

struct Bucket {
    budget: Budget,
    /// The last page in a gap covered none of the gap's demands.
    has_missed: bool,
    /// Pages in gaps cover so few of the demands that waiting for one would mostly be in vain.
    is_sparse: bool,
}

/// The paths above `after` and up to `last`: those of one page, or of one gap.
struct Stretch {
    after: String,
    last: String,
    is_gap: bool,
}

struct Flight {
    id: u64,
    stretch: Stretch,
    requested_at: Moment,
    /// Dropped when it ends.
    waiters: Vec<oneshot::Sender<()>>,
}

/// A page to ask the origin for, and then to pass to [`Lister::finish`].
pub struct Ticket {
    id: u64,
    pub after: ObjectKey,
}

pub enum Decision {
    /// A page that was requested at this moment has the fingerprint.
    Confirmed(Moment),
    Head,
    /// The caller lists `start`, if there is one. It asks again after `done`, or without one sends a HEAD.
    Listing {
        start: Option<Ticket>,
        done: Option<oneshot::Receiver<()>>,
    },
}

impl Lister {
    /// Half of `limit` is for demands, and half for pages.
    pub fn new(account: &Account, limit: u64) -> Self {
        Self {
            origin: OriginSpec::default(),
            demands: Demands::new(account.share(limit / 2)),
            pages: BTreeMap::new(),
            pages_share: account.share(limit / 2),
            buckets: Map::default(),
            in_flight: Vec::new(),
            tickets: 0,
            terms: None,
        }
    }

    /// Forgets all that another origin has said, and will say to the requests in flight.
    pub fn take_origin(&mut self, origin: &OriginSpec) {
        if self.origin == *origin {
            return;
        }
        self.origin = origin.clone();
        for (after, page) in std::mem::take(&mut self.pages) {
            self.pages_share.refund(page.footprint(&after));
        }
        self.buckets.clear();
        self.in_flight.clear();
    }

    /// Gives back the memory of old demands and pages.
    pub fn expire(&mut self, now: Moment) {
        let Some(terms) = self.terms else { return };
        self.demands.expire(terms.horizon(now));
        for page in self.pages.values_mut().filter(|page| !terms.is_fresh(page, now)) {
            self.pages_share.refund(size_of_val(&*std::mem::take(&mut page.fingerprints)) as u64);
        }
    }

    /// Counts a demand. It comes once, before the first [`Self::decide`].
    pub fn note(&mut self, confirm: &Confirm, terms: Terms, now: Moment) {
        self.terms = Some(terms);
        self.demands.add(&confirm.key, confirm.records, now);
        self.demands.expire(terms.horizon(now));
    }

    pub fn decide(&mut self, confirm: &Confirm, terms: Terms, now: Moment) -> Decision {
        let (bucket, path) = (confirm.key.bucket(), confirm.key.as_str());
        if let Some((_, page)) = self.page_from_below(path)
            && path <= page.last.as_str()
            && terms.is_fresh(page, now)
        {
            if page.fingerprints.binary_search(&confirm.fingerprint).is_err() {
                return Decision::Head;
            }
            let requested_at = page.requested_at;
            self.bucket(bucket, terms).budget.saved_a_head(terms);
            return Decision::Confirmed(requested_at);
        }
        let holds_key = |flight: &Flight| *flight.stretch.after < *path && *path <= *flight.stretch.last;
        let mut start = None;
        if !self.in_flight.iter().any(holds_key) {
            start = self.start(&confirm.key, terms, now);
        }
        let Some(flight) = self.in_flight.iter_mut().find(|flight| holds_key(flight)) else {
            return Decision::Head;
        };
        let is_in_vain = flight.stretch.is_gap && self.buckets.get(bucket).is_some_and(|it| it.is_sparse);
        let done = (!is_in_vain && flight.waiters.len() < MAX_WAITERS).then(|| {
            let (waiter, done) = oneshot::channel();
            flight.waiters.push(waiter);
            done
        });
        Decision::Listing { start, done }
    }

    /// Starts to list the stretch around `key`, if that is likely to pay.
    fn start(&mut self, key: &ObjectKey, terms: Terms, now: Moment) -> Option<Ticket> {
        if self.in_flight.len() >= MAX_IN_FLIGHT || key.key().is_empty() {
            return None;
        }
        let stretch = self.stretch_around(key);
        let demands = || self.demands.within(&stretch.after, &stretch.last);
        let (count, records) = demands()
            .take(terms.min_demands() * 2)
            .fold((0, 0), |(count, sum), (_, records)| (count + 1, sum + u64::from(records)));
        if count < terms.min_demands() || records < terms.min_records() * count as u64 {
            return None;
        }
        let mut after = stretch.after.as_str();
        if stretch.is_gap {
            // Keys that have not been demanded yet are likely to share a folder with those that have.
            let (lowest, highest) = (demands().next()?.0, demands().next_back()?.0);
            let has_missed = self.buckets.get(key.bucket()).is_some_and(|it| it.has_missed);
            after = after.max(prefix_below(lowest, if has_missed { lowest } else { highest }));
        }
        let after = ObjectKey::from_path(after);
        if !self.bucket(key.bucket(), terms).budget.spend(!stretch.is_gap, terms, now) {
            return None;
        }
        self.tickets += 1;
        self.in_flight.push(Flight { id: self.tickets, stretch, requested_at: now, waiters: Vec::new() });
        Some(Ticket { id: self.tickets, after })
    }

    /// Takes the origin's answer, if it gave one, and wakes those who wait for it.
    pub fn finish(&mut self, ticket: &Ticket, listed: Option<ListedPage>, terms: Terms, now: Moment) {
        let Some(index) = self.in_flight.iter().position(|flight| flight.id == ticket.id) else { return };
        let Flight { stretch, requested_at, .. } = self.in_flight.swap_remove(index);
        let (name, after) = (ticket.after.bucket(), ticket.after.as_str());
        let page = listed.map(|ListedPage { mut fingerprints, more_after }| {
            fingerprints.sort_unstable();
            fingerprints.shrink_to_fit();
            let last = more_after.map_or_else(|| end_of(name), |key| format!("{name}/{key}"));
            Page { last, requested_at, fingerprints }
        });
        let Some(page) = page.filter(|page| after < page.last.as_str() && terms.is_fresh(page, now)) else {
            return self.bucket(name, terms).budget.pause(terms, now);
        };
        if stretch.is_gap {
            let covered = self.demands.within(after, page.last.as_str().min(&stretch.last)).count();
            let is_few = self.demands.within(&stretch.after, &stretch.last).nth(covered * 8).is_some();
            let bucket = self.bucket(name, terms);
            // One miss says only that the page started too low.
            bucket.is_sparse = is_few && (covered > 0 || bucket.has_missed || bucket.is_sparse);
            bucket.has_missed = covered == 0;
        }
        self.make_room(after, &page.last, terms, now);
        self.insert(after.to_owned(), page);
        while self.pages_share.is_over() {
            let oldest = self.pages.iter().min_by_key(|(_, page)| page.requested_at);
            let Some(oldest) = oldest.map(|(after, _)| after.clone()) else { break };
            self.remove(&oldest);
        }
    }

    /// Takes the paths above `after` and up to `last` from the pages that have them.
    fn make_room(&mut self, after: &str, last: &str, terms: Terms, now: Moment) {
        let overlapping = self.pages.range::<str, _>((Unbounded, Excluded(last))).rev();
        let overlapping = overlapping.take_while(|(_, page)| after < page.last.as_str());
        for start in Vec::from_iter(overlapping.map(|(start, _)| start.clone())) {
            // What is left of an old page becomes a gap, since keys may have been added to it.
            let Some(page) = self.remove(&start).filter(|page| terms.is_fresh(page, now)) else { continue };
            if start.as_str() < after {
                self.insert(start, Page { last: after.to_owned(), ..page });
            } else if last < page.last.as_str() {
                self.insert(last.to_owned(), page);
            }
        }
    }

    fn insert(&mut self, after: String, page: Page) {
        self.pages_share.adjust(0, page.footprint(&after));
        self.pages.insert(after, page);
    }

    fn remove(&mut self, after: &str) -> Option<Page> {
        self.pages.remove(after).inspect(|page| self.pages_share.refund(page.footprint(after)))
    }

    /// The last page that starts below `path`.
    fn page_from_below(&self, path: &str) -> Option<(&String, &Page)> {
        self.pages.range::<str, _>((Unbounded, Excluded(path))).next_back()
    }

    fn stretch_around(&self, key: &ObjectKey) -> Stretch {
        let (path, mut after, mut last) = (key.as_str(), format!("{}/", key.bucket()), end_of(key.bucket()));
        if let Some((start, page)) = self.page_from_below(path) {
            if path <= page.last.as_str() {
                return Stretch { after: start.clone(), last: page.last.clone(), is_gap: false };
            }
            after = after.max(page.last.clone());
        }
        if let Some((next, _)) = self.pages.range::<str, _>((Included(path), Unbounded)).next() {
            last = last.min(next.clone());
        }
        Stretch { after, last, is_gap: true }
    }

    fn bucket(&mut self, name: &str, terms: Terms) -> &mut Bucket {
        if self.buckets.len() >= MAX_BUCKETS && !self.buckets.contains_key(name) {
            self.buckets.clear();
        }
        let new = || Bucket { budget: Budget::new(terms), has_missed: false, is_sparse: false };
        self.buckets.entry_ref(name).or_insert_with(new)
    }
}

impl Page {
    fn footprint(&self, after: &str) -> u64 {
        (PAGE_BYTES + after.len() + self.last.len() + size_of_val(&*self.fingerprints)) as u64
    }
}

/// Above every path of `bucket` and below those of the next, since `0` follows `/`.
fn end_of(bucket: &str) -> String {
    format!("{bucket}0")
}

/// The longest prefix that `lowest` shares with `other`, short of the whole of `lowest`.
fn prefix_below<'a>(lowest: &'a str, other: &str) -> &'a str {
    let mut others = other.chars();
    let differing = lowest.char_indices().find(|&(_, letter)| others.next() != Some(letter));
    &lowest[..differing.or(lowest.char_indices().next_back()).map_or(0, |(at, _)| at)]
}
