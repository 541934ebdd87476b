//! Stops a process at a chosen step of the protocol, where a fault at a random time would rarely land.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::World;
use super::executor::{Life, Pid};

/// One moment in the life of one kind of request.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Step {
    pub kind: Arc<str>,
    pub phase: Phase,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// At the sender, with the request on its way.
    Sent,
    /// At the receiver, before it has done anything.
    Received,
    /// At the receiver, with the work done and the reply unsent.
    Handled,
    /// At the receiver, with the reply on its way.
    Answered,
}

impl Phase {
    pub const ALL: [Self; 4] = [Self::Sent, Self::Received, Self::Handled, Self::Answered];
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?}", self.kind, self.phase)
    }
}

/// Springs at the first step that is new after `skip` different ones. That gives a rare step the
/// same odds as a common one.
pub(super) struct Trap {
    skip: usize,
    /// Kinds of request that the run has sent more often than this are passed over.
    at_most_sent: u64,
    seen: BTreeSet<Step>,
    sprung: oneshot::Sender<(Step, Pid)>,
}

impl World {
    /// Pauses whichever process springs the trap, and says which that was.
    pub fn set_trap(&self, skip: usize, at_most_sent: u64) -> oneshot::Receiver<(Step, Pid)> {
        let (sprung, caught) = oneshot::channel();
        *self.trap.lock() = Some(Trap { skip, at_most_sent, seen: BTreeSet::new(), sprung });
        caught
    }

    /// The process `pid` has come to `step`. Returns when it may go on.
    pub(super) async fn reach(&self, step: Step, pid: Pid) {
        let springs = |trap: &mut Trap| {
            let sent = self.traffic.lock().0.get(&step.kind).map_or(u64::MAX, |tally| tally.requests);
            sent <= trap.at_most_sent && trap.seen.insert(step.clone()) && trap.seen.len() > trap.skip
        };
        let trap = self.trap.lock().take_if(springs);
        if trap.is_some_and(|trap| trap.sprung.send((step, pid)).is_ok()) {
            self.executor.set_life(pid, Life::Paused);
        }
        self.executor.running(pid).await;
    }
}
