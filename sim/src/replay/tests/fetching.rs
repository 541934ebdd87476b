//! Misses, peers that fail, and the bounds on memory.

use coopcache_mesh::Source::{Local, Miss, Remote};
use coopcache_mesh::blocks::BLOCK_OVERHEAD;
use coopcache_mesh::spec::Coherence;
use coopcache_mesh::spec::Placement::{Adaptive, PgLru};
use futures::future::join_all;
use tokio::time::{Instant, timeout};

use super::*;

#[tokio::test(start_paused = true)]
async fn the_origin_sends_a_block_once_however_slow_it_is() {
    for placement in pooling_placements() {
        let ring = ring(placement, &[8; 4]);
        ring.world.state.lock().origin_latency = Duration::from_millis(7500);
        let object = ring.object(0, 3 * UNIT);
        let sources = join_all((0..32).map(|reader| ring.get(reader % 4, &object, 1))).await;
        assert_eq!((sources, ring.traffic().fetches), (vec![Miss; 32], 1), "{placement}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_fill_outlives_its_first_caller() {
    let ring = ring(Adaptive, &[8; 3]);
    ring.world.state.lock().origin_latency = Duration::from_millis(100);
    let object = ring.object(ring.keys_on::<1>(0)[0], UNIT);
    assert!(timeout(Duration::from_millis(10), ring.get(1, &object, 0)).await.is_err());
    pass(Duration::from_millis(100)).await;
    assert_eq!((ring.get(2, &object, 0).await, ring.traffic().fetches), (Remote, 1));
}

#[tokio::test(start_paused = true)]
async fn a_failed_member_costs_a_large_read_one_wait_at_most() {
    for fault in [Fault::Refuses, Fault::Silent, Fault::SendsTooLittle] {
        for placement in Placement::ALL {
            let ring = ring(placement, &[60; 3]);
            let object = ring.object(ring.keys_on::<1>(0)[0], 30 * UNIT);
            ring.download(0, &object).await;
            ring.set_fault(0, Some(fault));
            let began = Instant::now();
            ring.download(1, &object).await;
            assert!(began.elapsed() < Duration::from_secs(3), "{placement} {fault:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_member_is_passed_over_until_it_answers_again() {
    let mut ring = ring(Adaptive, &[60; 2]);
    let keys: [u32; 22] = ring.keys_on(0);
    ring.touch_all(0, keys).await;
    let objects = keys.map(|key| ring.object(key, UNIT));
    ring.set_fault(0, Some(Fault::Silent));
    ring.get(1, &objects[0], 0).await;
    for object in &objects[1..21] {
        pass(Duration::from_secs(1)).await;
        assert_eq!(timeout(Duration::from_millis(1), ring.get(1, object, 0)).await, Ok(Miss));
    }
    ring.set_fault(0, None);
    pass(Duration::from_secs(1)).await;
    assert_eq!(ring.get(1, &objects[21], 0).await, Remote);
}

#[tokio::test(start_paused = true)]
async fn a_single_copy_moves_only_the_bytes_asked_for() {
    for placement in [Adaptive, PgLru] {
        let spec = CacheSpec { coherence: Coherence::SingleCopy, ..Policy::from(placement).spec(UNIT) };
        let mut ring = Pool::new(spec, &[budget(9); 3], 0);
        let [key] = ring.keys_on(0);
        ring.touch(0, key).await;
        ring.traffic();
        let Object { key: name, content } = ring.object(key, UNIT);
        let read = ring.blocks(1).get(&name, &content, 0, 5..15).await.unwrap();
        assert_eq!(read, (ring.world.block(&content, 0).slice(5..15), Remote));
        assert_eq!(ring.traffic().payload, 10);
        assert_eq!((ring.touch(2, key).await, ring.holders(key)), (Remote, vec![0]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_keeps_copies_but_is_home_to_nothing() {
    let mut ring = ring(Adaptive, &[20; 2]);
    let client = ring.join(20, Role::Client);
    assert_eq!(ring.touch_all(client, 0..10).await, 10);
    assert_eq!(ring.touch(client, 0).await, Local);
    assert!((0..10).all(|key| ring.holders(key) == [ring.home_of(key), client]));
}

#[tokio::test(start_paused = true)]
async fn a_prefetched_block_is_fetched_once_and_then_hits() {
    for placement in Placement::ALL {
        let mut ring = ring(placement, &[3; 3]);
        for member in 0..3 {
            ring.touch_all(member, 10..30).await;
        }
        ring.traffic();
        let object = ring.object(0, 2 * UNIT);
        (0..2).for_each(|_| ring.blocks(1).prefetch(&object.key, &object.content, 1));
        settle().await;
        assert_ne!(ring.get(1, &object, 1).await, Miss, "{placement}");
        assert_eq!(ring.traffic().fetches, 1, "{placement}");
    }
}

#[tokio::test(start_paused = true)]
async fn tiny_objects_and_their_bookkeeping_stay_within_the_budget() {
    const BUDGET: u64 = 32 << 10;
    for placement in Placement::ALL {
        let mut ring = Pool::new(Policy::from(placement).spec(4096), &[BUDGET; 2], 0);
        for key in 0..1000 {
            ring.read(key as usize % 2, &ring.object(key, 1)).await;
            settle().await;
        }
        for member in 0..2 {
            assert!(ring.metric(member, "block_bytes") <= BUDGET as f64, "{placement}");
            assert!(
                (20.0..=(BUDGET / BLOCK_OVERHEAD) as f64).contains(&ring.metric(member, "blocks")),
                "{placement}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn blocks_make_way_for_dirty_data_and_for_new_versions() {
    let mut ring = ring(Adaptive, &[10]);
    ring.touch_all(0, 0..10).await;
    let (host, blocks) = &ring.members[0];
    blocks.forget(&ring.object(0, UNIT).content);
    assert_eq!((ring.holders(0), ring.total("blocks")), (vec![], 9.0));

    let shorter = ring.object(1, UNIT - 1);
    assert_eq!(ring.get(0, &shorter, 0).await, Miss);
    assert_eq!((ring.holders(1), ring.total("blocks")), (vec![], 9.0));

    let _dirty = host.memory.dirty.reserve(4 * UNIT).unwrap();
    blocks.trim();
    assert_eq!(ring.total("blocks"), 6.0);
}
