//! The shipped block layer of several members, joined up with no coordinator and no sockets.

use std::sync::Arc;

use coopcache_mesh::blocks::Blocks;
use coopcache_mesh::membership::Membership;
use coopcache_mesh::memory::Memory;
use coopcache_mesh::ring::Ring;
use coopcache_mesh::spec::CacheSpec;
use coopcache_mesh::view::{MemberInfo, Role, View};
use coopcache_mesh::{Content, Host, KeyHash, MemberId, ObjectKey, PodId, Set, Source};

use super::world::{Link, World};

/// One version of one key.
#[derive(Clone)]
pub struct Object {
    pub key: ObjectKey,
    pub content: Content,
}

pub struct Pool {
    pub world: Arc<World>,
    pub ring: Arc<Ring>,
    /// By number, whether or not they are in the view.
    pub members: Vec<(Arc<Host>, Arc<Blocks>)>,
    /// Which member has which record. Records are small, so none is ever dropped.
    records: Set<(KeyHash, usize)>,
    seed: u64,
}

/// Member `number`, as a view lists it. All homes weigh the same.
pub fn member_info(number: usize) -> MemberInfo {
    let id = MemberId { pod: PodId(number as u128), incarnation: 1 };
    MemberInfo {
        id,
        address: String::new(),
        node: String::new(),
        memory: 1,
        role: Role::Home,
        joined: 1,
        since: 1,
    }
}

pub fn number_of(info: &MemberInfo) -> usize {
    info.id.pod.0 as usize
}

pub fn object_key(number: u32) -> ObjectKey {
    ObjectKey::new("trace", &number.to_string())
}

impl Pool {
    /// One home for each of the `budgets`.
    pub fn new(spec: CacheSpec, budgets: &[u64], seed: u64) -> Self {
        let world = World::new(spec.block_size().get() as usize);
        let view = View::first(spec.into(), (0..budgets.len()).map(member_info).collect());
        let ring = Arc::new(Ring::new(view.clone()));
        let mut pool = Self { world, ring, members: Vec::new(), records: Set::default(), seed };
        budgets.iter().for_each(|&budget| pool.start_member(budget));
        pool.take_view(view);
        pool
    }

    /// Starts the member with the next number.
    pub fn start_member(&mut self, budget: u64) {
        let MemberInfo { id, address, node, role, .. } = member_info(self.members.len());
        let host = Arc::new(Host {
            id,
            address,
            node,
            role,
            runtime: self.world.clone(),
            network: Arc::new(Link { from: id, world: self.world.clone() }),
            origin: self.world.clone(),
            memory: Memory::new(budget),
            seed: self.seed,
            safeguards: Default::default(),
        });
        let blocks = Blocks::start(host.clone(), Membership::fixed_on(host.clone(), self.ring.clone()));
        self.world.state.lock().members.insert(id, blocks.clone());
        self.members.push((host, blocks));
    }

    /// All members take a view at once.
    pub fn take_view(&mut self, view: View) {
        self.world.state.lock().epoch = view.epoch;
        self.ring = Arc::new(Ring::new(view));
        self.members.iter().for_each(|(_, blocks)| blocks.take_view(&self.ring));
    }

    pub fn blocks(&self, member: usize) -> &Arc<Blocks> {
        &self.members[member].1
    }

    pub fn object(&self, number: u32, size: u64) -> Object {
        let key = object_key(number);
        Object { content: Content::new(&self.ring.view.spec, &key, "\"1\"".into(), size), key }
    }

    /// Reads all of an object's first block through one member, as the engine does.
    pub async fn read(&mut self, member: usize, object: &Object) -> Source {
        if let Some(source) = self.get_record(member, object).await {
            return source;
        }
        let Object { key, content } = object;
        let read = self.blocks(member).get(key, content, 0, 0..content.block_len(0)).await;
        read.expect("a replay's origin never fails").1
    }

    /// Gets the record from its home if the reader lacks it. Says where the first block was found,
    /// if that came along.
    async fn get_record(&mut self, member: usize, Object { content, .. }: &Object) -> Option<Source> {
        if !self.records.insert((content.key, member)) {
            return None;
        }
        let home = number_of(self.ring.home(content.key)?);
        let is_cold = home == member || self.records.insert((content.key, home));
        let ((reader_host, reader), (home_host, at_home)) = (&self.members[member], &self.members[home]);
        if home != member {
            self.world.hop(home_host.id);
        }
        if reader.holds_first(content.key) {
            return None;
        }
        let id = content.block(0);
        let (bytes, source) = if is_cold && !at_home.may_have_first(content.key).await {
            self.world.state.lock().traffic.fetches += 1;
            let bytes = self.world.block(content, 0);
            at_home.fetched_with_record(id, bytes.clone(), reader_host.id);
            (bytes, Source::Miss)
        } else if home != member {
            (at_home.serve_with_record(&id, reader_host.id)?, Source::Remote)
        } else {
            return None;
        };
        if home != member {
            reader.received_with_record(id, bytes, source, home_host.id);
        }
        Some(source)
    }
}

impl Drop for Pool {
    /// The world holds the members, which hold the world.
    fn drop(&mut self) {
        self.world.state.lock().members.clear();
    }
}
