//! Version 1 of what is on disk. It is stored data, so any change to it is a new version.
//!
//! A **slab** is a run of entries, and its index a run of records. Numbers are little-endian.
//!
//! ```text
//! entry    a checksum (u64) for each 64 KiB chunk of the block | the block
//! record   point (u64) | tag (u32) | offset (u32) | length (u32) | checksum (u32)
//! ```
//!
//! A slab's blocks are all under one rule, or under none. The index of the first kind starts with a **label**:
//! a record of no length, whose tag names the rule. A release that knows no rules passes over it.
//!
//! An index is only a hint. A chunk's checksum covers the cache, the disk, the block's whole name and
//! the chunk's place, so bytes that are torn, stale or someone else's never pass for it. That is why
//! nothing needs to be synced, or written in any order.

use std::num::NonZeroU32;
use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::host::SlabId;
use crate::spec::MAX_BLOCK_SIZE;
use crate::wire::blocks::RuleId;
use crate::{BlockId, KeyHash};

/// The unit that is checked, and so the least that is read.
const CHUNK: u32 = 64 << 10;
const CHECKSUM_LEN: u32 = 8;
pub const RECORD_LEN: usize = 24;
/// Part of a block comes with a table of its pieces, so it can be a little longer than a whole one.
pub const MAX_LEN: u32 = MAX_BLOCK_SIZE + 4096;

/// Where one version of a block is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    pub point: KeyHash,
    pub tag: u32,
    pub slab: SlabId,
    pub offset: u32,
    pub len: u32,
}

/// Enough of a version to tell it from others at the same point, almost always.
pub fn tag(id: &BlockId) -> u32 {
    id.version.0[0] as u32
}

/// How many bytes of a slab a block of `len` takes.
pub fn entry_len(len: u32) -> u64 {
    u64::from(len.div_ceil(CHUNK) * CHECKSUM_LEN) + u64::from(len)
}

impl Location {
    /// The whole chunks that hold `within`.
    pub fn chunks(&self, within: &Range<u32>) -> Range<u32> {
        let end = within.end.min(self.len).next_multiple_of(CHUNK).min(self.len);
        (within.start / CHUNK * CHUNK).min(end)..end
    }

    /// Where the checksums of `chunks` are in the slab, and where their bytes are.
    pub fn spans(&self, chunks: &Range<u32>) -> [Range<u64>; 2] {
        let checksum = |byte: u32| u64::from(self.offset) + u64::from(byte.div_ceil(CHUNK) * CHECKSUM_LEN);
        let byte = |byte: u32| checksum(self.len) + u64::from(byte);
        [checksum(chunks.start)..checksum(chunks.end), byte(chunks.start)..byte(chunks.end)]
    }
}

/// Writes and checks what belongs to one cache on one disk.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    seed: u64,
}

impl Format {
    pub fn new(cache: &str, disk: u64) -> Self {
        Self { seed: xxh3_64_with_seed(cache.as_bytes(), disk) }
    }

    fn checksums(self, id: BlockId, len: u32, start: u32, bytes: &[u8]) -> impl Iterator<Item = u8> {
        bytes.chunks(CHUNK as usize).zip(start / CHUNK..).flat_map(move |(chunk, number)| {
            let mut named = [0; 40];
            let mut rest = &mut named[..];
            [id.key.0, id.version.0[0], id.version.0[1]].into_iter().for_each(|word| rest.put_u64_le(word));
            [id.index, len, number, crc_fast::crc32_iscsi(chunk)]
                .into_iter()
                .for_each(|word| rest.put_u32_le(word));
            xxh3_64_with_seed(&named, self.seed).to_le_bytes()
        })
    }

    /// What goes before a block's bytes.
    pub fn entry_head(self, id: BlockId, bytes: &[u8]) -> Bytes {
        self.checksums(id, bytes.len() as u32, 0, bytes).collect()
    }

    /// Whether `bytes` are these `chunks` of the block `id`, which has `len` bytes.
    pub fn verify(self, id: BlockId, len: u32, chunks: &Range<u32>, [checksums, bytes]: [&[u8]; 2]) -> bool {
        bytes.len() == chunks.len()
            && self.checksums(id, len, chunks.start, bytes).eq(checksums.iter().copied())
    }

    pub fn record(self, at: &Location) -> [u8; RECORD_LEN] {
        let mut record = [0; RECORD_LEN];
        let mut rest = &mut record[..];
        rest.put_u64_le(at.point.0);
        [at.tag, at.offset, at.len].into_iter().for_each(|word| rest.put_u32_le(word));
        let (fields, checksum) = record.split_at_mut(RECORD_LEN - 4);
        let digest = xxh3_64_with_seed(fields, self.seed ^ u64::from(at.slab));
        checksum.copy_from_slice(&(digest as u32).to_le_bytes());
        record
    }

    pub fn label(self, slab: SlabId, rule: RuleId) -> [u8; RECORD_LEN] {
        self.record(&Location { point: KeyHash(0), tag: rule.0.get(), slab, offset: 0, len: 0 })
    }

    /// The rule that a slab's index names, if its label is sound.
    pub fn rule(self, slab: SlabId, index: &[u8]) -> Option<RuleId> {
        let first = index.get(..RECORD_LEN)?;
        let rule = RuleId(NonZeroU32::new((&first[8..]).get_u32_le())?);
        (self.label(slab, rule) == first).then_some(rule)
    }

    /// The sound records in the index of a slab of `slab_len` bytes, newest first.
    pub fn records(self, slab: SlabId, slab_len: u64, index: &[u8]) -> impl Iterator<Item = Location> {
        index.chunks_exact(RECORD_LEN).rev().filter_map(move |record| {
            let mut rest = record;
            let (point, tag) = (KeyHash(rest.get_u64_le()), rest.get_u32_le());
            let at = Location { point, tag, slab, offset: rest.get_u32_le(), len: rest.get_u32_le() };
            let fits =
                (1..=MAX_LEN).contains(&at.len) && u64::from(at.offset) + entry_len(at.len) <= slab_len;
            (fits && self.record(&at) == record).then_some(at)
        })
    }
}

/// For fuzzing: writes a slab, damages it and its index as `input` says, and reads it back.
///
/// # Panics
/// If a wrong byte passes.
pub fn check_format(input: &[u8]) {
    const LENS: [u32; 3] = [9, CHUNK + 1, 9];
    let format = Format::new("cache", 1);
    let id =
        |index: usize| BlockId { key: KeyHash(1), version: crate::VersionId([2, 3]), index: index as u32 };
    let (mut slab, mut index) = (Vec::new(), Vec::new());
    for (number, len) in LENS.into_iter().enumerate() {
        let (id, bytes) = (id(number), vec![number as u8; len as usize]);
        let at = Location { point: id.point(), tag: tag(&id), slab: 0, offset: slab.len() as u32, len };
        index.extend(format.record(&at));
        slab.extend_from_slice(&format.entry_head(id, &bytes));
        slab.extend_from_slice(&bytes);
    }
    for mut edit in input.chunks_exact(9).take(64) {
        let (kind, place, value) = (edit.get_u8(), edit.get_u32_le(), edit.get_u32_le());
        let file = if kind % 2 == 0 { &mut slab } else { &mut index };
        let [from, to] = [place, value].map(|offset| offset as usize % (file.len() + 1));
        match kind / 2 % 4 {
            0 => file.get_mut(from).into_iter().for_each(|byte| *byte ^= value as u8),
            1 => file.truncate(from),
            2 => file.rotate_left(from.max(to) - from.min(to)),
            // A record can be sound and still point at the wrong bytes.
            _ => {
                let id = id(usize::from(kind) % LENS.len());
                index.extend(format.record(&Location {
                    point: id.point(),
                    tag: tag(&id),
                    slab: 0,
                    offset: place,
                    len: value,
                }));
            }
        }
    }
    index.extend(input);
    for at in format.records(0, slab.len() as u64, &index) {
        for (number, len) in LENS.into_iter().enumerate() {
            for chunks in [0..u32::MAX, 0..1, CHUNK..CHUNK + 1].map(|within| at.chunks(&within)) {
                let [checksums, bytes] =
                    at.spans(&chunks).map(|span| &slab[span.start as usize..span.end as usize]);
                if !chunks.is_empty() && format.verify(id(number), at.len, &chunks, [checksums, bytes]) {
                    assert!(
                        at.len == len && *bytes == *vec![number as u8; chunks.len()],
                        "wrong bytes have passed"
                    );
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_pcg::Pcg32;

    use super::*;
    use crate::spec::{CacheSpec, Rule};
    use crate::{Content, ObjectKey, VersionId};

    const ID: BlockId = BlockId { key: KeyHash(1), version: VersionId([2, 3]), index: 4 };

    fn hex(bytes: &[u8]) -> String {
        bytes.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    #[test]
    fn any_range_of_chunks_is_checked_against_its_own_cache_disk_and_name() {
        let (format, len) = (Format::new("cache", 1), 2 * CHUNK + 5);
        let block = Vec::from_iter((0..len).map(|byte| (byte % 251) as u8));
        let slab = [&[0; 7][..], &format.entry_head(ID, &block), &block].concat();
        let at = Location { point: ID.point(), tag: tag(&ID), slab: 0, offset: 7, len };
        for (within, expected) in
            [(0..u32::MAX, 0..len), (CHUNK + 1..CHUNK + 2, CHUNK..2 * CHUNK), (len - 1..len, 2 * CHUNK..len)]
        {
            let chunks = at.chunks(&within);
            let read = at.spans(&chunks).map(|span| &slab[span.start as usize..span.end as usize]);
            assert!(chunks == expected && *read[1] == block[chunks.start as usize..chunks.end as usize]);
            assert!(format.verify(ID, len, &chunks, read));
            assert!(!format.verify(BlockId { version: VersionId([2, 4]), ..ID }, len, &chunks, read));
            assert!(!format.verify(ID, len, &chunks, [read[0], &read[1][1..]]));
            for other in [Format::new("other", 1), Format::new("cache", 2)] {
                assert!(!other.verify(ID, len, &chunks, read));
            }
        }
    }

    /// Users' disks hold these bytes.
    #[test]
    fn version_one_is_the_same_in_every_release() {
        let (format, at) = (
            Format::new("cache", 1),
            Location { point: ID.point(), tag: tag(&ID), slab: 5, offset: 6, len: 7 },
        );
        let key = ObjectKey::new("bucket", "key");
        let named = Content::new(&CacheSpec::default(), &key, "\"etag\"".into(), 9 << 20).block(3);
        let written = [&format.record(&at)[..], &format.entry_head(named, &[7; CHUNK as usize + 1])].map(hex);
        assert_eq!(
            written,
            ["1fb3a96244a9bc360200000006000000070000002b2c9dbf", "75a2d19e750106f85fefe5fb89823232"]
        );
    }

    #[test]
    fn a_label_is_the_same_in_every_release_and_is_never_taken_for_a_block() {
        let format = Format::new("cache", 1);
        let rule = RuleId::of(&Rule {
            bucket: "b".into(),
            prefix: "p".into(),
            suffix: "s".into(),
            ..Rule::default()
        });
        let at = Location { point: ID.point(), tag: tag(&ID), slab: 5, offset: 6, len: 7 };
        let (label, record) = (format.label(5, rule), format.record(&at));
        assert_eq!(hex(&label), "0000000000000000ec5d56bc0000000000000000a037ce66");
        for (index, expected) in [([label, record].concat(), Some(rule)), (record.into(), None)] {
            assert_eq!((format.rule(5, &index), format.rule(6, &index)), (expected, None));
            assert_eq!(Vec::from_iter(format.records(5, 100, &index)), [at]);
        }
    }

    #[test]
    fn no_damage_lets_a_wrong_byte_pass() {
        let mut random = Pcg32::seed_from_u64(0);
        for _ in 0..500 {
            let byte = |_| if random.random() { random.random() } else { 0 };
            check_format(&Vec::from_iter((0..27).map(byte)));
        }
    }
}
