//! Finds stores whose ETag does not change with an object's bytes.
//!
//! Blocks are named by key, ETag and size, so on such a store a new version would be answered with an
//! old one's blocks. Most buckets clear themselves at once, by showing two different ETags.

use std::sync::Arc;
use std::time::{Duration, Instant};

use coopcache_mesh::origin::{ObjectInfo, Origin, OriginError};
use coopcache_mesh::spec::CacheSpec;
use coopcache_mesh::{Content, ObjectKey};
use futures::TryStreamExt;
use md5::{Digest, Md5};

use super::client::OriginClient;

/// Why the cache refuses such an object.
pub(crate) const SAME_ETAG: &str = "it gives different bytes the same ETag";

const MD5_OF_NOTHING: &str = "d41d8cd98f00b204e9800998ecf8427e";
/// The largest object that is read again to see whether its ETag is its MD5.
const MAX_VERIFIED: u64 = 64 << 20;
/// While a bucket has shown no other ETag, it is asked for a record only this often.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(30);

/// What one bucket has shown.
#[derive(Clone, Default)]
pub(super) struct Etags {
    /// The first ETag of an object with any bytes, and that object's size if it was described.
    first: Option<(Arc<str>, Option<u64>)>,
    /// There has been another, or one has been found to be an MD5.
    is_proven: bool,
    /// A key has been written since `first` was described.
    is_doubted: bool,
    /// When `first` was last refused. It is never trusted again.
    refused_at: Option<Instant>,
}

#[derive(Debug, PartialEq, Eq)]
enum Verdict {
    Trust,
    Verify,
    Refuse,
}

/// A placeholder that no object of any bytes can have earned.
fn is_placeholder(etag: &str) -> bool {
    let digest = etag.split('-').next().unwrap_or_default();
    etag == MD5_OF_NOTHING || digest.len() == MD5_OF_NOTHING.len() && digest.bytes().all(|byte| byte == b'0')
}

impl Etags {
    /// Notes an ETag, and returns whether it is the first one.
    pub fn see(&mut self, etag: &str) -> bool {
        let etag = etag.trim_matches('"');
        if is_placeholder(etag) {
            return false;
        }
        let is_first = *self.first.get_or_insert_with(|| (etag.into(), None)).0 == *etag;
        self.is_proven |= !is_first;
        is_first
    }

    pub fn doubt(&mut self) {
        self.is_doubted = matches!(self.first, Some((_, Some(_))));
    }

    fn judge(&mut self, ObjectInfo { etag, size }: &ObjectInfo) -> Verdict {
        if *size == 0 {
            return Verdict::Trust;
        }
        if !self.see(etag) {
            return if is_placeholder(etag.trim_matches('"')) { Verdict::Refuse } else { Verdict::Trust };
        }
        let is_resized = self.first.as_mut().is_some_and(|(_, first)| first.get_or_insert(*size) != size);
        if self.refused_at.is_some() || is_resized && !self.is_proven {
            self.refused_at = Some(Instant::now());
            return Verdict::Refuse;
        }
        if self.is_doubted && !self.is_proven { Verdict::Verify } else { Verdict::Trust }
    }
}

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
        match self.etags(key.bucket(), |etags| etags.judge(object)) {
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

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(etags: &mut Etags, etag: &str, size: u64) -> Verdict {
        etags.judge(&ObjectInfo { etag: format!("\"{etag}\"").into(), size })
    }

    #[test]
    fn one_etag_for_two_sizes_is_refused_for_good_and_others_are_not() {
        let etags = &mut Etags::default();
        let verdicts =
            [("a", 1), ("a", 1), ("a", 2), ("b", 2), ("a", 1)].map(|(etag, size)| judge(etags, etag, size));
        assert_eq!(
            verdicts,
            [Verdict::Trust, Verdict::Trust, Verdict::Refuse, Verdict::Trust, Verdict::Refuse]
        );
    }

    #[test]
    fn a_placeholder_is_refused_at_first_sight() {
        for etag in ["00000000000000000000000000000000-1", MD5_OF_NOTHING] {
            assert_eq!(judge(&mut Etags::default(), etag, 1), Verdict::Refuse);
            assert_eq!(judge(&mut Etags::default(), etag, 0), Verdict::Trust);
        }
    }

    #[test]
    fn a_write_raises_doubt_only_until_a_second_etag_is_seen() {
        let etags = &mut Etags::default();
        judge(etags, "a", 1);
        etags.doubt();
        assert_eq!(judge(etags, "a", 1), Verdict::Verify);
        etags.see("b");
        assert_eq!(judge(etags, "a", 1), Verdict::Trust);
    }
}
