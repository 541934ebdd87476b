//! The terms in which a front door asks a [`crate::Member`] for reads and writes.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::ObjectKey;
use crate::origin::{OriginError, Span};

/// What a read expects to need, so that the first block can come with the record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Want {
    /// A HEAD.
    Record,
    /// These bytes, if the object has them. A whole GET is `0..u64::MAX`.
    Bytes(Range<u64>),
}

/// No object is this large, so a range that starts later can stand for one counted from the end.
const BEYOND_ANY_OBJECT: u64 = 1 << 63;

impl Want {
    /// The last `count` bytes. A home of the first release takes that for bytes that do not exist,
    /// and sends the record alone.
    pub fn last(count: u64) -> Self {
        Self::Bytes((u64::MAX - count).max(BEYOND_ANY_OBJECT)..u64::MAX)
    }

    /// The wanted bytes, if there are any.
    pub fn span(&self) -> Option<Span> {
        match self {
            Self::Bytes(range) if range.is_empty() => None,
            Self::Bytes(range) if range.start >= BEYOND_ANY_OBJECT => {
                Some(Span::Last(u64::MAX - range.start))
            }
            Self::Bytes(range) => Some(Span::Bytes(range.clone())),
            Self::Record => None,
        }
    }

    /// Whether the app has named no end, and so may stop anywhere.
    pub(crate) fn is_open_ended(&self) -> bool {
        matches!(self.span(), Some(Span::Bytes(range)) if range.end == u64::MAX)
    }

    /// The wanted bytes among an object's first `len`, if there are any.
    pub(crate) fn within(&self, len: usize) -> Option<Range<usize>> {
        let Self::Bytes(range) = self else { return None };
        let end = range.end.min(len as u64);
        (range.start < end).then_some(range.start as usize..end as usize)
    }
}

/// Whether a cached record will do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Freshness {
    Cached,
    Revalidate,
}

/// Why a read cannot go on through the cache.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReadError {
    /// The cache cannot answer, and it is safe to send the request to the origin as it is.
    #[error("the cache cannot answer: {0:?}")]
    Bypass(Bypass),
    /// The version is gone and its record recalled. Read again, or break the connection.
    #[error("the object was overwritten during the read")]
    Changed,
    /// Answer `503 SlowDown`, or break the connection.
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
}

/// Why a read goes straight to the origin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Bypass {
    /// This member has no ring lease.
    NoLease,
    /// The key has no home, or its home does not answer.
    NoHome,
    Origin(OriginError),
}

/// Why the ring cannot make an operation safe just now.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(pub String);

impl From<&str> for Unavailable {
    fn from(reason: &str) -> Self {
        Self(reason.to_owned())
    }
}

/// How a write ended at the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// It took effect, or definitely never will.
    Finished,
    /// A timeout, a broken connection or a 5xx: it may yet commit.
    Unknown,
}

/// A set of keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scope {
    Key(ObjectKey),
    /// Keys whose `bucket/key` starts with this. Empty for all.
    Prefix(String),
}

impl Scope {
    pub fn covers(&self, key: &ObjectKey) -> bool {
        match self {
            Self::Key(only) => only == key,
            Self::Prefix(prefix) => key.as_str().starts_with(prefix),
        }
    }
}

/// What an answer of the origin, which the cache did not ask for, has shown an app about a key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sighting {
    pub key: ObjectKey,
    pub shown: Shown,
}

/// ETags are given by [`Shown::etag`], and headers by [`crate::origin::Origin::digest`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Shown {
    Absence,
    Object {
        etag: Option<u64>,
        headers: Option<u64>,
    },
    /// The key does not hold the object with this ETag.
    OtherThan(u64),
    SizeAtMost(u64),
    /// Something that cannot be compared with a record.
    Anything,
}

impl Shown {
    /// Every release must compute the same one.
    pub fn digest(bytes: &[u8]) -> u64 {
        xxhash_rust::xxh3::xxh3_64(bytes)
    }

    /// Stores quote an ETag in some answers and not in others.
    pub fn etag(etag: &str) -> u64 {
        Self::digest(etag.trim_matches('"').as_bytes())
    }
}

/// What became of a PUT that was offered for delay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delay {
    /// Acknowledge it.
    Accepted,
    /// It had no effect. Write it through.
    WriteThrough,
}
