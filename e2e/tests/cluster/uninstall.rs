//! Removing the operator.

use serde_json::json;

use crate::support::{CACHE, Scene, chart, wait_until};

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn uninstalling_leaves_apps_working_and_nothing_in_the_way() {
    let scene = Scene::alone("uninstall");
    let mut pod = scene.start(json!({}), 1).remove(0);
    scene.kubectl.run(&format!("delete cooperativecache {CACHE}"));
    wait_until("the ring to disband", || chart::rings_in(&scene.kubectl.0).is_empty());
    chart::uninstall();
    scene.kubectl.run("delete customresourcedefinition cooperativecaches.coopcache.io --timeout 1m");
    scene.kubectl.run(&format!("delete namespace {} --timeout 3m", chart::NAMESPACE));

    pod.put("greeting", "hello");
    assert_eq!(pod.get("greeting"), ("hello".into(), "bypass".into()));
    assert!(!scene.admit(json!({})).unwrap().contains("COOPCACHE_CACHE"), "the label means nothing now");
    let kinds =
        "clusterroles,clusterrolebindings,mutatingwebhookconfigurations,validatingwebhookconfigurations";
    assert!(!scene.kubectl.run(&format!("get {kinds} --output name")).contains("coopcache"));
}
