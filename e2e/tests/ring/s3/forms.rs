//! The forms that a request may take, and what lies around its body.

use super::{Raw, two_members};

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
