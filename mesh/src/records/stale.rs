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
/// After so many failures, one after another, reads of the keys that failed stop waiting, and a probe does
/// so for them. Once as many keys have failed, that goes for the whole bucket.
const FAILURES_TO_TRIP: usize = 5;
const PROBE_EVERY: Duration = Duration::from_secs(1);
/// How long a failure says anything about the present. A probe that hangs must end within it.
const FAILURE_COUNTS_FOR: Duration = Duration::from_secs(5);

/// A circuit breaker for each bucket that is failing. Only the hub's, and those that a rule names, get one.
#[derive(Default)]
pub(super) struct Outages(Map<KeyHash, Outage>);

#[derive(Default)]
struct Outage {
    failures: usize,
    keys: Vec<KeyHash>,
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
    pub fn course(&mut self, key: &ObjectKey, now: Moment) -> Course {
        let is_tripped = |it: &&mut Outage| {
            let covers_key = it.keys.len() == FAILURES_TO_TRIP || it.keys.contains(&key.key_hash());
            covers_key && it.failures >= FAILURES_TO_TRIP && now < it.failed_at + FAILURE_COUNTS_FOR
        };
        match self.0.get_mut(&KeyHash::of(key.bucket())).filter(is_tripped) {
            None => Course::AskOrigin,
            Some(outage) if now < outage.next_probe => Course::Serve,
            Some(outage) => {
                outage.next_probe = now + PROBE_EVERY;
                Course::Probe
            }
        }
    }

    /// Reads that waited side by side count as one failure.
    fn failed(&mut self, key: &ObjectKey, asked_at: Moment, now: Moment) {
        self.0.retain(|_, outage| now < outage.failed_at + FAILURE_COUNTS_FOR);
        let outage = self.0.entry(KeyHash::of(key.bucket())).or_default();
        if asked_at >= outage.failed_at {
            (outage.failures, outage.failed_at) = (outage.failures.saturating_add(1), now);
        }
        if outage.keys.len() < FAILURES_TO_TRIP && !outage.keys.contains(&key.key_hash()) {
            outage.keys.push(key.key_hash());
        }
    }

    /// The origin has answered about some key of `bucket`, even if with a refusal.
    pub fn answered(&mut self, bucket: &str) {
        self.0.remove(&KeyHash::of(bucket));
    }
}

/// How a check of a record that may be served stale has ended.
pub(super) enum Verdict {
    Checked(Checked),
    Stale(Current),
}

impl Records {
    /// Call with each check's answer, before it is applied.
    pub(super) fn note_answer(&self, key: &ObjectKey, checked: &Checked) {
        let spec = self.membership.spec();
        let is_never_stale = spec.rules.is_empty() && spec.hugging_face.is_none();
        if is_never_stale || matches!(checked, Err(OriginError::Failed(_))) {
            return;
        }
        self.outages.lock().answered(key.bucket());
        // Whatever it says next, an origin that has refused a key does not want it served stale.
        if checked.is_err() && spec.stale_if_error_for(key.as_str()).is_some() {
            self.home.lock().void_unless(key, self.host.now(), |_| false);
        }
    }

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

    /// Keeps the breaker open if the check of `key` fails too.
    pub(super) fn probe(self: &Arc<Self>, key: &ObjectKey, mut answer: oneshot::Receiver<Checked>) {
        let (records, key) = (self.clone(), key.clone());
        self.host.spawn(async move { drop(records.await_prompt_answer(&key, &mut answer).await) });
    }

    async fn await_prompt_answer(&self, key: &ObjectKey, answer: &mut oneshot::Receiver<Checked>) -> Prompt {
        let asked_at = self.host.now();
        let prompt = self.host.runtime.before(asked_at + PATIENCE, answer).await;
        if has_failed(prompt.as_ref()) {
            self.outages.lock().failed(key, asked_at, self.host.now());
        }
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

    fn key(number: usize) -> ObjectKey {
        ObjectKey::new("down", &number.to_string())
    }

    #[test]
    fn reads_stop_waiting_for_a_bucket_only_while_it_keeps_failing() {
        let (mut outages, start) = (Outages::default(), Moment(1));
        for number in 0..FAILURES_TO_TRIP {
            assert_eq!(outages.course(&key(99), start), Course::AskOrigin);
            outages.failed(&key(number), start, start);
        }
        let later = [Duration::ZERO, PROBE_EVERY / 2, PROBE_EVERY, FAILURE_COUNTS_FOR];
        let courses = later.map(|after| outages.course(&key(99), start + after));
        assert_eq!(courses, [Course::Probe, Course::Serve, Course::Probe, Course::AskOrigin]);
        assert_eq!(outages.course(&ObjectKey::new("up", "0"), start), Course::AskOrigin);
        outages.answered("down");
        assert_eq!(outages.course(&key(0), start), Course::AskOrigin);
    }

    #[test]
    fn one_failing_key_speaks_for_itself_and_a_crowd_on_it_is_one_failure() {
        let (mut outages, mut now) = (Outages::default(), Moment(1));
        for _ in 0..FAILURES_TO_TRIP {
            assert_eq!(outages.course(&key(0), now), Course::AskOrigin);
            (0..10).for_each(|_| outages.failed(&key(0), now, now + PATIENCE));
            now = now + PATIENCE;
        }
        assert_eq!(
            [0, 1].map(|number| outages.course(&key(number), now)),
            [Course::Probe, Course::AskOrigin]
        );
    }
}
