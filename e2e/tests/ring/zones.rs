//! Under `zones: Separate` each zone has a copy of its own, and the ring is still one cache.

use coopcache_e2e::{BUCKET, Ring, content, coopcache, eventually};
use coopcache_mesh::spec::Zones;
use futures::future::join_all;
use serde_json::json;

use crate::{DataSet, MIB};

const ZONES: [&str; 4] = ["east", "east", "west", "west"];

/// The bytes that have crossed zones, each of which both ends count.
pub async fn crossed(ring: &Ring) -> f64 {
    ring.sum("peer_zone_bytes_total{zone=\"other\"}").await / 2.0
}

/// Checks how many copies of `data` the origin has sent. On a busy machine it can be slow enough for a member
/// to hedge a request, which costs one object at most.
async fn assert_sent(ring: &Ring, data: DataSet, copies: u64) {
    let (traffic, hedges) = (ring.proxy.traffic(), ring.sum("origin_hedges_total").await as u64);
    let least = copies * data.bytes();
    let expected = least..=least + hedges * data.size as u64;
    assert!(expected.contains(&traffic.downloaded), "{traffic:?} is not in {expected:?}");
}

/// Has every member read all of `data`, for which the origin must send so many copies of it.
pub async fn read_everywhere(ring: &Ring, data: DataSet, copies: u64) {
    ring.proxy.reset();
    for shift in 0..ring.members.len() {
        data.pass(ring, shift).await;
    }
    assert_sent(ring, data, copies).await;
}

/// Has every member read new objects. That must take so many copies. Returns the share of the bytes that crossed.
async fn share_crossing(ring: &Ring, count: usize, size: usize, copies: u64) -> f64 {
    let data = DataSet::store(ring, count, size);
    assert!(ring.members[0].command(&["invalidate"]).await.status.success());
    let before = crossed(ring).await;
    read_everywhere(ring, data, copies).await;
    let share = (crossed(ring).await - before) / (data.bytes() as f64 * ring.members.len() as f64);
    println!("{count} objects of {size} bytes: {copies} copies, and {:.2}% crossed", share * 100.0);
    share
}

async fn switch(ring: &mut Ring, zones: Zones) {
    ring.change_spec(json!({"zones": zones}));
    let has_switched = async || ring.members[0].status().await.levels.is_some_and(|it| it.zones == zones);
    eventually("the mode has changed", has_switched).await;
    ring.steady().await;
}

#[tokio::test]
async fn each_zone_fetches_one_copy_and_next_to_nothing_crosses() {
    let mut ring = Ring::builder().zones(&ZONES).spec(json!({"blockSize": "256Ki"})).start().await;
    assert!(share_crossing(&ring, 2, 4 * MIB, 1).await > 0.25, "the control, under Shared");

    switch(&mut ring, Zones::Separate).await;
    for (count, size) in [(1, 9 * MIB + 1), (32, 100_000)] {
        assert!(share_crossing(&ring, count, size, 2).await < 0.01);
    }
    assert!(ring.sum("peer_zone_bytes_total{zone=\"same\"}").await > 9.0 * MIB as f64);

    let mut kept = 0;
    for (round, writer) in ring.members.iter().enumerate() {
        let object = content(round as u64, 300_000);
        writer.s3.put("0", object.clone()).await;
        ring.proxy.reset();
        for reader in &ring.members {
            assert!(reader.s3.get("0").await.body == object, "round {round} is stale");
        }
        let most = 300_000 * (1 + ring.sum("origin_hedges_total").await as u64);
        kept += usize::from(ring.proxy.traffic().downloaded <= most);
    }
    // An acknowledgement waits only briefly for the ring to hear of the bytes, so a read can overtake them.
    assert!(kept >= 3, "the writer's zone kept {kept} uploads of 4");
}

#[tokio::test]
async fn so_it_is_for_a_crowd_on_disks() {
    let spec = json!({"zones": "Separate", "memory": "16Mi"});
    let ring = Ring::builder().zones(&ZONES).disks(Some("64Mi")).spec(spec).start().await;
    let (data, before) = (DataSet::store(&ring, 1, 4 * MIB), crossed(&ring).await);
    join_all(ring.members.iter().cycle().take(8).map(|member| data.read(&member.s3, 0))).await;
    assert_sent(&ring, data, 2).await;
    assert!(crossed(&ring).await - before < 8.0 * data.bytes() as f64 / 100.0);
}

/// Waits until the members have preloaded so many objects between them.
async fn await_preload(ring: &Ring, objects: u64) {
    eventually("all is loaded", async || {
        let statuses = join_all(ring.members.iter().map(|member| member.status())).await;
        let shares = statuses.into_iter().map(|it| Some(it.preload.filter(|it| it.finished)?.objects_done));
        shares.sum::<Option<u64>>() == Some(objects)
    })
    .await;
}

#[tokio::test]
async fn a_preload_fills_every_zone_and_runs_again_when_zones_part() {
    let spec = json!({"zones": "Separate", "blockSize": "64Ki", "origin": {"revalidateAfter": "Never"}});
    let mut ring = Ring::builder().zones(&ZONES).spec(spec).start().await;
    let (data, before) = (DataSet::store(&ring, 12, 200_000), crossed(&ring).await);
    ring.change_spec(json!({"preload": [{"bucket": BUCKET}]}));
    await_preload(&ring, 24).await;
    assert_eq!(ring.proxy.traffic().downloaded / data.bytes(), 2);
    read_everywhere(&ring, data, 0).await;
    assert!(crossed(&ring).await - before < 4.0 * data.bytes() as f64 / 100.0);

    // Of these, 1, 10 and 11.
    ring.change_spec(json!({"zones": "Shared", "preload": [{"bucket": BUCKET, "prefix": "1"}]}));
    await_preload(&ring, 3).await;
    switch(&mut ring, Zones::Separate).await;
    await_preload(&ring, 6).await;
}

#[tokio::test]
async fn zones_show_in_the_status_and_mistakes_are_named() {
    let mut ring = Ring::builder().zones(&["east"]).spec(json!({"zones": "Separate"})).start().await;
    let table = String::from_utf8(ring.members[0].command(&["status"]).await.stdout).unwrap();
    assert!(table.contains("Separate: east pools 256") && table.contains("node-0  east"), "{table}");

    ring.change_spec(json!({"rules": [{"bucket": BUCKET}, {"bucket": BUCKET, "prefix": "hidden/"}]}));
    ring.coordinator.logs("spec.rules[1]: never applies").await;

    for name in ["", "two words", &"z".repeat(64)] {
        let output = coopcache().args(["serve", "--zone", name]).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && error.contains("1 to 63 letters"), "{error}");
    }
}
