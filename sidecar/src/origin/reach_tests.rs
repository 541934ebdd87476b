//! Reaching a store: regions, fresh keys and proxies, and what the status says when that fails.

use std::sync::Arc;

use coopcache_mesh::ObjectKey;
use coopcache_mesh::origin::Origin;
use coopcache_mesh::spec::OriginSpec;
use http::{Method, StatusCode};
use http_body_util::BodyExt;
use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::mock::{Mock, answer, error};
use super::{Lane, OriginClient, Outgoing, Payload, Piece, Settings};

fn client(url: &str, settings: Settings) -> Arc<OriginClient> {
    OriginClient::new(&OriginSpec { endpoint: Some(url.into()), ..OriginSpec::default() }, settings).unwrap()
}

fn keys() -> Settings {
    Settings::with_keys("a", "s")
}

fn found() -> String {
    answer(200, "ETag: \"v1\"\r\n", "")
}

/// A store whose bucket `far` is in eu-west-1, and that says so with `refusal`.
async fn two_regions(refusal: String) -> Mock {
    Mock::start(move |_, request: &str| {
        match request.contains(" /far") == request.contains("/eu-west-1/s3/") {
            true => found(),
            false => refusal.clone(),
        }
    })
    .await
}

#[tokio::test]
async fn a_buckets_region_is_learned_from_any_request_however_the_store_names_it() {
    let in_header = "x-amz-bucket-region: eu-west-1\r\n";
    let in_body = "<Error><Code>AuthorizationHeaderMalformed</Code><Region>eu-west-1</Region></Error>";
    for refusal in [answer(301, in_header, ""), answer(400, in_header, ""), answer(400, "", in_body)] {
        for first in ["head", "get", "put", "stream"] {
            let mock = two_regions(refusal.clone()).await;
            let (origin, key) = (client(&mock.url, keys()), ObjectKey::new("far", "k"));
            let put = async |payload| {
                let request = origin.sign(&Outgoing::new(Method::PUT, "far/k"), payload).await.unwrap();
                assert_eq!(origin.send(Lane::App, request).await.unwrap().status(), StatusCode::OK);
            };
            let (sender, pieces) = tokio::sync::mpsc::channel(1);
            sender.try_send(Piece::Last("".into())).unwrap();
            match first {
                "head" => drop(origin.head(&key).await.unwrap()),
                "get" => drop(origin.first_block(&key, 4).await.unwrap()),
                "put" => put(Payload::Whole("body".into())).await,
                _ => put(Payload::Stream(pieces)).await,
            }
            let before = mock.requests().len();
            origin.head(&key).await.unwrap();
            origin.head(&ObjectKey::new("near", "k")).await.unwrap();
            assert_eq!((mock.requests().len() - before, origin.last_error()), (2, None), "{first} {refusal}");
        }
    }
}

#[tokio::test]
async fn a_region_that_cannot_be_put_right_shows_in_the_status_and_the_app_gets_the_answer() {
    let body = "<Error><Code>PermanentRedirect</Code></Error>";
    for (region, advice) in
        [("eu-west-1", "names the region eu-west-1"), ("host.example/", "does not say which")]
    {
        let mock = Mock::answering(&[answer(301, &format!("x-amz-bucket-region: {region}\r\n"), body)]).await;
        let origin = client(&mock.url, keys());
        let read = Outgoing::new(Method::GET, "b/k");
        let answer = origin.send_read(&read, super::retry::READ_TIMEOUT).await.unwrap();
        assert_eq!(answer.into_body().collect().await.unwrap().to_bytes(), body);
        assert!(origin.last_error().unwrap().contains(advice));
    }
}

#[tokio::test]
async fn keys_that_expire_early_are_fetched_again_at_once() {
    for is_head in [false, true] {
        let agent = Mock::start(|earlier, _: &str| {
            let keys = serde_json::json!({
                "AccessKeyId": "a", "SecretAccessKey": "s", "Token": format!("token-{earlier}"),
                "Expiration": "2999-01-01T00:00:00Z",
            });
            answer(200, "", &keys.to_string())
        })
        .await;
        let expires =
            |_, request: &str| if request.contains("token-0") { error(400, "ExpiredToken") } else { found() };
        let store = Mock::start(expires).await;
        let settings = Settings::default().with("AWS_CONTAINER_CREDENTIALS_FULL_URI", &agent.url);
        // The store is its own proxy. The agent must be asked straight.
        let origin = client(&store.url, settings.with("HTTP_PROXY", &store.url));
        let read = async |number: u32| {
            let key = ObjectKey::new("b", &number.to_string());
            if is_head {
                origin.head(&key).await.map(drop)
            } else {
                origin.first_block(&key, 4).await.map(drop)
            }
        };
        futures::future::try_join_all((0..8).map(read)).await.unwrap();
        assert_eq!((agent.requests().len(), origin.last_error()), (2, None));
    }
}

/// A store with a certificate for `name`, and settings that trust it.
async fn secure_store(name: &str) -> (Mock, Settings, tempfile::NamedTempFile) {
    let issued = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
    let secret = PrivateKeyDer::try_from(issued.signing_key.serialize_der()).unwrap();
    let tls = ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![issued.cert.der().clone()], secret);
    let mock = Mock::start_with(Some(Arc::new(tls.unwrap()).into()), Arc::new(|_, _| found())).await;
    let bundle = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&bundle, issued.cert.pem()).unwrap();
    (mock, keys().with("AWS_CA_BUNDLE", bundle.path().to_str().unwrap()), bundle)
}

#[tokio::test]
async fn https_is_tunnelled_through_a_proxy_that_alone_gets_its_password() {
    let (store, settings, _bundle) = secure_store("127.0.0.1").await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let proxy = format!("http://me:p%40ss@{}", listener.local_addr().unwrap());
    let address = store.url.trim_start_matches("https://").to_owned();
    let expected = format!("CONNECT {address} HTTP/1.1\r\n");
    let (sender, mut heads) = tokio::sync::mpsc::channel(1);
    tokio::spawn(async move {
        let (mut near, mut head) = (listener.accept().await.unwrap().0, String::new());
        while !head.ends_with("\r\n\r\n") {
            head.push(near.read_u8().await.unwrap().into());
        }
        sender.send(head).await.unwrap();
        near.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
        _ = tokio::io::copy_bidirectional(&mut near, &mut TcpStream::connect(address).await.unwrap()).await;
    });
    let settings = settings.with("HTTPS_PROXY", &proxy);
    client(&store.url, settings.clone().with("NO_PROXY", "127.0.0.0/8")).probe().await.unwrap();
    assert!(heads.is_empty());
    client(&store.url, settings).probe().await.unwrap();
    let head = heads.try_recv().unwrap();
    assert!(head.starts_with(&expected) && head.contains("Basic bWU6cEBzcw==\r\n"), "{head}");
    assert!(!store.requests()[1].contains("bWU6"));
}

#[tokio::test]
async fn plain_http_is_handed_to_a_proxy_with_its_whole_url() {
    let (store, proxy) = (Mock::answering(&[found()]).await, Mock::answering(&[found()]).await);
    let settings = keys().with("http_proxy", &proxy.url.replace("http://", "me:p%40ss@"));
    client(&store.url, settings).head(&ObjectKey::new("b", "k")).await.unwrap();
    let request = &proxy.requests()[0];
    assert!(
        request.starts_with(&format!("HEAD {}/b/k ", store.url)) && request.contains("Basic bWU6cEBzcw==")
    );
    assert!(store.requests().is_empty());
}

#[tokio::test]
async fn the_status_names_a_wrong_proxy_or_certificate_and_no_password() {
    let (misnamed, trusting, _bundle) = secure_store("other.invalid").await;
    let (locked, closed) =
        (Mock::answering(&[answer(407, "", "")]).await, Mock::answering(&[answer(403, "", "no")]).await);
    let through = |variable, proxy: &Mock| keys().with(variable, &proxy.url.replace("//", "//me:hunter2@"));
    let plain = misnamed.url.replace("https", "http");
    for (url, settings, advice) in [
        (&misnamed.url, trusting, "put a name that its certificate has"),
        (&misnamed.url, through("HTTPS_PROXY", &locked), "the right user and password"),
        (&plain, through("HTTP_PROXY", &locked), "the right user and password"),
        (&misnamed.url, through("HTTPS_PROXY", &closed), "in HTTPS_PROXY): tunnel error"),
        (&plain, through("HTTP_PROXY", &closed), "check that the proxy allows this host"),
        (&plain, keys().with("HTTP_PROXY", "socks5://me:hunter2@127.0.0.1"), "HTTP_PROXY is not the URL"),
    ] {
        let status = client(url, settings).probe().await.unwrap_err();
        assert!(status.contains(advice) && !status.contains("hunter2"), "{status}");
    }
}

#[test]
fn special_buckets_are_refused_with_the_reason_on_aws_alone() {
    let aws = OriginClient::new(&OriginSpec::default(), keys()).unwrap();
    for (bucket, reason) in
        [("b--usw2-az1--x-s3", "S3 Express"), ("arn:aws:s3:us-east-1:1:accesspoint", "alias")]
    {
        assert!(aws.unsupported(bucket).unwrap().contains(reason));
        assert_eq!(client("http://127.0.0.1", keys()).unsupported(bucket), None);
    }
    assert_eq!(aws.unsupported("point-abc123-s3alias"), None);
}
