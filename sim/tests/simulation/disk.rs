//! What disks save, and what their faults cost.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use coopcache_mesh::spec::{Placement, Revalidate};
use coopcache_mesh::view::Role;
use coopcache_mesh::{Source, Want};
use coopcache_sim::faults::{BLOCK, TERM, key};
use coopcache_sim::world::{Condition, Disk, Life, Pod, PodSpec, Setting, Version, World};

use crate::membership::{count, get, plain, put, write_back};

const MEMORY: u64 = 32 * BLOCK as u64;
pub const OBJECT: usize = 8 * BLOCK;

pub fn setting(seed: u64, placement: Placement) -> Setting {
    let mut setting = Setting { seed, ..plain() };
    setting.spec.placement = Some(placement);
    setting.spec.origin.revalidate_after = Some(Revalidate::Never);
    setting
}

pub fn start(world: &Arc<World>, disk: Option<Arc<Disk>>) -> Arc<Pod> {
    world.start_pod_on(PodSpec { node: world.pods().len(), role: Role::Home, memory: MEMORY }, disk)
}

/// A ring with a disk of each of these sizes in blocks, or none for 0, and an origin with 200 objects.
pub async fn ring(world: &Arc<World>, disks: &[u64]) -> Vec<Arc<Pod>> {
    (0..200).for_each(|number| world.write_outside(&key(number), version(number)));
    let disk = |blocks: u64| (blocks > 0).then(|| Disk::new(&world.dice, blocks * BLOCK as u64));
    let pods = disks.iter().map(|&blocks| start(world, disk(blocks))).collect();
    world.steady().await;
    pods
}

fn version(number: usize) -> Version {
    Version::object(number as u64 + 1, OBJECT)
}

/// Reads and checks these objects, and returns the share of their bytes that the origin sent.
async fn pass(world: &World, pod: &Arc<Pod>, objects: Range<usize>) -> f64 {
    let before = world.bucket.lock().bytes_sent;
    for number in objects.clone() {
        let response = get(pod, &key(number)).await;
        assert!(response.is_complete() && response.is_from(&version(number)), "object {number}");
    }
    world.sleep(TERM / 4).await;
    (world.bucket.lock().bytes_sent - before) as f64 / (objects.len() * OBJECT) as f64
}

/// Kills them all, and starts new pods on their disks.
pub async fn replace(world: &Arc<World>, pods: &[Arc<Pod>]) -> Vec<Arc<Pod>> {
    for pod in pods {
        world.set_life(pod.pid(), Life::Dead);
        world.report_dead(pod.id);
    }
    let pods = pods.iter().rev().map(|pod| start(world, pod.disk.clone())).collect();
    world.steady().await;
    // They serve before they have read their indexes.
    world.sleep(TERM / 2).await;
    pods
}

fn problem(pod: &Pod) -> String {
    pod.member.report().disk.and_then(|disk| disk.problem).unwrap_or_default()
}

#[test]
fn disks_pool_under_every_placement_and_stay_warm_for_new_pods() {
    for placement in Placement::ALL {
        World::run(setting(0, placement), async |world| {
            let pods = ring(world, &[4096, 2048, 4096]).await;
            // An isolated member has only its own disk, which the new pods get in reverse order.
            let (second, third) = if placement == Placement::Isolated { (0, 2) } else { (1, 0) };
            assert_eq!(pass(world, &pods[0], 0..72).await, 1.0, "{placement}");
            assert_eq!(pass(world, &pods[second], 0..72).await, 0.0, "{placement}");
            let pods = replace(world, &pods).await;
            assert_eq!(pass(world, &pods[third], 0..72).await, 0.0, "{placement}");
        });
    }
}

#[test]
fn small_objects_cost_only_heads_after_a_restart_in_every_placement() {
    for placement in Placement::ALL {
        World::run(setting(0, placement), async |world| {
            let mut pods = ring(world, &[4096; 3]).await;
            (0..20).for_each(|number| world.write_outside(&key(number), Version::object(500, 100)));
            for expected in [2000, 0] {
                let before = world.bucket.lock().bytes_sent;
                for number in 0..20 {
                    assert_eq!(get(&pods[1], &key(number)).await.id, 500);
                }
                world.sleep(TERM / 4).await;
                assert_eq!(world.bucket.lock().bytes_sent - before, expected, "{placement}");
                pods = replace(world, &pods).await;
            }
        });
    }
}

#[test]
fn a_scan_spares_the_hot_set_on_disk_and_writes_each_block_once() {
    World::run(setting(0, Placement::Hash), async |world| {
        let pods = ring(world, &[400]).await;
        for objects in [0..12, 0..12, 0..12, 12..120] {
            pass(world, &pods[0], objects).await;
        }
        assert_eq!(count(world, "disk_writes_total{written}"), 120 * 8);
        assert!(pass(world, &pods[0], 0..12).await <= 0.05);
    });
}

#[test]
fn an_unflushed_write_that_is_read_stays_off_the_disks() {
    World::run(write_back(), async |world| {
        let pods = ring(world, &[4096; 3]).await;
        assert!(put(&pods[0], &key(0), 500).await.is_acknowledged());
        for pod in &pods {
            assert_eq!(get(pod, &key(0)).await.id, 500);
        }
        world.sleep(TERM).await;
        assert!(pods.iter().any(|pod| pod.member.report().dirty_bytes > 0));
        assert_eq!(count(world, "disk_written_bytes_total"), 0);
    });
}

#[test]
fn a_restart_on_a_failing_disk_keeps_most_of_it() {
    World::run(setting(0, Placement::Adaptive), async |world| {
        let pods = ring(world, &[4096]).await;
        pass(world, &pods[0], 0..48).await;
        let disk = pods[0].disk.clone().unwrap();
        *disk.condition.lock() = Condition::Failing;
        let pods = replace(world, &pods).await;
        world.sleep(TERM * 20).await;
        *disk.condition.lock() = Condition::Sound;
        assert!(pass(world, &pods[0], 0..48).await <= 0.2);
    });
}

#[test]
fn a_new_disk_finds_its_share_on_the_others_and_a_member_without_one_takes_little() {
    World::run(setting(0, Placement::Adaptive), async |world| {
        let pods = ring(world, &[4096, 0, 4096]).await;
        pass(world, &pods[1], 0..72).await;
        assert!(pass(world, &pods[0], 0..72).await <= 0.02);
        let new = start(world, Some(Disk::new(&world.dice, 4096 * BLOCK as u64)));
        world.steady().await;
        assert!(pass(world, &new, 0..72).await <= 0.02);
        assert!(new.disk.as_ref().unwrap().used() > 72 * OBJECT as u64 / 4);
    });
}

#[test]
fn parts_of_blocks_reach_the_disk_when_memory_gives_them_up_or_the_member_leaves() {
    World::run(setting(0, Placement::Adaptive), async |world| {
        let read = async |pod: &Arc<Pod>, number: usize| {
            let want = Want::Bytes(BLOCK as u64 + 100..BLOCK as u64 * 3 / 2);
            let response =
                pod.run(|pod| async move { pod.read(&key(number), want).await }).await.unwrap().unwrap();
            assert!(response.is_complete() && response.is_from(&version(number)));
            world.sleep(TERM / 20).await;
            response.source
        };
        let pods = ring(world, &[4096]).await;
        for number in 0..100 {
            assert_eq!(read(&pods[0], number).await, Some(Source::Miss));
        }
        assert!(world.terminate(&pods[0], TERM * 10).await);
        let pods = replace(world, &pods).await;
        for number in 0..100 {
            assert_eq!(read(&pods[0], number).await, Some(Source::Local), "object {number}");
        }
    });
}

#[test]
fn no_power_cut_or_damage_costs_more_than_misses() {
    let mut corrupt = 0;
    for seed in 0..40 {
        World::run(setting(seed, Placement::Adaptive), async |world| {
            let (mut pods, dice) = (ring(world, &[1024]).await, &world.dice);
            let disk = pods[0].disk.clone().unwrap();
            for _ in 0..2 {
                let reading = pods[0].run(|pod| async move {
                    for number in (0..12).rev() {
                        drop(pod.get(&key(number)).await);
                    }
                });
                // It falls anywhere in the writes that those reads set off.
                world.sleep(dice.up_to(Duration::from_millis(300))).await;
                world.power_off(pods[0].pid());
                drop(reading);
                (0..dice.below(8)).for_each(|_| disk.damage(dice));
                pods = replace(world, &pods).await;
                (0..dice.below(8)).for_each(|_| disk.damage(dice));
            }
            pass(world, &pods[0], 0..12).await;
            assert_eq!(pass(world, &pods[0], 0..12).await, 0.0, "seed {seed}");
            corrupt += count(world, "disk_reads_total{corrupt}");
        });
    }
    assert!(corrupt > 0);
}

#[test]
fn a_sick_disk_is_reported_stalls_no_read_and_is_used_again_once_it_is_well() {
    let full = Condition::Holds(300 * BLOCK as u64);
    for (condition, words) in [
        (full, "full"),
        (Condition::ReadOnly, "read-only"),
        (Condition::Stalled, "slow"),
        (Condition::Failing, "bad sector"),
    ] {
        World::run(setting(0, Placement::Adaptive), async |world| {
            let pods = ring(world, &[4096]).await;
            let disk = pods[0].disk.clone().unwrap();
            pass(world, &pods[0], 0..16).await;
            *disk.condition.lock() = condition;
            let started = world.now();
            pass(world, &pods[0], 0..48).await;
            assert!(world.now() - started < TERM * 5, "{condition:?}: {:?}", world.now() - started);
            assert!(problem(&pods[0]).contains(words), "{condition:?}: {}", problem(&pods[0]));

            *disk.condition.lock() = Condition::Sound;
            world.sleep(TERM * 80).await;
            pass(world, &pods[0], 0..48).await;
            assert_eq!(
                (pass(world, &pods[0], 0..48).await, problem(&pods[0])),
                (0.0, String::new()),
                "{condition:?}"
            );
        });
    }
}

#[test]
fn a_disk_keeps_to_its_size_and_its_index_to_its_share_of_memory() {
    for blocks in [256, 1 << 20] {
        World::run(setting(0, Placement::Adaptive), async |world| {
            let pods = ring(world, &[blocks]).await;
            pass(world, &pods[0], 0..200).await;
            let samples = pods[0].member.samples();
            let indexed = samples.iter().find(|sample| sample.name == "disk_blocks").unwrap().value as u64;
            assert!((100..=MEMORY / 4 / 32).contains(&indexed), "{indexed} blocks");
            assert!(pods[0].disk.as_ref().unwrap().used() <= blocks * BLOCK as u64);
        });
    }
}
