//! What members say to each other about blocks.
//!
//! A request waits on another only if that one is answered from memory, a disk or the origin. So members
//! with different views cannot wait on each other.

use std::num::NonZeroU32;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::origin::OriginError;
use crate::spec::{MAX_BLOCK_SIZE, Rule};
use crate::{BlockId, Content, KeyHash, MemberId, ObjectKey, Source, VersionId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum BlockAsk {
    /// To a block's manager: send the bytes, fetching them if need be, or say who has them.
    Get(Get),
    /// Send these bytes if the block is in memory.
    Peek { id: BlockId, part: Range<u32> },
    /// To a manager: is some version of this block held anywhere?
    Listed(KeyHash),
    /// Keep this block. With no payload, it asks whether the bytes are worth sending.
    Offer(Offer),
    /// To a manager: what the sender has gained and lost, in order.
    Notices(Vec<Notice>),
    /// To a manager: the sender has evicted this block. Where should it go?
    Evicted(KeyHash),
    /// To a block's manager: fetch it if it is nowhere, and if that delays no read.
    Prefetch(Wanted),
    /// Is anybody there?
    Ping,
    /// From the repartition server: report, and begin a new interval.
    Census,
    /// From the repartition server: buffers on the receiver that change hands.
    Reassign(Vec<Transfer>),
    /// From the repartition server: the members on which the receiver's partition has grown.
    Gained(Vec<ShortId>),
    /// To a block's manager: as `Get`, but it never fetches. This and the rest need the feature `extents`.
    Read(Read),
    /// To a manager: how much does the ring hold of each of these, from its start?
    Holds(Vec<BlockPart>),
    /// To a key's home: I am about to fetch these bytes, unless somebody is already.
    Claim(Claim),
    /// To a key's home: that fetch is over.
    Unclaim { key: KeyHash, version: VersionId, range: Range<u64> },
    /// To a member that is fetching: send the next bytes as soon as there are any.
    Follow(Follow),
    /// To a block's manager: the payload is straight from the origin.
    Fill(Fill),
    /// Answer once your disk has caught up with its queue, or after a second. It needs the feature `disk`.
    AwaitDisk,
    /// An ask about one block, with the rule that its key is under. It needs the feature `rules`.
    WithRule(KeyRule, AboutBlock),
    /// To a manager: the payload is a note of this key. This and the next two need the feature `huggingFace`.
    KeepNote(KeyHash),
    /// Send your note of this key, if you have one.
    Note(KeyHash),
    /// This version's bytes are wrong: drop its blocks.
    Purge(Content),
}

/// The asks that may carry a rule. It is not a boxed [`BlockAsk`], which could be nested without end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum AboutBlock {
    Peek { id: BlockId, part: Range<u32> },
    Offer(Offer),
    Read(Read),
    Fill(Fill),
}

impl BlockAsk {
    /// The block that it is about, if it may carry a rule.
    pub(crate) fn block(&self) -> Option<BlockId> {
        match self {
            Self::Peek { id, .. } | Self::Offer(Offer { id, .. }) => Some(*id),
            Self::Read(Read { part, .. }) | Self::Fill(Fill { part, .. }) => Some(part.id),
            _ => None,
        }
    }

    pub(crate) fn with_rule(self, rule: KeyRule) -> Self {
        let ask = match self {
            Self::Peek { id, part } => AboutBlock::Peek { id, part },
            Self::Offer(offer) => AboutBlock::Offer(offer),
            Self::Read(read) => AboutBlock::Read(read),
            Self::Fill(fill) => AboutBlock::Fill(fill),
            other => return other,
        };
        Self::WithRule(rule, ask)
    }

    pub(crate) fn split_rule(self) -> (Self, Option<KeyRule>) {
        let Self::WithRule(rule, ask) = self else { return (self, None) };
        let ask = match ask {
            AboutBlock::Peek { id, part } => Self::Peek { id, part },
            AboutBlock::Offer(offer) => Self::Offer(offer),
            AboutBlock::Read(read) => Self::Read(read),
            AboutBlock::Fill(fill) => Self::Fill(fill),
        };
        (ask, Some(rule))
    }
}

/// What the sender knows of the rule that a key is under.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct KeyRule {
    pub rule: Option<RuleId>,
    /// False if the sender has not seen the key since the rules last changed.
    pub is_current: bool,
}

/// Names a rule by the keys that it matches, so it outlasts changes to the rule's place and other fields.
/// Disks store it, so every release must compute the same one. A clash costs only misses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RuleId(pub NonZeroU32);

impl RuleId {
    pub(crate) fn of(rule: &Rule) -> Self {
        let texts = [&rule.bucket, &rule.prefix, &rule.suffix];
        let digest = texts.iter().fold(0, |seed, text| xxh3_64_with_seed(text.as_bytes(), seed));
        Self(NonZeroU32::new(digest as u32).unwrap_or(NonZeroU32::MIN))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum BlockAnswer {
    /// The payload is what was asked for. `previous` is where the sender's own copy came from.
    Bytes {
        source: Source,
        previous: Option<ShortId>,
    },
    /// Peek at this member.
    Elsewhere(ShortId),
    /// The origin is still sending it. Ask again.
    Pending,
    /// The origin failed.
    Failed(OriginError),
    /// Under the view of the reply, this is another member's business.
    NotMine,
    /// `moving` if the sender still has blocks to pass to their new homes.
    Absent {
        moving: bool,
    },
    /// The block is held. `room` if another like it would displace nothing.
    Kept {
        room: bool,
    },
    /// Offer it again, with its bytes.
    SendIt,
    Declined,
    Route(Vec<Stop>),
    Census(Census),
    Yes,
    /// To `Read`: the payload is the block's bytes from `start`, and has the first that was asked for.
    Part {
        start: u32,
        previous: Option<ShortId>,
    },
    /// To `Read`: the ring lacks that byte, and has `cached` others of the block.
    Lacks {
        cached: u32,
    },
    /// To `Holds`: a length for each part.
    Held(Vec<u32>),
    /// To `Claim`: these bytes are being fetched by others, in order. The rest are the asker's.
    Claimed {
        taken: Vec<(Range<u64>, ShortId)>,
        /// The version is too large to keep, and none of it has been wanted twice.
        may_pass: bool,
    },
}

/// Some bytes of one block.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BlockPart {
    pub id: BlockId,
    pub block_len: u32,
    pub within: Range<u32>,
}

impl BlockPart {
    /// Whether it names bytes that can exist.
    pub(crate) fn is_valid(&self) -> bool {
        !self.within.is_empty() && self.within.end <= self.block_len && self.block_len <= MAX_BLOCK_SIZE
    }

    /// Its bytes, if `block` has the length that it should.
    pub(crate) fn cut_from(&self, block: &Bytes) -> Option<Bytes> {
        let fits = self.is_valid() && block.len() == self.block_len as usize;
        fits.then(|| block.slice(self.within.start as usize..self.within.end as usize))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Read {
    pub part: BlockPart,
    /// What to send if the whole block is there. It contains the part.
    pub wide: Range<u32>,
    /// Members that the reader was sent to in vain.
    pub tried: Vec<ShortId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claim {
    pub key: KeyHash,
    pub version: VersionId,
    pub range: Range<u64>,
    /// What it will fetch if nobody is fetching any of `range`.
    pub wide: Range<u64>,
    /// A member that was named for these bytes, and did not have them.
    pub failed: Option<ShortId>,
    /// The version is larger than the ring.
    pub is_too_large: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Follow {
    pub content: Content,
    /// The follower's number for this series of requests.
    pub series: u64,
    /// What it has yet to get. Empty to say that it has stopped.
    pub range: Range<u64>,
    /// How far the fetch should run ahead of it.
    pub until: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fill {
    pub part: BlockPart,
    /// The member whose app it was fetched for.
    pub reader: ShortId,
    /// Zero if no app has asked for it yet.
    pub uses: u8,
}

/// A block, with all that it takes to ask the origin for it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Wanted {
    pub key: ObjectKey,
    pub content: Content,
    pub index: u32,
}

impl Wanted {
    pub(crate) fn id(&self) -> BlockId {
        self.content.block(self.index)
    }

    pub(crate) fn len(&self) -> usize {
        self.content.block_len(self.index)
    }

    /// Whether it names a block that can exist.
    pub(crate) fn is_valid(&self) -> bool {
        self.content.key == self.key.key_hash() && (1..=MAX_BLOCK_SIZE as usize).contains(&self.len())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Get {
    pub wanted: Wanted,
    pub part: Range<u32>,
    /// Members that the reader was sent to in vain.
    pub tried: Vec<ShortId>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Offer {
    pub id: BlockId,
    pub len: u32,
    pub tag: Tag,
    pub uses: u8,
    pub terms: Terms,
}

/// What a member may give up to keep a block that it is offered. It never forwards what it gives up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Terms {
    /// Nothing.
    IfRoom,
    /// Its policy's victim. It may well hold the block already, so it is asked before it is sent.
    IfMissing,
    /// This duplicate, if one is named, and then its policy's victim.
    Displace(Option<KeyHash>),
    /// The block is straight from the origin, so even another version of it.
    Fresh,
    /// As `Displace`, for a block whose home has changed, and only if the receiver is that home.
    AsHome,
}

impl Terms {
    /// Whether the answer is too uncertain to send the bytes along with the question.
    pub(crate) fn asks_first(self) -> bool {
        matches!(self, Self::IfRoom | Self::IfMissing)
    }
}

/// A member to offer a block to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stop {
    pub to: ShortId,
    pub terms: Terms,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Notice {
    Holds(KeyHash),
    Dropped(KeyHash),
}

/// A short name for a member, since directories hold very many. A clash costs only misses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShortId(pub u32);

impl From<MemberId> for ShortId {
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
pub type Chain = [Option<ShortId>; 2];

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

/// One member's report on one interval.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Census {
    /// How many different blocks of its partition were used.
    pub working_set: u64,
    /// How many blocks the origin delivered to its partition.
    pub fetched: u64,
    /// How many of the buffers on this member each partition has.
    pub buffers: Vec<(ShortId, u32)>,
}

/// Buffers on one member that pass from one partition to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transfer {
    pub from: ShortId,
    pub to: ShortId,
    pub buffers: u32,
}
