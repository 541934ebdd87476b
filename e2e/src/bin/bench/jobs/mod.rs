//! Real clients with their default settings, direct and through a ring, cold and warm.

mod disks;
mod light;
mod origin;
mod python;
pub mod relay;
mod rows;
mod summary;

use std::time::Duration;

use clap::{Args, ValueEnum};
use coopcache_e2e::{Client, Ring};
use coopcache_mesh::spec::CacheSpec;
use futures::future::join_all;
use serde_json::json;
use tokio::time::{Instant, sleep_until};

pub use self::disks::with_disks;
use self::light::{Object, Pattern};
use self::origin::{Link, SlowOrigin};
use self::python::Python;
use self::relay::Relay;
use self::rows::{Name, Reader, Row};
use self::summary::Summary;
use crate::canvas::Canvas;
use crate::machine::{cpu_time, load_average};
use crate::report::{COOPCACHE, Goal, Table};
use crate::rig::{DIRECT, KIB, MIB, Objects, Rig};

const COLUMNS: &[&str] = &["seconds", "origin requests", "origin MiB"];
const SECONDS: usize = 0;
const REQUESTS: usize = 1;
const BYTES: usize = 2;
const COLD: &str = "coopcache, cold";
const WARM: &str = "coopcache, warm";
const RELAY: &str = "TCP relay";
const INSTANT: &str = "instant origin";

#[derive(Args)]
#[group(id = "jobs")]
pub struct Options {
    /// Which rows of the scenario `jobs` to run [default: all]
    #[arg(long, value_name = "ROWS", value_delimiter = ',')]
    only: Vec<Name>,
    /// How often to run each row of `jobs` [default: 3 for short rows, or else 1]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=99))]
    rounds: Option<u8>,
}

impl Options {
    fn wants(&self, name: Name) -> bool {
        let has = |name| self.only.contains(&name);
        self.only.is_empty() || has(name) || name.is_ranges() && has(Name::Ranges)
    }

    fn rounds(&self, rig: &Rig, full: usize) -> usize {
        self.rounds.map_or(rig.pick(full, 1), usize::from)
    }
}

/// Prints each row's own figures as they come, and then the ratios, which it also draws.
pub async fn run(rig: &Rig, options: &Options, canvas: &mut Canvas) {
    let bench = Bench { rig, options, warm_up: rig.objects("warm-up", 16, KIB) };
    let mut summary = Summary::default();
    // Its records age while the other rows run.
    let late = if options.wants(Name::S3fsLate) { Some(bench.first_epoch().await) } else { None };
    let mut epoch = None;
    for &name in Name::value_variants().iter().filter(|&&name| options.wants(name)) {
        let Some(row) = name.row(rig) else { continue };
        let table = bench.race(name, &row).await;
        print!("{table}");
        summary.add(name, row.title, &table);
        epoch = if name == Name::S3fs { Some(table) } else { epoch };
    }
    if options.wants(Name::RemoteCpu) {
        let table = bench.remote_cpu().await;
        print!("{table}");
        let what = "a large remote hit: CPU over a TLS relay's";
        summary.note(what, table.ratio_to_best_peer(0), Some(Goal::AtMost(1.2)));
    }
    if let Some(late) = late {
        let (title, table) = ("s3fs, after revalidateAfter", bench.second_epoch(late, epoch).await);
        print!("{table}");
        summary.add(Name::S3fsLate, title, &table);
        let requests = table.median(WARM, REQUESTS) / f64::from(python::files_in_an_epoch(rig));
        summary.note(format!("{title}: origin requests a read"), requests, Some(Goal::AtMost(0.1)));
    }
    println!("{summary}\nLoad average: {}\n", load_average());
    summary.draw(canvas);
}

struct Bench<'a> {
    rig: &'a Rig,
    options: &'a Options,
    warm_up: Objects,
}

enum Job {
    Python(Box<Python>),
    Light(Pattern, Object),
}

/// A ring that has served one epoch.
struct Aging {
    job: Job,
    ring: Ring,
    origin: SlowOrigin,
    stale_at: Instant,
}

impl Bench<'_> {
    async fn job(&self, reader: &Reader) -> Job {
        match *reader {
            Reader::Python(job, data) => {
                if let Some(data) = data {
                    python::load(self.rig, data).await;
                }
                Job::Python(Python::start(self.rig, job).into())
            }
            Reader::Light(pattern, size) => Job::Light(pattern, Object::of(self.rig, size)),
        }
    }

    /// An empty ring with the default spec, whose members have spoken to each other and the origin.
    async fn ring(&self, members: usize, link: Link) -> (Ring, SlowOrigin) {
        self.ring_with(members, link, None).await
    }

    async fn ring_with(&self, members: usize, link: Link, disk_size: Option<&str>) -> (Ring, SlowOrigin) {
        let origin = SlowOrigin::start(&self.rig.origin, link).await;
        let spec =
            json!({"origin": {"endpoint": format!("http://{}", origin.address), "revalidateAfter": null}});
        let ring = self.rig.ring(members).spec(spec).disks(disk_size).start().await;
        self.connect(&members_from(&ring, 0)).await;
        (ring, origin)
    }

    async fn connect(&self, clients: &[Client]) {
        let numbers = 0..self.warm_up.count;
        join_all(clients.iter().flat_map(|client| numbers.clone().map(|n| self.warm_up.read(client, n))))
            .await;
    }

    /// One run's values for [`COLUMNS`]. Unless `is_cached`, a long GET counts as several.
    async fn measure(
        &self,
        job: &mut Job,
        clients: &[Client],
        origin: &SlowOrigin,
        is_cached: bool,
    ) -> [f64; 3] {
        match job {
            Job::Python(python) => python.prepare(clients).await,
            Job::Light(..) => self.connect(clients).await,
        }
        origin.take().await;
        let seconds = match job {
            Job::Python(python) => python.run().await,
            Job::Light(pattern, object) => object.read(*pattern, clients).await,
        };
        let sent = origin.take().await;
        let requests = sent.requests + if is_cached { 0 } else { sent.splits };
        [seconds, requests as f64, sent.bytes as f64 / MIB as f64]
    }

    async fn direct(&self, job: &mut Job, link: Link) -> [f64; 3] {
        let origin = SlowOrigin::start(&self.rig.origin, link).await;
        self.measure(job, &[Client::new(origin.address)], &origin, false).await
    }

    async fn race(&self, name: Name, row: &Row) -> Table {
        let (mut job, mut table) = (self.job(&row.reader).await, Table::new(row.title, COLUMNS));
        // A client's first run loads code and grows its heap, so it is not counted.
        if matches!(job, Job::Python(_)) && name.runs_warm() {
            self.direct(&mut job, Link::INSTANT).await;
        }
        for _ in 0..self.options.rounds(self.rig, row.rounds) {
            if name.runs_warm() {
                table.add(INSTANT, &self.direct(&mut job, Link::INSTANT).await);
            }
            table.add(DIRECT, &self.direct(&mut job, row.link).await);
            if name.is_ranges() {
                let origin = SlowOrigin::start(&self.rig.origin, row.link).await;
                let relay = Relay::plain(self.rig, origin.address).await;
                table
                    .add(RELAY, &self.measure(&mut job, &[Client::new(relay.address)], &origin, false).await);
            }
            let (ring, origin) = self.ring(row.members, row.link).await;
            table.add(COLD, &self.measure(&mut job, &members_from(&ring, 0), &origin, true).await);
            if name.runs_warm() {
                table.add(WARM, &self.measure(&mut job, &members_from(&ring, 1), &origin, true).await);
            }
        }
        table
    }

    async fn first_epoch(&self) -> Aging {
        let row = Name::S3fs.row(self.rig).expect("a row");
        let mut job = self.job(&row.reader).await;
        let (ring, origin) = self.ring(row.members, row.link).await;
        // A listing cannot vouch for an object that was read in the very second of its upload.
        sleep_until(Instant::now() + Duration::from_secs(2)).await;
        self.measure(&mut job, &members_from(&ring, 0), &origin, true).await;
        let stale_at = Instant::now() + CacheSpec::default().revalidate_after() + Duration::from_secs(1);
        Aging { job, ring, origin, stale_at }
    }

    /// `epoch` has the figures without a cache, if they have been taken.
    async fn second_epoch(&self, aging: Aging, epoch: Option<Table>) -> Table {
        let Aging { mut job, ring, origin, stale_at } = aging;
        let mut table = Table::new("s3fs, a second epoch after revalidateAfter", COLUMNS);
        for (row, link) in [(INSTANT, Link::INSTANT), (DIRECT, Link::NEAR)] {
            match &epoch {
                Some(epoch) => {
                    table.add(row, &[SECONDS, REQUESTS, BYTES].map(|column| epoch.median(row, column)))
                }
                None => table.add(row, &self.direct(&mut job, link).await),
            }
        }
        sleep_until(stale_at).await;
        // What the ring asked while it was idle is part of the price.
        let idle = origin.take().await;
        let mut values = self.measure(&mut job, &members_from(&ring, 1), &origin, true).await;
        values[REQUESTS] += idle.requests as f64;
        table.add(WARM, &values);
        table
    }

    /// One home, and a reader that is no home and has too little memory to keep the object.
    async fn remote_cpu(&self) -> Table {
        const SIZE: usize = 192;
        const READS: usize = 4;
        let object = Object::of(self.rig, SIZE * MIB);
        let (mut ring, origin) = self.ring(1, Link::INSTANT).await;
        let reader = ring.add_member(&["--role", "client", "--memory", "32Mi"]).await.s3.clone();
        ring.steady().await;
        let source = SlowOrigin::start(&self.rig.origin, Link::INSTANT).await;
        let relays = Relay::tls_pair(self.rig, source.address).await;
        let contenders = [
            (COOPCACHE, [reader], [0, 1].map(|member| ring.members[member].process.pid())),
            (
                "TLS relay",
                [Client::new(relays[0].address)],
                relays.each_ref().map(|relay| relay.process.pid()),
            ),
        ];
        for (_, client, _) in &contenders {
            object.read(Pattern::Whole, client).await;
        }
        origin.take().await;
        let mut table = Table::new("A large remote hit", &["CPU µs a MiB, both processes", "MiB a second"]);
        // What the reader does keep makes local hits, which must not flatter the figure.
        let kept =
            async || ring.members[1].metrics().await.sum_where("s3_sent_bytes_total", "served=\"local\"");
        for _ in 0..self.options.rounds(self.rig, 3) {
            for (name, client, pids) in &contenders {
                let (kept_before, before, mut seconds) = (kept().await, cpu_time(pids), 0.0);
                for _ in 0..READS {
                    seconds += object.read(Pattern::Whole, client).await;
                }
                let (cpu, moved) = (cpu_time(pids).saturating_sub(before), (READS * SIZE) as f64);
                let remote = moved - (kept().await - kept_before) / MIB as f64;
                table.add(name, &[cpu.as_secs_f64() * 1e6 / remote, moved / seconds]);
            }
        }
        assert!(origin.take().await.bytes < MIB, "some reads were misses");
        table
    }
}

/// A job works through the first, unless it needs several.
fn members_from(ring: &Ring, first: usize) -> Vec<Client> {
    let mut clients: Vec<_> = ring.members.iter().map(|member| member.s3.clone()).collect();
    clients.rotate_left(first);
    clients
}
