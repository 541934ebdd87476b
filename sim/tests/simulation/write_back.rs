//! The rules of write-back, one at a time.

use std::sync::Arc;
use std::time::Duration;

use coopcache_mesh::spec::{CacheSpec, Coherence, FaultTolerance, Span};
use coopcache_mesh::{Discard, ObjectKey, Scope};
use coopcache_sim::faults::{BLOCK, TERM, key};
use coopcache_sim::world::{Life, OUTSIDE, Pod, Setting, Version, World, WriteId, Written};
use futures::future::join_all;

use crate::membership::{count, get, join, key_at, on_ring, put, write_back};

const KEYS: usize = 24;

fn version(number: usize) -> Version {
    Version::object(number as WriteId + 1, BLOCK * 2 + number)
}

fn at_level(fault_tolerance: FaultTolerance, coherence: Coherence) -> Setting {
    let setting = write_back();
    Setting { spec: CacheSpec { fault_tolerance, coherence, ..setting.spec }, ..setting }
}

async fn write(pod: &Arc<Pod>, key: ObjectKey, version: Version) -> Written {
    pod.run(|pod| async move { pod.put(&key, version).await }).await.unwrap()
}

async fn delay_all(pod: &Arc<Pod>) {
    for number in 0..KEYS {
        assert_eq!(write(pod, key(number), version(number)).await, Written::Delayed);
    }
}

async fn assert_all_readable(pod: &Arc<Pod>) {
    for number in 0..KEYS {
        let response = get(pod, &key(number)).await;
        assert!(
            response.is_complete() && response.id == version(number).id && response.is_from(&version(number))
        );
    }
}

async fn flush(pod: &Arc<Pod>) {
    pod.run(|pod| async move { pod.member.flush(Scope::Prefix(String::new())).await })
        .await
        .unwrap()
        .unwrap();
}

fn stored(world: &World) -> usize {
    (0..KEYS).filter(|&number| world.bucket.lock().current(&key(number)) == version(number)).count()
}

fn gauge(pods: &[Arc<Pod>], name: &str) -> f64 {
    let samples = pods.iter().filter(|pod| pod.life() != Life::Dead).flat_map(|pod| pod.member.samples());
    samples.filter(|sample| sample.name == name).map(|sample| sample.value).sum()
}

async fn kill(world: &Arc<World>, pod: &Pod) {
    world.set_life(pod.pid(), Life::Dead);
    world.report_dead(pod.id);
    world.steady().await;
}

fn cut_from_origin(world: &World, pods: &[Arc<Pod>]) {
    pods.iter().for_each(|pod| world.cut(pod.pid(), OUTSIDE));
}

#[test]
fn every_member_reads_what_only_the_ring_has_and_a_flush_frees_it() {
    on_ring(5, write_back(), async |world, pods| {
        delay_all(&pods[0]).await;
        for pod in pods {
            assert_all_readable(pod).await;
        }
        assert_eq!(stored(world), 0);
        let parity_share = gauge(pods, "parity_bytes") / gauge(pods, "dirty_bytes");
        assert!((0.25..0.26).contains(&parity_share), "{parity_share}");
        assert_eq!(gauge(pods, "unprotected_bytes"), 0.0);

        flush(&pods[3]).await;
        assert_eq!(stored(world), KEYS);
        let is_free = || gauge(pods, "dirty_bytes") + gauge(pods, "parity_bytes") == 0.0;
        assert!(world.until(TERM, is_free).await.is_some());
    });
}

#[test]
fn the_syncer_merges_overwrites_into_one_write_an_interval() {
    let mut setting = write_back();
    setting.spec.tuning.sync_interval = Some(Span(TERM * 4));
    on_ring(3, setting, async |world, pods| {
        for id in 1..=30 {
            assert_eq!(put(&pods[id as usize % 3], &key(0), id).await, Written::Delayed);
        }
        let waited = world.until(TERM * 5, || world.bucket.lock().current(&key(0)).id == 30).await;
        assert!(waited.is_some_and(|waited| waited > TERM * 3));
        assert_eq!(world.bucket.lock().commits[&key(0)].len(), 1);
    });
}

#[test]
fn level_c_outlives_one_node_after_another_while_the_origin_is_down() {
    on_ring(5, write_back(), async |world, pods| {
        cut_from_origin(world, pods);
        delay_all(&pods[0]).await;
        for victim in &pods[..3] {
            kill(world, victim).await;
            assert!(world.until(TERM * 4, || gauge(pods, "unprotected_bytes") == 0.0).await.is_some());
            assert_all_readable(&pods[4]).await;
        }
        assert!(count(world, "parity_rebuilds_total") > 0 && stored(world) == 0);
        pods.iter().for_each(|pod| world.mend(pod.pid(), OUTSIDE));
        assert!(world.until(TERM * 20, || stored(world) == KEYS).await.is_some());
        assert_eq!(count(world, "lost_writes_total"), 0);
    });
}

#[test]
fn level_b_loses_writes_with_their_writer_only_and_counts_each() {
    on_ring(4, at_level(FaultTolerance::B, Coherence::Invalidate), async |world, pods| {
        delay_all(&pods[0]).await;
        kill(world, &pods[0]).await;
        for number in 0..KEYS {
            assert_eq!(get(&pods[1], &key(number)).await.id, 0);
        }
        assert_eq!(count(world, "lost_writes_total"), KEYS as u64);

        world.sleep(TERM * 4).await;
        delay_all(&pods[1]).await;
        kill(world, &pods[2]).await;
        assert_all_readable(&pods[3]).await;
        assert_eq!(count(world, "lost_writes_total"), KEYS as u64);
    });
}

#[test]
fn a_member_that_cannot_flush_hands_its_dirty_data_over_as_it_leaves() {
    on_ring(3, at_level(FaultTolerance::A, Coherence::Invalidate), async |world, pods| {
        cut_from_origin(world, pods);
        delay_all(&pods[0]).await;
        assert!(world.terminate(&pods[0], TERM * 20).await);
        world.steady().await;
        assert_all_readable(&pods[1]).await;
        assert_eq!(stored(world), 0);
    });
}

#[test]
fn a_ring_that_stops_all_at_once_flushes_first() {
    for coherence in [Coherence::Invalidate, Coherence::Ownership] {
        on_ring(4, at_level(FaultTolerance::C, coherence), async |world, pods| {
            delay_all(&pods[0]).await;
            let in_time = join_all(pods.iter().map(|pod| world.terminate(pod, TERM * 20))).await;
            assert_eq!((stored(world), in_time), (KEYS, vec![true; 4]));
        });
    }
}

#[test]
fn a_newcomer_inherits_dirty_keys() {
    on_ring(2, write_back(), async |world, pods| {
        cut_from_origin(world, pods);
        delay_all(&pods[0]).await;
        let newcomer = join(world);
        world.steady().await;
        assert_all_readable(&newcomer).await;
        assert!(count(world, "dirty_recovered_total") > 0);
    });
}

#[test]
fn one_node_cannot_protect_a_write_so_it_goes_through() {
    for (level, is_delayed) in
        [(FaultTolerance::C, false), (FaultTolerance::B, false), (FaultTolerance::A, true)]
    {
        on_ring(1, at_level(level, Coherence::Invalidate), async |_, pods| {
            let written = put(&pods[0], &key(0), 1).await;
            assert_eq!(written, if is_delayed { Written::Delayed } else { Written::Through(0) });
        });
    }
}

#[test]
fn writes_past_the_dirty_budget_go_through() {
    on_ring(3, write_back(), async |world, pods| {
        cut_from_origin(world, &pods[1..]);
        let ring = pods[0].ring_state().unwrap().ring.clone();
        let unflushable = (0..).map(key).filter(|key| !ring.is_home(pods[0].id, key.key_hash()));
        let mut outcomes = Vec::new();
        for (id, key) in (1..=24).zip(unflushable) {
            outcomes.push(write(&pods[0], key, Version::object(id, 256 << 10)).await);
            assert!(
                pods.iter()
                    .map(|pod| &pod.member.host().memory.dirty)
                    .all(|dirty| dirty.used() <= dirty.limit())
            );
        }
        assert_eq!((&outcomes[0], &outcomes[23]), (&Written::Delayed, &Written::Through(0)));
    });
}

#[test]
fn an_owner_keeps_a_key_until_it_is_read_and_is_bailed_out_if_it_dies() {
    on_ring(5, at_level(FaultTolerance::C, Coherence::Ownership), async |world, pods| {
        let (key, owner) = (key_at(&pods[0]), &pods[1]);
        for id in 1..=5 {
            put(owner, &key, id).await;
            assert_eq!(get(owner, &key).await.id, id);
        }
        assert_eq!(
            (count(world, "dirty_messages_total{own}"), count(world, "record_messages_total{get}")),
            (1, 0)
        );

        assert_eq!(get(&pods[2], &key).await.id, 5);
        assert!(world.until(TERM, || world.bucket.lock().current(&key).id == 5).await.is_some());

        assert_eq!(put(owner, &key, 6).await, Written::Delayed);
        kill(world, owner).await;
        assert_eq!(get(&pods[2], &key).await.id, 6);
        assert_eq!((count(world, "ownership_bailouts_total"), count(world, "lost_writes_total")), (1, 0));
    });
}

#[test]
fn a_backlog_that_takes_most_of_the_grace_period_is_still_flushed() {
    let time_to_stop = |grace| {
        World::run(write_back(), async |world| {
            let pods = world.start_ring(3, 16 << 20).await;
            for number in 0..1500 {
                assert_eq!(put(&pods[number % 3], &key(number), 1).await, Written::Delayed);
            }
            let start = world.now();
            let flushed = world.until(grace * 2, || world.bucket.lock().commits.len() == 1500);
            let stopped = join_all(pods.iter().map(|pod| world.terminate(pod, grace)));
            futures::future::join(flushed, stopped)
                .await
                .0
                .unwrap_or_else(|| panic!("lost by {:?}", world.now() - start))
        })
    };
    time_to_stop(time_to_stop(TERM * 100) * 7 / 4);
}

#[test]
fn writers_that_outrun_the_origin_lose_nothing_if_members_know_their_grace_period() {
    const WRITES: usize = 6000;
    let grace = Duration::from_secs(1);
    let lost = |is_told: bool| {
        World::run(write_back(), async |world| {
            let pods = world.start_ring(3, 64 << 20).await;
            pods.iter().filter(|_| is_told).for_each(|pod| pod.member.set_grace(grace));
            let writer = async |first: usize| {
                for number in (first..WRITES).step_by(96) {
                    assert!(put(&pods[first % 3], &key(number), 1).await.is_acknowledged());
                }
            };
            join_all((0..96).map(writer)).await;
            // Far more than is allowed before the origin has been seen at work.
            assert!(count(world, "delayed_writes_total{accepted}") > WRITES as u64 / 4);
            join_all(pods.iter().map(|pod| world.terminate(pod, grace))).await;
            WRITES - world.bucket.lock().commits.len()
        })
    };
    assert_eq!(lost(true), 0);
    assert!(lost(false) > 0);
}

#[test]
fn an_origin_that_has_taken_nothing_is_trusted_with_few_bytes() {
    on_ring(1, at_level(FaultTolerance::A, Coherence::Ownership), async |world, pods| {
        pods[0].member.set_grace(Duration::from_secs(1));
        cut_from_origin(world, pods);
        let mut delayed = Vec::new();
        for number in 0..4 {
            let version = Version::object(number as WriteId + 1, 150 << 10);
            delayed.push(write(&pods[0], key(number), version).await == Written::Delayed);
        }
        assert_eq!(delayed, [true, true, false, false]);
    });
}

#[test]
fn the_listing_of_unflushed_keys_has_each_once_and_in_order() {
    World::run(write_back(), async |world| {
        let pods = world.start_ring(2, 16 << 20).await;
        let mut written: Vec<_> = (0..700).map(key).collect();
        join_all(written.iter().map(|key| put(&pods[0], key, 1))).await;
        let listed = pods[1].run(|pod| async move {
            let mut keys = Vec::new();
            loop {
                let page = pod.member.unflushed("", keys.last()).await.unwrap();
                if page.is_empty() {
                    return keys;
                }
                keys.extend(page.into_iter().map(|it| it.key));
            }
        });
        written.sort();
        assert_eq!(listed.await.unwrap(), written);
    });
}

#[test]
fn only_a_refused_write_is_discarded_and_it_never_comes_back() {
    for coherence in Coherence::ALL {
        on_ring(4, at_level(FaultTolerance::C, coherence), async |world, pods| {
            let discard = async |key: &ObjectKey| {
                let key = key.clone();
                pods[2].run(|pod| async move { pod.member.discard(&key).await }).await.unwrap()
            };
            let key = key_at(&pods[0]);
            put(&pods[1], &key, 1).await;
            assert_eq!(discard(&key).await, Ok(Discard::AtOrigin));

            assert_eq!(put(&pods[1], &key, 2).await, Written::Delayed);
            assert_eq!(get(&pods[3], &key).await.id, 2);
            world.bucket.lock().is_read_only = true;
            assert_eq!(discard(&key).await, Ok(Discard::Discarded));
            world.bucket.lock().is_read_only = false;
            assert_eq!(get(&pods[3], &key).await.id, 1);

            kill(world, &pods[0]).await;
            flush(&pods[1]).await;
            assert_eq!((get(&pods[1], &key).await.id, count(world, "lost_writes_total")), (1, 1));
        });
    }
}

#[test]
fn the_last_member_counts_the_writes_that_it_takes_with_it() {
    on_ring(1, at_level(FaultTolerance::A, Coherence::Invalidate), async |world, pods| {
        delay_all(&pods[0]).await;
        world.bucket.lock().is_read_only = true;
        assert!(!world.terminate(&pods[0], TERM * 20).await);
        assert_eq!(count(world, "lost_writes_total"), KEYS as u64);
    });
}

#[test]
fn puts_that_may_not_merge_each_reach_the_origin() {
    for coherence in Coherence::ALL {
        on_ring(3, at_level(FaultTolerance::C, coherence), async |world, pods| {
            let put = async |number: usize| {
                let put = move |pod: Arc<Pod>| async move {
                    pod.put_merging(&key(0), version(number), false).await
                };
                pods[number / 2 % 3].run(put).await.unwrap()
            };
            assert_eq!(put(0).await, Written::Delayed);
            assert!(put(1).await.is_acknowledged());
            assert!(join_all((2..12).map(put)).await.iter().all(Written::is_acknowledged));
            flush(&pods[0]).await;
            assert_eq!(world.bucket.lock().commits[&key(0)].len(), 12);
        });
    }
}
