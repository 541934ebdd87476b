//! The origin client against stores that misbehave.

use std::sync::Arc;

use coopcache_mesh::origin::{DelayedPut, Origin, OriginError};
use coopcache_mesh::spec::{CacheSpec, CredentialSource, Credentials, OriginSpec};
use coopcache_mesh::{Content, ObjectKey};
use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;

use super::headers::{Checksums, note_spelling, store};
use super::mock::{Mock, SILENCE, answer, error};
use super::{OriginClient, Settings};
use crate::demo::origin::{ACCESS_KEY, MemoryOrigin, SECRET_KEY};

fn spec(url: &str) -> OriginSpec {
    OriginSpec { endpoint: Some(url.to_owned()), ..OriginSpec::default() }
}

fn client(url: &str) -> Arc<OriginClient> {
    OriginClient::new(&spec(url), Settings::with_keys(ACCESS_KEY, SECRET_KEY)).unwrap()
}

fn key() -> ObjectKey {
    ObjectKey::new("b", "k")
}

/// Part of version `etag` of a ten-byte object.
fn part(etag: &str, range: &str, body: &str) -> String {
    answer(206, &format!("ETag: \"{etag}\"\r\nContent-Range: bytes {range}/10\r\n"), body)
}

async fn bytes_4_to_8(origin: &OriginClient) -> Result<bytes::Bytes, OriginError> {
    origin.range(&key(), &Content::new(&CacheSpec::default(), &key(), "\"v1\"".into(), 10), 4..8).await
}

#[tokio::test]
async fn no_broken_answer_is_taken_and_each_is_tried_again() {
    let good = part("v1", "4-7", "4567");
    for broken in [
        String::new(),
        "nonsense\r\n\r\n".to_owned(),
        error(500, "InternalError"),
        error(503, "SlowDown"),
        good[..good.len() - 1].to_owned(),
        part("v1", "4-7", "456"),
        part("v1", "4-7", "45678"),
        part("v1", "0-3", "0123"),
        answer(200, "ETag: \"v1\"\r\n", "0123456789"),
    ] {
        let mock = Mock::answering(&[broken.clone(), good.clone()]).await;
        let origin = client(&mock.url);
        assert_eq!(bytes_4_to_8(&origin).await.unwrap(), "4567", "after {broken:?}");
        assert_eq!((mock.requests().len(), origin.last_error()), (2, None), "after {broken:?}");
        assert!(mock.requests()[1].contains("if-match: \"v1\"\r\n"));
    }
}

#[tokio::test]
async fn another_version_is_a_change_even_where_the_condition_is_ignored() {
    for changed in [error(412, "PreconditionFailed"), error(404, "NoSuchKey"), part("v2", "4-7", "wxyz")] {
        let mock = Mock::answering(&[changed]).await;
        assert_eq!(bytes_4_to_8(&client(&mock.url)).await, Err(OriginError::Changed));
        assert_eq!(mock.requests().len(), 1);
    }
}

#[tokio::test]
async fn an_origin_that_keeps_failing_is_given_up_on_and_reported() {
    let mock = Mock::answering(&[error(500, "InternalError")]).await;
    let origin = client(&mock.url);
    assert!(matches!(origin.head(&key()).await, Err(OriginError::Failed(_))));
    assert_eq!(mock.requests().len(), 4);
    assert!(origin.last_error().unwrap().contains("500"));
}

#[tokio::test]
async fn a_silent_origin_meets_a_deadline() {
    let mock = Mock::answering(&[SILENCE.to_owned()]).await;
    let origin = client(&mock.url);
    let read = tokio::spawn(async move { origin.head(&key()).await });
    while mock.requests().is_empty() {
        tokio::task::yield_now().await;
    }
    tokio::time::pause();
    assert!(matches!(read.await.unwrap(), Err(OriginError::Failed(_))));
}

#[tokio::test]
async fn what_cannot_be_cached_is_refused_at_once() {
    for uncacheable in [
        error(403, "AccessDenied"),
        error(404, "NoSuchBucket"),
        answer(404, "", "404 page not found"),
        answer(404, "", "<html><body>No route</body></html>"),
        answer(200, "", "tag"),
        answer(200, "ETag: W/\"v1\"\r\n", "weak"),
        answer(200, "ETag: \"v1\"\r\n", "no ranges here"),
    ] {
        let mock = Mock::answering(std::slice::from_ref(&uncacheable)).await;
        let result = client(&mock.url).first_block(&key(), 4).await;
        assert!(matches!(result, Err(OriginError::Refused(_))), "{uncacheable:?} gave {result:?}");
        assert_eq!(mock.requests().len(), 1);
    }
}

#[tokio::test]
async fn an_object_may_have_hundreds_of_headers() {
    let metadata: String = (0..300).map(|number| format!("x-amz-meta-k{number}: v\r\n")).collect();
    let mock = Mock::answering(&[answer(200, &format!("ETag: \"v1\"\r\n{metadata}"), "body")]).await;
    assert_eq!(client(&mock.url).first_block(&key(), 4).await.unwrap().1, "body");
}

#[tokio::test]
async fn a_diagnosis_outlasts_the_errors_that_it_explains() {
    let mock = Mock::start(|_, _: &str| error(400, "AuthorizationHeaderMalformed")).await;
    let origin = client(&mock.url);
    let advice = origin.probe().await.unwrap_err();
    origin.first_block(&key(), 4).await.unwrap_err();
    assert_eq!(origin.last_error(), Some(advice));
}

#[tokio::test]
async fn a_pod_keeps_its_credentials_when_the_spec_names_a_secret_that_it_has_not_mounted() {
    let mock = Mock::start(|_, _: &str| part("v1", "4-7", "4567")).await;
    let mut spec = spec(&mock.url);
    spec.credentials.source = Some(CredentialSource::Anonymous);
    let origin = OriginClient::new(&spec, Settings::default().with("COOPCACHE_POD_UID", "pod")).unwrap();
    spec.credentials = Credentials { secret_name: Some("keys".into()), source: None };
    origin.configure(&spec);
    assert_eq!(bytes_4_to_8(&origin).await.unwrap(), "4567");
}

#[tokio::test]
async fn a_stalled_read_is_hedged_once_enough_reads_have_earned_it() {
    let stalls =
        |earlier, _: &str| if earlier == 24 { SILENCE.to_owned() } else { part("v1", "4-7", "4567") };
    let mock = Mock::start(stalls).await;
    let origin = client(&mock.url);
    for _ in 0..25 {
        assert_eq!(bytes_4_to_8(&origin).await.unwrap(), "4567");
    }
    assert_eq!((origin.counters.hedges.get(), origin.counters.retries.get()), (1, 0));
    assert_eq!(mock.requests().len(), 26);
}

fn delayed_put() -> DelayedPut {
    let headers = store(&Default::default(), Checksums::Known);
    DelayedPut {
        request_headers: headers.clone(),
        response_headers: headers,
        etag: "".into(),
        body: "new".into(),
    }
}

#[tokio::test]
async fn a_write_is_not_sent_on_a_connection_on_which_an_upload_was_refused() {
    for status in [400, 403, 409, 412, 503] {
        let refusal = error(status, "No").replace("Connection: close", "Connection: keep-alive");
        let mock = Mock::answering(&[refusal, answer(200, "ETag: \"v2\"\r\n", "")]).await;
        let origin = client(&mock.url);
        assert!(origin.put(&key(), &delayed_put(), None).await.is_err());
        // The connection goes back to the pool in a task of its own.
        for _ in 0..10 {
            tokio::task::yield_now().await;
        }
        assert_eq!(origin.put(&key(), &delayed_put(), None).await, Ok("\"v2\"".into()), "after {status}");
    }
}

#[tokio::test]
async fn a_flush_is_conditional_and_is_never_sent_twice() {
    let put = delayed_put();
    let answers =
        [error(500, "InternalError"), error(412, "PreconditionFailed"), answer(200, "ETag: \"v2\"\r\n", "")];
    let mock = Mock::answering(&answers).await;
    let origin = client(&mock.url);
    assert!(matches!(origin.put(&key(), &put, None).await, Err(OriginError::Failed(_))));
    assert_eq!(origin.put(&key(), &put, None).await, Err(OriginError::Changed));
    assert_eq!(origin.put(&key(), &put, Some("\"v1\"")).await, Ok("\"v2\"".into()));
    let requests = mock.requests();
    assert!(requests[0].contains("if-none-match: *\r\n") && requests[2].contains("if-match: \"v1\"\r\n"));
}

#[tokio::test]
async fn a_store_that_checks_signatures_is_read_and_listed() {
    let (store, listener) =
        (MemoryOrigin::default(), tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap());
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(store.clone().serve(listener, std::time::Duration::ZERO));
    let origin = client(&url);
    for (name, body) in [("a b/../é*", "0123456789"), ("empty", "")] {
        store.put("bucket", name, body.into());
        let key = ObjectKey::new("bucket", name);
        let (described, block) = origin.first_block(&key, 4).await.unwrap();
        assert_eq!(
            (described.object, &block[..]),
            (origin.head(&key).await.unwrap().object, &body.as_bytes()[..body.len().min(4)])
        );
    }
    assert_eq!(origin.head(&ObjectKey::new("bucket", "absent")).await.unwrap().object, None);
    assert!(matches!(origin.head(&ObjectKey::new("no-bucket", "k")).await, Err(OriginError::Refused(_))));
    assert_eq!(
        origin.list("bucket", "a ", None).await.unwrap().objects,
        [(ObjectKey::new("bucket", "a b/../é*"), 10)]
    );
    assert_eq!(origin.probe().await, Ok(()));

    origin.configure(&OriginSpec { buckets: Some(vec!["typo".into()]), ..spec(&url) });
    assert!(origin.probe().await.unwrap_err().contains("has no bucket \"typo\""));
    let stranger = OriginClient::new(&spec(&url), Settings::with_keys(ACCESS_KEY, "wrong")).unwrap();
    assert!(stranger.probe().await.unwrap_err().contains("rejects the credentials (SignatureDoesNotMatch)"));
}

#[tokio::test]
async fn a_private_authority_is_trusted_once_its_bundle_is_mounted() {
    let issued = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let secret = PrivateKeyDer::try_from(issued.signing_key.serialize_der()).unwrap();
    let tls = ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![issued.cert.der().clone()], secret);
    let mock =
        Mock::start_with(Some(Arc::new(tls.unwrap()).into()), Arc::new(|_, _| answer(200, "", ""))).await;
    let folder = tempfile::tempdir().unwrap();
    let settings = Settings::with_keys("a", "s").with("COOPCACHE_CA_DIR", folder.path().to_str().unwrap());
    let origin = OriginClient::new(&spec(&mock.url), settings).unwrap();
    assert!(origin.probe().await.unwrap_err().contains("spec.origin.caBundle"));

    std::fs::write(folder.path().join("ca.crt"), issued.cert.pem().replace('\n', "\r\n")).unwrap();
    let trusted = async {
        while origin.probe().await.is_err() {
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
    };
    tokio::time::timeout(std::time::Duration::from_secs(60), trusted).await.unwrap();
    assert_eq!(origin.last_error(), None);
}

#[tokio::test]
async fn a_record_and_a_listing_agree_once_the_second_of_the_write_is_over() {
    let head = |date: &str| {
        let lines =
            format!("ETag: \"v1\"\r\nLast-Modified: Thu, 01 Jan 2026 00:00:10 GMT\r\nDate: {date}\r\n");
        answer(200, &lines, "")
    };
    let page = "<ListBucketResult><IsTruncated>true</IsTruncated><EncodingType>url</EncodingType>\
        <Contents><Key>a+%2B</Key><ETag>&quot;v1&quot;</ETag><Size>0</Size>\
        <LastModified>2026-01-01T00:00:10.900Z</LastModified></Contents>\
        <Contents><Key>z%2F</Key><Size>0</Size></Contents></ListBucketResult>";
    let answers =
        [head("Thu, 01 Jan 2026 00:00:00 GMT"), head("Thu, 01 Jan 2026 00:01:00 GMT"), answer(200, "", page)];
    let mock = Mock::answering(&answers).await;
    let (origin, key) = (client(&mock.url), ObjectKey::new("b", "a +"));
    let fingerprint = async || {
        let record =
            coopcache_mesh::Record::new(&CacheSpec::default(), &key, origin.head(&key).await.unwrap());
        origin.fingerprint(&key, &record)
    };
    assert_eq!(fingerprint().await, None);
    let (fingerprint, age) = fingerprint().await.unwrap();
    assert!((49..59).contains(&age.as_secs()));
    let listed = origin.list_after(&ObjectKey::new("b", "a")).await.unwrap();
    assert_eq!((listed.fingerprints, listed.more_after.as_deref()), (vec![fingerprint], Some("z/")));

    origin.configure(&OriginSpec { buckets: Some(vec!["other".into()]), ..spec(&mock.url) });
    assert!(matches!(origin.list_after(&key).await, Err(OriginError::Refused(_))));
    assert!(mock.requests().last().unwrap().contains("start-after=a "));
}

#[tokio::test]
async fn a_flush_spells_metadata_as_the_app_did() {
    let origin = Mock::answering(&[answer(200, "", "")]).await;
    let mut sent = http::HeaderMap::new();
    sent.insert("x-amz-meta-city", "Bern".parse().unwrap());
    note_spelling(&mut sent, [&b"X-Amz-Meta-CITY"[..]].into_iter());
    let request_headers = store(&sent, Checksums::Known);
    let put = DelayedPut { request_headers, response_headers: "".into(), etag: "e".into(), body: "".into() };
    client(&origin.url).put(&key(), &put, None).await.unwrap();
    assert!(origin.requests()[0].contains("\r\nX-Amz-Meta-CITY: Bern\r\n"), "{:?}", origin.requests());
}
