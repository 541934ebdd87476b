//! A rule's `revalidateAfter`, `staleIfError` and `keep: Never`, each beside a key that it does not match.

use std::time::Duration;

use coopcache_e2e::{Answer, BUCKET, Fault, Ring, content, eventually};
use coopcache_mesh::spec::CacheSpec;
use serde_json::json;

const STALE: &str = "x-coopcache-stale";

async fn count(ring: &Ring, metric: &str, rule: &str) -> f64 {
    let scrapes = futures::future::join_all(ring.members.iter().map(|member| member.metrics())).await;
    scrapes.iter().map(|it| it.sum_where(&format!("rule_{metric}_total"), &format!("rule={rule:?}"))).sum()
}

async fn try_get(ring: &Ring, key: &str) -> Answer {
    ring.members[1].s3.object("GET", key, "").await.unwrap()
}

#[tokio::test]
async fn each_key_is_revalidated_as_its_first_rule_says_and_rules_change_live() {
    let frozen = json!({"bucket": BUCKET, "prefix": "t/", "suffix": ".parquet", "revalidateAfter": "Never"});
    let hot = json!({"bucket": BUCKET, "prefix": "t/", "revalidateAfter": "0s"});
    let spec = json!({"origin": {"revalidateAfter": "200ms"}, "rules": [frozen, hot]});
    let mut ring = Ring::builder().members(2).spec(spec).start().await;
    let s3 = ring.members[0].s3.clone();
    assert_eq!(s3.get("t/late.parquet").await.status, 404);
    for body in ["old", "new"] {
        for key in ["t/a.parquet", "t/log", "u/a.parquet", "t/late.parquet"] {
            ring.origin.put(key, body);
        }
        assert_eq!(s3.get("t/log").await.body, body);
        eventually("the origin's period passes", async || s3.get("u/a.parquet").await.body == body).await;
        assert_eq!(s3.get("t/a.parquet").await.body, "old");
    }
    eventually("an absence is checked again", async || s3.get("t/late.parquet").await.body == "new").await;
    assert!(
        !ring.proxy.seen().iter().any(|seen| seen.method == "HEAD" && seen.target.ends_with("t/a.parquet"))
    );

    let (name, about_parquet) = ("test/t/*.parquet", |ring: &Ring| {
        ring.proxy
            .seen()
            .iter()
            .filter(|it| it.target.contains("/t/") && it.target.ends_with(".parquet"))
            .count()
    });
    // A hedge is counted even if it is broken off before the proxy sees it.
    let unseen = count(&ring, "origin_requests", name).await - about_parquet(&ring) as f64;
    assert!((0.0..=ring.sum("origin_hedges_total").await).contains(&unseen), "{unseen}");
    assert!(count(&ring, "hits", name).await >= 1.0 && count(&ring, "misses", "none").await >= 2.0);

    ring.change_spec(json!({"rules": [hot]}));
    eventually("the rule has gone", async || s3.get("t/a.parquet").await.body == "new").await;
    eventually("its series have gone", async || !ring.members[0].metrics().await.0.contains(name)).await;
}

#[test]
fn the_examples_are_valid_and_each_of_their_rules_can_apply() {
    for name in ["lakehouse", "training-set", "model-store"] {
        let manifest = std::fs::read(format!("{}/../examples/{name}.yaml", env!("CARGO_MANIFEST_DIR")));
        let (_, spec) = CacheSpec::from_manifest(&manifest.unwrap()).unwrap();
        assert!(!spec.rules.is_empty() && spec.warnings().is_empty(), "{name}");
    }
}

#[tokio::test]
async fn what_is_never_kept_passes_through() {
    // A name is users' text.
    let rules = json!([{"bucket": BUCKET, "prefix": "tmp/", "keep": "Never"}, {"bucket": BUCKET, "prefix": "\"\n\\"}]);
    let ring = Ring::builder().members(2).spec(json!({"rules": rules})).start().await;
    for (key, is_kept) in [("tmp/a", false), ("kept/a", true)] {
        ring.members[0].s3.put(key, content(1, 100_000)).await;
        ring.proxy.reset();
        for member in [0, 1, 0, 1] {
            let answer = ring.members[member].s3.get(key).await;
            assert!(answer.body == content(1, 100_000) && (answer.source() == "bypass") != is_kept);
        }
        assert_eq!(ring.proxy.traffic().gets, if is_kept { 0 } else { 4 });
        assert_eq!(ring.sum("block_bytes").await > 100_000.0, is_kept);
    }
    let metrics = ring.members[0].metrics().await;
    assert_eq!(metrics.sum_where("s3_bypasses_total", "\"rule\""), 2.0);
    assert_eq!(metrics.sum_where("rule_hits_total", r#"rule="test/\"\n\\""#), 0.0);
}

#[tokio::test]
async fn what_is_cached_outlasts_an_outage_until_it_is_refused_or_written() {
    let rules = json!([
        {"bucket": BUCKET, "prefix": "brief/", "staleIfError": "10ms"},
        {"bucket": BUCKET, "prefix": "m/", "staleIfError": "1h"},
    ]);
    let spec = json!({"origin": {"revalidateAfter": "0s"}, "rules": rules});
    let ring = &Ring::builder().members(2).spec(spec).start().await;
    let body = content(1, 2_500_000);
    for key in ["m/weights", "m/denied", "m/deleted", "m/written", "brief/a", "other"] {
        ring.origin.put(key, body.clone());
        assert_eq!(ring.members[0].s3.get(key).await.header(STALE), "");
    }
    ring.proxy.inject(|_| Some(Fault::Status(403)));
    assert_eq!(try_get(ring, "m/denied").await.status, 403);
    ring.proxy.stop_injecting();
    ring.origin.store().make_public();
    coopcache_e2e::Client::new(ring.origin.address).delete("m/deleted").await;
    assert_eq!(try_get(ring, "m/deleted").await.status, 404);
    ring.members[0].s3.put("m/written", "new").await;

    ring.proxy.inject(|_| Some(Fault::Status(500)));
    let keys = ["other", "brief/a", "m/denied", "m/deleted", "m/written"];
    for (key, answer) in keys.iter().zip(futures::future::join_all(keys.map(|key| try_get(ring, key))).await)
    {
        assert!(answer.status.is_server_error(), "{key}: {}", answer.status);
    }
    let hang = Fault::Stall(Duration::from_secs(60));
    for fault in [Fault::Status(500), Fault::LoseRequest, Fault::Status(503), hang] {
        ring.proxy.inject(move |_| Some(fault));
        let answer = try_get(ring, "m/weights").await;
        assert!(answer.body == body && answer.is_hit() && answer.header(STALE) == "true", "{fault:?}");
    }
    assert_eq!(count(ring, "stale", "test/m/").await, 4.0);
}

#[tokio::test]
async fn asking_for_checksums_does_not_end_a_read_in_an_outage() {
    let spec =
        json!({"blockSize": "4Ki", "rules": [{"bucket": BUCKET, "prefix": "m/", "staleIfError": "1h"}]});
    let ring = Ring::builder().members(1).spec(spec).start().await;
    for (target, status) in [("/test/m/a", 200), ("/test/other", 500)] {
        ring.proxy.stop_injecting();
        ring.origin.put(&target["/test/".len()..], content(1, 100_000));
        ring.members[0].s3.send("GET", target, &[("range", "bytes=0-9")], "").await.unwrap();
        ring.proxy.inject(|_| Some(Fault::Status(500)));
        let answer = ring.members[0].s3.send("HEAD", target, &[("x-amz-checksum-mode", "ENABLED")], "").await;
        assert_eq!(answer.unwrap().status, status, "{target}");
    }
}
