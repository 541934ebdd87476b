//! Real clients for an hour, under one fault after another. `.ci/soak` runs it.
//!
//! Each round has a fault, a recovery, and a calm in which any error is a finding. It needs the lab's
//! cluster, since it enters the pods' networks and reads their processes from `/proc`.

mod batch;
mod clients;
mod faults;
mod journal;
mod levels;
mod objects;
mod processes;
mod stage;
mod tools;
mod watch;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_pcg::Pcg64;

use crate::support::{CACHE, Scene, chart, text, variable};
use clients::Clients;
use faults::Fault;
use journal::{Counts, Journal};
use levels::Levels;

const ADMIN_PORT: u16 = 17402;
const OPERATOR_PORT: u16 = 17412;
/// A run of this length fails unless it has judged the levels of the steady members and an operator.
const LONG_RUN: Duration = Duration::from_secs(45 * 60);

#[test]
#[ignore = "takes an hour on the lab's cluster: run .ci/soak"]
fn real_clients_lose_nothing_and_nothing_leaks_under_faults() {
    let number = |name| variable(name).parse::<u64>().unwrap_or_else(|error| panic!("{name}: {error}"));
    let (length, seed) =
        (Duration::from_secs(60 * number("COOPCACHE_SOAK_MINUTES")), number("COOPCACHE_SOAK_SEED"));
    let scene = Scene::alone("soak");
    let hub = stage::set(&scene);
    let journal = Arc::new(Journal::new(variable("COOPCACHE_SOAK_OUTPUT").as_ref()));
    watch::start(scene.kubectl.clone(), journal.clone());
    watch::start(chart::kubectl(), journal.clone());
    let mut clients = Clients::new(journal.clone(), &scene.kubectl.0, seed);
    clients.attach(stage::await_whole(&scene));
    journal.say(&format!(
        "seed {seed}, from {}",
        text(&scene.kubectl.get("pod steady-1")["status"]["startTime"])
    ));
    clients.advance(None);

    let (mut random, mut deck) = (Pcg64::seed_from_u64(seed), Vec::new());
    let (mut levels, mut struck, mut keys) = (Levels::default(), BTreeMap::<Fault, usize>::new(), 0);
    while journal.now() < length || struck.len() < Fault::ALL.len() {
        if deck.is_empty() {
            deck = Fault::ALL.to_vec();
            deck.shuffle(&mut random);
        }
        let fault = deck.pop().unwrap();
        // One operator leads through the middle of the run, so that a leak in it has time to show.
        let is_middle = (length / 4..length * 17 / 20).contains(&journal.now());
        if fault == Fault::OperatorRestart && is_middle && struck.contains_key(&fault) {
            continue;
        }
        let (began, before) = (journal.now(), *journal.counts.lock());
        journal.append("logs/excused.txt", &format!("--- {fault:?}"));
        journal.during_fault(|| fault.strike(&scene, &mut clients, &mut random));
        *struck.entry(fault).or_default() += 1;
        let took = (journal.now() - began).as_secs();

        let batch = clients.rotate();
        clients.advance(None);
        keys += batch.check(&scene, &journal);
        let members = processes::running(&scene.kubectl, "pods");
        levels.measure(&members, ADMIN_PORT, &journal);
        levels.measure(&processes::running(&chart::kubectl(), chart::PODS), OPERATOR_PORT, &journal);
        hub.reset();
        let now = *journal.counts.lock();
        journal.say(&format!(
            "round {}: {fault:?} for {took} s; {} operations, {} failed in the fault; members at most {}",
            batch.round + 1,
            now.operations - before.operations,
            now.excused - before.excused,
            levels.highest(&members),
        ));
    }
    keys += clients.stop().check(&scene, &journal);

    check_coverage(&scene, &journal);
    let judged = levels.judge(&journal);
    let has_judged = |name: &str| judged.iter().any(|pod| pod.starts_with(name));
    if !(has_judged(chart::NAME) && stage::STEADY.iter().all(|(name, _)| has_judged(name))) {
        let report = if length >= LONG_RUN { Journal::finding } else { Journal::say };
        report(&journal, "too few rounds to judge whether the levels of both members and operator are flat");
    }
    let Counts { operations, excused, bytes_read, bytes_written, findings } = *journal.counts.lock();
    journal.say(&format!("faults: {struck:?}"));
    journal.say(&format!(
        "{operations} operations, {excused} failed in faults; {} MiB read, {} MiB written; \
         {keys} keys checked in their histories and at the origin; {findings} findings",
        bytes_read >> 20,
        bytes_written >> 20,
    ));
    assert_eq!(findings, 0, "see findings.txt in {}", journal.folder.display());
}

/// A ring that passed everything to the origin would pass all other checks.
fn check_coverage(scene: &Scene, journal: &Journal) {
    let members = processes::running(&scene.kubectl, "pods");
    let scrapes: Vec<_> = members.iter().map(|it| levels::scrape(it, ADMIN_PORT).unwrap()).collect();
    let uses = [
        ("delayed writes flushed", "flushes_total", "result=\"flushed\""),
        ("bytes served from peers", "s3_sent_bytes_total", "remote"),
        ("bytes read from disks", "disk_read_bytes_total", ""),
    ];
    for (what, metric, label) in uses {
        let sum: f64 = scrapes.iter().map(|metrics| metrics.sum_where(metric, label)).sum();
        let report = if sum > 0.0 { Journal::say } else { Journal::finding };
        report(journal, &format!("{sum} {what} by the members that still run"));
    }
    journal.say(&format!("hit ratio {}", scene.status(CACHE)["hitRatio"]));
}
