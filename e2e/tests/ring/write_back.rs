//! Writes that are acknowledged from memory survive what their level says.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use coopcache_e2e::{Client, Fault, Member, Ring, Signal, eventually};
use futures::future::join_all;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use serde_json::json;

use crate::history::{BLOCK_SIZE, object, value_in};
use crate::key_at;

const MEMBERS: usize = 5;
/// Each is rewritten only every few rounds, so dirty data has to outlive several crashes.
const KEYS_EACH: usize = 12;

/// Nothing is flushed unless it has to be.
async fn start(members: usize, level: &str, coherence: &str) -> Ring {
    let tuning = json!({"syncInterval": "1h", "settlingTime": "500ms"});
    let spec =
        json!({"faultTolerance": level, "coherence": coherence, "blockSize": BLOCK_SIZE, "tuning": tuning});
    Ring::builder().members(members).spec(spec).start().await
}

/// What each key may hold: its last acknowledged object, then any whose outcome is unknown.
#[derive(Default)]
struct Ledger {
    keys: RefCell<BTreeMap<String, Vec<Option<u64>>>>,
    writes: Cell<u64>,
}

impl Ledger {
    async fn write(&self, client: &Client, key: String) {
        let number = self.writes.replace(self.writes.get() + 1);
        let answer = client.object("PUT", &key, object(number)).await;
        let mut keys = self.keys.borrow_mut();
        let allowed = keys.entry(key).or_insert(vec![None]);
        match answer {
            Ok(answer) if answer.status == 200 => *allowed = vec![Some(number)],
            _ => allowed.push(Some(number)),
        }
    }

    /// Reads every key, and counts those that have lost an acknowledged write since the last audit.
    async fn audit(&self, client: &Client) -> usize {
        let mut lost = 0;
        for (key, allowed) in self.keys.take() {
            // A download breaks off if its version is lost meanwhile. SDKs try again.
            let answer = match client.object("GET", &key, "").await {
                Ok(answer) => answer,
                Err(_) => client.get(&key).await,
            };
            let found = value_in(&answer).unwrap();
            let is_kept = allowed.contains(&found);
            lost += usize::from(!is_kept);
            self.keys.borrow_mut().insert(key, if is_kept { allowed } else { vec![found] });
        }
        lost
    }

    fn assert_stored(&self, ring: &Ring) {
        for (key, allowed) in &*self.keys.borrow() {
            let stored = ring.origin.get(key);
            assert!(allowed.iter().any(|value| value.map(object) == stored), "the origin lacks {key}");
        }
    }
}

#[derive(Debug, Default)]
struct Tally {
    lost: usize,
    reported_lost: usize,
    delayed: usize,
    rebuilds: usize,
}

impl Tally {
    /// A member's counters die with it, so they are added up just before.
    async fn add(&mut self, member: &Member) {
        let metrics = member.metrics().await;
        self.reported_lost += metrics.sum("lost_writes_total") as usize;
        self.delayed += metrics.sum_where("delayed_writes_total", "accepted") as usize;
        self.rebuilds += metrics.sum("parity_rebuilds_total") as usize;
    }
}

/// Every member writes, and each round kills one of them in the midst of it.
async fn crash_in_turn(level: &str, rounds: usize) -> Tally {
    let mut ring = start(MEMBERS, level, "Invalidate").await;
    let (ledger, mut tally, mut random) = (Ledger::default(), Tally::default(), Pcg64::seed_from_u64(6));
    let turns = [const { Cell::new(0) }; MEMBERS];
    for round in 0..rounds {
        let clients: Vec<_> = ring.members.iter().map(|member| member.s3.clone()).collect();
        let (victim, has_crashed) = (random.random_range(0..MEMBERS), Cell::new(false));
        let keep_writing = async |writer: usize| {
            while !has_crashed.get() {
                let turn = turns[writer].replace(turns[writer].get() + 1);
                ledger.write(&clients[writer], format!("{writer}-{}", turn % KEYS_EACH)).await;
            }
        };
        let crash = async {
            let enough = turns[victim].get() + 3;
            eventually("the victim has written", async || turns[victim].get() >= enough).await;
            tally.add(&ring.members[victim]).await;
            ring.members[victim].process.kill();
            has_crashed.set(true);
        };
        tokio::join!(join_all((0..MEMBERS).map(keep_writing)), crash);

        // In odd rounds the survivors recover by themselves, and in even ones beside its successor.
        if round % 2 == 1 {
            tally.lost += ledger.audit(&clients[(victim + 1) % MEMBERS]).await;
        }
        ring.members[victim].restart().await;
        ring.steady().await;
        tally.lost += ledger.audit(&clients[victim]).await;
        if level == "C" {
            assert_eq!(tally.lost, 0, "round {round}");
            eventually("all is protected again", async || ring.sum("unprotected_bytes").await == 0.0).await;
        }
    }
    assert!(ring.members[0].command(&["flush"]).await.status.success());
    ledger.assert_stored(&ring);
    for member in &ring.members {
        tally.add(member).await;
    }
    println!("level {level}, {rounds} crashes, {} writes: {tally:?}", ledger.writes.get());
    tally
}

async fn only_level_a_loses_writes(rounds: usize) {
    let (c, a) = tokio::join!(crash_in_turn("C", rounds), crash_in_turn("A", rounds));
    assert!((c.lost, c.reported_lost) == (0, 0) && c.delayed > rounds && c.rebuilds > 0, "{c:?}");
    assert!(a.lost > 0 && a.reported_lost >= a.lost, "{a:?}");
}

#[tokio::test]
async fn a_few_crashes_lose_writes_at_level_a_and_none_at_c() {
    only_level_a_loses_writes(4).await;
}

#[tokio::test]
#[ignore = "takes several minutes"]
async fn two_hundred_crashes_lose_writes_at_level_a_and_none_at_c() {
    only_level_a_loses_writes(200).await;
}

#[tokio::test]
async fn stopping_every_member_at_once_flushes_everything() {
    let (mut ring, ledger) = (start(3, "A", "Ownership").await, Ledger::default());
    for number in 0..30 {
        ledger.write(&ring.members[number % 3].s3, format!("key-{}", number % 21)).await;
    }
    assert_eq!(ring.proxy.traffic().puts, 0);
    ring.coordinator.kill();
    ring.members.iter().for_each(|member| member.process.signal(Signal::TERM));
    for member in &mut ring.members {
        assert!(member.process.exited().await.success());
    }
    ledger.assert_stored(&ring);
}

#[tokio::test]
async fn a_flush_that_the_origin_refuses_fails_the_command_and_loses_nothing() {
    let ring = start(3, "C", "Invalidate").await;
    let (key, member) = (key_at(&ring, 0).await, &ring.members[0]);
    member.s3.put(&key, "precious").await;
    ring.proxy.inject(|seen| (seen.method == "PUT").then_some(Fault::Status(403)));
    let refused = member.command(&["flush"]).await;
    let message = String::from_utf8_lossy(&refused.stderr);
    assert!(!refused.status.success() && message.contains("403"), "{message}");
    assert!(member.status().await.problems.iter().any(|problem| problem.contains("403")));
    assert_eq!(ring.members[1].s3.get(&key).await.body, "precious");

    ring.proxy.stop_injecting();
    eventually("a flush succeeds", async || member.command(&["flush"]).await.status.success()).await;
    assert_eq!(ring.origin.get(&key).unwrap(), "precious");
}

/// How many requests reach a key's home while another member rewrites the key 50 times.
async fn requests_to_the_home(coherence: &str) -> f64 {
    // No lease is renewed, and no peer probed, during the test.
    let tuning = json!({"syncInterval": "1h", "leaseTerm": "60s"});
    let spec = json!({"faultTolerance": "A", "coherence": coherence, "tuning": tuning});
    let ring = Ring::builder().spec(spec).start().await;
    let (key, home, writer) = (key_at(&ring, 0).await, &ring.members[0], &ring.members[1]);
    writer.s3.put(&key, "first").await;
    let before = home.metrics().await.sum("peer_requests_total");
    for version in 1..=50 {
        writer.s3.put(&key, version.to_string()).await;
    }
    let requests = home.metrics().await.sum("peer_requests_total") - before;
    assert_eq!(ring.members[2].s3.get(&key).await.body, "50");
    assert_eq!(ring.proxy.traffic().puts, 0);
    requests
}

#[tokio::test]
async fn an_owners_repeat_writes_send_nothing_to_the_home() {
    let (owned, unowned) =
        tokio::join!(requests_to_the_home("Ownership"), requests_to_the_home("Invalidate"));
    println!("50 writes sent the home {owned} requests under Ownership, and {unowned} under Invalidate");
    assert!(owned == 0.0 && unowned >= 50.0);
}
