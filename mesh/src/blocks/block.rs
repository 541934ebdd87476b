//! A block, and the notes that go with it from member to member.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{BlockId, KeyHash, MemberId};

/// What a block costs beside its bytes: its entry, its places in the index and the eviction order
/// with their slack, and the allocator's headers.
pub const BLOCK_OVERHEAD: u64 = 256;

/// The memory that a block of `len` bytes is charged.
pub(super) fn cost(len: usize) -> u64 {
    len as u64 + BLOCK_OVERHEAD
}

/// A short name for a member, since directories hold very many. A clash costs only misses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Nick(pub u32);

impl From<MemberId> for Nick {
    fn from(id: MemberId) -> Self {
        Self(xxh3_64_with_seed(&id.pod.0.to_le_bytes(), id.incarnation) as u32)
    }
}

/// Whether the ring relies on a copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// Peers are sent to it, and it is handed over when its holder leaves.
    Master,
    /// Kept for this member's own apps.
    Copy,
}

/// The member that a copy came from, and the one that its copy came from.
pub type Chain = [Option<Nick>; 2];

/// What placement knows about one copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag {
    pub kind: Kind,
    /// How often it has been evicted and forwarded.
    pub hops: u8,
    pub previous: Chain,
}

impl From<Kind> for Tag {
    fn from(kind: Kind) -> Self {
        Self { kind, hops: 0, previous: [None; 2] }
    }
}

/// A block outside the store: about to be admitted, or on its way to a peer.
#[derive(Clone, Debug)]
pub(super) struct Block {
    pub id: BlockId,
    pub bytes: Bytes,
    pub tag: Tag,
    /// How often it has been read, which is never if it was prefetched.
    pub uses: u8,
}

impl Block {
    pub fn new(id: BlockId, bytes: Bytes, kind: Kind) -> Self {
        Self { id, bytes, tag: kind.into(), uses: 1 }
    }
}

/// A block in the store, as it stood when it was looked at.
#[derive(Clone, Copy, Debug)]
pub(super) struct Held {
    pub id: BlockId,
    pub point: KeyHash,
    pub len: usize,
    pub tag: Tag,
    pub uses: u8,
    /// Whether it has been read since it came to this member.
    pub reused: bool,
    /// The store's clock at its last use.
    pub used_at: u64,
}
