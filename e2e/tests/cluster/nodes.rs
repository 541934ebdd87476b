//! Nodes that die or are cut off.

use serde_json::json;

use crate::support::{CACHE, Load, NodeFault, Pod, Scene, chart, text};

/// Puts last the pod on the leading operator's node, which is the worst one to lose.
fn with_victim_last(mut pods: Vec<Pod>) -> Vec<Pod> {
    let node = text(&chart::leader()["spec"]["nodeName"]);
    pods.sort_by_key(|pod| pod.node == node);
    assert!(pods[..2].iter().all(|pod| pod.node != pods[2].node), "the pods are to be on three nodes");
    pods
}

#[test]
#[ignore = "needs a Kubernetes cluster whose nodes can fail"]
fn a_cut_node_and_a_killed_one_cause_no_stale_read_and_the_ring_heals() {
    let scene = Scene::alone("faults");
    let mut pods = scene.start(json!({}), 3);
    for is_alive in [true, false] {
        pods = with_victim_last(pods);
        let victim = pods[2].name.clone();
        let mut load = Load::start(&pods);
        let fault = if is_alive { NodeFault::cut(&pods[2].node) } else { NodeFault::kill(&pods[2].node) };
        scene.await_members(CACHE, 2);
        load.advance_without(&[&victim]);

        drop(fault);

        pods = scene.ring_of(3);
        // The victim's reads while it was cut off arrive now, to be checked with the rest.
        if is_alive {
            load.advance()
        } else {
            load.advance_without(&[&victim])
        }
        let (failed_reads, _) = load.finish();
        assert!(failed_reads.iter().all(|pod| *pod == victim), "{failed_reads:?}");
        pods[0].put("healed", &victim);
        assert!(pods.iter_mut().all(|pod| pod.get("healed").0 == victim));
    }
}

#[test]
#[ignore = "needs a Kubernetes cluster whose nodes can fail"]
fn at_level_c_a_killed_node_loses_no_unflushed_write() {
    let scene = Scene::alone("parity");
    let (pods, keys) = scene.start_dirty(3);
    let mut pods = with_victim_last(pods);
    let fault = NodeFault::kill(&pods[2].node);
    scene.await_members(CACHE, 2);
    for pod in &mut pods[..2] {
        keys.iter().for_each(|key| assert_eq!(pod.get(key).0, *key));
    }
    scene.await_reason("WritesDelayed", "Mirrored");
    drop(fault);
    scene.ring_of(3);
    scene.scale(0);
    scene.assert_at_origin(&keys);
}
