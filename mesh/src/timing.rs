//! Every deadline of reads and writes, derived from the spec.

use std::time::Duration;

use crate::spec::CacheSpec;

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub term: Duration,
    pub settling: Duration,
}

impl Timing {
    pub fn of(spec: &CacheSpec) -> Self {
        Self { term: spec.lease_term(), settling: spec.settling_time() }
    }

    /// For a peer to answer from its memory. A short lease term does not make the network faster.
    pub fn exchange(self) -> Duration {
        self.term.max(Duration::from_secs(1))
    }

    /// How long a home holds a request while it waits for a view or a lease, before it says "not now".
    pub fn catch_up(self) -> Duration {
        self.exchange() / 2
    }

    /// For a home to answer when it may have to wait out a lease, or ask the origin.
    pub fn at_home(self) -> Duration {
        (self.exchange() * 2).max(Duration::from_secs(5))
    }

    /// How long an operation is held through a failover before it is refused.
    pub fn hold(self) -> Duration {
        (self.term * 6).max(Duration::from_secs(10))
    }

    /// The pause before attempt number `attempt + 1`.
    pub fn backoff(self, attempt: u32) -> Duration {
        Duration::from_millis(2 << attempt.min(10)).min(self.term / 8)
    }
}

/// What to allow oneself of a span that another clock measures: rates may differ by 5%.
pub fn at_most(span: Duration) -> Duration {
    span - span / 16
}

/// How long to wait for a span that another clock measures to be surely over.
pub fn at_least(span: Duration) -> Duration {
    span.saturating_add(span / 16)
}
