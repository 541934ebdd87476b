//! Uploads in every framing, and every way to change a key.

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use coopcache_e2e::{Answer, Client, Ring, content, eventually};
use futures::future::join_all;
use serde_json::json;

use super::{BLOCK, Raw, assert_error, get, two_members};

/// Uploads `body` as SDKs do, with a trailing checksum of `summed` if there is one.
async fn put_aws_chunked(
    client: &Client,
    key: &str,
    body: &[u8],
    signed: bool,
    summed: Option<&[u8]>,
) -> Answer {
    let signature = if signed { format!(";chunk-signature={:064}", 0) } else { String::new() };
    let mut framed = Vec::new();
    for chunk in body.chunks(8192) {
        framed.extend([format!("{:x}{signature}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
    }
    framed.extend(format!("0{signature}\r\n").bytes());
    let mut kind =
        if signed { "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" } else { "STREAMING-UNSIGNED-PAYLOAD" }.to_owned();
    let length = body.len().to_string();
    let mut headers = vec![("content-encoding", "aws-chunked"), ("x-amz-decoded-content-length", &length)];
    if let Some(summed) = summed {
        framed.extend(
            format!("x-amz-checksum-sha256:{}\r\n", STANDARD.encode(digest(&SHA256, summed))).bytes(),
        );
        framed.extend(
            if signed { format!("x-amz-trailer-signature:{:064}\r\n", 0) } else { String::new() }.bytes(),
        );
        headers.push(("x-amz-trailer", "x-amz-checksum-sha256"));
        kind.push_str("-TRAILER");
    }
    framed.extend(b"\r\n");
    headers.push(("x-amz-content-sha256", &kind));
    client.send("PUT", &format!("/test/{key}"), &headers, framed).await.unwrap()
}

fn element(answer: &Answer, name: &str) -> String {
    let text = answer.text();
    let (_, rest) = text.split_once(&format!("<{name}>")).unwrap_or_else(|| panic!("no {name} in {text}"));
    rest.split('<').next().unwrap().to_owned()
}

async fn check_chunked_uploads(ring: &Ring) {
    let (writer, reader) = (&ring.members[0].s3, &ring.members[1].s3);
    for size in [0, 100, 5 * BLOCK + 1] {
        for (seed, signed, summed) in [(1, true, false), (2, true, true), (3, false, true)] {
            let body = content(seed, size);
            let answer = put_aws_chunked(writer, "k", &body, signed, summed.then_some(&body)).await;
            assert_eq!(answer.status, 200, "{}", answer.text());
            assert_error(
                &put_aws_chunked(writer, "k", &content(9, size), signed, Some(b"other")).await,
                400,
                "BadDigest",
            );
            let read = reader.get("k").await;
            assert!(
                read.body == body && read.header("content-encoding").is_empty(),
                "{size} bytes, case {seed}"
            );
        }
    }
}

#[tokio::test]
async fn chunked_uploads_lose_their_framing_and_a_wrong_checksum_stores_nothing() {
    let ring = two_members().start().await;
    check_chunked_uploads(&ring).await;
    assert!(ring.origin.get("k").unwrap() == content(3, 5 * BLOCK + 1));
}

#[tokio::test]
async fn delayed_writes_are_checked_here_and_flushed_for_whatever_would_see_them() {
    let ring =
        two_members().spec(json!({"faultTolerance": "A", "tuning": {"syncInterval": "1h"}})).start().await;
    let (writer, other) = (&ring.members[0].s3, &ring.members[1].s3);
    check_chunked_uploads(&ring).await;
    let wrong = [("content-md5", "1B2M2Y8AsgTpgAmY7PhCfg==")];
    assert_error(&writer.send("PUT", "/test/k", &wrong, "x").await.unwrap(), 400, "BadDigest");
    assert_error(&writer.send("PUT", "/absent/k", &[], "x").await.unwrap(), 404, "NoSuchBucket");

    // The origin must be up to date before a conditional upload begins, not only before it ends.
    let first = writer.put("streamed", "dirty").await;
    let head = format!(
        "PUT /test/streamed HTTP/1.1\r\nIf-Match: {}\r\nContent-Length: {BLOCK}\r\n\r\n",
        first.header("etag")
    );
    let mut upload = Raw::open(other.address, head).await;
    eventually("the key is flushed", async || ring.origin.get("streamed").is_some()).await;
    upload.send(content(1, BLOCK)).await;
    assert!(upload.head().await.starts_with("HTTP/1.1 200"));

    let described = [("content-type", "a/b"), ("x-amz-meta-colour", "teal")];
    for (key, method, target, headers) in [
        ("listed", "GET", "/test?list-type=2&prefix=list", &[][..]),
        ("copied", "PUT", "/test/copy", &[("x-amz-copy-source", "/test/copied")]),
        ("guarded", "PUT", "/test/guarded", &[("if-none-match", "*")]),
        ("asked", "GET", "/test/asked?partNumber=2", &[]),
    ] {
        let put = writer.send("PUT", &format!("/test/{key}"), &described, key).await.unwrap();
        let dirty = other.get(key).await;
        assert_eq!(ring.origin.get(key), None, "{key}");
        other.send(method, target, headers, "").await.unwrap();
        assert_eq!(ring.origin.get(key).unwrap(), key);
        let flushed = get(other, &format!("/test/{key}"), &[("cache-control", "no-cache")]).await;
        for (name, value) in described.into_iter().chain([("etag", put.header("etag"))]) {
            assert_eq!((dirty.header(name), flushed.header(name)), (value, value));
        }
    }
}

#[tokio::test]
async fn an_upload_that_breaks_off_stores_nothing() {
    let ring = two_members().start().await;
    ring.origin.put("k", "old");
    for (framing, start) in [("Content-Length: 200000", ""), ("Transfer-Encoding: chunked", "30d40\r\n")] {
        let head = format!("PUT /test/k HTTP/1.1\r\n{framing}\r\n\r\n{start}");
        let mut upload = Raw::open(ring.members[0].s3.address, head).await;
        upload.send(content(1, 199_999)).await;
        tokio::io::AsyncWriteExt::shutdown(&mut upload.0).await.unwrap();
        assert!(!upload.text().await.starts_with("HTTP/1.1 200"));
    }
    assert_eq!(ring.members[1].s3.get("k").await.body, "old");
}

#[tokio::test]
async fn a_miss_during_an_upload_does_not_keep_the_old_body() {
    let ring = two_members().start().await;
    let new = content(1, 3 * BLOCK);
    ring.origin.put("k", "old");
    let head = format!("PUT /test/k HTTP/1.1\r\nContent-Length: {}\r\n\r\n", new.len());
    let mut upload = Raw::open(ring.members[0].s3.address, head).await;
    upload.send(&new[..new.len() - 1]).await;
    for member in &ring.members {
        assert_eq!(member.s3.get("k").await.body, "old");
    }
    upload.send(&new[new.len() - 1..]).await;
    assert!(upload.head().await.starts_with("HTTP/1.1 200"));
    for member in &ring.members {
        assert!(member.s3.get("k").await.body == new);
    }
}

#[tokio::test]
async fn conditional_writes_have_one_winner() {
    let ring = two_members().start().await;
    let create = |racer: usize| {
        ring.members[racer % 2].s3.send("PUT", "/test/k", &[("if-none-match", "*")], racer.to_string())
    };
    let statuses: Vec<_> =
        join_all((0..8).map(create)).await.into_iter().map(|answer| answer.unwrap().status).collect();
    assert_eq!(statuses.iter().filter(|status| **status == 412).count(), 7, "{statuses:?}");
    let winner = statuses.iter().position(|status| *status == 200).unwrap().to_string();
    let stale =
        ring.members[0].s3.send("PUT", "/test/k", &[("if-match", "\"0123\"")], "stale").await.unwrap();
    assert_eq!(stale.status, 412);
    for member in &ring.members {
        assert_eq!(member.s3.get("k").await.body, winner);
    }
}

#[tokio::test]
async fn copies_multipart_uploads_and_batch_deletes_reach_every_reader() {
    let ring = two_members().start().await;
    let (writer, reader) = (&ring.members[0].s3, &ring.members[1].s3);
    ring.origin.put("k", "old");
    ring.origin.put("source", "copied");
    assert_eq!(reader.get("k").await.body, "old");

    writer.object("DELETE", "k?tagging", "").await.unwrap();
    assert_eq!(ring.proxy.seen().pop().unwrap().target, "/test/k?tagging");
    assert_eq!(reader.get("k").await.body, "old");

    writer.send("PUT", "/test/k", &[("x-amz-copy-source", "test/source")], "").await.unwrap();
    assert_eq!(reader.get("k").await.body, "copied");

    let id = element(&writer.object("POST", "k?uploads", "").await.unwrap(), "UploadId");
    let part = writer.put(&format!("k?partNumber=1&uploadId={id}"), "1").await;
    assert!(reader.get("k").await.is_hit());
    let part = format!("<Part><PartNumber>1</PartNumber><ETag>{}</ETag></Part>", part.header("etag"));
    let parts = format!("<CompleteMultipartUpload>{part}</CompleteMultipartUpload>");
    element(&writer.object("POST", &format!("k?uploadId={id}"), parts).await.unwrap(), "ETag");
    assert_eq!(reader.get("k").await.body, "1");

    let read_all = async || {
        let mut statuses = Vec::new();
        for number in (0..1000).step_by(9) {
            statuses.push(reader.get(&format!("a%26b/{number}")).await.status.as_u16());
        }
        statuses.dedup();
        statuses
    };
    (0..1000).for_each(|number| ring.origin.put(&format!("a&b/{number}"), "x"));
    assert_eq!(read_all().await, [200]);
    let objects: String =
        (0..1000).map(|number| format!("<Object><Key>a&amp;b/{number}</Key></Object>")).collect();
    assert_eq!(
        writer.send("POST", "/test?delete", &[], format!("<Delete>{objects}</Delete>")).await.unwrap().status,
        200
    );
    assert_eq!(read_all().await, [404]);
}
