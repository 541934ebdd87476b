//! Notices ranged requests that follow on from each other, and says which blocks will be next.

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
    /// The first block that has been neither read nor prefetched.
    frontier: u32,
}

impl Streams {
    /// Notes a read of `range`, and returns the blocks to fetch ahead of the next one.
    /// The lead is never longer than the run, so a wrong guess at most doubles what was read.
    pub fn observe(&mut self, content: &Content, range: &Range<u64>) -> Range<u32> {
        let continues = |stream: &Stream| {
            // Ranges that were local hits pass unseen, so a stream may resume anywhere in its lead.
            let lead_end = if stream.requests >= MIN_RUN { content.span(stream.frontier).start } else { 0 };
            stream.version == content.version
                && (stream.read.end..=stream.read.end.max(lead_end)).contains(&range.start)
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

        let blocks_before = |offset: u64| content.index_of(offset.saturating_sub(1)).saturating_add(1);
        let lead =
            if stream.requests >= MIN_RUN { (range.end - stream.read.start).min(MAX_LEAD_BYTES) } else { 0 };
        let start = stream.frontier.max(blocks_before(range.end));
        stream.frontier = start.max(blocks_before(range.end.saturating_add(lead).min(content.size)));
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

    fn prefetched(size: u64, ranges: impl IntoIterator<Item = Range<u64>>) -> Vec<u32> {
        let content = Content::new(&CacheSpec::default(), &ObjectKey::new("b", "k"), "\"e\"".into(), size);
        let mut streams = Streams::default();
        ranges.into_iter().flat_map(|range| streams.observe(&content, &range)).collect()
    }

    #[test]
    fn the_lead_grows_with_the_run_and_names_each_block_once() {
        let run = |count| (0..count).map(|index| index * MIB..(index + 1) * MIB);
        assert!(prefetched(100 * MIB, run(2)).is_empty());
        assert_eq!(prefetched(100 * MIB, run(4)), Vec::from_iter(3..8));
        assert_eq!(prefetched(100 * MIB, run(40)), Vec::from_iter(3..56));
        assert_eq!(prefetched(10 * MIB + 1, run(10)), Vec::from_iter(3..11));
    }

    #[test]
    fn interleaved_runs_are_told_apart() {
        let ranges = [0, 50, 1, 51, 2, 52].map(|index| index * MIB..(index + 1) * MIB);
        assert_eq!(prefetched(100 * MIB, ranges), [3, 4, 5, 53, 54, 55]);
    }
}
