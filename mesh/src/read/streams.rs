//! Notices ranged requests that follow on from each other, and says which bytes will be next.

use std::collections::VecDeque;
use std::ops::Range;

use crate::{Content, VersionId};

const MAX_STREAMS: usize = 64;
/// The furthest that a stream is run ahead of.
const MAX_LEAD_BYTES: u64 = 16 << 20;
/// How many ranges in a row make a stream. Two are often chance, such as neighbouring columns.
const MIN_RUN: u32 = 3;

/// The latest runs of ranges, newest last.
#[derive(Default)]
pub struct Streams(VecDeque<Stream>);

struct Stream {
    version: VersionId,
    /// The bytes read so far, with no gap.
    read: Range<u64>,
    requests: u32,
    /// The first byte that has been neither read nor prefetched.
    frontier: u64,
}

impl Streams {
    /// Notes a read of `range`, and returns the bytes to fetch ahead of the next one.
    /// The lead is never longer than the run, so a wrong guess at most doubles what was read.
    pub fn observe(&mut self, content: &Content, range: &Range<u64>) -> Range<u64> {
        let continues = |stream: &Stream| {
            // Ranges that were local hits pass unseen, so a stream may resume anywhere in its lead.
            stream.version == content.version
                && (stream.read.end..=stream.read.end.max(stream.frontier)).contains(&range.start)
        };
        let found = self.0.iter().rposition(continues).and_then(|position| self.0.remove(position));
        let mut stream = found.unwrap_or(Stream {
            version: content.version,
            read: range.clone(),
            requests: 0,
            frontier: 0,
        });
        stream.read.end = range.end;
        stream.requests = stream.requests.saturating_add(1);

        // In whole requests, so that one does not straddle two fetches. And in large steps, so that
        // prefetching costs fewer requests than the app would have made.
        let (run, len) = (range.end - stream.read.start, (range.end - range.start).max(1));
        let lead = if stream.requests >= MIN_RUN { run.min(MAX_LEAD_BYTES) / len * len } else { 0 };
        let start = stream.frontier.max(range.end);
        let is_due = (start - range.end) * 2 <= lead;
        stream.frontier =
            if is_due { start.max(range.end.saturating_add(lead).min(content.size)) } else { start };
        let expected = start..stream.frontier;

        if self.0.len() == MAX_STREAMS {
            self.0.pop_front();
        }
        self.0.push_back(stream);
        expected
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ObjectKey;
    use crate::spec::CacheSpec;

    const MIB: u64 = 1 << 20;

    /// What is prefetched for reads of these mebibytes, in mebibytes.
    fn prefetched(size: u64, reads: impl IntoIterator<Item = u64>) -> Vec<Range<u64>> {
        let content =
            Content::new(&CacheSpec::default(), &ObjectKey::new("b", "k"), "\"e\"".into(), size * MIB);
        let mut streams = Streams::default();
        let expected =
            reads.into_iter().map(|read| streams.observe(&content, &(read * MIB..(read + 1) * MIB)));
        expected.filter(|range| !range.is_empty()).map(|range| range.start / MIB..range.end / MIB).collect()
    }

    #[test]
    fn the_lead_grows_with_the_run_and_names_each_byte_once() {
        assert_eq!(prefetched(100, 0..2), []);
        assert_eq!(prefetched(100, 0..27), [3..6, 6..8, 8..12, 12..16, 16..22, 22..30, 30..38]);
        assert_eq!(prefetched(10, 0..9), [3..6, 6..8, 8..10]);
    }

    #[test]
    fn interleaved_runs_are_told_apart() {
        assert_eq!(prefetched(100, [0, 50, 1, 51, 2, 52]), [3..6, 53..56]);
    }
}
