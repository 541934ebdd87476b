//! Joins, leaves and changes of policy.

use coopcache_mesh::Source::Remote;
use coopcache_mesh::spec::Placement::Adaptive;

use super::*;

#[tokio::test(start_paused = true)]
async fn replacing_every_member_in_turn_refetches_nothing() {
    for placement in pooling_placements() {
        let mut ring = ring(placement, &[120; 3]);
        let large = ring.object(100, 10 * UNIT);
        ring.download(0, &large).await;
        ring.touch_all(1, 0..40).await;
        for member in 0..3 {
            ring.join(120, Role::Home);
            ring.leave(member).await;
            settle().await;
        }
        assert_eq!(ring.download(4, &large).await + ring.touch_all(5, 0..40).await, 0, "{placement}");
    }
}

#[tokio::test(start_paused = true)]
async fn masters_follow_their_home_after_a_join() {
    let mut ring = ring(Adaptive, &[60; 2]);
    for key in 0..60 {
        ring.touch(ring.home_of(key), key).await;
    }
    ring.join(60, Role::Home);
    settle().await;
    assert!((0..60).all(|key| ring.holders(key) == [ring.home_of(key)]));
    assert!(ring.total("pushed") > 0.0);
}

#[tokio::test(start_paused = true)]
async fn a_new_home_asks_the_previous_one_until_that_has_passed_everything_on() {
    let mut ring = ring(Adaptive, &[60]);
    ring.touch_all(0, 0..20).await;
    // The newcomer can call out, but nothing reaches it.
    ring.set_fault(1, Some(Fault::Refuses));
    ring.join(60, Role::Home);
    let keys: [u32; 40] = ring.keys_on(1);
    assert_eq!(ring.touch(1, keys[0]).await, Remote);
    ring.set_fault(1, None);
    pass(Duration::from_secs(2)).await;
    assert_eq!(ring.holders(keys[1]), [1]);

    ring.traffic();
    ring.touch_all(1, keys[30..].iter().copied()).await;
    assert_eq!(ring.traffic().hops, 1);
}

#[tokio::test(start_paused = true)]
async fn a_leaving_member_hands_over_its_hottest_first() {
    let mut ring = ring(Adaptive, &[20, 20]);
    let keys: [u32; 10] = ring.keys_on(0);
    ring.touch_all(0, keys.into_iter().chain([keys[4], keys[9]])).await;
    ring.world.state.lock().peer_latency = Duration::from_millis(100);
    ring.step_down(0);
    let (host, blocks) = &ring.members[0];
    blocks.hand_over(host.now() + Duration::from_millis(250)).await;
    let handed: Vec<u32> = keys.into_iter().filter(|&key| ring.holders(key) == [1]).collect();
    assert_eq!(handed, [keys[4], keys[9]]);
}

#[tokio::test(start_paused = true)]
async fn blocks_survive_any_change_between_pooling_policies() {
    for (from, to) in pooling_placements().flat_map(|from| pooling_placements().map(move |to| (from, to))) {
        let mut ring = ring(from, &[60; 3]);
        let object = ring.object(0, 12 * UNIT);
        ring.download(0, &object).await;
        ring.change_spec(Policy::from(to).spec(UNIT));
        settle().await;
        assert_eq!(ring.download(1, &object).await, 0, "from {from} to {to}");
    }
}
