//! When fetched bytes only pass through.
//!
//! Keeping a block takes more CPU than relaying it. A loader that pulls many ranges at once from a fast
//! origin is held back by that, and if its object is larger than the ring, much of what is kept is soon
//! evicted unread. So such a read keeps nothing while it goes that fast, until some of the object is
//! fetched a second time, by any member.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::Blocks;
use super::fetch::Fetch;
use crate::{Content, Moment, VersionId};

/// A read has "many ranges" from this many requests to the origin at once.
pub(super) const MANY_FETCHES: usize = 16;
/// It is fast while more than this arrives in each window: 400 MiB/s.
const FAST_BYTES: u64 = 20 << 20;
const WINDOW: Duration = Duration::from_millis(50);
/// A home remembers this many versions, and this many separate stretches of each.
const MAX_VERSIONS: usize = 64;
const MAX_STRETCHES: usize = 64;

/// At a key's home: what has been fetched of versions that are too large to keep, newest last.
#[derive(Default)]
pub(super) struct FirstReads(VecDeque<(VersionId, Option<Vec<Range<u64>>>)>);

impl FirstReads {
    fn of(&mut self, version: VersionId) -> &mut Option<Vec<Range<u64>>> {
        let known = self.0.iter().position(|(known, _)| *known == version);
        let entry = known.and_then(|position| self.0.remove(position));
        if self.0.len() == MAX_VERSIONS {
            self.0.pop_front();
        }
        &mut self.0.push_back_mut(entry.unwrap_or((version, Some(Vec::new())))).1
    }

    /// Notes that `range` is about to be fetched. True if no byte of the version has been wanted twice.
    pub fn note(&mut self, version: VersionId, range: &Range<u64>, is_shared: bool) -> bool {
        let fetched = self.of(version);
        let overlaps = |other: &Range<u64>| other.start < range.end && range.start < other.end;
        fetched.take_if(|all| is_shared || all.len() > MAX_STRETCHES || all.iter().any(overlaps));
        let Some(all) = fetched else { return false };
        let neighbours = all.extract_if(.., |other| other.end == range.start || other.start == range.end);
        let joined = neighbours.fold(range.clone(), |a, b| a.start.min(b.start)..a.end.max(b.end));
        all.push(joined);
        true
    }
}

/// The bytes that have arrived in this window, and in the one before.
#[derive(Default)]
pub(super) struct Arrivals {
    window_ends: Moment,
    bytes: [u64; 2],
}

impl Arrivals {
    /// Counts `bytes`, and says whether they are arriving fast.
    pub fn is_fast_with(&mut self, bytes: u64, now: Moment) -> bool {
        if now >= self.window_ends {
            self.bytes = [0, if now < self.window_ends + WINDOW { self.bytes[0] } else { 0 }];
            self.window_ends = now + WINDOW;
        }
        self.bytes[0] += bytes;
        self.bytes.iter().any(|&bytes| bytes > FAST_BYTES)
    }
}

impl Blocks {
    pub(super) fn is_too_large_to_keep(&self, content: &Content) -> bool {
        let ring = self.ring();
        let pooled = || ring.view.homes().map(|home| home.memory).fold(0, u64::saturating_add);
        !ring.has_disks() && content.size > pooled()
    }

    /// Whether a block whose first bytes have just arrived should pass, given that its fetch may.
    pub(super) fn should_pass(&self, fetch: &Fetch, is_fast: bool) -> bool {
        // A fetch that runs on without its reader is for the cache alone.
        let is_read = fetch.with_state(|state| state.has_reader());
        let passes = is_fast && is_read && self.fetches.most_at_once(fetch.content.version) >= MANY_FETCHES;
        self.counters.passed.add(passes.into());
        passes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_is_on_its_first_read_until_a_byte_is_wanted_twice() {
        let (mut reads, [a, b]) = (FirstReads::default(), [1, 2].map(|word| VersionId([word; 2])));
        assert!((0..1000).all(|number| reads.note(a, &((number ^ 7) * 8..(number ^ 7) * 8 + 8), false)));
        assert!(reads.note(b, &(0..8), false));
        assert!(!reads.note(a, &(7999..9000), false) && !reads.note(a, &(9000..9008), false));
        assert!(!reads.note(b, &(8..16), true));
    }

    #[test]
    fn thirty_two_connections_are_fast_at_fifty_mebibytes_a_second_and_not_at_six() {
        for (rate, expected) in [(50, true), (6, false)] {
            let mut arrivals = Arrivals::default();
            let mut chunk =
                |number: u64| arrivals.is_fast_with(1 << 20, Moment(number * 1_000_000_000 / 32 / rate));
            (0..20).for_each(|number| assert!(!chunk(number)));
            assert!((20..1000).all(|number| chunk(number) == expected));
        }
    }
}
