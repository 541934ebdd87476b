//! Which delayed writes a run's faults allow the ring to lose.

use std::time::Duration;

use coopcache_mesh::spec::FaultTolerance;

use super::history::Write;

/// A member that crashed, or that the ring gave up on while it lived.
#[derive(Clone, Debug)]
struct Loss {
    node: usize,
    at: Duration,
    /// When the ring was next steady, with time to rebuild.
    repaired: Option<Duration>,
}

#[derive(Debug, Default)]
pub struct Losses(Vec<Loss>);

impl Losses {
    pub fn note(&mut self, node: usize, at: Duration) {
        tracing::debug!("a member on node {node} counts as lost from {at:?}");
        self.0.push(Loss { node, at, repaired: None });
    }

    /// Later losses do not add up with those so far.
    pub fn note_repair(&mut self, now: Duration) {
        for loss in &mut self.0 {
            loss.repaired.get_or_insert(now);
        }
    }

    /// The time from which `write` may be lost, if the origin does not have it by then.
    pub fn permit(&self, write: &Write) -> Option<Duration> {
        let relevant =
            || self.0.iter().filter(|loss| loss.repaired.is_none_or(|repaired| repaired > write.called));
        let is_second = |loss: &Loss| {
            relevant().any(|first| {
                first.repaired == loss.repaired && first.node != loss.node && first.at <= loss.at
            })
        };
        let fatal = relevant().filter(|loss| match write.level {
            FaultTolerance::WriteThrough => false,
            FaultTolerance::C => is_second(loss),
            FaultTolerance::B => is_second(loss) || loss.node == write.node,
            FaultTolerance::A => true,
        });
        fatal.map(|loss| loss.at).min()
    }
}
