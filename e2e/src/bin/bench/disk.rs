//! The disk tier: its hits beside `fio` and nginx, and what a large index costs. It needs root, for cgroups.

use std::time::Instant;

use coopcache_e2e::{Client, Ring, eventually};
use coopcache_mesh::memory::resident_limit;
use futures::{StreamExt, stream};
use serde_json::{Value, json};

use crate::machine::{MemoryLimit, Pinned, cpu_time};
use crate::peers::Peer;
use crate::report::{Goal, Table};
use crate::rig::{KIB, MIB, Objects, Rig, size_name};
use crate::wrk;

const MEMORY: usize = 64 * MIB;
const CONNECTIONS: u32 = 32;
const DISK: &str = "coopcache, disk";
const IN_MEMORY: &str = "coopcache, memory";
const NGINX: &str = "nginx";
const FIO: &str = "fio";

async fn read_all(client: &Client, objects: &Objects) {
    stream::iter(0..objects.count)
        .for_each_concurrent(8, async |number| _ = objects.read(client, number).await)
        .await;
}

async fn warm(rig: &Rig, ring: &Ring, objects: &Objects) {
    let mut command = tokio::process::Command::new(&rig.program);
    command.args([
        "warm",
        &format!("s3://test/{}", objects.prefix),
        "--admin",
        &ring.members[0].admin.address.to_string(),
    ]);
    let output = command.output().await.expect("a command that runs");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// MiB a second, for direct random reads with as many in flight as `wrk` has.
async fn fio(rig: &Rig, file: &std::path::Path, size: usize, seconds: u32) -> f64 {
    let mut command = tokio::process::Command::new("fio");
    command.args(
        "--name=bench --rw=randread --direct=1 --ioengine=libaio --size=1g --time_based --output-format=json"
            .split(' '),
    );
    command.args([
        format!("--bs={size}"),
        format!("--iodepth={CONNECTIONS}"),
        format!("--runtime={seconds}"),
    ]);
    let output = {
        let _pinned = Pinned::to(rig.cores.servers);
        command.arg("--filename").arg(file).output()
    };
    let report: Value =
        serde_json::from_slice(&output.await.expect("a fio that runs").stdout).expect("a report");
    report["jobs"][0]["read"]["bw_bytes"].as_f64().expect("a rate") / MIB as f64
}

/// A gibibyte is read round and round, by servers that have a container's usual limit for 64Mi.
pub async fn hits(rig: &Rig) -> Vec<Table> {
    let (mut tables, file) = (Vec::new(), rig.new_folder().join("fio"));
    for size in [MIB, 64 * KIB] {
        let objects = rig.objects(&format!("disk-{size}"), rig.pick(1024, 512) * MIB / size, size);
        let few = rig.objects(&format!("memory-{size}"), MEMORY / 2 / size, size);
        let limits = [(); 2].map(|()| MemoryLimit::new(resident_limit(MEMORY as u64)));
        let (proxy, pinned) = (rig.proxy().await, Pinned::to(rig.cores.servers));
        let spec = json!({"memory": MEMORY.to_string()});
        let on_disk = rig.ring(1).spec(spec.clone()).disks(Some("2Gi")).start().await;
        let in_memory = rig.ring(1).spec(spec).start().await;
        let nginx = Peer::nginx_on_disk(rig, proxy.address).await;
        drop(pinned);
        limits[0].confine(on_disk.members[0].process.pid());
        limits[1].confine(nginx.process.pid());
        warm(rig, &on_disk, &objects).await;
        read_all(&in_memory.members[0].s3, &few).await;
        read_all(&nginx.client, &objects).await;
        on_disk.proxy.reset();
        proxy.reset();

        let mut table = Table::new(format!("Hits of {} from disk", size_name(size)), &["MiB a second"]);
        let seconds = rig.pick(3, 1);
        let rate = async |client: &Client, objects| {
            let run = wrk::run(rig, client.address, objects, CONNECTIONS, seconds).await;
            (run.requests * size as f64 / MIB as f64, run.micros / 1e6)
        };
        for _ in 0..3 {
            // Only what came from the disk counts, though the hits in memory took some of the time.
            let before = on_disk.sum("disk_read_bytes_total").await;
            let (_, took) = rate(&on_disk.members[0].s3, &objects).await;
            table.add(DISK, &[(on_disk.sum("disk_read_bytes_total").await - before) / MIB as f64 / took]);
            for (name, client, objects) in
                [(IN_MEMORY, &in_memory.members[0].s3, &few), (NGINX, &nginx.client, &objects)]
            {
                let (moved, took) = rate(client, objects).await;
                table.add(name, &[moved / took]);
            }
            table.add(FIO, &[fio(rig, &file, size, seconds).await]);
        }
        assert_eq!((on_disk.proxy.traffic().gets, proxy.traffic().gets), (0, 0), "some reads were misses");
        let ceiling = table.median(FIO, 0).min(table.median(IN_MEMORY, 0));
        table.judge(
            "Over the lesser of fio and a memory hit",
            table.median(DISK, 0) / ceiling,
            Goal::AtLeast(0.8),
        );
        table.judge("Peak memory over the limit", limits[0].peak_share(), Goal::AtMost(1.0));
        tables.push(table);
    }
    tables
}

/// A member with a million blocks of 4 KiB on disk, and one with a tenth as many, are killed and restarted.
pub async fn index(rig: &Rig) -> Table {
    const BLOCK: usize = 4 * KIB;
    const PER_OBJECT: usize = 4000;
    const READS: usize = 10_000;
    const NAMES: [&str; 2] = ["coopcache, a million", "coopcache, a tenth"];
    let columns = &["ms until it serves", "ms until it is warm", "CPU µs a hit", "index MiB"];
    let (mut table, mut contenders) = (Table::new("Blocks on disk", columns), Vec::new());
    for (name, count) in NAMES.into_iter().zip([250, 25]) {
        let objects = rig.objects(&format!("index-{count}"), count, PER_OBJECT * BLOCK);
        let ring = rig.ring(1).spec(json!({"blockSize": "4Ki"})).disks(Some("8Gi")).start().await;
        warm(rig, &ring, &objects).await;
        contenders.push((name, objects, ring));
    }
    for _ in 0..3 {
        for (name, objects, ring) in &mut contenders {
            let blocks = objects.count * PER_OBJECT;
            let is_warm = async |ring: &Ring| ring.sum("disk_blocks").await >= blocks as f64;
            eventually("all blocks are on disk", async || is_warm(ring).await).await;
            ring.members[0].process.kill();
            let started = Instant::now();
            ring.members[0].restart().await;
            objects.read_range(&ring.members[0].s3, 0, 0, BLOCK).await;
            let serves = started.elapsed();
            eventually("it is warm", async || is_warm(ring).await).await;
            let warm = started.elapsed();
            ring.steady().await;

            // Memory is empty and no block is read twice, so each read is a hit from disk.
            let (member, objects) = (&ring.members[0], &*objects);
            let read = async |at: usize| {
                _ = objects.read_range(&member.s3, at / PER_OBJECT, at % PER_OBJECT * BLOCK, BLOCK).await
            };
            stream::iter((0..blocks).step_by(PER_OBJECT)).for_each(read).await;
            ring.proxy.reset();
            let before = cpu_time(&[member.process.pid()]);
            stream::iter((0..READS).map(|read| read * 7919 % blocks)).for_each_concurrent(8, read).await;
            let cpu = cpu_time(&[member.process.pid()]).saturating_sub(before);
            assert_eq!(ring.proxy.traffic().gets, 0, "some reads were misses");
            let index = member.metrics().await.sum_where("memory_used_bytes", "disk_index") / MIB as f64;
            table.add(
                name,
                &[
                    serves.as_secs_f64() * 1e3,
                    warm.as_secs_f64() * 1e3,
                    cpu.as_secs_f64() * 1e6 / READS as f64,
                    index,
                ],
            );
        }
    }
    table.judge("Milliseconds until it serves", table.median(NAMES[0], 0), Goal::AtMost(200.0));
    table.judge("Milliseconds until it is warm", table.median(NAMES[0], 1), Goal::AtMost(5000.0));
    table.judge(
        "A hit's CPU over that with a tenth as many",
        table.ratio(NAMES[0], NAMES[1], 2),
        Goal::AtMost(1.3),
    );
    table
}
