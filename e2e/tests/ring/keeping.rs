//! A rule's `keep` and `quota`, with real processes.

use coopcache_e2e::{BUCKET, Ring, content, eventually};
use serde_json::{Value, json};

use crate::MIB;

/// Objects under one prefix.
#[derive(Clone, Copy)]
struct Set {
    prefix: &'static str,
    count: usize,
    size: usize,
}

impl Set {
    /// `bytes` in all, in objects of `size`.
    fn store(ring: &Ring, prefix: &'static str, bytes: usize, size: usize) -> Self {
        let set = Self { prefix, count: bytes / size, size };
        let body = content(0, size);
        set.keys().for_each(|key| ring.origin.put(&key, body.clone()));
        set
    }

    fn keys(self) -> impl Iterator<Item = String> {
        (0..self.count).map(move |number| format!("{}{number}", self.prefix))
    }

    /// Reads each object `times` in a row, through one member after another. Returns how many times over
    /// the origin sent their bytes.
    async fn read(self, ring: &Ring, times: usize) -> f64 {
        ring.proxy.reset();
        let body = content(0, self.size);
        let keys = self.keys().flat_map(|key| std::iter::repeat_n(key, times));
        for (key, member) in keys.zip(ring.members.iter().cycle()) {
            assert!(member.s3.get(&key).await.body == body, "{key}");
        }
        ring.proxy.traffic().downloaded as f64 / (self.count * self.size) as f64
    }

    /// Reads them until the ring has them all.
    async fn load(self, ring: &Ring) {
        eventually("the objects are cached", async || self.read(ring, 1).await == 0.0).await;
    }
}

/// Two members of 2 MiB.
async fn ring(placement: &str, rules: &[Value]) -> Ring {
    let spec = json!({"memory": "2Mi", "blockSize": "32Ki", "placement": placement, "rules": rules});
    Ring::builder().members(2).spec(spec).start().await
}

fn rule(prefix: &str, field: &str, value: impl Into<Value>) -> Value {
    json!({"bucket": BUCKET, "prefix": prefix, field: value.into()})
}

async fn sum(ring: &Ring, metric: &str, labels: &str) -> usize {
    let scrapes = futures::future::join_all(ring.members.iter().map(|member| member.metrics())).await;
    scrapes.iter().map(|metrics| metrics.sum_where(metric, labels) as usize).sum()
}

async fn held(ring: &Ring, prefix: &str, tier: &str) -> usize {
    sum(ring, "rule_bytes", &format!(r#"rule="{BUCKET}/{prefix}",tier="{tier}""#)).await
}

#[tokio::test]
async fn a_pinned_prefix_outlasts_a_hot_working_set_five_times_the_pool() {
    for keep in ["Pinned", "Normal"] {
        let ring = ring("Adaptive", &[rule("models/", "keep", keep)]).await;
        let large = Set::store(&ring, "models/large-", 2 * MIB, MIB);
        let small = Set::store(&ring, "models/small-", 100_000, 10_000);
        large.load(&ring).await;
        small.load(&ring).await;
        Set::store(&ring, "hot/", 20 * MIB, MIB / 4).read(&ring, 4).await;
        let fetched = [large.read(&ring, 1).await, small.read(&ring, 1).await];
        assert!(if keep == "Pinned" { fetched == [0.0; 2] } else { fetched[0] > 0.3 }, "{keep}: {fetched:?}");
    }
}

#[tokio::test]
async fn a_pin_that_does_not_fit_is_reported_until_its_rule_goes() {
    // A rule's name is its user's text.
    let mut ring =
        ring("Adaptive", &["\"quoted\\", "models/"].map(|prefix| rule(prefix, "keep", "Pinned"))).await;
    let is_named =
        async |ring: &Ring, member: usize| ring.members[member].metrics().await.0.contains("models/");
    Set::store(&ring, "models/a-", MIB, MIB / 4).load(&ring).await;
    assert_eq!(sum(&ring, "rule_pin_too_large", "").await, 0);

    Set::store(&ring, "models/b-", 5 * MIB, MIB / 4).read(&ring, 1).await;
    eventually("both members report it", async || sum(&ring, "rule_pin_too_large", "models/").await == 2)
        .await;
    assert_eq!(sum(&ring, "rule_pin_too_large", r#"rule="test/\"quoted\\""#).await, 0);
    let problem = r#"the pinned objects of "test/models/" do not fit here"#;
    let is_in_status =
        async |ring: &Ring| ring.members[0].status().await.problems.iter().any(|it| it.contains(problem));
    eventually("it is in the status", async || is_in_status(&ring).await).await;
    let table = String::from_utf8(ring.members[0].command(&["status"]).await.stdout).unwrap();
    assert!(table.contains(problem), "{table}");

    ring.change_spec(json!({"rules": null}));
    eventually("it leaves the status", async || !is_in_status(&ring).await).await;
    eventually("its series go", async || !is_named(&ring, 0).await && !is_named(&ring, 1).await).await;
    let unruled = async || sum(&ring, "rule_bytes", r#"rule="none",tier="memory""#).await;
    eventually("its blocks are under no rule", async || unruled().await > 3 * MIB).await;
}

#[tokio::test]
async fn a_quota_holds_while_another_prefix_keeps_its_hits() {
    for quota in [Some("2Mi"), None] {
        let ring = ring("Hash", &[rule("images/", "quota", quota)]).await;
        let tables = Set::store(&ring, "tables/", MIB * 3 / 4, MIB / 8);
        tables.load(&ring).await;
        Set::store(&ring, "images/", 6 * MIB, MIB / 4).read(&ring, 2).await;
        let (images, fetched) = (held(&ring, "images/", "memory").await, tables.read(&ring, 1).await);
        if quota.is_some() {
            assert!(images.abs_diff(2 * MIB) < 2 * MIB / 10 && fetched == 0.0, "{images}, {fetched}");
            assert_eq!(sum(&ring, "rule_quota_bytes", "images/").await, 2 * MIB);
        } else {
            assert!(images > 3 * MIB && fetched > 0.9, "{images}, {fetched}");
        }
    }
}

#[tokio::test]
async fn on_disk_a_pin_survives_a_restart_and_a_quota_holds() {
    for has_fields in [true, false] {
        let (keep, quota) = if has_fields { ("Pinned", Some("3Mi")) } else { ("Normal", None) };
        let rules = [rule("models/", "keep", keep), rule("images/", "quota", quota)];
        let spec = json!({"memory": "2Mi", "blockSize": "128Ki", "rules": rules});
        let mut ring = Ring::builder().members(1).disks(Some("16Mi")).spec(spec).start().await;
        let models = Set::store(&ring, "models/", 6 * MIB, MIB);
        models.load(&ring).await;
        let is_written = async |ring: &Ring| ring.sum("disk_blocks").await >= 48.0;
        eventually("they are on disk", async || is_written(&ring).await).await;
        ring.members[0].process.kill();
        ring.members[0].restart().await;
        ring.steady().await;
        eventually("it has read its index", async || is_written(&ring).await).await;

        Set::store(&ring, "images/", 6 * MIB, MIB).read(&ring, 1).await;
        let expected = if has_fields { 3 * MIB * 9 / 10..3 * MIB * 101 / 100 } else { 5 * MIB..usize::MAX };
        eventually("the images are on disk", async || {
            expected.contains(&held(&ring, "images/", "disk").await)
        })
        .await;
        let scan = Set::store(&ring, "scan/", 24 * MIB, MIB);
        let has_turned_over = async || {
            scan.read(&ring, 1).await;
            ring.sum("disk_evicted_bytes_total").await > 14.0 * MIB as f64
        };
        eventually("the disk has turned over", has_turned_over).await;
        let fetched = models.read(&ring, 1).await;
        // On a busy machine a member may give up on its disk for a moment.
        let was_slow = sum(&ring, "disk_reads_total", r#"result="slow""#).await > 0;
        assert!(if has_fields { fetched == 0.0 || was_slow } else { fetched > 0.5 }, "{keep}: {fetched}");
    }
}

#[tokio::test]
async fn a_preload_skips_what_is_never_kept_and_runs_again_when_that_changes() {
    let mut ring = ring("Adaptive", &[rule("data/tmp/", "keep", "Never")]).await;
    for prefix in ["data/kept/", "data/tmp/"] {
        Set::store(&ring, prefix, MIB / 2, MIB / 8);
    }
    ring.change_spec(json!({"preload": [{"bucket": BUCKET, "prefix": "data/"}]}));
    let has_loaded = async |ring: &Ring, objects: u64| {
        let statuses = futures::future::join_all(ring.members.iter().map(|member| member.status())).await;
        let done =
            statuses.into_iter().map(|it| it.preload.filter(|it| it.finished).map(|it| it.objects_done));
        done.sum::<Option<u64>>() == Some(objects)
    };
    eventually("half is loaded", async || has_loaded(&ring, 4).await).await;
    let fetched = ring.proxy.traffic().downloaded / (MIB as u64 / 8);
    assert!((4..=4 + ring.sum("origin_hedges_total").await as u64).contains(&fetched), "{fetched}");

    ring.change_spec(json!({"rules": [rule("data/tmp/", "keep", "Pinned")]}));
    eventually("all is loaded", async || has_loaded(&ring, 8).await).await;
    eventually("it is held", async || held(&ring, "data/tmp/", "memory").await >= MIB / 2).await;
}
