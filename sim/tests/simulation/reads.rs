//! What reads cost the origin.

use std::ops::Range;
use std::sync::Arc;

use coopcache_mesh::{Scope, Source, Want};
use coopcache_sim::faults::{BLOCK, TERM, key};
use coopcache_sim::world::{Pod, Response, Version};
use futures::future::join_all;

use crate::membership::{get, on_ring, plain};

async fn read_blocks(pod: &Arc<Pod>, blocks: Range<usize>) -> Response {
    let range = (blocks.start * BLOCK) as u64..(blocks.end * BLOCK) as u64;
    pod.run(|pod| async move { pod.read(&key(0), Want::Bytes(range)).await }).await.unwrap().unwrap()
}

#[test]
fn a_crowd_on_a_cold_object_costs_one_request_a_block() {
    for blocks in [1, 20] {
        on_ring(4, plain(), async |world, pods| {
            let (key, version) = (key(0), Version::object(1, BLOCK * blocks));
            world.write_outside(&key, version.clone());
            let responses = join_all(pods.iter().cycle().take(32).map(|pod| get(pod, &key))).await;
            assert!(responses.iter().all(|response| response.is_complete() && response.is_from(&version)));
            assert_eq!(world.bucket.lock().reads, blocks as u64);
        });
    }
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
