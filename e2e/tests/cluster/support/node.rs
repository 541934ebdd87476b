//! Faults of whole nodes.

use std::process::Command;

use super::{attempt, chart, variable, wait_until};

/// A node that is dead or cut off, until this is dropped.
pub struct NodeFault {
    node: String,
    cure: &'static str,
}

fn act(verb: &str, node: &str) -> Result<String, String> {
    attempt(Command::new("sh").args(["-c", &variable("COOPCACHE_TEST_NODE_COMMAND"), "sh", verb, node]), "")
}

impl NodeFault {
    /// Cuts its power.
    pub fn kill(node: &str) -> Self {
        act("kill", node).unwrap();
        Self { node: node.into(), cure: "start" }
    }

    /// Unplugs its network, and leaves it running.
    pub fn cut(node: &str) -> Self {
        act("cut", node).unwrap();
        Self { node: node.into(), cure: "heal" }
    }
}

impl Drop for NodeFault {
    fn drop(&mut self) {
        let cured = act(self.cure, &self.node);
        if !std::thread::panicking() {
            cured.unwrap();
            // The Node's own condition may never have noticed, so ask its kubelet.
            let health = format!("get --request-timeout 3s --raw /api/v1/nodes/{}/proxy/healthz", self.node);
            wait_until("the node's return", || chart::kubectl().attempt(&health).is_ok());
            // After a long fault it did notice, and the next test's pods would shun the node.
            let taints = format!("get node {} --output jsonpath={{.spec.taints}}", self.node);
            wait_until("the node to take pods", || {
                chart::kubectl().attempt(&taints).is_ok_and(|list| list.trim().is_empty())
            });
            chart::await_webhooks();
        }
    }
}
