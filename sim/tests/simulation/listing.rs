//! What revalidation costs the origin, with listings and without.

use std::sync::Arc;
use std::time::Duration;

use coopcache_mesh::ObjectKey;
use coopcache_mesh::spec::Revalidate;
use coopcache_mesh::view::Role;
use coopcache_sim::faults::key;
use coopcache_sim::world::{Life, Pod, PodSpec, Version, World, WriteId};
use futures::future::join_all;

use crate::membership::{count, get, plain};

const MEMORY: u64 = 16 << 20;
const SECOND: Duration = Duration::from_secs(1);

fn on_ring(members: usize, period: Duration, scenario: impl AsyncFnOnce(&Arc<World>, Vec<Arc<Pod>>)) {
    let mut setting = plain();
    setting.spec.origin.revalidate_after = Some(Revalidate::After(period));
    World::run(setting, async |world| scenario(world, world.start_ring(members, MEMORY).await).await);
}

fn file(number: usize) -> ObjectKey {
    key(format!("data/{:05}/{number:07}", number / 10))
}

/// Stores these files as write 1, and lets them become old enough for a listing to vouch for.
async fn store(world: &World, numbers: impl Iterator<Item = usize>) {
    let version = Version::object(1, 40);
    numbers.for_each(|number| world.write_outside(&file(number), version.clone()));
    world.sleep(SECOND * 2).await;
}

/// What some reads cost the origin, and the files that were not as first stored.
#[derive(Debug, PartialEq)]
struct Epoch {
    reads: u64,
    pages: u64,
    changed: Vec<(usize, WriteId)>,
}

/// Reads each file once, shuffled, eight at a time and each through any member.
async fn epoch(world: &World, pods: &[Arc<Pod>], numbers: impl Iterator<Item = usize>) -> Epoch {
    let mut numbers = Vec::from_iter(numbers);
    numbers.sort_by_cached_key(|_| world.dice.bits());
    let requests = || {
        let bucket = world.bucket.lock();
        (bucket.reads, bucket.pages)
    };
    let (before, mut changed) = (requests(), Vec::new());
    for batch in numbers.chunks(8) {
        let read = async |&number: &usize| {
            (number, get(&pods[world.dice.below(pods.len())], &file(number)).await.id)
        };
        changed.extend(join_all(batch.iter().map(read)).await.into_iter().filter(|&(_, id)| id != 1));
    }
    changed.sort_unstable();
    Epoch { reads: requests().0 - before.0, pages: requests().1 - before.1, changed }
}

#[test]
fn a_later_epoch_costs_a_tenth_and_sees_outside_changes() {
    for (members, files, period) in
        [(1, 300, 30), (3, 300, 1), (3, 300, 30), (3, 3000, 30), (50, 300, 2), (50, 1500, 2)]
    {
        on_ring(members, SECOND * period, async |world, pods| {
            store(world, 0..files).await;
            epoch(world, &pods, 0..files).await;
            world.write_outside(&file(10), Version::object(2, 40));
            world.write_outside(&file(20), Version { id: 3, object: None });
            world.write_outside(&file(30), Version { id: 4, ..Version::object(1, 40) });
            world.sleep(SECOND * period * 2).await;

            let second = epoch(world, &pods, 0..files).await;
            println!("{members} members, {files} files, {period} s: {second:?}");
            assert_eq!(second.changed, [(10, 2), (20, 3), (30, 4)]);
            assert!((second.reads + second.pages) * 10 <= files as u64);
            assert!(second.reads + second.pages * 12 < files as u64 / 4);
        });
    }
}

#[test]
fn a_few_hot_keys_among_a_million_cost_only_their_heads() {
    for members in [3, 50] {
        on_ring(members, SECOND, async |world, pods| {
            world.bucket.lock().unread = Some((1_000_000, file));
            store(world, (0..1_000_000).step_by(20_000)).await;
            for hot in [5, 50] {
                for _ in 0..6 {
                    let round = epoch(world, &pods, (0..1_000_000).step_by(1_000_000 / hot)).await;
                    assert_eq!(round, Epoch { reads: hot as u64, pages: 0, changed: Vec::new() });
                    world.sleep(SECOND * 9 / 8).await;
                }
            }
        });
    }
}

#[test]
fn many_keys_scattered_among_a_million_waste_only_the_credit() {
    on_ring(3, SECOND * 2, async |world, pods| {
        let scattered = || (0..1_000_000).step_by(4000);
        world.bucket.lock().unread = Some((1_000_000, file));
        store(world, scattered()).await;
        for _ in 0..16 {
            epoch(world, &pods, scattered()).await;
            world.sleep(SECOND * 9 / 4).await;
        }
        let pages = world.bucket.lock().pages;
        assert!((1..=14).contains(&pages), "{pages} pages");
    });
}

#[test]
fn a_change_of_metadata_within_the_second_of_a_write_is_seen() {
    on_ring(3, SECOND, async |world, pods| {
        store(world, 1..300).await;
        epoch(world, &pods, 1..300).await;
        world.sleep(SECOND - Duration::from_nanos(world.now().subsec_nanos().into())).await;
        let second = world.now().as_secs();
        world.write_outside(&file(0), Version::object(1, 40));
        assert_eq!(get(&pods[0], &file(0)).await.id, 1);
        world.write_outside(&file(0), Version { id: 2, ..Version::object(1, 40) });
        assert_eq!(world.now().as_secs(), second);

        world.sleep(SECOND * 2).await;
        assert!(epoch(world, &pods, 1..300).await.pages > 0);
        assert_eq!(get(&pods[0], &file(0)).await.id, 2);
    });
}

#[test]
fn a_ring_with_a_member_of_the_first_release_sends_heads() {
    on_ring(2, SECOND, async |world, pods| {
        world.start_first_release_pod(PodSpec { node: 9, role: Role::Home, memory: MEMORY });
        world.steady().await;
        store(world, 0..300).await;
        epoch(world, &pods, 0..300).await;
        world.sleep(SECOND * 2).await;
        assert_eq!(epoch(world, &pods, 0..300).await, Epoch { reads: 300, pages: 0, changed: Vec::new() });
        assert_eq!(count(world, "record_messages_total{confirm}"), 0);
    });
}

#[test]
fn reads_go_on_when_the_lister_stops() {
    on_ring(3, SECOND, async |world, mut pods| {
        store(world, 0..400).await;
        epoch(world, &pods, 0..400).await;
        world.write_outside(&file(7), Version::object(2, 40));
        world.sleep(SECOND * 2).await;
        let (ring, point) = (pods[0].ring_state().unwrap().ring.clone(), coopcache_mesh::KeyHash::of("b"));
        let lister = pods.remove(pods.iter().position(|pod| ring.is_home(pod.id, point)).unwrap());
        world.set_life(lister.pid(), Life::Paused);
        assert_eq!(epoch(world, &pods, 0..400).await.changed, [(7, 2)]);
    });
}

#[test]
fn a_record_is_extended_from_the_request_for_its_page_and_not_from_its_read() {
    on_ring(3, SECOND * 8, async |world, pods| {
        store(world, 0..300).await;
        epoch(world, &pods, 0..300).await;
        world.sleep(SECOND * 9).await;
        assert_eq!(epoch(world, &pods, 1..300).await.pages, 1);
        world.write_outside(&file(0), Version::object(2, 40));
        world.sleep(SECOND * 4).await;
        assert_eq!(get(&pods[0], &file(0)).await.id, 1);
        world.sleep(SECOND * 9 / 2).await;
        assert_eq!(get(&pods[0], &file(0)).await.id, 2);
    });
}
