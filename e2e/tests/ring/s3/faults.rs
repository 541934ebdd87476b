//! An origin that fails, stalls or lies.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use coopcache_e2e::{Fault, PATIENCE, content, eventually};
use futures::FutureExt;
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;

use super::{BLOCK, Raw, assert_error, get, two_members};

const EXTENT: usize = 32 * BLOCK;

#[tokio::test]
async fn reads_ride_out_an_origin_that_fails_every_request_once() {
    let ring = two_members().start().await;
    let faults =
        [Fault::Status(500), Fault::Status(503), Fault::LoseRequest, Fault::LoseReply, Fault::CutBody(100)];
    let mut failed = std::collections::HashSet::new();
    ring.proxy.inject(move |seen| {
        failed.insert(seen.headers.get("range").cloned()).then(|| faults[failed.len() % 5])
    });
    let object = content(1, 10 * EXTENT);
    ring.origin.put("k", object.clone());
    for member in &ring.members {
        let answer = member.s3.get("k").await;
        assert!(answer.body == object && answer.source() != "bypass");
    }
    // The other two were cut in the body, and taken up by a new request.
    assert!(ring.sum("origin_retries_total").await >= 8.0);
}

#[tokio::test]
async fn errors_are_the_origins_own_and_are_not_cached() {
    let ring = two_members().start().await;
    let client = &ring.members[0].s3;
    ring.origin.put("k", "there");
    for (fault, status, code) in [
        (Fault::Status(403), 403, "AccessDenied"),
        (Fault::Status(500), 500, "InternalError"),
        (Fault::LoseRequest, 503, "ServiceUnavailable"),
    ] {
        ring.proxy.inject(move |_| Some(fault));
        assert_error(&get(client, "/test/k", &[]).await, status, code);
    }
    ring.proxy.stop_injecting();
    assert_eq!(client.get("k").await.body, "there");
}

#[tokio::test]
async fn a_download_that_the_ring_cannot_finish_is_finished_from_the_origin() {
    let ring = two_members().start().await;
    let object = content(1, 4 * EXTENT);
    ring.origin.put("k", object.clone());
    let third_extent = format!("bytes={}-{}", 2 * EXTENT, 3 * EXTENT - 1);
    ring.proxy
        .inject(move |seen| (*seen.headers.get("range")? == third_extent).then_some(Fault::Status(403)));
    assert!(ring.members[0].s3.get("k").await.body == object);
    assert_eq!(
        ring.members[0].metrics().await.sum_where("s3_sent_bytes_total", "bypass"),
        2.0 * EXTENT as f64
    );
}

#[tokio::test]
async fn a_write_whose_reply_is_lost_is_not_sent_again_and_is_not_hidden() {
    let ring = two_members().start().await;
    ring.origin.put("k", "old");
    ring.members[1].s3.get("k").await;
    ring.proxy.inject(|seen| (seen.method == "PUT").then_some(Fault::LoseReply));
    assert_error(&ring.members[0].s3.object("PUT", "k", "new").await.unwrap(), 503, "ServiceUnavailable");
    assert_eq!(ring.proxy.traffic().puts, 1);
    assert_eq!(ring.members[1].s3.get("k").await.body, "new");
}

#[tokio::test]
async fn a_stalled_bucket_holds_up_neither_hits_nor_other_buckets() {
    let ring = two_members().members(1).spec(json!({"blockSize": "1Mi"})).start().await;
    let client = &ring.members[0].s3;
    ring.origin.put("warm", "warm");
    ring.origin.put("cold", "cold");
    client.get("warm").await;
    ring.proxy.inject(|seen| seen.target.starts_with("/slow/").then_some(Fault::Stall(PATIENCE)));
    let mut stalled = Vec::new();
    for number in 0..40 {
        stalled.push(Raw::open(client.address, format!("GET /slow/{number} HTTP/1.1\r\n\r\n")).await);
    }
    eventually("the slow bucket is asked", async || ring.proxy.traffic().requests > 16).await;
    assert_eq!(client.get("warm").await.source(), "local");
    assert_eq!(client.get("cold").await.source(), "miss");
    let timeouts = ring.members[0].metrics().await.sum_where("origin_errors_total", "timeout");
    assert_eq!(timeouts, 0.0, "the other bucket waited for the slow one to time out");
    assert!(stalled[0].head().now_or_never().is_none());
}

#[tokio::test]
async fn a_copy_or_a_completion_that_answers_200_with_an_error_is_a_failure_that_may_yet_commit() {
    fails_with_200_and_commits("PUT", "/test/k", &[("x-amz-copy-source", "test/j")]).await;
    fails_with_200_and_commits("POST", "/test/k?uploadId=1", &[]).await;
}

async fn fails_with_200_and_commits(method: &'static str, target: &str, headers: &[(&str, &str)]) {
    const FAILURE: &str = "<Error><Code>InternalError</Code></Error>";
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    let committed = Arc::new(AtomicBool::new(false));
    let is_committed = committed.clone();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let mut socket = Raw(socket);
            let request = socket.head().await;
            let version = if is_committed.load(SeqCst) { "new" } else { "old" };
            let body = if request.starts_with(method) { FAILURE } else { version };
            let head = format!(
                "HTTP/1.1 200 OK\r\nConnection: close\r\nETag: \"{version}\"\r\nContent-Length: {}",
                body.len()
            );
            let body = if request.starts_with("HEAD") { "" } else { body };
            _ = socket.0.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await;
        }
    });
    let ring = two_members()
        .spec(json!({"origin": {"endpoint": endpoint}, "tuning": {"settlingTime": "5m"}}))
        .start()
        .await;
    let (writer, reader) = (&ring.members[0].s3, &ring.members[1].s3);
    assert_eq!(reader.get("k").await.body, "old");
    assert_error(&writer.send(method, target, headers, "").await.unwrap(), 200, "InternalError");
    assert_eq!(reader.get("k").await.body, "old");
    committed.store(true, SeqCst);
    assert_eq!(reader.get("k").await.body, "new");
}
