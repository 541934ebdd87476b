//! Reads and writes stay linearizable through crashes, pauses, partitions and changes of mode.

use std::time::Duration;

use coopcache_e2e::{Ring, Signal, eventually};
use coopcache_mesh::spec::Coherence;
use futures::future::join_all;
use serde_json::json;
use tokio::time::sleep;

use crate::history::{BLOCK_SIZE, Workload};

const LEASE_TERM: Duration = Duration::from_secs(1);

async fn start(coherence: Coherence) -> (Ring, Workload) {
    let spec = json!({
        "coherence": coherence,
        "blockSize": BLOCK_SIZE,
        "origin": {"revalidateAfter": "Never"},
        "tuning": {"leaseTerm": format!("{LEASE_TERM:?}"), "settlingTime": "2s"},
    });
    let ring = Ring::builder().members(4).spec(spec).partitionable().start().await;
    let workload = Workload::start(&ring).await;
    (ring, workload)
}

async fn endure_each_fault(coherence: Coherence, rounds: usize) {
    let (mut ring, workload) = start(coherence).await;
    let recover = async |ring: &Ring, fault: &str| {
        ring.steady().await;
        workload.hits_return(&format!("after {fault} under {coherence}")).await;
    };
    let advance = async |fault: &str| workload.advance(&format!("during {fault} under {coherence}")).await;
    recover(&ring, "the start").await;
    for round in 0..rounds {
        let victim = |offset| (round + offset) % 4;

        ring.members[victim(0)].process.signal(Signal::STOP);
        advance("a pause").await;
        ring.members[victim(0)].process.signal(Signal::CONT);
        recover(&ring, "a pause").await;

        ring.cut_off(victim(1));
        advance("a partition").await;
        ring.heal();
        recover(&ring, "a partition").await;

        ring.members[victim(2)].process.kill();
        advance("a crash").await;
        ring.members[victim(2)].restart().await;
        recover(&ring, "a crash").await;

        // Past the coordinator's last grants, and then with a member paused beyond its leases too.
        ring.coordinator.signal(Signal::STOP);
        sleep(2 * LEASE_TERM).await;
        advance("the coordinator's pause").await;
        ring.members[victim(3)].process.signal(Signal::STOP);
        sleep(2 * LEASE_TERM).await;
        ring.members[victim(3)].process.signal(Signal::CONT);
        ring.coordinator.signal(Signal::CONT);
        recover(&ring, "the coordinator's pause").await;
    }
    workload.check(coherence.name()).await;
}

/// The rings mostly wait for leases to end, so they run side by side.
#[tokio::test(flavor = "multi_thread")]
async fn every_mode_endures_each_fault() {
    join_all(Coherence::ALL.map(|coherence| endure_each_fault(coherence, 1))).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes about two minutes"]
async fn every_mode_endures_each_fault_on_every_member_twice() {
    join_all(Coherence::ALL.map(|coherence| endure_each_fault(coherence, 8))).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_mode_changes_on_a_live_ring() {
    let (mut ring, workload) = start(Coherence::Invalidate).await;
    for coherence in Coherence::ALL.into_iter().rev() {
        ring.change_spec(json!({"coherence": coherence}));
        for member in &ring.members {
            let follows = async || member.status().await.levels.unwrap().coherence == coherence;
            eventually("a member takes the new mode", follows).await;
        }
        workload.advance(&format!("under {coherence}")).await;
        workload.hits_return(&format!("under {coherence}")).await;
    }
    workload.check("changing modes").await;
}
