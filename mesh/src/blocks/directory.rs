//! A manager's hints about who holds its blocks, in order of use. A wrong hint costs a message.

use std::collections::BTreeMap;
use std::time::Duration;

use super::block::ShortId;
use super::index::shrink_if_sparse;
use crate::{KeyHash, Map, Moment};

/// What one listing is charged: its place in three tables, and its holders.
const LISTING_COST: u64 = 256;
/// How many duplicates one search looks at.
const MAX_SEARCH: usize = 256;
/// Ample time for every holder to announce its blocks.
const REFRESH_TIME: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Directory {
    listings: Map<KeyHash, Listing>,
    by_age: BTreeMap<u64, KeyHash>,
    /// The part of `by_age` that has more than one holder.
    duplicated: BTreeMap<u64, KeyHash>,
    clock: u64,
    interval_began: u64,
    working_set: u64,
    /// When holders last began to announce all their blocks, and the clock then.
    last_refresh: Option<(Moment, u64)>,
}

#[derive(Default)]
struct Listing {
    /// The most recent last.
    holders: Vec<ShortId>,
    stamp: u64,
}

impl Directory {
    pub fn len(&self) -> usize {
        self.listings.len()
    }

    pub fn bytes(&self) -> u64 {
        self.len() as u64 * LISTING_COST
    }

    pub fn holders(&self, point: KeyHash) -> &[ShortId] {
        self.listings.get(&point).map_or(&[], |listing| &listing.holders)
    }

    /// Lists `holder` as the most recent of at most `width` holders.
    pub fn add(&mut self, point: KeyHash, holder: ShortId, width: usize) {
        let mut listing = self.take(point).unwrap_or_default();
        listing.holders.retain(|&other| other != holder);
        listing.holders.push(holder);
        listing.holders.drain(..listing.holders.len().saturating_sub(width));
        self.put(point, listing);
        self.touch(point);
    }

    pub fn remove(&mut self, point: KeyHash, holder: ShortId) {
        if let Some(mut listing) = self.take(point) {
            listing.holders.retain(|&other| other != holder);
            self.put(point, listing);
        }
    }

    /// Notes a use.
    pub fn touch(&mut self, point: KeyHash) {
        let before = self.listings.get(&point).map(|listing| listing.stamp);
        self.working_set += u64::from(before.is_some_and(|stamp| stamp <= self.interval_began));
        self.renew(point);
    }

    /// Makes a listing the youngest, without counting a use.
    pub fn renew(&mut self, point: KeyHash) {
        if let Some(listing) = self.take(point) {
            self.clock += 1;
            self.put(point, Listing { stamp: self.clock, ..listing });
        }
    }

    /// How many different blocks have been used since the last call.
    pub fn take_working_set(&mut self) -> u64 {
        self.interval_began = self.clock;
        std::mem::take(&mut self.working_set)
    }

    /// Each block and its most recent holder, the least recently used first.
    pub fn oldest_first(&self) -> impl Iterator<Item = (KeyHash, ShortId)> {
        self.by_age.values().filter_map(|&point| Some((point, *self.holders(point).last()?)))
    }

    /// Unlists and returns the least recently used copy of a block that has several, among the
    /// holders that are `eligible`.
    pub fn take_duplicate(&mut self, eligible: impl Fn(ShortId) -> bool) -> Option<(KeyHash, ShortId)> {
        let (point, holder) = self.duplicated.values().take(MAX_SEARCH).find_map(|&point| {
            self.holders(point).iter().find(|&&holder| eligible(holder)).map(|&holder| (point, holder))
        })?;
        self.remove(point, holder);
        Some((point, holder))
    }

    /// The homes have changed, so holders announce all their blocks again. A listing that the last
    /// such refresh did not renew has another manager, and no notice will ever remove it.
    pub fn begin_refresh(&mut self, now: Moment) {
        let (began, clock) = self.last_refresh.unwrap_or((Moment::ZERO, 0));
        if self.last_refresh.is_some() && now.since(began) < REFRESH_TIME {
            return;
        }
        while let Some((_, &point)) = self.by_age.first_key_value().filter(|(stamp, _)| **stamp <= clock) {
            self.take(point);
        }
        self.last_refresh = Some((now, self.clock));
    }

    /// Forgets the oldest listings until the rest fit in `bytes`.
    pub fn shrink_to(&mut self, bytes: u64) {
        while self.bytes() > bytes
            && let Some((_, point)) = self.by_age.pop_first()
        {
            self.take(point);
        }
        shrink_if_sparse(&mut self.listings);
    }

    fn take(&mut self, point: KeyHash) -> Option<Listing> {
        let listing = self.listings.remove(&point)?;
        self.by_age.remove(&listing.stamp);
        self.duplicated.remove(&listing.stamp);
        Some(listing)
    }

    fn put(&mut self, point: KeyHash, listing: Listing) {
        if listing.holders.is_empty() {
            return;
        }
        if listing.holders.len() > 1 {
            self.duplicated.insert(listing.stamp, point);
        }
        self.by_age.insert(listing.stamp, point);
        self.listings.insert(point, listing);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listing_that_misses_a_roll_call_is_dropped_at_the_next() {
        let (mut directory, [kept, stranded]) = (Directory::default(), [KeyHash(1), KeyHash(2)]);
        [kept, stranded].into_iter().for_each(|point| directory.add(point, ShortId(0), 1));
        directory.begin_refresh(Moment::ZERO);
        directory.begin_refresh(Moment::ZERO + REFRESH_TIME / 2);
        assert_eq!(directory.len(), 2);
        directory.add(kept, ShortId(0), 1);
        directory.begin_refresh(Moment::ZERO + REFRESH_TIME);
        assert_eq!([kept, stranded].map(|point| directory.holders(point).len()), [1, 0]);
    }
}
