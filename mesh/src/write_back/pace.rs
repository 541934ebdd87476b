//! How fast the origin has been taking this member's flushes, and so how much may be dirty.
//!
//! When every pod stops at once there is nobody to hand over to, and whatever the origin does not
//! take within the grace period is lost. So memory alone is no bound for dirty data.
//!
//! A few flushes at a time show less than the origin can take. That corrects itself: a low limit is
//! soon half reached, many keys are then flushed at once, and the limit rises.

use std::time::Duration;

use parking_lot::Mutex;

use crate::Moment;

/// The part of the grace period that the backlog may need. The rest is for requests in flight, for
/// the changes of view as members leave, and for an origin that has become slower.
const SHARE_OF_GRACE: f64 = 0.25;
/// What the origin is taken to manage in a second, until it has been seen at work.
const ASSUMED: Load = Load { keys: 20.0, bytes: 1.5 * 1024.0 * 1024.0 };
/// After this many seconds of flushing, earlier flushes weigh half as much or less.
const HALF_LIFE: f64 = 2.0;
/// A limit that lets nothing be delayed brings no flush to correct it, so it has to run out.
const FORGET_AFTER: Duration = Duration::from_secs(300);
/// Objects smaller than this say nothing about the origin's bandwidth.
const SMALL_OBJECT: f64 = 64.0 * 1024.0;

/// An amount of flushing. Small objects are limited by their number, and large ones by their bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub keys: f64,
    pub bytes: f64,
}

#[derive(Default)]
pub struct Pace {
    /// `None` for a member that is never stopped against its will.
    pub grace: Option<Duration>,
    /// A write has gone through for want of time, so what is held should be flushed now.
    pub is_short: bool,
    in_flight: u32,
    counted_until: Moment,
    last_success: Moment,
    /// What was flushed lately, and for how long any flush was in flight meanwhile.
    flushed: Load,
    seconds: f64,
}

/// A flush in flight. One that is dropped without [`Timer::flushed`] adds nothing to the rate.
pub struct Timer<'a>(&'a Mutex<Pace>);

impl Pace {
    /// The most dirty keys that this member may be home to, and the most dirty bytes that it may hold.
    pub fn limit(&self, now: Moment) -> Load {
        let Some(grace) = self.grace else { return Load { keys: f64::INFINITY, bytes: f64::INFINITY } };
        let (rate, seconds) = (self.rate(now), grace.as_secs_f64() * SHARE_OF_GRACE);
        Load { keys: (rate.keys * seconds).floor(), bytes: (rate.bytes * seconds).floor() }
    }

    fn rate(&self, now: Moment) -> Load {
        if self.seconds == 0.0 || now.since(self.last_success) > FORGET_AFTER {
            return ASSUMED;
        }
        let Load { keys, bytes } = self.flushed;
        let at_least = if bytes < keys * SMALL_OBJECT { ASSUMED.bytes } else { 0.0 };
        Load { keys: keys / self.seconds, bytes: (bytes / self.seconds).max(at_least) }
    }
}

impl<'a> Timer<'a> {
    pub fn start(pace: &'a Mutex<Pace>, now: Moment) -> Self {
        let mut locked = pace.lock();
        if locked.in_flight == 0 {
            locked.counted_until = now;
        }
        locked.in_flight += 1;
        Self(pace)
    }

    pub fn flushed(self, bytes: usize, now: Moment) {
        let mut pace = self.0.lock();
        let busy = now.since(pace.counted_until).as_secs_f64();
        let is_forgotten = now.since(pace.last_success) > FORGET_AFTER;
        let weight = if is_forgotten { 0.0 } else { HALF_LIFE / (HALF_LIFE + busy) };
        let Load { keys: keys_before, bytes: bytes_before } = pace.flushed;
        pace.flushed = Load { keys: keys_before * weight + 1.0, bytes: bytes_before * weight + bytes as f64 };
        pace.seconds = pace.seconds * weight + busy;
        (pace.counted_until, pace.last_success) = (now, now);
    }
}

impl Drop for Timer<'_> {
    fn drop(&mut self) {
        self.0.lock().in_flight -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Moment {
        Moment::ZERO + Duration::from_secs(seconds)
    }

    /// The limit after `count` flushes of `size` bytes that all took the same two seconds.
    fn after(count: usize, size: usize) -> Mutex<Pace> {
        let pace = Mutex::new(Pace { grace: Some(Duration::from_secs(40)), ..Pace::default() });
        drop(Timer::start(&pace, at(0)));
        let timers: Vec<_> = (0..count).map(|_| Timer::start(&pace, at(100))).collect();
        timers.into_iter().for_each(|timer| timer.flushed(size, at(102)));
        pace
    }

    #[test]
    fn the_limit_is_what_was_seen_in_a_quarter_of_the_grace_period() {
        let small = after(64, 1000).lock().limit(at(103));
        assert_eq!((small.keys, small.bytes), (320.0, ASSUMED.bytes * 10.0));
        let large = after(2, 100_000).lock().limit(at(103));
        assert_eq!((large.keys, large.bytes), (10.0, 1_000_000.0));
    }

    #[test]
    fn what_was_seen_long_ago_is_forgotten() {
        assert_eq!(after(2, 100_000).lock().limit(at(500)).keys, ASSUMED.keys * 10.0);
    }
}
