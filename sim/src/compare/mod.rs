//! `coopcache-sim compare`: ranks every policy on the same reads.

mod canvas;
mod chart;
pub mod claims;

use std::fmt;
use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use serde::Serialize;

use crate::replay::{Costs, Outcome, Policy, Setup, Shape, Trace, Workload, print, progress_bar, replay};

/// Ranks all policies on a trace, or on the four workloads of the NASD paper
#[derive(clap::Args)]
pub struct Args {
    /// Also draw the ranking as a chart in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    setup: Setup,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let (shape, costs) = (self.setup.shape()?, self.setup.costs);
        let traces = self.setup.traces(&Workload::ALL)?;
        // Before the long part, so that a wrong path costs no time.
        let create =
            |path: &PathBuf| File::create(path).with_context(|| format!("cannot write {}", path.display()));
        let svg = self.svg.as_ref().map(create).transpose()?;

        let policies = Policy::all();
        let runs: Vec<_> = traces
            .iter()
            .flat_map(|trace| policies.iter().map(move |&policy| (trace, shape, policy)))
            .collect();
        let outcomes = replay_all(&runs, costs);
        let rank = |(trace, outcomes): (_, &[Outcome])| Ranking::new(trace, shape, outcomes.to_vec());
        let rankings: Vec<Ranking> = traces.iter().zip(outcomes.chunks(policies.len())).map(rank).collect();

        if self.setup.json {
            print(&serde_json::json!({ "costs": costs, "rankings": rankings }).to_string())?;
        } else {
            rankings.iter().try_for_each(|ranking| print(&ranking.to_string()))?;
            print(&costs.to_string())?;
        }
        let draw = |mut file: File| file.write_all(chart::draw(&rankings, costs).as_bytes());
        svg.map_or(Ok(()), draw).context("cannot write the chart")
    }
}

/// Does the runs on all cores, under one progress bar. The outcomes are in the same order.
fn replay_all(runs: &[(&Trace, Shape, Policy)], costs: Costs) -> Vec<Outcome> {
    let bar = progress_bar(runs.iter().map(|(trace, ..)| trace.reads.len()).sum());
    let (next, outcomes) = (AtomicUsize::new(0), Mutex::new(vec![None; runs.len()]));
    let work = || {
        let indices = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        for index in indices.take_while(|&index| index < runs.len()) {
            let (trace, shape, policy) = runs[index];
            let outcome = replay(trace, shape, policy, costs, |reads| bar.inc(reads));
            outcomes.lock()[index] = Some(outcome);
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(runs.len());
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    outcomes.into_inner().into_iter().flatten().collect()
}

/// Policies on one trace, the quickest first. Displays as a table.
#[derive(Serialize)]
pub struct Ranking {
    trace: String,
    #[serde(flatten)]
    shape: Shape,
    /// Requests other than reads, which were left out.
    skipped: u64,
    outcomes: Vec<Outcome>,
}

impl Ranking {
    pub fn new(trace: &Trace, shape: Shape, mut outcomes: Vec<Outcome>) -> Self {
        outcomes.sort_by(|a, b| a.mean_read_ms.total_cmp(&b.mean_read_ms));
        Self { trace: trace.name.clone(), shape, skipped: trace.skipped, outcomes }
    }

    fn title(&self) -> String {
        let Shape { members, capacity } = self.shape;
        let reads = self.outcomes.first().map_or(0, |outcome| outcome.reads);
        format!("{}: {reads} reads, {members} members, room for {capacity} objects", self.trace)
    }
}

impl fmt::Display for Ranking {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.title())?;
        if self.skipped > 0 {
            writeln!(f, "{} requests that are not reads were left out", self.skipped)?;
        }
        writeln!(f, "{:<18}   local  remote    miss  messages/read  busiest  mean read", "policy")?;
        for outcome in &self.outcomes {
            let Outcome { policy, messages_per_read, mean_read_ms, .. } = outcome;
            let [local, remote, miss, busiest] =
                [outcome.local_ratio, outcome.remote_ratio, outcome.miss_ratio, outcome.busiest_share]
                    .map(|ratio| 100.0 * ratio);
            write!(f, "{policy:<18} {local:>6.2}% {remote:>6.2}% {miss:>6.2}%")?;
            writeln!(f, " {messages_per_read:>14.2} {busiest:>7.0}% {mean_read_ms:>7.2} ms")?;
        }
        Ok(())
    }
}
