//! The units in which bytes are asked of the origin.
//!
//! Stores charge by the request and are slow on each connection, so the unit follows the reader. A long
//! read is cut into **extents** of 8 MiB, one request each. A small one is rounded up to **pages** of
//! 16 KiB. Anything between is fetched exactly as it was asked for.

use std::num::NonZeroU32;
use std::ops::Range;

use crate::Content;
use crate::origin::Span;
use crate::wire::blocks::BlockPart;

const EXTENT: u64 = 8 << 20;
const PAGE: u64 = 16 << 10;
/// With small blocks, an extent is this many of them, and a block is this many pages.
const RATIO: u64 = 32;
/// A block of no more pages than this is not worth fetching in parts.
const FEW_PAGES: u64 = 8;

/// The sizes that go with one size of block.
#[derive(Clone, Copy, Debug)]
pub struct Units {
    pub page: u64,
    pub block: u64,
    pub extent: u64,
}

impl Units {
    pub fn new(block_size: NonZeroU32) -> Self {
        let block = u64::from(block_size.get());
        Self { page: (block / RATIO).clamp(1, PAGE), block, extent: (block * RATIO).min(EXTENT) }
    }

    /// The start of `range` that one request is for. It ends with the range or with a block.
    pub fn first_extent(self, range: &Range<u64>) -> Range<u64> {
        let end = range.start.saturating_add(self.extent).checked_next_multiple_of(self.block);
        range.start..end.unwrap_or(u64::MAX).min(range.end)
    }

    /// The first request for `bytes=N-`. Most apps that ask for that read a little and hang up.
    pub fn after_seek(self, range: &Range<u64>) -> Range<u64> {
        range.start..range.start.saturating_add(self.block).min(range.end)
    }

    /// A range that is shorter than a page, rounded out to pages. Longer ones stay as they are, so that
    /// neighbours never overlap and wait for each other.
    pub fn to_pages(self, range: &Range<u64>, size: u64) -> Range<u64> {
        if range.end - range.start >= self.page {
            return range.clone();
        }
        let end = range.end.checked_next_multiple_of(self.page).unwrap_or(u64::MAX);
        range.start - range.start % self.page..end.min(size)
    }

    /// What to ask for, of a key whose size is not known, to start a read of `span`.
    pub fn first_request(self, span: &Span) -> Option<Span> {
        match span {
            Span::Last(count) => (*count <= self.extent).then(|| Span::Last(self.page.max(*count))),
            Span::Bytes(range) if range.start > 0 && range.end == u64::MAX => {
                Some(Span::Bytes(self.after_seek(range)))
            }
            Span::Bytes(range) => Some(Span::Bytes(self.to_pages(&self.first_extent(range), u64::MAX))),
        }
    }

    /// What to fetch for the missing bytes `range`, when the ring has `cached` others of their block.
    /// Small reads earn the whole block once they have asked for half of it.
    pub fn to_fetch(self, content: &Content, range: &Range<u64>, cached: u64) -> Range<u64> {
        let block = content.span(content.index_of(range.start));
        let len = block.end - block.start;
        let is_small = range.end - range.start < self.page && range.end <= block.end;
        if is_small && (cached * 2 >= len || len <= FEW_PAGES * self.page) {
            return block;
        }
        self.to_pages(range, content.size)
    }
}

/// The start of `range`, up to the end of its first block.
pub fn first_part(content: &Content, range: &Range<u64>) -> Range<u64> {
    range.start..range.end.min(content.span(content.index_of(range.start)).end)
}

/// `range`, cut at the ends of blocks.
pub fn parts(content: &Content, mut range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        let part = Some(first_part(content, &range)).filter(|part| !part.is_empty())?;
        range.start = part.end;
        Some(part)
    })
}

/// Names the bytes `range`, which lie within one block.
pub fn block_part(content: &Content, range: &Range<u64>) -> BlockPart {
    let index = content.index_of(range.start);
    let block = content.span(index);
    let within = (range.start - block.start) as u32..(range.end - block.start) as u32;
    BlockPart { id: content.block(index), block_len: (block.end - block.start) as u32, within }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ObjectKey;
    use crate::spec::CacheSpec;

    const KIB: u64 = 1 << 10;
    const MIB: u64 = 1 << 20;

    fn object(size: u64) -> (Units, Content) {
        let content = Content::new(&CacheSpec::default(), &ObjectKey::new("b", "k"), "\"e\"".into(), size);
        (Units::new(content.block_size), content)
    }

    #[test]
    fn eight_mebibytes_are_one_request_wherever_they_start() {
        let (units, _) = object(0);
        assert_eq!(units.first_extent(&(77..8 * MIB + 77)), 77..8 * MIB + 77);
        assert_eq!(units.first_extent(&(77..u64::MAX)), 77..9 * MIB);
        assert_eq!(units.first_extent(&(0..u64::MAX)), 0..8 * MIB);
    }

    #[test]
    fn a_small_read_fetches_pages_until_its_block_is_dense() {
        let (units, content) = object(2 * MIB + 100 * KIB);
        let read = MIB + 30 * KIB..MIB + 34 * KIB;
        assert_eq!(units.to_fetch(&content, &read, 480 * KIB), MIB + 16 * KIB..MIB + 48 * KIB);
        assert_eq!(units.to_fetch(&content, &read, 512 * KIB), MIB..2 * MIB);
        assert_eq!(units.to_fetch(&content, &(5..50 * KIB), 512 * KIB), 5..50 * KIB);
        assert_eq!(units.to_fetch(&content, &(2 * MIB..2 * MIB + 1), 0), 2 * MIB..content.size);
    }
}
