//! Disks: on claims, on the nodes, and in injected pods.

mod slow;
mod storage;

use std::process::Command;

use serde_json::{Value, json};

use crate::support::{CACHE, Pod, Scene, attempt, text, wait_until};
use storage::NodeFolders;

const DEDICATED: &str = "datasets-dedicated";
const OBJECTS: usize = 24;
/// Two blocks each. Together they are six times the memory of three members.
const OBJECT_SIZE: usize = 1536 << 10;
const MEMORY: &str = "2Mi";

/// Objects at the origin, with the hash of them all.
struct Dataset(String);

impl Dataset {
    fn new(scene: &Scene) -> Self {
        let (file, mut all) = (tempfile::NamedTempFile::new().unwrap(), String::new());
        for index in 0..OBJECTS {
            let body: String =
                (0..OBJECT_SIZE / 1024).map(|word| format!("{index:04}-{word:01018} ")).collect();
            std::fs::write(&file, &body).unwrap();
            scene.put_at_origin(&format!("data/{index}"), &format!("@{}", file.path().display()));
            all += &body;
        }
        Self(attempt(&mut Command::new("sha256sum"), &all).unwrap()[..64].into())
    }

    /// Reads it all in `pod`, and returns the share that has come from the origin since the last time.
    #[track_caller]
    fn read(&self, scene: &Scene, pod: &mut Pod) -> f64 {
        let url = pod.url(&format!("data/[0-{}]", OBJECTS - 1));
        let said = pod.run(&format!("curl -sSf -m 90 \"{url}\" | sha256sum"));
        assert!(said.starts_with(&self.0), "{said}");
        scene.proxy.reset().downloaded as f64 / (OBJECTS * OBJECT_SIZE) as f64
    }

    /// A disk drops writes that it cannot keep up with, so a busy machine may need another pass.
    #[track_caller]
    fn warm(&self, scene: &Scene, pod: &mut Pod) {
        assert!(self.read(scene, pod) >= 1.0, "it was to start cold");
        wait_until("the disks to hold it all", || self.read(scene, pod) == 0.0);
    }

    #[track_caller]
    fn assert_warm(&self, scene: &Scene, pod: &mut Pod) {
        let share = self.read(scene, pod);
        println!("{}: {:.1}% was fetched again", scene.kubectl.0, share * 100.0);
        assert!(share <= 0.05, "{share} of it was fetched again");
    }
}

fn client(scene: &Scene) -> Pod {
    scene.run_pod("reader", json!({"metadata": {"annotations": {"coopcache.io/role": "client"}}}))
}

/// The UIDs of the dedicated members' pods.
fn members(scene: &Scene) -> Vec<String> {
    let pods = scene.kubectl.list("pods --selector coopcache.io/dedicated");
    pods.iter().map(|pod| text(&pod["metadata"]["uid"])).collect()
}

#[track_caller]
fn await_pool(scene: &Scene, size: &str) {
    wait_until(&format!("{size} of disk"), || scene.status(CACHE)["pooledDisk"] == size);
}

fn restart_one_by_one(scene: &Scene, kind: &str) {
    scene.kubectl.run(&format!("rollout status {kind} {DEDICATED} --timeout 3m"));
    let before = members(scene);
    scene.kubectl.run(&format!("rollout restart {kind} {DEDICATED}"));
    wait_until("every member to be replaced", || {
        let pods = scene.kubectl.list("pods --selector coopcache.io/dedicated");
        let is_serving = |pod: &&Value| {
            pod["metadata"]["deletionTimestamp"].is_null()
                && pod["status"]["containerStatuses"][0]["ready"] == true
        };
        let serving: Vec<_> =
            pods.iter().filter(is_serving).map(|pod| text(&pod["metadata"]["uid"])).collect();
        assert!(serving.len() >= 2, "only one may be away at a time");
        serving.len() == 3 && serving.iter().all(|uid| !before.contains(uid))
    });
}

/// Fills three dedicated members' disks, and restarts them one by one.
fn outlasts_a_rolling_restart(scene: &Scene, kind: &str, spec: Value, pool: &str) {
    scene.configure(spec);
    let (dataset, mut reader) = (Dataset::new(scene), client(scene));
    scene.await_reason("DedicatedAvailable", "Available");
    await_pool(scene, pool);
    dataset.warm(scene, &mut reader);

    restart_one_by_one(scene, kind);
    await_pool(scene, pool);
    dataset.assert_warm(scene, &mut reader);
    scene.await_reason("DisksHealthy", "Healthy");
    wait_until("the disks' use", || scene.status(CACHE)["usedDisk"].as_str().is_some_and(|it| it != "0Mi"));
}

#[track_caller]
fn delete_and_await_nothing_left(scene: &Scene) {
    scene.kubectl.run(&format!("delete cooperativecache {CACHE}"));
    wait_until("the workload, its pods and the claims to go", || {
        let made =
            scene.kubectl.list("deployments,statefulsets,daemonsets,pods --selector coopcache.io/dedicated");
        made.is_empty() && scene.kubectl.list("persistentvolumeclaims").is_empty()
    });
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn members_with_claims_stay_warm_through_a_rolling_restart_and_go_with_their_cache() {
    let scene = Scene::new("claims");
    let folders = NodeFolders::new(&scene, 1);
    let disk = json!({"size": "128Mi", "storageClassName": folders.offer_as_volumes()});
    let spec = json!({"memory": MEMORY, "dedicated": {"replicas": 3, "disk": disk}});
    outlasts_a_rolling_restart(&scene, "statefulset", spec, "288Mi");
    assert_eq!(scene.kubectl.list("persistentvolumeclaims").len(), 3);
    delete_and_await_nothing_left(&scene);
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn members_on_each_node_stay_warm_through_a_rolling_restart_and_leave_only_their_folders() {
    let scene = Scene::new("pernode");
    let mut folders = NodeFolders::new(&scene, 1);
    scene.enforce("privileged");
    let disk = json!({"size": "96Mi", "hostPath": folders.path(0)});
    let spec = json!({"memory": MEMORY, "dedicated": {"perNode": true, "disk": disk}});
    outlasts_a_rolling_restart(&scene, "daemonset", spec, "288Mi");
    delete_and_await_nothing_left(&scene);
    for pod in &mut folders.pods {
        let listed = pod.run("set +f; cd /0; [ -O . ] && echo *");
        assert_eq!(
            listed,
            format!("coopcache_{}_{CACHE}", scene.kubectl.0),
            "root keeps the folder around it"
        );
    }
}

/// The LimitRange gives each container a limit that is far below the disk.
#[test]
#[ignore = "needs a Kubernetes cluster"]
fn an_injected_disk_fits_a_limit_range_and_outlasts_its_container() {
    let scene = Scene::new("emptydir");
    let limits = json!([{"type": "Container", "default": {"ephemeral-storage": "16Mi"}}]);
    let range = json!({"apiVersion": "v1", "kind": "LimitRange", "metadata": {"name": "small"}, "spec": {"limits": limits}});
    scene.kubectl.apply(&range).unwrap();
    scene.configure(json!({"memory": MEMORY, "disk": {"size": "96Mi"}}));
    let dataset = Dataset::new(&scene);
    let mut pod = scene.run_pod("app", json!({"spec": {"shareProcessNamespace": true}}));
    assert!(pod.json["spec"].to_string().contains(r#""ephemeral-storage":"192Mi""#));
    await_pool(&scene, "96Mi");
    dataset.warm(&scene, &mut pod);

    pod.run("set +f; cd /proc; for p in [0-9]*; do read -r name <$p/comm && [ $name = coopcache ] && kill -9 $p; done");
    wait_until("the sidecar to be back in the ring", || {
        Pod::new(&scene.kubectl, scene.kubectl.get("pod app")).restarts() == 1
            && pod.run("curl -s -o /dev/null -w '%{http_code}' http://127.0.0.1:17402/readyz") == "200"
    });
    dataset.assert_warm(&scene, &mut pod);
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn nobody_gets_or_edits_a_workload_that_they_could_not_make() {
    let scene = Scene::new("rights");
    let grant = |resource: &str| {
        scene.kubectl.run(&format!("create role {resource} --verb get,create,patch --resource {resource}"));
        scene.kubectl.run(&format!("create rolebinding {resource} --role {resource} --group authors"));
    };
    let as_author = |line: &str, input: String| {
        attempt(&mut scene.kubectl.command(&format!("--as author --as-group authors {line}")), &input)
    };
    let write = |dedicated: Value| {
        as_author("apply --filename -", scene.cache(CACHE, json!({"dedicated": dedicated})).to_string())
    };
    let refuses = |outcome: Result<String, String>, resource: &str| {
        let reason = outcome.unwrap_err();
        assert!(reason.contains(&format!("\"author\" may not create {resource}")), "{reason}");
    };
    grant("cooperativecaches");
    wait_until("the role to apply", || write(json!({"replicas": 0})).is_ok());

    let claims = || json!({"replicas": 0, "disk": {"size": "1Gi"}});
    refuses(write(claims()), "statefulsets");
    grant("statefulsets");
    wait_until("claims to be refused", || {
        write(claims()).unwrap_err().contains("create persistentvolumeclaims")
    });
    grant("persistentvolumeclaims");
    wait_until("claims to be allowed", || write(claims()).is_ok());

    let per_node = json!({"perNode": true, "disk": {"size": "1Gi", "hostPath": "/var/lib/unused"}, "nodeSelector": {"no": "node"}});
    refuses(write(per_node.clone()), "daemonsets");
    scene.configure(json!({"dedicated": per_node}));
    scene.await_reason("DedicatedAvailable", "NoNodes");
    let patch = |change: Value| {
        as_author(&format!("patch coop {CACHE} --type merge --patch {change}"), String::new())
    };
    refuses(patch(json!({"spec": {"sidecar": {"image": "mine"}}})), "daemonsets");
    patch(json!({"metadata": {"labels": {"team": "ml"}}})).unwrap();
}
