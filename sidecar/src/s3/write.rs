//! Keeps the ring coherent around a request that changes the origin.

use coopcache_mesh::{Member, Outcome, Scope, Unavailable, Write};
use http::header::ETAG;
use http::{HeaderMap, Method, StatusCode};
use md5::{Digest, Md5};

use super::classify::{Changes, with_alias};
use super::exchange::FrontDoor;
use super::forward::Forward;
use super::metrics::AccessKind;
use super::refusal::Refusal;
use super::staging::Staging;
use super::{batch, path};
use crate::origin::EXISTENCE_TRUSTED_FOR;

/// Opens a write at the home of each key that a request changes, and closes it afterwards.
pub struct WriteGuard {
    changes: Changes,
    bucket: String,
    write: Option<Write>,
    /// For `--record-trace`: `None` if the request leaves the keys' bytes as they are.
    access: Option<AccessKind>,
    /// The bytes of the body that have been sent.
    pub size: u64,
    /// What is being kept of the body.
    pub staging: Option<Staging>,
    /// Of the body, while the bucket has yet to show that its ETags tell versions apart.
    digest: Option<Md5>,
}

impl WriteGuard {
    pub fn new(
        door: &FrontDoor,
        changes: Changes,
        forward: &Forward,
        body: Option<&[u8]>,
    ) -> Result<Self, Refusal> {
        let bucket = forward.outgoing.bucket().to_owned();
        let is_delete = changes == Changes::ListedKeys || forward.outgoing.method == Method::DELETE;
        let access = if is_delete { AccessKind::Delete } else { AccessKind::Write };
        let access = forward.has_only(&["delete", "uploadId", "versionId"]).then_some(access);
        let changes = match changes {
            Changes::ListedKeys => listed_keys(door, &bucket, body.unwrap_or_default())?,
            changes => changes,
        };
        let staging = door.uploads.begin(&door.member, forward);
        let digest = matches!(staging, Some(Staging::Object(..)))
            .then(|| door.origin.upload_digest(&bucket))
            .flatten();
        let mut guard = Self { changes, bucket, write: None, access, size: 0, staging, digest };
        guard.note_sent(body.unwrap_or_default());
        Ok(guard)
    }

    /// The next bytes of the body are going to the origin.
    pub fn note_sent(&mut self, bytes: &[u8]) {
        self.size += bytes.len() as u64;
        if let Some(staging) = &mut self.staging {
            staging.push(bytes);
        }
        if let Some(digest) = &mut self.digest {
            digest.update(bytes);
        }
    }

    /// What was kept of the body, unless the ETag in the origin's `answer` may also name other bytes.
    pub fn take_staging(&mut self, door: &FrontDoor, answer: &HeaderMap) -> Option<Staging> {
        let etag = answer.get(ETAG).and_then(|etag| etag.to_str().ok());
        self.staging.take().filter(|_| door.origin.may_keep_upload(&self.bucket, etag, self.digest.take()))
    }

    pub fn changes_anything(&self) -> bool {
        self.changes != Changes::Nothing
    }

    /// Whether the keys' homes know that they may be changing.
    pub fn is_open(&self) -> bool {
        self.write.is_some()
    }

    /// Call before a streamed request begins, since a store may judge its conditions at once.
    pub async fn flush(&self, member: &Member) -> Result<(), Unavailable> {
        if let Changes::Keys(keys) = &self.changes {
            for key in keys {
                member.flush(Scope::Key(key.clone())).await?;
            }
        }
        Ok(())
    }

    /// Call just before the request's last byte goes to the origin.
    pub async fn open(&mut self, member: &Member) -> Result<(), Unavailable> {
        match &self.changes {
            Changes::Keys(keys) => self.write = Some(member.open_write(keys.clone()).await?),
            Changes::UnknownKeys => member.flush(self.whole_bucket()).await?,
            _ => {}
        }
        Ok(())
    }

    /// Call before the app is told. `status` is `None` if the origin gave none.
    pub async fn close(
        mut self,
        door: &FrontDoor,
        status: Option<StatusCode>,
        outcome: Outcome,
    ) -> Result<(), Unavailable> {
        let accepted = status.is_some_and(|status| status.as_u16() < 400);
        let failed_condition = status.is_some_and(|status| matches!(status.as_u16(), 404 | 412));
        match &self.changes {
            // The origin did not wait for the whole body. A failed condition may show a change too.
            Changes::Keys(_) if (accepted || failed_condition) && self.write.is_none() => {
                self.open(&door.member).await?
            }
            Changes::UnknownKeys if accepted || outcome == Outcome::Unknown => {
                if outcome == Outcome::Unknown {
                    tokio::spawn(invalidate_once_settled(door.member.clone(), self.whole_bucket()));
                }
                door.member.invalidate(self.whole_bucket()).await?;
            }
            // The bucket's missing keys are cached as `NoSuchKey`, but must now give `NoSuchBucket`.
            // Wait until no home still trusts that the bucket exists, or it would cache them again.
            Changes::Bucket if accepted => {
                tokio::time::sleep(EXISTENCE_TRUSTED_FOR).await;
                door.origin.forget(&self.bucket);
                if let Err(error) = door.member.invalidate(self.whole_bucket()).await {
                    tracing::warn!(%error, bucket = self.bucket, "cannot drop the records of a deleted bucket");
                }
            }
            _ => {}
        }
        if let Some(write) = self.write {
            write.close(outcome).await;
        }
        if let (Changes::Keys(keys), Some(kind), true) = (&self.changes, self.access, accepted) {
            keys.iter().for_each(|key| door.metrics.accessed(kind, key.as_str(), self.size));
        }
        Ok(())
    }

    fn whole_bucket(&self) -> Scope {
        Scope::Prefix(format!("{}/", self.bucket))
    }
}

/// A write whose outcome is unknown may still commit during the settling time, so what was cached
/// meanwhile is dropped after it.
async fn invalidate_once_settled(member: Member, scope: Scope) {
    tokio::time::sleep(member.spec().settling_time()).await;
    if let Err(error) = member.invalidate(scope).await {
        tracing::warn!(%error, "cannot drop the records that a broken write may have outdated");
    }
}

fn listed_keys(door: &FrontDoor, bucket: &str, body: &[u8]) -> Result<Changes, Refusal> {
    let listed = match batch::keys(body) {
        Some(listed) => listed,
        None if door.origin.allows_every_bucket() => return Ok(Changes::UnknownKeys),
        // Keys that cannot be read cannot be held to spec.origin.buckets.
        None => return Err(Refusal::bad("MalformedXML", "List 1 to 1000 keys, each as plain text.")),
    };
    listed.iter().try_for_each(|key| path::check_stays_in_bucket(key))?;
    if listed.iter().any(|key| key.len() > path::MAX_KEY) {
        return Ok(Changes::UnknownKeys);
    }
    let mut keys: Vec<_> = listed.iter().flat_map(|key| with_alias(bucket, key)).collect();
    keys.sort();
    keys.dedup();
    Ok(Changes::Keys(keys))
}
