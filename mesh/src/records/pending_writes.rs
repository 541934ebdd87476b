//! This member's writes that may still commit at the origin.
//!
//! A key's new home has not heard of them. If it cached the key, one of them could commit and leave
//! that record stale. So it waits until every member reports that no write from an older view can
//! still commit. That report, `quiet`, comes from this table.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::ring::Ring;
use crate::view::{Epoch, MemberInfo};
use crate::{KeyHash, Moment, ObjectKey};

#[derive(Default)]
pub struct PendingWrites {
    epoch: Epoch,
    last_id: u64,
    writes: BTreeMap<u64, Pending>,
}

struct Pending {
    points: Vec<KeyHash>,
    /// The newest view under which its keys have the homes that it was opened at.
    epoch: Epoch,
    state: State,
}

enum State {
    Opening,
    InFlight {
        keys: Arc<[ObjectKey]>,
        announced_at: Moment,
        homes: Announced,
    },
    /// Its outcome is unknown, and it may commit until then.
    Unknown(Moment),
}

/// The homes that a write is open at, with the keys of each.
pub type Announced = Vec<(MemberInfo, Vec<ObjectKey>)>;

impl PendingWrites {
    pub fn take_view(&mut self, ring: &Ring) {
        let before = std::mem::replace(&mut self.epoch, ring.epoch());
        for write in self.writes.values_mut().filter(|write| write.epoch == before) {
            if write.points.iter().all(|&point| ring.unbroken_since(point, before).is_some()) {
                write.epoch = ring.epoch();
            }
        }
    }

    /// The oldest view under which one of these writes may still commit, or else the present one.
    pub fn quiet(&mut self, now: Moment) -> Epoch {
        self.writes.retain(|_, write| !matches!(write.state, State::Unknown(until) if until <= now));
        self.writes.values().map(|write| write.epoch).fold(self.epoch, Epoch::min)
    }

    /// Enters a write that is about to be opened under the view `epoch`.
    pub fn enter(&mut self, keys: &[ObjectKey], epoch: Epoch) -> u64 {
        self.last_id += 1;
        let points = keys.iter().map(ObjectKey::key_hash).collect();
        self.writes.insert(self.last_id, Pending { points, epoch, state: State::Opening });
        self.last_id
    }

    /// Lets a write's last byte go, unless one of its keys has changed home since it was entered.
    /// Elsewhere such a write is called *cleared*.
    pub fn clear_to_send(
        &mut self,
        id: u64,
        keys: &Arc<[ObjectKey]>,
        homes: &Announced,
        now: Moment,
    ) -> bool {
        let Some(write) = self.writes.get_mut(&id).filter(|write| write.epoch == self.epoch) else {
            return false;
        };
        write.state = State::InFlight { keys: keys.clone(), announced_at: now, homes: homes.clone() };
        true
    }

    /// Removes a write that can never commit again, and returns the homes to close it at.
    pub fn remove(&mut self, id: u64) -> Announced {
        match self.writes.remove(&id) {
            Some(Pending { state: State::InFlight { homes, .. }, .. }) => homes,
            _ => Vec::new(),
        }
    }

    /// Notes that a write, if it was cleared, may commit until `until`. False if it was not.
    pub fn abandon(&mut self, id: u64, until: Moment) -> bool {
        match self.writes.get_mut(&id) {
            Some(write) if matches!(write.state, State::InFlight { .. }) => {
                write.state = State::Unknown(until);
                true
            }
            _ => {
                self.writes.remove(&id);
                false
            }
        }
    }

    /// The writes in flight that were last announced before `before`.
    pub fn due_for_announcement(&mut self, before: Moment, now: Moment) -> Vec<(u64, Arc<[ObjectKey]>)> {
        let mut due = Vec::new();
        for (&id, write) in &mut self.writes {
            if let State::InFlight { keys, announced_at, .. } = &mut write.state
                && *announced_at < before
            {
                *announced_at = now;
                due.push((id, keys.clone()));
            }
        }
        due
    }

    /// Adds homes that a write in flight must be closed at. False if it has ended meanwhile.
    pub fn announced(&mut self, id: u64, more: &Announced) -> bool {
        let Some(Pending { state: State::InFlight { homes, .. }, .. }) = self.writes.get_mut(&id) else {
            return false;
        };
        for home in more {
            if !homes.contains(home) {
                homes.push(home.clone());
            }
        }
        true
    }
}
