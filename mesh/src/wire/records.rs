//! What members say about records. See [`crate::wire`] for how these may change.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::stripe::Stripe;
use crate::origin::{Fingerprint, OriginError};
use crate::view::Epoch;
use crate::{Freshness, KeyHash, ObjectKey, Record, Scope, Sighting, Source, VersionId, Want};

/// A reading of one home's logical clock, which orders its grants and recalls.
pub type Stamp = u64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum RecordAsk {
    /// To a home: which version is current?
    Get(Get),
    /// To a home: extend my lease. I have applied the notice with this stamp.
    Renew { applied: Stamp },
    /// From a home: drop these copies.
    Recall(Notice),
    /// To a home: these keys may change at any time during `uncertain_for`.
    Open { write: u64, keys: Vec<ObjectKey>, uncertain_for: Duration },
    /// To a home: that write has taken effect, or never will.
    Close { write: u64, keys: Vec<ObjectKey> },
    /// From a home, under `Update`: the key has a new version, so take it.
    Update(ObjectKey),
    /// To a home: forget these records, and recall them.
    Invalidate(Scope),
    /// To a bucket's lister: does a recent page show this version? It needs the feature `revalidationByListing`.
    Confirm(Confirm),
    /// To a home: void and recall the records that differ from these. It needs the feature `sightings`.
    Sighted(Vec<Sighting>),
    /// To a home: offer to pay for reads of this key's bucket. It is "not now" if the home already does.
    /// It needs the feature `requester-pays`.
    Pay(ObjectKey),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum RecordAnswer {
    Done,
    /// It is not the home, or cannot act as one yet. The text says why.
    NotNow(String),
    Found(Found),
    /// The key is clean, but the origin gave no usable answer about it.
    OriginFailed(OriginError),
    Renewed(Renewal),
    /// How long before the question a page that shows the version was requested, if there is one.
    Listed(Option<Duration>),
    /// As `Found`, but the record has aged and the origin is failing. It needs the feature `rules`.
    Stale(Found),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Confirm {
    pub key: ObjectKey,
    pub fingerprint: Fingerprint,
    /// The asker's estimate of how many records the ring holds.
    pub records: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Get {
    pub key: ObjectKey,
    pub want: Want,
    pub freshness: Freshness,
    /// The [`Grant::version`] of the copy that the reader has, valid or not.
    pub have: Option<Stamp>,
    pub first: FirstBlock,
    /// The most bytes of block 0 that the reader has room for.
    pub room: u32,
    pub applied: Stamp,
}

/// What a reader has of a key's block 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FirstBlock {
    None,
    Of(VersionId),
    OfSomeVersion,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Found {
    /// `None` when the reader's copy is still current.
    pub current: Option<Current>,
    /// `None` when the answer is good for this one read only.
    pub grant: Option<Grant>,
    /// `Miss` if the origin was asked.
    pub source: Source,
    /// Whether the origin was asked for bytes too.
    pub fetched_first: bool,
    /// Where in block 0 the payload starts, if there is one.
    pub inline_at: Option<u32>,
}

/// A record, and where its bytes are while the origin lacks them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Current {
    pub record: Arc<Record>,
    pub stripe: Option<Arc<Stripe>>,
}

impl Current {
    /// Roughly what it takes on the heap.
    pub fn footprint(&self) -> u64 {
        let etag = self.record.content.as_ref().map_or(0, |content| content.etag.len());
        let stripe = if self.stripe.is_some() { 256 } else { 0 };
        (size_of::<Record>() + 96 + self.record.headers.len() + etag + stripe) as u64
    }
}

/// Permission to keep a copy of a record.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    /// The view that it was given under.
    pub epoch: Epoch,
    /// Names this version at this home.
    pub version: Stamp,
    /// What is left of `revalidateAfter`, so that a record's age travels with it.
    pub fresh_for: Duration,
    /// Under `Validate` there is no lease, and the copy is checked on each use.
    pub renewal: Option<Renewal>,
}

/// A lease, to be counted from when its holder asked, once the notice has been applied.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Renewal {
    pub lasts: Duration,
    pub notice: Notice,
}

/// Every recall that a holder has not acknowledged.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notice {
    pub stamp: Stamp,
    /// All copies granted before this are recalled.
    pub floor: Stamp,
    /// A key's copy is recalled if it was granted before the stamp.
    pub recalls: Vec<(KeyHash, Stamp)>,
}
