//! The recipes of `docs/recipes.md`, run from the files that users are given.

mod mount;
pub mod recipe;

use std::fs;
use std::process::Command;

use bytes::Bytes;
use coopcache_e2e::hub::{File, Host, Hub, Stock};
use coopcache_e2e::{Origin, Ring, content};
use futures::future::join_all;

use crate::hub::{checksum, endpoint};
use recipe::{Recipe, output_of, preloaded, read};

async fn origin_with(bucket: &str, prefix: &str, objects: &[(String, Bytes)]) -> Origin {
    let origin = Origin::embedded().await;
    origin.store().create_bucket(bucket);
    for (name, body) in objects {
        origin.store().put(bucket, &format!("{prefix}{name}"), body.clone());
    }
    origin
}

fn objects(count: u64, extension: &str, size: usize) -> Vec<(String, Bytes)> {
    (0..count).map(|number| (format!("{number}.{extension}"), content(number, size))).collect()
}

/// Since the proxy was last reset. A member that starts checks the bucket, which reads no key.
#[track_caller]
fn assert_origin_was_spared(ring: &Ring) {
    let mut asked = ring.proxy.seen();
    asked.retain(|seen| seen.names_object() || seen.target.contains("prefix="));
    assert!(asked.is_empty(), "{asked:#?}");
}

#[test]
fn the_page_quotes_the_examples_exactly() {
    let page = read("docs/recipes.md");
    let recipes = Vec::from_iter(page.split("\n## ").filter_map(|section| {
        let path = section.split_once("](../")?.1.split_once(')')?.0;
        Some((section, path, read(path)))
    }));
    assert_eq!(recipes.len(), 5);
    for (section, path, manifest) in recipes {
        let blocks = section.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap().1);
        let (commands, quotes): (Vec<_>, Vec<_>) = blocks.partition(|block| block.starts_with("kubectl"));
        assert!(commands[0].starts_with(&format!("kubectl apply --filename {path}\n")) && !quotes.is_empty());
        for quote in quotes {
            let indented = |depth| {
                let indent = |line: &str| " ".repeat(if line.is_empty() { 0 } else { depth });
                String::from_iter(quote.lines().map(|line| format!("\n{}{line}", indent(line)))) + "\n"
            };
            assert!((0..20).any(|depth| manifest.contains(&indented(depth))), "{path} lacks:\n{quote}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs python with boto3"]
async fn training() {
    const SIZE: usize = 50_000;
    let (recipe, images) = (Recipe::load("training-set"), objects(30, "jpg", SIZE));
    let mut ring = recipe.ring().origin(origin_with("training", "images/", &images).await).start().await;
    for _ in 0..recipe.workload["spec"]["completions"].as_u64().unwrap() {
        recipe.add_pod(&mut ring).await;
    }
    let work = async |rank: usize, member: usize| {
        recipe.run(&ring.members[member], &[("JOB_COMPLETION_INDEX", &rank.to_string())]).await
    };
    let logs = join_all((0..ring.members.len()).map(|rank| work(rank, rank))).await;

    let checksum_in = |log: &str, epoch| -> u64 {
        let rest = log.split_once(&format!("epoch {epoch}: checksum ")).expect(log).1;
        rest.split_once(',').unwrap().0.parse().unwrap()
    };
    let crcs = images.iter().map(|(_, body)| {
        let mut crc = flate2::Crc::new();
        crc.update(body);
        u64::from(crc.sum())
    });
    let expected: u64 = crcs.sum();
    for epoch in [0, 1] {
        assert_eq!(logs.iter().map(|log| checksum_in(log, epoch)).sum::<u64>(), expected);
    }
    let fetches = images.len() + ring.sum("origin_hedges_total").await as usize;
    assert!(ring.proxy.reset().downloaded <= (fetches * SIZE) as u64, "two epochs cost one copy");

    let again = work(0, 1).await;
    assert_eq!(checksum_in(&again, 1), checksum_in(&logs[0], 1));
    assert_eq!(again.matches("10 of 10 cached").count(), 2, "{again}");
    assert_origin_was_spared(&ring);
}

/// The server itself needs PyTorch, and is run by `tools::heavy::model_server`.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs what .ci/hub-clients installs"]
async fn model_serving() {
    const MODEL: &str = "sentence-transformers/all-MiniLM-L6-v2";
    let (recipe, hub, weights) = (Recipe::load("model-server"), Hub::start().await, content(1, 3 << 20));
    let files = [("config.json", File::small("{}")), ("model.safetensors", File::large(weights.clone()))];
    hub.commit(MODEL, "main", files);
    let mut ring = recipe.ring().only_hub(&hub.endpoint()).start().await;
    preloaded(&ring, 2).await;

    hub.reset();
    recipe.add_pod(&mut ring).await;
    recipe.add_pod(&mut ring).await;
    let replicas = Vec::from_iter(ring.members[2..].iter().map(endpoint));
    for snapshot in Stock::version(Stock::NEW).snapshots(&replicas, MODEL).await {
        assert!(fs::read(snapshot.folder.join("model.safetensors")).unwrap() == weights);
    }
    assert_eq!(hub.seen(Host::Storage).len(), 0);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs python with duckdb and duckdb-extension-httpfs"]
async fn lakehouse_queries() {
    let folder = tempfile::tempdir().unwrap();
    let mut write = Command::new("python");
    let script =
        "import duckdb; duckdb.sql(\"COPY (SELECT range AS amount FROM range(500000)) TO 'a.parquet'\")";
    write.current_dir(&folder).args(["-c", script]);
    output_of(write).await;
    let file = Bytes::from(fs::read(folder.path().join("a.parquet")).unwrap());
    let total: u64 = (0..500_000).sum();
    let files =
        ["year=2024/a", "year=2025/a", "year=2025/b"].map(|it| (format!("{it}.parquet"), file.clone()));

    let recipe = Recipe::load("lakehouse");
    let origin = origin_with("lake", "sales/", &files).await;
    let mut ring = recipe.ring().origin(origin).env("COOPCACHE_ZONE", "a").start().await;
    let query = async |ring: &mut Ring| {
        recipe.add_pod(ring).await;
        let totals = recipe.run(&ring.members[2], &[]).await;
        ring.members.pop().unwrap().process.terminate().await;
        totals
    };
    let totals = format!("[(2024, {total}), (2025, {})]\n", 2 * total);
    assert_eq!(query(&mut ring).await, totals);
    assert!(ring.proxy.reset().downloaded > 0);
    assert_eq!(query(&mut ring).await, totals);
    assert_origin_was_spared(&ring);

    let added = ring.members[0].s3.send("PUT", "/lake/sales/year%3D2024/b.parquet", &[], file).await;
    assert_eq!(added.unwrap().status, 200);
    assert_eq!(query(&mut ring).await, format!("[(2024, {0}), (2025, {0})]\n", 2 * total));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs curl and sha256sum"]
async fn jobs() {
    let (recipe, shards) = (Recipe::load("jobs"), objects(4, "tar", 1_500_000));
    let origin = origin_with("training", "shards/", &shards).await;
    let index = String::from_iter(shards.iter().map(|(name, _)| format!("{name}\n")));
    origin.store().put("training", "shards/index.txt", index.into());
    let mut ring = recipe.ring().origin(origin).start().await;
    preloaded(&ring, shards.len() + 1).await;

    ring.proxy.reset();
    let log =
        String::from_iter(shards.iter().map(|(name, body)| format!("{name} remote {}  -\n", checksum(body))));
    for _ in 0..2 {
        recipe.add_pod(&mut ring).await;
        assert_eq!(recipe.run(&ring.members[2], &[]).await, log);
        ring.members.pop().unwrap().process.terminate().await;
    }
    assert_origin_was_spared(&ring);
}
