//! What a rule's `keep` and `quota` make the ring hold.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::time::Duration;

use coopcache_mesh::blocks::{Holding, Portion};
use coopcache_mesh::spec::{CacheSpec, Keep, Placement, Quantity, Revalidate, Rule, Span};
use coopcache_mesh::view::Role;
use coopcache_mesh::{Content, ObjectKey, Scope, Want};
use coopcache_sim::faults::{BLOCK, TERM, key};
use coopcache_sim::world::{Disk, Life, Pod, PodSpec, Setting, Version, World};

use crate::membership::{get, plain, put, write_back};

const MIB: u64 = 1 << 20;
const NO_RULES: [u8; 0] = [];
/// Each member's memory, in blocks, unless a test says otherwise.
const MEMORY: u64 = 48;

/// Objects under one prefix.
#[derive(Clone, Copy)]
struct Set {
    prefix: &'static str,
    count: usize,
    size: usize,
}

const fn set(prefix: &'static str, count: usize, blocks: usize) -> Set {
    Set { prefix, count, size: blocks * BLOCK }
}

/// Two fifths of the memory of three members: one object that no member could hold, and small ones.
const MODELS: [Set; 2] = [set("models/large-", 1, 50), Set { prefix: "models/small-", count: 8, size: 1000 }];
/// More than three members' memory.
const FLOOD: Set = set("flood/", 20, 8);

impl Set {
    fn objects(self) -> impl Iterator<Item = (ObjectKey, Version)> {
        let object = move |number| {
            (key(format!("{}{number}", self.prefix)), Version::object(number as u64 + 1, self.size))
        };
        (0..self.count).map(object)
    }

    fn bytes(self) -> u64 {
        (self.count * self.size) as u64
    }
}

fn rule(prefix: &str, keep: Keep, quota: Option<u64>) -> Rule {
    Rule { bucket: "b".into(), prefix: prefix.into(), keep, quota: quota.map(Quantity), ..Rule::default() }
}

fn pin(prefix: &str) -> Rule {
    rule(prefix, Keep::Pinned, None)
}

fn setting(placement: Placement, rules: &[Rule]) -> Setting {
    let mut setting = plain();
    (setting.spec.placement, setting.spec.rules) = (Some(placement), rules.into());
    setting.spec.origin.revalidate_after = Some(Revalidate::Never);
    setting
}

async fn set_rules(world: &World, rules: &[Rule]) {
    world.set_spec(CacheSpec { rules: rules.into(), ..(*world.spec()).clone() });
    world.steady().await;
    world.sleep(TERM / 4).await;
}

/// Sizes are in blocks, and a disk of 0 is none.
fn start(world: &Arc<World>, memory: u64, disk: u64) -> Arc<Pod> {
    let spec = PodSpec { node: world.pods().len(), role: Role::Home, memory: memory * BLOCK as u64 };
    world.start_pod_on(spec, (disk > 0).then(|| Disk::new(&world.dice, disk * BLOCK as u64)))
}

/// Three members. Where memory is not pooled, one that is as large as three.
async fn ring(world: &Arc<World>, memory: u64, disk: u64) -> Vec<Arc<Pod>> {
    let (members, scale) = if world.spec().placement() == Placement::Isolated { (1, 3) } else { (3, 1) };
    let pods = (0..members).map(|_| start(world, memory * scale, disk * scale)).collect();
    world.steady().await;
    pods
}

fn store(world: &World, sets: &[Set]) {
    sets.iter().flat_map(|set| set.objects()).for_each(|(key, version)| world.write_outside(&key, version));
}

/// Reads and checks each object through the next member, and returns the share of their bytes that the origin sent.
async fn pass(world: &World, pods: &[Arc<Pod>], sets: &[Set]) -> f64 {
    let before = world.bucket.lock().bytes_sent;
    for ((key, version), pod) in sets.iter().flat_map(|set| set.objects()).zip(pods.iter().cycle()) {
        let response = get(pod, &key).await;
        assert!(response.is_complete() && response.is_from(&version), "{key:?}");
    }
    world.sleep(TERM / 4).await;
    (world.bucket.lock().bytes_sent - before) as f64 / sets.iter().map(|set| set.bytes()).sum::<u64>() as f64
}

/// Reads each object three times in a row, which no policy takes for a scan.
async fn flood(world: &World, pods: &[Arc<Pod>], set: Set) {
    store(world, &[set]);
    for (number, (key, _)) in set.objects().enumerate() {
        for turn in 0..3 {
            get(&pods[(number + turn) % pods.len()], &key).await;
        }
    }
    world.sleep(TERM / 4).await;
}

/// The sum over the members for the first rule.
fn held(world: &World, tier: fn(&Holding) -> u64) -> u64 {
    world.pods().iter().map(|pod| tier(&pod.member.holdings()[0])).sum()
}

/// What a rule that has reached its quota holds, with its blocks' overhead.
fn near(quota: u64) -> RangeInclusive<u64> {
    quota * 9 / 10..=quota + quota / 128
}

fn too_large(world: &World) -> Vec<u8> {
    let mut places = Vec::from_iter(world.pods().iter().flat_map(|pod| pod.member.report().pins_too_large));
    places.sort();
    places.dedup();
    places
}

#[test]
fn under_every_placement_a_pin_holds_from_the_next_read_until_it_is_removed() {
    for placement in Placement::ALL {
        World::run(setting(placement, &[]), async |world| {
            let pods = ring(world, MEMORY, 0).await;
            store(world, &MODELS);
            pass(world, &pods, &MODELS).await;
            set_rules(world, &[pin("models/")]).await;
            pass(world, &pods, &MODELS).await;
            flood(world, &pods, FLOOD).await;
            assert_eq!(pass(world, &pods, &MODELS).await, 0.0, "{placement}");
            assert_eq!(too_large(world), NO_RULES, "{placement}");

            set_rules(world, &[]).await;
            flood(world, &pods, set("later/", 30, 8)).await;
            assert!(pass(world, &pods, &MODELS).await > 0.3, "{placement}");
        });
    }
}

#[test]
fn pins_follow_their_blocks_when_members_come_and_go() {
    for placement in [Placement::Adaptive, Placement::NChance, Placement::Hscc, Placement::PgLru] {
        World::run(setting(placement, &[pin("models/")]), async |world| {
            let mut pods = ring(world, MEMORY, 0).await;
            store(world, &MODELS);
            pass(world, &pods, &MODELS).await;
            // The labels that move are then of an earlier edition.
            set_rules(world, &[pin("other/"), pin("models/")]).await;
            pods.push(start(world, MEMORY, 0));
            world.steady().await;
            assert!(world.terminate(&pods.remove(0), TERM * 10).await);
            world.steady().await;
            flood(world, &pods, FLOOD).await;
            assert_eq!(pass(world, &pods, &MODELS).await, 0.0, "{placement}");
        });
    }
}

#[test]
fn uploads_and_parts_of_blocks_are_pinned_and_nothing_is_kept_under_never() {
    const PART: Range<u64> = 5000..7000;
    for placement in [Placement::Adaptive, Placement::Hash, Placement::NChance, Placement::PgLru] {
        World::run(setting(placement, &[rule("tmp/", Keep::Never, None), pin("models/")]), async |world| {
            let pods = ring(world, MEMORY, 0).await;
            let (uploaded, sparse) = (set("models/uploaded-", 3, 4), set("models/sparse-", 6, 8));
            for (key, version) in uploaded.objects().chain(set("tmp/", 2, 2).objects()) {
                let written = pods[0].run(|pod| async move { pod.put(&key, version).await }).await;
                assert!(written.unwrap().is_acknowledged());
                world.sleep(TERM / 4).await;
            }
            assert_eq!(held(world, |it| it.memory_bytes), 0, "{placement}");
            store(world, &[sparse]);
            let read_parts = async |pod: &Arc<Pod>| {
                let before = world.bucket.lock().bytes_sent;
                for (key, _) in sparse.objects() {
                    pod.run(|pod| async move { pod.read(&key, Want::Bytes(PART)).await })
                        .await
                        .unwrap()
                        .unwrap();
                }
                world.bucket.lock().bytes_sent - before
            };
            assert_eq!(read_parts(&pods[1]).await, 6 * (PART.end - PART.start));
            flood(world, &pods, FLOOD).await;
            assert_eq!(
                (read_parts(&pods[2]).await, pass(world, &pods, &[uploaded]).await),
                (0, 0.0),
                "{placement}"
            );

            let (key, _) = sparse.objects().next().unwrap();
            let block = Content::new(&world.spec(), &key, "\"1\"".into(), sparse.size as u64).block(1);
            assert_eq!(pods.iter().map(|pod| pod.member.presence(&block).memory).max(), Some(Portion::Part));
        });
    }
}

#[test]
fn of_a_pin_that_is_too_large_three_quarters_of_the_pool_stay_and_it_is_reported_until_it_fits() {
    World::run(setting(Placement::Adaptive, &[pin("other/"), pin("models/")]), async |world| {
        let (mut pods, models) = (ring(world, MEMORY, 0).await, [set("models/", 18, 8)]);
        store(world, &models);
        pass(world, &pods, &models).await;
        assert_eq!(too_large(world), [1]);
        flood(world, &pods, FLOOD).await;
        let fetched = pass(world, &pods, &models).await;
        assert!((0.2..0.4).contains(&fetched), "{fetched}");
        assert_eq!(too_large(world), [1]);

        pods.push(start(world, 4 * MEMORY, 0));
        world.steady().await;
        pass(world, &pods, &models).await;
        assert_eq!(too_large(world), NO_RULES);
    });
}

#[test]
fn a_pin_that_nobody_reads_makes_way_for_a_new_one() {
    for disk in [0, 128] {
        let mut setting = setting(Placement::Hash, &[pin("models/")]);
        setting.spec.tuning.lease_term = Some(Span(TERM * 60));
        setting.spec.tuning.settling_time = None;
        World::run(setting, async |world| {
            let pods = [start(world, if disk == 0 { 128 } else { 32 }, disk)];
            world.steady().await;
            let [old, new] = ["models/old-", "models/new-"].map(|prefix| set(prefix, 9, 8));
            store(world, &[old, new]);
            pass(world, &pods, &[old]).await;
            world.sleep(Duration::from_secs(35 * 60)).await;
            pass(world, &pods, &[new]).await;
            flood(world, &pods, FLOOD).await;
            assert_eq!(pass(world, &pods, &[new]).await, 0.0, "with a disk of {disk}");
            assert_eq!(too_large(world), NO_RULES, "with a disk of {disk}");
        });
    }
}

#[test]
fn under_every_placement_a_quota_holds_with_its_copies_and_can_be_lowered() {
    const QUOTA: u64 = MIB + MIB / 4;
    for placement in Placement::ALL {
        let mut setting = setting(placement, &[rule("images/", Keep::Normal, Some(QUOTA))]);
        setting.spec.block_size = Some(Quantity(4 * BLOCK as u64));
        World::run(setting, async |world| {
            let (pods, tables) = (ring(world, 200, 0).await, [set("tables/", 6, 8)]);
            store(world, &tables);
            pass(world, &pods, &tables).await;
            flood(world, &pods, set("images/", 20, 32)).await;
            let is_near = |quota: u64| near(quota).contains(&held(world, |it| it.memory_bytes));
            assert!(is_near(QUOTA), "{placement}: {}", held(world, |it| it.memory_bytes));
            // One partition can be full while the rule is within its quota.
            assert!(pass(world, &pods, &tables).await == 0.0 || placement == Placement::PgLru, "{placement}");
            set_rules(world, &[rule("images/", Keep::Normal, Some(MIB))]).await;
            assert!(is_near(MIB), "{placement}");
        });
    }
}

#[test]
fn on_disks_a_pin_that_is_added_live_outlasts_a_flood_and_a_restart() {
    for placement in [Placement::Adaptive, Placement::NChance, Placement::Isolated] {
        World::run(setting(placement, &[]), async |world| {
            let pods = ring(world, 16, 96).await;
            store(world, &MODELS);
            pass(world, &pods, &MODELS).await;
            set_rules(world, &[pin("models/")]).await;
            assert_eq!(pass(world, &pods, &MODELS).await, 0.0, "{placement}");
            pods.iter().for_each(|pod| world.set_life(pod.pid(), Life::Dead));
            let pods = Vec::from_iter(pods.iter().map(|pod| world.restart(pod)));
            world.steady().await;
            world.sleep(TERM / 2).await;
            flood(world, &pods, set("flood/", 30, 8)).await;
            assert_eq!(pass(world, &pods, &MODELS).await, 0.0, "{placement}");
            assert_eq!(too_large(world), NO_RULES, "{placement}");

            let more = set("models/more-", 20, 8);
            flood(world, &pods, more).await;
            assert_eq!((too_large(world), pass(world, &pods, &MODELS).await), (vec![0], 0.0), "{placement}");
            set_rules(world, &[]).await;
            assert_eq!(too_large(world), NO_RULES, "{placement}");
            // What has been read from a disk makes way only for what is read again too.
            let later = [set("later/", 32, 8)];
            store(world, &later);
            for _ in 0..3 {
                pass(world, &pods, &later).await;
            }
            assert!(pass(world, &pods, &MODELS).await > 0.3, "{placement}");
        });
    }
}

#[test]
fn on_disks_a_quota_is_shared_by_their_sizes_and_can_be_lowered() {
    World::run(
        setting(Placement::Adaptive, &[rule("images/", Keep::Normal, Some(2 * MIB))]),
        async |world| {
            let (pods, tables) = ([200, 600].map(|disk| start(world, 32, disk)), [set("tables/", 20, 8)]);
            world.steady().await;
            store(world, &tables);
            pass(world, &pods, &tables).await;
            flood(world, &pods, set("images/", 30, 32)).await;
            assert_eq!(pass(world, &pods, &tables).await, 0.0);
            for quota in [2 * MIB, MIB * 3 / 2] {
                set_rules(world, &[rule("images/", Keep::Normal, Some(quota))]).await;
                for (pod, share) in pods.iter().zip([quota / 4, quota / 4 * 3]) {
                    let Holding { disk_bytes, quota_bytes, .. } = pod.member.holdings()[0];
                    assert_eq!(quota_bytes, Some(share));
                    assert!(near(share).contains(&disk_bytes), "{disk_bytes} of {share}");
                }
            }
        },
    );
}

#[test]
fn bytes_in_flight_leave_pins_alone() {
    const MIB_BLOCKS: usize = MIB as usize / BLOCK;
    let mut setting = setting(Placement::Adaptive, &[pin("models/")]);
    setting.spec.block_size = Some(Quantity(MIB));
    World::run(setting, async |world| {
        let pods = [start(world, 16 * MIB_BLOCKS as u64, 0)];
        world.steady().await;
        let (models, cold) = (set("models/", 1, 11 * MIB_BLOCKS), set("cold/", 1, 48 * MIB_BLOCKS));
        store(world, &[models, cold]);
        pass(world, &pods, &[models]).await;
        let (pod, (key, _)) = (&pods[0], cold.objects().next().unwrap());
        let read = |start: u64| {
            let key = key.clone();
            pod.run(
                move |pod| async move { pod.read(&key, Want::Bytes(start * MIB..(start + 1) * MIB)).await },
            )
        };
        let responses = futures::future::join_all((0..48).map(read)).await;
        assert!(responses.into_iter().all(|response| response.unwrap().unwrap().is_complete()));
        assert_eq!(pass(world, &pods, &[models]).await, 0.0);
    });
}

#[test]
fn uploads_leave_pins_alone() {
    let mut setting = setting(Placement::Adaptive, &[pin("models/")]);
    setting.spec.block_size = Some(Quantity(4 * BLOCK as u64));
    World::run(setting, async |world| {
        let (pods, models) = ([start(world, 64, 0)], [set("models/", 1, 44)]);
        world.steady().await;
        store(world, &models);
        pass(world, &pods, &models).await;
        let (large, small) = (set("large/", 1, 16), set("small/", 1, 4));
        for (key, version) in large.objects().chain(small.objects()) {
            let written = pods[0].run(|pod| async move { pod.put(&key, version).await }).await;
            assert!(written.unwrap().is_acknowledged());
            world.sleep(TERM / 4).await;
        }
        assert_eq!(pass(world, &pods, &[small, models[0]]).await, 0.0);
    });
}

#[test]
fn a_restart_on_a_full_disk_keeps_its_pins() {
    World::run(setting(Placement::Adaptive, &[pin("models/")]), async |world| {
        let pods = [start(world, 16, 128)];
        world.steady().await;
        store(world, &MODELS);
        pass(world, &pods, &MODELS).await;
        flood(world, &pods, FLOOD).await;
        world.set_life(pods[0].pid(), Life::Dead);
        let pods = [world.restart(&pods[0])];
        world.steady().await;
        world.sleep(TERM / 2).await;
        assert_eq!(pass(world, &pods, &MODELS).await, 0.0);
    });
}

#[test]
fn a_quota_of_one_block_for_each_home_is_filled() {
    let mut setting = setting(Placement::Hash, &[rule("images/", Keep::Normal, Some(3 * MIB))]);
    setting.spec.block_size = Some(Quantity(MIB));
    for disk in [0, 4096] {
        World::run(setting.clone(), async |world| {
            let (pods, images) = (ring(world, 2048, disk).await, [set("images/", 12, 256)]);
            store(world, &images);
            pass(world, &pods, &images).await;
            let tiers = [held(world, |it| it.memory_bytes), held(world, |it| it.disk_bytes)];
            assert_eq!(tiers.map(|bytes| bytes / MIB), [3, if disk == 0 { 0 } else { 3 }]);
        });
    }
}

#[test]
fn a_flushed_write_is_kept_under_its_rule() {
    let mut setting = write_back();
    setting.spec.rules = vec![rule("tmp/", Keep::Never, None), pin("models/")];
    World::run(setting, async |world| {
        let pods = ring(world, 256, 0).await;
        for name in ["tmp/a", "tmp/b", "models/a"] {
            assert!(put(&pods[0], &key(name), 1).await.is_acknowledged());
            let flush = pods[0].run(|pod| async move { pod.member.flush(Scope::Key(key(name))).await });
            flush.await.unwrap().unwrap();
        }
        world.sleep(TERM / 4).await;
        let is_held = |place: usize| pods.iter().any(|pod| pod.member.holdings()[place].memory_bytes > 0);
        assert_eq!([0, 1, 2].map(is_held), [false, true, false]);
    });
}
