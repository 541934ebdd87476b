//! A cache with only a model hub, whose repositories need the token in a Secret.

use coopcache_e2e::hub::{Access, File, TOKEN};
use serde_json::json;

use crate::support::{CACHE, Pod, Scene, wait_until};

const SIZE: u64 = 6 << 20;

/// The SHA-256 of a repository's weights, as the pod gets them.
fn download(pod: &mut Pod, repository: &str) -> String {
    let url = format!("$HF_ENDPOINT/{repository}/resolve/main/model.safetensors");
    pod.run(&format!("curl -sSfL -m 90 \"{url}\" | sha256sum")).trim_end_matches(" -").into()
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn new_replicas_load_a_model_with_no_new_bytes_from_storage() {
    let scene = Scene::new("hub");
    let hub = scene.start_hub();
    let [first, next] = [(1, "acme/first"), (2, "acme/next")].map(|(seed, repository)| {
        let weights = File::generated(seed, SIZE);
        hub.commit(repository, "main", [("model.safetensors", weights.clone())]);
        hub.set_access(repository, Access::Private);
        weights.sha256.unwrap()
    });
    scene.kubectl.run(&format!("create secret generic hf-token --from-literal HF_TOKEN={TOKEN}"));
    let mut spec = json!({
        "origin": null,
        "huggingFace": {"endpoint": hub.endpoint(), "tokenSecretName": "hf-token", "revalidateAfter": "1s"},
    });
    let mut pods = scene.start(spec.clone(), 1);
    assert_eq!(pods[0].run("echo $AWS_ENDPOINT_URL_S3 $AWS_ACCESS_KEY_ID $HF_TOKEN"), "");
    assert_eq!(download(&mut pods[0], "acme/first"), first);
    assert_eq!(hub.storage_bytes(), SIZE);

    let mut pods = scene.scale(3);
    pods.iter_mut().for_each(|pod| assert_eq!(download(pod, "acme/first"), first));
    assert_eq!(hub.storage_bytes(), SIZE, "storage sends it once");

    // A dedicated member has a share of the preload, so it needs the token too.
    spec["dedicated"] = json!({"replicas": 1});
    scene.configure(spec.clone());
    scene.await_members(CACHE, 4);
    spec["preload"] = json!([{"repository": "acme/next"}]);
    scene.configure(spec);
    scene.await_reason("Preloaded", "Loaded");
    assert_eq!(hub.storage_bytes(), 2 * SIZE, "it is loaded before anyone asks");
    assert_eq!(download(&mut pods[0], "acme/next"), next);
    assert_eq!(hub.storage_bytes(), 2 * SIZE);

    hub.set(|settings| settings.retry_after = Some(60));
    wait_until("the status to name the hub", || {
        assert_eq!(download(&mut pods[1], "acme/first"), first, "what is cached is still served");
        scene.status(CACHE)["conditions"].to_string().contains("HubUnreachable")
    });
}
