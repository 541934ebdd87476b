//! The rules that define each of the papers' policies.

use coopcache_mesh::KeyHash;
use coopcache_mesh::Source::{Local, Miss, Remote};
use coopcache_mesh::spec::Placement::{Hash, Hscc, Isolated, Migrate, NChance, NChanceDist, SeDa};

use super::*;

#[tokio::test(start_paused = true)]
async fn isolated_members_are_lru_caches_that_share_nothing() {
    let mut ring = ring(Isolated, &[2, 2, 2]);
    let [a, b, c] = ring.keys_on(0);
    assert_eq!(ring.touch_all(1, [a, b, a, c]).await, 3);
    assert_eq!([a, b, c].map(|key| ring.holders(key)), [vec![1], vec![], vec![1]]);
    assert_eq!([ring.touch(0, a).await, ring.touch(2, a).await], [Miss, Miss]);
}

#[tokio::test(start_paused = true)]
async fn hash_sends_an_evicted_block_to_its_home_however_full_that_is() {
    let mut ring = ring(Hash, &[1, 1, 1]);
    let [resident, evicted, next] = ring.keys_on(0);
    ring.touch(0, resident).await;
    ring.touch(1, evicted).await;
    assert_eq!(ring.holders(evicted), [1]);
    ring.touch(1, next).await;
    assert_eq!([evicted, resident].map(|key| ring.holders(key)), [vec![0], vec![]]);
    assert_eq!(ring.touch(2, evicted).await, Remote);
}

#[tokio::test(start_paused = true)]
async fn a_last_copy_is_forwarded_twice_and_a_use_restores_its_chances() {
    for placement in [NChance, NChanceDist, SeDa] {
        let mut ring = ring(placement, &[1, 1]);
        ring.touch(0, 0).await;
        // Each read evicts the block from its reader, which leaves it only one place to go.
        for (reader, key, holders) in [
            (0, 1, vec![1]),
            (1, 2, vec![0]),
            (0, 0, vec![0]),
            (0, 3, vec![1]),
            (1, 4, vec![0]),
            (0, 5, vec![]),
        ] {
            ring.touch(reader, key).await;
            assert_eq!(ring.holders(0), holders, "{placement} after key {key}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_evicted_duplicate_is_not_forwarded() {
    for placement in [NChance, NChanceDist, SeDa] {
        let mut ring = ring(placement, &[1, 1, 1]);
        assert_eq!([ring.touch(0, 0).await, ring.touch(1, 0).await], [Miss, Remote]);
        ring.touch(0, 1).await;
        assert_eq!((ring.holders(0), ring.total("block_forwards_total")), (vec![1], 0.0), "{placement}");
    }
}

#[tokio::test(start_paused = true)]
async fn n_chance_displaces_a_duplicate_before_an_older_last_copy() {
    let mut ring = ring(NChance, &[2, 2]);
    let (oldest, shared, forwarded) = (0, 1, 2);
    ring.touch_all(1, [oldest, shared]).await;
    ring.touch_all(0, [forwarded, shared, 3]).await;
    assert_eq!([oldest, shared, forwarded].map(|key| ring.holders(key)), [[1], [0], [1]]);
}

#[tokio::test(start_paused = true)]
async fn n_chance_has_one_directory_and_n_chance_dist_has_many() {
    for (placement, directories) in [(NChance, 1), (NChanceDist, 4)] {
        let mut ring = ring(placement, &[50; 4]);
        ring.touch_all(0, 0..40).await;
        let listing: Vec<_> = (0..4).filter(|&member| ring.metric(member, "block_listings") > 0.0).collect();
        assert_eq!((listing.len(), ring.total("block_listings")), (directories, 40.0));
        assert!(listing.contains(&number_of(ring.ring.home(KeyHash(0)).unwrap())));
    }
}

#[tokio::test(start_paused = true)]
async fn n_chance_dist_steers_a_last_copy_to_the_holder_of_a_duplicate() {
    for holder in 1..6 {
        let mut ring = ring(NChanceDist, &[1; 7]);
        let [shared, last, next] = ring.keys_on(0);
        ring.touch(holder, shared).await;
        ring.touch(6, shared).await;
        ring.touch_all(0, [last, next]).await;
        assert_eq!([last, shared].map(|key| ring.holders(key)), [[holder], [6]]);
    }
}

#[tokio::test(start_paused = true)]
async fn seda_evicts_the_least_often_used() {
    let mut ring = ring(SeDa, &[2]);
    ring.touch_all(0, [0, 0, 1, 2]).await;
    assert_eq!([0, 1].map(|key| ring.holders(key).len()), [1, 0]);
}

#[tokio::test(start_paused = true)]
async fn seda_hops_until_it_finds_room() {
    for idle in 1..5 {
        let mut ring = ring(SeDa, &[1; 5]);
        for member in (0..5).filter(|&member| member != idle) {
            ring.touch(member, member as u32).await;
        }
        ring.touch(0, 9).await;
        assert_eq!(ring.holders(0), [idle]);
    }
}

#[tokio::test(start_paused = true)]
async fn hscc_saves_only_the_most_recent_copy_and_sends_it_down_the_chain() {
    // The home has no room, so the chain runs from member 1 to 2 to 3.
    let mut ring = ring(Hscc, &[1; 4]);
    let [filler, block, a, b, c] = ring.keys_on(0);
    ring.touch(0, filler).await;
    assert_eq!(
        [ring.touch(1, block).await, ring.touch(2, block).await, ring.touch(3, block).await],
        [Miss, Remote, Remote]
    );
    assert_eq!([1, 2].map(|member| ring.metric(member, "blocks_served_total")), [1.0, 1.0]);
    ring.touch(1, a).await;
    ring.touch(2, b).await;
    assert_eq!((ring.holders(block), ring.total("block_forwards_total")), (vec![3], 0.0));
    ring.touch(3, c).await;
    assert_eq!(
        [block, a, b].map(|key| ring.holders(key)),
        [vec![1], vec![], vec![2]],
        "it stays at depth two"
    );
    assert_eq!(ring.touch(0, block).await, Remote);
}

#[tokio::test(start_paused = true)]
async fn hscc_sends_a_singleton_to_the_member_that_it_holds_least_for() {
    for least in 1..4 {
        let mut ring = ring(Hscc, &[3; 4]);
        let [singleton, next] = ring.keys_on(0);
        let others = (1..4).filter(|&member| member != least).map(|member| ring.keys_on::<1>(member)[0]);
        let keys: Vec<u32> = [singleton].into_iter().chain(others).chain([next]).collect();
        ring.touch_all(0, keys).await;
        assert_eq!(ring.holders(singleton), [least]);
    }
}

#[tokio::test(start_paused = true)]
async fn migrate_moves_a_master_to_a_member_with_room_twice_at_most() {
    let mut ring = ring(Migrate, &[1; 4]);
    let [block] = ring.keys_on(0);
    ring.touch(0, block).await;
    for migration in 1..=3 {
        let holder = ring.holders(block)[0];
        ring.touch(holder, ring.keys_on::<2>(holder)[1]).await;
        assert_eq!(ring.holders(block).len(), usize::from(migration <= 2));
    }
    assert_eq!(ring.total("blocks"), 3.0, "a member still has room");
}

#[tokio::test(start_paused = true)]
async fn migrate_finds_a_moved_master_and_displaces_nothing() {
    let mut ring = ring(Migrate, &[1, 1]);
    let [a, b, c] = ring.keys_on(0);
    ring.touch_all(0, [a, b, c]).await;
    assert_eq!([a, b, c].map(|key| ring.holders(key)), [vec![1], vec![], vec![0]]);
    assert_eq!([ring.touch(1, a).await, ring.touch(0, a).await], [Local, Remote]);
}

#[tokio::test(start_paused = true)]
async fn forwarding_never_ripples() {
    for placement in pooling_placements() {
        let mut ring = ring(placement, &[4; 4]);
        for key in 0..200 {
            let before = ring.total("kept");
            ring.touch(key as usize % 4, key * 7 % 41).await;
            assert!(ring.total("kept") - before <= 2.0, "{placement}: one each from the reader and the home");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn forwarding_to_a_silent_member_delays_no_read_and_is_bounded() {
    let mut ring = ring(NChanceDist, &[1, 1]);
    ring.set_fault(1, Some(Fault::Silent));
    let began = tokio::time::Instant::now();
    ring.touch_all(0, ring.keys_on::<21>(0)).await;
    assert!(began.elapsed() < Duration::from_millis(50));
    assert_eq!(ring.metric(0, "skipped"), 18.0, "the outbox holds two blocks of this size");
}
