//! Which buckets have been shown to suit write-back, and why the others do not.

use std::collections::BTreeMap;
use std::time::Duration;

use coopcache_mesh::counters::Sample;
use coopcache_mesh::origin::OriginError;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::rejection::answer_in;

/// How long a bucket is taken to be unversioned, from when it was asked. It is asked again halfway.
const VERSIONING_TRUSTED_FOR: Duration = Duration::from_secs(5);
/// How long what a trial flush has shown is believed.
pub(super) const TRIAL_TRUSTED_FOR: Duration = Duration::from_secs(15 * 60);
const RETRY_UNREACHABLE_AFTER: Duration = Duration::from_secs(1);
/// For what the bucket's owner can put right.
const RETRY_SETTING_AFTER: Duration = Duration::from_secs(60);
const MAX_BUCKETS: usize = 1024;
const MAX_NAMED: usize = 3;

/// What may be done with a PUT to a bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fitness {
    Fit,
    /// It was fit, but the origin has not said so lately, and it may keep versions by now. The PUT may
    /// be delayed, but must not take the place of an unflushed write.
    Unconfirmed,
    Unfit,
}

/// Why a bucket's writes cannot be delayed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{detail}")]
pub struct Unfit {
    pub kind: UnfitKind,
    /// What was seen, and what to do about it.
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnfitKind {
    Versioned,
    ObjectLock,
    /// The origin refuses a request that a flush, or the check itself, needs.
    Refused,
    /// It does not honour `If-Match` or `If-None-Match` on a PUT.
    Conditions,
    /// Its ETag is not the body's MD5.
    Etag,
    Unreachable,
    NoBucket,
}

const LABELS: [(UnfitKind, &str); 6] = [
    (UnfitKind::Versioned, "versioned"),
    (UnfitKind::ObjectLock, "object_lock"),
    (UnfitKind::Refused, "refused"),
    (UnfitKind::Conditions, "conditions"),
    (UnfitKind::Etag, "etag"),
    (UnfitKind::Unreachable, "unreachable"),
];

impl Unfit {
    pub(super) fn new(kind: UnfitKind, detail: impl Into<String>) -> Self {
        Self { kind, detail: detail.into() }
    }

    /// The origin would not do `what`, for which S3 wants `permission`.
    pub(super) fn failed(what: &str, permission: &str, error: &OriginError) -> Self {
        match error {
            OriginError::Failed(_) => Self::new(UnfitKind::Unreachable, format!("cannot {what}: {error}")),
            _ if answer_in(error).is_some_and(|(status, ..)| status == StatusCode::FORBIDDEN) => {
                Self::new(UnfitKind::Refused, format!("cannot {what}, which needs {permission}: {error}"))
            }
            _ => Self::new(UnfitKind::Refused, format!("cannot {what}: {error}")),
        }
    }
}

pub(super) struct Verdict {
    pub outcome: Result<(), Unfit>,
    /// When the check that found this began.
    pub checked_at: Instant,
    /// When the last trial flush began.
    pub tried_at: Instant,
    /// When a later check last ended with no answer.
    pub unanswered_at: Option<Instant>,
}

impl Verdict {
    pub fn fitness(&self) -> Fitness {
        match self.outcome {
            Ok(()) if self.checked_at.elapsed() < VERSIONING_TRUSTED_FOR => Fitness::Fit,
            Ok(()) => Fitness::Unconfirmed,
            Err(_) => Fitness::Unfit,
        }
    }

    /// Whether a PUT should wait for the check that is to replace this. In an outage it should not.
    pub fn is_worth_awaiting(&self) -> bool {
        self.fitness() == Fitness::Unconfirmed && self.unanswered_at.is_none()
    }

    pub fn is_due(&self) -> bool {
        if let Some(at) = self.unanswered_at {
            return at.elapsed() >= RETRY_UNREACHABLE_AFTER;
        }
        let lasts = match self.outcome.as_ref().map_err(|unfit| unfit.kind) {
            Ok(()) => VERSIONING_TRUSTED_FOR / 2,
            Err(UnfitKind::Conditions | UnfitKind::Etag) => TRIAL_TRUSTED_FOR,
            Err(UnfitKind::Unreachable) => RETRY_UNREACHABLE_AFTER,
            Err(_) => RETRY_SETTING_AFTER,
        };
        self.checked_at.elapsed() >= lasts
    }
}

#[derive(Default)]
pub(super) struct Entry {
    pub verdict: Option<Verdict>,
    /// A check in progress: when it began, and what is cancelled as it ends.
    pub check: Option<(Instant, CancellationToken)>,
}

#[derive(Default)]
pub(super) struct Verdicts(Mutex<BTreeMap<String, Entry>>);

impl Verdicts {
    pub fn update<T>(&self, bucket: &str, edit: impl FnOnce(&mut Entry) -> T) -> T {
        let mut buckets = self.0.lock();
        if let Some(entry) = buckets.get_mut(bucket) {
            return edit(entry);
        }
        if buckets.len() >= MAX_BUCKETS {
            buckets.clear();
        }
        edit(buckets.entry(bucket.to_owned()).or_default())
    }

    /// Something suggests that a bucket no longer suits, so its next PUT waits for a new trial.
    pub fn doubt(&self, bucket: &str) {
        if let Some(entry) = self.0.lock().get_mut(bucket) {
            entry.verdict.take_if(|verdict| verdict.outcome.is_ok());
        }
    }

    /// Waits for the checks that are in progress.
    pub async fn await_checks(&self) {
        let checks: Vec<_> = self.0.lock().values().filter_map(|entry| entry.check.clone()).collect();
        for (_, ended) in checks {
            ended.cancelled().await;
        }
    }

    /// The buckets that were lately found unfit.
    fn unfit(&self) -> Vec<(String, Unfit)> {
        let unfit = |(bucket, entry): (&String, &Entry)| {
            let verdict =
                entry.verdict.as_ref().filter(|it| it.checked_at.elapsed() < TRIAL_TRUSTED_FOR * 2)?;
            Some((bucket.clone(), verdict.outcome.clone().err()?))
        };
        self.0.lock().iter().filter_map(unfit).collect()
    }

    /// Says which buckets are written through, and why.
    pub fn summary(&self) -> Option<String> {
        let unfit = self.unfit();
        let describe =
            |(bucket, why): &(String, Unfit)| format!("the bucket {bucket:?} is written through: {why}");
        let mut parts: Vec<_> = unfit.iter().take(MAX_NAMED).map(describe).collect();
        if unfit.len() > MAX_NAMED {
            parts.push(format!("so are {} more", unfit.len() - MAX_NAMED));
        }
        (!parts.is_empty()).then(|| parts.join("; "))
    }

    pub fn samples(&self) -> impl Iterator<Item = Sample> + use<> {
        let unfit = self.unfit();
        LABELS.into_iter().map(move |(kind, label)| Sample {
            label: Some(("reason", label)),
            ..Sample::gauge(
                "buckets_written_through",
                "Buckets whose writes are not delayed although the level allows it, by reason.",
                unfit.iter().filter(|(_, unfit)| unfit.kind == kind).count() as f64,
            )
        })
    }
}
