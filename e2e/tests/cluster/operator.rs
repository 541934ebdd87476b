//! The operator's own life: failovers, upgrades, rotations and idleness.

use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::chart::{self, NAME, PODS};
use crate::support::{CACHE, Kubectl, Load, Pod, Scene, attempt, text, wait_until};

/// Sends SIGKILL to an operator from a pod on its node. Even a forced deletion would let it resign.
fn crash(scene: &Scene, operator: &Value) {
    let mut pod = scene.lone_pod("crasher", json!({"metadata": {"labels": {"coopcache.io/cache": null}}}));
    let script = r#"for process in /proc/[0-9]*; do
        read -r line <$process/cmdline
        case $line in coopcache-operator*--pod=$0*) kill -9 ${process#/proc/} && exit ;; esac
    done; exit 1"#;
    let command = json!(["sh", "-c", script, operator["metadata"]["name"]]);
    let container =
        json!({"name": "kill", "image": pod["spec"]["containers"][0]["image"], "command": command});
    pod["spec"] = json!({
        "nodeName": operator["spec"]["nodeName"], "hostPID": true, "restartPolicy": "Never",
        "securityContext": {"runAsUser": 0}, "containers": [container],
    });
    let anywhere = Kubectl("default".into());
    anywhere.apply(&pod).unwrap();
    anywhere.run("wait pod/crasher --for jsonpath={.status.phase}=Succeeded --timeout 2m");
    anywhere.run("delete pod crasher");
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn killing_rotating_and_upgrading_it_fails_no_read_or_write() {
    let (scene, operator) = (Scene::alone("failover"), chart::kubectl());
    let mut load = Load::start(&scene.start(json!({}), 2));
    let leader = || text(&chart::leader()["metadata"]["name"]);

    let holder = || operator.get(&format!("lease {NAME}"))["spec"]["holderIdentity"].take();
    let first = holder();
    crash(&scene, &chart::leader());
    wait_until("another leader", || holder() != first);
    load.advance();

    operator.run(&format!("delete {PODS} --force --grace-period 0"));
    load.advance();
    chart::await_rollout();

    let bundle = || {
        operator.get(&format!("mutatingwebhookconfiguration {NAME}"))["webhooks"][0]["clientConfig"]["caBundle"].take()
    };
    let before = bundle();
    operator.run(&format!("annotate secret {NAME}-authority coopcache.io/rotate=now"));
    wait_until("a new authority, with no failed admission", || {
        scene.admit(json!({})).unwrap();
        bundle() != before
    });

    let (rotated, second) = (bundle(), leader());
    chart::install("--set podAnnotations.upgraded=once");
    wait_until("an upgraded leader", || {
        leader() != second && chart::leader()["metadata"]["annotations"]["upgraded"] == "once"
    });
    assert_eq!(bundle(), rotated);
    load.advance();

    // A member with the new authority joins two that were given only the old one.
    let pods = scene.scale(3);
    pods.iter().for_each(|pod| load.read_in(pod));
    load.advance();
    load.finish_with_no_failure();
    assert_eq!(pods.iter().map(Pod::restarts).sum::<u64>(), 0);
    scene.await_reason("PodsCurrent", "Current");
}

#[test]
#[ignore = "needs a Kubernetes cluster and promtool"]
fn its_metrics_pass_promtool_and_include_those_that_alerts_use() {
    let scene = Scene::new("metrics");
    scene.configure(json!({}));
    scene.await_reason("Ready", "NoMembers");
    let leader = text(&chart::leader()["metadata"]["name"]);
    let path = format!("/api/v1/namespaces/{}/pods/{leader}:17412/proxy/metrics", chart::NAMESPACE);
    let metrics = scene.kubectl.run(&format!("get --raw {path}"));
    attempt(Command::new("promtool").args(["check", "metrics"]), &metrics).unwrap();
    let cache = format!("namespace=\"{}\",cache=\"{CACHE}\"", scene.kubectl.0);
    let expected = [
        "coopcache_operator_leader 1".into(),
        format!("coopcache_operator_cache_condition{{{cache},condition=\"Ready\"}} 1"),
        format!("coopcache_coordinator_store_failures_total{{{cache}}} 0"),
    ];
    for series in expected {
        assert!(metrics.lines().any(|line| line == series), "{series} is not in:\n{metrics}");
    }
}

/// The API server's own count of writes to the kinds that the operator may write, but for Leases.
fn writes() -> Vec<String> {
    let kinds = [
        "cooperativecaches",
        "configmaps",
        "secrets",
        "deployments",
        "events",
        "tokenreviews",
        "webhookconfigurations",
    ];
    let verbs = ["POST", "PUT", "PATCH", "APPLY", "CREATE", "UPDATE", "DELETE"];
    let is_write = |line: &&str| {
        line.starts_with("apiserver_request_total")
            && kinds.iter().any(|kind| line.contains(&format!("{kind}\"")))
            && verbs.iter().any(|verb| line.contains(&format!("verb=\"{verb}\"")))
    };
    chart::kubectl().run("get --raw /metrics").lines().filter(is_write).map(String::from).collect()
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn an_idle_one_writes_nothing_but_its_lease() {
    let scene = Scene::alone("idle");
    scene.configure(json!({"dedicated": {"replicas": 2}}));
    scene.await_members(CACHE, 2);
    let renewal = || chart::kubectl().get(&format!("lease {NAME}"))["spec"]["renewTime"].take();
    let first = renewal();
    // Longer than the operator's slowest timer, which is the 30 s between checks of a Deployment.
    let (mut last, mut quiet) = (Vec::new(), 0);
    wait_until("35 seconds without a write", || {
        sleep(Duration::from_secs(5));
        let now = writes();
        quiet = if now == last { quiet + 5 } else { 0 };
        last = now;
        quiet >= 35
    });
    assert!(
        last.iter().any(|line| line.contains("cooperativecaches")),
        "the count is to include the operator's writes"
    );
    assert_ne!(renewal(), first);
}
