//! A block, and the notes that go with it from member to member.

use bytes::Bytes;

use super::store::Lane;
use crate::wire::blocks::RuleId;
pub(super) use crate::wire::blocks::{Chain, Kind, ShortId, Tag};
use crate::{BlockId, KeyHash, Source};

/// What a block costs beside its bytes: its entry, its places in the index and the eviction order
/// with their slack, and the allocator's headers.
pub const BLOCK_OVERHEAD: u64 = 256;

/// The memory that a block of `len` bytes is charged.
pub(super) fn cost(len: usize) -> u64 {
    len as u64 + BLOCK_OVERHEAD
}

/// The rule that a block is under. By default that is not known. See `labels`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Label {
    pub rule: Option<RuleId>,
    pub edition: u16,
}

/// A block outside the store: about to be admitted, or on its way to a peer.
#[derive(Clone, Debug)]
pub(super) struct Block {
    pub id: BlockId,
    pub bytes: Bytes,
    pub tag: Tag,
    /// How often it has been read, which is never if it was prefetched.
    pub uses: u8,
    pub label: Label,
    /// Whether it is known to be only pieces. See `partial`.
    pub is_partial: bool,
}

impl Block {
    pub fn new(id: BlockId, bytes: Bytes, kind: Kind) -> Self {
        Self { id, bytes, tag: kind.into(), uses: 1, label: Label::default(), is_partial: false }
    }
}

/// A block in the store, as it stood when it was looked at.
#[derive(Clone, Copy, Debug)]
pub(super) struct BlockInfo {
    pub id: BlockId,
    pub point: KeyHash,
    pub len: usize,
    pub tag: Tag,
    pub uses: u8,
    /// Whether it has been read since it came to this member.
    pub reused: bool,
    /// The store's clock at its last use.
    pub used_at: u64,
    pub label: Label,
    pub is_partial: bool,
    pub lane: Lane,
}

/// A block that a peer or the origin delivered.
#[derive(Clone, Debug)]
pub(super) struct Delivery {
    pub bytes: Bytes,
    pub source: Source,
    pub previous: Chain,
}
