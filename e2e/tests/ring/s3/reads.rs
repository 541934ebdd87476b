//! Keys, ranges and conditions.

use coopcache_e2e::content;
use serde_json::json;

use super::{BLOCK, MIB, Raw, assert_error, get, two_members};

#[tokio::test]
async fn awkward_keys_are_objects_of_their_own() {
    let ring = two_members().start().await;
    let (writer, reader) = (&ring.members[0].s3, &ring.members[1].s3);
    let keys = [
        ("q3%20(final)*.csv", "q3 (final)*.csv"),
        ("%E6%97%A5%E6%9C%AC%E8%AA%9E/%C3%A9", "日本語/é"),
        ("a+b", "a+b"),
        ("a%20b", "a b"),
        ("/lead", "/lead"),
        ("lead", "lead"),
        ("a//b", "a//b"),
        ("a/b", "a/b"),
        ("a/../b", "a/../b"),
        ("b", "b"),
        ("dir/", "dir/"),
        ("dir", "dir"),
        ("100%25%3F%23", "100%?#"),
    ];
    for (spelled, key) in keys {
        writer.put(spelled, key).await;
    }
    for (spelled, key) in keys {
        assert_eq!(ring.origin.get(key).unwrap(), key);
        assert_eq!(reader.get(spelled).await.body, key);
        let again = reader.get(spelled).await;
        assert!(again.is_hit() && again.body == key, "{key}: {again:?}");
    }
    writer.put("a%2Bb", "the same key").await;
    assert_eq!(reader.get("a+b").await.body, "the same key");

    ring.proxy.reset();
    assert_error(&writer.object("PUT", "a/../../other/x", "x").await.unwrap(), 400, "InvalidURI");
    assert_eq!(ring.proxy.traffic().requests, 0);
}

#[tokio::test]
async fn ranges_bring_every_byte_asked_for_and_few_others() {
    let ring = two_members().start().await;
    let (client, size) = (&ring.members[0].s3, 3 * BLOCK + 10);
    let object = content(1, size);
    ring.origin.put("k", object.clone());
    for (range, bytes) in [
        ("-8".to_owned(), size - 8..size),
        (format!("{}-{}", BLOCK - 1, 2 * BLOCK), BLOCK - 1..2 * BLOCK + 1),
        (format!("{BLOCK}-{BLOCK}"), BLOCK..BLOCK + 1),
        ("5-999999999".to_owned(), 5..size),
        ("0-".to_owned(), 0..size),
    ] {
        for _cold_then_warm in 0..2 {
            let answer = get(client, "/test/k", &[("range", &format!("bytes={range}"))]).await;
            assert_eq!(answer.status, 206);
            assert_eq!(
                answer.header("content-range"),
                format!("bytes {}-{}/{size}", bytes.start, bytes.end - 1)
            );
            assert!(answer.body == object[bytes.clone()] && answer.source() != "bypass", "{range}");
        }
    }
    assert_eq!(get(client, "/test/k", &[("range", &format!("bytes={size}-"))]).await.status, 416);

    ring.origin.put("large", content(2, 20 * MIB + 5));
    ring.proxy.reset();
    assert_eq!(get(client, "/test/large", &[("range", "bytes=-65536")]).await.body.len(), BLOCK);
    assert!(ring.proxy.traffic().downloaded <= 2 * BLOCK as u64, "{:?}", ring.proxy.traffic());
}

#[tokio::test]
async fn an_sdks_read_costs_one_request_and_then_none() {
    let ring = two_members().start().await;
    ring.origin.put("k", "small");
    let signed = [("x-amz-checksum-mode", "enabled"), ("authorization", "anything"), ("x-amz-date", "never")];
    for member in [0, 1, 0] {
        assert_eq!(get(&ring.members[member].s3, "/test/k?x-id=GetObject", &signed).await.body, "small");
        assert_error(&get(&ring.members[member].s3, "/test/absent", &signed).await, 404, "NoSuchKey");
    }
    assert_eq!(ring.proxy.traffic().requests, 2);
    assert_error(&get(&ring.members[0].s3, "/absent/k", &[]).await, 404, "NoSuchBucket");
}

#[tokio::test]
async fn conditions_are_met_from_the_cache_and_no_cache_asks_the_origin() {
    let ring = two_members().start().await;
    let client = &ring.members[0].s3;
    ring.origin.put("k", "old");
    let first = client.get("k").await;
    ring.proxy.reset();
    for condition in
        [("if-none-match", first.header("etag")), ("if-modified-since", first.header("last-modified"))]
    {
        let answer = get(client, "/test/k", &[condition]).await;
        assert_eq!((answer.status.as_u16(), answer.header("etag")), (304, first.header("etag")));
    }
    assert_eq!(get(client, "/test/k", &[("if-match", first.header("etag"))]).await.body, "old");
    assert_eq!(ring.proxy.traffic().requests, 0);
    assert_error(&get(client, "/test/k", &[("if-match", "\"other\"")]).await, 412, "PreconditionFailed");

    ring.origin.put("k", "new");
    assert_eq!(client.get("k").await.body, "old");
    assert_eq!(get(client, "/test/k", &[("cache-control", "no-cache")]).await.body, "new");
    assert_eq!(ring.members[1].s3.get("k").await.body, "new");
}

#[tokio::test]
async fn other_versions_and_customer_keys_never_meet_the_cache() {
    let ring = two_members().start().await;
    let client = &ring.members[0].s3;
    ring.origin.put("k", "current");
    client.get("k").await;
    let customer_key = ("x-amz-server-side-encryption-customer-key", "secret");
    for (target, headers) in [("/test/k?versionId=1", &[][..]), ("/test/k", &[customer_key])] {
        assert_eq!(get(client, target, headers).await.source(), "bypass");
        assert_eq!(ring.proxy.seen().pop().unwrap().target, target);
    }
    assert_eq!(ring.proxy.seen().pop().unwrap().headers[customer_key.0], "secret");

    ring.origin.put("sealed", "plaintext");
    get(client, "/test/sealed", &[customer_key]).await;
    assert_eq!(client.get("sealed").await.source(), "miss");
}

#[tokio::test]
async fn an_overwrite_during_a_download_never_mixes_versions() {
    let ring = two_members().spec(json!({"memory": "2Mi"})).start().await;
    // More than is fetched ahead of a reader.
    let old = content(1, 40 * MIB);
    ring.origin.put("k", old.clone());
    let download = Raw::stalled(&ring.members[0].s3, "k").await;
    ring.members[1].s3.put("k", content(2, MIB)).await;
    let received = download.rest().await;
    assert!(received.len() < old.len() && old.starts_with(&received));
}

#[tokio::test]
async fn apps_that_stop_reading_starve_nobody_and_lose_nothing() {
    let ring = two_members().spec(json!({"blockSize": "8Mi"})).start().await;
    let (client, object) = (&ring.members[0].s3, content(1, 8 * MIB));
    ring.origin.put("k", object.clone());
    ring.origin.put("other", content(2, 9 * MIB));
    // Between them they would hold several times the memory that downloads may use.
    let mut stalled = Vec::new();
    for _ in 0..8 {
        stalled.push(Raw::stalled(client, "k").await);
    }
    assert!(client.get("other").await.body == content(2, 9 * MIB));
    for download in stalled {
        assert!(download.rest().await == object);
    }
}
