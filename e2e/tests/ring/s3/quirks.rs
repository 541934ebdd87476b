//! An origin that is not AWS: one that throttles, dawdles, hides absence or has useless ETags.

use std::time::{Duration, Instant};

use coopcache_e2e::{Client, Fault, PATIENCE, Ring, content, eventually};
use futures::future::join_all;
use tokio::io::AsyncReadExt;

use super::{BLOCK, Raw, assert_error, get, two_members};
use crate::{MIB, key_at};

const EXTENT: usize = 32 * BLOCK;

#[tokio::test]
async fn a_denial_costs_the_origin_one_request() {
    let ring = two_members().start().await;
    ring.proxy.inject(|seen| seen.names_object().then_some(Fault::Status(403)));
    let client = &ring.members[0].s3;
    for number in 0..10 {
        let answer = client.object("GET", &number.to_string(), "").await.unwrap();
        assert_error(&answer, 403, "AccessDenied");
        assert!(answer.text().contains("The proxy was told to refuse."));
    }
    assert_eq!(ring.proxy.reset().gets, 10);
    // The first may be passed on, since the answer to a HEAD does not say what was wrong.
    for number in 0..10 {
        assert_eq!(client.object("HEAD", &number.to_string(), "").await.unwrap().status, 403);
    }
    assert!(ring.proxy.traffic().heads <= 11);

    ring.origin.put("k", "paid for");
    ring.proxy.inject(|seen| (!seen.headers.contains_key("referer")).then_some(Fault::Status(403)));
    assert_eq!(get(client, "/test/k", &[("referer", "friend")]).await.body, "paid for");
}

#[tokio::test]
async fn a_header_that_differs_in_every_answer_is_no_change() {
    let ring = two_members().start().await;
    ring.origin.put("k", "same");
    let revalidate = async |name: &'static str| {
        let mut answers = 0;
        ring.proxy.inject(move |_| {
            answers += 1;
            Some(Fault::ReplyHeader(name, answers))
        });
        for _ in 0..3 {
            assert_eq!(
                get(&ring.members[0].s3, "/test/k", &[("cache-control", "no-cache")]).await.body,
                "same"
            );
        }
        ring.sum("record_outside_changes_total").await
    };
    for name in ["cf-ray", "x-never-heard-of", "x-amz-trace"] {
        assert_eq!(revalidate(name).await, 0.0, "{name}");
    }
    assert_eq!(revalidate("x-amz-meta-edition").await, 3.0);
}

#[tokio::test]
async fn a_store_with_one_etag_for_everything_never_gives_an_old_version() {
    for etag in ["\"same\"", "\"0123456789abcdef0123456789abcdef\"", "\"00000000000000000000000000000000-1\""]
    {
        let ring = Ring::builder().members(2).start().await;
        ring.proxy.inject(move |_| Some(Fault::SameEtag(etag)));
        ring.members[0].s3.put("k", content(9, 3 * MIB)).await;
        for version in 0..3 {
            let object = content(version, 3 * MIB);
            ring.members[version as usize % 2].s3.put("k", object.clone()).await;
            for member in &ring.members {
                assert!(member.s3.get("k").await.body == object, "version {version} under {etag}");
            }
        }
        assert!(ring.members[0].metrics().await.sum_where("s3_bypasses_total", "same_etag") >= 2.0);
    }
}

#[tokio::test]
async fn a_store_whose_etags_differ_by_key_and_survive_a_write_never_gives_an_old_version() {
    let ring = two_members().members(1).start().await;
    ring.proxy.inject(|seen| {
        Some(Fault::SameEtag(if seen.target.ends_with('a') { "\"5f-a\"" } else { "\"5f-b\"" }))
    });
    let client = &ring.members[0].s3;
    for (version, key) in (0..).zip(["a", "b", "a", "b", "a"]) {
        // Directly too, so that the member cannot go by the bytes that it saw pass.
        client.put(key, content(100 + version, 3 * BLOCK)).await;
        if version >= 2 {
            ring.origin.put(key, content(version, 3 * BLOCK));
        }
        assert!(client.get(key).await.body == ring.origin.get(key).unwrap(), "version {version}");
    }
}

#[tokio::test]
async fn a_throttled_folder_holds_back_no_other() {
    let ring = two_members().members(1).start().await;
    ring.origin.put("cold/k", "body");
    ring.proxy.inject(|seen| seen.target.contains("/hot/").then_some(Fault::Status(503)));
    let client = &ring.members[0].s3;
    let hot = join_all((0..16).map(async |number| client.object("GET", &format!("hot/{number}"), "").await));
    let cold = async {
        eventually("the member is throttled", async || ring.sum("origin_retries_total").await >= 1.0).await;
        client.get("cold/k").await.body
    };
    tokio::select! {
        _ = hot => panic!("the other folder has waited for as long as the throttled one"),
        body = cold => assert_eq!(body, "body"),
    }
}

#[tokio::test]
async fn the_same_bytes_written_again_are_still_cached() {
    let ring = two_members().start().await;
    let (key, client) = (key_at(&ring, 1).await, &ring.members[0].s3);
    for _ in 0..3 {
        client.put(&key, "same").await;
        client.get(&key).await;
        assert!(client.get(&key).await.is_hit());
    }
}

#[tokio::test]
async fn a_slow_origins_bytes_are_passed_on_as_they_come() {
    let ring = Ring::builder().members(2).start().await;
    ring.proxy.set_bandwidth(Some(100 << 10));
    for home in 0..2 {
        let key = key_at(&ring, home).await;
        ring.origin.put(&key, content(1, 3 * MIB));
        ring.proxy.reset();
        let mut download = Raw::stalled(&ring.members[0].s3, &key).await;
        download.0.read_exact(&mut [0; 1024]).await.unwrap();
        assert!(ring.proxy.traffic().downloaded < MIB as u64, "a whole block was waited for");
    }
}

#[tokio::test]
async fn an_origin_that_is_slow_to_start_is_waited_for_and_asked_once() {
    let ring = two_members().start().await;
    let keys = [key_at(&ring, 0).await, key_at(&ring, 1).await];
    keys.iter().for_each(|key| ring.origin.put(key, "late"));
    ring.proxy.inject(|_| Some(Fault::Stall(Duration::from_secs(10))));
    for answer in join_all(keys.iter().map(|key| ring.members[0].s3.get(key))).await {
        assert_eq!((answer.text().as_str(), answer.source()), ("late", "miss"));
    }
    assert_eq!(ring.proxy.traffic().gets, 2);
}

#[tokio::test]
async fn a_slow_origin_is_not_waited_for_once_the_app_has_left() {
    let ring = two_members().members(1).start().await;
    let member = &ring.members[0];
    ring.proxy.inject(|_| Some(Fault::Stall(PATIENCE * 2)));
    for (asked, target) in [(1, "/test/k"), (2, "/test/k?versionId=1")] {
        let request = Raw::open(member.s3.address, format!("GET {target} HTTP/1.1\r\n\r\n")).await;
        eventually("the origin is asked", async || ring.proxy.traffic().gets >= asked).await;
        drop(request);
    }
    eventually("both are given up", async || ring.sum("s3_broken_answers_total").await == 2.0).await;
}

#[tokio::test]
async fn a_download_goes_on_after_a_second_of_throttling() {
    let ring = two_members().start().await;
    let object = content(1, 4 * EXTENT);
    ring.origin.put("k", object.clone());
    let mut began = None;
    ring.proxy.inject(move |seen| {
        let is_first = seen.headers.get("range")?.as_bytes().starts_with(b"bytes=0-");
        let is_on = !is_first && began.get_or_insert_with(Instant::now).elapsed() < Duration::from_secs(1);
        is_on.then_some(Fault::Status(503))
    });
    assert!(ring.members[0].s3.get("k").await.body == object);
    assert!(ring.sum("origin_retries_total").await >= 1.0);
    assert_eq!(ring.members[0].metrics().await.sum_where("s3_sent_bytes_total", "bypass"), 0.0);
}

/// Downloads as a patient SDK does: it backs off from 100 ms, doubling, and never gives up.
async fn download(client: &Client, number: usize) -> bytes::Bytes {
    let mut pause = Duration::from_millis(100);
    loop {
        let answer = client.object("GET", &number.to_string(), "").await.unwrap();
        if answer.status != 503 {
            return answer.body;
        }
        tokio::time::sleep(pause).await;
        pause *= 2;
    }
}

#[tokio::test]
async fn ten_seconds_of_throttling_cost_fewer_requests_than_direct_and_no_download() {
    let ring = Ring::builder().start().await;
    let direct = coopcache_e2e::Proxy::start(ring.origin.address).await;
    (0..64).for_each(|number| ring.origin.put(&number.to_string(), content(number, 2 * BLOCK)));
    let began = Instant::now();
    let is_on = move || began.elapsed() < Duration::from_secs(10);
    ring.proxy.inject(move |_| is_on().then_some(Fault::Status(503)));
    // These clients do not sign, so the store refuses their last request. It counts all the same.
    direct.inject(move |_| is_on().then_some(Fault::Status(503)));
    let client = Client::new(direct.address);
    let (bodies, _) = tokio::join!(
        join_all((0..64).map(|number| download(&ring.members[number % 3].s3, number))),
        join_all((0..64).map(|number| download(&client, number))),
    );
    assert!((0..).zip(bodies).all(|(number, body)| body == content(number, 2 * BLOCK)));
    let (through_ring, alone) = (ring.proxy.traffic().requests, direct.traffic().requests);
    assert!(through_ring < alone / 2, "{through_ring} requests through the ring, {alone} direct");
}

#[tokio::test]
async fn throttling_that_lasts_reaches_the_app_as_the_origin_said_it() {
    let ring = two_members().start().await;
    ring.proxy.inject(|seen| seen.names_object().then_some(Fault::Status(503)));
    assert_error(&get(&ring.members[0].s3, "/test/k", &[]).await, 503, "SlowDown");
    assert!(ring.proxy.traffic().gets <= 8, "{:?}", ring.proxy.traffic());
}

#[tokio::test]
async fn a_write_that_is_told_to_slow_down_leaves_its_key_cacheable() {
    let ring = two_members().spec(serde_json::json!({"tuning": {"settlingTime": "5m"}})).start().await;
    let client = &ring.members[0].s3;
    for (status, is_known) in [(503, true), (500, false)] {
        let key = status.to_string();
        ring.origin.put(&key, key.clone());
        ring.proxy.inject(move |seen| (seen.method == "PUT").then_some(Fault::Status(status)));
        assert_eq!(client.object("PUT", &key, "new").await.unwrap().status, status);
        client.get(&key).await;
        ring.proxy.reset();
        assert_eq!(client.get(&key).await.body, key);
        assert_eq!(ring.proxy.traffic().requests == 0, is_known, "after {status}");
    }
}
