//! The pages that this member is home to, and those that somebody is fetching for it.

use std::time::Duration;

use bytes::Bytes;
use indexmap::IndexMap;
use tokio::sync::watch;

use crate::memory::Share;
use crate::wire::listings::PageId;
use crate::{KeyHash, Moment};

/// What an entry takes beside its page and its generation.
const ENTRY_BYTES: u64 = 512;

pub struct Table {
    entries: IndexMap<u128, Entry, foldhash::fast::FixedState>,
    share: Share,
    used: u64,
}

struct Entry {
    generation: Bytes,
    state: State,
    until: Moment,
}

enum State {
    /// Dropping the sender wakes those who wait.
    Filling(watch::Sender<()>),
    Held {
        page: Bytes,
        requested_at: Moment,
    },
}

pub enum Lookup {
    Page(Bytes),
    /// The caller is to fetch it.
    Fill,
    /// Closes when the fill is over.
    Wait(watch::Receiver<()>),
}

impl Entry {
    fn footprint(&self) -> u64 {
        let page = if let State::Held { page, .. } = &self.state { page.len() } else { 0 };
        ENTRY_BYTES + (self.generation.len() + page) as u64
    }
}

/// The terms of one decision.
#[derive(Clone, Copy)]
pub struct Terms {
    pub now: Moment,
    pub max_age: Duration,
    /// The most bytes that the table may take.
    pub limit: u64,
}

impl Table {
    pub fn new(share: Share) -> Self {
        Self { entries: IndexMap::default(), share, used: 0 }
    }

    fn live(&self, id: &PageId, now: Moment) -> Option<&State> {
        let entry = self.entries.get(&id.query)?;
        (entry.generation == id.generation && now < entry.until).then_some(&entry.state)
    }

    pub fn page(&self, id: &PageId, terms: Terms) -> Option<Bytes> {
        match self.live(id, terms.now)? {
            State::Held { page, requested_at } if terms.now < *requested_at + terms.max_age => {
                Some(page.clone())
            }
            _ => None,
        }
    }

    /// A caller that is told to fill has `fill_time` before another takes over.
    pub fn look_up(&mut self, id: &PageId, terms: Terms, fill_time: Duration) -> Lookup {
        if let Some(page) = self.page(id, terms) {
            return Lookup::Page(page);
        }
        if let Some(State::Filling(over)) = self.live(id, terms.now) {
            return Lookup::Wait(over.subscribe());
        }
        self.insert(id, State::Filling(watch::Sender::new(())), terms.now + fill_time, terms.limit);
        Lookup::Fill
    }

    /// Ends a fill, with a page unless that is empty. One that a later fill has overtaken changes nothing.
    pub fn fill(&mut self, id: &PageId, page: Bytes, requested_at: Moment, terms: Terms) {
        let is_overtaken =
            |entry: &Entry| entry.generation != id.generation || matches!(entry.state, State::Held { .. });
        match self.entries.get(&id.query).is_some_and(is_overtaken) {
            true => {}
            false if page.is_empty() => self.remove(id.query),
            false => {
                self.insert(
                    id,
                    State::Held { page, requested_at },
                    requested_at + terms.max_age,
                    terms.limit,
                );
            }
        }
    }

    /// Evicts at random, which unlike LRU keeps some hits when a listing is longer than the table.
    fn insert(&mut self, id: &PageId, state: State, until: Moment, limit: u64) {
        self.remove(id.query);
        // A copy, or the few bytes would hold on to the whole buffer that they arrived in.
        let entry = Entry { generation: Bytes::copy_from_slice(&id.generation), state, until };
        let Some(room) = limit.checked_sub(entry.footprint()) else { return };
        self.evict_to(room, (id.query >> 64) as usize);
        self.charge(self.used + entry.footprint());
        self.entries.insert(id.query, entry);
    }

    fn evict_to(&mut self, limit: u64, draw: usize) {
        while self.used > limit
            && let Some((&query, _)) =
                draw.checked_rem(self.entries.len()).and_then(|at| self.entries.get_index(at))
        {
            self.remove(query);
        }
    }

    fn remove(&mut self, query: u128) {
        if let Some(entry) = self.entries.swap_remove(&query) {
            self.charge(self.used - entry.footprint());
        }
    }

    /// Drops what has expired, what is no longer `is_own`, and what is past `limit`.
    pub fn tidy(&mut self, now: Moment, limit: u64, is_own: impl Fn(KeyHash) -> bool) {
        self.entries.retain(|&query, entry| now < entry.until && is_own(KeyHash(query as u64)));
        self.entries.shrink_to(self.entries.len() * 2);
        self.charge(self.entries.values().map(Entry::footprint).sum());
        self.evict_to(limit, 0);
    }

    fn charge(&mut self, used: u64) {
        self.share.adjust(std::mem::replace(&mut self.used, used), used);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::Account;

    const MINUTE: Duration = Duration::from_secs(60);
    const TERMS: Terms = Terms { now: Moment(1), max_age: MINUTE, limit: 100_000 };

    fn id(query: u128, generation: &'static str) -> PageId {
        PageId {
            query: query.wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835),
            generation: generation.into(),
        }
    }

    /// Lists a page of 10,000 bytes as a reader would, and says whether it was a hit.
    fn list(table: &mut Table, id: &PageId, terms: Terms) -> bool {
        let lookup = table.look_up(id, terms, MINUTE);
        if matches!(lookup, Lookup::Fill) {
            table.fill(id, vec![1; 10_000].into(), terms.now, terms);
        }
        matches!(lookup, Lookup::Page(_))
    }

    #[test]
    fn a_page_serves_its_own_generation_until_it_is_too_old() {
        let mut table = Table::new(Account::new(0).share(0));
        let (old, shorter) =
            (Terms { now: TERMS.now + MINUTE, ..TERMS }, Terms { max_age: Duration::ZERO, ..TERMS });
        let asked = [("a", TERMS), ("a", TERMS), ("b", TERMS), ("b", shorter), ("b", old)];
        let hits = asked.map(|(generation, terms)| list(&mut table, &id(1, generation), terms));
        assert_eq!(hits, [false, true, false, false, false]);
    }

    #[test]
    fn one_reader_fills_while_others_wait_and_a_late_page_is_as_old_as_its_request() {
        let (mut table, id) = (Table::new(Account::new(0).share(0)), id(1, "a"));
        assert!(matches!(table.look_up(&id, TERMS, MINUTE), Lookup::Fill));
        let Lookup::Wait(over) = table.look_up(&id, TERMS, MINUTE) else { panic!("a second fill") };
        let later = Terms { now: TERMS.now + MINUTE, ..TERMS };
        assert!(matches!(table.look_up(&id, later, MINUTE), Lookup::Fill) && over.has_changed().is_err());
        table.fill(&id, "page".into(), TERMS.now, later);
        assert!(matches!(table.look_up(&id, later, MINUTE), Lookup::Fill));
    }

    #[test]
    fn a_listing_that_is_longer_than_the_limit_stays_within_it_and_still_hits() {
        let account = Account::new(0);
        let mut table = Table::new(account.share(0));
        let mut pass = || (0..12).filter(|&number| list(&mut table, &id(number, "a"), TERMS)).count();
        assert!(pass() == 0 && pass() >= 4);
        assert!((90_000..=TERMS.limit).contains(&account.used()));
        table.tidy(TERMS.now + MINUTE, TERMS.limit, |_| true);
        assert_eq!(account.used(), 0);
    }
}
