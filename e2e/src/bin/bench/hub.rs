//! The stock Hugging Face client's `snapshot_download`, through a cold ring and straight from the hub.

use std::fs;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use aws_lc_rs::digest::{Context, SHA256};
use coopcache_e2e::hub::{File, Host, Hub, Stock};
use coopcache_e2e::{Ring, content};
use coopcache_mesh::memory::resident_limit;
use serde_json::json;

use crate::machine;
use crate::report::{COOPCACHE, Goal, Table};
use crate::rig::{DIRECT, KIB, MIB, Rig, SLOW_LATENCY, size_name};

const MODEL: &str = "acme/model";
const CONNECTION_RATE: u64 = 80_000_000;
const TOTAL_RATE: u64 = 50 << 20;
const MEMORY: u64 = 256 << 20;

/// A hub with one model: its weights, a tokenizer and five small files.
struct Scene {
    hub: Hub,
    stock: Stock,
    weights: Vec<(String, File)>,
}

impl Scene {
    async fn new(shards: u64, size: usize) -> Self {
        let (hub, stock) = (Hub::start().await, Stock::version(Stock::NEW));
        let shard = |number| (format!("{number}.safetensors"), File::generated(number, size as u64));
        let weights = Vec::from_iter((0..shards).map(shard));
        let small = (0..5).map(|number| (format!("{number}.json"), File::small(content(number, KIB))));
        let tokenizer = ("tokenizer.json".into(), File::small(content(5, 2 * MIB)));
        hub.commit(MODEL, "main", small.chain([tokenizer]).chain(weights.clone()));
        Self { hub, stock, weights }
    }

    async fn ring(&self, rig: &Rig, members: usize) -> Ring {
        let hub = json!({"endpoint": self.hub.endpoint()});
        let spec = json!({"origin": null, "huggingFace": hub, "memory": MEMORY.to_string()});
        Ring::builder().program(&rig.program).members(members).spec(spec).start().await
    }

    /// Checks the weights, and returns the seconds until the last client had them.
    async fn download(&self, endpoints: &[String]) -> f64 {
        self.hub.reset();
        let snapshots = self.stock.snapshots(endpoints, MODEL).await;
        for snapshot in &snapshots {
            for (name, file) in &self.weights {
                assert_eq!(Some(sha256(&snapshot.folder.join(name))), file.sha256, "{name} came wrong");
            }
        }
        snapshots.iter().map(|snapshot| snapshot.took).max().unwrap_or_default().as_secs_f64()
    }

    fn copies(&self) -> f64 {
        self.hub.storage_bytes() as f64 / self.weights.iter().map(|(_, file)| file.size as f64).sum::<f64>()
    }

    /// Each round has a new ring, with a member for each client and at least three.
    async fn race(&self, rig: &Rig, title: String, clients: usize, rounds: usize) -> Table {
        let mut table = Table::new(title, &["seconds", "copies from storage", "API requests"]);
        for _ in 0..rounds {
            let ring = self.ring(rig, clients.max(3)).await;
            let direct = vec![self.hub.endpoint(); clients];
            for (name, endpoints) in [(DIRECT, direct), (COOPCACHE, endpoints(&ring, clients))] {
                let seconds = self.download(&endpoints).await;
                table.add(name, &[seconds, self.copies(), self.hub.seen(Host::Api).len() as f64]);
            }
        }
        table
    }
}

fn endpoints(ring: &Ring, clients: usize) -> Vec<String> {
    ring.members[..clients].iter().map(|member| member.s3.endpoint() + "/_hf").collect()
}

fn sha256(path: &Path) -> String {
    let mut file = fs::File::open(path).expect("a downloaded file");
    let (mut hash, mut buffer) = (Context::new(&SHA256), vec![0; MIB]);
    while let len @ 1.. = file.read(&mut buffer).expect("a readable file") {
        hash.update(&buffer[..len]);
    }
    hex::encode(hash.finish())
}

pub async fn one_client(rig: &Rig) -> Vec<Table> {
    let hubs = [
        ("30 ms away at 80 MB/s a connection", SLOW_LATENCY, Some(CONNECTION_RATE)),
        ("on loopback", Duration::ZERO, None),
    ];
    let mut tables = Vec::new();
    // The client fetches shards side by side, but one file on one connection.
    for shards in [1, 4] {
        let size = rig.pick(512, 128) * MIB / shards;
        let scene = Scene::new(shards as u64, size).await;
        for (place, latency, rate) in hubs {
            scene.hub.set(|settings| (settings.latency, settings.connection_rate) = (latency, rate));
            let title = format!("One cold client, {shards} × {}, from a hub {place}", size_name(size));
            let mut table = scene.race(rig, title, 1, rig.pick(5, 1)).await;
            table.judge("Time over direct's", table.ratio(COOPCACHE, DIRECT, 0), Goal::AtMost(1.1));
            tables.push(table);
        }
    }
    tables
}

pub async fn eight_clients(rig: &Rig) -> Table {
    let size = rig.pick(256, 128) * MIB;
    let scene = Scene::new(1, size).await;
    scene.hub.set(|settings| (settings.latency, settings.total_rate) = (SLOW_LATENCY, Some(TOTAL_RATE)));
    let title = format!("Eight cold clients, {}, from a hub 30 ms away at 50 MiB/s in all", size_name(size));
    let mut table = scene.race(rig, title, 8, rig.pick(3, 1)).await;
    table.judge("Times sooner than direct", table.ratio(DIRECT, COOPCACHE, 0), Goal::AtLeast(5.0));
    table.judge("Copies from storage", table.median(COOPCACHE, 1), Goal::AtMost(1.05));
    table.judge("API requests over one client's", 8.0 * table.ratio(COOPCACHE, DIRECT, 2), Goal::AtMost(2.0));
    table
}

pub async fn memory(rig: &Rig) -> Table {
    let gibibytes = rig.pick(10, 2);
    let scene = Scene::new(1, gibibytes << 30).await;
    let ring = scene.ring(rig, 3).await;
    let seconds = scene.download(&endpoints(&ring, 1)).await;
    let peaks =
        Vec::from_iter(ring.members.iter().map(|member| machine::peak_resident(member.process.pid())));
    let [own, peers, bound] =
        [peaks[0], peaks[1].max(peaks[2]), resident_limit(MEMORY)].map(|bytes| bytes as f64 / MIB as f64);
    let columns = &["peak MiB of its member", "of another", "bound", "seconds", "copies from storage"];
    let mut table =
        Table::new(format!("One cold client, a file of {gibibytes} GiB, members of 256 MiB"), columns);
    table.add(COOPCACHE, &[own, peers, bound, seconds, scene.copies()]);
    table.judge("Peak over the bound", own.max(peers) / bound, Goal::AtMost(1.0));
    table
}
