//! Cached listings: the origin's own answers, page by page, once for the whole ring.
//!
//! Like a block, a page cannot be stale. Its name includes its rule's generation, a record that every write
//! under the rule's prefix replaces. So a page's home needs no authority, and may drop it at any time.
//!
//! The first reader of a page gets it from the origin itself, as its app asked, and the others wait for it.

mod table;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_128;

use self::table::{Lookup, Table, Terms};
use crate::counters::Sample;
use crate::host::CallError;
use crate::membership::Membership;
use crate::memory::{Need, Permit};
use crate::peers::Peers;
use crate::records::Records;
use crate::timing::at_most;
use crate::view::{Epoch, MemberInfo};
use crate::wire::listings::{ListingAnswer, ListingAsk, PageId};
use crate::wire::{Answer, Ask, Reply, Request};
use crate::{Host, Moment, Source, Unavailable};

/// The most bytes in a page that is kept. A thousand keys of 750 bytes fit.
pub const MAX_PAGE: usize = 1 << 20;
/// How often a reader waits for another's fill before it asks the origin too.
const MAX_WAITS: u32 = 4;

crate::counters! {
    struct ListingCounters {
        "listing_pages_total", "Pages that apps listed under a rule with listings: cached, fetched to be cached, or passed on."
            => "result" { hit, miss, uncertain, passed };
    }
}

/// What the cache can do for an app that asks for a page of a listing.
pub enum Listed {
    Hit(Page),
    /// Flush the listing's prefix, then ask the origin, and give its answer to this.
    Miss(Box<PageFill>),
    /// Ask the origin, as for any request that is passed on.
    Pass,
}

/// What was given to a [`PageFill`].
pub struct Page {
    pub bytes: Bytes,
    pub source: Source,
    _room: Permit,
}

/// The duty to fetch a page for the ring. Dropping it lets another reader try.
pub struct PageFill {
    listings: Arc<Listings>,
    home: MemberInfo,
    epoch: Epoch,
    put: ListingAsk,
    page: Bytes,
    room: Option<Permit>,
}

impl PageFill {
    /// Sends the page to its home, in the background. The mesh never looks inside.
    pub fn keep(mut self, page: Bytes) {
        self.page = page;
    }
}

impl Drop for PageFill {
    fn drop(&mut self) {
        let (listings, home, epoch) = (self.listings.clone(), self.home.clone(), self.epoch);
        let (put, page, room) = (self.put.clone(), std::mem::take(&mut self.page), self.room.take());
        self.listings.host.spawn(async move { drop((listings.ask(&home, epoch, put, page).await, room)) });
    }
}

pub struct Listings {
    host: Arc<Host>,
    membership: Arc<Membership>,
    peers: Arc<Peers>,
    records: Arc<Records>,
    table: Mutex<Table>,
    counters: ListingCounters,
}

impl Listings {
    pub fn new(peers: Arc<Peers>, records: Arc<Records>) -> Self {
        let (host, membership) = (peers.host.clone(), peers.membership.clone());
        let table = Mutex::new(Table::new(host.memory.listings.share(u64::MAX)));
        Self { host, membership, peers, records, table, counters: ListingCounters::default() }
    }

    pub fn samples(&self) -> Vec<Sample> {
        self.counters.samples()
    }

    /// See [`crate::Member::list`].
    pub async fn find(
        self: &Arc<Self>,
        bucket: &str,
        prefix: &str,
        query: &[u8],
    ) -> Result<Listed, Unavailable> {
        // Only a view that is in force says which prefixes writers announce.
        let Some(state) = self.membership.leased() else { return Ok(Listed::Pass) };
        let (ring, counters) = (&state.ring, &self.counters);
        let rule = ring.view.spec.rule_for_listing(bucket, prefix);
        let Some((rule, max_age)) = rule.and_then(|rule| Some((rule, rule.listings?.0))) else {
            return Ok(Listed::Pass);
        };
        let Some(generation) = self.records.generation(rule).await? else {
            counters.uncertain.bump();
            return Ok(Listed::Pass);
        };
        let id = PageId { query: xxh3_128(&[bucket.as_bytes(), b"?", query].concat()), generation };
        let home = ring.home(id.point()).filter(|home| !self.peers.is_silent(home.id));
        let listed = match home {
            Some(home) => self.get(home, ring.epoch(), id, max_age).await.unwrap_or(Listed::Pass),
            None => Listed::Pass,
        };
        match listed {
            Listed::Hit(_) => counters.hit.bump(),
            Listed::Miss(_) => counters.miss.bump(),
            Listed::Pass => counters.passed.bump(),
        }
        Ok(listed)
    }

    async fn get(
        self: &Arc<Self>,
        home: &MemberInfo,
        epoch: Epoch,
        id: PageId,
        max_age: Duration,
    ) -> Option<Listed> {
        let room = self.host.memory.lend(MAX_PAGE as u64, Need::Now)?;
        for _ in 0..MAX_WAITS {
            match self.ask(home, epoch, ListingAsk::Get { id: id.clone(), max_age }, Bytes::new()).await? {
                (ListingAnswer::Page, bytes) => {
                    let source = if home.id == self.host.id { Source::Local } else { Source::Remote };
                    let room = self.host.memory.lend(bytes.len() as u64, Need::Now).unwrap_or(room);
                    return Some(Listed::Hit(Page { bytes, source, _room: room }));
                }
                (ListingAnswer::Fill(ticket), _) => {
                    let (listings, put) = (self.clone(), ListingAsk::Put { id, ticket, max_age });
                    let (home, page, room) = (home.clone(), Bytes::new(), Some(room));
                    return Some(Listed::Miss(Box::new(PageFill { listings, home, epoch, put, page, room })));
                }
                (ListingAnswer::Pending, _) => {}
                _ => break,
            }
        }
        None
    }

    async fn ask(
        &self,
        home: &MemberInfo,
        epoch: Epoch,
        ask: ListingAsk,
        payload: Bytes,
    ) -> Option<(ListingAnswer, Bytes)> {
        let deadline = self.host.after(self.membership.timing().exchange());
        match self.peers.call(home, Request { epoch, ask: Ask::Listing(ask), payload }, deadline).await {
            Ok(Reply { answer: Answer::Listing(answer), payload, .. }) => return Some((answer, payload)),
            Err(CallError::TimedOut) => self.peers.mark_silent(home),
            _ => {}
        }
        None
    }

    /// Answers a reader, as a page's home.
    pub async fn handle(&self, ask: ListingAsk, payload: Bytes) -> (ListingAnswer, Bytes) {
        match ask {
            ListingAsk::Get { id, max_age } => self.serve(&id, max_age).await,
            ListingAsk::Put { id, ticket, max_age } => {
                // A copy of exactly its size, which is what it is charged.
                let page = Bytes::copy_from_slice(if payload.len() <= MAX_PAGE { &payload } else { &[] });
                let terms = self.terms(max_age);
                self.table.lock().fill(&id, page, Moment(ticket).min(terms.now), terms);
                (ListingAnswer::Done, Bytes::new())
            }
        }
    }

    async fn serve(&self, id: &PageId, max_age: Duration) -> (ListingAnswer, Bytes) {
        let (timing, terms) = (self.membership.timing(), self.terms(max_age));
        let lookup = self.table.lock().look_up(id, terms, timing.exchange());
        let mut over = match lookup {
            Lookup::Page(page) => return (ListingAnswer::Page, page),
            Lookup::Fill => return (ListingAnswer::Fill(terms.now.0), Bytes::new()),
            Lookup::Wait(over) => over,
        };
        if self.host.runtime.before(terms.now + timing.catch_up(), over.changed()).await.is_none() {
            return (ListingAnswer::Pending, Bytes::new());
        }
        // Were each waiter to fill in its turn, a page that cannot be kept would be fetched one at a time.
        let terms = self.terms(max_age);
        let page = self.table.lock().page(id, terms);
        page.map_or((ListingAnswer::Pass, Bytes::new()), |page| (ListingAnswer::Page, page))
    }

    fn terms(&self, max_age: Duration) -> Terms {
        Terms { now: self.host.now(), max_age: at_most(max_age), limit: self.limit() }
    }

    /// Records and dirty data cannot make way, and between them may take all but an eighth of the budget.
    fn limit(&self) -> u64 {
        self.host.memory.budget() / if self.membership.may_be_dirty() { 16 } else { 4 }
    }

    /// Gives back the memory of pages that nobody will ask this member for.
    pub async fn keep_tidy(self: Arc<Self>) {
        loop {
            self.host.runtime.sleep(self.membership.timing().exchange()).await;
            let Some(state) = self.membership.ring_state() else { continue };
            let is_in_use = state.ring.view.spec.rules.iter().any(|rule| rule.listings.is_some());
            let (is_own, limit) =
                (|point| is_in_use && state.ring.is_home(self.host.id, point), self.limit());
            self.table.lock().tidy(self.host.now(), limit, is_own);
        }
    }
}
