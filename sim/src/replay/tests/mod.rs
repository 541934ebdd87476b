//! The block layer's behaviour, on rings of a few members in virtual time.

mod adaptive;
mod churn;
mod fetching;
mod papers;
mod partitions;

use std::time::Duration;

use coopcache_mesh::Source;
use coopcache_mesh::spec::{CacheSpec, Placement};
use coopcache_mesh::view::{FormerHome, MemberInfo, Role, View};

use super::pool::{Object, Pool, member_info, number_of, object_key};
use super::world::{Fault, Traffic};
use super::{Policy, UNIT};

/// Holds `blocks` whole blocks and their bookkeeping.
fn budget(blocks: u64) -> u64 {
    (blocks + 1) * UNIT - 1
}

/// A ring in which each member has room for so many blocks.
fn ring(policy: impl Into<Policy>, room: &[u64]) -> Pool {
    Pool::new(policy.into().spec(UNIT), &room.iter().copied().map(budget).collect::<Vec<_>>(), 0)
}

/// Lets background work finish.
async fn settle() {
    pass(Duration::from_millis(1)).await;
}

async fn pass(time: Duration) {
    tokio::time::sleep(time).await;
}

impl Pool {
    /// Reads the one-block object `key`, and lets all that follows from that finish.
    async fn touch(&mut self, member: usize, key: u32) -> Source {
        let source = self.read(member, &self.object(key, UNIT)).await;
        settle().await;
        source
    }

    /// Returns how many of the reads missed.
    async fn touch_all(&mut self, member: usize, keys: impl IntoIterator<Item = u32>) -> usize {
        let mut misses = 0;
        for key in keys {
            misses += usize::from(self.touch(member, key).await == Source::Miss);
        }
        misses
    }

    /// Reads one block with no record involved, and checks its bytes.
    async fn get(&self, member: usize, Object { key, content }: &Object, index: u32) -> Source {
        let read = self.blocks(member).get(key, content, index, 0..content.block_len(index));
        let (bytes, source) = read.await.unwrap();
        assert!(bytes == self.world.block(content, index), "wrong bytes in block {index}");
        source
    }

    /// Reads every block in turn. Returns how many missed.
    async fn download(&self, member: usize, object: &Object) -> usize {
        let mut misses = 0;
        for index in 0..=object.content.index_of(object.content.size - 1) {
            misses += usize::from(self.get(member, object, index).await == Source::Miss);
            settle().await;
        }
        misses
    }

    fn holders(&self, key: u32) -> Vec<usize> {
        let id = self.object(key, UNIT).content.block(0);
        (0..self.members.len()).filter(|&member| self.blocks(member).holds(&id)).collect()
    }

    fn home_of(&self, key: u32) -> usize {
        number_of(self.ring.home(object_key(key).key_hash()).unwrap())
    }

    /// The first keys whose home is `member`.
    fn keys_on<const N: usize>(&self, member: usize) -> [u32; N] {
        let mut keys = (0..).filter(|&key| self.home_of(key) == member);
        std::array::from_fn(|_| keys.next().unwrap())
    }

    /// The traffic since the last call.
    fn traffic(&self) -> Traffic {
        std::mem::take(&mut self.world.state.lock().traffic)
    }

    fn set_fault(&self, member: usize, fault: Option<Fault>) {
        let faults = &mut self.world.state.lock().faults;
        match fault {
            Some(fault) => faults.insert(member_info(member).id, fault),
            None => faults.remove(&member_info(member).id),
        };
    }

    /// The sum of a member's samples with this name, or with this label value.
    fn metric(&self, member: usize, name: &str) -> f64 {
        let samples = self.blocks(member).samples().into_iter();
        let named = samples
            .filter(|sample| sample.name == name || sample.label.is_some_and(|(_, value)| value == name));
        named.map(|sample| sample.value).sum()
    }

    fn total(&self, name: &str) -> f64 {
        (0..self.members.len()).map(|member| self.metric(member, name)).sum()
    }

    fn change_view(&mut self, edit: impl FnOnce(&mut View)) {
        let mut view = self.ring.view.clone();
        view.epoch += 1;
        edit(&mut view);
        self.take_view(view);
    }

    fn change_spec(&mut self, spec: CacheSpec) {
        self.change_view(|view| view.spec = spec.into());
    }

    fn join(&mut self, room: u64, role: Role) -> usize {
        let member = self.members.len();
        self.start_member(budget(room));
        self.change_view(|view| {
            view.members.push(MemberInfo { since: view.epoch, role, ..member_info(member) })
        });
        member
    }

    fn step_down(&mut self, member: usize) {
        self.change_view(|view| {
            let info = view.members.iter_mut().find(|info| number_of(info) == member).unwrap();
            let MemberInfo { id, memory, since, .. } = *info;
            view.former_homes.push(FormerHome { id, memory, since, until: view.epoch });
            (info.role, info.since) = (Role::Client, view.epoch);
        });
    }

    async fn leave(&mut self, member: usize) {
        self.step_down(member);
        let (host, blocks) = &self.members[member];
        blocks.hand_over(host.now() + Duration::from_secs(10)).await;
        self.change_view(|view| view.members.retain(|info| number_of(info) != member));
        self.set_fault(member, Some(Fault::Refuses));
    }
}

fn pooling_placements() -> impl Iterator<Item = Placement> {
    Placement::ALL.into_iter().filter(|&placement| placement != Placement::Isolated)
}
