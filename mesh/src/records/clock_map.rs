//! A map within a byte limit, which evicts the entries that nobody has used lately (CLOCK).

use std::borrow::Borrow;
use std::hash::Hash;

use indexmap::IndexMap;

use crate::memory::Share;

/// How many entries one call looks past before it leaves the rest to the next.
const MAX_SKIPS: usize = 64;

/// A value that knows what it holds on the heap.
pub trait Weigh {
    fn footprint(&self) -> u64;
}

pub struct ClockMap<K, V> {
    slots: IndexMap<K, Slot<V>, foldhash::fast::FixedState>,
    hand: usize,
    share: Share,
}

struct Slot<V> {
    value: V,
    charged: u32,
    used: bool,
}

impl<K: Hash + Eq, V: Weigh> ClockMap<K, V> {
    /// A slot, its hash and its index, and as much again for a table that has just doubled.
    const SLOT_BYTES: u64 = 2 * (size_of::<(K, Slot<V>)>() as u64 + 16);

    pub fn new(share: Share) -> Self {
        Self { slots: IndexMap::default(), hand: 0, share }
    }

    pub fn count(&self) -> usize {
        self.slots.len()
    }

    pub fn share(&mut self) -> &mut Share {
        &mut self.share
    }

    pub fn peek<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.slots.get(key).map(|slot| &slot.value)
    }

    /// Counts as a use.
    pub fn get(&mut self, key: &K) -> Option<&V> {
        let slot = self.slots.get_mut(key)?;
        slot.used = true;
        Some(&slot.value)
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.slots.keys()
    }

    /// Changes an entry, and weighs it again.
    pub fn edit<T>(&mut self, key: &K, change: impl FnOnce(&mut V) -> T) -> Option<T> {
        let slot = self.slots.get_mut(key)?;
        let result = change(&mut slot.value);
        Self::weigh(&mut self.share, slot);
        Some(result)
    }

    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let mut slot = Slot { value, charged: 0, used: false };
        Self::weigh(&mut self.share, &mut slot);
        let replaced = self.slots.insert(key, slot)?;
        self.share.refund(replaced.charged.into());
        Some(replaced.value)
    }

    pub fn remove(&mut self, key: &K) {
        if let Some(slot) = self.slots.swap_remove(key) {
            self.share.refund(slot.charged.into());
        }
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        self.slots.retain(|key, slot| {
            let kept = keep(key, &mut slot.value);
            if kept {
                Self::weigh(&mut self.share, slot);
            } else {
                self.share.refund(slot.charged.into());
            }
            kept
        });
        if self.slots.len() < self.slots.capacity() / 4 {
            self.slots.shrink_to_fit();
        }
    }

    /// Takes out one entry that `may_go`, if the map is over its limit.
    pub fn evict(&mut self, may_go: impl Fn(&K, &V) -> bool) -> Option<(K, V)> {
        if !self.share.is_over() {
            return None;
        }
        for _ in 0..MAX_SKIPS {
            let index = self.hand.checked_rem(self.slots.len())?;
            self.hand = index + 1;
            let (key, slot) = self.slots.get_index_mut(index)?;
            if !std::mem::take(&mut slot.used) && may_go(key, &slot.value) {
                let (key, slot) = self.slots.swap_remove_index(index)?;
                self.share.refund(slot.charged.into());
                return Some((key, slot.value));
            }
        }
        None
    }

    fn weigh(share: &mut Share, slot: &mut Slot<V>) {
        let bytes = u32::try_from(Self::SLOT_BYTES + slot.value.footprint()).unwrap_or(u32::MAX);
        share.adjust(slot.charged.into(), bytes.into());
        slot.charged = bytes;
    }
}
