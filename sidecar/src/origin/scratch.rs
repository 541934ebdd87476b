//! A scratch object, which shows how a bucket would take a flush and is then deleted.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use bytes::Bytes;
use coopcache_mesh::ObjectKey;
use coopcache_mesh::origin::{DelayedPut, OriginError};
use http::{HeaderMap, Method, StatusCode};
use md5::{Digest, Md5};

use super::client::OriginClient;
use super::endpoint::push_parameter;
use super::fetch::{Condition, version_in};
use super::outgoing::Outgoing;
use super::retry::READ_TIMEOUT;
use super::transport::Lane;
use super::verdicts::{Unfit, UnfitKind};
use crate::backend::headers::{self, Checksums};

/// How the last part of a scratch object's key begins. Table formats and Hadoop pass over such names.
pub const SCRATCH_NAME: &str = ".coopcache-probe-";
/// The longest prefix that leaves room for the name within S3's 1,024 bytes.
pub const MAX_SCRATCH_PREFIX: usize = 960;

/// Call [`Self::delete`] whatever else has failed.
pub(super) struct Scratch<'a> {
    client: &'a OriginClient,
    pub key: ObjectKey,
    /// The bucket is known to keep versions.
    is_versioned: bool,
    /// The versions and delete markers that the origin has said it made.
    versions: Vec<String>,
    /// How many PUTs have had, or may have had, an effect.
    writes: u32,
    /// A PUT got no answer, so it may have made a version whose name is not known.
    is_unsure: bool,
}

/// What a bucket that can be written and read has shown.
pub(super) struct Trial {
    /// An object's ETag is its MD5, which is what the app is told before the flush.
    pub etag: Result<(), Unfit>,
    /// A PUT's conditions are honoured.
    pub conditions: Result<(), Unfit>,
}

impl<'a> Scratch<'a> {
    pub fn new(client: &'a OriginClient, bucket: &str, prefix: &str, is_versioned: bool) -> Self {
        let name = format!("{prefix}{SCRATCH_NAME}{:016x}", RandomState::new().hash_one(prefix));
        let key = ObjectKey::new(bucket, &name);
        Self { client, key, is_versioned, versions: Vec::new(), writes: 0, is_unsure: false }
    }

    pub fn may_exist(&self) -> bool {
        self.writes > 0
    }

    /// Makes every kind of request that a flush makes.
    pub async fn try_flushing(&mut self) -> Result<Trial, Unfit> {
        // First, so that keys which may not delete it never create it.
        let (version, permission) = match self.is_versioned {
            true => (Some("null"), "s3:DeleteObjectVersion"),
            false => (None, "s3:DeleteObject"),
        };
        let marker = self.delete_version(version).await;
        let marker = marker.map_err(|error| Unfit::failed("delete a scratch object", permission, &error))?;
        self.versions.extend(marker);
        self.check_versions()?;

        let (created, (assigned, md5)) = match self.put(Condition::Absent).await {
            Ok(etags) => (Ok(()), etags),
            Err(error @ OriginError::Failed(_)) => return Err(unwritable(&error)),
            // A plain PUT tells whether the fault lies with the condition or with the keys.
            Err(error) => {
                let etags = self.put(Condition::None).await.map_err(|error| unwritable(&error))?;
                (Err(refused("If-None-Match", &error)), etags)
            }
        };
        self.check_versions()?;
        let found = self.client.retry(|| self.client.try_head(&self.key)).await;
        let found = found.map_err(|error| Unfit::failed("read a scratch object", "s3:GetObject", &error))?;
        let missing = || Unfit::new(UnfitKind::Refused, "an object that was just written cannot be found");
        let etag = found.object.ok_or_else(missing)?.etag;

        let is_md5 = [&assigned, &etag].iter().all(|etag| etag.trim_matches('"') == md5.trim_matches('"'));
        let why = "an object's ETag is not its MD5, as under KMS encryption, so only the origin can tell it";
        Ok(Trial {
            etag: if is_md5 { Ok(()) } else { Err(Unfit::new(UnfitKind::Etag, why)) },
            conditions: if created.is_ok() { self.try_conditions(&etag).await } else { created },
        })
    }

    /// `etag` is the object's now.
    async fn try_conditions(&mut self, etag: &str) -> Result<(), Unfit> {
        // The right condition first: a store that refuses every one would also pass the wrong ones.
        let replaced = self.put(Condition::Matches(etag)).await;
        replaced.map_err(|error| refused("an If-Match with the right ETag, in quotes,", &error))?;
        for (condition, name) in
            [(Condition::Absent, "If-None-Match"), (Condition::Matches(etag), "If-Match")]
        {
            match self.put(condition).await {
                Err(OriginError::Changed) => {}
                Err(error) => return Err(refused(name, &error)),
                Ok(_) => {
                    return Err(Unfit::new(
                        UnfitKind::Conditions,
                        format!("the store ignores {name} on a PUT"),
                    ));
                }
            }
        }
        Ok(())
    }

    /// A store can keep versions although it has no setting that says so.
    fn check_versions(&self) -> Result<(), Unfit> {
        match self.is_versioned || self.versions.is_empty() {
            true => Ok(()),
            false => Err(Unfit::new(UnfitKind::Versioned, "its objects have versions")),
        }
    }

    /// Writes new bytes of the same length. Returns the ETag that they were given, and their MD5.
    pub async fn put(&mut self, condition: Condition<'_>) -> Result<(Arc<str>, Arc<str>), OriginError> {
        let body = Bytes::from(format!("coopcache's trial write {:04}\n", self.writes));
        let etag = format!("\"{}\"", hex::encode(Md5::digest(&body))).into();
        let headers = headers::store(&HeaderMap::new(), Checksums::Known);
        let put = DelayedPut { request_headers: headers.clone(), response_headers: headers, etag, body };
        let result = self.client.try_put(&self.key, &put, condition).await;
        let is_unsure = matches!(result, Err(OriginError::Failed(_)));
        self.writes += u32::from(is_unsure || result.is_ok());
        self.is_unsure |= is_unsure;
        let (assigned, version) = result?;
        self.versions.extend(version);
        Ok((assigned, put.etag))
    }

    /// Deletes the object and its versions. An error says what may be left.
    pub async fn delete(self) -> Result<(), String> {
        let mut outcome = Ok(None);
        for version in &self.versions {
            outcome = outcome.and(self.delete_version(Some(version)).await);
        }
        // A store may name versions that it does not keep, and then refuse to delete by them.
        if self.may_exist() && (self.versions.is_empty() || outcome.is_err() && !self.is_versioned) {
            outcome = self.delete_version(self.is_versioned.then_some("null")).await;
        }
        let why = match outcome {
            Err(error) => error.to_string(),
            Ok(None) if !(self.is_unsure && self.is_versioned) => return Ok(()),
            Ok(_) if self.is_unsure => "a PUT got no answer, and may have made a version".into(),
            Ok(_) => return Ok(()),
        };
        Err(format!("s3://{} may be left at the origin: {why}", self.key.as_str()))
    }

    /// Returns the version that the answer names, which without a `version` is a new delete marker.
    async fn delete_version(&self, version: Option<&str>) -> Result<Option<String>, OriginError> {
        let mut delete = Outgoing::new(Method::DELETE, self.key.as_str());
        if let Some(version) = version {
            push_parameter(&mut delete.query, b"versionId", Some(version.as_bytes()));
        }
        let attempt = || async {
            let answer = self.client.send_once(Lane::Cache, &delete, READ_TIMEOUT).await?;
            if answer.status().is_success() {
                return Ok(version_in(answer.headers()));
            }
            let rejection = self.client.rejection(answer).await;
            let is_absent = rejection.status == StatusCode::NOT_FOUND && rejection.code != "NoSuchBucket";
            if is_absent { Ok(None) } else { Err(rejection.into()) }
        };
        self.client.retry(attempt).await
    }
}

fn unwritable(error: &OriginError) -> Unfit {
    Unfit::failed("write a scratch object", "s3:PutObject", error)
}

/// A PUT with `condition` has failed, on a key that can be written.
fn refused(condition: &str, error: &OriginError) -> Unfit {
    let answer = match error {
        OriginError::Failed(_) => return unwritable(error),
        OriginError::Changed => "412 PreconditionFailed",
        OriginError::Refused(answer) => answer,
    };
    Unfit::new(UnfitKind::Conditions, format!("the store refuses {condition} on a PUT: {answer}"))
}
