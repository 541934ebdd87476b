//! Pseudo-global LRU (PAFS §2.2). An object's home owns a partition of buffers spread over all
//! members, and each block is in one buffer. A new block replaces one on its reader's member if the
//! oldest 5% of the partition has one there, and the oldest otherwise.
//!
//! The owner's directory is its partition's LRU list. A member sorts what it holds into a lane for
//! each owner, and keeps each lane within the buffers that its ledger gives that owner.

use super::{Arrival, Keep, Policy, Rules};
use crate::BlockId;
use crate::blocks::block::{Block, Held, Nick, cost};
use crate::blocks::repartition::Partitions;
use crate::blocks::site::Site;
use crate::blocks::store::{Lane, Rank};

/// The queue-tip is the oldest one in this many.
const TIP_DIVISOR: usize = 20;
/// The most of the queue-tip that is searched.
const MAX_TIP: usize = 1024;

pub struct PgLru {
    partitions: Partitions,
}

impl PgLru {
    pub fn new(site: &Site) -> Self {
        Self { partitions: Partitions::dealt(site) }
    }

    fn free_buffer(&self, site: &Site, reader: Nick) -> Option<Nick> {
        let with_room = &self.partitions.room_on;
        with_room.get(&reader).or_else(|| with_room.range(site.me..).chain(with_room).next()).copied()
    }
}

/// The member whose buffer is to be reused.
///
/// The holder evicts its own oldest block of this partition and says so. That is another block if
/// its apps have read this one, which the owner does not see, so the listing moves to the back.
fn replace(site: &mut Site, reader: Nick) -> Option<Nick> {
    let tip = site.directory.len().div_ceil(TIP_DIVISOR).min(MAX_TIP);
    let on_reader = site.directory.oldest_first().take(tip).find(|&(_, holder)| holder == reader);
    let (point, holder) = on_reader.or_else(|| site.directory.oldest_first().next())?;
    if site.homes.contains(&holder) {
        site.directory.renew(point);
        return Some(holder);
    }
    site.directory.remove(point, holder);
    None
}

fn owner_lane(site: &Site, id: &BlockId) -> Lane {
    site.home(id.key).map_or(0, |owner| owner.0)
}

impl Policy for PgLru {
    fn rules(&self) -> Rules {
        Rules { reader_keeps: None, listed: 1, masters_at_home: false, newest_is_master: false }
    }

    fn manager(&self, site: &Site, id: &BlockId) -> Option<Nick> {
        site.home(id.key)
    }

    fn fetched(&mut self, site: &mut Site, _block: &Block, reader: Nick) -> Keep {
        self.partitions.count_fetch();
        Keep::At(self.free_buffer(site, reader).or_else(|| replace(site, reader)).unwrap_or(site.me))
    }

    fn rank(&self, site: &Site, held: &Held) -> Rank {
        Rank { lane: owner_lane(site, &held.id), order: held.used_at }
    }

    fn admitting(&mut self, site: &Site, block: &mut Block, _arrival: Arrival) {
        let lane = owner_lane(site, &block.id);
        if site.store.bytes_in(lane) + cost(block.bytes.len()) > self.quota(lane) {
            let claimed = self.partitions.ledger.claim(Nick(lane));
            site.counts.reassigned.add(claimed.into());
        }
    }

    fn has_room(&self, site: &Site, held: &Held) -> bool {
        let lane = owner_lane(site, &held.id);
        let within_quota = site.store.bytes_in(lane) + cost(held.len) <= self.quota(lane);
        self.partitions.ledger.is_owed(Nick(lane)) || (within_quota && site.has_room(held.len))
    }

    fn quota(&self, lane: Lane) -> u64 {
        self.partitions.quota(Nick(lane))
    }

    fn homes_changed(&mut self, site: &Site) {
        self.partitions.follow_homes(site);
    }

    fn partitions(&mut self) -> Option<&mut Partitions> {
        Some(&mut self.partitions)
    }
}
