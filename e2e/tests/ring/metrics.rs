//! `docs/metrics.md` lists exactly what a member exports.

use std::collections::{BTreeMap, BTreeSet};

use coopcache_e2e::{BUCKET, Ring, eventually};
use serde_json::json;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/metrics.md");
const HEADING: &str = "| metric | type | labels | meaning |\n|---|---|---|---|\n";

/// A row of the page's table for each metric in a scrape.
fn rows(scrape: &str) -> BTreeSet<String> {
    let row = |family: &str| {
        let mut lines = family.lines();
        let (name, help) = lines.next().unwrap().split_once(' ').unwrap();
        let kind = lines.next().unwrap().rsplit(' ').next().unwrap();
        assert!(name.starts_with("coopcache_") && name.ends_with("_total") == (kind == "counter"), "{name}");
        let mut labels = BTreeMap::<_, BTreeSet<_>>::new();
        let pairs = lines.filter_map(|line| line.split(['{', '}']).nth(1)).flat_map(|pairs| pairs.split(','));
        for (label, value) in
            pairs.filter_map(|pair| pair.split_once('=')).filter(|(label, _)| *label != "le")
        {
            labels.entry(label).or_default().insert(value.trim_matches('"'));
        }
        let describe = |(label, values): (&str, BTreeSet<&str>)| match label {
            "version" | "rule" => format!("`{label}`"),
            _ => format!("`{label}`: {}", Vec::from_iter(values).join(", ")),
        };
        let labels: Vec<_> = labels.into_iter().map(describe).collect();
        format!("| `{name}` | {kind} | {} | {help} |\n", labels.join("; "))
    };
    scrape.split("# HELP ").skip(1).map(row).collect()
}

/// `COOPCACHE_UPDATE_DOCS=1` rewrites the table instead.
#[tokio::test]
async fn the_manual_lists_exactly_the_metrics_of_a_member() {
    let rules = json!({"rules": [{"bucket": BUCKET, "keep": "Pinned", "quota": "1Gi"}]});
    let ring = Ring::builder().members(1).spec(rules).start().await;
    eventually("the rule is in force", async || {
        ring.members[0].metrics().await.0.contains("rule_quota_bytes")
    })
    .await;
    let scrape = ring.members[0].metrics().await.0;
    let series: Vec<_> = scrape.lines().filter_map(|line| Some(line.rsplit_once(' ')?.0)).collect();
    let series: Vec<_> = series.into_iter().filter(|line| !line.starts_with("# HELP")).collect();
    assert_eq!(series.len(), BTreeSet::from_iter(&series).len(), "a series is exported twice");

    let exported = rows(&scrape);
    let page = std::fs::read_to_string(PAGE).unwrap();
    let (introduction, table) = page.split_once(HEADING).unwrap();
    if std::env::var_os("COOPCACHE_UPDATE_DOCS").is_some() {
        return std::fs::write(PAGE, [introduction, HEADING, &String::from_iter(exported)].concat()).unwrap();
    }
    let listed: BTreeSet<_> = table.split_inclusive('\n').map(String::from).collect();
    let differences: String = exported.symmetric_difference(&listed).cloned().collect();
    assert!(differences.is_empty(), "run this with COOPCACHE_UPDATE_DOCS=1. These differ:\n{differences}");
}
