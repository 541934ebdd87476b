//! Which buckets of real stores get write-back, and what `coopcache check` says of them.

use std::env;
use std::time::Duration;

use coopcache::origin::SCRATCH_NAME;
use coopcache_e2e::{Client, Origin, Ring, check, eventually};
use serde_json::json;

use crate::fresh_bucket;

const ENABLE: &str = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
const KMS: &str = "<ServerSideEncryptionConfiguration><Rule><ApplyServerSideEncryptionByDefault>\
    <SSEAlgorithm>aws:kms</SSEAlgorithm><KMSMasterKeyID>test</KMSMasterKeyID>\
    </ApplyServerSideEncryptionByDefault></Rule></ServerSideEncryptionConfiguration>";
/// Object Lock wants a digest.
const DIGEST_OF_X: [(&str, &str); 1] = [("content-md5", "ndTkYSaMgDT1yFZOFVxnpg==")];

fn minio() -> Origin {
    let endpoint = env::var("COOPCACHE_TEST_MINIO_ENDPOINT").expect("set COOPCACHE_TEST_MINIO_ENDPOINT");
    let address = endpoint.trim_start_matches("http://").parse().expect("http://IP:PORT");
    let keys = Origin::from_env();
    Origin::external(address, &keys.access_key, &keys.secret_key)
}

async fn ok(client: &Client, method: &str, target: &str, headers: &[(&str, &str)], body: &str) -> String {
    let answer = client.send(method, target, headers, body.to_owned()).await.unwrap();
    assert_eq!(answer.status, 200, "{method} {target}: {}", answer.text());
    answer.text()
}

async fn start(origin: Origin) -> Ring {
    let spec = json!({"faultTolerance": "C", "tuning": {"syncInterval": "1h"}});
    Ring::builder().members(2).origin(origin).spec(spec).start().await
}

/// Writes one key three times, and returns how many versions of it the bucket then has.
async fn versions_after_three_puts(client: &Client, bucket: &str) -> usize {
    for _ in 0..3 {
        ok(client, "PUT", &format!("/{bucket}/thrice"), &DIGEST_OF_X, "x").await;
    }
    let versions = ok(client, "GET", &format!("/{bucket}?versions"), &[], "").await;
    assert!(!versions.contains(SCRATCH_NAME), "{versions}");
    versions.matches("<Key>thrice</Key>").count()
}

async fn delays_until_versioning_is_turned_on(origin: Origin) {
    let (ring, bucket) = (start(origin).await, fresh_bucket("plain"));
    let (writer, other, key) = (&ring.members[0].s3, &ring.members[1].s3, format!("/{bucket}/folder/key"));
    ok(other, "PUT", &format!("/{bucket}"), &[], "").await;
    let is_delayed = async |body| writer.send("PUT", &key, &[], body).await.unwrap().source() == "local";
    eventually("a PUT is delayed", async || is_delayed("created").await).await;
    assert!(ring.members[0].command(&["flush"]).await.status.success());
    assert!(is_delayed("replaced").await);
    let listing = ok(other, "GET", &format!("/{bucket}?list-type=2"), &[], "").await;
    assert!(listing.matches("<Key>").count() == 1 && listing.contains("<Size>8</Size>"), "{listing}");

    // The writer is not told, and has the delay that the manual states to notice.
    ok(other, "PUT", &format!("/{bucket}?versioning"), &[], ENABLE).await;
    tokio::time::sleep(Duration::from_secs(5)).await;
    assert_eq!(versions_after_three_puts(writer, &bucket).await, 3);
}

#[tokio::test]
#[ignore = "needs an S3 store"]
async fn a_plain_bucket_gets_write_back_until_versioning_is_turned_on() {
    delays_until_versioning_is_turned_on(Origin::from_env()).await;
}

#[tokio::test]
#[ignore = "needs MinIO"]
async fn a_plain_bucket_of_minio_gets_write_back_until_versioning_is_turned_on() {
    delays_until_versioning_is_turned_on(minio()).await;
}

#[tokio::test]
#[ignore = "needs MinIO"]
async fn every_put_to_a_versioned_or_locked_bucket_of_minio_becomes_a_version() {
    let ring = start(minio()).await;
    let (member, versioned, locked) = (&ring.members[0], fresh_bucket("versioned"), fresh_bucket("locked"));
    ok(&member.s3, "PUT", &format!("/{versioned}"), &[], "").await;
    ok(&member.s3, "PUT", &format!("/{versioned}?versioning"), &[], ENABLE).await;
    ok(&member.s3, "PUT", &format!("/{locked}"), &[("x-amz-bucket-object-lock-enabled", "true")], "").await;
    for (bucket, reason) in [(versioned, "versioned"), (locked, "object_lock")] {
        // A bucket that has just been changed is written through for a while, and is not checked.
        let is_known = async || {
            ok(&member.s3, "PUT", &format!("/{bucket}/first"), &DIGEST_OF_X, "x").await;
            member.metrics().await.sum_where("buckets_written_through", reason) == 1.0
        };
        eventually("the reason is known", is_known).await;
        assert_eq!(versions_after_three_puts(&member.s3, &bucket).await, 3);
        assert!(member.status().await.problems.iter().any(|problem| problem.contains(&bucket)));
    }
}

#[tokio::test]
#[ignore = "needs MinIO with a KMS key"]
async fn under_default_encryption_with_kms_the_etag_of_a_put_still_matches() {
    let (ring, bucket) = (start(minio()).await, fresh_bucket("kms"));
    let (member, key) = (&ring.members[0], format!("/{bucket}/key"));
    ok(&member.s3, "PUT", &format!("/{bucket}"), &[], "").await;
    ok(&member.s3, "PUT", &format!("/{bucket}?encryption"), &[], KMS).await;
    let is_known = async || {
        let put = member.s3.send("PUT", &key, &[], "encrypted").await.unwrap();
        assert!(member.command(&["flush"]).await.status.success());
        let condition = [("if-match", put.header("etag")), ("cache-control", "no-cache")];
        assert_eq!(ok(&ring.members[1].s3, "GET", &key, &condition, "").await, "encrypted");
        member.metrics().await.sum_where("buckets_written_through", "etag") == 1.0
    };
    eventually("the reason is known", is_known).await;

    let spec = json!({"origin": {"endpoint": ring.proxy.endpoint()}});
    let checked = check(&ring.origin, &spec, &["--bucket", &bucket, "--write"]).await;
    checked.expect(0, &["WriteThrough suits", "A, B and C unfit an object's ETag is not its MD5"]);
}

/// Checks a bucket of each kind, and expects no object, version or delete marker to be left in it.
async fn check_each_kind_of_bucket(origin: Origin) {
    let ring = Ring::builder().members(1).origin(origin).start().await;
    let s3 = &ring.members[0].s3;
    let spec = json!({"origin": {"endpoint": format!("http://{}", ring.origin.address)}});
    for (kind, write_back) in
        [("plain", "suits"), ("versioned", "unfit its versioning"), ("locked", "unfit it has Object Lock")]
    {
        let bucket = fresh_bucket(kind);
        let lock = Some(("x-amz-bucket-object-lock-enabled", "true")).filter(|_| kind == "locked");
        ok(s3, "PUT", &format!("/{bucket}"), lock.as_slice(), "").await;
        if kind == "versioned" {
            ok(s3, "PUT", &format!("/{bucket}?versioning"), &[], ENABLE).await;
        }
        ok(s3, "PUT", &format!("/{bucket}/object"), &[], "something to read").await;
        for flags in [&["--bucket", &bucket][..], &["--bucket", &bucket, "--write"]] {
            let write_back = if kind == "plain" && flags.len() == 2 { "not known" } else { write_back };
            let checked = check(&ring.origin, &spec, flags).await;
            checked.expect(0, &["WriteThrough suits", &format!("A, B and C {write_back}")]);
        }
        let versions = ok(s3, "GET", &format!("/{bucket}?versions"), &[], "").await;
        assert!(!versions.contains(SCRATCH_NAME), "{versions}");
    }
}

#[tokio::test]
#[ignore = "needs an S3 store"]
async fn check_tells_the_kinds_of_bucket_apart_and_leaves_nothing() {
    check_each_kind_of_bucket(Origin::from_env()).await;
}

#[tokio::test]
#[ignore = "needs MinIO"]
async fn check_tells_minios_kinds_of_bucket_apart_and_leaves_nothing() {
    check_each_kind_of_bucket(minio()).await;
}
