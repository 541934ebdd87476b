//! Moves buffers between `PgLru`'s partitions, in proportion to their working sets (PAFS §3.2).
//!
//! The member that a buffer is on is the one authority on who owns it, so no lost or repeated
//! message can lose a buffer or give it two owners. The server keeps nothing between rounds, so it
//! is simply whichever member the view makes central.

mod owners;
mod plan;
mod server;

use std::collections::BTreeSet;

use self::owners::{BufferOwners, Weighed};
use super::block::{ShortId, cost};
use super::state::State;
use crate::spec::Repartition;
use crate::wire::blocks::{Census, Transfer};

/// How often silent holders are tried again. An attempt in vain costs the block that it offered.
const FETCHES_BETWEEN_RETRIES: u64 = 32;

/// One member's two parts: it holds buffers for every partition, and it owns one partition.
pub(super) struct Partitions {
    pub owners: BufferOwners,
    /// A buffer takes one full block, or as many small ones as fit.
    buffer_bytes: u64,
    /// The members on which its own partition is thought to have a free buffer.
    pub room_on: BTreeSet<ShortId>,
    /// Blocks fetched for its own partition in this interval.
    fetched: u64,
    fetched_ever: u64,
    /// Those that had room until they failed to answer.
    silent: BTreeSet<ShortId>,
}

impl Partitions {
    /// A partition for each of the view's homes.
    pub fn new_split(state: &State) -> Self {
        let buffer_bytes = cost(state.spec().block_size().get() as usize);
        let buffers = u32::try_from(state.budget / buffer_bytes).unwrap_or(u32::MAX).max(1);
        let owners = BufferOwners::new_split(buffers, &owners(state), state.me);
        let room_on = state.homes.iter().copied().collect();
        Self { owners, buffer_bytes, room_on, fetched: 0, fetched_ever: 0, silent: BTreeSet::new() }
    }

    /// Keeps what repartitioning has gained. Where there is none, rounding must not build up.
    pub fn follow_homes(&mut self, state: &State) {
        let before = std::mem::replace(self, Self::new_split(state));
        if state.spec().repartition() != Repartition::Fixed && !before.owners.entries().is_empty() {
            self.owners = before.owners;
            self.owners.regroup(&owners(state), state.me);
        }
    }

    /// The bytes that a partition may hold on this member.
    pub fn size_of(&self, owner: ShortId) -> u64 {
        u64::from(self.owners.owned_by(owner)) * self.buffer_bytes
    }

    /// A holder has said whether this member's partition has more room there, or has not answered.
    pub fn set_room(&mut self, holder: ShortId, room: Option<bool>) {
        self.silent.extend(room.is_none().then_some(holder));
        match room {
            Some(true) => self.room_on.insert(holder),
            _ => self.room_on.remove(&holder),
        };
    }

    /// Counts a block fetched for this member's partition.
    pub fn count_fetch(&mut self) {
        self.fetched += 1;
        self.fetched_ever += 1;
        if self.fetched_ever.is_multiple_of(FETCHES_BETWEEN_RETRIES) {
            self.room_on.append(&mut self.silent);
        }
    }
}

fn owners(state: &State) -> Vec<Weighed> {
    state.ring.view.homes().map(|member| (member.id.into(), member.memory.max(1))).collect()
}
