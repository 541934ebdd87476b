//! Tells idle connections from busy ones.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU64};

const WAITING: u8 = 0;
const SWEPT_ONCE: u8 = 1;
const BUSY: u8 = 2;
const CLOSED: u8 = 3;

/// Counts the connections accepted, as a clock that costs a request next to nothing to read.
static ARRIVALS: AtomicU64 = AtomicU64::new(0);

/// Whether a connection is between requests. The listener looks at it from outside, so that a
/// request need not set a timer or listen for shutdown.
pub struct Activity {
    state: AtomicU8,
    idle_since: AtomicU64,
}

impl Default for Activity {
    fn default() -> Self {
        Self { state: WAITING.into(), idle_since: ARRIVALS.fetch_add(1, Relaxed).into() }
    }
}

impl Activity {
    /// Returns false if the listener has closed the connection.
    pub fn begin(&self) -> bool {
        self.state.swap(BUSY, SeqCst) != CLOSED
    }

    pub fn end(&self) {
        self.idle_since.store(ARRIVALS.load(Relaxed), Relaxed);
        self.state.store(WAITING, SeqCst);
    }

    /// Lower for a connection that has waited longer, and `None` for one that is not waiting.
    pub fn idle_since(&self) -> Option<u64> {
        matches!(self.state.load(SeqCst), WAITING | SWEPT_ONCE).then(|| self.idle_since.load(Relaxed))
    }

    /// Returns whether the connection is to be closed, which it is unless a request has begun.
    pub fn close_if_idle(&self) -> bool {
        self.state.fetch_update(SeqCst, SeqCst, |state| (state != BUSY).then_some(CLOSED)).is_ok()
    }

    /// Ages a waiting connection, and returns whether it is to be closed.
    pub fn sweep(&self) -> bool {
        let older = |state| match state {
            WAITING => Some(SWEPT_ONCE),
            SWEPT_ONCE => Some(CLOSED),
            _ => None,
        };
        self.state.fetch_update(SeqCst, SeqCst, older) == Ok(SWEPT_ONCE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_connection_that_waits_through_two_sweeps_is_closed() {
        let activity = Activity::default();
        assert!(!activity.sweep());
        assert!(activity.begin());
        assert!(!activity.sweep() && !activity.sweep() && !activity.sweep());
        activity.end();
        assert!(!activity.sweep());
        assert!(activity.sweep());
        assert!(!activity.begin());
    }
}
