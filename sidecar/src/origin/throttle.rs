//! Holds reads back while a bucket says 503 or 429.
//!
//! Apps alone would each keep trying. Here one read at a time tries for all, at growing intervals, and
//! each that gets through lets two more go.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, SystemTime};

use coopcache_mesh::KeyHash;
use http::HeaderMap;
use http::header::RETRY_AFTER;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

const FIRST_PAUSE: Duration = Duration::from_millis(300);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(60);
/// After this many answers in a row, nothing is held back any more.
const ANSWERS_TO_RECOVER: u32 = 16;

/// Once this many folders have been refused, all of the bucket is taken to be.
const MAX_FOLDERS: usize = 8;

#[derive(Default)]
pub(super) struct Throttle {
    spell: Mutex<Option<Spell>>,
    changed: Notify,
}

/// An unbroken time of throttling.
struct Spell {
    began: Instant,
    refused_at: Instant,
    /// Refusals in a row, counting those of reads that were in flight together as one.
    strikes: u32,
    answers: u32,
    /// From `Retry-After`. Nothing goes before it.
    quiet_until: Instant,
    next_turn: Instant,
    earned_turns: u32,
    /// The first few folders in which reads were refused.
    folders: Vec<KeyHash>,
}

/// The pause after `earlier + 1` refusals.
pub(super) fn pause(earlier: u32) -> Duration {
    let jitter = RandomState::new().hash_one(earlier) as f64 / u64::MAX as f64;
    (FIRST_PAUSE * (1 << earlier.min(8))).min(LONGEST_PAUSE).mul_f64(0.8 + 0.4 * jitter)
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?;
    let by_date = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    Some(text.parse().ok().map(Duration::from_secs).or_else(by_date)?.min(LONGEST_RETRY_AFTER))
}

impl Throttle {
    pub fn is_on(&self) -> bool {
        self.spell.lock().is_some()
    }

    /// S3 throttles by prefix, so a folder that has not been refused is left alone, unless many have.
    pub fn spares(&self, folder: KeyHash) -> bool {
        let spell = self.spell.lock();
        spell
            .as_ref()
            .is_some_and(|spell| spell.folders.len() < MAX_FOLDERS && !spell.folders.contains(&folder))
    }

    /// Waits until a read may be sent. False if it should give up instead, because the bucket has
    /// refused another since this one `arrived`, and has been throttling for longer than `patience`.
    pub async fn turn(&self, arrived: Instant, patience: Duration) -> bool {
        loop {
            let changed = self.changed.notified();
            let wake_at = {
                let (mut spell, now) = (self.spell.lock(), Instant::now());
                let Some(spell) = spell.as_mut() else { return true };
                let is_hopeless = spell.refused_at.max(spell.quiet_until) > spell.began + patience;
                if is_hopeless && spell.answers == 0 && spell.refused_at >= arrived {
                    return false;
                }
                if now >= spell.quiet_until && (spell.earned_turns > 0 || now >= spell.next_turn) {
                    spell.earned_turns = spell.earned_turns.saturating_sub(1);
                    // In case this read hangs or is dropped.
                    spell.next_turn = now + pause(spell.strikes);
                    return true;
                }
                if spell.earned_turns > 0 {
                    spell.quiet_until
                } else {
                    spell.next_turn.max(spell.quiet_until)
                }
            };
            _ = timeout_at(wake_at, changed).await;
        }
    }

    pub fn refused(&self, folder: KeyHash, sent_at: Instant, headers: &HeaderMap) {
        let (mut spell, now) = (self.spell.lock(), Instant::now());
        let fresh = || Spell {
            began: now,
            refused_at: sent_at,
            strikes: 0,
            answers: 0,
            quiet_until: now,
            next_turn: now,
            earned_turns: 0,
            folders: Vec::new(),
        };
        // One that nobody has tried for a long time says nothing about now.
        spell.take_if(|spell| now > spell.next_turn.max(spell.quiet_until) + LONGEST_PAUSE * 4);
        let spell = spell.get_or_insert_with(fresh);
        if spell.folders.len() < MAX_FOLDERS && !spell.folders.contains(&folder) {
            spell.folders.push(folder);
        }
        if spell.answers > 0 {
            spell.began = now;
        }
        if sent_at >= spell.refused_at {
            spell.next_turn = now + pause(spell.strikes);
            spell.strikes = spell.strikes.saturating_add(1);
        }
        (spell.refused_at, spell.answers, spell.earned_turns) = (now, 0, 0);
        spell.quiet_until = spell.quiet_until.max(now + retry_after(headers).unwrap_or_default());
        self.changed.notify_waiters();
    }

    /// A read has had any other answer.
    pub fn answered(&self) {
        let mut current = self.spell.lock();
        let Some(spell) = current.as_mut() else { return };
        (spell.strikes, spell.answers) = (0, spell.answers.saturating_add(1));
        spell.earned_turns = spell.earned_turns.saturating_add(2);
        current.take_if(|spell| spell.answers >= ANSWERS_TO_RECOVER && Instant::now() >= spell.quiet_until);
        self.changed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;

    use super::*;

    const PATIENCE: Duration = Duration::from_secs(12);

    /// When each of 64 reads' requests went to an origin that throttles for `span`, and how many got through.
    async fn crowd(span: Duration, headers: &HeaderMap) -> (Vec<Duration>, usize) {
        let (throttle, start, sent) = (Throttle::default(), Instant::now(), Mutex::new(Vec::new()));
        let read = async || {
            while throttle.turn(start, PATIENCE).await {
                let sent_at = Instant::now();
                sent.lock().push(sent_at - start);
                tokio::time::sleep(Duration::from_millis(10)).await;
                if sent_at >= start + span {
                    throttle.answered();
                    return true;
                }
                throttle.refused(KeyHash(0), sent_at, headers);
            }
            false
        };
        let finished = join_all((0..64).map(|_| read())).await.into_iter().filter(|&it| it).count();
        (sent.into_inner(), finished)
    }

    #[tokio::test(start_paused = true)]
    async fn one_read_tries_for_all_and_the_rest_follow_at_once() {
        let (sent, finished) = crowd(Duration::from_secs(10), &HeaderMap::new()).await;
        assert_eq!(finished, 64);
        assert!(sent.len() <= 2 * 64 + 6, "{}", sent.len());
        assert!(sent[sent.len() - 1] - sent[sent.len() - 64] < Duration::from_millis(100));
    }

    #[tokio::test(start_paused = true)]
    async fn retry_after_is_waited_out() {
        let headers = HeaderMap::from_iter([(RETRY_AFTER, 7.into())]);
        let (sent, finished) = crowd(Duration::from_secs(1), &headers).await;
        assert!(finished == 64 && sent[64] >= Duration::from_secs(7));
    }

    #[tokio::test(start_paused = true)]
    async fn an_origin_that_never_recovers_is_given_up_on() {
        let (sent, finished) = crowd(Duration::from_secs(3600), &HeaderMap::new()).await;
        assert!(finished == 0 && sent.len() <= 64 + 7, "{}", sent.len());
    }
}
