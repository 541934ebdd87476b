//! Scenarios that wait for a minute or more.

use serde_json::json;

use crate::support::{CACHE, Load, NodeFault, Scene, chart, wait_until};

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn a_ring_runs_on_without_the_operator_and_a_deletion_meanwhile_is_finished_later() {
    let scene = Scene::alone("outage");
    let (mut pods, keys) = scene.start_dirty(3);
    let mut load = Load::start(&pods);
    chart::install("--set replicas=0");
    wait_until("the operator to go", || chart::kubectl().list(chart::PODS).is_empty());
    assert!(scene.admit(json!({})).unwrap_err().contains("inject.coopcache.io"));
    scene.run_pod("unlabelled", json!({"metadata": {"labels": null}}));

    scene.kubectl.run(&format!("delete cooperativecache {CACHE} --timeout 20s"));
    (0..10).for_each(|_| load.advance());
    assert_eq!(pods[0].get(&keys[0]).0, keys[0]);
    assert_eq!(scene.get_at_origin(&keys[0]), None, "it is still dirty");

    chart::install("");
    wait_until("the ring to disband", || chart::rings_in(&scene.kubectl.0).is_empty());
    scene.assert_at_origin(&keys);
    load.advance();
    load.finish_with_no_failure();
}

#[test]
#[ignore = "needs a Kubernetes cluster whose nodes can fail"]
fn a_ring_that_loses_most_members_waits_until_their_pods_are_gone() {
    let scene = Scene::alone("majority");
    let mut survivor = scene.start(json!({}), 1).remove(0);
    let operator = chart::leader();
    let nodes = scene.kubectl.list("nodes").into_iter().filter(|node| node["spec"]["taints"].is_null());
    let mut names = nodes.map(|node| crate::support::text(&node["metadata"]["name"]));
    let node = names.find(|name| *name != survivor.node && operator["spec"]["nodeName"] != *name).unwrap();
    for name in ["one", "two"] {
        scene.run_pod(name, json!({"spec": {"nodeName": node}}));
    }
    scene.await_members(CACHE, 3);
    survivor.put("greeting", "hello");

    let _fault = NodeFault::kill(&node);
    let is_named =
        |pod| scene.await_reason("Ready", "WaitingOnSilentMember").contains(&format!("{pod} on {node}"));
    wait_until("both to be named", || is_named("one") && is_named("two"));
    assert_eq!(survivor.get("greeting").0, "hello");
    scene.kubectl.run("delete pods one two --force --grace-period 0");
    scene.await_members(CACHE, 1);
    survivor.put("greeting", "goodbye");
}
