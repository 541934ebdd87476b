//! What a ring spares the hub, and what it serves without one.

use std::time::Duration;

use coopcache_e2e::hub::{Host, Hub, Stock};
use coopcache_e2e::{Member, eventually};
use serde_json::json;

use super::{MIB, MODEL, Model, checksums, endpoint, ring, with_both_versions};

with_both_versions!(
    eight_members_cost_one_download,
    a_new_config_fetches_no_weights,
    a_new_member_serves_with_the_hub_stopped,
    disks_serve_after_a_restart_with_the_hub_stopped,
);

/// Downloads the model by name beside each member at once, as new pods would.
async fn download(stock: &Stock, members: &[Member], model: &Model) {
    for snapshot in stock.snapshots(&Vec::from_iter(members.iter().map(endpoint)), MODEL).await {
        assert!(snapshot.folder.ends_with(&model.commit), "{}", snapshot.folder.display());
        assert_eq!(checksums(&snapshot.folder), model.files);
    }
}

/// So that the branch's commit is too old to be trusted by the time that any client has started.
fn always_revalidating() -> serde_json::Value {
    json!({"huggingFace": {"revalidateAfter": "1ms"}})
}

async fn eight_members_cost_one_download(stock: Stock) {
    let hub = Hub::start().await;
    let model = Model::new(&hub, 48 * MIB + 5);
    stock.snapshots(&[hub.endpoint()], MODEL).await;
    let one_clients = hub.seen(Host::Api).len();

    let ring = ring(&hub).members(8).start().await;
    // With an instant hub, the first member would be done before the others had asked.
    hub.set(|settings| (settings.latency, settings.xet_hints) = (Duration::from_millis(30), true));
    hub.reset();
    download(&stock, &ring.members, &model).await;
    let (copies, seen) = (hub.storage_bytes() as f64 / model.large_bytes as f64, hub.seen(Host::Api));
    println!("{copies:.3} copies, and {} API requests to one client's {one_clients}", seen.len());
    assert!((1.0..=1.05).contains(&copies), "{copies} copies: {:#?}", hub.seen(Host::Storage));
    assert!(seen.len() <= 2 * one_clients, "one client makes {one_clients}: {seen:#?}");
}

async fn a_new_config_fetches_no_weights(stock: Stock) {
    let hub = Hub::start().await;
    let mut model = Model::new(&hub, 9 * MIB);
    let ring = ring(&hub).members(2).spec(always_revalidating()).start().await;
    download(&stock, &ring.members[..1], &model).await;
    assert_eq!(hub.storage_bytes(), model.large_bytes);

    model.add(&hub, "config.json", r#"{"layers": 2}"#);
    download(&stock, &ring.members[1..], &model).await;
    assert_eq!(hub.storage_bytes(), model.large_bytes);
}

async fn a_new_member_serves_with_the_hub_stopped(stock: Stock) {
    let hub = Hub::start().await;
    let model = Model::new(&hub, 20 * MIB);
    let mut ring = ring(&hub).members(2).spec(always_revalidating()).start().await;
    download(&stock, &ring.members[..1], &model).await;

    hub.stop().await;
    ring.add_member(&[]).await;
    ring.steady().await;
    download(&stock, &ring.members[2..], &model).await;
}

async fn disks_serve_after_a_restart_with_the_hub_stopped(stock: Stock) {
    let hub = Hub::start().await;
    let model = Model::new(&hub, 20 * MIB);
    let mut ring = ring(&hub).disks(Some("256Mi")).spec(always_revalidating()).start().await;
    download(&stock, &ring.members[..1], &model).await;
    let blocks = model.blocks as f64;
    let on_disk = async || ring.sum("disk_blocks").await >= blocks;
    eventually("the files are on disk", on_disk).await;

    hub.stop().await;
    futures::future::join_all(ring.members.iter_mut().map(|member| member.process.terminate())).await;
    ring.coordinator.respawn();
    futures::future::join_all(ring.members.iter_mut().map(Member::restart)).await;
    ring.steady().await;
    download(&stock, &ring.members[1..2], &model).await;
}
