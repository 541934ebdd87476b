//! The store behind the cache, as the mesh sees it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::{BoxFuture, ready};
use futures::stream::{self, BoxStream};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3Default;

pub use crate::record::{Description, ObjectInfo};
use crate::spec::OriginSpec;
use crate::{Content, ObjectKey, Record};

/// An answer from the origin, some time later.
pub type Asked<'a, T> = BoxFuture<'a, Result<T, OriginError>>;

/// The few requests that the mesh makes itself. Apps' writes go from the front door to the origin.
///
/// Every call ends within a deadline of its own, and retries what is safe to retry. A buffer
/// that `first_block` or `range` returns is exactly as large as its bytes, since the cache keeps it and counts its length.
pub trait Origin: Send + Sync + 'static {
    /// Applies the spec of a view that is about to be taken.
    fn configure(&self, spec: &OriginSpec);

    /// Describes the current version with a plain HEAD.
    fn head<'a>(&'a self, key: &'a ObjectKey) -> Asked<'a, Description>;

    /// Describes the current version and returns its first `len` bytes, or all if it has fewer.
    fn first_block<'a>(&'a self, key: &'a ObjectKey, len: u32) -> Asked<'a, (Description, Bytes)>;

    /// Returns exactly `range` of `content`, or [`OriginError::Changed`] if that version is gone.
    fn range<'a>(&'a self, key: &'a ObjectKey, content: &'a Content, range: Range<u64>) -> Asked<'a, Bytes>;

    /// As `range`, but returns once the answer has begun, and yields the bytes as they arrive.
    /// Dropping the body breaks the request off.
    fn read<'a>(&'a self, key: &'a ObjectKey, content: &'a Content, range: Range<u64>) -> Asked<'a, Body> {
        Box::pin(async move { self.range(key, content, range).await.map(whole_body) })
    }

    /// Describes the current version, and yields as much of `span` as it has, from the same answer.
    fn open<'a>(&'a self, key: &'a ObjectKey, span: Span) -> Asked<'a, Opened> {
        Box::pin(async move {
            let (description, bytes) = match span {
                Span::Bytes(Range { start: 0, end }) => {
                    self.first_block(key, end.try_into().unwrap_or(u32::MAX)).await?
                }
                _ => (self.head(key).await?, Bytes::new()),
            };
            Ok(Opened { description, range: 0..bytes.len() as u64, body: whole_body(bytes) })
        })
    }

    /// How many HEADs one page of [`Self::list_after`] costs. `None` if this origin cannot list.
    fn page_cost(&self) -> Option<u32> {
        None
    }

    /// Lists the next keys of a bucket above `after`, whose key may be empty. Never retried.
    fn list_after<'a>(&'a self, _after: &'a ObjectKey) -> Asked<'a, ListedPage> {
        Box::pin(ready(Err(OriginError::Refused("it cannot list".into()))))
    }

    /// What a listing shows while `record` is current, and how long ago, at least, the second of its
    /// last modification ended. `None` if that second may not have ended.
    fn fingerprint(&self, _key: &ObjectKey, _record: &Record) -> Option<(Fingerprint, Duration)> {
        None
    }

    /// How long a slow origin is waited for, on top of what a home may take by itself.
    fn patience(&self) -> Duration {
        Duration::ZERO
    }

    /// `key` has been written through the cache, and is about to be described. An origin that gives
    /// it the ETag that it had before must be sure that the bytes are the same too.
    fn note_write(&self, _key: &ObjectKey, _before: Option<&Content>) {}

    /// The headers to keep for a version that has been described twice, or `None` if they show a change.
    fn reconcile(&self, known: &Bytes, found: &Bytes) -> Option<Bytes> {
        (known == found).then(|| known.clone())
    }

    /// A digest of a record's headers, to compare with those of a [`crate::Sighting`].
    fn digest(&self, _headers: &Bytes) -> Option<u64> {
        None
    }

    /// An app has offered to pay for reads of `bucket`, which needs that. Returns whether that is new.
    fn accept_charges(&self, _bucket: &str) -> bool {
        false
    }

    /// The ETag that a listing shows for `key`. Some objects can be replaced although [`Self::head`]
    /// is refused for them, such as those encrypted with a key that the cache may not use.
    fn listed_etag<'a>(&'a self, _key: &'a ObjectKey) -> Asked<'a, Option<Arc<str>>> {
        Box::pin(ready(Err(OriginError::Refused("it cannot list".into()))))
    }

    /// `bucket` may no longer suit write-back, and should be checked before its next delayed write.
    fn doubt_bucket(&self, _bucket: &str) {}

    /// Stores a delayed write and returns its ETag, or [`OriginError::Changed`] if the key does
    /// not hold what it `replaces`. Never retried: the caller must know of an unknown outcome.
    fn put<'a>(
        &'a self,
        key: &'a ObjectKey,
        put: &'a DelayedPut,
        replaces: Option<&'a str>,
    ) -> Asked<'a, Arc<str>>;
}

/// The bytes of an answer, in pieces of any size.
pub type Body = BoxStream<'static, Result<Bytes, OriginError>>;

/// A body that has arrived already.
pub fn whole_body(bytes: Bytes) -> Body {
    stream::once(ready(Ok(bytes))).boxed()
}

/// Some bytes of an object whose size is not known.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Span {
    Bytes(Range<u64>),
    /// So many from the end.
    Last(u64),
}

impl Span {
    /// The bytes that it selects from an object of `size`, which may be none.
    pub fn within(&self, size: u64) -> Range<u64> {
        match self {
            Self::Bytes(range) => range.start.min(size)..range.end.min(size),
            Self::Last(count) => size.saturating_sub(*count)..size,
        }
    }
}

/// The start of an answer to [`Origin::open`].
pub struct Opened {
    pub description: Description,
    /// The bytes that `body` will yield. An origin may leave it empty, and only describe the key.
    pub range: Range<u64>,
    pub body: Body,
}

/// A digest of all that a listing says about a key. Every release must compute the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Fingerprint(u64);

impl Fingerprint {
    /// `modified` is in whole seconds. Stores quote an ETag in some answers and not in others.
    pub fn new(key: &ObjectKey, etag: &str, size: u64, modified: u64) -> Self {
        let mut digest = Xxh3Default::new();
        for number in [size, modified, key.as_str().len() as u64] {
            digest.update(&number.to_le_bytes());
        }
        digest.update(key.as_str().as_bytes());
        digest.update(etag.trim_matches('"').as_bytes());
        Self(digest.digest())
    }
}

/// The answer to [`Origin::list_after`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListedPage {
    pub fingerprints: Vec<Fingerprint>,
    /// The page's last key, without its bucket, if more follow.
    pub more_after: Option<String>,
}

/// A plain PUT, whole and checked, that can be acknowledged before the origin has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DelayedPut {
    /// The request headers to send with the flush. The mesh never looks inside.
    pub request_headers: Bytes,
    /// What readers get as [`crate::Record::headers`] until the flush.
    pub response_headers: Bytes,
    /// The ETag that the origin is expected to assign.
    pub etag: Arc<str>,
    pub body: Bytes,
}

/// Why the origin gave no answer that the cache can use.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum OriginError {
    /// 412 or 404 to a request for, or on the condition of, one version.
    #[error("the object has changed")]
    Changed,
    /// A definite answer that is not to be cached, such as 403. It had no effect.
    #[error("the origin refused: {0}")]
    Refused(String),
    /// No answer, a broken one or a 5xx. A write may still take effect.
    #[error("the origin failed: {0}")]
    Failed(String),
}
