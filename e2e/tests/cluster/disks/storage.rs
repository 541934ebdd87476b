//! Storage for a cluster that has no provisioner.

use serde_json::json;

use crate::support::{Pod, Scene, text};

/// Folders on every node, which belong to root as a new volume does.
pub struct NodeFolders<'a> {
    scene: &'a Scene,
    count: usize,
    /// One on each node. It runs as root, and has the folders at `/0`, `/1` and so on.
    pub pods: Vec<Pod>,
}

impl<'a> NodeFolders<'a> {
    pub fn new(scene: &'a Scene, count: usize) -> Self {
        let mut folders = Self { scene, count, pods: Vec::new() };
        let volume = |index| json!({"name": format!("v{index}"), "hostPath": {"path": folders.path(index), "type": "DirectoryOrCreate"}});
        let mount = |index| json!({"name": format!("v{index}"), "mountPath": format!("/{index}")});
        let mut pod = scene.lone_pod("folders", json!({}))["spec"].take();
        pod["volumes"] = (0..count).map(volume).collect();
        pod["containers"][0]["volumeMounts"] = (0..count).map(mount).collect();
        pod["containers"][0]["securityContext"] = json!({"runAsUser": 0});
        let labels = json!({"app": "folders"});
        let spec = json!({"selector": {"matchLabels": labels}, "template": {"metadata": {"labels": labels}, "spec": pod}});
        let set = json!({"apiVersion": "apps/v1", "kind": "DaemonSet", "metadata": {"name": "folders"}, "spec": spec});

        scene.enforce("privileged");
        scene.kubectl.apply(&set).unwrap();
        scene.kubectl.run("rollout status daemonset folders --timeout 3m");
        scene.enforce("restricted");
        let pods = scene.kubectl.list("pods --selector app=folders");
        folders.pods = pods.into_iter().map(|pod| Pod::new(&scene.kubectl, pod)).collect();
        folders
    }

    pub fn path(&self, index: usize) -> String {
        format!("/var/lib/coopcache-test/{}/{index}", self.scene.kubectl.0)
    }

    /// Makes each folder a local volume, and returns their class.
    pub fn offer_as_volumes(&self) -> String {
        let class = &self.scene.kubectl.0;
        // They go with the namespace.
        let uid = text(&self.scene.kubectl.get(&format!("namespace {class}"))["metadata"]["uid"]);
        let owners = json!([{"apiVersion": "v1", "kind": "Namespace", "name": class, "uid": uid}]);
        let mut items = vec![json!({
            "apiVersion": "storage.k8s.io/v1", "kind": "StorageClass", "metadata": {"name": class, "ownerReferences": owners},
            "provisioner": "kubernetes.io/no-provisioner", "volumeBindingMode": "WaitForFirstConsumer",
        })];
        for Pod { node, .. } in &self.pods {
            let there = json!({"key": "kubernetes.io/hostname", "operator": "In", "values": [node]});
            items.extend((0..self.count).map(|index| {
                json!({
                    "apiVersion": "v1", "kind": "PersistentVolume",
                    "metadata": {"name": format!("{class}-{node}-{index}"), "ownerReferences": owners},
                    "spec": {
                        "storageClassName": class, "capacity": {"storage": "1Gi"}, "accessModes": ["ReadWriteOnce"],
                        "local": {"path": self.path(index)},
                        "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [there]}]}},
                    },
                })
            }));
        }
        self.scene.kubectl.apply(&json!({"apiVersion": "v1", "kind": "List", "items": items})).unwrap();
        class.clone()
    }
}
