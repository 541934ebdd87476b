//! The Python side: data sets, and a process that runs a real client again and again.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{env, fs};

use coopcache_e2e::Client;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use crate::rig::Rig;

const GENERATE: &str = include_str!("generate.py");
const CLIENTS: &str = include_str!("clients.py");
const ADVICE: &str = "python has failed. If it lacks a module, run the benchmark through .ci/bench-clients";

pub fn files_in_an_epoch(rig: &Rig) -> u32 {
    rig.pick(400, 100)
}

/// With none of the user's AWS settings or proxies.
fn python(rig: &Rig, script: &str) -> Command {
    let (mut command, home) = (Command::new("python"), rig.new_folder());
    command.env_clear().envs(env::var_os("PATH").map(|path| ("PATH", path))).env("HOME", &home);
    command.envs([
        ("AWS_ACCESS_KEY_ID", &*rig.origin.access_key),
        ("AWS_SECRET_ACCESS_KEY", &rig.origin.secret_key),
        ("AWS_REGION", "us-east-1"),
        ("AWS_DEFAULT_REGION", "us-east-1"),
        ("AWS_EC2_METADATA_DISABLED", "true"),
    ]);
    command.current_dir(home).args(["-c", script]).kill_on_drop(true);
    command
}

/// Puts a data set at the origin, under its name. It is generated once for each version of the script.
pub async fn load(rig: &Rig, name: &str) {
    let mut version = DefaultHasher::new();
    GENERATE.hash(&mut version);
    let beside_the_source = || Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("target");
    let target = env::var_os("CARGO_TARGET_DIR").map_or_else(beside_the_source, PathBuf::from);
    let folder = target.join(format!("bench-data/{:x}", version.finish()));
    fs::create_dir_all(&folder).expect("a folder for data sets");
    if !folder.join(name).exists() {
        let draft = tempfile::tempdir_in(&folder).expect("a folder for a data set");
        let status = python(rig, GENERATE).arg(name).arg(draft.path()).status().await;
        assert!(status.expect("a python that runs").success(), "{ADVICE}");
        fs::rename(&draft, folder.join(name)).expect("a data set in its place");
    }
    put_all(rig, &folder.join(name), name);
}

fn put_all(rig: &Rig, path: &Path, key: &str) {
    if path.is_dir() {
        for entry in fs::read_dir(path).expect("a folder").map(|entry| entry.expect("a file")) {
            put_all(rig, &entry.path(), &format!("{key}/{}", entry.file_name().display()));
        }
    } else if rig.origin.get(key).is_none() {
        rig.origin.put(key, fs::read(path).expect("a file"));
    }
}

/// `clients.py`, which describes the lines that pass.
pub struct Python {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
    checksum: Option<String>,
}

impl Python {
    pub fn start(rig: &Rig, job: &str) -> Self {
        let files = files_in_an_epoch(rig).to_string();
        let child =
            python(rig, CLIENTS).args([job, &files]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = child.expect("a python that runs");
        let lines = BufReader::new(child.stdout.take().expect("a pipe")).lines();
        Self { child, lines, checksum: None }
    }

    pub async fn prepare(&mut self, clients: &[Client]) {
        let endpoints: Vec<_> = clients.iter().map(Client::endpoint).collect();
        assert_eq!(self.ask(&endpoints.join(" ")).await, "ready");
    }

    /// Returns the seconds that the job took.
    pub async fn run(&mut self) -> f64 {
        let answer = self.ask("go").await;
        let (seconds, checksum) = answer.split_once(' ').expect("seconds and a checksum");
        assert_eq!(
            self.checksum.get_or_insert_with(|| checksum.into()),
            checksum,
            "two runs read different bytes"
        );
        seconds.parse().expect("seconds")
    }

    async fn ask(&mut self, line: &str) -> String {
        let input = self.child.stdin.as_mut().expect("a pipe");
        input.write_all(format!("{line}\n").as_bytes()).await.expect(ADVICE);
        self.lines.next_line().await.ok().flatten().expect(ADVICE)
    }
}
