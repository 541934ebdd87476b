//! What apps asked and were told, and whether the ring's promises allow it.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use coopcache_mesh::ObjectKey;
use coopcache_mesh::spec::FaultTolerance;

use super::losses::Losses;
use super::register::{Fallback, NEVER, Op, Operation, Value, is_linearizable, operation};
use super::rules::Via;
use crate::world::{Pid, Version, WriteId};

pub struct Read {
    pub pid: Pid,
    pub called: Duration,
    pub returned: Duration,
    pub saw: WriteId,
    pub via: Via,
}

impl fmt::Display for Read {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { pid, called, returned, saw, via } = self;
        write!(f, "process {pid} read write {saw} by a {via:?} between {called:?} and {returned:?}")
    }
}

pub struct Write {
    pub pid: Pid,
    pub node: usize,
    pub called: Duration,
    /// `None` if it failed, or if the app never heard: it may have taken effect, then or later.
    pub acknowledged: Option<Duration>,
    /// The weakest level that it can have been delayed under.
    pub level: FaultTolerance,
    pub version: Version,
}

/// The history of one key.
#[derive(Default)]
pub struct History {
    pub reads: Vec<Read>,
    /// All but those that were refused.
    pub writes: BTreeMap<WriteId, Write>,
}

/// The commits of one key at the origin.
pub struct Commits<'a>(pub &'a [(Duration, Version)]);

impl Commits<'_> {
    fn stored(&self, id: WriteId) -> Duration {
        let first = self.0.iter().find(|(_, version)| version.id == id);
        first.map_or(if id == 0 { Duration::ZERO } else { NEVER }, |(time, _)| *time)
    }

    /// The commits that came after the last one of `id`.
    fn after(&self, id: WriteId) -> &[(Duration, Version)] {
        &self.0[self.0.iter().rposition(|(_, version)| version.id == id).map_or(0, |index| index + 1)..]
    }
}

impl History {
    /// Checks for linearizability, but for the losses that each write's level permits.
    pub fn check(&self, key: &ObjectKey, commits: &Commits, losses: &Losses) -> Result<(), String> {
        let value = |id| {
            let losable_from = self.writes.get(&id).and_then(|write| self.losable_from(write, losses));
            Value::new(id, losable_from.filter(|&from| from < commits.stored(id)).unwrap_or(NEVER))
        };
        let mut operations = Vec::new();
        for (&id, write) in &self.writes {
            // A write with no answer matters only if it was seen, and had taken effect by then.
            let seen = self.reads.iter().filter(|read| read.saw == id).map(|read| read.returned).min();
            if let Some(returned) = write.acknowledged.or(seen) {
                operations.push(operation(write.called, returned.max(write.called), Op::Write(value(id))));
            }
        }
        for read in &self.reads {
            let op = Op::Read {
                value: value(read.saw),
                returned: read.returned,
                fallback: self.fallback(read, commits),
            };
            operations.push(operation(read.called, read.returned, op));
        }
        if is_linearizable(&operations) {
            return Ok(());
        }
        Err(format!("{} is not linearizable: {}", key.as_str(), self.explain(&operations, commits)))
    }

    /// A write that was never answered may have replaced this one unseen, and then been lost.
    fn losable_from(&self, write: &Write, losses: &Losses) -> Option<Duration> {
        let unanswered = self.writes.values().filter(|other| other.acknowledged.is_none());
        let with_another = unanswered.filter_map(|other| Some(losses.permit(other)?.max(other.called)));
        let with_another =
            with_another.filter(|&from| from >= write.called && write.level != FaultTolerance::WriteThrough);
        with_another.chain(losses.permit(write)).min()
    }

    fn fallback(&self, read: &Read, commits: &Commits) -> Fallback {
        if commits.stored(read.saw) <= read.returned {
            let replaced = commits.after(read.saw).first().is_some_and(|(time, _)| *time < read.called);
            return if replaced { Fallback::No } else { Fallback::Stored };
        }
        let Some(write) = self.writes.get(&read.saw) else { return Fallback::No };
        let follows =
            |other: &Write| write.acknowledged.is_some_and(|acknowledged| acknowledged < other.called);
        let replaced =
            self.writes.iter().any(|(&id, other)| follows(other) && commits.stored(id) < read.called);
        if replaced || write.called > read.returned { Fallback::No } else { Fallback::Held }
    }

    /// Names the first read that cannot be explained, and the writes just before it.
    fn explain(&self, operations: &[Operation], commits: &Commits) -> String {
        let mut reads: Vec<&Read> = self.reads.iter().collect();
        reads.sort_by_key(|read| read.returned);
        let explicable = reads.partition_point(|read| {
            let so_far =
                |it: &&Operation| it.op.is_write() || it.return_time <= read.returned.as_nanos() as i64;
            is_linearizable(&operations.iter().filter(so_far).cloned().collect::<Vec<_>>())
        });
        let Some(read) = reads.get(explicable) else { return String::new() };
        let mut text = read.to_string();
        let before = self.writes.iter().rev().filter(|(_, write)| write.called <= read.returned);
        for (rank, (&id, write)) in before.enumerate() {
            if rank < 4 || id == read.saw {
                let Write { pid, called, acknowledged, level, .. } = write;
                let stored = Some(commits.stored(id)).filter(|&stored| stored != NEVER);
                text += &format!(
                    "\n    write {id} by {pid} at {called:?}, {level}, acknowledged {acknowledged:?}, stored {stored:?}"
                );
            }
        }
        text
    }

    /// For a key that is also written at the origin: such a write shows within its read's `max_age`, and
    /// one through the ring at once.
    pub fn check_staleness(
        &self,
        key: &ObjectKey,
        commits: &Commits,
        max_age: impl Fn(Via) -> Duration,
    ) -> Result<(), String> {
        for read in &self.reads {
            let should_show = |(committed, version): &&(Duration, Version)| {
                let acknowledged = self.writes.get(&version.id).and_then(|write| write.acknowledged);
                acknowledged.unwrap_or(NEVER).min(committed.saturating_add(max_age(read.via))) < read.called
            };
            if commits.stored(read.saw) > read.returned {
                return Err(format!("{} showed a write that the origin lacked: {read}", key.as_str()));
            }
            if let Some((committed, newer)) = commits.after(read.saw).iter().find(should_show) {
                let (key, id) = (key.as_str(), newer.id);
                return Err(format!(
                    "{key} is stale: {read}, though write {id} was committed at {committed:?}"
                ));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    /// Write 1 is stored, write 2 is acknowledged at 4 s on node 0, and reads from 6 s on see `seen`.
    fn allows(level: FaultTolerance, lost_nodes: &[usize], seen: &[WriteId]) -> bool {
        let write = |id, called| {
            let version = Version::object(id, 1);
            (
                id,
                Write {
                    pid: 1,
                    node: 0,
                    called: at(called),
                    acknowledged: Some(at(called + 1)),
                    level,
                    version,
                },
            )
        };
        let read = |(time, &saw): (u64, _)| Read {
            pid: 2,
            called: at(2 * time),
            returned: at(2 * time + 1),
            saw,
            via: Via::Record,
        };
        let history =
            History { writes: [write(1, 1), write(2, 3)].into(), reads: (3..).zip(seen).map(read).collect() };
        let mut losses = Losses::default();
        lost_nodes.iter().for_each(|&node| losses.note(node, at(5)));
        history.check(&ObjectKey::new("b", "k"), &Commits(&[(at(2), Version::object(1, 1))]), &losses).is_ok()
    }

    #[test]
    fn each_level_permits_its_own_losses_and_no_others() {
        use FaultTolerance::*;
        let cases: [(_, &[usize], _); 8] = [
            (WriteThrough, &[0, 1], false),
            (A, &[], false),
            (A, &[1], true),
            (B, &[1], false),
            (B, &[0], true),
            (C, &[0], false),
            (C, &[0, 0], false),
            (C, &[1, 2], true),
        ];
        for (level, lost_nodes, permitted) in cases {
            assert!(allows(level, lost_nodes, &[2, 2]));
            assert_eq!(allows(level, lost_nodes, &[2, 1]), permitted, "{level} {lost_nodes:?}");
        }
    }

    #[test]
    fn a_loss_goes_back_no_further_than_the_origin_and_is_for_good() {
        assert!(!allows(FaultTolerance::A, &[0], &[0]));
        assert!(!allows(FaultTolerance::A, &[0], &[1, 2]));
    }
}
