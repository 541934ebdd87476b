//! What is done to the ring. One fault comes at a time, so level C promises to keep every write.

use std::thread::sleep;
use std::time::Duration;

use coopcache_e2e::Fault as Answer;
use rand::seq::IndexedRandom;
use rand_pcg::Pcg64;

use super::clients::Clients;
use super::stage::{self, LEASE_TERM, MEMBERS, SETTLING_TIME};
use crate::support::{CACHE, NodeFault, Scene, chart, wait_until};

/// The only node that loses power, so that processes on the others live long enough to show a leak.
pub const MORTAL_NODE: &str = "node3";
const OUTAGE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    AppRollout,
    DedicatedRollout,
    NodeKilled,
    NodeCut,
    OperatorRestart,
    OriginOutage,
}

impl Fault {
    pub const ALL: [Self; 6] = [
        Self::AppRollout,
        Self::DedicatedRollout,
        Self::NodeKilled,
        Self::NodeCut,
        Self::OperatorRestart,
        Self::OriginOutage,
    ];

    /// Returns when the ring is whole again, and has no more excuse for an error.
    pub fn strike(self, scene: &Scene, clients: &mut Clients, random: &mut Pcg64) {
        match self {
            Self::AppRollout => roll(scene, &format!("deployment/{CACHE}")),
            Self::DedicatedRollout => roll(scene, &format!("daemonset/{CACHE}-dedicated")),
            Self::NodeKilled => lose(scene, clients, MORTAL_NODE, NodeFault::kill),
            Self::NodeCut => {
                lose(scene, clients, ["node2", MORTAL_NODE].choose(random).unwrap(), NodeFault::cut)
            }
            Self::OperatorRestart => {
                chart::kubectl().run(&format!("delete {}", chart::PODS));
                chart::kubectl().run(&format!("rollout status deployment/{} --timeout 10m", chart::NAME));
                chart::leader();
                chart::await_webhooks();
            }
            Self::OriginOutage => {
                let answers =
                    [Answer::Status(503), Answer::LoseRequest, Answer::Status(500), Answer::LoseReply];
                let mut answers = answers.into_iter().cycle();
                scene.proxy.inject(move |_| answers.next());
                sleep(OUTAGE);
                scene.proxy.stop_injecting();
            }
        }
        clients.attach(stage::await_whole(scene));
        if matches!(self, Self::NodeKilled | Self::NodeCut | Self::OriginOutage) {
            // For this long a key may refuse writes: a flush waits to be tried again, or may still land.
            sleep(SETTLING_TIME.max(4 * LEASE_TERM));
        }
        clients.advance(None);
    }
}

fn roll(scene: &Scene, workload: &str) {
    scene.kubectl.run(&format!("rollout restart {workload}"));
    scene.kubectl.run(&format!("rollout status {workload} --timeout 10m"));
}

/// The other nodes' clients must all get on while it is away.
fn lose(scene: &Scene, clients: &Clients, node: &str, fail: fn(&str) -> NodeFault) {
    let left = MEMBERS - scene.kubectl.list(&format!("pods --field-selector spec.nodeName={node}")).len();
    let _fault = fail(node);
    wait_until("the node's members to be removed", || scene.status(CACHE)["members"] == left);
    clients.advance(Some(node));
}
