//! The ring's disks in a replay: the shipped choice of victims, with no bytes.

use coopcache_mesh::disk::{SlabId, Slabs, Space};
use coopcache_mesh::{KeyHash, Map};

const OBJECT: Space = Space { bytes: 1 << 20, blocks: 1 };

pub struct Disk {
    slabs: Slabs,
    slab_of: Map<KeyHash, SlabId>,
    points_in: Map<SlabId, Vec<KeyHash>>,
}

impl Disk {
    pub fn new(objects: usize) -> Self {
        let limit = Space { bytes: objects as u64 * OBJECT.bytes, blocks: u64::MAX };
        Self { slabs: Slabs::new(limit), slab_of: Map::default(), points_in: Map::default() }
    }

    /// Whether it has an object that memory has missed. If not, the object is written.
    pub fn read(&mut self, point: KeyHash) -> bool {
        if let Some(&slab) = self.slab_of.get(&point) {
            self.slabs.hit(slab, OBJECT.bytes);
            return true;
        }
        self.slabs.arriving(point);
        while let Some(victim) = self.slabs.victim(OBJECT) {
            let points = self.points_in.remove(&victim).unwrap_or_default();
            for point in &points {
                self.slab_of.remove(point);
            }
            self.slabs.remove(victim, &points);
        }
        let slab = self.slabs.append(OBJECT);
        self.slab_of.insert(point, slab);
        self.points_in.entry(slab).or_default().push(point);
        false
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;
    use crate::world::Dice;

    fn hit_ratio(disk: &mut Disk, keys: impl ExactSizeIterator<Item = usize>) -> f64 {
        let reads = keys.len() as f64;
        keys.filter(|key| disk.read(KeyHash::of(&key.to_string()))).count() as f64 / reads
    }

    fn shuffled(keys: Range<usize>, dice: &Dice) -> impl ExactSizeIterator<Item = usize> {
        let mut keys = Vec::from_iter(keys);
        keys.sort_by_cached_key(|_| dice.bits());
        keys.into_iter()
    }

    #[test]
    fn a_loop_a_quarter_larger_than_the_disk_mostly_hits_from_its_second_pass() {
        for size in [64, 1000, 20_000] {
            let (mut disk, keys) = (Disk::new(size), 0..size * 5 / 4);
            hit_ratio(&mut disk, keys.clone());
            for _ in 0..4 {
                let ratio = hit_ratio(&mut disk, keys.clone());
                assert!(ratio > 0.7, "{ratio} of {size}");
            }
            for seed in 0..4 {
                let ratio = hit_ratio(&mut disk, shuffled(keys.clone(), &Dice::new(seed)));
                assert!(ratio > 0.6, "{ratio} of {size}, shuffled");
            }
        }
    }

    #[test]
    fn a_scan_spares_what_has_been_read_and_new_data_displaces_it_once_that_is_read_again() {
        let mut disk = Disk::new(4096);
        for keys in [0..2048, 0..2048, 10_000..40_000] {
            hit_ratio(&mut disk, keys);
        }
        assert_eq!(hit_ratio(&mut disk, 0..2048), 1.0);
        let passes = [0; 3].map(|_| hit_ratio(&mut disk, 50_000..53_500));
        assert!(passes[2] > 0.95, "{passes:?}");
    }
}
