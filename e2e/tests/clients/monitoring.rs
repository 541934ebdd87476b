//! The dashboards and alerts, against a real Prometheus and Grafana's published schema.

mod prometheus;

use std::collections::HashSet;
use std::fs;
use std::process::Command;

use coopcache_e2e::hub::{File, Host, Hub};
use coopcache_e2e::{BUCKET, Fault, PATIENCE, Ring, content, eventually};
use futures::future::join_all;
use futures::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::time::Instant;

use self::prometheus::{CACHE, NAMESPACE, Prometheus, rendered};

const REPOSITORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
const DASHBOARDS: [&str; 2] = ["overview.json", "detail.json"];
/// Panels about faults that the load does not cause. Every other one must rise above zero.
const MAY_STAY_AT_ZERO: [&str; 7] = [
    "Pins that do not fit",
    "Buckets written through",
    "Disks with a problem",
    "Without a lease",
    "503s",
    "Lost writes",
    "Trouble with ring leases",
];
const OBJECTS: usize = 64;
const OBJECT_SIZE: usize = 80 << 10;

fn in_repository(program: &str) -> Command {
    let mut command = Command::new(program);
    command.current_dir(REPOSITORY);
    command
}

/// Expects success, and returns what was printed.
fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [printed, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?}: {printed}{errors}");
    printed.into_owned()
}

fn read(path: &str) -> String {
    fs::read_to_string(format!("{REPOSITORY}/{path}")).unwrap()
}

/// A dashboard or the rules. JSON is YAML too.
fn parse(name: &str) -> Value {
    serde_yaml::from_str(&read(&format!("dashboards/{name}"))).unwrap()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn alerts() -> Vec<Value> {
    items(&parse("alerts.yaml")["groups"]).flat_map(|group| items(&group["rules"])).cloned().collect()
}

/// A dashboard's variables and their values.
#[derive(Clone)]
struct Choices(Vec<(String, String)>);

impl Choices {
    /// Runs each variable's query and takes All or the first value, as Grafana does.
    async fn on_opening(dashboard: &Value, prometheus: &Prometheus) -> Self {
        let mut choices =
            Self(vec![("__rate_interval".into(), "5s".into()), ("__range".into(), "1h".into())]);
        for variable in items(&dashboard["templating"]["list"]).filter(|variable| variable["type"] == "query")
        {
            let query = choices.fill(text(&variable["query"]));
            let arguments = query.strip_prefix("label_values(").and_then(|rest| rest.strip_suffix(')'));
            let (series, label) = arguments.and_then(|arguments| arguments.rsplit_once(", ")).unwrap();
            let values = prometheus.label_values(series, label).await;
            let first = values.first().unwrap_or_else(|| panic!("{query} offers nothing"));
            let value = variable["allValue"].as_str().unwrap_or(first);
            choices.0.push((text(&variable["name"]).into(), value.into()));
        }
        let prices = items(&dashboard["templating"]["list"]).filter(|variable| variable["type"] == "textbox");
        for price in prices {
            assert!(text(&price["query"]).parse::<f64>().is_ok(), "{price} is not a number");
            // As if typed in: some are zero by default, and the load crosses zones more than it saves.
            let typed = if price["name"] == "crossing_price" { "0.000001" } else { "1" };
            choices.0.push((text(&price["name"]).into(), typed.into()));
        }
        choices
    }

    fn with(&self, name: &str, value: &str) -> Self {
        Self([&[(name.into(), value.into())], &self.0[..]].concat())
    }

    fn fill(&self, query: &str) -> String {
        self.0.iter().fold(query.into(), |query, (name, value)| query.replace(&format!("${name}"), value))
    }

    /// What each of a panel's queries returns.
    async fn draw(&self, panel: &Value, prometheus: &Prometheus) -> Vec<Vec<f64>> {
        let mut results = Vec::new();
        for target in items(&panel["targets"]) {
            let query = self.fill(text(&target["expr"]));
            let is_instant = target["instant"] == true;
            results.push(if is_instant {
                prometheus.now(&query).await
            } else {
                prometheus.so_far(&query).await
            });
        }
        results
    }
}

/// Reads, writes, a crash and a goodbye.
async fn apply_load(ring: &mut Ring, round: usize) {
    // PgLru and Adaptive take turns: only one has partitions, and only the other moves blocks to a new home.
    ring.change_spec(json!({"repartition": round.is_multiple_of(2).then_some("LazyLimited")}));
    // A new one each round: a home that restarts loses the record that it would serve stale.
    let model = format!("models/{round}");
    ring.origin.put(&model, "weights");
    ring.members[0].s3.get(&model).await;
    join_all(ring.members.iter().enumerate().map(async |(number, member)| {
        let s3 = &member.s3;
        for step in 0..OBJECTS / 4 {
            s3.get(&((number * OBJECTS / 4 + step) % OBJECTS).to_string()).await;
            for hot in [step % 2, step % 3] {
                s3.get(&((round * 7 + hot) % OBJECTS).to_string()).await;
            }
            let shared = format!("shared-{}", step % 4);
            s3.get(&shared).await;
            match step % 5 {
                0 => drop(s3.put(&shared, content(step as u64, OBJECT_SIZE)).await),
                1 if step % 3 == 0 => drop(s3.delete(&shared).await),
                _ => {}
            }
        }
        assert_eq!(s3.send("GET", &format!("/{BUCKET}?list-type=2"), &[], "").await.unwrap().status, 200);
        s3.send("GET", &format!("/{BUCKET}?list-type=2&prefix=small/&max-keys=9"), &[], "").await.unwrap();
        s3.get(&model).await;
        assert_eq!(s3.send("GET", "/not-allowed/key", &[], "").await.unwrap().status, 403);
    }))
    .await;
    let sparse = format!("sparse-{round}");
    ring.origin.put(&sparse, content(round as u64, OBJECT_SIZE));
    let part = [("range", "bytes=1000-29999")];
    ring.members[0].s3.send("GET", &format!("/{BUCKET}/{sparse}"), &part, "").await.unwrap();
    for number in 0..8 {
        ring.members[0].s3.put(&format!("unflushed-{number}"), content(number, OBJECT_SIZE)).await;
    }
    ring.members[1].restart().await;
    ring.steady().await;
    ring.members[2].process.terminate().await;
    ring.members[2].restart().await;
    ring.steady().await;
}

/// A new model that every member reads, a search, and a request that the hub fails.
async fn apply_hub_load(ring: &Ring, hub: &Hub, round: usize) {
    let model = format!("acme/model-{round}");
    hub.commit(&model, "main", [("weights", File::generated(round as u64, OBJECT_SIZE as u64))]);
    for member in &ring.members {
        let answer = member.s3.send("GET", &format!("/_hf/{model}/resolve/main/weights"), &[], "").await;
        assert_eq!(answer.unwrap().body.len(), OBJECT_SIZE);
    }
    for path in ["/_hf/api/models?search=acme", "/_hf/api/failing"] {
        ring.members[0].s3.send("GET", path, &[], "").await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs prometheus and helm"]
async fn every_query_of_every_panel_returns_data_about_the_chosen_cache() {
    let hub = Hub::start().await;
    hub.answer(Host::Api, "/api/failing", 500, &[]);
    let spec = json!({
        "huggingFace": {"endpoint": hub.endpoint()},
        "origin": {"buckets": [BUCKET], "revalidateAfter": "3s"},
        "rules": [
            {"bucket": BUCKET, "prefix": "models/", "keep": "Pinned", "revalidateAfter": "0s", "staleIfError": "1h"},
            {"bucket": BUCKET, "prefix": "small/", "listings": "1m"},
            {"bucket": BUCKET, "prefix": "sparse-", "quota": "1Mi"},
        ],
        "memory": "1Mi",
        "blockSize": "64Ki",
        "faultTolerance": "C",
        "repartition": "LazyLimited",
        "tuning": {"syncInterval": "3s", "repartitionInterval": "500ms"},
    });
    let mut ring = Ring::builder().zones(&["a", "b", "a", "b"]).disks(Some("16Mi")).spec(spec).start().await;
    (0..OBJECTS).for_each(|number| ring.origin.put(&number.to_string(), content(number as u64, OBJECT_SIZE)));
    let small: Vec<_> = (0..400).map(|number| format!("small/{number}")).collect();
    small.iter().for_each(|key| ring.origin.put(key, "small"));
    let (mut requests, mut has_failed) = (0, HashSet::new());
    ring.proxy.inject(move |seen| {
        requests += 1;
        // No read may run out of tries. One that is passed on after a model's HEADs have failed has only one.
        let fails = if seen.target.contains("/models/") {
            seen.method == "HEAD"
        } else {
            seen.method == "GET" && requests % 20 == 0 && has_failed.insert(seen.target.clone())
        };
        fails.then_some(Fault::Status(500))
    });
    let prometheus = Prometheus::watch(&ring).await;
    eventually("aged records are revalidated by listing", async || {
        let read = async |key: &String| drop(ring.members[0].s3.get(key).await);
        stream::iter(&small).for_each_concurrent(8, read).await;
        ring.sum("record_extensions_total").await > 0.0
    })
    .await;

    let mut panels = Vec::new();
    for dashboard in DASHBOARDS.map(parse) {
        let choices = Choices::on_opening(&dashboard, &prometheus).await;
        assert_eq!(choices.fill("$namespace/$cache"), format!("{NAMESPACE}/{CACHE}"));
        let drawn = items(&dashboard["panels"]).filter(|panel| panel["type"] != "row");
        panels.extend(drawn.map(|panel| (panel.clone(), choices.clone())));
    }

    let (mut blank, deadline) = (panels.clone(), Instant::now() + PATIENCE);
    for round in 0.. {
        apply_hub_load(&ring, &hub, round).await;
        apply_load(&mut ring, round).await;
        for (panel, choices) in std::mem::take(&mut blank) {
            let results = choices.draw(&panel, &prometheus).await;
            let has_risen = results.iter().flatten().any(|&number| number > 0.0);
            if results.iter().any(Vec::is_empty)
                || !(has_risen || MAY_STAY_AT_ZERO.contains(&text(&panel["title"])))
            {
                blank.push((panel, choices));
            }
        }
        let titles: Vec<_> = blank.iter().map(|(panel, _)| text(&panel["title"])).collect();
        if titles.is_empty() {
            break;
        }
        assert!(Instant::now() < deadline, "these panels have an empty query, or only zeros: {titles:?}");
    }

    for (panel, choices) in &panels {
        for variable in ["namespace", "cache"] {
            let results = choices.with(variable, "another").draw(panel, &prometheus).await;
            assert!(results.concat().is_empty(), "{} ignores ${variable}", panel["title"]);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs prometheus and helm"]
async fn a_crash_that_loses_writes_fires_the_alert() {
    let spec = json!({"faultTolerance": "A", "tuning": {"syncInterval": "1h"}});
    let mut ring = Ring::builder().spec(spec).start().await;
    let prometheus = Prometheus::watch(&ring).await;
    let firing = format!(
        r#"ALERTS{{alertname="CoopcacheWritesLost", alertstate="firing", namespace="{NAMESPACE}", cache="{CACHE}"}}"#
    );
    let keys: Vec<_> = (0..30).map(|number| format!("key-{number}")).collect();
    for key in &keys {
        ring.members[0].s3.put(key, "only in memory").await;
    }
    assert!(prometheus.now(&firing).await.is_empty());

    ring.members.remove(0).process.kill();
    eventually("the alert fires", async || prometheus.now(&firing).await == [1.0]).await;
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn a_member_exports_what_the_alerts_read_and_promtool_passes_it() {
    let ring = Ring::builder().members(1).start().await;
    let metrics = ring.members[0].metrics().await;
    fs::write(ring.path("metrics"), &metrics.0).unwrap();
    let scrape = fs::File::open(ring.path("metrics")).unwrap();
    run(Command::new("promtool").args(["check", "metrics"]).stdin(scrape));

    for alert in alerts() {
        let words = text(&alert["expr"]).split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        for name in words.filter_map(|word| word.strip_prefix("coopcache_")) {
            let is_operators = name.starts_with("operator_") || name.starts_with("coordinator_");
            assert!(is_operators || metrics.0.contains(&format!("# TYPE coopcache_{name} ")), "no {name}");
        }
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_passes_the_rules_and_their_tests() {
    run(in_repository("promtool").args(["check", "rules", "--lint-fatal", "dashboards/alerts.yaml"]));
    run(in_repository("promtool").args(["test", "rules", "dashboards/alerts.test.yaml"]));
}

#[test]
fn every_alert_is_tested_and_documented_and_says_what_to_do() {
    let (tests, manual) = (read("dashboards/alerts.test.yaml"), read("docs/monitoring.md"));
    for alert in alerts() {
        let (name, severity) = (text(&alert["alert"]), text(&alert["labels"]["severity"]));
        assert!(tests.contains(&format!("alertname=\"{name}\"")), "no test fires {name}");
        assert!(manual.contains(&format!("| `{name}` | {severity} |")), "the manual lacks {name}");
        assert!(alert["annotations"]["action"].is_string(), "{name} has no action");
    }
}

#[test]
#[ignore = "needs python3 and helm"]
fn the_dashboards_match_their_source_and_the_chart_carries_them_and_the_rules() {
    run(in_repository("python3").args(["dashboards/source/generate.py", "--check"]));
    assert!(rendered("PrometheusRule")[0]["spec"] == parse("alerts.yaml"));
    let maps = rendered("ConfigMap");
    for name in DASHBOARDS {
        let carried = maps.iter().find_map(|map| map["data"][format!("coopcache-{name}")].as_str()).unwrap();
        assert!(serde_json::from_str::<Value>(carried).unwrap() == parse(name));
    }
}

#[test]
#[ignore = "needs `npm ci --prefix dashboards/schema`"]
fn the_dashboards_conform_to_grafanas_schema_and_broken_ones_do_not() {
    let script = |name: &str| {
        let mut npm = in_repository("npm");
        npm.args(["run", "--silent", "--prefix", "dashboards/schema", name, "--"]);
        npm
    };
    let folder = tempfile::tempdir().unwrap();
    let save = |name: &str, json: String| {
        let path = folder.path().join(name);
        fs::write(&path, json).unwrap();
        path
    };
    let schema = save("schema.json", run(&mut script("schema")));
    let check = |expected: &str, dashboards: Vec<String>| {
        let mut npm = script("check");
        for (number, dashboard) in dashboards.into_iter().enumerate() {
            npm.arg("-d").arg(save(&format!("{number}.json"), dashboard));
        }
        run(npm.arg("-s").arg(&schema).arg(expected));
    };
    let [overview, detail] = DASHBOARDS.map(|name| parse(name).to_string());
    let mistakes = [
        (r#""schemaVersion":39"#, r#""schemaVersion":"39""#),
        (r#""type":"query""#, r#""type":"prometheus""#),
        (r#""gridPos""#, r#""gridPosition""#),
        (r#""refId":"A""#, r#""hide":false"#),
        (r#""colorMode":"value""#, r#""colorMode":"rainbow""#),
        (r#""fillOpacity""#, r#""opacity""#),
    ];
    check("--invalid", mistakes.map(|(right, wrong)| overview.replacen(right, wrong, 1)).into());
    check("--valid", vec![overview, detail]);
}
