//! Caches that are changed, starved of keys, preloaded and run side by side.

use serde_json::json;

use crate::support::{CACHE, Load, Pod, Scene, wait_until};

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn levels_change_under_load_with_no_restart() {
    let scene = Scene::new("levels");
    let mut load = Load::start(&scene.start(json!({}), 3));
    let steps = [
        json!({"coherence": "Validate", "placement": "NChance", "faultTolerance": "WriteThrough"}),
        json!({"coherence": "Ownership", "placement": "PgLru", "repartition": "Limited", "faultTolerance": "C"}),
        json!({"coherence": "SingleCopy", "placement": "Adaptive", "faultTolerance": "WriteThrough"}),
    ];
    for levels in steps {
        scene.configure(levels.clone());
        wait_until(&format!("the levels {levels}"), || scene.status(CACHE)["levels"] == levels);
        load.advance();
    }
    load.finish_with_no_failure();
    assert_eq!(scene.pods(CACHE, 3).iter().map(Pod::restarts).sum::<u64>(), 0);
    scene.await_reason("PodsCurrent", "Current");
    assert!(scene.kubectl.run("get events").contains("LevelsChanged"));

    scene.configure(json!({"memory": "64Mi"}));
    assert!(scene.await_reason("PodsCurrent", "RestartNeeded").contains(&scene.pods(CACHE, 3)[0].name));
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn a_late_secret_and_a_wrong_endpoint_are_named_and_then_put_right() {
    let scene = Scene::new("late");
    scene.put_at_origin("greeting", "hello");
    let credentials = json!({"secretName": "late"});
    scene.configure(json!({"origin": {"credentials": credentials}}));
    scene.kubectl.apply(&scene.app(CACHE, 1)).unwrap();
    let mut pod = scene.pods(CACHE, 1).remove(0);
    assert!(scene.await_reason("Ready", "SecretMissing").contains("\"late\""));

    scene.create_secret("late");
    // Any change to a pod makes its kubelet look now, and not in a minute.
    scene.kubectl.run(&format!("annotate pod {} refreshed=once", pod.name));
    scene.await_reason("Ready", "Serving");
    assert_eq!(pod.get("greeting").0, "hello");

    // Nothing listens on this port of the pod's own loopback.
    scene.configure(json!({"origin": {"credentials": credentials, "endpoint": "http://127.0.0.1:9"}}));
    assert!(scene.await_reason("Ready", "OriginUnreachable").contains(&pod.name));
    scene.configure(json!({"origin": {"credentials": credentials}}));
    scene.await_reason("Ready", "Serving");
    assert_eq!(pod.get("greeting").0, "hello");
    assert_eq!(scene.pods(CACHE, 1)[0].restarts(), 0);
    assert!(scene.kubectl.run("get events --field-selector type=Warning").contains("SecretMissing"));
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn dedicated_members_preload_for_a_client_that_never_touches_the_origin() {
    let scene = Scene::new("preload");
    let keys: Vec<_> = (0..20).map(|index| format!("shards/{index}")).collect();
    keys.iter().for_each(|key| scene.put_at_origin(key, key));
    scene.configure(json!({
        "origin": {"revalidateAfter": "Never"},
        "dedicated": {"replicas": 2, "memory": "64Mi"},
        "preload": [{"bucket": "training", "prefix": format!("{}/shards/", scene.kubectl.0)}],
    }));
    scene.await_reason("DedicatedAvailable", "Available");
    scene.await_reason("Preloaded", "Loaded");
    wait_until("the count of objects", || scene.status(CACHE)["preload"]["objectsDone"] == keys.len());

    let mut client = scene.app(CACHE, 1);
    client["spec"]["template"]["metadata"]["annotations"] = json!({"coopcache.io/role": "client"});
    scene.kubectl.apply(&client).unwrap();
    let mut pod = scene.pods(CACHE, 1).remove(0);
    scene.await_members(CACHE, 3);
    assert_eq!(scene.status(CACHE)["pooledMemory"], "128Mi");

    scene.proxy.reset();
    for key in keys {
        assert_eq!(pod.get(&key), (key, "remote".into()));
    }
    let asked: Vec<_> = scene.proxy.seen().into_iter().filter(|request| request.names_object()).collect();
    assert!(asked.is_empty(), "{asked:?}");

    scene.configure(json!({}));
    scene.await_members(CACHE, 1);
    assert_eq!(scene.kubectl.list("deployments").len(), 1);
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn two_caches_stay_apart() {
    let scene = Scene::new("apart");
    scene.put_at_origin("greeting", "hello");
    scene.kubectl.apply(&scene.cache("other", json!({}))).unwrap();
    scene.kubectl.apply(&scene.app("other", 1)).unwrap();
    let mut ours = scene.start(json!({}), 1).remove(0);
    let mut theirs = scene.pods("other", 1).remove(0);
    scene.await_members("other", 1);
    for pod in [&mut ours, &mut theirs] {
        assert_eq!(pod.get("greeting"), ("hello".into(), "miss".into()));
        assert_eq!(pod.get("greeting").1, "local");
    }

    // A pod that is labelled by hand has no sidecar, and joins nothing.
    scene.run_pod("bare", json!({"metadata": {"labels": null}}));
    scene.kubectl.run(&format!("label pod bare coopcache.io/cache={CACHE}"));
    assert!(scene.await_reason("PodsCurrent", "SidecarMissing").starts_with("bare"));
    assert!([CACHE, "other"].iter().all(|cache| scene.status(cache)["members"] == 1));
}
