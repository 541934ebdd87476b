//! A real Prometheus, set up from the chart as the Prometheus Operator would set it up.

use std::fs;
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use coopcache_e2e::{Client, Process, Ring, eventually, free_addresses};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{in_repository, run};

pub const NAMESPACE: &str = "training";
pub const CACHE: &str = "datasets";

/// The chart's objects of one kind, with all of monitoring turned on.
pub fn rendered(kind: &str) -> Vec<Value> {
    let switches = "podMonitor.enabled=true,prometheusRule.enabled=true,dashboards.enabled=true";
    let yaml = run(in_repository("helm").args(["template", "charts/coopcache", "--set", switches]));
    let objects = serde_yaml::Deserializer::from_str(&yaml).map(|object| Value::deserialize(object).unwrap());
    objects.filter(|object| object["kind"] == kind).collect()
}

/// Members get `job`, `namespace` and `pod` as from any PodMonitor, and `cache` only by its relabelling.
fn scrape_config(ring: &Ring) -> Value {
    let monitors = rendered("PodMonitor");
    let monitor =
        monitors.iter().find(|monitor| monitor["spec"]["namespaceSelector"]["any"] == true).unwrap();
    let (metadata, spec) = (&monitor["metadata"], &monitor["spec"]);
    let label = spec["selector"]["matchExpressions"][0]["key"].as_str().unwrap();
    let discovered = format!("__meta_kubernetes_pod_label_{}", label.replace(['.', '/'], "_"));
    let targets = ring.members.iter().enumerate().map(|(number, member)| {
        let labels = json!({"namespace": NAMESPACE, "pod": format!("app-{number}"), &discovered: CACHE});
        json!({"targets": [member.admin.address], "labels": labels})
    });
    let relabellings = spec["podMetricsEndpoints"][0]["relabelings"].as_array().unwrap().iter().map(|rule| {
        json!({"action": rule["action"], "source_labels": rule["sourceLabels"], "target_label": rule["targetLabel"]})
    });
    json!({
        "job_name": format!("{}/{}", metadata["namespace"].as_str().unwrap(), metadata["name"].as_str().unwrap()),
        "static_configs": Vec::from_iter(targets),
        "relabel_configs": Vec::from_iter(relabellings),
    })
}

fn unix_seconds() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64()
}

pub struct Prometheus {
    api: Client,
    started: f64,
    _process: Process,
}

impl Prometheus {
    /// Returns once it has scraped every member.
    pub async fn watch(ring: &Ring) -> Self {
        let config = json!({
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [concat!(env!("CARGO_MANIFEST_DIR"), "/../dashboards/alerts.yaml")],
            "scrape_configs": [scrape_config(ring)],
        });
        fs::write(ring.path("prometheus.yml"), config.to_string()).unwrap();
        let [address] = free_addresses();
        let mut command = Command::new("prometheus");
        command.current_dir(ring.path("")).arg(format!("--web.listen-address={address}"));
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=series"]);
        let mut process = Process::spawn(command, &ring.path("prometheus.log"));
        let api = Client::new(address);
        eventually("Prometheus is ready", async || {
            assert!(process.is_running(), "Prometheus has exited");
            api.send("GET", "/-/ready", &[], "").await.is_ok_and(|answer| answer.status == 200)
        })
        .await;
        let prometheus = Self { api, started: unix_seconds(), _process: process };
        let all = [ring.members.len() as f64];
        eventually("every member is scraped", async || prometheus.now("sum(up)").await == all).await;
        prometheus
    }

    /// The numbers that a query gives now. NaN and infinities are left out, as no panel shows them.
    pub async fn now(&self, query: &str) -> Vec<f64> {
        let found = self.ask("query", &[("query", query)]).await;
        numbers(found["result"].as_array().unwrap().iter().map(|series| &series["value"]))
    }

    /// The same, for every second so far.
    pub async fn so_far(&self, query: &str) -> Vec<f64> {
        let [start, end] = [self.started, unix_seconds()].map(|time| time.to_string());
        let found = self
            .ask("query_range", &[("query", query), ("start", &start), ("end", &end), ("step", "1")])
            .await;
        let series = found["result"].as_array().unwrap();
        numbers(series.iter().flat_map(|series| series["values"].as_array().unwrap()))
    }

    pub async fn label_values(&self, series: &str, label: &str) -> Vec<String> {
        let found = self.ask(&format!("label/{label}/values"), &[("match[]", series)]).await;
        serde_json::from_value(found).unwrap()
    }

    async fn ask(&self, path: &str, parameters: &[(&str, &str)]) -> Value {
        let escaped = |text: &str| text.bytes().map(|byte| format!("%{byte:02X}")).collect::<String>();
        let pairs = parameters.iter().map(|(name, value)| format!("{}={}", escaped(name), escaped(value)));
        let target = format!("/api/v1/{path}?{}", Vec::from_iter(pairs).join("&"));
        let answer = self.api.send("GET", &target, &[], "").await.unwrap();
        assert_eq!(answer.status, 200, "{parameters:?}: {}", answer.text());
        serde_json::from_slice::<Value>(&answer.body).unwrap()["data"].take()
    }
}

fn numbers<'a>(points: impl Iterator<Item = &'a Value>) -> Vec<f64> {
    let numbers = points.map(|point| point[1].as_str().unwrap().parse::<f64>().unwrap());
    numbers.filter(|number| number.is_finite()).collect()
}
