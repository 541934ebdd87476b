//! Holds answers and uploads to what their bucket's ETags have shown.

use std::time::{Duration, Instant};

use coopcache_mesh::origin::{ObjectInfo, Origin, OriginError};
use coopcache_mesh::spec::CacheSpec;
use coopcache_mesh::{Content, ObjectKey};
use futures::TryStreamExt;
use md5::{Digest, Md5};

use super::client::OriginClient;
use super::etags::{Etags, MD5_OF_NOTHING, Verdict};

/// Why the cache refuses such an object.
pub(crate) const SAME_ETAG: &str = "it gives different bytes the same ETag";

/// The largest object that is read again to see whether its ETag is its MD5.
const MAX_VERIFIED: u64 = 64 << 20;
/// While a bucket has shown no other ETag, it is asked for a record only this often.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(30);

fn refusal() -> OriginError {
    OriginError::Refused(SAME_ETAG.to_owned())
}

fn is_md5(etag: &str, md5: Md5) -> bool {
    etag.trim_matches('"').eq_ignore_ascii_case(&hex::encode(md5.finalize()))
}

impl OriginClient {
    fn etags<T>(&self, bucket: &str, edit: impl FnOnce(&mut Etags) -> T) -> T {
        self.target.load().buckets.update(bucket, |bucket| edit(&mut bucket.etags))
    }

    /// Spares a request whose answer would only be refused.
    pub(super) fn check_bucket_etags(&self, bucket: &str) -> Result<(), OriginError> {
        let refused_at = self.etags(bucket, |etags| etags.refused_at.filter(|_| !etags.is_proven));
        if refused_at.is_some_and(|at| at.elapsed() < ASK_AGAIN_AFTER) { Err(refusal()) } else { Ok(()) }
    }

    /// Refuses an object whose ETag may also be that of other bytes.
    pub(super) async fn check_etag(
        &self,
        key: &ObjectKey,
        object: Option<&ObjectInfo>,
    ) -> Result<(), OriginError> {
        let Some(object) = object else { return Ok(()) };
        let judge =
            |etags: &mut Etags| (etags.judge(object), etags.has_survived_a_write(key.key_hash(), object));
        let (verdict, has_survived) = self.etags(key.bucket(), judge);
        match verdict {
            Verdict::Trust if has_survived => Err(refusal()),
            Verdict::Trust => Ok(()),
            Verdict::Refuse => Err(refusal()),
            // A write has left the ETag as it was. Either the bytes are the same too, or it means nothing.
            Verdict::Verify => match Box::pin(self.has_md5_as_etag(key, object)).await {
                Ok(true) => {
                    self.etags(key.bucket(), |etags| etags.is_proven = true);
                    Ok(())
                }
                Ok(false) => {
                    self.distrust(key.bucket(), &object.etag);
                    Err(refusal())
                }
                Err(OriginError::Changed) => {
                    Err(OriginError::Failed("the object was replaced meanwhile".into()))
                }
                Err(error) => Err(error),
            },
        }
    }

    async fn has_md5_as_etag(&self, key: &ObjectKey, object: &ObjectInfo) -> Result<bool, OriginError> {
        if object.size > MAX_VERIFIED || object.etag.trim_matches('"').len() != MD5_OF_NOTHING.len() {
            return Ok(false);
        }
        let content = Content::new(&CacheSpec::default(), key, object.etag.clone(), object.size);
        let (mut body, mut md5) = (self.read(key, &content, 0..object.size).await?, Md5::new());
        while let Some(bytes) = body.try_next().await? {
            md5.update(bytes);
        }
        Ok(is_md5(&object.etag, md5))
    }

    /// Two different bodies have had this ETag, or may have.
    pub(super) fn distrust(&self, bucket: &str, etag: &str) {
        self.etags(bucket, |etags| {
            if etags.see(etag) && etags.refused_at.replace(Instant::now()).is_none() {
                tracing::warn!(bucket, "a write left an ETag as it was, so objects with it are not cached");
            }
        });
    }

    /// A hasher for an upload's body, if only its MD5 could show that the ETag that it gets is its own.
    pub(crate) fn upload_digest(&self, bucket: &str) -> Option<Md5> {
        self.etags(bucket, |etags| !etags.is_proven).then(Md5::new)
    }

    /// Whether an upload may be kept under the ETag that the origin gave it.
    pub(crate) fn may_keep_upload(&self, bucket: &str, etag: Option<&str>, digest: Option<Md5>) -> bool {
        let is_its_md5 = etag.zip(digest).is_some_and(|(etag, md5)| is_md5(etag, md5));
        self.etags(bucket, |etags| {
            etags.is_proven |= is_its_md5;
            etags.is_proven
        })
    }
}
