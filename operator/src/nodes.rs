//! The zones of the cluster's nodes.

use std::collections::{BTreeMap, HashMap};

use coopcache_mesh::PodId;
use k8s_openapi::api::core::v1::Node;
use kube::ResourceExt;
use kube::core::PartialObjectMeta;
use kube::runtime::watcher::{self, Event};

use crate::pods::Pods;

pub const ZONE_LABEL: &str = "topology.kubernetes.io/zone";

/// A node without its status, which is large and of no use here.
pub type NodeMeta = PartialObjectMeta<Node>;

/// Each node's zone, kept current by a watch.
#[derive(Default)]
pub struct NodeIndex {
    current: HashMap<String, Option<String>>,
    /// The result so far of listing them all again.
    relisted: HashMap<String, Option<String>>,
    /// Why the API server will not show them.
    pub refusal: Option<String>,
}

impl NodeIndex {
    /// Leaves out the pods that are not scheduled, or whose nodes are not known.
    pub fn zones_of(&self, pods: &Pods) -> BTreeMap<PodId, Option<String>> {
        pods.iter().filter_map(|(&id, pod)| Some((id, self.current.get(&pod.node)?.clone()))).collect()
    }

    pub fn apply(&mut self, event: &Event<NodeMeta>) {
        let zone = |node: &NodeMeta| node.labels().get(ZONE_LABEL).cloned();
        match event {
            // It comes before the request, and so does not show that nodes can be read.
            Event::Init => return self.relisted.clear(),
            Event::InitApply(node) => _ = self.relisted.insert(node.name_any(), zone(node)),
            Event::InitDone => self.current = std::mem::take(&mut self.relisted),
            Event::Apply(node) => _ = self.current.insert(node.name_any(), zone(node)),
            Event::Delete(node) => _ = self.current.remove(&node.name_any()),
        }
        self.refusal = None;
    }

    /// Notes a lack of rights. Other failures pass by themselves.
    pub fn note_failure(&mut self, error: &watcher::Error) {
        if let watcher::Error::InitialListFailed(kube::Error::Api(status))
        | watcher::Error::WatchStartFailed(kube::Error::Api(status))
        | watcher::Error::WatchFailed(kube::Error::Api(status))
        | watcher::Error::WatchError(status) = error
            && status.code == 403
        {
            self.refusal = Some(status.message.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::pods::PodFacts;

    fn node(labels: Value) -> NodeMeta {
        serde_json::from_value(json!({"metadata": {"name": "n", "labels": labels}})).unwrap()
    }

    #[test]
    fn a_pods_zone_follows_its_nodes_label_once_nodes_can_be_read() {
        let pod = |node: &str| PodFacts { node: node.into(), ..Default::default() }.into();
        let (mut index, pods) =
            (NodeIndex::default(), Pods::from([(PodId(1), pod("n")), (PodId(2), pod(""))]));
        let forbidden = serde_json::from_value(json!({"code": 403, "message": "forbidden"})).unwrap();
        index.note_failure(&watcher::Error::InitialListFailed(kube::Error::Api(forbidden)));
        index.apply(&Event::Init);
        assert!(index.zones_of(&pods).is_empty() && index.refusal.is_some());

        index.apply(&Event::InitApply(node(json!({ZONE_LABEL: "a"}))));
        index.apply(&Event::InitDone);
        assert_eq!((index.zones_of(&pods), &index.refusal), ([(PodId(1), Some("a".into()))].into(), &None));
        index.apply(&Event::Apply(node(json!({}))));
        assert_eq!(index.zones_of(&pods), [(PodId(1), None)].into());
    }
}
