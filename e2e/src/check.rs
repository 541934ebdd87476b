//! Runs `coopcache check`.

use serde_json::Value;

use crate::ring::write_manifest;
use crate::{Origin, coopcache};

#[derive(Debug)]
pub struct Checked {
    pub status: i32,
    /// The lines of its report, with single spaces between the words.
    pub rows: Vec<String>,
    pub error: String,
}

/// Checks the store that `spec` names, with the keys of `origin`.
pub async fn check(origin: &Origin, spec: &Value, flags: &[&str]) -> Checked {
    let folder = tempfile::tempdir().expect("a temporary folder");
    write_manifest(&folder, spec);
    let mut command = tokio::process::Command::from(coopcache());
    command.current_dir(&folder).args(["check", "--cache", "cache.json"]).args(flags);
    command.env("AWS_ACCESS_KEY_ID", &origin.access_key).env("AWS_SECRET_ACCESS_KEY", &origin.secret_key);
    let output = command.kill_on_drop(true).output().await.expect("a command that runs");
    let squeeze = |line: &str| Vec::from_iter(line.split_whitespace()).join(" ");
    Checked {
        status: output.status.code().expect("an exit status"),
        rows: String::from_utf8_lossy(&output.stdout).lines().map(squeeze).collect(),
        error: String::from_utf8_lossy(&output.stderr).into_owned(),
    }
}

impl Checked {
    /// Expects this exit status, and a row that begins with each of `starts`.
    #[track_caller]
    pub fn expect(&self, status: i32, starts: &[&str]) {
        let has = |start: &&str| self.rows.iter().any(|row| row.starts_with(start));
        assert!(self.status == status && starts.iter().all(has), "expected {status}, {starts:?}: {self:#?}");
    }
}
