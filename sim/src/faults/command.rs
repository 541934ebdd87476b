//! `coopcache-sim faults`.

use std::fmt;
use std::num::NonZeroUsize;
use std::time::Instant;

use anyhow::{Context, bail};
use clap::ValueEnum;
use coopcache_mesh::host::Safeguard;
use coopcache_mesh::spec::Coherence;
use indicatif::ProgressBar;
use tracing::Level;
use tracing_subscriber::fmt::format::Writer;

use super::{Family, Summary, run_seeds};
use crate::world::running;

/// Runs rings under random faults, and checks what their apps saw
#[derive(clap::Args)]
pub struct Args {
    /// How many seeds to run in each coherence mode, or in all with --write-back
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: u64,
    /// The first seed
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// Run this one seed and print its events
    #[arg(long, conflicts_with_all = ["seeds", "from"])]
    seed: Option<u64>,
    /// Start every ring in this mode
    #[arg(long)]
    coherence: Option<Coherence>,
    /// Delay writes, at levels A, B and C, under every repartition and under Adaptive
    #[arg(long)]
    write_back: bool,
    /// Take a safeguard out, to see the checker notice
    #[arg(long)]
    without: Option<Omission>,
    /// Stop after this many failures
    #[arg(long, default_value = "5")]
    max_failures: NonZeroUsize,
    /// Threads to run on [default: one for each core]
    #[arg(long)]
    threads: Option<NonZeroUsize>,
    /// Print every counter and crash site, or with --seed every message
    #[arg(long, short)]
    verbose: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Omission {
    Recall,
    LeaseExpiry,
    ViewChangeWait,
    UncertainState,
    ParityUpdate,
    FlushCondition,
    ListingRecall,
}

impl From<Omission> for Safeguard {
    fn from(omission: Omission) -> Self {
        match omission {
            Omission::Recall => Self::Recall,
            Omission::LeaseExpiry => Self::LeaseExpiry,
            Omission::ViewChangeWait => Self::ViewChangeWait,
            Omission::UncertainState => Self::UncertainState,
            Omission::ParityUpdate => Self::ParityUpdate,
            Omission::FlushCondition => Self::FlushCondition,
            Omission::ListingRecall => Self::ListingRecall,
        }
    }
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let (first, count) = self.seed.map_or((self.from, self.seeds), |seed| (seed, 1));
        let seeds =
            first..first.checked_add(count).filter(|&end| end < u64::MAX / 2).context("seeds end at 2^63")?;
        let threads = self.threads.or(std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
        if self.seed.is_some() {
            log_events(if self.verbose { Level::TRACE } else { Level::DEBUG });
        } else {
            // A panic is a seed's failure, and is reported as that.
            std::panic::set_hook(Box::new(|_| {}));
        }
        let modes = match self.coherence {
            None if !self.write_back => Coherence::ALL.map(Some).to_vec(),
            chosen => vec![chosen],
        };
        let mut failures = 0;
        for coherence in modes {
            let family =
                Family { coherence, write_back: self.write_back, without: self.without.map(Into::into) };
            let progress = if count > 1 { ProgressBar::new(count) } else { ProgressBar::hidden() };
            let start = Instant::now();
            let summary = run_seeds(family, seeds.clone(), threads.min(256), self.max_failures.get(), || {
                progress.inc(1)
            });
            progress.finish_and_clear();
            println!(
                "{}: {} seeds passed and {} failed in {:.0?}; {} requests checked, in {} combinations",
                coherence.map_or("write-back", Coherence::name),
                summary.passed,
                summary.failures.len(),
                start.elapsed(),
                summary.requests,
                summary.combinations.len(),
            );
            if self.seed.is_none() {
                self.print_coverage(&summary);
            }
            for (seed, failure) in &summary.failures {
                println!("  {failure}\n    replay: {}", self.replay_command(coherence, *seed));
            }
            failures += summary.failures.len();
        }
        if failures > 0 {
            bail!("{failures} seeds failed");
        }
        Ok(())
    }

    fn print_coverage(&self, summary: &Summary) {
        let (reached, idle): (Vec<_>, Vec<_>) = summary.counters.iter().partition(|(_, count)| **count > 0);
        println!("  {} counters were reached, and {} were not", reached.len(), idle.len());
        let spared = summary.steps_spared();
        println!("  processes crashed at {} steps, and never at {}", summary.crashes.len(), spared.len());
        if self.verbose {
            summary.counters.iter().for_each(|(name, count)| println!("  {count:>12} {name}"));
            summary.crashes.iter().for_each(|(step, count)| println!("  {count:>12} crashes at {step}"));
            spared.iter().for_each(|step| println!("  {:>12} crashes at {step}", 0));
        }
    }

    fn replay_command(&self, coherence: Option<Coherence>, seed: u64) -> String {
        let omission = self.without.and_then(|omission| omission.to_possible_value());
        let options = [
            coherence.map(|mode| format!(" --coherence {mode}")),
            self.write_back.then(|| " --write-back".to_owned()),
            omission.map(|value| format!(" --without {}", value.get_name())),
        ];
        format!("coopcache-sim faults --seed {seed}{}", options.into_iter().flatten().collect::<String>())
    }
}

/// Prints the world's events and the members' logs, each with the true time and its process.
fn log_events(level: Level) {
    let stamp: fn(&mut Writer<'_>) -> fmt::Result = |writer| {
        let (now, pid) = running();
        write!(writer, "{:10.6} [{pid}]", now.as_secs_f64())
    };
    let subscriber = tracing_subscriber::fmt().with_max_level(level).with_ansi(false).with_timer(stamp);
    subscriber.with_level(false).with_target(false).try_init().ok();
}
