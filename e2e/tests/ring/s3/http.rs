//! The HTTP server: its framing, its limits and whom it refuses.

use coopcache_e2e::{content, eventually};
use serde_json::json;

use super::{MIB, Raw, assert_error, two_members};

#[tokio::test]
async fn requests_may_be_pipelined_invited_or_in_http_1_0() {
    let ring = two_members().members(1).start().await;
    let address = ring.members[0].s3.address;
    let requests = "PUT /test/k HTTP/1.1\r\nContent-Length: 5\r\n\r\nfirst\
                    HEAD /test/absent HTTP/1.1\r\n\r\n\
                    GET /test/k HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n\
                    GET /k HTTP/1.0\r\nHost: test.localhost:17400\r\n\r\n";
    let answers = Raw::open(address, requests).await.text().await;
    let answers: Vec<_> = answers.split("HTTP/1.1 ").skip(1).collect();
    assert_eq!(answers.iter().map(|answer| &answer[..3]).collect::<Vec<_>>(), ["200", "404", "200", "200"]);
    assert!(
        answers[1].ends_with("\r\n\r\n") && answers[2].ends_with("keep-alive\r\n\r\nfirst"),
        "{answers:?}"
    );
    assert!(answers[3].ends_with("x-coopcache: local\r\nConnection: close\r\n\r\nfirst"), "{answers:?}");

    let mut upload =
        Raw::open(address, "PUT /test/k HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 6\r\n\r\n").await;
    assert_eq!(upload.head().await, "HTTP/1.1 100 Continue\r\n\r\n");
    upload.send("second").await;
    assert!(upload.head().await.starts_with("HTTP/1.1 200"));
    assert_eq!(ring.origin.get("k").unwrap(), "second");

    upload.send("PUT /test/_SUCCESS HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 0\r\n\r\n").await;
    assert_eq!(upload.head().await, "HTTP/1.1 100 Continue\r\n\r\n");
    assert!(upload.head().await.starts_with("HTTP/1.1 200"));
}

#[tokio::test]
async fn what_is_malformed_or_past_a_limit_is_refused_without_troubling_the_origin() {
    let ring = two_members().members(1).spec(json!({"origin": {"buckets": ["test"]}})).start().await;
    let client = &ring.members[0].s3;
    for (head, code) in [
        ("\x16\x03\x01".to_owned(), "BadRequest"),
        ("PUT /test/k HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked".to_owned(), "BadRequest"),
        ("PUT /test/k HTTP/1.1\r\nContent-Length: -1".to_owned(), "BadRequest"),
        (format!("GET /test/k HTTP/1.1\r\nLong: {}", "x".repeat(17 << 10)), "RequestHeaderSectionTooLarge"),
        (format!("GET /test/k HTTP/1.1{}", "\r\nA: b".repeat(257)), "RequestHeaderSectionTooLarge"),
        (format!("GET /test/{} HTTP/1.0", "k".repeat(1025)), "KeyTooLongError"),
        ("POST /test?delete HTTP/1.1\r\nContent-Length: 3000000".to_owned(), "MaxMessageLengthExceeded"),
        (
            "POST /test?delete HTTP/1.0\r\nContent-Length: 30\r\n\r\n<Key>../other/k<!-- --></Key>"
                .to_owned(),
            "MalformedXML",
        ),
        ("GET /test/k HTTP/1.0\r\nHost: rebound.example".to_owned(), "AccessDenied"),
        ("PUT /other/k HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 9".to_owned(), "AccessDenied"),
        ("PUT /test/k HTTP/1.0\r\nx-amz-copy-source: other/k".to_owned(), "AccessDenied"),
    ] {
        let answer = Raw::open(client.address, format!("{head}\r\n\r\n")).await.text().await;
        assert!(answer.starts_with("HTTP/1.1 40") && answer.contains(code), "{head:.60} got {answer}");
    }
    // The answer must arrive although the app is still sending.
    let denied = client.send("PUT", "/other/k", &[], content(1, 8 * MIB)).await.unwrap();
    assert_error(&denied, 403, "AccessDenied");
    assert!(denied.text().contains("spec.origin.buckets"));
    assert!(ring.proxy.seen().iter().all(|seen| !seen.names_object() && seen.method == "GET"));
}

#[tokio::test]
async fn busy_connections_past_the_limit_are_told_to_slow_down() {
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let raised = rustix::process::Rlimit { current: files.maximum, ..files };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, raised).unwrap();
    let ring = two_members().members(1).start().await;
    let member = &ring.members[0];
    ring.proxy.inject(|_| Some(coopcache_e2e::Fault::Stall(coopcache_e2e::PATIENCE)));
    let (mut busy, request) = (Vec::new(), "HEAD /test/slow HTTP/1.1\r\n\r\n");
    for _ in 0..2048 {
        busy.push(Raw::open(member.s3.address, request).await);
    }
    // A connection whose request has not been read yet counts as idle, and its successor joins the busy.
    eventually("a connection is refused", async || {
        let mut raw = Raw::open(member.s3.address, "").await;
        if tokio::time::timeout(std::time::Duration::from_millis(200), raw.0.readable()).await.is_ok() {
            return raw.text().await.contains("<Code>SlowDown</Code>");
        }
        _ = tokio::io::AsyncWriteExt::write_all(&mut raw.0, request.as_bytes()).await;
        busy.push(raw);
        false
    })
    .await;
}

#[tokio::test]
async fn a_member_that_is_told_to_stop_finishes_its_downloads_and_hangs_up_on_the_idle() {
    let ring = two_members().start().await;
    let (member, object) = (&ring.members[0], content(1, 8 * MIB));
    ring.origin.put("k", object.clone());
    let idle = Raw::open(member.s3.address, "").await;
    let download = Raw::stalled(&member.s3, "k").await;
    member.process.signal(coopcache_e2e::Signal::TERM);
    assert_eq!(idle.text().await, "");
    assert!(download.rest().await == object);
}
