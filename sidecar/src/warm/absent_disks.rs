//! Holds a preload back while a disk is away. In a rolling restart each disk returns within moments,
//! and to read on meanwhile would fetch its blocks from the origin again.

use std::collections::BTreeMap;
use std::time::Duration;

use coopcache_mesh::membership::RingState;
use coopcache_mesh::spec::CacheSpec;
use coopcache_mesh::{Member, Moment};
use parking_lot::Mutex;

/// Long enough for a volume to move to another node.
const VOLUME_PATIENCE: Duration = Duration::from_secs(120);
/// An `emptyDir` comes back only if its container restarts.
const EMPTY_DIR_PATIENCE: Duration = Duration::from_secs(10);

fn patience(spec: &CacheSpec) -> Duration {
    let has_volumes = spec.dedicated.as_ref().is_some_and(|dedicated| dedicated.disk.is_some());
    if spec.disk.is_some() && !has_volumes { EMPTY_DIR_PATIENCE } else { VOLUME_PATIENCE }
}

pub struct AbsentDisks<'a> {
    member: &'a Member,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    epoch: u64,
    /// Each disk's id, with the end of the wait for it if it has left.
    disks: BTreeMap<u64, Option<Moment>>,
    /// A disk has stayed away. Where pods take their disks with them, to wait for each would never end.
    has_given_up: bool,
}

impl Table {
    fn note(&mut self, present: impl Iterator<Item = u64>, now: Moment, patience: Duration) {
        self.disks.values_mut().for_each(|due| *due = due.or(Some(now + patience)));
        self.disks.extend(present.map(|id| (id, None)));
        self.forget_overdue(now);
    }

    fn forget_overdue(&mut self, now: Moment) {
        let known = self.disks.len();
        self.disks.retain(|_, due| due.is_none_or(|due| now < due));
        self.has_given_up |= self.disks.len() < known;
    }

    fn wait_until(&mut self, now: Moment) -> Option<Moment> {
        self.forget_overdue(now);
        self.disks.values().flatten().min().filter(|_| !self.has_given_up).copied()
    }
}

impl<'a> AbsentDisks<'a> {
    pub fn new(member: &'a Member) -> Self {
        Self { member, table: Mutex::default() }
    }

    /// Notes every view, until the cache is deleted.
    pub async fn follow(&self) {
        while self.next_view(self.check().0, Moment::NEVER).await {}
    }

    /// For the start of a pass, which waits in vain once at most.
    pub fn be_patient(&self) {
        self.check();
        self.table.lock().has_given_up = false;
    }

    pub async fn wait(&self) {
        while let (epoch, Some(deadline)) = self.check() {
            if !self.next_view(epoch, deadline).await {
                return;
            }
        }
    }

    /// The newest view's epoch, and how long to wait under it.
    fn check(&self) -> (u64, Option<Moment>) {
        let (mut table, now) = (self.table.lock(), self.member.host().now());
        if let Some(state) = self.member.membership().ring_state().filter(|it| it.ring.epoch() != table.epoch)
        {
            table.epoch = state.ring.epoch();
            let view = &state.ring.view;
            table.note(view.disks.values().map(|disk| disk.id), now, patience(&view.spec));
        }
        (table.epoch, table.wait_until(now))
    }

    async fn next_view(&self, epoch: u64, deadline: Moment) -> bool {
        let is_next = |state: &RingState| state.ring.epoch() != epoch;
        self.member.membership().wait_for(deadline, is_next).await.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_disk_of_a_rolling_restart_is_waited_for_until_one_stays_away() {
        let (mut table, at) = (Table::default(), |seconds| Moment::ZERO + Duration::from_secs(seconds));
        let mut wait_under = |present: &[u64], seconds| {
            table.note(present.iter().copied(), at(seconds), VOLUME_PATIENCE);
            table.wait_until(at(seconds))
        };
        assert_eq!(wait_under(&[1, 2, 3], 0), None);
        assert_eq!(wait_under(&[1, 2], 500), Some(at(620)));
        assert_eq!(wait_under(&[1, 2, 3], 600), None);
        assert_eq!(wait_under(&[1, 3], 610), Some(at(730)));
        assert_eq!(wait_under(&[1, 3, 4], 700), Some(at(730)), "a new disk does not have its blocks");
        assert_eq!(wait_under(&[1, 4], 730), None);
    }
}
