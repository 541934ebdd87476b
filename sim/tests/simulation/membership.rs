//! The rules of membership, one at a time.

use std::sync::Arc;
use std::time::Duration;

use coopcache_mesh::spec::{CacheSpec, Coherence, FaultTolerance, Span};
use coopcache_mesh::view::Role;
use coopcache_mesh::{ObjectKey, Source};
use coopcache_sim::faults::{BLOCK, TERM, base_spec, key};
use coopcache_sim::world::{Life, Pod, PodSpec, Response, Setting, Version, World, WriteId, Written};
use futures::future::join_all;

const MEMORY: u64 = 4 << 20;

/// Plays a scenario under a few seeds, on a steady ring of `members` homes.
pub fn on_ring(members: usize, setting: Setting, scenario: impl AsyncFn(&Arc<World>, &[Arc<Pod>])) {
    for seed in 0..3 {
        World::run(Setting { seed, ..setting.clone() }, async |world| {
            let pods = world.start_ring(members, MEMORY).await;
            scenario(world, &pods).await;
        });
    }
}

pub fn plain() -> Setting {
    Setting { spec: base_spec(), drift: 24_000, ..Setting::default() }
}

pub fn write_back() -> Setting {
    let mut spec = CacheSpec { fault_tolerance: FaultTolerance::C, ..base_spec() };
    spec.tuning.sync_interval = Some(Span(TERM * 1000));
    Setting { spec, ..plain() }
}

pub fn join(world: &Arc<World>) -> Arc<Pod> {
    world.start_pod(PodSpec { node: 99, role: Role::Home, memory: MEMORY })
}

pub fn key_at(home: &Pod) -> ObjectKey {
    let ring = home.ring_state().unwrap().ring.clone();
    (0..).map(key).find(|key| ring.is_home(home.id, key.key_hash())).unwrap()
}

fn leader(world: &World) -> usize {
    world.leader().unwrap().pid()
}

pub fn count(world: &World, counter: &str) -> u64 {
    world.counters()[counter]
}

pub async fn get(pod: &Arc<Pod>, key: &ObjectKey) -> Response {
    let key = key.clone();
    pod.run(|pod| async move { pod.get(&key).await }).await.unwrap().unwrap()
}

pub async fn put(pod: &Arc<Pod>, key: &ObjectKey, id: WriteId) -> Written {
    let key = key.clone();
    pod.run(|pod| async move { pod.put(&key, Version::object(id, 100)).await }).await.unwrap()
}

async fn time_to_write(world: &World, pod: &Arc<Pod>, key: &ObjectKey) -> Duration {
    let start = world.now();
    assert!(put(pod, key, 7).await.is_acknowledged());
    world.now() - start
}

#[test]
fn a_graceful_change_is_settled_and_certain_within_a_fraction_of_a_term() {
    on_ring(3, plain(), async |world, pods| {
        join(world);
        assert!(world.steady().await < TERM / 10);
        assert!(world.terminate(&pods[0], TERM * 10).await);
        assert!(world.steady().await < TERM / 10);
    });
}

#[test]
fn a_silent_members_keys_are_writable_within_five_terms() {
    for members in [2, 3, 5] {
        on_ring(members, plain(), async |world, pods| {
            let key = key_at(&pods[0]);
            get(&pods[0], &key).await;
            world.set_life(pods[0].pid(), Life::Paused);
            assert!(time_to_write(world, &pods[1], &key).await < TERM * 5);
            world.set_life(pods[0].pid(), Life::Running);
            assert_eq!(get(&pods[0], &key).await.id, 7);
            world.steady().await;
            assert!(world.view().unwrap().member(pods[0].id).unwrap().since > 3);
        });
    }
}

#[test]
fn a_dead_members_keys_are_writable_within_two_terms_of_the_proof() {
    type Proof = fn(&Arc<World>, &Pod);
    let proofs: [(bool, Proof); 3] = [
        (false, |world, pod| world.report_dead(pod.id)),
        (false, |world, pod| drop(world.restart(pod))),
        (true, |_, _| {}),
    ];
    for (one_machine, prove) in proofs {
        on_ring(3, Setting { one_machine, ..plain() }, async |world, pods| {
            let key = key_at(&pods[0]);
            world.set_life(pods[0].pid(), Life::Dead);
            prove(world, &pods[0]);
            assert!(time_to_write(world, &pods[1], &key).await < TERM * 2);
            assert_eq!(count(world, "coordinator_departures_total{silent}"), 0);
        });
    }
}

#[test]
fn a_sole_home_is_replaced_only_on_proof_of_its_death() {
    on_ring(1, plain(), async |world, pods| {
        world.power_off(pods[0].pid());
        let newcomer = join(world);
        world.sleep(TERM * 10).await;
        assert!(matches!(put(&newcomer, &key(0), 1).await, Written::Refused(_)));
        assert_eq!(get(&newcomer, &key(0)).await.id, 0);
        assert_eq!(world.leader().unwrap().coordinator.snapshot().waiting_on, [pods[0].id]);
        world.report_dead(pods[0].id);
        assert!(time_to_write(world, &newcomer, &key(0)).await < TERM);
    });
}

#[test]
fn on_one_machine_a_newcomer_finds_out_that_the_whole_ring_has_died() {
    on_ring(3, Setting { one_machine: true, ..plain() }, async |world, pods| {
        pods.iter().for_each(|pod| world.set_life(pod.pid(), Life::Dead));
        join(world);
        world.steady().await;
    });
}

#[test]
fn hits_and_writes_go_on_while_the_coordinator_is_stopped() {
    for members in [1, 2, 5] {
        on_ring(members, plain(), async |world, pods| {
            let epoch = world.view().unwrap().epoch;
            world.set_life(leader(world), Life::Paused);
            for id in 1..=40 {
                let (writer, reader) = (world.dice.pick(pods), world.dice.pick(pods));
                assert!(put(&writer, &key(0), id).await.is_acknowledged());
                assert_eq!(get(&reader, &key(0)).await.id, id);
                assert!(matches!(get(&reader, &key(0)).await.source, Some(Source::Local | Source::Remote)));
                world.sleep(TERM / 2).await;
            }
            world.set_life(leader(world), Life::Running);
            world.sleep(TERM * 3).await;
            assert_eq!(count(world, "ring_lease_lapses_total"), 0);
            assert_eq!(world.view().unwrap().epoch, epoch, "its own absence is nobody's silence");
        });
    }
}

#[test]
fn without_the_coordinator_a_minority_loses_its_lease() {
    on_ring(5, plain(), async |world, pods| {
        world.depose();
        let (few, many) = pods.split_at(2);
        for (one, other) in few.iter().flat_map(|one| many.iter().map(move |other| (one.pid(), other.pid())))
        {
            world.cut(one, other);
            world.cut(other, one);
        }
        world.sleep(TERM * 2).await;
        assert!(many.iter().all(|pod| pod.has_lease()) && !few.iter().any(|pod| pod.has_lease()));
        assert_eq!(get(&few[0], &key(0)).await.source, None);
    });
}

#[test]
fn members_finish_a_change_that_the_coordinator_died_in() {
    on_ring(4, plain(), async |world, pods| {
        // Only the newcomer hears of the view.
        pods.iter().for_each(|pod| world.cut(leader(world), pod.pid()));
        let newcomer = join(world);
        world.until(TERM, || newcomer.ring_state().is_some()).await.unwrap();
        world.power_off(leader(world));
        let epoch = newcomer.ring_state().unwrap().ring.epoch();
        let done =
            || world.pods().iter().all(|pod| pod.has_lease() && pod.ring_state().unwrap().certain == epoch);
        world.until(TERM * 6, done).await.unwrap();
        assert!(put(&pods[0], &key_at(&newcomer), 1).await.is_acknowledged());
    });
}

#[test]
fn a_home_that_only_the_coordinator_can_hear_becomes_a_client_for_the_while() {
    on_ring(4, plain(), async |world, pods| {
        let key = key_at(&pods[0]);
        pods[1..].iter().for_each(|pod| world.cut(pod.pid(), pods[0].pid()));
        let homes = || world.view().unwrap().homes().map(|info| info.id).collect::<Vec<_>>();
        world.until(TERM * 8, || !homes().contains(&pods[0].id)).await.unwrap();
        assert!(time_to_write(world, &pods[1], &key).await < TERM * 3);
        world.sleep(TERM * 10).await;
        assert_eq!((homes().len(), count(world, "coordinator_demotions_total")), (3, 1));
        pods[1..].iter().for_each(|pod| world.mend(pod.pid(), pods[0].pid()));
        world.steady().await;
    });
}

#[test]
fn so_does_one_that_only_its_neighbour_can_reach_once_others_have_tried() {
    on_ring(6, plain(), async |world, pods| {
        let mut pods = pods.to_vec();
        pods.sort_by_key(|pod| pod.id);
        let (neighbour, key) = (pods[0].pid(), key_at(&pods[1]));
        for pod in &pods[2..] {
            [neighbour, pods[1].pid()].into_iter().for_each(|hidden| world.cut(pod.pid(), hidden));
        }
        let mut refusals = 0;
        while !put(&pods[2], &key, 1).await.is_acknowledged() {
            refusals += 1;
            assert!(refusals < 3, "its keys stay unwritable");
        }
    });
}

#[test]
fn under_write_back_a_member_that_only_the_coordinator_can_hear_is_removed_for_the_while() {
    on_ring(4, write_back(), async |world, pods| {
        let key = key_at(&pods[0]);
        assert_eq!(put(&pods[0], &key, 1).await, Written::Delayed);
        pods[1..].iter().for_each(|pod| world.cut(pod.pid(), pods[0].pid()));
        let is_out = || world.view().unwrap().member(pods[0].id).is_none();
        world.until(TERM * 8, is_out).await.unwrap();
        assert_eq!(get(&pods[1], &key).await.id, 1);
        assert!(world.until(TERM * 10, || !is_out()).await.is_none());
        pods[1..].iter().for_each(|pod| world.mend(pod.pid(), pods[0].pid()));
        world.steady().await;
    });
}

#[test]
fn members_that_all_lose_each_other_stay_in_the_view_and_keep_their_dirty_data() {
    // Who is found out first, and by how much, depends on where each is in its round of probes.
    for eighths in 0..4 {
        on_ring(4, write_back(), async |world, pods| {
            assert_eq!(put(&pods[0], &key(0), 1).await, Written::Delayed);
            world.sleep(TERM * eighths / 8).await;
            let pairs = || pods.iter().flat_map(|one| pods.iter().map(|other| (one.pid(), other.pid())));
            pairs().for_each(|(from, to)| world.cut(from, to));
            assert!(world.until(TERM * 15, || world.view().unwrap().members.len() < 4).await.is_none());
            pairs().for_each(|(from, to)| world.mend(from, to));
            world.steady().await;
            assert_eq!(get(&pods[1], &key(0)).await.id, 1);
        });
    }
}

#[test]
fn a_shorter_term_does_not_cut_short_the_wait_for_a_longer_lease() {
    let mut setting = plain();
    setting.spec.tuning.lease_term = Some(Span(TERM * 8));
    on_ring(3, setting, async |world, pods| {
        world.set_life(pods[0].pid(), Life::Paused);
        world.set_spec(base_spec());
        let epoch = pods[0].ring_state().unwrap().ring.epoch();
        world.until(TERM * 12, || pods[1].ring_state().unwrap().settled > epoch).await.unwrap();
        assert!(!pods[0].has_lease());
    });
}

#[test]
fn a_new_leader_resumes_the_ring_and_the_old_one_changes_nothing() {
    on_ring(3, plain(), async |world, pods| {
        let (old, before) = (world.leader().unwrap(), world.view().unwrap());
        world.elect();
        world.sleep(TERM * 3).await;
        assert_eq!(world.view().unwrap(), before);
        old.coordinator.report_dead(pods[0].id);
        world.sleep(TERM).await;
        assert_eq!(old.coordinator.snapshot().view, before);
        assert_eq!(count(world, "ring_lease_lapses_total"), 0);
    });
}

#[test]
fn a_coordinator_that_has_lost_its_store_takes_up_the_members_view() {
    on_ring(3, write_back(), async |world, pods| {
        assert_eq!(put(&pods[0], &key(0), 1).await, Written::Delayed);
        let before = world.view().unwrap();
        world.lose_store();
        world.elect();
        world.sleep(TERM * 3).await;
        world.steady().await;
        let after = world.view().unwrap();
        assert!(after.epoch > before.epoch && after.lineage != before.lineage);
        assert_eq!((after.members, after.reset_at), (before.members, before.reset_at));
        assert_eq!(get(&pods[1], &key(0)).await.id, 1);
    });
}

#[test]
fn two_rings_that_a_lost_store_gave_rise_to_become_one() {
    on_ring(3, plain(), async |world, pods| {
        world.lose_store();
        world.elect();
        world.until(TERM, || world.leader().is_some()).await.unwrap();
        pods.iter().for_each(|pod| world.cut(pod.pid(), leader(world)));
        let newcomer = join(world);
        world.sleep(TERM).await;
        get(&pods[0], &key(0)).await;
        assert!(put(&newcomer, &key(0), 1).await.is_acknowledged());
        pods.iter().for_each(|pod| world.mend(pod.pid(), leader(world)));
        world.steady().await;
        assert_eq!(get(&pods[0], &key(0)).await.id, 1);
    });
}

#[test]
fn a_change_of_mode_drains_dirty_data_first() {
    on_ring(4, write_back(), async |world, pods| {
        assert_eq!(put(&pods[0], &key(0), 1).await, Written::Delayed);
        let before = world.view().unwrap().reset_at;
        world.set_spec(CacheSpec { coherence: Coherence::Validate, ..(*world.spec()).clone() });
        world.until(TERM * 5, || world.view().unwrap().reset_at > before).await.unwrap();
        assert_eq!(world.bucket.lock().current(&key(0)).id, 1);
        world.steady().await;
        assert_eq!(put(&pods[0], &key(0), 2).await, Written::Delayed);
    });
}

#[test]
fn disbanding_drains_dirty_data_and_tells_every_member() {
    on_ring(4, write_back(), async |world, pods| {
        assert_eq!(put(&pods[0], &key(0), 1).await, Written::Delayed);
        let coordinator = world.leader().unwrap().coordinator;
        coordinator.disband();
        world.until(TERM * 5, || coordinator.snapshot().disbanded).await.unwrap();
        assert!(pods.iter().all(|pod| pod.member.membership().is_disbanded()));
        assert_eq!(get(&pods[1], &key(0)).await.id, 1);
        assert!(matches!(put(&pods[2], &key(0), 2).await, Written::Through(1)));
    });
}

#[test]
fn pings_to_a_silent_peer_end_with_the_cache() {
    on_ring(3, plain(), async |world, pods| {
        let key = key_at(&pods[1]);
        world.write_outside(&key, Version::object(1, 100));
        world.cut(pods[0].pid(), pods[1].pid());
        join_all((0..8).map(|_| get(&pods[0], &key))).await;
        let pings = || world.traffic.lock().of(|kind| kind == "Block.Ping").requests;
        world.until(TERM * 5, || pings() > 0).await.unwrap();

        pods[0].member.membership().dismiss();
        world.sleep(TERM).await;
        let before = pings();
        world.sleep(TERM * 10).await;
        assert_eq!(pings(), before);
    });
}

#[test]
fn endless_churn_leaves_a_bounded_history() {
    World::run(plain(), async |world| {
        world.start_ring(1, MEMORY).await;
        for _ in 0..80 {
            let pod = join(world);
            world.steady().await;
            assert!(world.terminate(&pod, TERM * 10).await);
        }
        world.steady().await;
        let view = world.view().unwrap();
        assert!(view.former_homes.len() <= 65 && view.history_from > 1);
        assert_eq!(world.leader().unwrap().coordinator.known_members().len(), 1);
    });
}

/// Puts 120 objects of three blocks into the ring, and returns their keys and their size in all.
async fn warm(world: &World, pod: &Arc<Pod>) -> (Vec<ObjectKey>, u64) {
    let keys: Vec<_> = (0..120).map(key).collect();
    (1..).zip(&keys).for_each(|(id, key)| world.write_outside(key, Version::object(id, 3 * BLOCK)));
    read_all(pod, &keys).await;
    (keys, std::mem::take(&mut world.bucket.lock().bytes_sent))
}

async fn read_all(pod: &Arc<Pod>, keys: &[ObjectKey]) {
    for (id, response) in (1..).zip(join_all(keys.iter().map(|key| get(pod, key))).await) {
        assert!(response.id == id && response.is_complete());
    }
}

#[test]
fn replacing_every_member_in_turn_refetches_little() {
    on_ring(4, plain(), async |world, pods| {
        let (keys, cached) = warm(world, &pods[0]).await;
        for old in pods {
            let new = join(world);
            world.steady().await;
            let (left, ()) = futures::join!(world.terminate(old, TERM * 10), read_all(&new, &keys));
            assert!(left);
        }
        read_all(&world.pods()[0], &keys).await;
        let refetched = world.bucket.lock().bytes_sent;
        assert!(refetched * 20 <= cached, "{refetched} of {cached}");
    });
}

#[test]
fn killing_one_member_loses_its_share_and_fails_no_read() {
    on_ring(5, plain(), async |world, pods| {
        let (keys, cached) = warm(world, &pods[0]).await;
        world.set_life(pods[1].pid(), Life::Dead);
        world.report_dead(pods[1].id);
        world.steady().await;
        read_all(&pods[2], &keys).await;
        let share = world.bucket.lock().bytes_sent as f64 / cached as f64;
        assert!((0.05..0.3).contains(&share), "{share}");
    });
}
