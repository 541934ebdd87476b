//! Clients that read and write a few keys through every member, and the check of what they saw.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use bytes::Bytes;
use coopcache_e2e::history::{Entry, Step, Value, judge};
use coopcache_e2e::{Answer, Client, Ring, content, eventually};
use parking_lot::Mutex;
use porcupine_rs::CheckResult;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

/// The block size that the objects are made for: one in four spans three blocks.
pub const BLOCK_SIZE: &str = "16Ki";
const CLIENTS_EACH: usize = 2;
const MAX_BACKOFF: Duration = Duration::from_millis(500);
const GIVE_UP_AFTER: Duration = Duration::from_secs(10);

pub fn object(number: u64) -> Bytes {
    let len = if number.is_multiple_of(4) { 40_000 } else { 200 };
    [&number.to_le_bytes()[..], &content(number, 200).repeat(len / 200)].concat().into()
}

/// What a read returned, if it was answered. Panics on a mixture of versions.
pub fn value_in(answer: &Answer) -> Option<Value> {
    match answer.status.as_u16() {
        404 => Some(None),
        200 => {
            let number = u64::from_le_bytes(*answer.body.first_chunk().expect("a whole object"));
            assert!(answer.body == object(number), "a response mixes versions");
            Some(Some(number))
        }
        _ => None,
    }
}

pub struct Workload {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
}

struct Shared {
    keys: Vec<String>,
    started: Instant,
    history: Mutex<Vec<Entry>>,
    objects_made: AtomicU64,
    is_over: AtomicBool,
}

impl Workload {
    /// Works on one key of each member, so that every fault strikes a home.
    pub async fn start(ring: &Ring) -> Self {
        let mut keys = Vec::new();
        for member in 0..ring.members.len() {
            keys.push(crate::key_at(ring, member).await);
        }
        let started = Instant::now();
        let shared = Shared {
            keys,
            started,
            history: Mutex::default(),
            objects_made: 0.into(),
            is_over: false.into(),
        };
        let (shared, mut clients) = (Arc::new(shared), JoinSet::new());
        for seed in 0..ring.members.len() * CLIENTS_EACH {
            let member = seed / CLIENTS_EACH;
            clients.spawn(shared.clone().work(member, ring.members[member].s3.clone(), seed as u64));
        }
        Self { shared, clients }
    }

    /// Waits until every key has had a new write acknowledged, and then been read.
    pub async fn advance(&self, what: &str) {
        let since = self.shared.started.elapsed();
        let has_advanced = |history: &[Entry], key| {
            let mut new = history.iter().filter(|entry| entry.key == key && entry.called > since);
            new.any(|entry| matches!(entry.step, Step::Write(_)) && entry.returned.is_some())
                && new.any(|entry| matches!(entry.step, Step::Read(_)))
        };
        eventually(&format!("all keys are written {what}"), async || {
            let history = self.shared.history.lock();
            (0..self.shared.keys.len()).all(|key| has_advanced(&history, key))
        })
        .await;
    }

    /// Waits until every member has served a new hit.
    pub async fn hits_return(&self, what: &str) {
        let since = self.shared.started.elapsed();
        eventually(&format!("hits return {what}"), async || {
            let history = self.shared.history.lock();
            let hits = history.iter().filter(|entry| entry.is_hit && entry.called > since);
            hits.map(|entry| entry.member).collect::<BTreeSet<_>>().len() == self.shared.keys.len()
        })
        .await;
    }

    /// Stops the clients, and panics unless each key's history is linearizable.
    pub async fn check(self, what: &str) {
        self.shared.is_over.store(true, SeqCst);
        self.clients.join_all().await;
        let history = std::mem::take(&mut *self.shared.history.lock());
        let hits = history.iter().filter(|entry| entry.is_hit).count();
        let unknown = history.iter().filter(|entry| entry.returned.is_none()).count();
        println!("{what}: {} operations, {hits} hits, {unknown} writes of unknown outcome", history.len());
        let mut by_key = BTreeMap::<_, Vec<_>>::new();
        history.into_iter().for_each(|entry| by_key.entry(entry.key).or_default().push(entry));
        for entries in by_key.into_values() {
            let (verdict, entries) =
                tokio::task::spawn_blocking(|| (judge(&entries), entries)).await.unwrap();
            let lines = || entries.iter().map(|entry| format!("{entry:?}\n")).collect::<String>();
            assert!(verdict == CheckResult::Ok, "{what}: {verdict:?}\n{}", lines());
        }
    }
}

impl Shared {
    async fn work(self: Arc<Self>, member: usize, client: Client, seed: u64) {
        let mut random = Pcg64::seed_from_u64(seed);
        // Each member's first client only reads, so that a held write never leaves it unobserved.
        let writes = !seed.is_multiple_of(CLIENTS_EACH as u64);
        while !self.is_over.load(SeqCst) {
            let key = random.random_range(0..self.keys.len());
            let (method, value) = match random.random_range(0..20) {
                0..7 if writes => ("PUT", Some(self.objects_made.fetch_add(1, SeqCst))),
                7 if writes => ("DELETE", None),
                _ => ("GET", None),
            };
            let called = self.started.elapsed();
            let request = client.object(method, &self.keys[key], value.map(object).unwrap_or_default());
            let answer = timeout(GIVE_UP_AFTER, request).await.ok().and_then(Result::ok);
            let returned = Some(self.started.elapsed());
            let entry = |step, returned, is_hit| Entry { member, key, step, called, returned, is_hit };
            self.history.lock().extend(match &answer {
                Some(answer) if method == "GET" => {
                    value_in(answer).map(|value| entry(Step::Read(value), returned, answer.is_hit()))
                }
                None if method == "GET" => None,
                Some(answer) if answer.status.is_success() => {
                    Some(entry(Step::Write(value), returned, false))
                }
                _ => Some(entry(Step::Write(value), None, false)),
            });
            let pause = if answer.is_some() { random.random_range(0..80) } else { 300 };
            // Slow answers slow the clients, so that they never starve a ring on a busy machine.
            let took = self.started.elapsed() - called;
            sleep(Duration::from_millis(pause) + MAX_BACKOFF.min(4 * took)).await;
        }
    }
}
