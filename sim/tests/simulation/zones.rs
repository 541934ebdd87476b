//! What crosses zones, and what outlasts the loss of one.

use std::ops::Range;
use std::sync::Arc;

use coopcache_mesh::spec::{CacheSpec, Coherence, Placement, Revalidate, Zones};
use coopcache_mesh::view::Role;
use coopcache_sim::faults::{BLOCK, TERM, key};
use coopcache_sim::world::{Disk, Pod, PodSpec, Setting, Version, World, Written};
use futures::future::join_all;

use crate::membership::{count, get, plain, put, write_back};

const MEMORY: u64 = 4 << 20;
/// A zone reads these, so their bytes are one copy.
const OBJECTS: Range<usize> = 0..12;

fn separate(setting: Setting) -> Setting {
    let mut spec = CacheSpec { zones: Zones::Separate, ..setting.spec };
    spec.origin.revalidate_after = Some(Revalidate::Never);
    Setting { spec, ..setting }
}

/// From a fraction of a block to many.
fn version(number: usize) -> Version {
    Version::object(number as u64 + 1, [100, BLOCK, 3 * BLOCK + 7, 20 * BLOCK][number % 4])
}

fn store(world: &World, objects: Range<usize>) {
    objects.for_each(|number| world.write_outside(&key(number), version(number)));
}

/// Starts a pod on a new node in `zone`.
fn start(world: &Arc<World>, zone: Option<&str>, spec: PodSpec, disk: Option<Arc<Disk>>) -> Arc<Pod> {
    let node = world.pods().len();
    zone.inspect(|zone| world.set_zone(node, zone));
    world.start_pod_on(PodSpec { node, ..spec }, disk)
}

const HOME: PodSpec = PodSpec { node: 0, role: Role::Home, memory: MEMORY };

/// The homes of `N` zones.
async fn ring<const N: usize>(world: &Arc<World>, homes: usize, has_disks: bool) -> [Vec<Arc<Pod>>; N] {
    let disk = || has_disks.then(|| Disk::new(&world.dice, 4096 * BLOCK as u64));
    let zones = std::array::from_fn(|zone| {
        (0..homes).map(|_| start(world, Some(&format!("zone-{zone}")), HOME, disk())).collect()
    });
    world.steady().await;
    zones
}

async fn check(pod: &Arc<Pod>, number: usize) {
    let response = get(pod, &key(number)).await;
    assert!(response.is_complete() && response.is_from(&version(number)), "object {number}");
}

/// Each pod reads the objects in its turn.
async fn pass(pods: &[Arc<Pod>], objects: Range<usize>) {
    for pod in pods {
        for number in objects.clone() {
            check(pod, number).await;
        }
    }
}

/// In copies of [`OBJECTS`]: what the origin sends during `work`, and what crosses zones.
async fn copies(world: &World, work: impl Future) -> (f64, f64) {
    let bytes = || (world.bucket.lock().bytes_sent, world.across_zones.lock().of(|_| true).payload_bytes);
    let before = bytes();
    work.await;
    world.sleep(TERM / 4).await;
    let copy: usize = OBJECTS.map(|number| version(number).object.unwrap().1.len()).sum();
    let after = bytes();
    ((after.0 - before.0) as f64 / copy as f64, (after.1 - before.1) as f64 / copy as f64)
}

#[test]
fn each_zone_fetches_one_copy_and_no_block_crosses_under_any_placement() {
    for (placement, has_disks) in Placement::ALL.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let mut setting = separate(plain());
        setting.spec.placement = Some(placement);
        World::run(setting, async |world| {
            store(world, OBJECTS);
            let each = if placement == Placement::Isolated { 2.0 } else { 1.0 };
            for zone in ring::<2>(world, 2, has_disks).await {
                let cost = copies(world, pass(&zone, OBJECTS)).await;
                assert_eq!(cost, (each, 0.0), "{placement}, disks: {has_disks}");
            }
        });
    }
}

#[test]
fn no_evicted_block_crosses_under_any_placement() {
    for placement in Placement::ALL {
        let mut setting = separate(plain());
        setting.spec.placement = Some(placement);
        World::run(setting, async |world| {
            store(world, OBJECTS);
            let small = PodSpec { memory: 24 * BLOCK as u64, ..HOME };
            let pods = ["a", "a", "b", "b"].map(|zone| start(world, Some(zone), small, None));
            world.steady().await;
            let (fetched, crossed) = copies(world, pass(&pods, OBJECTS)).await;
            assert!(fetched > 2.0 && crossed == 0.0, "{placement}: {fetched} and {crossed}");
        });
    }
}

#[test]
fn a_crowd_costs_one_copy_for_each_zone() {
    for has_disks in [false, true] {
        World::run(separate(plain()), async |world| {
            store(world, OBJECTS);
            let pods = ring::<2>(world, 3, has_disks).await.concat();
            let crowd = join_all(pods.chunks(1).map(|pod| pass(pod, OBJECTS)));
            assert_eq!(copies(world, crowd).await, (2.0, 0.0), "disks: {has_disks}");
        });
    }
}

#[test]
fn an_upload_is_kept_in_its_writers_zone() {
    for has_disks in [false, true] {
        World::run(separate(plain()), async |world| {
            let [here, there] = ring(world, 2, has_disks).await;
            let write_and_read = async {
                for number in OBJECTS {
                    let write =
                        here[0].run(|pod| async move { pod.put(&key(number), version(number)).await });
                    assert!(write.await.unwrap().is_acknowledged());
                }
                pass(&here, OBJECTS).await;
            };
            assert_eq!(copies(world, write_and_read).await, (0.0, 0.0));
            assert_eq!(copies(world, pass(&there, OBJECTS)).await, (1.0, 0.0));
        });
    }
}

#[test]
fn a_member_with_no_zone_and_a_zone_with_no_home_use_the_whole_ring() {
    World::run(separate(plain()), async |world| {
        store(world, OBJECTS);
        let homes = ring::<2>(world, 2, false).await.concat();
        let client = PodSpec { role: Role::Client, ..HOME };
        let [nowhere, apart] = [None, Some("no-homes")].map(|zone| [start(world, zone, client, None)]);
        world.steady().await;
        assert_eq!(copies(world, pass(&homes, OBJECTS)).await, (2.0, 0.0));
        assert_eq!(copies(world, pass(&nowhere, OBJECTS)).await.0, 0.0);
        assert_eq!(copies(world, pass(&apart, OBJECTS)).await, (0.0, 1.0));
    });
}

#[test]
fn a_write_in_one_zone_is_seen_at_once_in_the_other_in_every_mode() {
    for (coherence, delays) in Coherence::ALL.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let mut setting = separate(if delays { write_back() } else { plain() });
        setting.spec.coherence = coherence;
        World::run(setting, async |world| {
            let pods = ring::<2>(world, 2, false).await.concat();
            for (id, writer) in (1..=8).zip(pods.iter().cycle()) {
                assert!(put(writer, &key(0), id).await.is_acknowledged());
                for reader in &pods {
                    assert!(get(reader, &key(0)).await.is_from(&Version::object(id, 100)), "{coherence}");
                }
            }
            assert!(delays || world.across_zones.lock().of(|_| true).payload_bytes == 0, "{coherence}");
        });
    }
}

#[test]
fn the_mode_and_a_nodes_zone_change_under_reads() {
    World::run(separate(plain()), async |world| {
        store(world, 0..36);
        let pods = ring::<2>(world, 2, false).await.concat();
        pass(&pods, OBJECTS).await;
        let switch = async |zones, objects| {
            world.set_spec(CacheSpec { zones, ..CacheSpec::clone(&world.spec()) });
            while !world.is_steady() {
                pass(&pods, OBJECTS).await;
                world.sleep(TERM / 20).await;
            }
            world.sleep(TERM).await;
            copies(world, pass(&pods, objects)).await
        };
        let (fetched, crossed) = switch(Zones::Shared, 12..24).await;
        assert!(fetched == 1.0 && crossed > 1.0, "{fetched} and {crossed}");
        assert_eq!(switch(Zones::Separate, 24..36).await, (2.0, 0.0));

        world.set_zone(0, "zone-1");
        let has_moved = || world.view().unwrap().zones["zone-1"].len() == 3;
        world.until(TERM, has_moved).await.unwrap();
        pass(&pods, 0..36).await;
    });
}

#[test]
fn at_level_c_the_loss_of_a_zone_loses_no_write() {
    async fn lose_one<const N: usize>(world: &Arc<World>) {
        let zones = ring::<N>(world, 2, false).await;
        for (number, writer) in OBJECTS.zip(zones.iter().flatten().cycle()) {
            let write = writer.run(|pod| async move { pod.put(&key(number), version(number)).await });
            assert_eq!(write.await, Some(Written::Delayed));
        }
        for pod in &zones[0] {
            world.power_off(pod.pid());
        }
        world.steady().await;
        pass(&zones[1], OBJECTS).await;
        assert!(world.counters().iter().all(|(name, &sum)| !name.starts_with("lost_writes") || sum == 0));
        assert!(count(world, "coordinator_departures_total{silent}") >= 2);
    }
    for (zones, coherence) in
        [(Zones::Shared, Coherence::Invalidate), (Zones::Separate, Coherence::Ownership)]
    {
        let setting = Setting { spec: CacheSpec { zones, coherence, ..write_back().spec }, ..write_back() };
        World::run(setting.clone(), lose_one::<2>);
        World::run(setting, lose_one::<3>);
    }
}

#[test]
fn at_level_c_pieces_go_to_distinct_nodes_while_the_other_zone_has_no_room() {
    World::run(write_back(), async |world| {
        let [roomy] = ring(world, 2, false).await;
        for _ in 0..5 {
            start(world, Some("full"), PodSpec { memory: 8 * BLOCK as u64, ..HOME }, None);
        }
        world.steady().await;
        let write = roomy[0].run(|pod| async move { pod.put(&key(3), version(3)).await });
        assert_eq!(write.await, Some(Written::Delayed));
    });
}
