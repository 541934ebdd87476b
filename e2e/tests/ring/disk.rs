//! The disk tier, with real processes and real files.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use coopcache_e2e::{Member, Ring, content, eventually};
use futures::{StreamExt, stream};
use serde_json::{Value, json};

use crate::MIB;

type Objects = Vec<(String, Bytes)>;

async fn ring(members: usize, disk_size: &str, spec: Value) -> Ring {
    let builder = Ring::builder().members(members).disks(Some(disk_size));
    builder.spec(json!({"memory": "4Mi"})).spec(spec).start().await
}

/// Puts objects of these sizes at the origin.
fn objects(ring: &Ring, sizes: impl IntoIterator<Item = usize>) -> Objects {
    let objects =
        Vec::from_iter((0..).zip(sizes).map(|(seed, size)| (format!("k{seed}"), content(seed, size))));
    objects.iter().for_each(|(key, bytes)| ring.origin.put(key, bytes.clone()));
    objects
}

/// Reads and checks them, and returns the share of their bytes that the origin sent.
async fn pass(ring: &Ring, member: usize, objects: &Objects) -> f64 {
    ring.proxy.reset();
    let check = async |(key, bytes): &(String, Bytes)| {
        assert!(ring.members[member].s3.get(key).await.body == bytes, "{key}")
    };
    stream::iter(objects).for_each_concurrent(2, check).await;
    ring.proxy.traffic().downloaded as f64
        / objects.iter().map(|(_, bytes)| bytes.len()).sum::<usize>() as f64
}

async fn are_on_disk(ring: &Ring, objects: &Objects) -> bool {
    let blocks: usize = objects.iter().map(|(_, bytes)| bytes.len().div_ceil(MIB)).sum();
    ring.sum("disk_blocks").await >= blocks as f64
}

async fn written(ring: &Ring, objects: &Objects) {
    eventually("the blocks are on disk", async || are_on_disk(ring, objects).await).await;
}

/// Reads them until all are on disk. One pass may not do, since a disk that is behind skips blocks.
async fn fill(ring: &Ring, objects: &Objects) {
    let is_full = async || {
        pass(ring, 0, objects).await;
        are_on_disk(ring, objects).await
    };
    eventually("reads have filled the disk", is_full).await;
}

/// Removes a folder in which the member may be making a file.
async fn remove(folder: &Path) {
    eventually("the folder is removed", async || fs::remove_dir_all(folder).is_ok()).await;
}

async fn kill_and_restart(ring: &mut Ring, meanwhile: impl FnOnce(&Ring)) {
    ring.members.iter_mut().for_each(|member| member.process.kill());
    meanwhile(ring);
    for member in &mut ring.members {
        let loads = |member: &Member| member.process.log().matches("read the disk's index").count();
        let before = loads(member);
        member.restart().await;
        eventually("it has read its index", async || loads(member) > before).await;
    }
    ring.steady().await;
}

fn own_folder(ring: &Ring) -> PathBuf {
    files(&ring.path("disk-0")).into_iter().find(|path| path.is_dir()).unwrap()
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::from_iter(fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()));
    files.sort();
    files
}

async fn reports(ring: &Ring, words: &str) {
    let has_words =
        async || ring.members[0].status().await.problems.iter().any(|problem| problem.contains(words));
    eventually(&format!("the status says {words:?}"), has_words).await;
    assert_eq!(ring.sum("disk_healthy").await, 0.0);
}

#[tokio::test]
async fn six_times_the_memory_hits_through_other_members_and_after_all_are_killed() {
    let mut ring = ring(3, "64Mi", json!({})).await;
    let mut objects = objects(&ring, [12 * MIB + 5; 4].into_iter().chain([100_000; 252]));
    assert_eq!(pass(&ring, 0, &objects).await, 1.0);
    let again = pass(&ring, 1, &objects).await;
    assert!(again <= 0.05, "{again}");
    let bytes = ring.sum("disk_written_bytes_total").await / (72 * MIB) as f64;
    assert!((0.8..=1.2).contains(&bytes), "{bytes}");

    objects[4].1 = content(1000, 100_000);
    kill_and_restart(&mut ring, |ring| ring.origin.put(&objects[4].0, objects[4].1.clone())).await;
    let again = pass(&ring, 2, &objects).await;
    assert!(again > 0.0 && again <= 0.1, "{again}");
}

#[tokio::test]
async fn a_loop_a_quarter_larger_than_the_disks_mostly_hits_and_keeps_to_their_size() {
    let ring = ring(2, "32Mi", json!({"memory": "2Mi"})).await;
    let objects = objects(&ring, [2 * MIB; 40]);
    pass(&ring, 0, &objects).await;
    for member in [1, 0] {
        let again = pass(&ring, member, &objects).await;
        assert!(again <= 0.4, "{again}");
    }
    let used: u64 =
        files(&own_folder(&ring)).iter().filter_map(|file| Some(file.metadata().ok()?.len())).sum();
    assert!((16 * MIB..=32 * MIB).contains(&(used as usize)), "{used}");
}

#[tokio::test]
async fn a_hit_from_its_own_disk_is_local_and_a_small_one_reads_one_chunk() {
    let mut ring = ring(1, "64Mi", json!({})).await;
    let objects = objects(&ring, [3 * MIB]);
    fill(&ring, &objects).await;
    kill_and_restart(&mut ring, |_| ()).await;
    let answer =
        ring.members[0].s3.send("GET", "/test/k0", &[("range", "bytes=1200000-1200099")], "").await.unwrap();
    assert_eq!((answer.source(), &answer.body[..]), ("local", &objects[0].1[1_200_000..1_200_100]));
    assert_eq!(ring.sum("disk_read_bytes_total").await, 65_536.0);
}

#[tokio::test]
async fn a_preload_fills_the_disks() {
    let mut ring = ring(2, "64Mi", json!({})).await;
    let objects = objects(&ring, [20 * MIB, 20 * MIB, 1000]);
    ring.change_spec(json!({"preload": [{"bucket": "test"}]}));
    written(&ring, &objects).await;
    assert_eq!(pass(&ring, 1, &objects).await, 0.0);
}

#[tokio::test]
async fn a_preload_makes_up_for_a_disk_that_is_lost() {
    let spec = json!({"disk": {"size": "64Mi"}, "blockSize": "1Mi", "memory": "32Mi"});
    let mut ring = ring(3, "64Mi", spec).await;
    let objects = objects(&ring, [MIB; 48]);
    ring.change_spec(json!({"preload": [{"bucket": "test"}]}));
    written(&ring, &objects).await;
    // Copies in memory must not hide from the preload that no disk has their blocks.
    pass(&ring, 0, &objects).await;
    ring.members.pop().unwrap().process.kill();
    written(&ring, &objects).await;
    assert_eq!(pass(&ring, 1, &objects).await, 0.0);
}

#[tokio::test]
async fn damaged_and_vanished_files_cost_misses_and_show_in_the_status() {
    let mut ring = ring(1, "32Mi", json!({})).await;
    let objects = objects(&ring, [MIB; 12]);
    fill(&ring, &objects).await;
    kill_and_restart(&mut ring, |ring| {
        let slabs = Vec::from_iter(
            files(&own_folder(ring)).into_iter().filter(|file| file.extension().unwrap() == "slab"),
        );
        let mut bytes = Vec::from_iter(slabs.iter().map(|slab| fs::read(slab).unwrap()));
        bytes[0][500_000] ^= 1;
        bytes[1].truncate(1000);
        bytes.swap(2, 3);
        slabs.iter().zip(bytes).for_each(|(slab, bytes)| fs::write(slab, bytes).unwrap());
    })
    .await;
    assert_eq!(pass(&ring, 0, &objects).await, 4.0 / 12.0);
    reports(&ring, "corrupt").await;

    fill(&ring, &objects).await;
    remove(&own_folder(&ring)).await;
    reports(&ring, "vanished").await;
    eventually("it starts again", async || ring.sum("disk_blocks").await == 0.0).await;
    fill(&ring, &objects).await;

    remove(&ring.path("disk-0")).await;
    eventually("it is empty", async || ring.sum("disk_blocks").await == 0.0).await;
    assert!(pass(&ring, 0, &objects).await > 0.5);
}

#[tokio::test]
async fn files_are_private_and_those_of_others_are_neither_served_nor_removed() {
    let mut first = ring(1, "16Mi", json!({})).await;
    let (root, own) = (first.path("disk-0"), own_folder(&first));
    let foreign = [root.join("00000001.slab"), own.join("notes.txt"), own.join("1.slab")];
    foreign.iter().for_each(|file| fs::write(file, "mine").unwrap());
    let objects = objects(&first, [MIB; 24]);
    pass(&first, 0, &objects).await;
    first.members[0].process.terminate().await;
    for file in files(&own).iter().filter(|file| !foreign.contains(file)).chain([&own]) {
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o077, 0, "{file:?}");
    }

    // The same keys, with the same ETags, at another origin.
    let mut second = ring(0, "", json!({})).await;
    second.add_member(&["--disk", root.to_str().unwrap(), "--disk-size", "16Mi"]).await;
    second.steady().await;
    assert_eq!(pass(&second, 0, &self::objects(&second, [MIB; 24])).await, 1.0);
    assert!(foreign.iter().all(|file| fs::read(file).unwrap() == b"mine"));
}

#[tokio::test]
async fn a_disk_that_cannot_be_used_is_refused_with_the_reason() {
    let ring = ring(1, "16Mi", json!({})).await;
    fs::write(ring.path("file"), "").unwrap();
    for (flags, words) in [
        ("--disk disk-0 --disk-size 16Mi", "another process is using --disk disk-0"),
        ("--disk file --disk-size 16Mi", "cannot use --disk file: not a directory"),
        ("--disk file/below --disk-size 16Mi", "cannot use --disk file/below"),
        ("--disk new --disk-size 1Mi", "use 16Mi to 16Ti"),
        ("--disk new", "--disk-size <SIZE>"),
        ("--disk-size 1Gi", "--disk <DIR>"),
    ] {
        let ports = "--listen 127.0.0.1:0 --peer 127.0.0.1:0 --admin 127.0.0.1:0";
        let mut command = tokio::process::Command::from(coopcache_e2e::coopcache());
        command.args(format!("serve --join state/join.json {ports} {flags}").split(' '));
        let output = command.current_dir(ring.path("")).kill_on_drop(true).output().await.unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && error.contains(words), "{flags}: {error}");
    }
}
