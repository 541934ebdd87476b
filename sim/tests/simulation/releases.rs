//! Two releases in one ring, with features that stand in for real ones.

use std::sync::Arc;

use coopcache_mesh::feature::{Catalogue, Feature};
use coopcache_mesh::spec::{CacheSpec, Coherence, Placement};
use coopcache_mesh::view::{Role, View};
use coopcache_sim::faults::{TERM, key};
use coopcache_sim::world::{Life, Pod, PodSpec, Setting, World};

use crate::membership::{get, plain, put, write_back};

const FEATURES: Catalogue = Catalogue(&[
    Feature { name: "always", is_asked: |_| true, remove: |_| {} },
    Feature { name: "field", is_asked: |it| it.placement.is_some(), remove: |it| it.placement = None },
    // Taking this one out is a change of mode, which waits for dirty data to drain.
    Feature {
        name: "value",
        is_asked: |it| it.coherence == Coherence::Update,
        remove: |it| it.coherence = Coherence::Invalidate,
    },
]);

const POD: PodSpec = PodSpec { node: 99, role: Role::Home, memory: 4 << 20 };

/// Plays a scenario on a steady ring of three members that have every feature in force.
fn with_all_features(scenario: impl AsyncFn(&Arc<World>, &[Arc<Pod>])) {
    for (seed, setting) in (0..10).zip([plain(), write_back()].into_iter().cycle()) {
        let spec =
            CacheSpec { placement: Some(Placement::Hash), coherence: Coherence::Update, ..setting.spec };
        World::run_with(FEATURES, Setting { seed, spec, ..setting }, async |world| {
            let pods = world.start_ring(3, POD.memory).await;
            assert_eq!(world.view().unwrap().features, FEATURES.names());
            scenario(world, &pods).await;
        });
    }
}

fn is_plain(view: &View) -> bool {
    view.features.is_empty() && FEATURES.baseline(&view.spec) == *view.spec
}

/// Waits for `condition`. Meanwhile `old` must never hold a lease while any member uses a feature.
async fn keeping_apart(world: &World, old: &Pod, condition: impl Fn() -> bool) {
    let uses_feature = |pod: &Arc<Pod>| pod.has_lease() && !is_plain(&pod.ring_state().unwrap().ring.view);
    let waited = world.until(TERM * 60, || {
        assert!(!(old.has_lease() && world.pods().iter().any(uses_feature)));
        condition()
    });
    waited.await.expect("the ring did not get there");
}

#[test]
fn an_old_member_that_joins_late_holds_features_back_and_gets_right_answers() {
    with_all_features(async |world, pods| {
        assert!(put(&pods[0], &key(1), 1).await.is_acknowledged());
        assert_eq!(get(&pods[1], &key(1)).await.id, 1);

        let old = world.start_first_release_pod(POD);
        keeping_apart(world, &old, || world.is_steady()).await;
        let view = world.view().unwrap();
        assert!(is_plain(&view) && view.held_back == FEATURES.names());
        assert_eq!(view.release_of(old.id).unwrap().version, "0.1.0");
        assert!(view.members_without("field").map(|info| info.id).eq([old.id]));
        assert_eq!(get(&old, &key(1)).await.id, 1);
        assert!(put(&old, &key(1), 2).await.is_acknowledged());
        assert_eq!(get(&pods[1], &key(1)).await.id, 2);

        assert!(world.terminate(&old, TERM * 10).await);
        keeping_apart(world, &old, || world.is_steady()).await;
        let view = world.view().unwrap();
        assert!(view.features == FEATURES.names() && view.held_back.is_empty() && view.spec == world.spec());
        assert_eq!(get(&pods[2], &key(1)).await.id, 2);
    });
}

#[test]
fn an_old_member_waits_for_one_that_has_not_heard_of_the_withdrawal() {
    with_all_features(async |world, pods| {
        world.set_life(pods[0].pid(), Life::Paused);
        let old = world.start_first_release_pod(POD);
        keeping_apart(world, &old, || old.has_lease()).await;
    });
}

#[test]
fn features_wait_for_the_lease_of_an_old_member_that_has_gone_silent() {
    with_all_features(async |world, _| {
        let old = world.start_first_release_pod(POD);
        world.steady().await;
        world.set_life(old.pid(), Life::Paused);
        keeping_apart(world, &old, || world.view().unwrap().features == FEATURES.names()).await;
        world.set_life(old.pid(), Life::Running);
        keeping_apart(world, &old, || world.is_steady()).await;
    });
}

#[test]
fn a_new_leader_keeps_the_features_in_force() {
    with_all_features(async |world, _| {
        let before = world.view();
        world.elect();
        world.sleep(TERM * 5).await;
        assert_eq!(world.view(), before);
    });
}
