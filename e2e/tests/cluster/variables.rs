//! The values of `sidecar.env` reach sidecars, and no caller of the webhook.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

use crate::support::{CACHE, Scene, chart, text, wait_until};

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn a_sidecar_has_the_values_that_a_made_up_review_does_not_show() {
    let scene = Scene::new("variables");
    let configure = |word: &str| {
        let node = "hunter2:$(WORD)@$(COOPCACHE_ROLE)/$$(WORD)$(unset)";
        let env = json!([{"name": "WORD", "value": word}, {"name": "COOPCACHE_NODE", "value": node}]);
        scene.configure(json!({"sidecar": {"env": env}}));
    };
    let maps = || scene.kubectl.list("configmaps --selector app.kubernetes.io/managed-by=coopcache-operator");
    configure("swordfish");
    scene.admit(json!({})).unwrap();
    assert!(maps().is_empty(), "a dry run stores nothing");

    let mut pod = scene.run_pod("caller", json!({}));
    // The help shows the value of each variable that stands for a flag.
    let help = scene.kubectl.run("exec caller --container coopcache -- coopcache serve --help");
    assert!(help.contains("COOPCACHE_NODE=hunter2:swordfish@home/$(WORD)$(unset)]"), "{help}");
    scene.await_reason("PodsCurrent", "Current");

    let review = json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": {
        "uid": "1",
        "kind": {"group": "", "version": "v1", "kind": "Pod"},
        "resource": {"group": "", "version": "v1", "resource": "pods"},
        "namespace": scene.kubectl.0,
        "operation": "CREATE",
        "userInfo": {"username": "system:apiserver"},
        "object": {"metadata": {"labels": {"coopcache.io/cache": CACHE}}, "spec": {"containers": [{"name": "a"}]}},
    }});
    let webhook = format!("https://{}.{}.svc/inject", chart::NAME, chart::NAMESPACE);
    let answer = pod.run(&format!("curl -sSk -m 30 -d '{review}' {webhook}"));
    let parsed: Value = serde_json::from_str(&answer).expect(&answer);
    let patch = BASE64_STANDARD.decode(text(&parsed["response"]["patch"])).unwrap();
    let told = answer + &String::from_utf8(patch).unwrap();
    assert!(told.contains(r#""WORD""#) && !told.contains("swordfish") && !told.contains("hunter2"), "{told}");

    configure("marlin");
    assert!(scene.await_reason("PodsCurrent", "RestartNeeded").contains("caller"));
    assert_eq!(maps()[0]["data"]["0"], "swordfish", "a running pod keeps its values");
    scene.kubectl.run(&format!("delete cooperativecache {CACHE}"));
    wait_until("the ConfigMap to go with its cache", || maps().is_empty());
}
