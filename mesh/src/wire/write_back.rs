//! What members say about delayed writes. See [`crate::wire`] for how these may change.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::stripe::{Manifest, Order};
use crate::{MemberId, ObjectKey, Scope};

/// A writer's number for one spell of owning one key.
pub type ClaimId = u64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum DirtyAsk {
    /// Writer to home: recall the key's copies and give it to me.
    Own {
        key: ObjectKey,
        claim: ClaimId,
    },
    /// Owner to home: I have stopped writing.
    HandBack {
        key: ObjectKey,
        claim: ClaimId,
        estate: Stored,
    },
    /// Home to owner: stop writing, and say what you leave.
    Surrender {
        claim: ClaimId,
    },
    /// To a holder: keep the payload as your piece of this version.
    Store(Arc<Manifest>),
    /// To a holder: send these bytes of your piece, as far as it reaches.
    Piece {
        key: ObjectKey,
        order: Order,
        range: Range<u32>,
    },
    Release(Release),
    /// Home to holder: a flush is about to be sent. With no time left, it has ended.
    Guard {
        key: ObjectKey,
        guard: Guard,
    },
    /// New home to all: answer once the writes that you began under older views have ended.
    Quiesce,
    /// New home to all: take no more orders from older views, and list what you hold of my keys.
    Census {
        after: Option<ObjectKey>,
    },
    /// To a home: answer once the origin has these keys' acknowledged writes.
    Flush(Scope),
    /// Home to all: the origin refuses flushes to this bucket, so write through for this long.
    Refusing {
        bucket: String,
        lasts: Duration,
    },
    /// How many dirty bytes do you hold?
    Tally,
    /// To a home: list your next dirty keys. This and the rest need the feature `unflushed`.
    ListUnflushed {
        prefix: String,
        after: Option<ObjectKey>,
    },
    /// To a home: flush this key, or drop its write if the origin refuses it.
    Discard(ObjectKey),
    /// As `Own`, but the write is to go through if the key is dirty.
    OwnIfClean {
        key: ObjectKey,
        claim: ClaimId,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum DirtyAnswer {
    Done,
    /// It had no effect. The text says why.
    NotNow(String),
    /// The key is the asker's. Its versions take this order, with a serial of its own.
    Owned(Order),
    WriteThrough,
    Surrendered(Stored),
    Census(CensusPage),
    Tally(u64),
    Unflushed(Vec<Unflushed>),
    Discarded(Discard),
}

/// A key whose newest write the origin may not have.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unflushed {
    pub key: ObjectKey,
    /// Unknown while a writer owns the key.
    pub size: Option<u64>,
    pub age: Duration,
    /// What the origin said, if it refused the last flush of this write.
    pub refusal: Option<String>,
}

/// What came of asking to discard a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Discard {
    Discarded,
    /// The origin has the key's newest write, so there was nothing to discard.
    AtOrigin,
}

/// What a writer's attempts have left in the ring.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Stored {
    /// The newest version that every holder stored.
    pub latest: Option<Arc<Manifest>>,
    /// Everyone who may hold a piece.
    pub holders: Vec<MemberId>,
    /// The newest serial whose `Store` went unanswered, and so may yet arrive.
    pub doubted: Option<u64>,
}

/// To a holder: drop pieces of a key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Release {
    pub key: ObjectKey,
    pub orders: Range<Order>,
    pub except: Option<Order>,
    /// From now on, refuse each of these writers' stores up to that serial.
    pub fences: Vec<(MemberId, u64)>,
}

/// A flush that may still commit, if it finds the origin as it expects.
///
/// Its condition stops it from undoing a newer write, unless that write takes the key back to the
/// very same ETag, or to absence. While a guard lasts, no such write is let through.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Guard {
    /// The flushing home, and its count of flushes.
    pub id: (MemberId, u64),
    pub order: Order,
    /// The ETag that it replaces.
    pub base: Option<Arc<str>>,
    pub lasts: Duration,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CensusPage {
    /// In order of key.
    pub holdings: Vec<Holding>,
    pub more: bool,
}

/// What one member holds of one key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Holding {
    pub key: ObjectKey,
    pub manifests: Vec<Arc<Manifest>>,
    pub guards: Vec<Guard>,
}
