//! The store behind the cache, as the mesh sees it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};

pub use crate::record::{Description, ObjectInfo};
use crate::spec::OriginSpec;
use crate::{Content, ObjectKey};

/// An answer from the origin, some time later.
pub type Asked<'a, T> = BoxFuture<'a, Result<T, OriginError>>;

/// The few requests that the mesh makes itself. Apps' writes go from the front door to the origin.
///
/// Every call ends within a deadline of its own, and retries what is safe to retry. A body's
/// buffer is exactly as large as the body, since the cache keeps it and counts its length.
pub trait Origin: Send + Sync + 'static {
    /// Applies the spec of a view that is about to be taken.
    fn configure(&self, spec: &OriginSpec);

    /// Describes the current version with a plain HEAD.
    fn head<'a>(&'a self, key: &'a ObjectKey) -> Asked<'a, Description>;

    /// Describes the current version and returns its first `len` bytes, or all if it has fewer.
    fn first_block<'a>(&'a self, key: &'a ObjectKey, len: u32) -> Asked<'a, (Description, Bytes)>;

    /// Returns exactly `range` of `content`, or [`OriginError::Changed`] if that version is gone.
    fn range<'a>(&'a self, key: &'a ObjectKey, content: &'a Content, range: Range<u64>) -> Asked<'a, Bytes>;

    /// Stores a delayed write and returns its ETag, or [`OriginError::Changed`] if the key does
    /// not hold what it `replaces`. Never retried: the caller must know of an unknown outcome.
    fn put<'a>(
        &'a self,
        key: &'a ObjectKey,
        put: &'a DelayedPut,
        replaces: Option<&'a str>,
    ) -> Asked<'a, Arc<str>>;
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
