//! How far the origin's clock has surely got, by the `Date` of its answers.

use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

/// A time that the origin's clock had reached by an instant of ours.
#[derive(Default)]
pub(super) struct OriginClock(Mutex<Option<(SystemTime, Instant)>>);

impl OriginClock {
    /// A date has whole seconds, so earlier answers may prove a later time within the same second.
    /// They never count for more, in case the origin's clock has been put back.
    pub fn observe(&self, date: SystemTime, now: Instant) {
        let mut reached = self.0.lock();
        let proven = reached.map_or(date, |reached| advance(reached, now));
        *reached = Some((if proven < date + Duration::from_secs(1) { proven.max(date) } else { date }, now));
    }

    pub fn reached(&self, now: Instant) -> Option<SystemTime> {
        self.0.lock().map(|reached| advance(reached, now))
    }
}

/// The two clocks may differ in rate by 5%.
fn advance((time, at): (SystemTime, Instant), now: Instant) -> SystemTime {
    time + now.saturating_duration_since(at) / 16 * 15
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_runs_slow_between_answers_and_follows_a_clock_that_is_put_back() {
        let (clock, start) = (OriginClock::default(), Instant::now());
        let ours = |ms| start + Duration::from_millis(ms);
        let theirs = |ms| SystemTime::UNIX_EPOCH + Duration::from_millis(ms);
        assert_eq!(clock.reached(start), None);
        for (date, at, reached) in
            [(9000, 0, 9000), (9000, 800, 9750), (10_000, 900, 10_000), (5000, 950, 5000)]
        {
            clock.observe(theirs(date), ours(at));
            assert_eq!(clock.reached(ours(at)), Some(theirs(reached)));
        }
    }
}
