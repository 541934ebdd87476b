//! What a hit costs in messages, in each coherence mode.

use coopcache_e2e::{Member, Ring, content, eventually};
use serde_json::json;

use crate::{MIB, key_at};

const READS: usize = 50;

/// What some reads of a warm object cost a member that is not its home.
struct Cost {
    local_hits: usize,
    calls: usize,
    bytes: usize,
}

async fn cost(coherence: &str, range: &str) -> Cost {
    // No lease is renewed during the test, so all that is counted is the reads' own.
    let spec = json!({"coherence": coherence, "tuning": {"leaseTerm": "60s"}, "origin": {"revalidateAfter": "Never"}});
    let ring = Ring::builder().members(2).spec(spec).start().await;
    let (key, reader) = (key_at(&ring, 0).await, &ring.members[1]);
    ring.origin.put(&key, content(0, MIB / 2));
    let read = async || {
        let answer = reader.s3.send("GET", &format!("/test/{key}"), &[("range", range)], "").await.unwrap();
        assert_eq!(answer.status, 206);
        answer.source().to_owned()
    };
    let warm = if coherence == "SingleCopy" { "remote" } else { "local" };
    eventually("the object is warm", async || read().await == warm).await;

    let before = counts(reader).await;
    let mut local_hits = 0;
    for _ in 0..READS {
        local_hits += usize::from(read().await == "local");
    }
    let after = counts(reader).await;
    assert_eq!(ring.proxy.traffic().gets, 1);
    let cost = Cost { local_hits, calls: after.0 - before.0, bytes: after.1 - before.1 };
    println!("{coherence}: {READS} hits took {} calls and {} bytes", cost.calls, cost.bytes);
    cost
}

async fn counts(member: &Member) -> (usize, usize) {
    let metrics = member.metrics().await;
    (metrics.sum_where("peer_calls_total", "cache") as usize, metrics.sum("peer_bytes_total") as usize)
}

#[tokio::test]
async fn a_local_hit_under_a_lease_sends_nothing() {
    for coherence in ["Invalidate", "Update", "Ownership"] {
        let cost = cost(coherence, "bytes=0-").await;
        assert_eq!((cost.local_hits, cost.calls), (READS, 0), "{coherence}");
    }
}

#[tokio::test]
async fn a_validated_hit_is_one_small_exchange() {
    let cost = cost("Validate", "bytes=0-").await;
    assert_eq!((cost.local_hits, cost.calls), (READS, READS));
    assert!(cost.bytes < READS * 200);
}

#[tokio::test]
async fn a_single_copy_moves_only_the_bytes_asked_for() {
    let cost = cost("SingleCopy", "bytes=10000-19999").await;
    assert_eq!((cost.local_hits, cost.calls), (0, READS));
    assert!((READS * 10_000..READS * 10_600).contains(&cost.bytes));
}
