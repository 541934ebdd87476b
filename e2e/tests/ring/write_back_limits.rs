//! Write-back promises only what the store and the grace period let it keep.

use std::process::Output;
use std::time::Duration;

use coopcache::origin::SCRATCH_NAME;
use coopcache_e2e::{Fault, Ring, Seen, Signal, content, eventually};
use futures::future::join_all;
use futures::{StreamExt, stream};
use serde_json::{Value, json};

use crate::key_at;

pub const VERSIONED: &str = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
pub const LOCKED: &str =
    "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled></ObjectLockConfiguration>";

async fn start(members: usize, level: &str, grace: &str) -> Ring {
    let spec = json!({"faultTolerance": level, "tuning": {"syncInterval": "1h"}});
    Ring::builder().members(members).spec(spec).env("COOPCACHE_GRACE", grace).start().await
}

pub fn asks_for(seen: &Seen, setting: &str) -> bool {
    seen.target.split_once('?').is_some_and(|(_, query)| query.trim_end_matches('=') == setting)
}

fn scratch_puts(ring: &Ring) -> Vec<String> {
    let puts =
        ring.proxy.seen().into_iter().filter(|it| it.method == "PUT" && it.target.contains(SCRATCH_NAME));
    puts.map(|it| it.target.trim_start_matches("/test/").to_owned()).collect()
}

/// Three PUTs must each be at the origin when acknowledged, and the status must say why.
async fn written_through(reason: &str, says: &str, quirk: fn(&Seen) -> Option<Fault>) -> Ring {
    let ring = start(1, "A", "30").await;
    let member = &ring.members[0];
    ring.proxy.inject(quirk);
    for body in ["one", "two", "three"] {
        member.s3.put("folder/key", body).await;
        assert_eq!(ring.origin.get("folder/key").unwrap(), body, "{says}");
    }
    let is_said = async || member.status().await.problems.iter().any(|it| it.contains(says));
    eventually(&format!("the status says {says:?}"), is_said).await;
    assert_eq!(member.metrics().await.sum_where("buckets_written_through", reason), 1.0, "{says}");
    assert!(scratch_puts(&ring).iter().all(|key| ring.origin.get(key).is_none()), "{says}");
    assert_eq!(member.s3.send("GET", "/test?list-type=2", &[], "").await.unwrap().status, 200);
    ring
}

#[tokio::test]
async fn a_bucket_that_has_or_may_have_versions_is_written_through_and_gets_no_scratch_object() {
    let rings = tokio::join!(
        written_through("versioned", "versioning is Enabled", |seen| {
            asks_for(seen, "versioning").then_some(Fault::Answer(VERSIONED))
        }),
        written_through("object_lock", "Object Lock", |seen| match asks_for(seen, "object-lock") {
            true => Some(Fault::Answer(LOCKED)),
            false => asks_for(seen, "versioning").then_some(Fault::Answer(VERSIONED)),
        }),
        written_through("refused", "s3:GetBucketVersioning", |seen| {
            asks_for(seen, "versioning").then_some(Fault::Status(403))
        }),
        written_through("refused", "s3:DeleteObject", |seen| {
            (seen.method == "DELETE").then_some(Fault::Status(403))
        }),
    );
    assert!(<[Ring; 4]>::from(rings).iter().all(|ring| scratch_puts(ring).is_empty()));
}

#[tokio::test]
async fn a_store_that_would_not_take_a_flush_safely_is_written_through() {
    tokio::join!(
        written_through("refused", "s3:GetObject", |seen| {
            (seen.method.is_safe() && seen.names_object()).then_some(Fault::Status(403))
        }),
        written_through("conditions", "refuses an If-Match", |seen| {
            let is_quoted = seen.headers.get("if-match").is_some_and(|it| it.as_bytes().starts_with(b"\""));
            (seen.method == "PUT" && is_quoted).then_some(Fault::Status(412))
        }),
        written_through("conditions", "refuses If-None-Match", |seen| {
            seen.headers.contains_key("if-none-match").then_some(Fault::Status(501))
        }),
        written_through("conditions", "ignores If-None-Match", |_| Some(Fault::DropHeader("if-none-match"))),
        written_through("etag", "not its MD5", |_| Some(Fault::SameEtag("\"same\""))),
        written_through("conditions", "ignores If-Match", |_| Some(Fault::DropHeader("if-match"))),
    );
}

#[tokio::test]
async fn the_etag_of_a_put_still_matches_where_it_is_not_the_md5() {
    let ring = written_through("etag", "not its MD5", |_| Some(Fault::OpaqueEtags)).await;
    let member = &ring.members[0];
    let put = member.s3.put("key", "encrypted").await;
    assert!(member.command(&["flush"]).await.status.success());
    let condition = [("if-match", put.header("etag")), ("cache-control", "no-cache")];
    assert_eq!(member.s3.send("GET", "/test/key", &condition, "").await.unwrap().status, 200);
}

#[tokio::test]
async fn a_fit_bucket_is_tried_once_and_written_through_once_it_is_versioned() {
    let ring = start(1, "A", "30").await;
    let s3 = &ring.members[0].s3;
    join_all((0..8).map(async |number| s3.put(&format!("folder/{number}"), "first").await)).await;
    let scratch = scratch_puts(&ring);
    assert!(scratch[0].starts_with("folder/") && scratch.iter().all(|key| *key == scratch[0]));
    assert_eq!(ring.origin.get(&scratch[0]), None);
    eventually("a PUT is delayed", async || s3.put("key", "early").await.source() == "local").await;

    ring.proxy.inject(|seen| asks_for(seen, "versioning").then_some(Fault::Answer(VERSIONED)));
    // The delay that the manual states.
    tokio::time::sleep(Duration::from_secs(5)).await;
    s3.put("key", "late").await;
    assert_eq!(ring.origin.get("key").unwrap(), "late");
}

#[tokio::test]
async fn while_the_origin_will_not_say_whether_it_keeps_versions_writes_are_delayed_but_never_merged() {
    let ring = start(2, "C", "30").await;
    let (one, other) = (&ring.members[0].s3, &ring.members[1].s3);
    for s3 in [one, other] {
        eventually("a PUT is delayed", async || s3.put("warm-up", "x").await.source() == "local").await;
    }
    ring.proxy.inject(|seen| asks_for(seen, "versioning").then_some(Fault::Status(503)));
    tokio::time::sleep(Duration::from_secs(5)).await;
    assert_eq!(one.put("key", "first").await.source(), "local");
    other.put("key", "second").await;
    one.put("key", "third").await;
    assert!(ring.members[0].command(&["flush"]).await.status.success());
    assert_eq!(
        ring.proxy.seen().iter().filter(|it| it.method == "PUT" && it.target == "/test/key").count(),
        3
    );
}

#[tokio::test]
async fn a_flush_that_gets_another_etag_stops_every_writer() {
    let ring = start(2, "A", "30").await;
    let (key, writer) = (key_at(&ring, 0).await, &ring.members[1]);
    eventually("a PUT is delayed", async || writer.s3.put(&key, "plain").await.source() == "local").await;
    ring.proxy.inject(|_| Some(Fault::OpaqueEtags));
    assert!(writer.command(&["flush"]).await.status.success());
    eventually("the writer has tried the bucket again", async || {
        writer.s3.put(&key, "encrypted").await;
        writer.metrics().await.sum_where("buckets_written_through", "etag") == 1.0
    })
    .await;
}

#[tokio::test]
async fn a_delayed_write_replaces_an_object_that_the_keys_may_not_read() {
    let ring = start(1, "A", "30").await;
    let member = &ring.members[0];
    eventually("a PUT is delayed", async || member.s3.put("warm-up", "x").await.source() == "local").await;
    ring.origin.put("sealed", "under a customer's key");
    ring.proxy
        .inject(|it| (it.method.is_safe() && it.target == "/test/sealed").then_some(Fault::Status(400)));
    assert_eq!(member.s3.put("sealed", "plain").await.source(), "local");
    printed(member.command(&["flush"]).await);
    assert_eq!(ring.origin.get("sealed").unwrap(), "plain");
}

#[tokio::test]
async fn a_member_that_stops_during_a_trial_deletes_its_scratch_object() {
    let mut ring = start(1, "A", "120").await;
    // Two of these outlast the PUT's wait for the trial.
    let is_slow = |seen: &Seen| seen.method == "PUT" && seen.headers.contains_key("if-match");
    ring.proxy.inject(move |seen| is_slow(seen).then_some(Fault::Stall(Duration::from_secs(2))));
    ring.members[0].s3.put("key", "only").await;
    ring.members[0].process.terminate().await;
    assert_eq!(ring.origin.get(&scratch_puts(&ring)[0]), None);
}

/// Three members write `count` small objects as fast as they can, and all stop at once.
async fn job(count: usize, latency: Duration, grace: &str) {
    let mut ring = start(3, "C", grace).await;
    ring.proxy.set_latency(latency);
    let put = async |number: usize| {
        let answer = ring.members[number % 3].s3.put(&number.to_string(), content(number as u64, 1000)).await;
        answer.source() == "local"
    };
    let delayed: Vec<bool> = stream::iter(0..count).map(put).buffer_unordered(192).collect().await;
    assert!(delayed.contains(&true));
    ring.members.iter().for_each(|member| member.process.signal(Signal::TERM));
    for member in &mut ring.members {
        assert!(member.process.exited().await.success());
    }
    let is_lost =
        |number: &usize| ring.origin.get(&number.to_string()) != Some(content(*number as u64, 1000));
    assert_eq!((0..count).filter(is_lost).count(), 0);
    println!("{} of {count} writes were delayed", delayed.iter().filter(|&&it| it).count());
}

#[tokio::test]
async fn a_job_that_outruns_its_origin_loses_nothing_when_it_ends() {
    job(3000, Duration::from_millis(600), "15").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes a few minutes"]
async fn a_job_of_48_000_small_objects_loses_nothing_when_it_ends() {
    job(48_000, Duration::from_millis(100), "30").await;
}

/// Delays a write to each key, whose body is its name, and then has the origin refuse them.
async fn strand(ring: &Ring, keys: &[&str]) {
    for key in keys {
        let s3 = &ring.members[0].s3;
        eventually("a PUT is delayed", async || s3.put("warm-up", "x").await.source() == "local").await;
        assert_eq!(s3.put(key, key.to_string()).await.source(), "local");
    }
    let is_stuck = |seen: &Seen| seen.method == "PUT" && seen.target.contains("stuck");
    ring.proxy.inject(move |seen| is_stuck(seen).then_some(Fault::Status(403)));
}

#[tokio::test]
async fn members_that_stop_with_refused_writes_name_each_and_fail() {
    let (mut ring, keys) = (start(2, "C", "6").await, ["stuck/one", "stuck/two"]);
    strand(&ring, &keys).await;
    ring.members.iter().for_each(|member| member.process.signal(Signal::TERM));
    for member in &mut ring.members {
        assert_eq!(member.process.exited().await.code(), Some(1));
        let log = member.process.log();
        let named: Vec<_> = log.lines().filter(|line| line.contains("not known to have reached")).collect();
        assert!(keys.iter().all(|key| named.iter().any(|line| line.contains(key))), "{log}");
        assert!(log.contains(r#""writes":2,"#) && log.contains("writes may be lost"), "{log}");
    }
}

fn printed(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[tokio::test]
async fn an_operator_lists_saves_and_discards_refused_writes() {
    let mut ring = start(3, "C", "30").await;
    ring.origin.put("stuck/a", "the origin's");
    strand(&ring, &["fine", "stuck/a", "stuck/ab", "stuck/%1B[2J"]).await;
    let run = async |arguments: &[&str]| ring.members[1].command(&[&["unflushed"], arguments].concat()).await;

    assert_eq!(printed(run(&["save", "s3://test/stuck/a"]).await), "stuck/a");
    let file = ring.path("saved");
    let to_file = ["save", "s3://test/stuck/ab", "--to", file.to_str().unwrap()];
    printed(run(&to_file).await);
    assert_eq!(std::fs::read(&file).unwrap(), b"stuck/ab");
    for wrong in [&to_file[..], &["save", "s3://test/stuck/"], &["discard", "s3://test"]] {
        assert!(!run(wrong).await.status.success(), "{wrong:?}");
    }

    // What the origin will take is flushed, never discarded.
    assert!(printed(run(&["discard", "s3://test/fine"]).await).contains("Nothing to discard"));
    assert_eq!(ring.origin.get("fine").unwrap(), "fine");
    assert_eq!(ring.members[2].s3.get("stuck/a").await.body, "stuck/a");
    assert_eq!(printed(run(&["discard", "s3://test/stuck/a"]).await), "Discarded s3://test/stuck/a\n");
    assert_eq!(ring.members[2].s3.get("stuck/a").await.body, "the origin's");

    assert!(!run(&["list"]).await.stdout.contains(&0x1b));
    assert!(!ring.members[1].command(&["flush"]).await.status.success());
    let listed = printed(run(&["list", "--json", "s3://test/stuck/"]).await);
    let listed: Vec<Value> = listed.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(Vec::from_iter(listed.iter().map(|it| &it["key"])), ["stuck/\x1b[2J", "stuck/ab"]);
    assert!(listed[1]["size"] == 8 && listed[1]["refusal"].as_str().unwrap().contains("403"));

    printed(run(&["discard", "--recursive", "s3://test/stuck/"]).await);
    assert_eq!(ring.sum("lost_writes_total").await, 3.0);
    assert_eq!(ring.members[0].s3.send("GET", "/test?list-type=2", &[], "").await.unwrap().status, 200);
    ring.members[0].process.terminate().await;
}

#[tokio::test]
async fn a_key_that_a_store_of_files_may_refuse_is_written_through() {
    let ring = start(1, "A", "30").await;
    let s3 = &ring.members[0].s3;
    eventually("a PUT is delayed", async || s3.put(&"a".repeat(255), "body").await.source() == "local").await;
    for key in [&*"a".repeat(256), "a//b", "a/%20/b", "a%00b", "a%5C..%5Cb", "folder/"] {
        assert_eq!(s3.object("PUT", key, "body").await.unwrap().source(), "bypass", "{key}");
    }
}

#[tokio::test]
async fn a_write_with_a_checksum_reaches_a_store_that_refuses_two_digests_or_that_checksum() {
    const CRC32: &str = "x-amz-checksum-crc32";
    let ring = start(1, "A", "30").await;
    let member = &ring.members[0];
    eventually("a PUT is delayed", async || member.s3.put("first", "body").await.source() == "local").await;
    for (key, refused) in [("both", &[CRC32, "content-md5"][..]), ("checksum", &[CRC32])] {
        ring.proxy.inject(move |seen| {
            refused.iter().all(|name| seen.headers.contains_key(*name)).then_some(Fault::Status(400))
        });
        let put = member.s3.send("PUT", &format!("/test/{key}"), &[(CRC32, "y/Q5Jg==")], "123456789").await;
        assert_eq!(put.unwrap().source(), "local");
        assert!(member.command(&["flush"]).await.status.success());
        assert_eq!(ring.origin.get(key).unwrap(), "123456789");
    }
}

#[tokio::test]
async fn no_member_acknowledges_a_write_to_a_bucket_that_another_has_just_deleted() {
    let ring = start(2, "A", "30").await;
    let [writer, deleter] = [0, 1].map(|member| &ring.members[member].s3);
    eventually("a PUT is delayed", async || writer.put("key", "body").await.source() == "local").await;
    writer.delete("key").await;
    let mut is_deleted = false;
    ring.proxy.inject(move |seen| match is_deleted {
        true => Some(Fault::Status(404)),
        false => {
            is_deleted = seen.method == "DELETE";
            is_deleted.then_some(Fault::Answer(""))
        }
    });
    assert!(deleter.send("DELETE", "/test", &[], "").await.unwrap().status.is_success());
    assert_eq!(writer.object("PUT", "key", "body").await.unwrap().status, 404);
}
