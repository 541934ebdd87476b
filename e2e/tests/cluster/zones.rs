//! Pods take their zones from their nodes' labels.

use serde_json::{Value, json};

use crate::support::{CACHE, Pod, Scene, chart, wait_until};

const LABEL: &str = "topology.kubernetes.io/zone";
const SIZE: usize = 4 << 20;

/// Takes the nodes' zones away when it is dropped, since they would change other tests' parity.
struct Labels;

impl Labels {
    fn set(&self, node: &str, zone: &str) {
        chart::kubectl().run(&format!("label --overwrite node {node} {LABEL}={zone}"));
    }
}

impl Drop for Labels {
    fn drop(&mut self) {
        chart::kubectl().attempt(&format!("label nodes --all {LABEL}-")).ok();
    }
}

fn await_homes(scene: &Scene, expected: &[(&str, u64)]) {
    wait_until(&format!("the zones {expected:?}"), || {
        let status = scene.status(CACHE);
        let zones = status["zones"].as_array().into_iter().flatten();
        zones.map(|zone| json!([zone["name"], zone["homes"]])).eq(expected.iter().map(|zone| json!(zone)))
    });
}

fn sum(pods: &mut [Pod], series: &str) -> f64 {
    let of = |pod: &mut Pod| {
        let metrics = pod.run("curl -sS http://127.0.0.1:17402/metrics");
        let (_, rest) = metrics.rsplit_once(&format!("coopcache_{series} ")).unwrap();
        rest.split_whitespace().next().unwrap().parse::<f64>().unwrap()
    };
    pods.iter_mut().map(of).sum()
}

/// The bytes that have crossed zones, each of which both ends count.
fn crossed(pods: &mut [Pod]) -> f64 {
    sum(pods, "peer_zone_bytes_total{zone=\"other\"}") / 2.0
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn each_zone_fetches_one_copy_and_sees_the_others_writes_at_once() {
    let (scene, labels) = (Scene::alone("zones"), Labels);
    let mut pods = scene.start(json!({"zones": "Separate", "blockSize": "256Ki"}), 3);
    labels.set(&pods[0].node, "east");
    labels.set(&pods[1].node, "west");
    await_homes(&scene, &[("east", 1), ("west", 1)]);
    assert!(scene.await_reason("ZonesSeparate", "NoZone").starts_with(&pods[2].name));
    labels.set(&pods[2].node, "west");
    await_homes(&scene, &[("east", 1), ("west", 2)]);
    scene.await_reason("ZonesSeparate", "Separate");
    let epoch = scene.status(CACHE)["epoch"].as_u64();
    for pod in &mut pods {
        wait_until("the members to cache under that view", || {
            let status = pod.run("curl -sS http://127.0.0.1:17402/status");
            serde_json::from_str::<Value>(&status).unwrap()["certain"].as_u64() >= epoch
        });
    }

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "x".repeat(SIZE)).unwrap();
    scene.put_at_origin("model", &format!("@{}", file.path().display()));
    scene.proxy.reset();
    let before = crossed(&mut pods);
    for pod in &mut pods {
        let read = format!("curl -sSf -m 90 -o /dev/null -w '%{{size_download}}' \"{}\"", pod.url("model"));
        assert_eq!(pod.run(&read), SIZE.to_string());
    }
    let share = (crossed(&mut pods) - before) / (3 * SIZE) as f64;
    let copies = scene.proxy.traffic().downloaded as f64 / SIZE as f64;
    println!("{copies} copies, and {:.3}% crossed", share * 100.0);
    // On a busy machine the origin can be slow enough for a member to hedge a request.
    let hedges = sum(&mut pods, "origin_hedges_total");
    assert!((2.0..2.01 + hedges).contains(&copies) && share < 0.01);

    for writer in 0..pods.len() {
        let text = format!("from {writer}");
        pods[writer].put("model", &text);
        assert!(pods.iter_mut().all(|pod| pod.get("model").0 == text));
    }
}

mod slow {
    use super::*;

    /// Gives the operator these verbs on nodes.
    fn allow(verbs: &[&str]) {
        let mut role = chart::kubectl().get(&format!("clusterrole {}", chart::NAME));
        let rules = role["rules"].as_array_mut().unwrap();
        rules.iter_mut().find(|rule| rule["resources"] == json!(["nodes"])).unwrap()["verbs"] = json!(verbs);
        chart::kubectl().apply(&role).unwrap();
    }

    #[test]
    #[ignore = "needs a Kubernetes cluster, and a minute"]
    fn an_operator_that_may_not_read_nodes_says_so_and_keeps_working() {
        let (scene, labels) = (Scene::alone("no-nodes"), Labels);
        allow(&["get"]);
        chart::kubectl().run(&format!("delete {}", chart::PODS));
        chart::await_rollout();
        chart::await_webhooks();
        let mut pod = scene.start(json!({"zones": "Separate"}), 1).remove(0);
        labels.set(&pod.node, "east");
        assert!(scene.await_reason("ZonesSeparate", "NodesUnreadable").contains("forbidden"));
        pod.put("greeting", "hello");

        allow(&["list", "watch"]);
        await_homes(&scene, &[("east", 1)]);
        scene.await_reason("ZonesSeparate", "Separate");
    }
}
