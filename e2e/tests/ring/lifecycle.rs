//! How one process starts and ends.

use std::time::Duration;

use coopcache::State;
use coopcache_e2e::{Client, Fault, Member, Process, Ring, Signal, coopcache, eventually, free_addresses};
use serde_json::json;

#[tokio::test]
async fn a_pod_passes_through_until_its_coordinator_comes() {
    let mut ring = Ring::builder().members(0).start().await;
    ring.coordinator.kill();
    ring.origin.put("key", "value");
    let (join, [s3, peer, admin]) = (ring.join_file(), free_addresses());
    std::fs::write(ring.path("token"), &join.token).unwrap();
    let mut command = coopcache();
    command.arg("serve").env("COOPCACHE_TOKEN_FILE", ring.path("token")).envs([
        ("COOPCACHE_COORDINATOR", join.coordinator),
        ("COOPCACHE_CACHE", join.cache),
        ("COOPCACHE_CA", join.ca),
        ("COOPCACHE_POD_UID", "0a1b2c3d-0000-4000-8000-00000000abcd".into()),
        ("COOPCACHE_SPEC", serde_json::to_string(&join.spec).unwrap()),
        ("COOPCACHE_LISTEN", s3.to_string()),
        ("COOPCACHE_PEER", peer.to_string()),
        ("COOPCACHE_ADMIN", admin.to_string()),
        ("COOPCACHE_ADVERTISE", peer.ip().to_string()),
        ("COOPCACHE_NODE", "worker-7".into()),
        ("COOPCACHE_MEMORY", "64Mi".into()),
        ("COOPCACHE_THREADS", "1".into()),
        ("AWS_ACCESS_KEY_ID", ring.origin.access_key.clone()),
        ("AWS_SECRET_ACCESS_KEY", ring.origin.secret_key.clone()),
    ]);
    let process = Process::spawn(command, &ring.path("pod.log"));
    ring.members.push(Member { process, s3: Client::new(s3), admin: Client::new(admin), peer });
    let pod = &ring.members[0];
    assert!(pod.command(&["wait"]).await.status.success());
    let answer = pod.s3.get("key").await;
    assert_eq!((answer.source(), &*answer.text()), ("bypass", "value"));
    assert_eq!(pod.metrics().await.sum("process_worker_threads"), 1.0);

    ring.coordinator.respawn();
    ring.steady().await;
    let info = &pod.status().await.members[0];
    assert_eq!(info.id.pod.to_string(), "0a1b2c3d00004000800000000000abcd");
    assert_eq!((&*info.node, info.memory, &info.address), ("worker-7", 64 << 20, &peer.to_string()));
    assert_eq!(pod.s3.get("key").await.source(), "miss");
}

#[tokio::test]
async fn a_restarted_member_is_the_same_pod_and_a_restarted_coordinator_the_same_ring() {
    let mut ring = Ring::builder().members(2).start().await;
    ring.members[0].s3.put("key", "old").await;
    let before = ring.members[0].status().await;
    ring.coordinator.respawn();
    ring.members[0].restart().await;
    ring.steady().await;
    let after = ring.members[0].status().await;
    assert!(after.id.pod == before.id.pod && after.id.incarnation > before.id.incarnation);
    assert!(after.epoch > before.epoch);
    ring.members[0].s3.put("key", "new").await;
    assert_eq!(ring.members[1].s3.get("key").await.body, "new");
}

#[tokio::test]
async fn sigterm_lets_a_request_in_flight_finish() {
    let mut ring = Ring::builder().members(2).start().await;
    let mut leaver = ring.members.remove(0);
    ring.proxy.inject(|_| Some(Fault::Stall(Duration::from_millis(500))));
    tokio::join!(leaver.s3.put("key", "last words"), async {
        eventually("the write is under way", async || ring.proxy.traffic().puts == 1).await;
        leaver.process.terminate().await;
    });
    ring.steady().await;
    assert_eq!(ring.members[0].s3.get("key").await.body, "last words");
}

#[tokio::test]
async fn a_lingering_member_hands_over_at_once_and_serves_its_app_until_it_is_quiet() {
    let mut ring = Ring::builder().members(1).spec(json!({"tuning": {"settlingTime": "1s"}})).start().await;
    ring.add_member(&["--linger", "--grace", "12"]).await;
    ring.steady().await;
    let mut leaver = ring.members.remove(1);
    leaver.process.signal(Signal::TERM);
    let stayer = &ring.members[0];
    eventually("it is no home", async || {
        leaver.s3.get("key").await;
        stayer.status().await.members.iter().any(|info| info.role == coopcache_mesh::view::Role::Client)
    })
    .await;
    assert_eq!(leaver.status().await.state, State::Leaving);
    leaver.s3.put("key", "a checkpoint").await;
    assert_eq!(stayer.s3.get("key").await.body, "a checkpoint");
    assert!(leaver.process.exited().await.success());
    ring.steady().await;
}

#[tokio::test]
async fn a_member_that_steps_aside_flushes_and_serves_on() {
    let spec = json!({"faultTolerance": "A", "tuning": {"syncInterval": "1h"}});
    let ring = Ring::builder().members(1).spec(spec).start().await;
    let member = &ring.members[0];
    assert_eq!(member.s3.put("key", "delayed").await.source(), "local");
    assert!(member.command(&["step-aside"]).await.status.success());
    assert_eq!(ring.origin.get("key").unwrap(), "delayed");
    member.s3.put("key", "a checkpoint").await;
    assert_eq!(ring.origin.get("key").unwrap(), "a checkpoint");
}

#[tokio::test]
async fn a_member_that_restarts_without_its_coordinator_keeps_the_newest_spec() {
    let mut ring = Ring::builder().members(0).start().await;
    let (memo, first_join) = (ring.path("memo.json"), ring.path("first-join.json"));
    std::fs::write(&first_join, serde_json::to_vec(&ring.join_file()).unwrap()).unwrap();
    ring.add_member(&["--memo", memo.to_str().unwrap()]).await;
    ring.steady().await;
    ring.change_spec(json!({"origin": {"buckets": ["other"]}}));
    let is_noted = async || std::fs::read_to_string(&memo).is_ok_and(|text| text.contains("other"));
    eventually("the change is noted", is_noted).await;

    ring.coordinator.kill();
    std::fs::copy(first_join, ring.path("state/join.json")).unwrap();
    ring.members[0].restart().await;
    assert_eq!(ring.members[0].s3.object("GET", "key", "").await.unwrap().status, 403);
}
