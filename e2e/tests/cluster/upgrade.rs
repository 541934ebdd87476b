//! `helm upgrade` from the first release, under a cache that holds dirty data. `.ci/upgrade` runs it.

use serde_json::{Value, json};

use crate::support::{CACHE, Load, Pod, Scene, chart, text, variable, wait_until};

const OLD_RELEASE: &str = "0.1.0";
const NEW_RELEASE: &str = env!("CARGO_PKG_VERSION");

fn sidecar_image(pod: &Value) -> String {
    let lists = ["initContainers", "containers"].map(|list| pod["spec"][list].as_array());
    let sidecar = lists.into_iter().flatten().flatten().find(|container| container["name"] == "coopcache");
    text(&sidecar.expect("a sidecar")["image"])
}

/// Waits until the resource's status lists these releases, each with so many members.
fn await_releases(scene: &Scene, expected: &[(&str, u64)]) {
    wait_until(&format!("the releases {expected:?}"), || {
        let status = scene.status(CACHE);
        let releases = status["releases"].as_array().into_iter().flatten();
        releases.map(|it| json!([it["version"], it["members"]])).eq(expected.iter().map(|it| json!(it)))
    });
}

/// Each of `keys` holds its own name.
fn read_everywhere(pods: &mut [Pod], keys: &[String]) {
    for pod in pods {
        for key in keys {
            assert_eq!(pod.get(key).0, *key, "in {}", pod.name);
        }
    }
}

#[test]
#[ignore = "needs a new Kubernetes cluster and the first release: run .ci/upgrade"]
fn helm_upgrade_from_the_first_release_fails_no_request_and_loses_no_write() {
    let scene = Scene::before_upgrade("upgrade");
    let [old_image, new_image] = ["COOPCACHE_TEST_OLD_IMAGE", "COOPCACHE_TEST_IMAGE"].map(variable);
    scene.configure(json!({
        "faultTolerance": "C", "dedicated": {"replicas": 1}, "tuning": {"syncInterval": "1h", "settlingTime": "5s"},
    }));
    scene.kubectl.apply(&scene.app(CACHE, 2)).unwrap();
    let mut pods = scene.pods(CACHE, 2);
    scene.await_members(CACHE, 3);
    assert!(pods.iter().all(|pod| sidecar_image(&pod.json) == old_image));
    let mut keys = scene.write_dirty(&mut pods, "before");
    let mut load = Load::start(&pods);
    let lineage = || {
        let uid = text(&scene.kubectl.get(&format!("cooperativecache {CACHE}"))["metadata"]["uid"]);
        let state = text(&chart::kubectl().get(&format!("configmap ring-{uid}"))["data"]["state.json"]);
        serde_json::from_str::<Value>(&state).unwrap()["view"]["lineage"].as_u64().unwrap()
    };
    let first_lineage = lineage();

    chart::upgrade();
    load.advance();
    wait_until("the dedicated member to be replaced", || {
        let dedicated = scene.kubectl.list("pods --selector coopcache.io/dedicated");
        dedicated.iter().map(sidecar_image).eq([new_image.clone()])
    });
    assert_eq!(lineage(), first_lineage, "the new operator was to resume the stored ring");

    pods.push(scene.run_pod("new", json!({})));
    assert_eq!(sidecar_image(&pods[2].json), new_image);
    scene.await_members(CACHE, 4);
    await_releases(&scene, &[(OLD_RELEASE, 2), (NEW_RELEASE, 2)]);
    let table = scene.kubectl.run("exec new --container coopcache -- coopcache status");
    for (pod, release) in pods.iter().zip([OLD_RELEASE, OLD_RELEASE, NEW_RELEASE]) {
        assert!(table.lines().any(|row| row.starts_with(&pod.name) && row.contains(release)), "{table}");
    }
    load.read_in(&pods[2]);
    load.advance();
    keys.extend(scene.write_dirty(&mut pods, "mixed"));
    read_everywhere(&mut pods, &keys);
    scene.put_at_origin("clean", "clean");
    for pod in &mut pods {
        wait_until("a hit", || matches!(pod.get("clean").1.as_str(), "local" | "remote"));
    }
    load.finish_with_no_failure();
    assert_eq!(scene.pods(CACHE, 2).iter().map(Pod::restarts).sum::<u64>(), 0);

    scene.kubectl.run(&format!("delete pods {} {}", pods[0].name, pods[1].name));
    let mut pods = scene.pods(CACHE, 2);
    scene.await_reason("PodsCurrent", "Current");
    await_releases(&scene, &[(NEW_RELEASE, 4)]);
    read_everywhere(&mut pods, &keys);
    scene.kubectl.run(&format!("exec {} --container coopcache -- coopcache flush", pods[0].name));
    scene.assert_at_origin(&keys);
}
