//! A block of which only some bytes have been fetched.
//!
//! It is kept in the block's place under another version, so placement, eviction and moves treat it as
//! any other block, and the whole block replaces it. Its bytes are a table and then the pieces:
//!
//! ```text
//! count (u32, LE) | start and end of each piece (u32, LE), in order | the pieces' bytes
//! ```

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use crate::{BlockId, VersionId, buffers};

/// With more pieces than this, a block starts again from the newest.
const MAX_PIECES: usize = 64;

/// The name under which the pieces of the block `id` are kept.
pub fn partial_id(id: &BlockId) -> BlockId {
    let VersionId([high, low]) = id.version;
    BlockId { version: VersionId([!high, low]), ..*id }
}

/// Each piece's place in its block, and its bytes. They may be a peer's, so it stops at any nonsense.
fn pieces(partial: &[u8]) -> impl Iterator<Item = (Range<usize>, &[u8])> {
    let mut rest = partial;
    let count = rest.try_get_u32_le().map_or(0, |count| MAX_PIECES.min(count as usize));
    let (table, mut data) = rest.split_at_checked(count * 8).unwrap_or_default();
    table.chunks_exact(8).map_while(move |mut entry| {
        let range = entry.get_u32_le() as usize..entry.get_u32_le() as usize;
        Some((range.clone(), data.split_off(..range.len())?))
    })
}

/// How many of its block's bytes it has.
pub fn cached(partial: &[u8]) -> usize {
    pieces(partial).map(|(_, bytes)| bytes.len()).sum()
}

/// As much of `wanted` as it has without a gap, if it has the first byte.
pub fn prefix(partial: &Bytes, wanted: &Range<u32>) -> Option<Bytes> {
    let (start, end) = (wanted.start as usize, wanted.end as usize);
    let (range, bytes) = pieces(partial).find(|(range, _)| start < end && range.contains(&start))?;
    Some(partial.slice_ref(&bytes[start - range.start..end.min(range.end) - range.start]))
}

#[derive(Debug, PartialEq, Eq)]
pub enum Merged {
    Whole(Bytes),
    Partial(Bytes),
}

/// Adds `bytes`, which start at `start` in a block of `block_len`, to what there was of it.
pub fn merge(partial: &[u8], start: usize, bytes: &[u8], block_len: usize) -> Merged {
    let mut all = Vec::from_iter(pieces(partial).filter(|(range, _)| range.end <= block_len));
    if all.len() == MAX_PIECES {
        all.clear();
    }
    all.push((start..start + bytes.len(), bytes));
    all.sort_by_key(|(range, _)| range.start);

    let (mut table, mut data) = (Vec::<Range<usize>>::new(), Vec::new());
    for (range, bytes) in all {
        match table.last_mut().filter(|last| range.start <= last.end) {
            Some(last) => {
                data.extend(bytes.get(last.end - range.start..));
                last.end = last.end.max(range.end);
            }
            None => {
                table.push(range);
                data.push(bytes);
            }
        }
    }
    let len: usize = data.iter().map(|bytes| bytes.len()).sum();
    if len == block_len {
        let mut whole = buffers::with_capacity(len);
        data.iter().for_each(|bytes| whole.put_slice(bytes));
        return Merged::Whole(buffers::freeze(whole));
    }
    let mut merged = Vec::with_capacity(4 + table.len() * 8 + len);
    merged.put_u32_le(table.len() as u32);
    table.iter().flat_map(|range| [range.start, range.end]).for_each(|edge| merged.put_u32_le(edge as u32));
    data.iter().for_each(|bytes| merged.put_slice(bytes));
    Merged::Partial(merged.into())
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_pcg::Pcg32;

    use super::*;

    #[test]
    fn pieces_in_any_order_read_back_right_and_become_the_block() {
        let block: Vec<u8> = (0..=u8::MAX).collect();
        for seed in 0..50 {
            let (mut random, mut partial, mut has) = (Pcg32::seed_from_u64(seed), Bytes::new(), [false; 256]);
            let whole = loop {
                let end = random.random_range(1..290_usize);
                let range = end.saturating_sub(40)..end.min(256);
                has[range.clone()].fill(true);
                partial = match merge(&partial, range.start, &block[range], 256) {
                    Merged::Whole(whole) => break whole,
                    Merged::Partial(partial) => partial,
                };
                assert_eq!(cached(&partial), has.iter().filter(|&&has| has).count());
                let from = random.random_range(0..256);
                let len = has[from..].iter().take_while(|&&has| has).count();
                assert_eq!(
                    prefix(&partial, &(from as u32..256)).unwrap_or_default(),
                    block[from..from + len]
                );
            };
            assert_eq!((&whole[..], has), (&block[..], [true; 256]));
        }
    }

    #[test]
    fn a_garbled_table_never_yields_more_than_it_has() {
        let mut random = Pcg32::seed_from_u64(0);
        for _ in 0..5000 {
            let words = (0..random.random_range(0..12)).map(|_| random.random_range(0..6_u32));
            let garbled: Bytes = words.flat_map(u32::to_le_bytes).collect();
            assert!(cached(&garbled) <= garbled.len());
            assert!(prefix(&garbled, &(1..4)).is_none_or(|bytes| (1..=3).contains(&bytes.len())));
            if let Merged::Whole(whole) = merge(&garbled, 2, b"ab", 5) {
                assert_eq!(whole.len(), 5);
            }
        }
    }
}
