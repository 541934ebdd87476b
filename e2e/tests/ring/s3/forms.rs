//! The forms that a request may take, and what lies around its body.

use std::sync::Arc;

use coopcache_e2e::{Fault, content};
use tokio::sync::Notify;

use super::{BLOCK, MIB, Raw, assert_error, scripted, two_members};

const DENIED: &str = "<Error><Code>AccessDenied</Code></Error>";

#[tokio::test]
async fn a_target_in_absolute_form_names_the_host_that_is_checked() {
    let ring = two_members().members(1).start().await;
    ring.origin.put("k", "there");
    for (target, host, expected) in [
        ("http://127.0.0.1:17400/test/k", "127.0.0.1:17400", "\r\n\r\nthere"),
        ("HTTP://test.localhost/k?x-id=GetObject", "other.example", "x-coopcache: local"),
        ("http://test.localhost?list-type=2", "localhost", "<Key>k</Key>"),
        ("http://rebound.example/test/k", "127.0.0.1", "AccessDenied"),
        ("http://localhost@rebound.example/test/k", "127.0.0.1", "AccessDenied"),
        ("ftp://127.0.0.1/test/k", "127.0.0.1", "InvalidURI"),
    ] {
        let request = format!("GET {target} HTTP/1.0\r\nHost: {host}\r\n\r\n");
        let answer = Raw::open(ring.members[0].s3.address, request).await.text().await;
        assert!(answer.contains(expected), "{target} got {answer}");
    }
}

#[tokio::test]
async fn a_form_goes_with_its_own_signature_alone() {
    let ring = two_members().members(1).start().await;
    ring.proxy.inject(|_| Some(Fault::Status(403)));
    let form = [("content-type", "Multipart/Form-Data; boundary=b"), ("authorization", "the app's")];
    for (method, target, is_signed) in [("POST", "/test", false), ("PUT", "/test/k", true)] {
        for size in [10, BLOCK] {
            ring.members[0].s3.send(method, target, &form, content(1, size)).await.unwrap();
            let seen = ring.proxy.seen().into_iter().rfind(|seen| seen.method == method).unwrap();
            assert_eq!(seen.headers.contains_key("authorization"), is_signed, "{method} of {size} bytes");
        }
    }
}

#[tokio::test]
async fn it_is_the_origin_that_asks_for_a_body_or_refuses_it() {
    let ring = scripted(async |head: String, mut origin: Raw| {
        if head.starts_with("PUT /test/refused") {
            return origin.answer(403, "", DENIED).await;
        }
        assert!(head.contains("expect: 100-continue"), "{head}");
        if head.starts_with("PUT /test/invited") {
            origin.send("HTTP/1.1 100 Continue\r\n\r\n").await;
        }
        origin.take(BLOCK).await;
        origin.answer(200, "", "").await;
    })
    .await;
    let client = &ring.members[0].s3;
    let put = |key, len| {
        Raw::open(
            client.address,
            format!("PUT /test/{key} HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: {len}\r\n\r\n"),
        )
    };
    let answer = put("refused", 50 * MIB).await.text().await;
    assert!(answer.starts_with("HTTP/1.1 403") && answer.ends_with(DENIED), "{answer}");
    for key in ["invited", "ignored"] {
        let mut upload = put(key, BLOCK).await;
        assert_eq!(upload.head().await, "HTTP/1.1 100 Continue\r\n\r\n");
        upload.send(content(1, BLOCK)).await;
        assert!(upload.head().await.starts_with("HTTP/1.1 200"));
    }
    // The origin closes with the body unread, which resets the connection.
    for _ in 0..10 {
        assert_error(
            &client.object("PUT", "refused", content(1, 4 * MIB)).await.unwrap(),
            403,
            "AccessDenied",
        );
    }
}

#[tokio::test]
async fn what_is_passed_on_streams_both_ways_as_it_comes() {
    let arrived = Arc::new(Notify::new());
    let (at_origin, at_app) = (arrived.clone(), Arc::new(Notify::new()));
    let received = at_app.clone();
    let ring = scripted(move |head: String, mut origin: Raw| {
        let (at_origin, at_app) = (at_origin.clone(), at_app.clone());
        async move {
            if head.starts_with("PUT /test/upload") {
                origin.take(5).await;
                at_origin.notify_one();
                origin.take(BLOCK).await;
                return origin.answer(200, "", "").await;
            }
            origin.send("HTTP/1.1 200 OK\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n").await;
            for chunk in ["1\r\n \r\n", "9\r\n</Result>\r\n0\r\n\r\n"] {
                at_app.notified().await;
                origin.send(chunk).await;
            }
        }
    })
    .await;
    let address = ring.members[0].s3.address;
    let start = format!("PUT /test/upload HTTP/1.1\r\nContent-Length: {}\r\n\r\nfirst", BLOCK + 5);
    let mut upload = Raw::open(address, start).await;
    tokio::time::timeout(coopcache_e2e::PATIENCE, arrived.notified()).await.unwrap();
    upload.send(content(1, BLOCK)).await;
    assert!(upload.head().await.starts_with("HTTP/1.1 200"));

    for request in ["GET /test/k?versionId=1", "POST /test/k?uploadId=1"] {
        let mut app = Raw::open(address, format!("{request} HTTP/1.1\r\nConnection: close\r\n\r\n")).await;
        assert!(app.head().await.starts_with("HTTP/1.1 200"));
        received.notify_one();
        assert_eq!(app.take(6).await, b"1\r\n \r\n");
        received.notify_one();
        assert!(app.text().await.ends_with("</Result>\r\n0\r\n\r\n"));
    }
}

#[tokio::test]
async fn metadata_keeps_its_bytes_and_the_case_of_its_names() {
    let ring = scripted(async |head: String, mut origin: Raw| {
        if head.starts_with("PUT") {
            let is_as_sent = head.contains("\r\nx-amz-meta-CITY: Z\u{fc}rich\r\n");
            let is_signed = head.contains(";x-amz-meta-city, Signature=") && !head.contains("spelling");
            return origin.answer(if is_as_sent && is_signed { 200 } else { 400 }, "", "").await;
        }
        origin.answer(200, b"ETag: \"1\"\r\nX-Amz-Meta-City: Z\xfcrich\r\n", "").await;
    })
    .await;
    let put = b"PUT /test/k HTTP/1.1\r\nx-amz-meta-CITY: Z\xfcrich\r\nContent-Length: 0\r\n\r\n";
    assert!(Raw::open(ring.members[0].s3.address, put).await.head().await.starts_with("HTTP/1.1 200"));
    for (target, source) in [("k", "miss"), ("k", "local"), ("k?versionId=1", "bypass")] {
        let get = format!("GET /test/{target} HTTP/1.1\r\n\r\n");
        let head = Raw::open(ring.members[0].s3.address, get).await.head().await;
        assert!(head.contains("\r\nX-Amz-Meta-City: Z\u{fc}rich\r\n") && head.contains(source), "{head}");
        assert!(!head.contains("spelling"), "{head}");
    }
}
