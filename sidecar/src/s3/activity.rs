//! Tells idle connections from busy ones.

use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

const WAITING: u8 = 0;
const SWEPT_ONCE: u8 = 1;
const BUSY: u8 = 2;
const CLOSED: u8 = 3;

/// Whether a connection is between requests. The listener looks at it from outside, so that a
/// request need not set a timer or listen for shutdown.
#[derive(Default)]
pub struct Activity(AtomicU8);

impl Activity {
    /// Returns false if the listener has closed the connection.
    pub fn begin(&self) -> bool {
        self.0.swap(BUSY, SeqCst) != CLOSED
    }

    pub fn end(&self) {
        self.0.store(WAITING, SeqCst);
    }

    /// Ages a waiting connection, and returns whether it is to be closed.
    pub fn sweep(&self) -> bool {
        let older = |state| match state {
            WAITING => Some(SWEPT_ONCE),
            SWEPT_ONCE => Some(CLOSED),
            _ => None,
        };
        self.0.fetch_update(SeqCst, SeqCst, older) == Ok(SWEPT_ONCE)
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
