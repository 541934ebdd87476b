//! A member stays under its resident limit through loads far larger than that, and serves
//! another reader meanwhile. Run these in a release build, one at a time.
//!
//! The origin makes its objects up: a key that starts with a number has that many bytes.

use std::collections::HashSet;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use bytes::Bytes;
use coopcache_e2e::{Client, Ring, content, eventually};
use coopcache_mesh::KeyHash;
use coopcache_mesh::memory::resident_limit;
use futures::future::join_all;
use futures::stream::{self, Stream, StreamExt};
use http::{Method, Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};

const MIB: u64 = 1 << 20;
const HUGE: u64 = 5 << 30;
const CROWD: usize = 500;
static FILLER: [u8; 256 << 10] = [7; 256 << 10];

fn filler(len: u64) -> impl Iterator<Item = &'static [u8]> {
    (0..len).step_by(FILLER.len()).map(move |start| &FILLER[..FILLER.len().min((len - start) as usize)])
}

async fn make_up(
    request: Request<Incoming>,
) -> Response<StreamBody<impl Stream<Item = Result<Frame<Bytes>, Infallible>>>> {
    let (head, mut body) = request.into_parts();
    let mut received = 0;
    while let Some(Ok(frame)) = body.frame().await {
        received += frame.data_ref().map_or(0, |data| data.len() as u64);
    }
    let size = head.uri.path().split('/').nth(2).and_then(|size| size.parse::<u64>().ok());
    let range = head.headers.get("range").and_then(|range| {
        let (first, last) = range.to_str().ok()?.strip_prefix("bytes=")?.split_once('-')?;
        Some((first.parse::<u64>().ok()?, last.parse().unwrap_or(u64::MAX)))
    });
    let answer = Response::builder().header("etag", format!("\"{:032x}\"", KeyHash::of(head.uri.path()).0));
    let answer = answer
        .header("last-modified", "Wed, 01 Jan 2020 00:00:00 GMT")
        .header("content-type", "binary/octet-stream");
    let (answer, len) = match (size, range) {
        _ if head.method == Method::PUT => (answer.status(if size == Some(received) { 200 } else { 400 }), 0),
        (None, _) => (answer.status(if head.uri.path() == "/" { 200 } else { 404 }), 0),
        (Some(size), None) => (answer, size),
        (Some(size), Some((first, last))) => {
            let last = last.min(size - 1);
            (
                answer.status(206).header("content-range", format!("bytes {first}-{last}/{size}")),
                last + 1 - first,
            )
        }
    };
    let frames = filler(len).map(|piece| Ok(Frame::data(Bytes::from_static(piece))));
    answer.header("content-length", len).body(StreamBody::new(stream::iter(frames))).unwrap()
}

/// A connection that keeps no body.
struct App(BufReader<TcpStream>);

impl App {
    async fn connect(address: SocketAddr) -> Self {
        Self(BufReader::with_capacity(64 << 10, TcpStream::connect(address).await.unwrap()))
    }

    async fn ask(&mut self, method: &str, key: &str, length: u64) {
        let head = format!("{method} /test/{key} HTTP/1.1\r\nContent-Length: {length}\r\n\r\n");
        for piece in [head.as_bytes()].into_iter().chain(filler(length).map(|piece| piece as &[u8])) {
            self.0.write_all(piece).await.unwrap();
        }
    }

    /// Reads an answer, and returns its status and its length.
    async fn answer(&mut self) -> (u16, u64) {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(self.0.read_line(&mut head).await.unwrap(), 0, "the member hung up");
        }
        let length =
            head.lines().find_map(|line| line.strip_prefix("Content-Length: ")?.parse().ok()).unwrap();
        let read =
            tokio::io::copy_buf(&mut (&mut self.0).take(length), &mut tokio::io::sink()).await.unwrap();
        (head[9..12].parse().unwrap(), read)
    }

    async fn get(&mut self, key: &str) -> (u16, u64) {
        self.ask("GET", key, 0).await;
        self.answer().await
    }
}

/// A bystander that waits this long behind a brief load has not been shut out.
const GRACE: Duration = Duration::from_secs(2);

async fn stays_bounded(name: &str, load: impl AsyncFnOnce(&Ring, SocketAddr)) {
    stays_bounded_with(64 * MIB, name, load).await;
}

/// Runs `load` against the first member of two, and prints each one's peak.
async fn stays_bounded_with(memory: u64, name: &str, load: impl AsyncFnOnce(&Ring, SocketAddr)) {
    // The default backlog is too short for a crowd, and the kernel would reset some of it.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let listener = socket.listen(4096).unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    let spec = json!({"memory": format!("{}Mi", memory / MIB), "origin": {"endpoint": endpoint}});
    tokio::spawn(coopcache::http::serve(listener, 4096, |request, _| make_up(request)));
    let ring = Ring::builder().members(2).env("COOPCACHE_THREADS", "8").spec(spec).start().await;
    let address = ring.members[0].s3.address;
    // The load begins with the cache full.
    assert_eq!(App::connect(address).await.get(&format!("{}/filler", 4 * memory)).await, (200, 4 * memory));

    let (bystander, mut served, mut slowest) = (Client::new(address), 0, Duration::ZERO);
    let (began, mut started) = (Instant::now(), Instant::now());
    let read_meanwhile = async {
        loop {
            started = Instant::now();
            assert_eq!(bystander.get(&format!("100000/bystander-{served}")).await.body.len(), 100_000);
            (served, slowest) = (served + 1, slowest.max(started.elapsed()));
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::select! {
        () = load(&ring, address) => {}
        () = read_meanwhile => {}
    }
    slowest = slowest.max(started.elapsed());
    let peaks: Vec<u64> = ring.members.iter().map(|member| peak_resident(member.process.pid())).collect();
    let in_mib: Vec<_> = peaks.iter().map(|peak| peak.div_ceil(MIB)).collect();
    println!("{name}: peaks of {in_mib:?} MiB; {served} cold reads meanwhile, the slowest in {slowest:.0?}");
    assert!(served > 0 && slowest < began.elapsed() / 2 + GRACE, "other readers were not served meanwhile");
    assert!(peaks.iter().all(|peak| *peak < resident_limit(memory)));
}

fn peak_resident(pid: u32) -> u64 {
    status_bytes(pid, "VmHWM:")
}

fn status_bytes(pid: u32, field: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let kibibytes = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB")).unwrap();
    kibibytes.trim().parse::<u64>().unwrap() << 10
}

/// What the kernel holds for the sockets of a server, which is not part of its resident size.
fn unsent_bytes(server: SocketAddr) -> u64 {
    let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
    let unsent = |line: &str| {
        let [_, local, _, _, queues, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return None;
        };
        let is_ours = local.ends_with(&format!(":{:04X}", server.port()));
        u64::from_str_radix(queues.split_once(':')?.0, 16).ok().filter(|_| is_ours)
    };
    table.lines().filter_map(unsent).sum()
}

/// A process's resident size, plus what waits in its sockets in either direction.
fn resident_with_sockets(pid: u32) -> u64 {
    let files = std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap();
    let own: HashSet<_> = files.filter_map(|file| file.ok()?.path().read_link().ok()).collect();
    let queued = |line: &str| {
        let fields = Vec::from_iter(line.split_whitespace());
        let queues = fields[4].split(':').filter_map(|queue| u64::from_str_radix(queue, 16).ok());
        if own.contains(Path::new(&format!("socket:[{}]", fields[9]))) { queues.sum() } else { 0 }
    };
    status_bytes(pid, "VmRSS:")
        + std::fs::read_to_string("/proc/net/tcp").unwrap().lines().map(queued).sum::<u64>()
}

async fn read_a_million(address: SocketAddr, prefix: &str, status: u16) {
    const READERS: usize = 50;
    let read = async |reader| {
        let mut app = App::connect(address).await;
        for number in 0..1_000_000 / READERS {
            assert_eq!(app.get(&format!("{prefix}/{reader}-{number}")).await.0, status);
        }
    };
    join_all((0..READERS).map(read)).await;
}

#[tokio::test]
#[ignore = "needs a release build"]
async fn a_huge_download() {
    stays_bounded("a 5 GiB download", async |_, address| {
        assert_eq!(App::connect(address).await.get(&HUGE.to_string()).await, (200, HUGE));
    })
    .await;
}

#[tokio::test]
#[ignore = "needs a release build"]
async fn a_huge_upload() {
    stays_bounded("a 5 GiB upload", async |_, address| {
        let mut app = App::connect(address).await;
        app.ask("PUT", &HUGE.to_string(), HUGE).await;
        assert_eq!(app.answer().await, (200, 0));
    })
    .await;
}

#[tokio::test]
#[ignore = "needs a release build"]
async fn a_crowd_of_cold_reads() {
    stays_bounded("500 cold reads of 8 MiB", async |_, address| {
        let read = async |number| App::connect(address).await.get(&format!("{}/{number}", 8 * MIB)).await;
        assert_eq!(join_all((0..CROWD).map(read)).await, [(200, 8 * MIB); CROWD]);
    })
    .await;
}

#[tokio::test]
#[ignore = "needs a release build"]
async fn a_crowd_that_stops_reading() {
    stays_bounded("500 clients that stop reading", async |ring, address| {
        let mut apps = join_all((0..CROWD).map(|_| App::connect(address))).await;
        for (number, app) in apps.iter_mut().enumerate() {
            app.ask("GET", &format!("{}/{number}", 8 * MIB), 0).await;
        }
        let paused = async || ring.members[0].metrics().await.sum("s3_paused_downloads_total");
        eventually("all have been paused", async || paused().await >= CROWD as f64).await;
        let unsent = unsent_bytes(address);
        println!("{} MiB wait in the member's sockets", unsent.div_ceil(MIB));
        assert!((1..128 * MIB).contains(&unsent));
        assert_eq!(App::connect(address).await.get(&(256 * MIB).to_string()).await, (200, 256 * MIB));
        assert_eq!(join_all(apps.iter_mut().map(App::answer)).await, [(200, 8 * MIB); CROWD]);
    })
    .await;
}

#[tokio::test]
#[ignore = "needs a release build"]
async fn every_crowd_at_once() {
    const EACH: usize = 200;
    const SIZE: u64 = 4 * MIB;
    stays_bounded("reads, uploads and stalled clients at once", async |_, address| {
        let mut stalled = join_all((0..2 * EACH).map(|_| App::connect(address))).await;
        for (number, app) in stalled.iter_mut().enumerate() {
            let passed_on = if number < EACH { "?versionId=1" } else { "" };
            app.ask("GET", &format!("{SIZE}/stalled-{number}{passed_on}"), 0).await;
        }
        let transfer = async |number| {
            let (method, sent) = if number < EACH { ("PUT", SIZE) } else { ("GET", 0) };
            let mut app = App::connect(address).await;
            app.ask(method, &format!("{SIZE}/{number}"), sent).await;
            assert_eq!(app.answer().await, (200, SIZE - sent));
        };
        join_all((0..2 * EACH).map(transfer)).await;
    })
    .await;
}

/// With the default budget. The dirty budget fills, since nothing is flushed until it must be.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a release build"]
async fn every_kind_of_job_at_once_with_write_back_and_sockets_counted() {
    every_kind_of_job(false).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a release build"]
async fn every_kind_of_job_at_once_with_disks_too() {
    every_kind_of_job(true).await;
}

async fn every_kind_of_job(with_disks: bool) {
    const SIZE: u64 = 1024 * MIB;
    let spec = json!({"faultTolerance": "C", "tuning": {"syncInterval": "10m"}});
    let ring = Ring::builder().spec(spec).disks(with_disks.then_some("1Gi")).start().await;
    let object = content(0, SIZE as usize);
    for key in ["ranges", "whole", "sparse", "stalled"] {
        ring.origin.put(key, object.clone());
    }
    ring.proxy.set_latency(Duration::from_millis(30));
    ring.proxy.set_bandwidth(Some(50 * MIB));
    let (client, address) = (&ring.members[0].s3, ring.members[0].s3.address);
    let read = async |key: &str, start: u64, len: u64| {
        let range = format!("bytes={start}-{}", start + len - 1);
        let answer = client.send("GET", &format!("/test/{key}"), &[("range", &range)], "").await.unwrap();
        assert!(answer.body == object[start as usize..][..len as usize]);
    };
    let write = async |key: String, len: u64| drop(client.put(&key, object.slice(..len as usize)).await);
    let load = async {
        let mut stalled = join_all((0..32).map(|_| App::connect(address))).await;
        for app in &mut stalled {
            app.ask("GET", "stalled", 0).await;
        }
        tokio::join!(
            stream::iter(0..127).for_each_concurrent(32, |at| read("ranges", at * 8 * MIB + 77, 8 * MIB)),
            stream::iter(0..3000).for_each_concurrent(32, |at| read(
                "sparse",
                at * 7_654_321 % (SIZE - MIB),
                4096
            )),
            stream::iter(0..400).for_each_concurrent(8, |number| write(format!("small-{number}"), MIB)),
            stream::iter(0..12).for_each_concurrent(4, |number| write(format!("large-{number}"), 30 * MIB)),
            async { assert_eq!(App::connect(address).await.get("whole").await, (200, SIZE)) },
        )
    };
    let (mut peaks, mut dirty) = ([0; 3], 0.0_f64);
    let watch = async {
        loop {
            for (peak, member) in peaks.iter_mut().zip(&ring.members) {
                *peak = resident_with_sockets(member.process.pid()).max(*peak);
            }
            dirty = dirty.max(ring.members[0].metrics().await.sum_where("memory_used_bytes", "dirty"));
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::select! {
        _ = load => {}
        () = watch => {}
    }
    println!(
        "every job at once: peaks of {:?} MiB, {} MiB dirty",
        peaks.map(|peak| peak.div_ceil(MIB)),
        dirty as u64 / MIB
    );
    assert!(dirty as u64 > 64 * MIB && peaks.iter().all(|peak| *peak < resident_limit(256 * MIB)));
}

/// Small blocks live on the heap and hot ones do not, so the heap has to shrink. The budget is
/// large enough that counting it twice would pass the limit.
#[tokio::test]
#[ignore = "needs a release build"]
async fn a_shift_from_small_objects_to_large_hot_ones() {
    stays_bounded_with(256 * MIB, "small objects, then large hot ones, in 256Mi", async |_, address| {
        let mut app = App::connect(address).await;
        for (size, count, repeats) in [(128 << 10, 2200, 3), (MIB, 250, 11)] {
            for number in (0..count).flat_map(|number| std::iter::repeat_n(number, repeats)) {
                assert_eq!(app.get(&format!("{size}/{number}")).await, (200, size));
            }
        }
    })
    .await;
}

#[tokio::test]
#[ignore = "needs a release build"]
async fn a_million_tiny_objects() {
    stays_bounded("a million objects of 100 bytes", async |_, address| {
        read_a_million(address, "100", 200).await
    })
    .await;
}

#[tokio::test]
#[ignore = "needs a release build"]
async fn a_million_absent_keys() {
    stays_bounded("a million absent keys", async |_, address| read_a_million(address, "absent", 404).await)
        .await;
}
