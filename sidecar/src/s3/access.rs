//! Has the origin check what a read says about who owns the bucket and who pays, before the cache answers.
//!
//! Both are facts about a bucket, so one HEAD with the app's own headers serves many reads.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopcache_mesh::origin::OriginError;
use coopcache_mesh::{Member, ObjectKey};
use http::response::Parts;
use http::{HeaderMap, HeaderValue, Method};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::classify::Read;
use crate::origin::{OriginClient, Outgoing, REQUEST_PAYER, REQUESTER, is_denial};

/// The longest that the origin's word on a bucket's owner is relied on.
const OWNER_TRUSTED_FOR: Duration = Duration::from_secs(30);
/// A refusal may have been about the one key. While it stands, reads are passed on.
const REFUSAL_STANDS_FOR: Duration = Duration::from_secs(1);
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_CLAIMS: usize = 1024;

/// What a read says of its bucket.
#[derive(PartialEq, Eq, Hash)]
enum Claim {
    Owner(HeaderValue),
    RequesterPays,
}

/// Whether the origin agreed, and when. Reads that come while it is being asked wait for the same one.
type Verdict = Arc<OnceCell<(bool, Instant)>>;

/// The origin's recent verdicts, by bucket and claim.
#[derive(Default)]
pub struct AccessChecks(Mutex<HashMap<(String, Claim), Verdict>>);

/// The origin's answer to a HEAD of `key` on the terms of `read`, if it is a success.
pub async fn head_as_app(
    origin: &OriginClient,
    key: &ObjectKey,
    read: &Read,
    query: String,
) -> Option<Parts> {
    let mut headers = HeaderMap::new();
    if let Some(owner) = &read.owner {
        headers.insert("x-amz-expected-bucket-owner", owner.clone());
    }
    if read.wants_checksums {
        headers.insert("x-amz-checksum-mode", HeaderValue::from_static("ENABLED"));
    }
    headers.extend(read.pays.then_some((REQUEST_PAYER, REQUESTER)));
    let head = Outgoing { method: Method::HEAD, path: key.as_str().to_owned(), query, headers };
    let answer = Box::pin(origin.send_read(&head, HEAD_TIMEOUT)).await.ok()?;
    answer.status().is_success().then(|| answer.into_parts().0)
}

impl AccessChecks {
    /// Whether the cache may answer `read`. If not, the origin is to say why.
    pub async fn allow(&self, member: &Member, origin: &OriginClient, key: &ObjectKey, read: &Read) -> bool {
        if !read.pays && origin.pays_for(key.bucket()) {
            return false;
        }
        let Some(owner) = &read.owner else { return true };
        let trusted_for = OWNER_TRUSTED_FOR.min(member.spec().revalidate_after());
        self.check(origin, key, read, Claim::Owner(owner.clone()), trusted_for).await
    }

    /// The cache's own request for `read` has failed with `error`. If that was for want of an offer to
    /// pay, and the app has made one, this member and the key's home make it too from now on. Returns
    /// whether the cache may now fare better.
    pub async fn accept_charges(
        &self,
        (member, origin): (&Member, &OriginClient),
        key: &ObjectKey,
        read: &Read,
        error: &OriginError,
    ) -> bool {
        if !read.pays || !is_denial(error) {
            return false;
        }
        let was_paying = origin.pays_for(key.bucket());
        if !was_paying && !self.check(origin, key, read, Claim::RequesterPays, REFUSAL_STANDS_FOR).await {
            return false;
        }
        origin.start_paying(key.bucket());
        member.ask_home_to_pay(key).await || !was_paying
    }

    async fn check(
        &self,
        origin: &OriginClient,
        key: &ObjectKey,
        read: &Read,
        claim: Claim,
        trusted_for: Duration,
    ) -> bool {
        let verdict = {
            let mut verdicts = self.0.lock();
            if verdicts.len() == MAX_CLAIMS {
                verdicts.clear();
            }
            let verdict = verdicts.entry((key.bucket().to_owned(), claim)).or_default();
            let life = |agreed| if agreed { trusted_for } else { REFUSAL_STANDS_FOR };
            if verdict.get().is_some_and(|&(agreed, at)| at.elapsed() >= life(agreed)) {
                *verdict = Verdict::default();
            }
            verdict.clone()
        };
        let ask =
            || async { (head_as_app(origin, key, read, String::new()).await.is_some(), Instant::now()) };
        verdict.get_or_init(ask).await.0
    }
}
