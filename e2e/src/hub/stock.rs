//! The stock `huggingface_hub` client, at its defaults and with `hf_xet` installed.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use futures::future::join_all;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::Command;
use tokio::time::Instant;

use crate::free_addresses;

const CLIENTS: &str = "COOPCACHE_TEST_HUB_CLIENTS";
/// Says when it has started, and waits to be told to go on, so that Python's start is not timed.
const SNAPSHOT: &str = "import sys
from huggingface_hub import snapshot_download
print(flush=True)
input()
print(snapshot_download(sys.argv[1]), flush=True)";

/// An installation of one version.
pub struct Stock {
    programs: PathBuf,
}

/// What one `snapshot_download` left behind.
pub struct Snapshot {
    pub folder: PathBuf,
    pub took: Duration,
    _home: TempDir,
}

impl Stock {
    pub const OLD: &str = "0.36.2";
    pub const NEW: &str = "2.8.0";

    pub fn is_installed() -> bool {
        env::var_os(CLIENTS).is_some()
    }

    pub fn version(version: &str) -> Self {
        let clients = env::var_os(CLIENTS).expect("a run through .ci/hub-clients");
        Self::in_folder(Path::new(&clients).join(version).join("bin"))
    }

    pub fn in_folder(programs: impl Into<PathBuf>) -> Self {
        Self { programs: programs.into() }
    }

    /// Runs `python` or `hf`, which keeps its own cache in `home`.
    pub fn command(&self, program: &str, endpoint: &str, home: &Path) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.env_clear().current_dir(home).stdin(Stdio::null()).kill_on_drop(true);
        command.env("HOME", home).env("LANG", "C.UTF-8").env("HF_ENDPOINT", endpoint);
        command.envs([("HF_HUB_DISABLE_TELEMETRY", "1"), ("HF_HUB_DISABLE_UPDATE_CHECK", "1")]);
        // The client knows other hosts only by HTTPS, so a proxy that refuses keeps it on loopback.
        let [nobody] = free_addresses();
        command.env("HTTPS_PROXY", format!("http://{nobody}"));
        command
    }

    /// Downloads a model from each endpoint at the same moment, each with an empty cache.
    pub async fn snapshots(&self, endpoints: &[String], model: &str) -> Vec<Snapshot> {
        let started = endpoints.iter().map(async |endpoint| {
            let home = tempfile::tempdir().expect("a temporary folder");
            let log = std::fs::File::create(home.path().join("log")).expect("a log file");
            let mut command = self.command("python", endpoint, home.path());
            command.args(["-c", SNAPSHOT, model]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log);
            let mut child = command.spawn().expect("a Python that runs");
            let mut lines = BufReader::new(child.stdout.take().expect("a pipe")).lines();
            lines.next_line().await.ok();
            (home, child, lines)
        });
        let finished = join_all(started).await.into_iter().map(async |(home, mut child, mut lines)| {
            let start = Instant::now();
            // A client that has failed already is reported below, with its log.
            child.stdin.take().expect("a pipe").write_all(b"\n").await.ok();
            let (folder, took) = (lines.next_line().await.ok().flatten(), start.elapsed());
            let status = child.wait().await.expect("an exit status");
            let Some(folder) = folder.filter(|_| status.success()) else {
                panic!("{model}: {}", std::fs::read_to_string(home.path().join("log")).unwrap_or_default())
            };
            Snapshot { folder: folder.into(), took, _home: home }
        });
        join_all(finished).await
    }
}
