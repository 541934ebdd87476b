//! Runs rings under random faults, and checks the promises of coherence and durability.

mod command;
mod history;
mod losses;
mod nemesis;
mod plan;
mod register;
mod rules;
mod run;
mod workload;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

pub use self::command::Args;
pub use self::plan::{BLOCK, Family, TERM, base_spec};
pub use self::run::{Outcome, run_seed};
pub use self::workload::key;
use crate::world::{Phase, Step};

/// What a range of seeds did, all told.
#[derive(Debug, Default)]
pub struct Summary {
    pub passed: u64,
    /// By seed, what went wrong.
    pub failures: BTreeMap<u64, String>,
    pub requests: usize,
    /// The modes that runs started in.
    pub combinations: BTreeSet<String>,
    pub counters: BTreeMap<String, u64>,
    pub kinds: BTreeSet<Arc<str>>,
    /// How many runs crashed a process at each step.
    pub crashes: BTreeMap<Step, u64>,
}

impl Summary {
    /// The steps of requests that were sent, at which no process crashed.
    pub fn steps_spared(&self) -> Vec<Step> {
        let steps =
            self.kinds.iter().flat_map(|kind| Phase::ALL.map(|phase| Step { kind: kind.clone(), phase }));
        steps.filter(|step| !self.crashes.contains_key(step)).collect()
    }

    fn add(&mut self, seed: u64, outcome: Result<Outcome, String>) {
        let outcome = match outcome {
            Ok(outcome) => outcome,
            Err(failure) => return drop(self.failures.insert(seed, failure)),
        };
        self.passed += 1;
        self.requests += outcome.requests;
        self.combinations.insert(outcome.combination);
        self.kinds.extend(outcome.kinds);
        for (name, count) in outcome.counters {
            *self.counters.entry(name).or_default() += count;
        }
        for step in outcome.crashed_at {
            *self.crashes.entry(step).or_default() += 1;
        }
    }
}

/// Runs `seeds` on `threads`, until `max_failures` have failed. Calls `ran` after each.
pub fn run_seeds(
    family: Family,
    seeds: Range<u64>,
    threads: usize,
    max_failures: usize,
    ran: impl Fn() + Sync,
) -> Summary {
    let (next, summary) = (AtomicU64::new(seeds.start), Mutex::new(Summary::default()));
    let work = || {
        while summary.lock().failures.len() < max_failures {
            let Some(seed) = Some(next.fetch_add(1, Relaxed)).filter(|seed| seeds.contains(seed)) else {
                return;
            };
            let outcome = run_seed(family, seed);
            summary.lock().add(seed, outcome);
            ran();
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..threads {
            scope.spawn(work);
        }
        work();
    });
    summary.into_inner()
}
