//! Scenarios with disks that wait for a minute or more.

use super::*;

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn dedicated_members_change_their_kind_and_their_size_while_an_app_reads() {
    let scene = Scene::new("kinds");
    let folders = NodeFolders::new(&scene, 2);
    let class = folders.offer_as_volumes();
    scene.enforce("privileged");
    scene.put_at_origin("greeting", "hello");
    scene.configure(json!({}));
    let mut reader = client(&scene);

    let claims =
        |size, class: &str| json!({"replicas": 2, "disk": {"size": size, "storageClassName": class}});
    let per_node = |size| json!({"perNode": true, "disk": {"size": size, "hostPath": folders.path(0)}});
    let mut change_to = |dedicated: Value, kind: &str, pool: Option<&str>, claims: usize| {
        scene.configure(json!({"dedicated": dedicated}));
        wait_until(&format!("just a {kind}, with {pool:?} on {claims} claims"), || {
            assert_eq!(reader.get("greeting").0, "hello");
            let all =
                scene.kubectl.list("deployments,statefulsets,daemonsets --selector coopcache.io/dedicated");
            all.iter().map(|it| &it["kind"]).eq([kind])
                && scene.status(CACHE)["pooledDisk"].as_str() == pool
                && scene.kubectl.list("persistentvolumeclaims").len() == claims
        });
        scene.await_reason("DedicatedAvailable", "Available");
    };
    change_to(json!({"replicas": 2}), "Deployment", None, 0);

    // The Deployment serves on while the claims are pending, and a corrected class gets past them.
    scene.configure(json!({"dedicated": claims("64Mi", "misspelt")}));
    assert!(scene.await_reason("DedicatedAvailable", "Starting").contains("StatefulSet and its claims"));
    assert_eq!(scene.kubectl.list("deployments").len(), 1);
    change_to(claims("64Mi", &class), "StatefulSet", Some("64Mi"), 2);
    change_to(claims("96Mi", &class), "StatefulSet", Some("128Mi"), 2);
    change_to(per_node("32Mi"), "DaemonSet", Some("96Mi"), 0);
    change_to(per_node("16Mi"), "DaemonSet", Some("48Mi"), 0);
    change_to(json!({"replicas": 1}), "Deployment", None, 0);
    delete_and_await_nothing_left(&scene);
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn a_preload_fills_the_disks_and_a_rolling_restart_does_not_repeat_it() {
    let scene = Scene::new("filled");
    let folders = NodeFolders::new(&scene, 1);
    let disk = json!({"size": "128Mi", "storageClassName": folders.offer_as_volumes()});
    let mut spec = json!({"memory": MEMORY, "dedicated": {"replicas": 3, "disk": disk}});
    scene.configure(spec.clone());
    let (dataset, mut reader) = (Dataset::new(&scene), client(&scene));
    await_pool(&scene, "288Mi");
    spec["preload"] = json!([{"bucket": "training", "prefix": format!("{}/data/", scene.kubectl.0)}]);
    scene.configure(spec);
    scene.await_reason("Preloaded", "Loaded");
    wait_until("the count of objects", || scene.status(CACHE)["preload"]["objectsDone"] == OBJECTS);
    scene.proxy.reset();
    dataset.assert_warm(&scene, &mut reader);

    restart_one_by_one(&scene, "statefulset");
    await_pool(&scene, "288Mi");
    scene.await_reason("Preloaded", "Loaded");
    dataset.assert_warm(&scene, &mut reader);
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn a_ruined_disk_costs_misses_and_the_status_names_its_pod() {
    let scene = Scene::new("ruined");
    let mut folders = NodeFolders::new(&scene, 1);
    scene.enforce("privileged");
    let disk = json!({"size": "96Mi", "hostPath": folders.path(0)});
    scene.configure(json!({"memory": MEMORY, "dedicated": {"perNode": true, "disk": disk}}));
    let (dataset, mut reader) = (Dataset::new(&scene), client(&scene));
    await_pool(&scene, "288Mi");
    dataset.warm(&scene, &mut reader);

    let node = &mut folders.pods[0];
    assert_eq!(node.run("set +f; for file in /0/*/*/*; do [ -f $file ] && : >$file; done"), "");
    assert!(dataset.read(&scene, &mut reader) > 0.0);
    let message = scene.await_reason("DisksHealthy", "DiskProblem");
    assert!(message.contains(&format!(" on {} (", node.node)), "{message}");
    assert_eq!(message.matches(DEDICATED).count(), 1, "{message}");
    scene.await_reason("Ready", "Serving");
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn the_kubelet_evicts_no_app_for_its_sidecars_disk() {
    let scene = Scene::new("eviction");
    scene.configure(json!({"memory": MEMORY, "disk": {"size": "96Mi"}}));
    let dataset = Dataset::new(&scene);
    let start = |name: &str, limit: Option<&str>, mut changes: Value| {
        let mut app = scene.lone_pod(name, json!({}))["spec"]["containers"][0].take();
        app["volumeMounts"] = json!([{"name": "scratch", "mountPath": "/scratch"}]);
        if let Some(limit) = limit {
            app["resources"]["limits"]["ephemeral-storage"] = limit.into();
        }
        changes["spec"] = json!({"containers": [app], "volumes": [{"name": "scratch", "emptyDir": {}}]});
        scene.run_pod(name, changes)
    };
    let mut limited = start("limited", Some("8Mi"), json!({}));
    await_pool(&scene, "96Mi");
    dataset.warm(&scene, &mut limited);
    // More than the sidecar requests, which a limit on the sidecar alone would forbid.
    assert_eq!(start("unlimited", None, json!({})).run("head -c 200M /dev/zero >/scratch/file"), "");

    // A kubelet measures volumes every minute or two. Its own figures show when it has, and a pod with
    // no sidecar shows that it evicts.
    let mut over = start("over", Some("8Mi"), json!({"metadata": {"labels": null}}));
    over.run("head -c 16M /dev/zero >/scratch/file");
    for (name, at_least) in [("limited", OBJECTS * OBJECT_SIZE), ("unlimited", 200 << 20)] {
        let node = text(&scene.kubectl.get(&format!("pod {name}"))["spec"]["nodeName"]);
        wait_until(&format!("the kubelet to measure {name}"), || {
            let summary = scene.kubectl.run(&format!("get --raw /api/v1/nodes/{node}/proxy/stats/summary"));
            let summary: Value = serde_json::from_str(&summary).unwrap();
            summary["pods"].as_array().into_iter().flatten().any(|pod| {
                (&pod["podRef"]["name"], &pod["podRef"]["namespace"])
                    == (&json!(name), &json!(scene.kubectl.0))
                    && pod["ephemeral-storage"]["usedBytes"].as_u64() >= Some(at_least as u64)
            })
        });
    }
    let evictions = || scene.kubectl.list("events --field-selector reason=Evicted");
    wait_until("the pod that is over its limit to be evicted", || !evictions().is_empty());
    // It acts on its figures every ten seconds, and gives no sign of having found nothing.
    std::thread::sleep(std::time::Duration::from_secs(20));
    assert!(evictions().iter().all(|event| event["involvedObject"]["name"] == "over"));
    dataset.assert_warm(&scene, &mut limited);
}
