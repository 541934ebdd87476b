//! What a new user does first, and the mistakes that they make.

use serde_json::json;

use crate::support::{CACHE, Load, Scene, chart, wait_until};

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn the_example_shares_one_cache_and_scales_with_no_failed_read() {
    let scene = Scene::new("example");
    scene.put_at_origin("greeting", "hello");
    let mut pods = scene.start(json!({}), 3);

    scene.proxy.reset();
    let (bodies, sources): (Vec<_>, Vec<_>) = pods.iter_mut().map(|pod| pod.get("greeting")).unzip();
    assert_eq!(bodies, ["hello"; 3]);
    assert!(
        sources[0] == "miss" && sources[1..].iter().all(|it| it == "remote" || it == "local"),
        "{sources:?}"
    );
    assert_eq!(scene.proxy.traffic().downloaded, 5, "the origin sends it once");

    pods[1].put("greeting", "goodbye");
    assert!(pods.iter_mut().all(|pod| pod.get("greeting").0 == "goodbye"));
    assert_eq!(scene.get_at_origin("greeting").unwrap(), "goodbye");

    wait_until("a hit ratio", || scene.status(CACHE)["hitRatio"].is_string());
    let table = scene.kubectl.run("get cooperativecaches");
    println!("{table}");
    let row: Vec<_> = table.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(row[..4], [CACHE, "True", "3", "768Mi"]);
    assert_eq!(row[5..8], ["Invalidate", "Adaptive", "WriteThrough"]);
    assert_eq!(pods[0].run("echo $AWS_ACCESS_KEY_ID $AWS_REGION"), "coopcache us-east-1");
    assert_eq!(scene.kubectl.run(&format!("logs {}", pods[0].name)), "", "these are the silent app's logs");

    // The writer is in a pod of its own, since any of the Deployment's may be the one to go.
    pods.insert(
        0,
        scene.run_pod("writer", json!({"metadata": {"annotations": {"coopcache.io/role": "client"}}})),
    );
    let mut load = Load::start(&pods);
    for replicas in [5, 2] {
        scene.kubectl.run(&format!("scale deployment {CACHE} --replicas {replicas}"));
        let now = scene.pods(CACHE, replicas);
        scene.await_members(CACHE, replicas + 1);
        let is_new = |name: &String| pods.iter().all(|pod| pod.name != *name);
        let (new, kept): (Vec<_>, Vec<_>) = now.into_iter().partition(|pod| is_new(&pod.name));
        new.iter().for_each(|pod| load.read_in(pod));
        let is_gone = |name: &&str| *name != "writer" && kept.iter().all(|pod| pod.name != *name);
        load.advance_without(&pods.iter().map(|pod| pod.name.as_str()).filter(is_gone).collect::<Vec<_>>());
        pods.extend(new);
    }
    load.finish_with_no_failure();
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn a_wrong_spec_or_pod_is_refused_with_the_reason() {
    let scene = Scene::new("refusals");
    scene.configure(json!({}));
    let specs = [
        (json!({"placement": "Hscc", "repartition": "Fixed"}), "placement Hscc has none"),
        (json!({"memory": "512MB"}), "did you mean 512Mi?"),
        (json!({"coherence": "Eventual"}), "\"Invalidate\""),
        (json!({"origin": null}), "spec.origin: is required"),
        (json!({"preload": [{"prefix": "a/"}]}), "needs a bucket or a repository"),
    ];
    for (changes, reason) in specs {
        for name in [CACHE, "new"] {
            let refusal = scene.kubectl.apply(&scene.cache(name, changes.clone())).unwrap_err();
            assert!(refusal.contains(reason), "{refusal}");
        }
    }

    let quota = "--hard requests.cpu=1,limits.cpu=8,requests.memory=1Gi,limits.memory=1Gi";
    scene.kubectl.run(&format!("create quota all {quota}"));
    wait_until("a pod that fits the quota", || {
        scene.admit(json!({})).is_ok_and(|pod| pod.contains("COOPCACHE_CACHE"))
    });
    let pods = [
        (json!({"metadata": {"labels": {"coopcache.io/cache": "typo"}}}), "no such CooperativeCache"),
        (json!({"spec": {"hostNetwork": true}}), "turn hostNetwork off"),
    ];
    for (changes, reason) in pods {
        let refusal = scene.admit(changes).unwrap_err();
        assert!(refusal.contains(reason), "{refusal}");
    }

    let explain = "explain cooperativecache.spec.tuning.leaseTerm";
    wait_until("kubectl explain", || {
        scene.kubectl.attempt(explain).is_ok_and(|it| it.contains("How long a lease"))
    });
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn the_operator_can_read_no_secret_but_its_own() {
    let scene = Scene::new("rbac");
    let operator = format!("--as system:serviceaccount:{}:{}", chart::NAMESPACE, chart::NAME);
    chart::kubectl().run(&format!("get secret {}-authority {operator}", chart::NAME));
    for refused in [
        scene.kubectl.attempt(&format!("get secret s3-keys {operator}")),
        chart::kubectl().attempt(&format!("get secrets {operator}")),
    ] {
        assert!(refused.unwrap_err().contains("Forbidden"));
    }
}
