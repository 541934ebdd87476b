//! Members come and go, and so does the coordinator.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use coopcache_e2e::{Client, Ring, Signal};
use serde_json::json;
use tokio::sync::RwLock;
use tokio::time::sleep;

use crate::{DataSet, key_at};

/// 12.5 MiB in 400 blocks, all cached.
async fn warm_ring() -> (Ring, DataSet) {
    let spec = json!({"memory": "32Mi", "blockSize": "32Ki", "origin": {"revalidateAfter": "Never"}});
    let ring = Ring::builder().members(4).spec(spec).start().await;
    let data = DataSet::store(&ring, 200, 64 << 10);
    data.pass(&ring, 0).await;
    assert_eq!(ring.proxy.reset().downloaded, data.bytes());
    (ring, data)
}

#[tokio::test]
async fn replacing_every_member_under_load_fails_nothing_and_keeps_the_cache() {
    let (mut ring, data) = warm_ring().await;
    // An app ends before its sidecar does, so a member is taken out between requests.
    let apps: RwLock<Vec<Client>> =
        RwLock::new(ring.members.iter().map(|member| member.s3.clone()).collect());
    let (is_over, requests) = (Cell::new(false), RefCell::new(0..));
    let load = async || {
        while !is_over.get() {
            let (apps, number) = (apps.read().await, requests.borrow_mut().next().unwrap());
            let app = &apps[number % apps.len()];
            if number % 10 == 0 {
                app.put(&format!("log-{}", number % 70), number.to_string()).await;
            } else {
                data.read(app, number * 7 % data.count).await;
            }
        }
    };
    let roll = async {
        for _ in 0..4 {
            let newcomer = ring.add_member(&[]).await.s3.clone();
            ring.steady().await;
            apps.write().await.push(newcomer);
            apps.write().await.remove(0);
            ring.members.remove(0).process.terminate().await;
        }
        ring.steady().await;
        is_over.set(true);
    };
    tokio::join!(load(), load(), load(), roll);
    data.pass(&ring, 1).await;
    let refetched = ring.proxy.traffic().downloaded;
    println!("{} requests; refetched {refetched} of {} bytes", requests.borrow().start, data.bytes());
    assert!(refetched <= data.bytes() / 20);
}

#[tokio::test]
async fn killing_one_of_four_loses_a_quarter_and_fails_no_read() {
    let (mut ring, data) = warm_ring().await;
    ring.members.remove(2).process.kill();
    data.pass(&ring, 1).await;
    let share = ring.proxy.reset().downloaded as f64 / data.bytes() as f64;
    println!("refetched {:.1}%", 100.0 * share);
    assert!((0.05..0.36).contains(&share));
}

#[tokio::test]
async fn hits_and_writes_go_on_for_twenty_terms_without_the_coordinator() {
    let term = Duration::from_millis(600);
    let ring = Ring::builder().spec(json!({"tuning": {"leaseTerm": format!("{term:?}")}})).start().await;
    let data = DataSet::store(&ring, 12, 1000);
    data.pass(&ring, 0).await;
    ring.coordinator.signal(Signal::STOP);
    let (stopped, mut reads, mut hits) = (Instant::now(), 0, 0);
    while stopped.elapsed() < 20 * term {
        let [writer, reader] = [0, 1].map(|offset| &ring.members[(reads + offset) % 3].s3);
        let key = format!("log-{}", reads % 7);
        writer.put(&key, reads.to_string()).await;
        assert_eq!(reader.get(&key).await.text(), reads.to_string());
        hits += usize::from(data.read(reader, reads % data.count).await);
        reads += 1;
        sleep(term / 10).await;
    }
    println!("{hits} hits in {reads} reads, with a write between each two");
    assert!(hits * 10 >= reads * 9);
    ring.coordinator.signal(Signal::CONT);
    ring.steady().await;
}

/// In lease terms, which are long enough here that a busy machine adds little.
async fn terms_until_writable(signal: Signal) -> f64 {
    let term = Duration::from_secs(2);
    let ring = Ring::builder().spec(json!({"tuning": {"leaseTerm": format!("{term:?}")}})).start().await;
    let key = key_at(&ring, 0).await;
    ring.members[1].s3.put(&key, "old").await;
    ring.members[2].s3.get(&key).await;
    ring.members[0].process.signal(signal);
    let struck = Instant::now();
    ring.members[1].s3.put(&key, "new").await;
    let terms = struck.elapsed().div_duration_f64(term);
    assert_eq!(ring.members[2].s3.get(&key).await.body, "new");
    terms
}

#[tokio::test]
async fn a_lost_members_keys_are_soon_writable_again() {
    let (silent, dead) = tokio::join!(terms_until_writable(Signal::STOP), terms_until_writable(Signal::KILL));
    println!("writable after {silent:.2} terms if it is silent, and {dead:.2} if it is dead");
    assert!(silent <= 5.0 && dead <= 2.0);
}
