//! The members' memory is one cache, and a coherent one.

use std::time::Duration;

use bytes::Bytes;
use coopcache_e2e::{Ring, content};
use futures::future::join_all;
use http::Request;
use http_body_util::BodyExt;
use serde_json::json;

use crate::{DataSet, MIB, homes};

#[tokio::test]
async fn four_members_hold_what_no_two_could() {
    let ring = Ring::builder().members(4).spec(json!({"memory": "32Mi"})).start().await;
    let data = DataSet::store(&ring, 160, MIB / 2);
    data.pass(&ring, 0).await;
    assert_eq!(ring.proxy.reset().downloaded, data.bytes());
    for shift in 1..3 {
        data.pass(&ring, shift).await;
        let refetched = ring.proxy.reset().downloaded;
        println!("pass {shift} refetched {refetched} of {} bytes", data.bytes());
        assert!(refetched <= data.bytes() / 20);
    }
}

#[tokio::test]
async fn a_crowd_on_a_cold_object_costs_the_origin_one_copy() {
    let ring = Ring::builder().members(4).spec(json!({"memory": "32Mi"})).start().await;
    let object = content(1, 16 * MIB);
    ring.origin.put("model", object.clone());
    ring.proxy.set_latency(Duration::from_millis(20));
    // Compared as it arrives: 32 copies would take half a gigabyte.
    let read = async |reader: usize| {
        let (address, request) = (ring.members[reader % 4].s3.address, Request::get("/test/model"));
        let mut body = coopcache::http::send(address, request, Bytes::new()).await.unwrap().into_body();
        let mut rest = &object[..];
        while let Some(frame) = body.frame().await {
            rest = rest.strip_prefix(&frame.unwrap().into_data().unwrap()[..]).expect("the object's bytes");
        }
        assert!(rest.is_empty());
    };
    join_all((0..32).map(read)).await;
    // On a busy machine the origin can be slow enough for a member to hedge a request.
    let (traffic, hedges) = (ring.proxy.traffic(), ring.sum("origin_hedges_total").await as u64);
    println!("{traffic:?}, {hedges} hedges");
    assert!(
        (2..=2 + hedges).contains(&traffic.gets),
        "{:?}",
        ring.proxy.seen().iter().map(|seen| &seen.headers["range"]).collect::<Vec<_>>()
    );
    assert!(traffic.downloaded <= traffic.gets * 8 * MIB as u64);
}

#[tokio::test]
async fn a_small_object_costs_one_request_and_each_answer_names_its_source() {
    let ring = Ring::builder().start().await;
    ring.origin.put("note", "text");
    let home = homes(&ring, &["note"]).await[0];
    for (step, source) in [(1, "miss"), (2, "remote"), (0, "local")] {
        assert_eq!(ring.members[(home + step) % 3].s3.get("note").await.source(), source);
    }
    let traffic = ring.proxy.traffic();
    assert_eq!((traffic.gets, traffic.heads), (1, 0));
}

/// Blocks that are hit often are sent another way, which must not show.
#[tokio::test]
async fn hot_blocks_read_the_same_whole_in_ranges_and_after_an_overwrite() {
    let ring = Ring::builder().members(1).start().await;
    let s3 = &ring.members[0].s3;
    for (seed, len) in [(1, MIB - 1), (2, 2 * MIB + 100_001), (3, 70_000)] {
        let object = content(seed, len);
        s3.put("hot", object.clone()).await;
        for start in 0..12 {
            assert!(s3.get("hot").await.body == object);
            let part =
                s3.send("GET", "/test/hot", &[("range", &format!("bytes={start}-"))], "").await.unwrap();
            assert!(part.body == object[start..]);
        }
    }
}

#[tokio::test]
async fn no_member_returns_what_was_overwritten_or_deleted() {
    let ring = Ring::builder()
        .spec(json!({"blockSize": "64Ki", "origin": {"revalidateAfter": "Never"}}))
        .start()
        .await;
    let mut hits = 0;
    for round in 0..30 {
        let writer = &ring.members[round % 3].s3;
        let object = (round % 4 != 3).then(|| content(round as u64, [100, 200_000][round % 2]));
        match &object {
            Some(object) => writer.put("key", object.clone()).await,
            None => writer.delete("key").await,
        };
        // Reading thrice leaves copies about, for the next write to recall.
        for reader in ring.members.iter().cycle().take(9) {
            let answer = reader.s3.get("key").await;
            hits += usize::from(answer.is_hit());
            assert!(Some(answer.body).filter(|_| answer.status == 200) == object, "round {round} is stale");
        }
    }
    assert!(hits > 150, "only {hits} reads came from the cache");
}
