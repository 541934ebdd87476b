//! The debug log says why a read failed, or where its time went.

use std::time::Duration;

use coopcache_e2e::{BUCKET, Fault, Member, Ring, eventually};
use serde_json::Value;

use crate::key_at;

fn events(member: &Member) -> Vec<Value> {
    member.process.log().lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}

/// The span of this name around an event, or null.
fn span<'a>(event: &'a Value, name: &str) -> &'a Value {
    event["spans"].as_array().into_iter().flatten().find(|span| span["name"] == name).unwrap_or(&Value::Null)
}

fn saying<'a>(events: &'a [Value], message: &str) -> Vec<&'a Value> {
    events.iter().filter(|event| event["message"] == message).collect()
}

/// The events of the requests for `key`, once `count` of them have ended.
async fn requests(member: &Member, key: &str, count: usize) -> Vec<Value> {
    let of_key = || -> Vec<_> {
        events(member).into_iter().filter(|event| span(event, "request")["key"] == key).collect()
    };
    eventually("the requests end in the log", async || saying(&of_key(), "request ended").len() == count)
        .await;
    of_key()
}

async fn ring_of(members: usize) -> Ring {
    Ring::builder().members(members).env("COOPCACHE_LOG", "debug").start().await
}

#[tokio::test]
async fn a_failed_read_shows_each_attempt_and_why_it_was_passed_on() {
    let ring = ring_of(1).await;
    let member = &ring.members[0];
    ring.origin.put("broken", "bytes");
    ring.proxy.inject(|seen| seen.names_object().then_some(Fault::Status(500)));
    assert_eq!(member.s3.object("GET", "broken", "").await.unwrap().status, 500);

    let log = requests(member, "broken", 1).await;
    let end = saying(&log, "request ended")[0];
    assert_eq!(span(end, "request")["method"], "GET");
    assert_eq!(span(end, "request")["bucket"], BUCKET);
    assert_eq!(end["status"], 500);
    assert_eq!(end["served"], "bypass");
    assert_eq!(end["bypass"], "origin_failed");
    let cause = &saying(&log, "the read through the cache failed")[0]["error"];
    assert!(cause.as_str().unwrap().contains("500"), "{cause}");

    let answers = saying(&log, "the origin answered");
    assert!(answers.iter().all(|event| event["status"] == 500));
    let mut attempts: Vec<_> =
        answers.iter().map(|event| span(event, "attempt")["number"].as_u64()).collect();
    // A hedge repeats its attempt's number. The last request is the app's own, passed on.
    attempts.dedup();
    assert_eq!(attempts, [Some(1), Some(2), Some(3), Some(4), None]);
}

#[tokio::test]
async fn a_slow_read_is_followed_through_its_peer_to_the_origin() {
    const STALL: Duration = Duration::from_millis(300);
    let ring = ring_of(2).await;
    let (reader, home) = (&ring.members[0], &ring.members[1]);
    let key = key_at(&ring, 1).await;
    ring.origin.put(&key, "0123456789");
    ring.proxy.inject(|seen| seen.names_object().then_some(Fault::Stall(STALL)));
    let answer =
        reader.s3.send("GET", &format!("/{BUCKET}/{key}"), &[("range", "bytes=2-5")], "").await.unwrap();
    assert_eq!(answer.text(), "2345");
    let was_slow = |event: &&Value| event["ms"].as_f64().unwrap() >= STALL.as_millis() as f64;

    let log = requests(reader, &key, 1).await;
    let end = saying(&log, "request ended")[0];
    assert_eq!(span(end, "request")["range"], "bytes=2-5");
    assert_eq!((&end["status"], &end["served"], &end["bytes"]), (&206.into(), &"miss".into(), &4.into()));
    assert!(was_slow(&end), "{end}");

    let call = saying(&log, "the peer answered").into_iter().find(was_slow).expect("a slow call");
    assert_eq!(span(call, "record")["name"], "record");
    assert_eq!(call["to"], home.status().await.id.to_string());

    let log = events(home);
    let served = saying(&log, "answered a peer").into_iter().find(was_slow).expect("a slow answer");
    assert_eq!(span(served, "peer_request")["from"], reader.status().await.id.to_string());
    let fetch = saying(&log, "the origin answered").into_iter().find(was_slow).expect("a slow fetch");
    assert_eq!(span(fetch, "peer_request"), span(served, "peer_request"));
    assert_eq!(span(fetch, "origin")["path"], format!("/{BUCKET}/{key}"));
}

#[tokio::test]
async fn the_log_has_no_secrets_and_no_control_characters() {
    let ring = ring_of(1).await;
    let member = &ring.members[0];
    let target = format!("/{BUCKET}/a%0A%1B%C2%9Bb?X-Amz-Signature=hunter2");
    let headers = [("authorization", "hunter2"), ("x-amz-security-token", "hunter2")];
    for method in ["PUT", "GET"] {
        assert_eq!(member.s3.send(method, &target, &headers, "").await.unwrap().status, 200);
    }
    let customer_key = [("x-amz-server-side-encryption-customer-key", "hunter2")];
    member.s3.send("GET", &target, &customer_key, "").await.unwrap();

    requests(member, r"a\n\u{1b}\u{9b}b", 3).await;
    let log = member.process.log();
    for unwanted in ["hunter2", "Signature=", &ring.origin.secret_key, "\x1b", "\u{9b}"] {
        assert!(!log.contains(unwanted), "the log has {unwanted:?}");
    }
}
