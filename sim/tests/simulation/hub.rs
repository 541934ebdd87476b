//! What the mesh does for a model hub: notes, files named by their hash, and purges.

use std::sync::Arc;

use bytes::Bytes;
use coopcache_mesh::membership::RingState;
use coopcache_mesh::spec::{HUB_AGEING, HUB_FIXED, HuggingFace, Placement, Preload, Revalidate};
use coopcache_mesh::view::Role;
use coopcache_mesh::{Content, KeyHash, Moment, ObjectKey, Want};
use coopcache_sim::faults::{TERM, key};
use coopcache_sim::world::{Pod, PodSpec, Setting, Version, World};
use futures::future::join_all;

use crate::disk::{OBJECT, replace, ring, setting, start};
use crate::membership::get;

const NOTES: u64 = 20;

fn with_hub(seed: u64, placement: Placement) -> Setting {
    let mut setting = setting(seed, placement);
    let revalidate_after = Some(Revalidate::After(TERM));
    setting.spec.hugging_face = Some(HuggingFace { revalidate_after, ..HuggingFace::default() });
    setting
}

async fn keep_notes(pod: &Arc<Pod>, stamp: u64, text: &'static str) {
    let keep = async move |pod: Arc<Pod>| {
        (0..NOTES).for_each(|number| pod.member.keep_note(KeyHash(number << 58), stamp, text.as_bytes()));
    };
    pod.run(keep).await.unwrap();
}

async fn expect_notes(pod: &Arc<Pod>, text: &'static str, when: &str) {
    for number in 0..NOTES {
        let note = pod.run(async move |pod| pod.member.newest_note(KeyHash(number << 58)).await);
        assert_eq!(note.await.unwrap(), Some(Bytes::from(text)), "note {number}, {when}");
    }
}

#[test]
fn the_newest_note_is_found_through_joins_and_restarts_under_every_placement() {
    for (seed, placement) in (0..).zip(Placement::ALL) {
        World::run(with_hub(seed, placement), async |world| {
            let mut pods = ring(world, &[4096, 4096, 4096]).await;
            keep_notes(&pods[0], 2, "new").await;
            world.sleep(TERM / 4).await;
            // A member that is late to hear of the change.
            keep_notes(&pods[1], 1, "old").await;
            let newcomer = start(world, None);
            world.steady().await;
            expect_notes(&newcomer, "new", &format!("after a join under {placement}")).await;

            keep_notes(&pods[2], 3, "newest").await;
            world.sleep(TERM / 4).await;
            pods.push(newcomer);
            let pods = replace(world, &pods).await;
            expect_notes(&pods[0], "newest", &format!("after a restart under {placement}")).await;
            let absent = pods[0].run(async |pod| pod.member.newest_note(KeyHash(1)).await);
            assert_eq!(absent.await.unwrap(), None);
        });
    }
}

#[test]
fn a_note_is_found_while_it_moves_to_a_new_home() {
    for seed in 0..8 {
        World::run(with_hub(seed, Placement::Adaptive), async |world| {
            let pods = ring(world, &[0]).await;
            keep_notes(&pods[0], 1, "kept").await;
            world.sleep(TERM / 4).await;
            let newcomer = start(world, None);
            let look = async |pod: Arc<Pod>| {
                let has_joined = |state: &RingState| state.ring.view.homes().count() == 2;
                pod.member.membership().wait_for(Moment::NEVER, has_joined).await;
                for _ in 0..20 {
                    let notes = (0..NOTES).map(|number| pod.member.newest_note(KeyHash(number << 58)));
                    if join_all(notes).await.contains(&None) {
                        return false;
                    }
                }
                true
            };
            assert_eq!(newcomer.run(look).await, Some(true), "seed {seed}");
        });
    }
}

/// Reads a file as if the key `number` had it, and returns how many bytes the origin sent.
async fn read(world: &World, pod: &Arc<Pod>, number: usize, content: &Content) -> u64 {
    let (before, content) = (world.bucket.lock().bytes_sent, content.clone());
    let read = async move |pod: Arc<Pod>| {
        let mut download = pod.member.read_content(&key(number), content, &Want::Bytes(0..u64::MAX));
        download.select(0..OBJECT as u64);
        let mut len = 0;
        while let Some(chunk) = download.next().await.unwrap() {
            len += chunk.bytes.len();
        }
        len
    };
    assert_eq!(pod.run(read).await, Some(OBJECT));
    world.sleep(TERM / 4).await;
    world.bucket.lock().bytes_sent - before
}

#[test]
fn keys_with_one_hash_share_blocks_until_those_are_purged() {
    for placement in Placement::ALL.into_iter().filter(|&it| it != Placement::Isolated) {
        World::run(with_hub(0, placement), async |world| {
            let pods = ring(world, &[4096, 0, 4096]).await;
            let version = Version::object(900, OBJECT);
            (0..2).for_each(|number| world.write_outside(&key(number), version.clone()));
            let hash = version.object.unwrap().0;
            let content = Content::by_hash(&world.spec(), hash, OBJECT as u64);
            assert_eq!(read(world, &pods[0], 0, &content).await, OBJECT as u64, "{placement}");
            assert_eq!(read(world, &pods[1], 1, &content).await, 0, "{placement}");

            let purged = content.clone();
            pods[1].run(async move |pod| pod.member.purge(&purged).await).await.unwrap();
            assert_eq!(read(world, &pods[2], 1, &content).await, OBJECT as u64, "{placement}");
        });
    }
}

#[test]
fn only_what_a_hub_says_of_a_branch_ages() {
    let mut setting = with_hub(0, Placement::Adaptive);
    setting.spec.origin.revalidate_after = Some(Revalidate::After(TERM * 100));
    World::run(setting, async |world| {
        let pods = ring(world, &[0, 0]).await;
        let keys = [HUB_FIXED, HUB_AGEING].map(|start| ObjectKey::from_path(&format!("{start}a")));
        for (id, expected) in [(1, [1, 1]), (2, [1, 2])] {
            keys.iter().for_each(|key| world.write_outside(key, Version::object(id, 10)));
            world.sleep(TERM * 2).await;
            assert_eq!([get(&pods[0], &keys[0]).await.id, get(&pods[1], &keys[1]).await.id], expected);
        }
    });
}

#[test]
fn a_member_of_the_first_release_holds_the_hub_back_but_leaves_its_address() {
    let mut setting = with_hub(0, Placement::Adaptive);
    setting.spec.preload = vec![Preload { repository: Some("acme/model".into()), ..Preload::default() }];
    World::run(setting, async |world| {
        let member = ring(world, &[0]).await[0].member.clone();
        let state =
            || (member.caches_hub(), member.spec().preload.len(), member.spec().hugging_face.is_some());
        assert_eq!(state(), (true, 1, true));
        let old = world.start_first_release_pod(PodSpec { node: 1, role: Role::Home, memory: 1 << 20 });
        world.steady().await;
        assert_eq!(state(), (false, 0, true));
        world.terminate(&old, TERM * 10).await;
        assert!(world.until(TERM * 10, || state() == (true, 1, true)).await.is_some());
    });
}
