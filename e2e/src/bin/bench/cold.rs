//! Reads of what no member holds, beside the same reads straight from the origin.

use std::time::Duration;

use coopcache_e2e::{Client, Fault, Proxy, Ring};
use futures::{StreamExt, stream};
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

use crate::report::{COOPCACHE, Goal, Table, percentile};
use crate::rig::{DIRECT, KIB, MIB, Objects, Rig, size_name, slow_down};

const STALL: Duration = Duration::from_secs(1);
const STALLED_SHARE: f64 = 0.01;

/// The two ways to the origin: through a ring of three, and direct.
struct Ways {
    ring: Ring,
    proxy: Proxy,
    direct: Client,
}

impl Ways {
    async fn start(rig: &Rig) -> Self {
        let proxy = rig.proxy().await;
        Self { ring: rig.ring(3).start().await, direct: Client::new(proxy.address), proxy }
    }

    async fn slow(rig: &Rig) -> Self {
        let ways = Self::start(rig).await;
        ways.each().iter().for_each(|(_, _, proxy)| slow_down(proxy));
        ways
    }

    fn each(&self) -> [(&'static str, &Client, &Proxy); 2] {
        [(COOPCACHE, &self.ring.members[0].s3, &self.ring.proxy), (DIRECT, &self.direct, &self.proxy)]
    }

    /// Reads each object once in each way. `read` returns the milliseconds and the bytes read.
    async fn race(
        &self,
        title: String,
        objects: &Objects,
        read: impl AsyncFn(&Client, usize) -> (f64, usize),
    ) -> Table {
        let mut table = Table::new(title, &["seconds", "MiB a second", "origin bytes over bytes read"]);
        for number in 0..objects.count {
            for (name, client, proxy) in self.each() {
                proxy.reset();
                let (millis, bytes) = read(client, number).await;
                let (seconds, bytes) = (millis / 1e3, bytes as f64);
                // Whatever was fetched ahead in vain must have time to be counted.
                tokio::time::sleep(Duration::from_millis(200)).await;
                let sent = proxy.traffic().downloaded as f64;
                table.add(name, &[seconds, bytes / MIB as f64 / seconds, sent / bytes]);
            }
        }
        table
    }
}

pub async fn readahead(rig: &Rig) -> Vec<Table> {
    let (ways, rounds, size) = (Ways::slow(rig).await, rig.pick(3, 1), rig.pick(128, 64) * MIB);
    let objects = rig.objects("whole", rounds, size);
    let read = async |client: &Client, number| (objects.read(client, number).await, size);
    let mut whole = ways.race(format!("One cold GET of {}", size_name(size)), &objects, read).await;
    whole.judge("Times faster than direct", whole.ratio(DIRECT, COOPCACHE, 0), Goal::AtLeast(5.0));

    let in_ranges = async |order: &str, blocks: &[usize]| {
        let objects = rig.objects(order, rounds, size);
        let read = async |client: &Client, number| {
            let ranges =
                stream::iter(blocks).then(|block| objects.read_range(client, number, block * MIB, MIB));
            (ranges.collect::<Vec<_>>().await.iter().sum(), blocks.len() * MIB)
        };
        ways.race(format!("{} cold ranges of 1 MiB, {order}", blocks.len()), &objects, read).await
    };
    let mut blocks: Vec<_> = (0..size / MIB).collect();
    let mut sequential = in_ranges("sequential", &blocks[..64]).await;
    sequential.judge("Times faster than direct", sequential.ratio(DIRECT, COOPCACHE, 0), Goal::AtLeast(5.0));
    blocks.shuffle(&mut Pcg64::seed_from_u64(0));
    let mut random = in_ranges("random", &blocks[..24]).await;
    random.judge("Origin bytes over bytes read", random.median(COOPCACHE, 2), Goal::AtMost(1.0));
    vec![whole, sequential, random]
}

/// With no latency added: the proxy's timer ticks once a millisecond, which would hide the answer.
pub async fn miss(rig: &Rig) -> Table {
    let (ways, objects) = (Ways::start(rig).await, rig.objects("cold", rig.pick(3000, 500), 4 * KIB));
    let mut table = Table::new("A cold read of 4 KiB", &["median ms"]);
    for number in 0..objects.count {
        for (name, client, _) in ways.each() {
            table.add(name, &[objects.read(client, number).await]);
        }
    }
    let added = table.median(COOPCACHE, 0) - table.median(DIRECT, 0);
    table.judge("Milliseconds added", added, Goal::AtMost(1.0));
    table
}

pub async fn hedging(rig: &Rig) -> Table {
    let (ways, objects) = (Ways::slow(rig).await, rig.objects("cold", rig.pick(12_000, 4000), 4 * KIB));
    let columns = &["p99.9 ms", "median ms", "origin requests a read"];
    let mut table =
        Table::new("Cold reads of 4 KiB, with 1% of origin requests stalled for a second", columns);
    for (name, client, proxy) in ways.each() {
        let mut dice = Pcg64::seed_from_u64(0);
        proxy.inject(move |_| dice.random_bool(STALLED_SHARE).then_some(Fault::Stall(STALL)));
        let reads = stream::iter(0..objects.count).map(|number| objects.read(client, number));
        let times: Vec<_> = reads.buffer_unordered(64).collect().await;
        let requests = proxy.traffic().requests as f64 / objects.count as f64;
        table.add(name, &[percentile(&times, 99.9), percentile(&times, 50.0), requests]);
    }
    table.judge("Times better at p99.9", table.ratio(DIRECT, COOPCACHE, 0), Goal::AtLeast(3.0));
    table.judge("Origin requests over direct's", table.ratio(COOPCACHE, DIRECT, 2), Goal::AtMost(1.05));
    table
}
