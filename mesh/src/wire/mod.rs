//! What members say to each other.
//!
//! Messages are encoded with postcard, which is positional. So that two releases can share a
//! ring, a released variant never changes: new ones go at the end of their enum. A member answers
//! [`Answer::NotUnderstood`] to what it cannot decode.

pub(crate) mod blocks;
pub(crate) mod explain;
pub(crate) mod listings;
pub(crate) mod membership;
pub(crate) mod records;
pub(crate) mod stripe;
pub(crate) mod write_back;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use self::blocks::AboutBlock;
pub use self::blocks::{BlockAnswer, BlockAsk};
pub use self::explain::{ExplainAnswer, ExplainAsk, Held, RecordReport};
pub use self::listings::{ListingAnswer, ListingAsk};
pub use self::membership::{RingAnswer, RingAsk};
pub use self::records::{RecordAnswer, RecordAsk};
pub use self::write_back::{DirtyAnswer, DirtyAsk};
use crate::view::Epoch;

/// The newest protocol that this release speaks. A connection uses the newest that both ends do.
pub const PROTOCOL: u16 = 1;
/// The oldest protocol that this release speaks.
pub const OLDEST_PROTOCOL: u16 = 1;
/// The most bytes in an encoded ask or answer.
pub const MAX_MESSAGE: usize = 2 << 20;
/// The most bytes in a payload: one block of the largest size.
pub const MAX_PAYLOAD: usize = crate::spec::MAX_BLOCK_SIZE as usize;

/// More bytes than this hold up whatever follows them on a connection.
const BULK: usize = 128 << 10;

/// A question to a peer. The payload travels beside the encoding, so that it is never copied.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    /// The view that the sender acts under.
    pub epoch: Epoch,
    pub ask: Ask,
    #[serde(skip)]
    pub payload: Bytes,
}

impl Request {
    /// Whether it is known to move many bytes, one way or the other.
    pub fn is_bulky(&self) -> bool {
        let wanted = match &self.ask {
            Ask::Block(BlockAsk::Get(get)) => get.part.len(),
            Ask::Block(
                BlockAsk::Peek { part, .. } | BlockAsk::WithRule(_, AboutBlock::Peek { part, .. }),
            ) => part.len(),
            Ask::Block(BlockAsk::Read(read) | BlockAsk::WithRule(_, AboutBlock::Read(read))) => {
                read.wide.len()
            }
            Ask::Block(BlockAsk::Follow(follow)) => {
                follow.range.end.saturating_sub(follow.range.start) as usize
            }
            Ask::Listing(ListingAsk::Get { .. }) => return true,
            _ => 0,
        };
        wanted.max(self.payload.len()) > BULK
    }
}

/// A peer's reply to a [`Request`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply {
    /// The view that the answer was given under.
    pub epoch: Epoch,
    pub answer: Answer,
    #[serde(skip)]
    pub payload: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Ask {
    Ring(RingAsk),
    Block(BlockAsk),
    Record(RecordAsk),
    Dirty(DirtyAsk),
    Listing(ListingAsk),
    Explain(ExplainAsk),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    NotUnderstood,
    Ring(RingAnswer),
    Block(BlockAnswer),
    Record(RecordAnswer),
    Dirty(DirtyAnswer),
    Listing(ListingAnswer),
    Explain(ExplainAnswer),
}
