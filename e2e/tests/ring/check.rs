//! `coopcache check`, against a store with each quirk.

use coopcache::origin::SCRATCH_NAME;
use coopcache_e2e::{Checked, Fault, Origin, Proxy, Seen, check};
use serde_json::json;

use crate::write_back_limits::{LOCKED, VERSIONED, asks_for};

/// Checks a bucket with two objects for level C, and expects it to be left as it was.
async fn checked(flags: &[&str], quirk: fn(&Seen) -> Option<Fault>) -> (Checked, Vec<Seen>) {
    let origin = Origin::embedded().await;
    origin.put("data/a", "the first object");
    origin.put("data/b", "the second, longer object");
    let proxy = Proxy::start(origin.address).await;
    proxy.inject(quirk);
    let spec = json!({"origin": {"endpoint": proxy.endpoint(), "buckets": ["test"]}, "faultTolerance": "C"});
    let checked = check(&origin, &spec, flags).await;
    for write in proxy.seen().iter().filter(|seen| !seen.method.is_safe()) {
        assert!(flags.contains(&"--write") && write.target.contains(SCRATCH_NAME), "{write:?}");
        assert_eq!(origin.get(write.target.split('?').next().unwrap().trim_start_matches("/test/")), None);
    }
    (checked, proxy.seen())
}

#[tokio::test]
async fn a_sound_store_suits_write_back_only_once_it_has_been_written_to() {
    let (read, _) = checked(&[], |_| None).await;
    read.expect(0, &["ranges ok", "GET conditions ok", "ETags ok", "listings ok", "versioning ok"]);
    read.expect(0, &["WriteThrough suits", "A, B and C not known it takes --write"]);

    let (written, seen) = checked(&["--write", "--prefix", "empty/"], |_| None).await;
    written.expect(0, &["ranges ok", "listings ok", "PUT conditions ok", "A, B and C suits"]);
    assert!(seen.iter().filter(|it| it.names_object()).all(|it| it.target.starts_with("/test/empty/")));

    checked(&["--prefix", "empty/"], |_| None).await.0.expect(0, &["WriteThrough not known"]);
}

#[tokio::test]
async fn each_quirk_is_named_with_the_levels_that_it_rules_out() {
    type Quirk = fn(&Seen) -> Option<Fault>;
    let (none, through, all) = ("WriteThrough unfit", "WriteThrough suits", "A, B and C suits");
    let cases: [(Quirk, &str, &str); 10] = [
        (|_| Some(Fault::DropHeader("range")), "ranges no Range is ignored", none),
        (|_| Some(Fault::SameEtag("\"same\"")), "ETags no an overwrite leaves", none),
        (|_| Some(Fault::OpaqueEtags), "PUT ETags no", through),
        (|_| Some(Fault::DropHeader("if-none-match")), "PUT conditions no the store ignores", through),
        (|it| it.method.is_safe().then_some(Fault::DropHeader("if-match")), "GET conditions limited", all),
        (|it| it.target.contains("list-type").then_some(Fault::Status(403)), "listings limited", all),
        (
            |it| (it.method == "PUT" && it.headers.contains_key("if-match")).then_some(Fault::Status(412)),
            "PUT conditions no the store refuses an If-Match",
            through,
        ),
        (
            |it| it.headers.contains_key("if-none-match").then_some(Fault::Status(400)),
            "PUT conditions no the store refuses If-None-Match",
            through,
        ),
        (
            |it| (it.method.is_safe() && it.names_object()).then_some(Fault::Status(403)),
            "ranges no cannot read an object, which needs s3:GetObject",
            none,
        ),
        (
            |it| (!it.method.is_safe()).then_some(Fault::Status(403)),
            "A, B and C unfit cannot delete a scratch object",
            through,
        ),
    ];
    for (quirk, finding, level) in cases {
        checked(&["--write"], quirk).await.0.expect(i32::from(level != all), &[finding, level]);
    }
    let (same, _) = checked(&[], |_| Some(Fault::SameEtag("\"00000000000000000000000000000000-1\""))).await;
    same.expect(1, &["ETags no the ETag is a placeholder"]);
}

#[tokio::test]
async fn nothing_is_written_under_object_lock() {
    let (locked, seen) = checked(&["--write"], |seen| match asks_for(seen, "object-lock") {
        true => Some(Fault::Answer(LOCKED)),
        false => asks_for(seen, "versioning").then_some(Fault::Answer(VERSIONED)),
    })
    .await;
    locked.expect(1, &["WriteThrough suits", "A, B and C unfit it has Object Lock"]);
    assert!(seen.iter().all(|it| it.method.is_safe()));
}

#[tokio::test]
async fn a_scratch_object_that_cannot_be_deleted_is_named() {
    let origin = Origin::embedded().await;
    let (proxy, mut has_written) = (Proxy::start(origin.address).await, false);
    proxy.inject(move |seen| {
        has_written |= seen.method == "PUT";
        (has_written && seen.method == "DELETE").then_some(Fault::Status(403))
    });
    let spec = json!({"origin": {"endpoint": proxy.endpoint()}});
    let checked = check(&origin, &spec, &["--bucket", "test", "--write"]).await;
    checked.expect(1, &[&format!("clean-up no s3://test/{SCRATCH_NAME}")]);
}

#[tokio::test]
async fn a_mistake_is_named() {
    let origin = Origin::embedded().await;
    let spec = json!({"origin": {"endpoint": format!("http://{}", origin.address)}});
    check(&origin, &spec, &[]).await.expect(0, &["Bucket test"]);
    for (flags, says) in [
        (&["--bucket", "absent"][..], "has no bucket \"absent\""),
        (&["--bucket", "test/key"], "name alone"),
        (&["--bucket", "test", "--prefix", "../other/"], "--prefix"),
        (&["--write"], "Name it with --bucket"),
    ] {
        let checked = check(&origin, &spec, flags).await;
        assert!(checked.status == 1 && checked.error.contains(says), "{checked:?}");
    }
    let stranger = Origin::external(origin.address, &origin.access_key, "another secret");
    let checked = check(&stranger, &spec, &["--bucket", "test"]).await;
    assert!(checked.status == 1 && checked.error.contains("rejects the credentials"), "{checked:?}");
}

#[tokio::test]
async fn the_origins_words_do_not_reach_the_terminal_as_they_are() {
    let status = "<ListAllMyBucketsResult><Buckets><Bucket><Name>a\u{9b}2J</Name></Bucket></Buckets></ListAllMyBucketsResult>";
    let origin = Origin::embedded().await;
    let proxy = Proxy::start(origin.address).await;
    proxy.inject(move |seen| (seen.target == "/").then_some(Fault::Answer(status)));
    let checked = check(&origin, &json!({"origin": {"endpoint": proxy.endpoint()}}), &[]).await;
    checked.expect(1, &["Bucket a\\u{9b}2J"]);
    assert!(!checked.error.contains('\u{9b}'));
}
