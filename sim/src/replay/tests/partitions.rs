//! `PgLru` and its repartition server.

use coopcache_mesh::KeyHash;
use coopcache_mesh::Source::{Local, Remote};
use coopcache_mesh::spec::Repartition::{self, Fixed, LazyLimited, Limited, NotLimited};

use super::*;

const INTERVAL: Duration = Duration::from_secs(10);

/// Reads `keys` once in each of some intervals. Returns the misses of the last pass.
async fn passes(ring: &mut Pool, reader: usize, keys: &[u32], count: usize) -> usize {
    let mut misses = 0;
    for _ in 0..count {
        misses = ring.touch_all(reader, keys.iter().copied()).await;
        pass(INTERVAL).await;
    }
    misses
}

#[tokio::test(start_paused = true)]
async fn a_partition_spans_all_members_and_holds_each_block_once() {
    let mut ring = ring(Fixed, &[8; 4]);
    let keys: [u32; 9] = ring.keys_on(0);
    ring.touch_all(1, keys).await;
    assert_eq!([0, 1, 2, 3].map(|member| ring.metric(member, "blocks")), [2.0; 4]);
    assert!(ring.holders(keys[0]).is_empty(), "the oldest makes way, though other partitions are empty");
    assert_eq!([ring.touch(1, keys[1]).await, ring.touch(2, keys[1]).await], [Local, Remote]);
    assert_eq!(ring.holders(keys[1]), [1]);
}

#[tokio::test(start_paused = true)]
async fn a_buffer_on_the_reader_is_replaced_only_if_it_is_in_the_oldest_twentieth() {
    let mut ring = ring(Fixed, &[60; 3]);
    let keys: [u32; 62] = ring.keys_on(0);
    // The queue-tip is the oldest three. Member 2 has the second oldest, and member 0 none of them.
    for (index, &key) in keys[..60].iter().enumerate() {
        ring.touch(if index < 40 { 1 + index % 2 } else { 0 }, key).await;
    }
    ring.touch(2, keys[60]).await;
    assert_eq!([0, 1, 60].map(|index| ring.holders(keys[index])), [vec![1], vec![], vec![2]]);
    ring.touch(0, keys[61]).await;
    assert_eq!([0, 61].map(|index| ring.holders(keys[index])), [vec![], vec![1]]);
}

#[tokio::test(start_paused = true)]
async fn every_block_of_an_object_is_in_its_homes_partition() {
    let ring = ring(Fixed, &[8; 4]);
    ring.download(0, &ring.object(0, 20 * UNIT)).await;
    assert_eq!((ring.total("blocks"), ring.metric(ring.home_of(0), "block_listings")), (8.0, 8.0));
}

#[tokio::test(start_paused = true)]
async fn a_busy_partition_grows_unless_it_is_fixed() {
    for repartition in Repartition::ALL {
        let mut ring = ring(repartition, &[40; 3]);
        let keys: [u32; 60] = ring.keys_on(0);
        let misses = passes(&mut ring, 1, &keys, 8).await;
        assert_eq!(misses, if repartition == Fixed { 60 } else { 0 }, "{repartition}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_eager_transfer_empties_buffers_at_once_and_a_lazy_one_when_they_are_needed() {
    for (repartition, left) in [(NotLimited, 36.0), (Limited, 36.0), (LazyLimited, 40.0)] {
        let mut ring = ring(repartition, &[40; 2]);
        ring.touch_all(1, ring.keys_on::<40>(1)).await;
        let busy: [u32; 200] = ring.keys_on(0);
        passes(&mut ring, 0, &busy, 1).await;
        assert_eq!(ring.metric(1, "block_listings"), left, "{repartition}");
        ring.touch_all(0, busy[..10].iter().copied()).await;
        assert_eq!([0, 1].map(|owner| ring.metric(owner, "block_listings")), [44.0, 36.0], "{repartition}");
    }
}

#[tokio::test(start_paused = true)]
async fn no_buffer_is_lost_through_joins_silence_and_the_loss_of_the_server() {
    let mut ring = ring(LazyLimited, &[40; 3]);
    let keys: Vec<u32> = (0..300).collect();
    ring.join(40, Role::Home);
    let server = number_of(ring.ring.home(KeyHash(0)).unwrap());
    let (silent, reader) = ((server + 1) % 4, (server + 2) % 4);
    ring.set_fault(silent, Some(Fault::Silent));
    passes(&mut ring, reader, &keys[..100], 2).await;
    ring.set_fault(silent, None);
    passes(&mut ring, reader, &keys, 4).await;
    assert_eq!(ring.total("blocks"), 160.0, "every buffer of the four members is in use");
    ring.leave(server).await;
    let rounds = ring.total("repartitions_total");
    passes(&mut ring, reader, &keys, 3).await;
    assert!(ring.total("repartitions_total") > rounds);
    assert_eq!(ring.total("blocks"), 120.0, "every buffer of the three members is in use");
}

#[tokio::test(start_paused = true)]
async fn a_partition_keeps_its_gains_when_a_member_joins() {
    let mut ring = ring(LazyLimited, &[40; 4]);
    let keys: [u32; 100] = ring.keys_on(0);
    assert_eq!(passes(&mut ring, 1, &keys, 12).await, 0);
    ring.join(40, Role::Home);
    settle().await;
    ring.touch_all(1, 5000..5020).await;
    let misses = ring.touch_all(1, keys).await;
    assert!(misses <= 5, "{misses} of 100");
}
