//! The names of members, objects, versions and blocks.

use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// A pod's UID. Outside Kubernetes, any number that one member keeps across its restarts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PodId(pub u128);

impl PodId {
    /// Reads 32 hexadecimal digits, with or without a UID's dashes.
    pub fn parse(text: &str) -> Option<Self> {
        let digits = text.replace('-', "");
        let well_formed = digits.len() == 32 && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
        u128::from_str_radix(&digits, 16).ok().filter(|_| well_formed).map(Self)
    }
}

impl fmt::Display for PodId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl fmt::Debug for PodId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}", self.0)
    }
}

// Most JSON readers round 128-bit numbers, so JSON gets the digits as a string.
impl Serialize for PodId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            self.0.serialize(serializer)
        }
    }
}

impl<'de> Deserialize<'de> for PodId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            return u128::deserialize(deserializer).map(Self);
        }
        Self::parse(&String::deserialize(deserializer)?)
            .ok_or_else(|| serde::de::Error::custom("a pod id is 32 hexadecimal digits"))
    }
}

/// One process in one pod. An address is never an identity, since addresses are reused.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct MemberId {
    pub pod: PodId,
    /// Grows with each restart in the same pod.
    pub incarnation: u64,
}

impl fmt::Display for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.pod, self.incarnation)
    }
}

impl fmt::Debug for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}.{}", self.pod, self.incarnation)
    }
}

/// A bucket and a decoded key, held as `bucket/key`. A bucket's name has no slash.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectKey(Arc<str>);

impl ObjectKey {
    pub fn new(bucket: &str, key: &str) -> Self {
        Self([bucket, "/", key].concat().into())
    }

    /// Takes text that is already `bucket/key`.
    pub fn from_path(path: &str) -> Self {
        Self(path.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn bucket(&self) -> &str {
        self.0.split_once('/').map_or(&self.0, |(bucket, _)| bucket)
    }

    pub fn key(&self) -> &str {
        self.0.split_once('/').map_or("", |(_, key)| key)
    }

    pub fn key_hash(&self) -> KeyHash {
        KeyHash::of(&self.0)
    }
}

impl Borrow<str> for ObjectKey {
    fn borrow(&self) -> &str {
        &self.0
    }
}

/// A point on the ring. Every release must compute the same one for the same key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct KeyHash(pub u64);

impl KeyHash {
    /// The point of `bucket/key`.
    pub fn of(path: &str) -> Self {
        Self(xxh3_64(path.as_bytes()))
    }
}

/// A digest of all that names a version's bytes: origin, bucket, key, ETag, size and block size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct VersionId(pub [u64; 2]);

/// An immutable slice of one version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlockId {
    pub key: KeyHash,
    pub version: VersionId,
    pub index: u32,
}

impl BlockId {
    /// Where the block falls on the ring. Block 0 shares its record's point, and so its home.
    pub fn point(&self) -> KeyHash {
        match self.index {
            0 => self.key,
            index => KeyHash(xxh3_64_with_seed(&index.to_le_bytes(), self.key.0)),
        }
    }
}
