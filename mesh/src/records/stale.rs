//! `staleIfError`: a home serves a record that has aged, while the origin cannot be asked about it.
//!
//! Such a record is still valid: no write through the cache has touched it. It is given for one read, with
//! no lease, so a write has nothing more to recall.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::Records;
use super::home::Checked;
use crate::origin::OriginError;
use crate::wire::records::Current;
use crate::{KeyHash, Map, Moment, ObjectKey};

/// An origin that has not answered in this time is taken to be down.
const PATIENCE: Duration = Duration::from_secs(2);
/// After so many failures in a row, reads stop waiting for a bucket, and a probe does so for them.
const FAILURES_TO_TRIP: u32 = 5;
const PROBE_EVERY: Duration = Duration::from_secs(1);
/// How long a failure says anything about the present. A probe that hangs must end within it.
const FAILURE_COUNTS_FOR: Duration = Duration::from_secs(4);

/// A circuit breaker for each bucket that is failing. Only buckets that a rule names get one.
#[derive(Default)]
pub(super) struct Outages(Map<KeyHash, Outage>);

#[derive(Default)]
struct Outage {
    failures: u32,
    failed_at: Moment,
    next_probe: Moment,
}

/// What a read does about an aged record that it may be served.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Course {
    AskOrigin,
    /// Take the record as it is, and ask the origin in the background.
    Probe,
    Serve,
}

impl Outages {
    pub fn course(&mut self, bucket: &str, now: Moment) -> Course {
        let is_tripped =
            |it: &&mut Outage| it.failures >= FAILURES_TO_TRIP && now < it.failed_at + FAILURE_COUNTS_FOR;
        match self.0.get_mut(&KeyHash::of(bucket)).filter(is_tripped) {
            None => Course::AskOrigin,
            Some(outage) if now < outage.next_probe => Course::Serve,
            Some(outage) => {
                outage.next_probe = now + PROBE_EVERY;
                Course::Probe
            }
        }
    }

    fn note(&mut self, bucket: &str, has_failed: bool, now: Moment) {
        self.0.retain(|_, outage| now < outage.failed_at + FAILURE_COUNTS_FOR);
        if has_failed {
            let outage = self.0.entry(KeyHash::of(bucket)).or_default();
            (outage.failures, outage.failed_at) = (outage.failures.saturating_add(1), now);
        } else {
            self.0.remove(&KeyHash::of(bucket));
        }
    }
}

/// How a check of a record that may be served stale has ended.
pub(super) enum Verdict {
    Checked(Checked),
    Stale(Current),
}

impl Records {
    /// Waits for the check of `key`, unless that fails or is overdue and the record may still be served.
    pub(super) async fn check_or_stale(
        self: &Arc<Self>,
        key: &ObjectKey,
        mut answer: oneshot::Receiver<Checked>,
    ) -> Option<Verdict> {
        let prompt = self.await_prompt_answer(key, &mut answer).await;
        if has_failed(prompt.as_ref())
            && let Some(current) = self.home.lock().stale(key, self.host.now())
        {
            return Some(Verdict::Stale(current));
        }
        match prompt {
            Some(checked) => checked.ok(),
            None => answer.await.ok(),
        }
        .map(Verdict::Checked)
    }

    /// Has the check of `key` tell the breaker whether the origin is back.
    pub(super) fn probe(self: &Arc<Self>, key: &ObjectKey, mut answer: oneshot::Receiver<Checked>) {
        let (records, key) = (self.clone(), key.clone());
        self.host.spawn(async move { drop(records.await_prompt_answer(&key, &mut answer).await) });
    }

    async fn await_prompt_answer(&self, key: &ObjectKey, answer: &mut oneshot::Receiver<Checked>) -> Prompt {
        let prompt = self.host.runtime.before(self.host.after(PATIENCE), answer).await;
        self.outages.lock().note(key.bucket(), has_failed(prompt.as_ref()), self.host.now());
        prompt
    }
}

/// A check's answer, if it came in time.
type Prompt = Option<Result<Checked, oneshot::error::RecvError>>;

fn has_failed<E>(prompt: Option<&Result<Checked, E>>) -> bool {
    matches!(prompt, None | Some(Ok(Err(OriginError::Failed(_)))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_stop_waiting_for_a_bucket_only_while_it_keeps_failing() {
        let (mut outages, start) = (Outages::default(), Moment(1));
        for _ in 0..FAILURES_TO_TRIP {
            assert_eq!(outages.course("down", start), Course::AskOrigin);
            outages.note("down", true, start);
        }
        let later = [Duration::ZERO, PROBE_EVERY / 2, PROBE_EVERY, FAILURE_COUNTS_FOR];
        let courses = later.map(|after| outages.course("down", start + after));
        assert_eq!(courses, [Course::Probe, Course::Serve, Course::Probe, Course::AskOrigin]);
        assert_eq!(outages.course("up", start), Course::AskOrigin);
        outages.note("down", false, start);
        assert_eq!(outages.course("down", start), Course::AskOrigin);
    }
}
