//! What is wrong with a disk, for the status, and whether reads should keep away from it.

use std::time::Duration;

use crate::Moment;

/// A problem is reported for this long after it was last seen.
const REPORTED_FOR: Duration = Duration::from_secs(60);
/// How long reads keep away once a stuck disk has answered.
const REST: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Health {
    problem: Option<(String, Moment)>,
    overdue_reads: usize,
    rests_until: Moment,
    /// When a read last succeeded.
    pub last_read: Moment,
    /// The last write failed, or the one under way is overdue.
    pub cannot_write: bool,
}

impl Health {
    /// Logs it, unless another is being reported.
    pub fn note(&mut self, problem: String, now: Moment) {
        if self.problem(now).is_none() {
            tracing::warn!(problem, "the disk has a problem, which costs misses");
        }
        self.problem = Some((problem, now));
    }

    pub fn problem(&self, now: Moment) -> Option<&str> {
        let (problem, seen) = self.problem.as_ref()?;
        (self.overdue_reads > 0 && self.last_read <= *seen || now.since(*seen) < REPORTED_FOR)
            .then_some(problem)
    }

    /// Reads keep away until it has ended. Returns whether the disk is stuck, rather than just busy.
    pub fn read_is_overdue(&mut self, started: Moment) -> bool {
        self.overdue_reads += 1;
        self.last_read <= started
    }

    pub fn overdue_read_has_ended(&mut self, was_stuck: bool, now: Moment) {
        self.overdue_reads -= 1;
        if was_stuck {
            self.rests_until = now + REST;
        }
    }

    pub fn takes_reads(&self, now: Moment) -> bool {
        self.overdue_reads == 0 && now >= self.rests_until
    }
}
