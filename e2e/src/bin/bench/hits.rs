//! What a hit costs. The servers share one core, and `wrk` has another.

use std::path::Path;

use coopcache_e2e::{BUCKET, Client, Proxy, Ring};
use futures::{StreamExt, stream};
use serde_json::json;

use crate::machine::{Pinned, cpu_time};
use crate::peers::{Output, Peer};
use crate::report::{COOPCACHE, Goal, Table, percentile};
use crate::rig::{KIB, MIB, Objects, Rig, size_name};
use crate::wrk;

const COLUMNS: &[&str] = &["CPU µs a request", "requests a second", "p99 µs"];
const CPU: usize = 0;
const P99: usize = 2;
const CONNECTIONS: u32 = 32;
/// The share of a ring's answers that must be of the kind that is being measured.
const PURITY: f64 = 0.95;
const NGINX_TIERS: &str = "nginx, two tiers";
const BASELINE: &str = "baseline";

enum Contender {
    /// Read through its last member, whose answers are all served from the place named.
    Ring(Box<Ring>, &'static str),
    /// Read through the first.
    Peers(Vec<Peer>, Proxy),
}

impl Contender {
    async fn local_ring(rig: &Rig) -> Self {
        Self::local_ring_of(rig, &rig.program).await
    }

    async fn local_ring_of(rig: &Rig, program: &Path) -> Self {
        Self::Ring(
            rig.ring(2).program(program).spec(json!({"memory": "512Mi"})).start().await.into(),
            "local",
        )
    }

    /// One home, and a reader with too little memory to keep what it reads.
    async fn remote_ring(rig: &Rig, program: &Path) -> Self {
        let mut ring = rig.ring(1).program(program).start().await;
        ring.add_member(&["--role", "client", "--memory", "2Mi"]).await;
        ring.steady().await;
        Self::Ring(ring.into(), "remote")
    }

    async fn nginx_tiers(rig: &Rig) -> Self {
        let proxy = rig.proxy().await;
        Self::Peers(Peer::nginx_tiers(rig, proxy.address).await.into(), proxy)
    }

    async fn peer(rig: &Rig, start: impl AsyncFnOnce(&Proxy) -> Peer) -> Self {
        let proxy = rig.proxy().await;
        Self::Peers(vec![start(&proxy).await], proxy)
    }

    fn client(&self) -> &Client {
        match self {
            Self::Ring(ring, _) => &ring.members[ring.members.len() - 1].s3,
            Self::Peers(peers, _) => &peers[0].client,
        }
    }

    /// Every process that it takes, the coordinator too.
    fn pids(&self) -> Vec<u32> {
        match self {
            Self::Ring(ring, _) => ring
                .members
                .iter()
                .map(|member| member.process.pid())
                .chain([ring.coordinator.pid()])
                .collect(),
            Self::Peers(peers, _) => peers.iter().map(|peer| peer.process.pid()).collect(),
        }
    }

    fn proxy(&self) -> &Proxy {
        match self {
            Self::Ring(ring, _) => &ring.proxy,
            Self::Peers(_, proxy) => proxy,
        }
    }

    async fn warm(&self, rig: &Rig, objects: &Objects) {
        let read = async |number| _ = objects.read(self.client(), number).await;
        stream::iter(0..objects.count).for_each_concurrent(8, read).await;
        wrk::run(rig, self.client().address, objects, CONNECTIONS, 1).await;
        self.proxy().reset();
    }

    /// How many answers were of the kind that is being measured. `None` if it does not say.
    async fn answers_in_kind(&self) -> Option<f64> {
        let Self::Ring(ring, served) = self else { return None };
        let metrics = ring.members.last()?.metrics().await;
        Some(metrics.sum_where("s3_requests_total", &format!("served=\"{served}\"")))
    }

    /// One round's values for [`COLUMNS`].
    async fn measure(&self, rig: &Rig, objects: &Objects, seconds: u32) -> [f64; 3] {
        let (in_kind_before, cpu_before) = (self.answers_in_kind().await, cpu_time(&self.pids()));
        let run = wrk::run(rig, self.client().address, objects, CONNECTIONS, seconds).await;
        let cpu = cpu_time(&self.pids()) - cpu_before;
        assert_eq!(self.proxy().traffic().gets, 0, "some reads were misses");
        if let Some((after, before)) = self.answers_in_kind().await.zip(in_kind_before) {
            let share = (after - before) / run.requests;
            assert!(share >= PURITY, "only {share:.2} of the hits were of the kind to be measured");
        }
        [cpu.as_secs_f64() * 1e6 / run.requests, run.requests / run.micros * 1e6, run.p99]
    }
}

async fn race(rig: &Rig, title: String, entries: &[(&'static str, &Contender, &Objects)]) -> Table {
    let mut table = Table::new(title, COLUMNS);
    for (_, contender, objects) in entries {
        contender.warm(rig, objects).await;
    }
    for _ in 0..rig.pick(5, 3) {
        for (name, contender, objects) in entries {
            table.add(name, &contender.measure(rig, objects, rig.pick(2, 1)).await);
        }
    }
    table
}

pub async fn local(rig: &Rig) -> Vec<Table> {
    let _pinned = Pinned::to(rig.cores.servers);
    let nginx = async |output| {
        Contender::peer(rig, async |proxy| Peer::nginx(rig, proxy.address, output).await).await
    };
    let contenders = [
        (COOPCACHE, Contender::local_ring(rig).await),
        ("nginx, sendfile", nginx(Output::Sendfile).await),
        ("nginx, buffers", nginx(Output::Buffers).await),
        ("Varnish", Contender::peer(rig, async |proxy| Peer::varnish(rig, proxy.address).await).await),
    ];
    let mut tables = Vec::new();
    for (size, goal) in [(4 * KIB, 0.85), (64 * KIB, 0.95), (MIB, 0.95)] {
        let objects = rig.objects(&size.to_string(), 64, size);
        let entries = contenders.each_ref().map(|(name, contender)| (*name, contender, &objects));
        let mut table = race(rig, format!("Local hit, {}", size_name(size)), &entries).await;
        table.judge("CPU over the best peer's", table.ratio_to_best_peer(CPU), Goal::AtMost(goal));
        table.judge("p99 over the best peer's", table.ratio_to_best_peer(P99), Goal::AtMost(1.0));
        tables.push(table);
    }
    tables
}

/// Sets that are far too large for the reader of [`Contender::remote_ring`].
fn small_and_large(rig: &Rig) -> [Objects; 2] {
    [rig.objects("small", 12_000, 4 * KIB), rig.objects("large", 64, MIB)]
}

async fn two_hops(rig: &Rig) -> [(&'static str, Contender); 2] {
    [
        (COOPCACHE, Contender::remote_ring(rig, &rig.program).await),
        (NGINX_TIERS, Contender::nginx_tiers(rig).await),
    ]
}

pub async fn remote(rig: &Rig) -> Vec<Table> {
    let _pinned = Pinned::to(rig.cores.servers);
    let contenders = two_hops(rig).await;
    let mut tables = Vec::new();
    for (objects, goal) in small_and_large(rig).iter().zip([0.7, 1.0]) {
        let entries = contenders.each_ref().map(|(name, contender)| (*name, contender, objects));
        let mut table = race(rig, format!("Remote hit, {}", size_name(objects.body.len())), &entries).await;
        table.judge("CPU over nginx's", table.ratio_to_best_peer(CPU), Goal::AtMost(goal));
        tables.push(table);
    }
    tables
}

/// A ring has one connection for each size. nginx opens one for each request in flight.
pub async fn mixed(rig: &Rig) -> Table {
    let _pinned = Pinned::to(rig.cores.servers);
    let (contenders, [small, large]) = (two_hops(rig).await, small_and_large(rig));
    let columns = &["4 KiB median µs", "4 KiB p99 µs", "1 MiB median µs"];
    let mut table = Table::new("One 4 KiB remote hit at a time, among eight of 1 MiB", columns);
    for (_, contender) in &contenders {
        contender.warm(rig, &small).await;
        contender.warm(rig, &large).await;
    }
    for _ in 0..rig.pick(5, 3) {
        for (name, contender) in &contenders {
            let (address, seconds) = (contender.client().address, rig.pick(2, 1));
            let (small, large) = tokio::join!(
                wrk::run(rig, address, &small, 1, seconds),
                wrk::run(rig, address, &large, 8, seconds),
            );
            table.add(name, &[small.p50, small.p99, large.p50]);
        }
    }
    let share = table.median(COOPCACHE, 0) / table.median(COOPCACHE, 2);
    table.judge("A small read's time over a large one's", share, Goal::AtMost(0.5));
    table
}

pub async fn scale(rig: &Rig) -> Table {
    let _pinned = Pinned::to(rig.cores.servers);
    let names = ["coopcache, few objects", "coopcache, ten times as many"];
    let count = rig.pick(5000, 1000);
    let (few, many) = (rig.objects("few", count, 4 * KIB), rig.objects("all", 10 * count, 4 * KIB));
    let rings = [Contender::local_ring(rig).await, Contender::local_ring(rig).await];
    let title = format!("Local hit, 4 KiB, among {} and {} objects", few.count, many.count);
    let mut table = race(rig, title, &[(names[0], &rings[0], &few), (names[1], &rings[1], &many)]).await;
    table.judge("CPU with many over CPU with few", table.ratio(names[1], names[0], CPU), Goal::AtMost(1.3));
    table
}

/// The worst case for matching: the rules all share the key's bucket and prefix, and only the last applies.
pub async fn rules(rig: &Rig) -> Table {
    let _pinned = Pinned::to(rig.cores.servers);
    let rule = |suffix| json!({"bucket": BUCKET, "prefix": "ruled/", "suffix": suffix, "keep": "Pinned"});
    let rules = Vec::from_iter((1..64).map(|number| format!(".{number}")).chain([String::new()]).map(rule));
    let ruled = rig.ring(2).spec(json!({"memory": "512Mi", "rules": rules})).start().await;
    let rings = [Contender::Ring(ruled.into(), "local"), Contender::local_ring(rig).await];
    duel(rig, "With 64 rules and with none: local", &rings, &rig.objects("ruled", 64, 4 * KIB)).await
}

/// This tree's hits beside those of another build.
pub async fn baseline(rig: &Rig, other: &Path) -> Vec<Table> {
    let _pinned = Pinned::to(rig.cores.servers);
    let (this, mut tables) = (rig.program.clone(), Vec::new());
    let rings = [Contender::local_ring_of(rig, &this).await, Contender::local_ring_of(rig, other).await];
    for size in [4 * KIB, MIB] {
        tables.push(duel(rig, "Local", &rings, &rig.objects(&size.to_string(), 64, size)).await);
    }
    drop(rings);
    let rings = [Contender::remote_ring(rig, &this).await, Contender::remote_ring(rig, other).await];
    for objects in small_and_large(rig) {
        tables.push(duel(rig, "Remote", &rings, &objects).await);
    }
    tables
}

/// A machine drifts by more than the goal allows, so each ratio is of two neighbouring seconds.
async fn duel(rig: &Rig, kind: &str, rings: &[Contender; 2], objects: &Objects) -> Table {
    let title = format!("{kind} hit, {}, beside the baseline", size_name(objects.body.len()));
    let (mut table, mut ratios) = (Table::new(title, COLUMNS), Vec::new());
    for ring in rings {
        ring.warm(rig, objects).await;
    }
    for round in 0..rig.pick(13, 3) {
        let mut cpu = [0.0; 2];
        // They take turns to go first.
        for side in [round % 2, 1 - round % 2] {
            let values = rings[side].measure(rig, objects, 1).await;
            table.add([COOPCACHE, BASELINE][side], &values);
            cpu[side] = values[CPU];
        }
        ratios.push(cpu[0] / cpu[1]);
    }
    table.judge(
        "CPU over the baseline's, in the median round",
        percentile(&ratios, 50.0),
        Goal::AtMost(1.05),
    );
    table
}
