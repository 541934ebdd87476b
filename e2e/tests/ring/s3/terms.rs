//! Reads that name a part, the bucket's owner or who pays.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use coopcache_e2e::{Fault, content, eventually};
use serde_json::json;

use super::{BLOCK, Raw, assert_error, get, scripted, two_members};
use crate::key_at;

const PAYS: (&str, &str) = ("x-amz-request-payer", "requester");
const OWNER: &str = "x-amz-expected-bucket-owner";

#[tokio::test]
async fn parts_of_any_sizes_are_cached() {
    const OBJECT: &str = "onethreeab";
    const PARTS: [(usize, usize); 3] = [(0, 2), (3, 7), (8, 9)];
    let requests = Arc::new(AtomicUsize::new(0));
    let counter = requests.clone();
    let ring = scripted(move |head: String, mut origin: Raw| {
        counter.fetch_add(1, SeqCst);
        async move {
            let after = |text| head.split_once(text).and_then(|(_, rest)| rest.split([' ', '\r']).next());
            let mut lines = String::from("ETag: \"0-3\"\r\n");
            let (first, last) = match (after("partNumber="), after("bytes=")) {
                (Some("4"), _) => return origin.answer(416, "", "").await,
                (Some(number), _) => {
                    lines.push_str("x-amz-mp-parts-count: 3\r\n");
                    PARTS[number.parse::<usize>().unwrap() - 1]
                }
                (_, Some(range)) => {
                    let (first, last) = range.split_once('-').unwrap();
                    (first.parse().unwrap(), last.parse::<usize>().unwrap().min(9))
                }
                _ => return origin.answer(200, lines, OBJECT).await,
            };
            lines.push_str(&format!("Content-Range: bytes {first}-{last}/10\r\n"));
            origin.answer(206, lines, &OBJECT[first..=last]).await;
        }
    })
    .await;
    for (member, most_requests) in [(0, 4), (0, 0), (1, 3), (1, 0)] {
        for (number, (first, last)) in (1..).zip(PARTS) {
            let target = format!("/test/k?partNumber={number}");
            let part = get(&ring.members[member].s3, &target, &[]).await;
            assert_eq!((part.status.as_u16(), part.text().as_str()), (206, &OBJECT[first..=last]));
            assert_eq!(part.header("content-range"), format!("bytes {first}-{last}/10"));
            assert_eq!(part.header("x-amz-mp-parts-count"), "3");
            assert!(part.is_hit() || most_requests == 4, "{part:?}");
            let head = ring.members[member].s3.send("HEAD", &target, &[], "").await.unwrap();
            assert_eq!(head.header("content-length"), part.header("content-length"));
        }
        assert_eq!(requests.swap(0, SeqCst), most_requests);
    }
    assert_eq!(get(&ring.members[0].s3, "/test/k?partNumber=4", &[]).await.status, 416);
}

#[tokio::test]
async fn part_1_of_plain_objects_costs_one_head_for_the_bucket() {
    let ring = two_members().start().await;
    for number in 0..5 {
        ring.origin.put(&number.to_string(), content(number, 2 * BLOCK));
        for is_hit in [false, true] {
            let answer = get(&ring.members[0].s3, &format!("/test/{number}?partNumber=1"), &[]).await;
            assert!(answer.body == content(number, 2 * BLOCK) && answer.is_hit() == is_hit);
        }
    }
    assert_eq!((ring.proxy.traffic().gets, ring.proxy.traffic().heads), (5, 1));
}

#[tokio::test]
async fn the_origin_judges_the_owner_that_a_cached_read_expects() {
    let mut ring = two_members().members(1).start().await;
    let client = ring.members[0].s3.clone();
    let owned_by = |owner: &'static str| {
        move |seen: &coopcache_e2e::Seen| (seen.headers.get(OWNER)? != owner).then_some(Fault::Status(403))
    };
    ring.origin.put("k", "ours");
    ring.proxy.inject(owned_by("111"));
    assert_eq!(get(&client, "/test/k", &[(OWNER, "111")]).await.source(), "miss");
    ring.proxy.reset();
    assert!(get(&client, "/test/k", &[(OWNER, "111")]).await.is_hit());
    assert_eq!(ring.proxy.traffic().requests, 0);
    assert_error(&get(&client, "/test/k", &[(OWNER, "222")]).await, 403, "AccessDenied");

    ring.proxy.inject(owned_by("222"));
    ring.change_spec(json!({"origin": {"revalidateAfter": "1s"}}));
    eventually("the new owner shows", async || {
        get(&client, "/test/k", &[(OWNER, "111")]).await.status == 403
    })
    .await;
}

#[tokio::test]
async fn a_requester_pays_bucket_is_cached_only_for_those_who_pay() {
    let ring = two_members().start().await;
    let object = content(1, 70 * BLOCK);
    ring.proxy.inject(|seen| (!seen.headers.contains_key(PAYS.0)).then_some(Fault::Status(403)));
    for home in [1, 0] {
        let key = key_at(&ring, home).await;
        let target = format!("/test/{key}");
        ring.origin.put(&key, object.clone());
        ring.proxy.reset();
        assert_error(&get(&ring.members[0].s3, &target, &[]).await, 403, "AccessDenied");
        assert!(ring.proxy.seen().iter().all(|seen| !seen.headers.contains_key(PAYS.0)));
        for (member, is_hit) in [(0, false), (0, true), (1, true)] {
            let answer = get(&ring.members[member].s3, &target, &[PAYS]).await;
            assert!(answer.body == object && answer.source() != "bypass");
            assert_eq!((answer.is_hit(), answer.header("x-amz-request-charged")), (is_hit, "requester"));
            assert_error(&get(&ring.members[1 - member].s3, &target, &[]).await, 403, "AccessDenied");
        }
    }
}

#[tokio::test]
async fn an_offer_to_pay_that_is_not_needed_changes_nothing() {
    let ring = two_members().members(1).start().await;
    let client = &ring.members[0].s3;
    ring.origin.put("k", "free");
    ring.proxy.inject(|seen| seen.target.ends_with("secret").then_some(Fault::Status(403)));
    assert_error(&get(client, "/test/secret", &[PAYS]).await, 403, "AccessDenied");
    assert_eq!(get(client, "/test/k", &[PAYS]).await.source(), "miss");
    assert!(get(client, "/test/k", &[PAYS]).await.is_hit() && client.get("k").await.is_hit());
}
