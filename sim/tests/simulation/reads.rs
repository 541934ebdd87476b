//! What reads cost the origin.

use std::mem::take;
use std::ops::Range;
use std::sync::Arc;

use coopcache_mesh::spec::{Placement, Revalidate};
use coopcache_mesh::{Freshness, Scope, Source, Want};
use coopcache_sim::faults::{BLOCK, TERM, key};
use coopcache_sim::world::{Pod, PodSpec, Response, Version, World};
use futures::future::join_all;

use crate::membership::{count, get, on_ring, plain};

async fn read_blocks(pod: &Arc<Pod>, blocks: Range<usize>) -> Response {
    read(pod, bytes(blocks.start * BLOCK, blocks.len() * BLOCK)).await
}

/// An extent and a page, at the simulator's size of block.
const EXTENT: usize = 32 * BLOCK;
const PAGE: usize = BLOCK / 32;

async fn read(pod: &Arc<Pod>, want: Want) -> Response {
    pod.run(|pod| async move { pod.read(&key(0), want).await }).await.unwrap().unwrap()
}

fn bytes(start: usize, len: usize) -> Want {
    Want::Bytes(start as u64..(start + len) as u64)
}

/// The origin's requests and bytes since the last call, once all that was begun has ended.
async fn cost(world: &World) -> (usize, usize) {
    world.sleep(TERM / 2).await;
    let bucket = &mut *world.bucket.lock();
    (take(&mut bucket.reads) as usize, take(&mut bucket.bytes_sent) as usize)
}

/// Plays a scenario under each placement that pools memory, with an object of `size` at the origin.
fn in_every_pool(size: usize, scenario: impl AsyncFn(&Arc<World>, &[Arc<Pod>], &Version)) {
    for placement in Placement::ALL.into_iter().filter(|&placement| placement != Placement::Isolated) {
        let mut setting = plain();
        setting.spec.placement = Some(placement);
        setting.spec.origin.revalidate_after = Some(Revalidate::Never);
        println!("{placement}");
        on_ring(4, setting, async |world, pods| {
            let version = Version::object(1, size);
            world.write_outside(&key(0), version.clone());
            scenario(world, pods, &version).await;
        });
    }
}

#[test]
fn a_crowd_on_a_cold_object_costs_one_copy_and_one_request_an_extent() {
    for size in [100, BLOCK, 20 * BLOCK, 3 * EXTENT + 1] {
        in_every_pool(size, async |world, pods, version| {
            let key = key(0);
            for expected in [(size.div_ceil(EXTENT), size), (0, 0)] {
                let responses = join_all(pods.iter().cycle().take(8).map(|pod| get(pod, &key))).await;
                assert!(responses.iter().all(|response| response.is_complete() && response.is_from(version)));
                assert_eq!(cost(world).await, expected);
            }
        });
    }
}

#[test]
fn unaligned_ranges_side_by_side_cost_a_request_each_and_make_whole_blocks() {
    const HEADER: usize = 777;
    in_every_pool(HEADER + 3 * EXTENT, async |world, pods, version| {
        read(&pods[0], bytes(0, HEADER)).await;
        let range = |number: usize| read(&pods[number], bytes(HEADER + number * EXTENT, EXTENT));
        assert!(
            join_all([2, 0, 1].map(range)).await.iter().all(|it| it.is_complete() && it.is_from(version))
        );
        assert_eq!(cost(world).await, (4, HEADER + 3 * EXTENT));
        assert!(get(&pods[3], &key(0)).await.is_from(version));
        assert_eq!(cost(world).await, (0, 0));
    });
}

#[test]
fn a_small_read_costs_a_page_even_of_a_cold_key_and_then_hits_everywhere() {
    for first in [bytes(5 * BLOCK + 3, 9), Want::last(9)] {
        in_every_pool(20 * BLOCK, async |world, pods, version| {
            for want in [first.clone(), bytes(7 * BLOCK + PAGE, 9)] {
                for (number, pod) in pods.iter().enumerate() {
                    let response = read(pod, want.clone()).await;
                    assert!(response.is_complete() && response.is_from(version));
                    assert_eq!(response.source == Some(Source::Miss), number == 0);
                    assert_eq!(cost(world).await, if number == 0 { (1, PAGE) } else { (0, 0) });
                }
            }
        });
    }
}

#[test]
fn small_reads_of_half_a_block_earn_the_rest() {
    in_every_pool(4 * BLOCK, async |world, pods, _| {
        for page in (0..32).step_by(2).chain((1..32).step_by(2)) {
            read(&pods[page % 3], bytes(BLOCK + page * PAGE, 9)).await;
            world.sleep(TERM / 10).await;
        }
        assert_eq!(cost(world).await, (17, BLOCK / 2 + BLOCK));
    });
}

#[test]
fn a_read_that_is_hung_up_wastes_two_blocks_at_most() {
    for start in [0, 9 * BLOCK as u64 + 5] {
        in_every_pool(4 * EXTENT, async |world, pods, _| {
            let hang_up = move |pod: Arc<Pod>| async move {
                let mut download =
                    pod.member.read(&key(0), Want::Bytes(start..u64::MAX), Freshness::Cached).await.unwrap();
                download.select(start..u64::MAX);
                let read = download.next().await.unwrap().unwrap().bytes.len();
                pod.member.host().runtime.sleep(TERM / 4).await;
                read
            };
            let read = pods[0].run(hang_up).await.unwrap();
            let (requests, sent) = cost(world).await;
            assert!(requests == 1 && sent - read <= 2 * BLOCK, "{requests} requests, {sent} bytes");
        });
    }
}

#[test]
fn a_reader_that_keeps_stalling_costs_a_request_an_extent_and_one_more() {
    in_every_pool(2 * EXTENT, async |world, pods, _| {
        let read_in_bursts = |pod: Arc<Pod>| async move {
            let mut download =
                pod.member.read(&key(0), Want::Bytes(0..u64::MAX), Freshness::Cached).await.unwrap();
            download.select(0..u64::MAX);
            while download.next().await.unwrap().is_some() {
                download.pause(0);
                pod.member.host().runtime.sleep(TERM / 4).await;
            }
        };
        pods[0].run(read_in_bursts).await.unwrap();
        let (requests, _) = cost(world).await;
        assert!(requests <= 3, "{requests} requests");
    });
}

#[test]
fn an_aged_record_whose_blocks_are_gone_costs_one_request() {
    let mut setting = plain();
    setting.spec.origin.revalidate_after = Some(Revalidate::After(TERM));
    on_ring(3, setting, async |world, pods| {
        world.write_outside(&key(0), Version::object(1, BLOCK));
        read(&pods[0], Want::Record).await;
        for expected in [(1, BLOCK), (1, 0)] {
            world.sleep(TERM * 2).await;
            cost(world).await;
            get(&pods[1], &key(0)).await;
            assert_eq!(cost(world).await, expected);
        }
    });
}

#[test]
fn holes_cost_more_requests_than_extents_only_within_a_fixed_credit() {
    const EXTENTS: usize = 8;
    on_ring(3, plain(), async |world, pods| {
        let version = Version::object(1, EXTENTS * EXTENT);
        world.write_outside(&key(0), version.clone());
        for block in (0..EXTENTS * 32).step_by(2) {
            read_blocks(&pods[0], block..block + 1).await;
        }
        cost(world).await;
        let response = get(&pods[1], &key(0)).await;
        assert!(response.is_complete() && response.is_from(&version));
        assert!((EXTENTS + 1..=EXTENTS + 64 + 1).contains(&cost(world).await.0));
    });
}

#[test]
fn a_fast_first_read_by_many_ranges_of_more_than_the_ring_holds_is_not_kept_and_a_second_is() {
    const MIB: usize = 1 << 20;
    let mut setting = plain();
    setting.spec.block_size = None;
    World::run(setting, async |world| {
        let pods = world.start_ring(2, 48 * MIB as u64).await;
        let version = Version::object(1, 128 * MIB + 7);
        world.write_outside(&key(0), version.clone());
        world.bucket.lock().is_fast = true;
        let mut passed = Vec::new();
        for pod in &pods {
            let responses =
                join_all((0..64).map(|number| read(pod, bytes(7 + number * 2 * MIB, 2 * MIB)))).await;
            assert!(responses.iter().all(|response| response.is_complete() && response.is_from(&version)));
            assert!(cost(world).await.1 <= 128 * MIB);
            passed.push(count(world, "blocks_passed_total"));
        }
        assert!(passed[0] > 32 && passed[1] < passed[0] + 8, "{passed:?}");
    });
}

#[test]
fn a_staged_upload_makes_way_for_what_cannot_be_evicted() {
    on_ring(1, plain(), async |_, pods| {
        let memory = &pods[0].member.host().memory;
        let staged = pods[0].member.stage_upload(memory.budget() / 4 * 3).unwrap();
        assert!(memory.block_capacity() <= memory.budget() / 4);
        let _dirty = memory.dirty.reserve(memory.budget() / 2).unwrap();
        assert!(memory.block_capacity() > memory.budget() / 4);
        drop(staged);
    });
}

#[test]
fn what_one_member_has_written_the_next_reads_from_the_ring() {
    for size in [100, 2 * EXTENT + 1] {
        in_every_pool(5, async |world, pods, _| {
            get(&pods[2], &key(0)).await;
            cost(world).await;
            let version = Version::object(2, size);
            let written = version.clone();
            assert!(
                pods[0]
                    .run(|pod| async move { pod.put(&key(0), written).await })
                    .await
                    .unwrap()
                    .is_acknowledged()
            );
            let response = get(&pods[1], &key(0)).await;
            assert!(response.is_complete() && response.is_from(&version));
            assert_eq!(cost(world).await, (1, 0));
        });
    }
}

#[test]
fn a_ring_with_a_member_of_the_first_release_fetches_block_by_block_what_it_lacks() {
    on_ring(3, plain(), async |world, pods| {
        let version = Version::object(1, 20 * BLOCK);
        world.write_outside(&key(0), version.clone());
        read_blocks(&pods[0], 0..5).await;
        read(&pods[0], bytes(9 * BLOCK, 9)).await;
        let old = world.start_first_release_pod(PodSpec { node: 9, ..pods[0].spec });
        world.sleep(TERM * 6).await;
        cost(world).await;
        let response = get(&old, &key(0)).await;
        assert!(response.is_complete() && response.is_from(&version));
        assert_eq!(cost(world).await.1, 15 * BLOCK);
        let kinds = world.traffic.lock().0.keys().cloned().collect::<Vec<_>>();
        assert!(kinds.contains(&"Block.Get".into()), "{kinds:?}");
    });
}

#[test]
fn ranges_in_sequence_are_run_ahead_of_and_scattered_ones_are_not() {
    on_ring(3, plain(), async |world, pods| {
        world.write_outside(&key(0), Version::object(1, BLOCK * 200));
        for block in [150, 110, 190, 130, 131, 170] {
            read_blocks(&pods[0], block..block + 1).await;
        }
        world.sleep(TERM).await;
        assert_eq!(world.bucket.lock().bytes_sent, 6 * BLOCK as u64);

        for block in 1..12 {
            let response = read_blocks(&pods[0], block..block + 1).await;
            assert_eq!(response.source == Some(Source::Miss), block <= 3, "block {block}");
            world.sleep(TERM / 10).await;
        }
    });
}

#[test]
fn invalidating_a_prefix_shows_outside_writes_at_once() {
    on_ring(3, plain(), async |world, pods| {
        let key = key(0);
        world.write_outside(&key, Version::object(1, 100));
        join_all(pods.iter().map(|pod| get(pod, &key))).await;
        world.write_outside(&key, Version::object(2, 100));
        assert_eq!(get(&pods[1], &key).await.id, 1);

        let scope = Scope::Prefix(key.bucket().to_owned());
        pods[0].run(|pod| async move { pod.member.invalidate(scope).await }).await.unwrap().unwrap();
        for pod in pods {
            assert_eq!(get(pod, &key).await.id, 2);
        }
    });
}
