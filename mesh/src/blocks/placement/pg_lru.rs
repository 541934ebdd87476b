//! Pseudo-global LRU (PAFS §2.2). An object's home owns a partition of buffers spread over all
//! members, and each block is in one buffer. A new block replaces one on its reader's member if the
//! oldest 5% of the partition has one there, and the oldest otherwise.
//!
//! The owner's directory is its partition's LRU list. A member sorts what it holds into a queue for
//! each owner, and keeps each queue within the buffers that `BufferOwners` gives that owner.

use super::{Arrival, Keep, Policy, Rules};
use crate::BlockId;
use crate::blocks::block::{Block, BlockInfo, ShortId, cost};
use crate::blocks::repartition::Partitions;
use crate::blocks::state::State;
use crate::blocks::store::{QueueId, Rank};

/// The queue-tip is the oldest one in this many.
const TIP_DIVISOR: usize = 20;
/// The most of the queue-tip that is searched.
const MAX_TIP: usize = 1024;

pub struct PgLru {
    partitions: Partitions,
}

impl PgLru {
    pub fn new(state: &State) -> Self {
        Self { partitions: Partitions::new_split(state) }
    }

    fn free_buffer(&self, state: &State, reader: ShortId) -> Option<ShortId> {
        let with_room = &self.partitions.room_on;
        with_room.get(&reader).or_else(|| with_room.range(state.me..).chain(with_room).next()).copied()
    }
}

/// The member whose buffer is to be reused.
///
/// The holder evicts its own oldest block of this partition and says so. That is another block if
/// its apps have read this one, which the owner does not see, so the listing moves to the back.
fn replace(state: &mut State, reader: ShortId) -> Option<ShortId> {
    let tip = state.directory.len().div_ceil(TIP_DIVISOR).min(MAX_TIP);
    let on_reader = state.directory.oldest_first().take(tip).find(|&(_, holder)| holder == reader);
    let (point, holder) = on_reader.or_else(|| state.directory.oldest_first().next())?;
    if state.homes.contains(&holder) {
        state.directory.renew(point);
        return Some(holder);
    }
    state.directory.remove(point, holder);
    None
}

fn owner_lane(state: &State, id: &BlockId) -> QueueId {
    state.home(id.key).map_or(0, |owner| owner.0)
}

impl Policy for PgLru {
    fn rules(&self) -> Rules {
        Rules { reader_keeps: None, listed: 1, masters_at_home: false, newest_is_master: false }
    }

    fn manager(&self, state: &State, id: &BlockId) -> Option<ShortId> {
        state.home(id.key)
    }

    fn fetched(&mut self, state: &mut State, _block: &Block, reader: ShortId) -> Keep {
        self.partitions.count_fetch();
        Keep::At(self.free_buffer(state, reader).or_else(|| replace(state, reader)).unwrap_or(state.me))
    }

    fn rank(&self, state: &State, info: &BlockInfo) -> Rank {
        Rank { queue: owner_lane(state, &info.id), order: info.used_at }
    }

    fn admitting(&mut self, state: &State, block: &mut Block, _arrival: Arrival) {
        let queue = owner_lane(state, &block.id);
        if state.store.bytes_in(queue) + cost(block.bytes.len()) > self.partition_size(queue) {
            let claimed = self.partitions.owners.claim(ShortId(queue));
            state.counters.reassigned.add(claimed.into());
        }
    }

    fn has_room(&self, state: &State, info: &BlockInfo) -> bool {
        let queue = owner_lane(state, &info.id);
        let within_partition = state.store.bytes_in(queue) + cost(info.len) <= self.partition_size(queue);
        self.partitions.owners.is_owed(ShortId(queue)) || (within_partition && state.has_room(info.len))
    }

    fn partition_size(&self, queue: QueueId) -> u64 {
        self.partitions.size_of(ShortId(queue))
    }

    fn homes_changed(&mut self, state: &State) {
        self.partitions.follow_homes(state);
    }

    fn partitions(&mut self) -> Option<&mut Partitions> {
        Some(&mut self.partitions)
    }
}
