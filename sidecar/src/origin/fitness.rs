//! Finds out whether a bucket suits write-back, before any write to it is acknowledged early.
//!
//! Its versioning is read first. The trial with a scratch object comes second, since under Object Lock
//! that could not be deleted.

use std::sync::Arc;
use std::time::Duration;

use coopcache_mesh::ObjectKey;
use coopcache_mesh::origin::OriginError;
use http::{Method, StatusCode};
use serde::Deserialize;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use super::client::{OriginClient, Target};
use super::endpoint::push_parameter;
use super::outgoing::Outgoing;
use super::retry::READ_TIMEOUT;
use super::scratch::{MAX_SCRATCH_PREFIX, Scratch};
use super::transport::Lane;
use super::verdicts::{Fitness, TRIAL_TRUSTED_FOR, Unfit, UnfitKind, Verdict};

/// How long after a check began a PUT still waits for it.
const MAX_WAIT: Duration = Duration::from_secs(3);
const MAX_SETTING_BYTES: usize = 64 << 10;

/// What matters of a bucket's `?versioning` or `?object-lock`.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Setting {
    status: String,
    object_lock_enabled: String,
}

pub(super) enum Versioning {
    Off,
    /// `is_locked` is `None` if the origin will not say.
    On {
        status: String,
        is_locked: Option<bool>,
    },
}

impl Versioning {
    /// Merged overwrites would drop versions.
    pub fn suits_write_back(&self) -> Result<(), Unfit> {
        match self {
            Self::Off => Ok(()),
            Self::On { is_locked: Some(true), .. } => Err(Unfit::new(
                UnfitKind::ObjectLock,
                "it has Object Lock, so each PUT must become a version",
            )),
            Self::On { status, .. } => {
                Err(Unfit::new(UnfitKind::Versioned, format!("its versioning is {status}")))
            }
        }
    }
}

impl OriginClient {
    /// Whether a PUT of `key` may be acknowledged before the origin has it. The first to a bucket waits
    /// for a check, and later ones keep that fresh in the background.
    pub(crate) async fn fitness(self: &Arc<Self>, key: &ObjectKey) -> Fitness {
        let target = self.target.load_full();
        let awaited = target.verdicts.update(key.bucket(), |entry| {
            if entry.check.is_none() && entry.verdict.as_ref().is_none_or(Verdict::is_due) {
                let passed = entry.verdict.as_ref().filter(|it| it.outcome.is_ok()).map(|it| it.tried_at);
                let (_, ended) = entry.check.insert((Instant::now(), CancellationToken::new()));
                tokio::spawn(self.clone().judge(target.clone(), key.clone(), passed, ended.clone()));
            }
            entry.check.clone().filter(|_| entry.verdict.as_ref().is_none_or(Verdict::is_worth_awaiting))
        });
        if let Some((began, ended)) = awaited {
            timeout_at(began + MAX_WAIT, ended.cancelled()).await.ok();
        }
        target
            .verdicts
            .update(key.bucket(), |entry| entry.verdict.as_ref().map_or(Fitness::Unfit, Verdict::fitness))
    }

    /// Checks the bucket of `key`. `passed` is when it last passed a trial, if it is now taken to suit.
    async fn judge(
        self: Arc<Self>,
        target: Arc<Target>,
        key: ObjectKey,
        passed: Option<Instant>,
        ended: CancellationToken,
    ) {
        let _ended = ended.drop_guard();
        let (bucket, began) = (key.bucket(), Instant::now());
        let trusted = passed.filter(|at| at.elapsed() < TRIAL_TRUSTED_FOR);
        let mut outcome = self.versioning(bucket).await.and_then(|it| it.suits_write_back());
        if outcome.is_ok() && trusted.is_none() {
            outcome = self.try_beside(&key).await;
        }
        target.verdicts.update(bucket, |entry| {
            entry.check = None;
            let before = entry.verdict.take();
            entry.verdict = match (outcome.as_ref().map_err(|unfit| unfit.kind), before) {
                // The app gets that error from the origin, and may create the bucket at any moment.
                (Err(UnfitKind::NoBucket), _) => None,
                // It was doubted meanwhile, and this check had no trial.
                (Ok(()), None) if trusted.is_some() => None,
                // Write-back rides out an outage.
                (Err(UnfitKind::Unreachable), Some(before)) if before.outcome.is_ok() => {
                    Some(Verdict { unanswered_at: Some(Instant::now()), ..before })
                }
                (kind, before) => {
                    let kind_before = before.map(|before| before.outcome.map_err(|unfit| unfit.kind));
                    if let (Err(why), true) = (&outcome, kind_before != Some(kind.copied())) {
                        tracing::warn!(?bucket, why = ?why.detail, "the bucket is written through");
                    }
                    let tried_at = trusted.unwrap_or(began);
                    Some(Verdict { outcome, checked_at: began, tried_at, unanswered_at: None })
                }
            };
        });
    }

    /// Tries a flush in the folder of the app's `key`, since keys are often confined to a prefix.
    async fn try_beside(&self, key: &ObjectKey) -> Result<(), Unfit> {
        let name = &key.key()[..key.key().floor_char_boundary(MAX_SCRATCH_PREFIX)];
        let folder = &name[..name.rfind('/').map_or(0, |slash| slash + 1)];
        let mut scratch = Scratch::new(self, key.bucket(), folder, false);
        let trial = scratch.try_flushing().await;
        if let Err(why) = scratch.delete().await {
            tracing::warn!(?why, "a scratch object could not be deleted");
        }
        trial.and_then(|trial| trial.etag.and(trial.conditions))
    }

    pub(super) async fn versioning(&self, bucket: &str) -> Result<Versioning, Unfit> {
        let versioning = self.retry(|| self.setting(bucket, "versioning")).await;
        let status = versioning
            .map_err(|error| Unfit::failed("read its versioning", "s3:GetBucketVersioning", &error))?
            .ok_or_else(|| Unfit::new(UnfitKind::NoBucket, "it does not exist"))?
            .status;
        if !matches!(status.as_str(), "Enabled" | "Suspended") {
            return Ok(Versioning::Off);
        }
        let lock = self.setting(bucket, "object-lock").await.ok();
        let is_locked = lock.map(|lock| lock.is_some_and(|lock| lock.object_lock_enabled == "Enabled"));
        Ok(Versioning::On { status, is_locked })
    }

    /// `None` if there is no such bucket. A store that lacks the setting has it off.
    async fn setting(&self, bucket: &str, name: &str) -> Result<Option<Setting>, OriginError> {
        let mut request = Outgoing::new(Method::GET, bucket);
        push_parameter(&mut request.query, name.as_bytes(), None);
        let answer = self.send_once(Lane::Cache, &request, READ_TIMEOUT).await?;
        if answer.status() == StatusCode::OK {
            let body = self.collect(answer.into_body(), Vec::new(), MAX_SETTING_BYTES).await?;
            let parse = |body: Vec<u8>| match body.trim_ascii() {
                [] => Some(Setting::default()),
                xml => quick_xml::de::from_reader(xml).ok(),
            };
            let unreadable = || OriginError::Refused("it sent an answer that cannot be read".to_owned());
            return body.and_then(parse).map(Some).ok_or_else(unreadable);
        }
        let rejection = self.rejection(answer).await;
        match rejection.status {
            StatusCode::NOT_FOUND if rejection.code == "NoSuchBucket" => Ok(None),
            StatusCode::NOT_FOUND | StatusCode::NOT_IMPLEMENTED | StatusCode::METHOD_NOT_ALLOWED => {
                Ok(Some(Setting::default()))
            }
            _ => Err(rejection.into()),
        }
    }
}
