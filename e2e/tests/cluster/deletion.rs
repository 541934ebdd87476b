//! Deleting things while they hold dirty data.

use serde_json::json;

use crate::support::{CACHE, Scene, chart, text, wait_until};

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn a_deleted_cache_flushes_and_passes_through_and_its_name_can_be_used_again() {
    let scene = Scene::new("deletion");
    let (mut pods, keys) = scene.start_dirty(3);
    let old = chart::rings_in(&scene.kubectl.0).remove(0);
    scene.kubectl.run(&format!("delete cooperativecache {CACHE} --timeout 20s"));
    scene.configure(json!({}));

    scene.await_reason("PodsCurrent", "RestartNeeded");
    scene.assert_at_origin(&keys);
    assert!(!chart::rings_in(&scene.kubectl.0).contains(&old));
    assert_eq!(scene.status(CACHE)["members"], 0, "the first cache's pods do not join the second");
    for pod in &mut pods {
        let name = pod.name.clone();
        pod.put("after", &name);
        assert_eq!(scene.get_at_origin("after").unwrap(), name);
        assert_eq!(pod.get("after"), (name, "bypass".into()));
    }

    scene.kubectl.run(&format!("delete pod {}", pods[0].name));
    scene.await_members(CACHE, 1);
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn deleting_the_deployment_or_the_namespace_loses_nothing() {
    let scene = Scene::new("teardown");
    let (_, keys) = scene.start_dirty(3);
    scene.kubectl.run(&format!("delete deployment {CACHE}"));
    scene.ring_of(0);
    scene.assert_at_origin(&keys);

    scene.kubectl.apply(&scene.app(CACHE, 3)).unwrap();
    let keys = scene.write_dirty(&mut scene.ring_of(3), "again");
    scene.kubectl.run(&format!("delete namespace {} --timeout 3m", scene.kubectl.0));
    scene.assert_at_origin(&keys);
    wait_until("the ring's state to go", || chart::rings_in(&scene.kubectl.0).is_empty());
    let logs = chart::kubectl().run(&format!("logs {}", text(&chart::leader()["metadata"]["name"])));
    assert!(!logs.contains("is being terminated"), "a namespace's end is no error:\n{logs}");
}
