//! One member's blocks and directory, and the ring as seen from there: all that a policy looks at.

use std::sync::Arc;

use rand::SeedableRng;
use rand::seq::IndexedRandom;
use rand_pcg::Pcg32;

use super::block::{ShortId, cost};
use super::counters::Counters;
use super::directory::Directory;
use super::index::Index;
use super::labels::Labels;
use super::store::Store;
use crate::disk::Allotments;
use crate::ring::Ring;
use crate::spec::CacheSpec;
use crate::view::View;
use crate::wire::blocks::{Stop, Terms};
use crate::{Host, KeyHash};

/// Whoever is home to this point does the jobs that one member does for the whole ring.
const CENTRAL_POINT: KeyHash = KeyHash(0);

pub(super) struct State {
    pub me: ShortId,
    pub ring: Arc<Ring>,
    /// The ring's homes, in the view's order.
    pub homes: Vec<ShortId>,
    pub store: Store,
    pub directory: Directory,
    pub labels: Labels,
    /// What each rule may take of memory.
    pub allotments: Allotments,
    /// The member's whole budget.
    pub budget: u64,
    /// What is left of it for blocks and their bookkeeping, as of the present decision.
    pub capacity: u64,
    /// The part of that which the policy takes for itself.
    pub policy_bytes: u64,
    pub has_disk: bool,
    pub counters: Arc<Counters>,
    random: Pcg32,
}

impl State {
    /// It has no peers, until its first view.
    pub fn new(host: &Host, index: Arc<Index>, counters: Arc<Counters>) -> Self {
        let alone = View { epoch: 0, ..View::first(Default::default(), Vec::new()) };
        let me = ShortId::from(host.id);
        Self {
            me,
            ring: Arc::new(Ring::new(alone)),
            homes: Vec::new(),
            store: Store::new(index),
            directory: Directory::default(),
            labels: Labels::new(host.memory.budget()),
            allotments: Allotments::default(),
            budget: host.memory.budget(),
            capacity: host.memory.block_capacity(),
            policy_bytes: 0,
            has_disk: false,
            counters,
            random: Pcg32::seed_from_u64(host.seed ^ u64::from(me.0)),
        }
    }

    pub fn spec(&self) -> &CacheSpec {
        &self.ring.view.spec
    }

    pub fn home(&self, point: KeyHash) -> Option<ShortId> {
        self.ring.block_home(point).map(|member| member.id.into())
    }

    /// N-Chance's directory server, and the repartition server.
    pub fn central(&self) -> Option<ShortId> {
        self.home(CENTRAL_POINT)
    }

    pub fn used(&self) -> u64 {
        self.store.bytes() + self.directory.bytes() + self.labels.bytes() + self.policy_bytes
    }

    /// What no new block can displace: bookkeeping and pins.
    pub fn unevictable(&self) -> u64 {
        self.used() - self.store.bytes() + self.store.pinned_bytes()
    }

    pub fn has_room(&self, len: usize) -> bool {
        self.used() + cost(len) <= self.capacity
    }

    /// Up to `count` different homes, other than `except`.
    pub fn random_homes(&mut self, count: usize, except: ShortId) -> Vec<ShortId> {
        let drawn = self.homes.sample(&mut self.random, count + 1);
        drawn.copied().filter(|&home| home != except).take(count).collect()
    }

    /// A route through random homes that ends at the first with room.
    pub fn search_for_room(&mut self, count: usize, except: ShortId) -> Vec<Stop> {
        self.random_homes(count, except).into_iter().map(|to| Stop { to, terms: Terms::IfRoom }).collect()
    }
}
