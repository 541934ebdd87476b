//! `coopcache-sim replay`, and the options that it shares with `compare`.

use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::builder::RangedU64ValueParser;
use coopcache_mesh::spec::{Placement, Repartition};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::trace::MAX_READS;
use super::{Costs, Outcome, Policy, Shape, Trace, Workload, replay_with_disks};
use crate::compare::Ranking;

const MAX_MEMBERS: u64 = 1024;
const MAX_CAPACITY: u64 = 100_000_000;

fn from_one_to(most: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=most)
}

pub(super) fn milliseconds(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|ms| (0.0..=1e6).contains(ms)).ok_or("it must be a number from 0 to 1000000")
}

/// What to replay, and on what ring.
#[derive(clap::Args)]
pub struct Setup {
    /// A CSV file of client,op,key,size, plain or gzipped. Repeat it to merge several sidecars' traces
    #[arg(long, value_name = "FILE")]
    trace: Vec<PathBuf>,
    /// A synthetic workload, in place of a trace
    #[arg(long, conflicts_with = "trace")]
    workload: Option<Workload>,
    /// How many reads a synthetic workload has [default: 40 times the capacity]
    #[arg(long, conflicts_with = "trace", value_parser = from_one_to(MAX_READS as u64))]
    reads: Option<usize>,
    /// Seeds a synthetic workload
    #[arg(long, conflicts_with = "trace", default_value_t = 0)]
    seed: u64,
    /// How many members the ring has
    #[arg(long, default_value_t = 8, value_parser = from_one_to(MAX_MEMBERS))]
    members: usize,
    /// How many objects the whole ring holds. Every object counts as one, whatever its size
    #[arg(long, default_value_t = 2000, value_parser = from_one_to(MAX_CAPACITY))]
    capacity: usize,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub costs: Costs,
}

impl Setup {
    pub fn shape(&self) -> Result<Shape> {
        let Self { members, capacity, .. } = *self;
        ensure!(
            capacity >= members,
            "--capacity is the whole ring's, so {members} members need at least {members}"
        );
        Ok(Shape { members, capacity })
    }

    /// The trace or the workload that was asked for, or else the `fallback` workloads.
    pub fn traces(&self, fallback: &[Workload]) -> Result<Vec<Trace>> {
        if !self.trace.is_empty() {
            return Ok(vec![Trace::load(&self.trace)?]);
        }
        let workloads = self.workload.as_ref().map_or(fallback, std::slice::from_ref);
        let shape = self.shape()?;
        Ok(workloads.iter().map(|workload| workload.trace(shape, self.reads, self.seed)).collect())
    }
}

/// Replays a trace under one placement
#[derive(clap::Args)]
pub struct Args {
    /// Adaptive, Isolated, Hash, NChance, NChanceDist, SeDa, Hscc, Migrate or PgLru [default: Adaptive]
    #[arg(long)]
    placement: Option<Placement>,
    /// Fixed, NotLimited, Limited or LazyLimited. Selects PgLru
    #[arg(long)]
    repartition: Option<Repartition>,
    /// How many objects the whole ring's disks hold [default: no disks]
    #[arg(long, value_name = "OBJECTS", value_parser = from_one_to(MAX_CAPACITY))]
    disk: Option<usize>,
    #[command(flatten)]
    setup: Setup,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let policy = match (self.placement, self.repartition) {
            (placement, None) => Policy::from(placement.unwrap_or_default()),
            (None | Some(Placement::PgLru), Some(repartition)) => Policy::from(repartition),
            (Some(other), Some(_)) => {
                bail!("only PgLru has partitions: leave out --repartition, or --placement {other}")
            }
        };
        let (shape, costs) = (self.setup.shape()?, self.setup.costs);
        let Some(trace) = self.setup.traces(&[])?.pop() else {
            bail!("give --trace FILE or --workload NAME")
        };
        let (disk, members) = (self.disk.unwrap_or(0), shape.members);
        ensure!(
            !(1..members).contains(&disk),
            "--disk is the whole ring's, so {members} members need at least {members}"
        );
        let bar = progress_bar(trace.reads.len());
        let (outcome, disk_ratio) =
            replay_with_disks(&trace, shape, disk, policy, costs, |reads| bar.inc(reads));
        drop(bar);
        if self.setup.json {
            return print(&serde_json::to_string(&Report {
                outcome,
                disk_ratio: self.disk.map(|_| disk_ratio),
            })?);
        }
        print(&format!("{}\n{costs}", Ranking::new(&trace, shape, vec![outcome])))?;
        match self.disk {
            Some(_) => print(&format!(
                "Disks for {disk} objects answer {:.1}% of the reads, among those hits.",
                100.0 * disk_ratio
            )),
            None => Ok(()),
        }
    }
}

#[derive(serde::Serialize)]
struct Report {
    #[serde(flatten)]
    outcome: Outcome,
    #[serde(skip_serializing_if = "Option::is_none")]
    disk_ratio: Option<f64>,
}

/// Shows on a terminal only, and clears itself when it is dropped.
pub fn progress_bar(reads: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {human_pos} of {human_len} reads, {eta} left");
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(reads as u64).with_style(style).with_finish(ProgressFinish::AndClear)
}

/// Prints a line. A reader that has seen enough, such as `head`, is no error.
pub fn print(text: &str) -> Result<()> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
