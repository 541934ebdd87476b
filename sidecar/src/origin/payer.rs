//! Requester Pays buckets. The cache's own reads offer to pay only once an app has, and had to.

use coopcache_mesh::origin::OriginError;
use http::{HeaderName, HeaderValue, StatusCode};

use super::client::OriginClient;
use super::outgoing::Outgoing;
use super::rejection::answer_in;

pub(crate) const REQUEST_PAYER: HeaderName = HeaderName::from_static("x-amz-request-payer");
pub(crate) const REQUESTER: HeaderValue = HeaderValue::from_static("requester");

/// Whether the origin answered 403, as it does to a read that should have offered to pay.
pub(crate) fn is_denial(error: &OriginError) -> bool {
    answer_in(error).is_some_and(|(status, ..)| status == StatusCode::FORBIDDEN)
}

impl OriginClient {
    pub(crate) fn pays_for(&self, bucket: &str) -> bool {
        self.target.load().buckets.update(bucket, |bucket| bucket.is_paid_for)
    }

    /// Returns whether that is new.
    pub(crate) fn start_paying(&self, bucket: &str) -> bool {
        let buckets = &self.target.load().buckets;
        let is_new = buckets.update(bucket, |bucket| !std::mem::replace(&mut bucket.is_paid_for, true));
        if is_new {
            tracing::info!(bucket, "an app has offered to pay for reads of a bucket, so the cache does too");
        }
        is_new
    }

    /// `read` with an offer to pay, if its bucket needs one.
    pub(super) fn with_payment(&self, read: &Outgoing) -> Option<Outgoing> {
        let mut read = self.pays_for(read.bucket()).then(|| read.clone())?;
        read.headers.insert(REQUEST_PAYER, REQUESTER);
        Some(read)
    }
}
