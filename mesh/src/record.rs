//! What the ring knows about a key.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3Default;

use crate::spec::{CacheSpec, HUB_BUCKET};
use crate::{BlockId, KeyHash, ObjectKey, VersionId};

/// What the origin says about a key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    /// Becomes [`Record::headers`].
    pub headers: Bytes,
    /// `None` when the key is absent.
    pub object: Option<ObjectInfo>,
}

/// What tells one version's bytes from another's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectInfo {
    pub etag: Arc<str>,
    pub size: u64,
}

/// Which version of a key is current, or that there is none.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// What the front door needs to answer as the origin did. The mesh never looks inside.
    pub headers: Bytes,
    /// `None` when the key is absent.
    pub content: Option<Content>,
}

impl Record {
    pub fn new(spec: &CacheSpec, key: &ObjectKey, description: Description) -> Self {
        let content = description.object.map(|object| Content::new(spec, key, object.etag, object.size));
        Self { headers: description.headers, content }
    }
}

/// One version's bytes, and how they divide into blocks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content {
    /// As the origin spells it, quotes included.
    pub etag: Arc<str>,
    pub size: u64,
    pub block_size: std::num::NonZeroU32,
    pub key: KeyHash,
    pub version: VersionId,
}

impl Content {
    pub fn new(spec: &CacheSpec, key: &ObjectKey, etag: Arc<str>, size: u64) -> Self {
        Self::at(spec.origin.endpoint.as_deref().unwrap_or_default(), spec, key, etag, size)
    }

    /// A file of the hub's. Its hash alone names it, so every revision and repository that has it shares it.
    pub fn by_hash(spec: &CacheSpec, hash: Arc<str>, size: u64) -> Self {
        Self::at("", spec, &ObjectKey::new(HUB_BUCKET, &hash), hash, size)
    }

    fn at(endpoint: &str, spec: &CacheSpec, key: &ObjectKey, etag: Arc<str>, size: u64) -> Self {
        let block_size = spec.block_size();
        let mut digest = Xxh3Default::new();
        for text in [endpoint, key.as_str(), &etag] {
            digest.update(&(text.len() as u64).to_le_bytes());
            digest.update(text.as_bytes());
        }
        digest.update(&size.to_le_bytes());
        digest.update(&block_size.get().to_le_bytes());
        let digest = digest.digest128();
        let version = VersionId([(digest >> 64) as u64, digest as u64]);
        Self { etag, size, block_size, key: key.key_hash(), version }
    }

    pub fn block(&self, index: u32) -> BlockId {
        BlockId { key: self.key, version: self.version, index }
    }

    /// The block that holds the byte at `offset`.
    pub fn index_of(&self, offset: u64) -> u32 {
        u32::try_from(offset / u64::from(self.block_size.get())).unwrap_or(u32::MAX)
    }

    /// The bytes of the object that a block covers. Empty past the end.
    pub fn span(&self, index: u32) -> Range<u64> {
        let block_size = u64::from(self.block_size.get());
        let start = u64::from(index) * block_size;
        start.min(self.size)..(start + block_size).min(self.size)
    }

    /// How many bytes a block has.
    pub fn block_len(&self, index: u32) -> usize {
        let span = self.span(index);
        (span.end - span.start) as usize
    }
}

/// Where a block was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Source {
    /// In this member's memory, or on its disk.
    Local,
    /// In a peer's memory, or on its disk.
    Remote,
    /// At the origin, whoever fetched it.
    Miss,
}
