//! Where each block is on disk: short sorted lists, which cost less and vary less than a hash table.

use super::format::Location;
use crate::KeyHash;
use crate::host::SlabId;

/// The memory that a block on disk is charged: its location, and a third more for its list's slack.
pub const BLOCK_COST: u64 = 32;
const _: () = assert!(size_of::<Location>() as u64 * 4 / 3 == BLOCK_COST);
/// How long the lists are when the index is full.
const LIST_LEN: u64 = 256;

/// A point holds one version at a time, as it does in memory.
pub struct Index {
    lists: Vec<Vec<Location>>,
    len: u64,
}

impl Index {
    pub fn new(max_blocks: u64) -> Self {
        Self { lists: vec![Vec::new(); (max_blocks / LIST_LEN).clamp(1, 1 << 16) as usize], len: 0 }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn bytes(&self) -> u64 {
        self.len * BLOCK_COST + size_of_val(&self.lists[..]) as u64
    }

    pub fn lists(&self) -> usize {
        self.lists.len()
    }

    fn search(&self, point: KeyHash) -> (usize, Result<usize, usize>) {
        let list = (point.0 % self.lists.len() as u64) as usize;
        (list, self.lists[list].binary_search_by_key(&point, |at| at.point))
    }

    pub fn get(&self, point: KeyHash) -> Option<Location> {
        let (list, found) = self.search(point);
        Some(self.lists[list][found.ok()?])
    }

    /// Returns the location that it replaces.
    pub fn insert(&mut self, at: Location) -> Option<Location> {
        let (list, found) = self.search(at.point);
        let list = &mut self.lists[list];
        match found {
            Ok(place) => Some(std::mem::replace(&mut list[place], at)),
            Err(place) => {
                if list.len() == list.capacity() {
                    list.reserve_exact(list.len() / 4 + 1);
                }
                list.insert(place, at);
                self.len += 1;
                None
            }
        }
    }

    /// Unless the block has been written again since.
    pub fn remove(&mut self, at: &Location) {
        if let (list, Ok(place)) = self.search(at.point)
            && self.lists[list][place] == *at
        {
            self.lists[list].remove(place);
            self.len -= 1;
        }
    }

    /// Takes a slab's blocks out of one list, and adds their points to `removed`.
    pub fn remove_slab(&mut self, slab: SlabId, list: usize, removed: &mut Vec<KeyHash>) {
        let (list, before) = (&mut self.lists[list], removed.len());
        removed.extend(list.extract_if(.., |at| at.slab == slab).map(|at| at.point));
        self.len -= (removed.len() - before) as u64;
        if list.capacity() > list.len() * 4 / 3 + 1 {
            list.shrink_to(list.len() * 9 / 8);
        }
    }
}
