//! One `coopcache serve`.

use std::net::SocketAddr;
use std::process::Output;

use coopcache::Status;

use crate::{Client, Process, coopcache, eventually};

pub struct Member {
    pub process: Process,
    pub s3: Client,
    pub admin: Client,
    pub peer: SocketAddr,
}

impl Member {
    /// Waits until it serves, which is before it has joined.
    pub async fn serving(&mut self) {
        eventually("a member serves", async || {
            assert!(self.process.is_running(), "a member has exited: {}", self.process.log());
            self.admin.send("GET", "/healthz", &[], "").await.is_ok()
        })
        .await;
    }

    /// Starts a new incarnation on the same addresses.
    pub async fn restart(&mut self) {
        self.process.respawn();
        self.serving().await;
    }

    pub async fn status(&self) -> Status {
        let answer = self.admin.send("GET", "/status", &[], "").await.expect("an answer to /status");
        serde_json::from_slice(&answer.body).expect("a status")
    }

    pub async fn metrics(&self) -> Metrics {
        Metrics(self.admin.send("GET", "/metrics", &[], "").await.expect("an answer to /metrics").text())
    }

    /// Runs `coopcache` with these arguments against this member's admin port.
    pub async fn command(&self, arguments: &[&str]) -> Output {
        let mut command = tokio::process::Command::from(coopcache());
        command.args(arguments).env("COOPCACHE_ADMIN", self.admin.address.to_string());
        command.kill_on_drop(true).output().await.expect("a command that runs")
    }
}

/// One scrape, in Prometheus's text format.
pub struct Metrics(pub String);

impl Metrics {
    /// The sum of a metric's series. The name has no `coopcache_`, and the metric must exist.
    pub fn sum(&self, name: &str) -> f64 {
        self.sum_where(name, "")
    }

    /// The same, over the series whose labels contain `label`, such as `source="local"`.
    pub fn sum_where(&self, name: &str, label: &str) -> f64 {
        let values = self.0.lines().filter_map(|line| {
            let (labels, value) = line.strip_prefix("coopcache_")?.strip_prefix(name)?.rsplit_once(' ')?;
            let is_wanted = (labels.is_empty() || labels.starts_with('{')) && labels.contains(label);
            value.parse::<f64>().ok().filter(|_| is_wanted)
        });
        values
            .reduce(|sum, value| sum + value)
            .unwrap_or_else(|| panic!("there is no coopcache_{name} {label}"))
    }
}
