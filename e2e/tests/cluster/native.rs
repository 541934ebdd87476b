//! What only Kubernetes 1.29 and later can show: native sidecars, and Pod Security admission.

use aws_lc_rs::digest::{SHA256, digest};
use serde_json::{Value, json};

use crate::support::{CACHE, Load, Pod, Scene, chart, repository, wait_until};

/// The example's container, with another name and script.
fn container(scene: &Scene, name: &str, script: &str) -> Value {
    let mut container = scene.lone_pod(name, json!({}))["spec"]["containers"][0].take();
    container["name"] = name.into();
    container["command"] = json!(["sh", "-ec", script]);
    container
}

/// An app that ignores SIGTERM, and ends when the object `stop` exists.
fn app_that_waits_for_stop(scene: &Scene) -> Value {
    let stop = Pod::url_in(&scene.kubectl, "stop");
    container(scene, "app", &format!("trap '' TERM; until curl -sf {stop}; do sleep 1; done"))
}

/// A spec whose writes reach the origin only when a member flushes as it leaves.
fn never_syncing() -> Value {
    json!({"faultTolerance": "A", "tuning": {"syncInterval": "1h"}})
}

fn has_native_sidecar(pod: &Pod) -> bool {
    pod.json["spec"]["initContainers"][0]["name"] == "coopcache"
}

#[test]
#[ignore = "needs Kubernetes 1.29 or later"]
fn a_job_reads_in_its_init_container_and_completes_with_its_output_flushed() {
    let scene = Scene::new("job");
    scene.configure(never_syncing());
    scene.put_at_origin("input", "hello");

    let input = Pod::url_in(&scene.kubectl, "input");
    let spec = json!({
        "restartPolicy": "Never",
        "initContainers": [container(&scene, "fetch", &format!("curl -sSf {input}"))],
        "containers": [app_that_waits_for_stop(&scene)],
    });
    let pod = scene.lone_pod("app", json!({"spec": spec}));
    let template = json!({"metadata": {"labels": pod["metadata"]["labels"]}, "spec": pod["spec"]});
    let job = json!({
        "apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": "job"},
        "spec": {"backoffLimit": 0, "template": template},
    });
    scene.kubectl.apply(&job).unwrap();
    let keys = scene.write_dirty(&mut scene.ring_of(1), "output");
    assert_eq!(scene.kubectl.run("logs job/job --container fetch"), "hello");

    scene.put_at_origin("stop", "now");
    scene.kubectl.run("wait job/job --for condition=Complete --timeout 3m");
    scene.assert_at_origin(&keys);
}

#[test]
#[ignore = "needs Kubernetes 1.29 or later"]
fn the_jobs_recipe_keeps_its_shards_from_one_job_to_the_next() {
    let scene = Scene::new("recipe");
    let names = ["a.tar", "b.tar", "c.tar"];
    names.iter().for_each(|name| scene.put_at_origin(&format!("shards/{name}"), name));
    scene.put_at_origin("shards/index.txt", &names.join("\n"));
    let mut manifest = std::fs::read_to_string(repository("examples/jobs.yaml"))
        .unwrap()
        .replace("http://s3.storage:8333", &scene.proxy.endpoint())
        .replace("prefix: shards/", &format!("prefix: {}/shards/", scene.kubectl.0))
        .replace("training/shards", &format!("training/{}/shards", scene.kubectl.0));
    if let Ok(image) = std::env::var("COOPCACHE_TEST_APP_IMAGE") {
        manifest = manifest.replace("curlimages/curl:8.11.1", &image);
    }
    let run_job = || {
        for object in manifest.split("\n---\n") {
            scene.kubectl.apply(&serde_yaml::from_str(object).unwrap()).unwrap();
        }
        scene.kubectl.run("wait cooperativecache/shards --for condition=Preloaded --timeout 3m");
        scene.kubectl.run("wait job/scan --for condition=Complete --timeout 3m");
        scene.kubectl.run("logs job/scan --container app")
    };
    let sums = names.map(|name| hex::encode(digest(&SHA256, name.as_bytes())));
    let first = run_job();
    assert!(sums.iter().all(|sum| first.contains(sum)), "{first}");
    scene.kubectl.run("delete job scan");
    scene.await_members("shards", 2);
    scene.kubectl.run("wait cooperativecache/shards --for condition=Preloaded --timeout 3m");

    scene.proxy.reset();
    let lines = names.iter().zip(sums).map(|(name, sum)| format!("{name} remote {sum}  -\n"));
    assert_eq!(run_job(), String::from_iter(lines));
    let asked: Vec<_> = scene.proxy.seen().into_iter().filter(|request| request.names_object()).collect();
    assert!(asked.is_empty(), "{asked:?}");
}

/// The kubelet signals a native sidecar only after the app has ended, so this rests on `preStop`.
#[test]
#[ignore = "needs Kubernetes 1.29 or later"]
fn dirty_data_is_flushed_while_an_app_that_ignores_sigterm_still_runs() {
    let scene = Scene::new("stubborn");
    scene.configure(never_syncing());
    let app = app_that_waits_for_stop(&scene);
    let spec = json!({"terminationGracePeriodSeconds": 600, "containers": [app]});
    let mut pods = [scene.run_pod("stubborn", json!({"spec": spec}))];
    assert!(has_native_sidecar(&pods[0]));
    scene.await_members(CACHE, 1);
    let keys = scene.write_dirty(&mut pods, "dirty");

    scene.kubectl.run("delete pod stubborn --wait=false");
    wait_until("the flush", || keys.iter().all(|key| scene.get_at_origin(key).is_some()));
    scene.assert_at_origin(&keys);
    assert_eq!(pods[0].get(&keys[0]).0, keys[0]);
    pods[0].put("late", "late");
    assert_eq!(scene.get_at_origin("late").unwrap(), "late");

    scene.put_at_origin("stop", "now");
    wait_until("the pod to go", || scene.kubectl.list("pods").is_empty());
}

#[test]
#[ignore = "needs Kubernetes 1.29 or later"]
fn a_ring_of_both_kinds_of_sidecar_serves_and_flushes_under_pod_security() {
    let scene = Scene::alone("modes");
    let (_, mut keys) = scene.start_dirty(3);
    let refusal = scene.admit(json!({"spec": {"hostPID": true}})).unwrap_err();
    assert!(refusal.contains("violates PodSecurity \"restricted"), "{refusal}");

    chart::install("--set sidecar.mode=container");
    let mut pods = scene.scale(4);
    chart::install("");
    assert_eq!(pods.iter().filter(|pod| has_native_sidecar(pod)).count(), 3);

    Load::start(&pods).finish_with_no_failure();
    keys.extend(scene.write_dirty(&mut pods, "mixed"));
    scene.scale(0);
    scene.assert_at_origin(&keys);
}
