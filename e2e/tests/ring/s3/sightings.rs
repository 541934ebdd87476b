//! Once an answer of the origin has shown an app a change, its member never serves what came before.

use coopcache_e2e::Fault;

use super::{get, two_members};

#[tokio::test]
async fn a_change_that_a_passed_through_answer_shows_is_never_unseen() {
    let ring = two_members().start().await;
    let (client, other) = (&ring.members[0].s3, &ring.members[1].s3);
    let mut keys = 0..;
    // The old record is this member's own copy, or only its home's.
    for first_reader in [client, other] {
        for (before, target, header) in [
            (Some("old and long"), "/test/KEY?response-content-type=a", None),
            (None, "/test/KEY?response-content-type=a", None),
            (Some("old and long"), "/test/KEY", Some(("origin", "http://page"))),
            (Some("old and long"), "/test/KEY?versionId=1", Some(("if-match", "ETAG"))),
            (Some("old and long"), "/test/KEY?versionId=1", Some(("range", "bytes=5-"))),
            (Some("old and long"), "/test?list-type=2&prefix=KEY", None),
            (None, "/test?list-type=2&prefix=KEY", None),
        ] {
            let key = format!("{:03}", keys.next().unwrap());
            before.inspect(|&body| ring.origin.put(&key, body));
            let old = first_reader.get(&key).await;
            ring.origin.put(&key, "new");
            let header =
                header.map(|(name, value)| (name, if value == "ETAG" { old.header("etag") } else { value }));
            let shown = get(client, &target.replace("KEY", &key), header.as_slice()).await;
            assert_eq!(shown.source(), "bypass");
            assert_eq!(client.get(&key).await.body, "new", "after {} to {target}", shown.status);
        }
    }
}

#[tokio::test]
async fn other_metadata_and_a_404_are_changes_too() {
    let ring = two_members().start().await;
    let client = &ring.members[0].s3;
    ring.origin.put("k", "same");
    client.get("k").await;
    ring.proxy.inject(|_| Some(Fault::ReplyHeader("x-amz-meta-edition", 2)));
    get(client, "/test/k?response-content-language=a", &[]).await;
    assert_eq!(client.get("k").await.header("x-amz-meta-edition"), "2");

    ring.proxy.inject(|_| Some(Fault::Status(404)));
    get(client, "/test/k?response-content-language=a", &[]).await;
    assert_eq!(client.get("k").await.status, 404);
}

#[tokio::test]
async fn an_answer_that_shows_no_change_costs_the_origin_nothing_more() {
    let ring = two_members().start().await;
    ring.origin.put("k", "same");
    ring.members[0].s3.get("k").await;
    ring.proxy.reset();
    for member in ring.members.iter().rev() {
        get(&member.s3, "/test/k?response-content-language=a", &[]).await;
        get(&member.s3, "/test/k?versionId=1", &[("range", "bytes=4-")]).await;
        get(&member.s3, "/test?list-type=2", &[]).await;
        assert!(member.s3.get("k").await.is_hit());
    }
    assert_eq!(ring.proxy.traffic().requests, 6);
}
