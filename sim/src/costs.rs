//! Counts messages on a ring with no faults: what each mode costs, and how that grows with the ring.

use std::sync::Arc;

use coopcache_mesh::ring::Ring;
use coopcache_mesh::spec::{CacheSpec, Coherence};
use coopcache_mesh::view::Role;
use coopcache_mesh::{KeyHash, ObjectKey, Want};

use crate::faults::{BLOCK, TERM, base_spec, key};
use crate::world::{Pod, PodSpec, Setting, Tally, Version, World};

const MEMORY: u64 = 4 << 20;
/// The size of the range that a hit asks for.
pub const RANGE: u64 = 100;
const HITS: u32 = 100;
const KEYS: usize = 200;
const READS: u32 = 1000;
const REPEAT_READS_A_TERM: u32 = 300;
const IDLE_TERMS: u32 = 6;
const POINTS: u32 = 100_000;

/// Counts the messages that each coherence mode costs, and that rings of several sizes send
#[derive(clap::Args)]
pub struct Args {
    /// The sizes of ring to measure
    #[arg(long, value_delimiter = ',', default_value = "10,100,1000", value_parser = clap::value_parser!(u16).range(2..2048))]
    members: Vec<u16>,
}

/// Requests between members, and their bytes both ways, on average.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cost {
    pub requests: f64,
    pub bytes: f64,
    /// The bytes of objects among them.
    pub payload_bytes: f64,
}

impl Cost {
    fn of(tally: Tally, times: u32) -> Self {
        let each = |total: u64| total as f64 / f64::from(times);
        Self {
            requests: each(tally.requests),
            bytes: each(tally.bytes),
            payload_bytes: each(tally.payload_bytes),
        }
    }
}

#[derive(Debug)]
pub struct ModeCosts {
    /// A read of part of a hot object, at a member that is not its home.
    pub hit: Cost,
    /// An overwrite of an object that two other members have read.
    pub write: Cost,
    /// The next read at one of those two.
    pub read_after_write: Cost,
}

#[derive(Debug)]
pub struct RingCosts {
    /// A read of a cached object at a member that has not read it before.
    pub read: Cost,
    /// A repeat read, at one member that goes round its objects at a steady pace. What it costs is
    /// the leases with their homes, which fewer reads share as the ring grows.
    pub repeat_read: Cost,
    /// All that one member sends in one lease term once reads have stopped, heartbeats included.
    pub idle: Cost,
    /// The share of keys whose home changes when one more member joins.
    pub moved: f64,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        println!("| mode | hit: requests | bytes | of the object | write: requests | next read: requests |");
        println!("|---|--:|--:|--:|--:|--:|");
        for mode in Coherence::ALL {
            let ModeCosts { hit, write, read_after_write: next } = mode_costs(mode);
            println!(
                "| `{mode}` | {} | {:.0} | {} | {} | {} |",
                hit.requests, hit.bytes, hit.payload_bytes, write.requests, next.requests
            );
        }
        println!(
            "\n| members | requests a first read | a repeat read | idle requests a term | idle bytes a term | keys that a join moves | 1/(N+1) |"
        );
        println!("|--:|--:|--:|--:|--:|--:|--:|");
        for members in self.members {
            let RingCosts { read, repeat_read, idle, moved } = ring_costs(members.into());
            let (moved, fair) = (moved * 100.0, 100.0 / f64::from(members + 1));
            println!(
                "| {members} | {:.2} | {:.2} | {:.2} | {:.0} | {moved:.3}% | {fair:.3}% |",
                read.requests, repeat_read.requests, idle.requests, idle.bytes
            );
        }
        Ok(())
    }
}

/// Heartbeats and probes go on whether or not anybody reads.
fn is_membership(kind: &str) -> bool {
    kind.starts_with("Ring.") || kind.starts_with("Coordinator.")
}

/// The traffic of the kinds that are `counted`, while `work` runs.
async fn measure(world: &World, counted: fn(&str) -> bool, work: impl Future<Output = ()>) -> Tally {
    world.traffic.lock().0.clear();
    work.await;
    world.traffic.lock().of(counted)
}

async fn read(pod: &Arc<Pod>, key: &ObjectKey, want: Want) {
    let key = key.clone();
    let response = pod.run(|pod| async move { pod.read(&key, want).await }).await;
    assert!(matches!(response, Some(Ok(_))), "a read fails on a healthy ring: {response:?}");
}

fn ring_of(pod: &Pod) -> Arc<Ring> {
    pod.ring_state().expect("the ring is steady").ring.clone()
}

pub fn mode_costs(coherence: Coherence) -> ModeCosts {
    let setting = Setting { spec: CacheSpec { coherence, ..base_spec() }, ..Setting::default() };
    World::run(setting, async |world| {
        let (key, part, for_apps) =
            (key("hot"), || Want::Bytes(1000..1000 + RANGE), |kind: &str| !is_membership(kind));
        world.write_outside(&key, Version::object(1, BLOCK));
        let mut pods = world.start_ring(4, MEMORY).await;
        pods.retain(|pod| !ring_of(pod).is_home(pod.id, key.key_hash()));
        let [reader, other_reader, writer] = &pods[..] else { unreachable!("a key has one home") };
        let read_often = async |pod| {
            for _ in 0..HITS {
                read(pod, &key, part()).await;
            }
        };
        read_often(other_reader).await;
        read_often(reader).await;
        let hits = measure(world, for_apps, read_often(reader)).await;
        let overwrite = async {
            let key = key.clone();
            let written =
                writer.run(|pod| async move { pod.put(&key, Version::object(2, BLOCK)).await }).await;
            assert!(written.is_some_and(|written| written.is_acknowledged()));
            // Long enough for an update that is sent after the acknowledgement.
            world.sleep(TERM / 10).await;
        };
        let write = measure(world, for_apps, overwrite).await;
        let next = measure(world, for_apps, read(reader, &key, part())).await;
        ModeCosts {
            hit: Cost::of(hits, HITS),
            write: Cost::of(write, 1),
            read_after_write: Cost::of(next, 1),
        }
    })
}

pub fn ring_costs(members: usize) -> RingCosts {
    World::run(Setting { spec: base_spec(), ..Setting::default() }, async |world| {
        let pods = world.start_ring(members, MEMORY).await;
        let keys: Vec<_> = (0..KEYS).map(key).collect();
        for (id, key) in (1..).zip(&keys) {
            world.write_outside(key, Version::object(id, BLOCK));
        }
        let whole = || Want::Bytes(0..u64::MAX);
        futures::future::join_all(keys.iter().map(|key| read(&pods[0], key, whole()))).await;
        let mut unread = std::collections::BTreeSet::new();
        while unread.len() < (READS as usize).min(KEYS * (members - 1)) {
            unread.insert((world.dice.within(1..=members - 1), world.dice.below(KEYS)));
        }
        let reads = async {
            futures::future::join_all(unread.iter().map(|&(pod, key)| read(&pods[pod], &keys[key], whole())))
                .await;
        };
        let reads = measure(world, |kind| !is_membership(kind), reads).await;
        let go_round = async || {
            for key in keys.iter().cycle().take(READS as usize) {
                futures::join!(read(&pods[0], key, whole()), world.sleep(TERM / REPEAT_READS_A_TERM));
            }
        };
        go_round().await;
        let repeat_reads = measure(world, |kind| !is_membership(kind), go_round()).await;
        world.sleep(TERM * IDLE_TERMS).await;
        let idle = measure(world, |_| true, world.sleep(TERM * IDLE_TERMS)).await;

        let before = ring_of(&pods[0]);
        world.start_pod(PodSpec { node: members, role: Role::Home, memory: MEMORY });
        world.steady().await;
        let after = ring_of(&pods[0]);
        let home = |ring: &Ring, point| ring.home(point).map(|info| info.id);
        let points = (0..POINTS).map(|index| KeyHash::of(&index.to_string()));
        let moved = points.filter(|&point| home(&before, point) != home(&after, point)).count();
        RingCosts {
            read: Cost::of(reads, unread.len() as u32),
            repeat_read: Cost::of(repeat_reads, READS),
            idle: Cost::of(idle, IDLE_TERMS * members as u32),
            moved: moved as f64 / f64::from(POINTS),
        }
    })
}
