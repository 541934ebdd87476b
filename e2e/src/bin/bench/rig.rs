//! What a scenario starts from: an origin, a folder, and ways to put caches in front of them.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use coopcache_e2e::{Answer, BUCKET, Builder, Client, Origin, Proxy, Ring, content};
use serde_json::json;
use tempfile::TempDir;

use crate::machine::Cores;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
/// The name of the contender with no cache.
pub const DIRECT: &str = "direct";
/// An object store in the same region.
pub const SLOW_LATENCY: Duration = Duration::from_millis(30);
const SLOW_BANDWIDTH: u64 = 25 << 20;

pub struct Rig {
    pub cores: Cores,
    pub origin: Origin,
    /// The `coopcache` that is measured.
    pub program: PathBuf,
    quick: bool,
    folder: TempDir,
    folders_made: AtomicU32,
}

/// Objects of one size, whose keys are a prefix and a number.
pub struct Objects {
    pub prefix: String,
    pub count: usize,
    pub body: Bytes,
}

impl Rig {
    pub async fn new(cores: Cores, quick: bool, program: PathBuf) -> Self {
        let origin = Origin::embedded().await;
        // nginx and Varnish cannot sign. coopcache still does.
        origin.store().make_public();
        let folder =
            tempfile::Builder::new().prefix("coopcache-bench-").tempdir().expect("a temporary folder");
        // Started by root, nginx runs its workers as nobody.
        fs::set_permissions(&folder, Permissions::from_mode(0o755)).expect("a folder of our own");
        Self { cores, origin, program, quick, folder, folders_made: AtomicU32::new(0) }
    }

    /// `full`, or `quick` under `--quick`.
    pub fn pick<T>(&self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    pub fn new_folder(&self) -> PathBuf {
        let path = self.folder.path().join(self.folders_made.fetch_add(1, Relaxed).to_string());
        fs::create_dir(&path).expect("a new folder");
        path
    }

    pub fn objects(&self, prefix: &str, count: usize, size: usize) -> Objects {
        let objects = Objects { prefix: format!("{prefix}/"), count, body: content(size as u64, size) };
        objects.keys().for_each(|key| self.origin.put(&key, objects.body.clone()));
        objects
    }

    /// The default levels, and records that last as long as the peers' entries do.
    pub fn ring(&self, members: usize) -> Builder {
        let Origin { address, access_key, secret_key, .. } = &self.origin;
        let origin = Origin::external(*address, access_key, secret_key);
        Ring::builder()
            .program(&self.program)
            .members(members)
            .origin(origin)
            .spec(json!({"origin": {"revalidateAfter": "1h"}}))
    }

    /// A way to the origin like the one that each ring has.
    pub async fn proxy(&self) -> Proxy {
        Proxy::start(self.origin.address).await
    }
}

impl Objects {
    pub fn key(&self, number: usize) -> String {
        format!("{}{number}", self.prefix)
    }

    pub fn keys(&self) -> impl Iterator<Item = String> {
        (0..self.count).map(|number| self.key(number))
    }

    /// Reads one, checks its bytes, and returns the milliseconds that it took.
    pub async fn read(&self, client: &Client, number: usize) -> f64 {
        let (answer, took) = timed(client.get(&self.key(number))).await;
        assert!(answer.body == self.body, "{} sent the wrong bytes: {}", client.address, answer.status);
        took
    }

    /// The same for `len` bytes from `start`.
    pub async fn read_range(&self, client: &Client, number: usize, start: usize, len: usize) -> f64 {
        let (target, range) =
            (format!("/{BUCKET}/{}", self.key(number)), format!("bytes={start}-{}", start + len - 1));
        let (answer, took) = timed(client.send("GET", &target, &[("range", &range)], "")).await;
        let Answer { status, body, .. } = answer.expect("an answer");
        assert!(body == self.body[start..start + len], "{} sent the wrong range: {status}", client.address);
        took
    }
}

pub fn slow_down(proxy: &Proxy) {
    proxy.set_latency(SLOW_LATENCY);
    proxy.set_bandwidth(Some(SLOW_BANDWIDTH));
}

/// What `work` gave, and the milliseconds that it took.
pub async fn timed<T>(work: impl Future<Output = T>) -> (T, f64) {
    let started = Instant::now();
    (work.await, started.elapsed().as_secs_f64() * 1e3)
}

pub fn size_name(size: usize) -> String {
    if size < MIB { format!("{} KiB", size / KIB) } else { format!("{} MiB", size / MIB) }
}
