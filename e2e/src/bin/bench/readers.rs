//! Whole jobs of four readers, against a slow origin. Every run starts with empty caches.

use std::fs;

use coopcache_e2e::{BUCKET, Client};
use futures::future::join_all;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_pcg::Pcg64;
use serde::Deserialize;
use serde_json::json;
use tokio::process::Command;

use crate::peers::Peer;
use crate::report::{COOPCACHE, Goal, Table};
use crate::rig::{DIRECT, KIB, MIB, Rig, size_name, slow_down, timed};

const READERS: usize = 4;
const PASSES: u64 = 3;
const NGINX: &str = "nginx for each reader";
const QUERIES: &str = include_str!("queries.py");

struct Job {
    title: String,
    /// Of each reader's cache.
    memory: usize,
    data: usize,
    reads_ranges: bool,
}

impl Job {
    /// `run` gets a client for each reader, and returns the seconds that the job took.
    async fn race(self, rig: &Rig, run: impl AsyncFn(Vec<&Client>) -> f64) -> Table {
        let title = format!("{}, {} a cache", self.title, size_name(self.memory));
        let mut table = Table::new(title, &["seconds", "origin bytes over the data's"]);
        for _ in 0..rig.pick(3, 1) {
            let mut add =
                |name, seconds, sent: u64| table.add(name, &[seconds, sent as f64 / self.data as f64]);
            let ring = rig.ring(READERS).spec(json!({"memory": self.memory.to_string()})).start().await;
            slow_down(&ring.proxy);
            let seconds = run(ring.members.iter().map(|member| &member.s3).collect()).await;
            add(COOPCACHE, seconds, ring.proxy.reset().downloaded);
            drop(ring);

            let proxy = rig.proxy().await;
            slow_down(&proxy);
            let start = |_| Peer::nginx_sidecar(rig, proxy.address, self.memory, self.reads_ranges);
            let peers = join_all((0..READERS).map(start)).await;
            let seconds = run(peers.iter().map(|peer| &peer.client).collect()).await;
            add(NGINX, seconds, proxy.reset().downloaded);
            drop(peers);

            let seconds = run(vec![&Client::new(proxy.address); READERS]).await;
            add(DIRECT, seconds, proxy.reset().downloaded);
        }
        table
    }
}

/// As in data-parallel training: each pass shuffles the samples and deals them out to the workers.
pub async fn epochs(rig: &Rig) -> Table {
    let (memory, size) = (rig.pick(64, 32) * MIB, 768 * KIB);
    let objects = rig.objects("samples", 3 * memory / size, size);
    let run = async |clients: Vec<&Client>| {
        let mut millis = 0.0;
        for pass in 0..PASSES {
            let mut order: Vec<_> = (0..objects.count).collect();
            order.shuffle(&mut Pcg64::seed_from_u64(pass));
            let workers = order.chunks(objects.count / READERS).zip(&clients).map(async |(share, client)| {
                for &number in share {
                    objects.read(client, number).await;
                }
            });
            millis += timed(join_all(workers)).await.1;
        }
        millis / 1e3
    };
    let title = format!("Three shuffled passes over {}", size_name(3 * memory));
    let mut table = Job { title, memory, data: 3 * memory, reads_ranges: false }.race(rig, run).await;
    table.judge("Times faster than nginx", table.ratio(NGINX, COOPCACHE, 0), Goal::AtLeast(2.0));
    table.judge("Origin bytes over the data's", table.median(COOPCACHE, 1), Goal::AtMost(1.1));
    table
}

#[derive(Deserialize)]
struct Queried {
    seconds: f64,
    results: String,
}

/// The readers take turns, as analysts do. At once, they would measure how many cores DuckDB has.
pub async fn duckdb(rig: &Rig) -> Table {
    let folder = rig.new_folder();
    python(rig, &["generate", &folder.to_string_lossy(), rig.pick("1000000", "300000")]).await;
    let (mut urls, mut data) = (Vec::new(), 0);
    for file in fs::read_dir(&folder).expect("a folder").map(|file| file.expect("a file")) {
        let (key, body) = (file.file_name().display().to_string(), fs::read(file.path()).expect("a file"));
        data += body.len();
        urls.push(format!("s3://{BUCKET}/{key}"));
        rig.origin.put(&key, body);
    }
    let expected = Mutex::new(None);
    let run = async |clients: Vec<&Client>| {
        let mut seconds = 0.0;
        for client in clients {
            let output = python(rig, &["query", &client.address.to_string(), &urls.join(",")]).await;
            let queried: Queried = serde_json::from_slice(&output).expect("a time and results");
            assert_eq!(*expected.lock().get_or_insert_with(|| queried.results.clone()), queried.results);
            seconds += queried.seconds;
        }
        seconds
    };
    let title = format!("Four DuckDB readers of {} of Parquet", size_name(data));
    Job { title, memory: rig.pick(64, 32) * MIB, data, reads_ranges: true }.race(rig, run).await
}

async fn python(rig: &Rig, arguments: &[&str]) -> Vec<u8> {
    let mut command = Command::new("python");
    command.args(["-c", QUERIES]).args(arguments).env("AWS_EC2_METADATA_DISABLED", "true");
    command.env("AWS_ACCESS_KEY_ID", &rig.origin.access_key);
    command.env("AWS_SECRET_ACCESS_KEY", &rig.origin.secret_key);
    let output = command.kill_on_drop(true).output().await.expect("a python that runs");
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "python needs duckdb and duckdb-extension-httpfs, and said: {errors}");
    output.stdout
}
