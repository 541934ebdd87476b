//! Measures coopcache beside nginx, Varnish and the origin itself, all on loopback.
//!
//! Contenders take turns within each round, so that whatever else the machine does falls on all of
//! them alike. `docs/performance.md` describes the scenarios.

// Depending on the simulator would switch its features on in the program that is measured.
#[path = "../../../../sim/src/compare/canvas.rs"]
mod canvas;
mod cold;
mod disk;
mod hits;
mod hub;
mod idle;
mod jobs;
mod listings;
mod machine;
mod peers;
mod readers;
mod report;
mod rig;
mod writes;
mod wrk;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use coopcache_e2e::hub::Stock;
use coopcache_e2e::program_under_test;

use crate::canvas::Canvas;
use crate::report::Table;
use crate::rig::Rig;

/// Measures coopcache beside nginx, Varnish and the origin itself
///
/// Prints medians as Markdown tables, each followed by its goals. Needs Linux.
#[derive(Parser)]
struct Options {
    /// What to measure [default: all, with `trace` and `baseline` if their options are given]
    scenarios: Vec<Scenario>,
    /// Shorter runs over less data
    #[arg(long)]
    quick: bool,
    /// A CSV file of `client,op,key,size`, plain or gzipped, for the scenario `trace`
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Another build of `coopcache`, such as the last release, for the scenario `baseline`
    #[arg(long, value_name = "PROGRAM")]
    baseline: Option<PathBuf>,
    /// Draw the first column of each table into this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// The build of `coopcache` to measure, as members and coordinator [default: this tree's]
    #[arg(long, value_name = "PROGRAM")]
    program: Option<PathBuf>,
    #[command(flatten)]
    jobs: jobs::Options,
    /// Be one of the relays that `jobs` compares with
    #[arg(long, hide = true, num_args = 3, value_names = ["MODE", "LISTEN", "UPSTREAM"])]
    relay: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Scenario {
    /// Real clients, direct and through a ring, cold and warm
    Jobs,
    /// What disks cost real clients when cold, and save them after a restart
    DiskJobs,
    /// One cold Hugging Face client, direct and through a ring
    Hub,
    /// Eight Hugging Face clients share a slow hub
    HubCrowd,
    /// A member's memory while a Hugging Face client fetches 10 GiB
    HubMemory,
    /// Hits from disk, beside fio and nginx
    DiskHits,
    /// A start and a hit with a million blocks on disk
    DiskIndex,
    /// Local hits, beside nginx and Varnish
    Local,
    /// Remote hits, beside two tiers of nginx
    Remote,
    /// Small remote hits among large ones
    Mixed,
    /// Hits with ten times the objects
    Scale,
    /// Local hits with 64 rules, beside none
    Rules,
    /// Eight members list 100,000 keys
    Listings,
    /// Cold reads of large objects: whole, in order and at random
    Readahead,
    /// What a cold small read costs
    Miss,
    /// Cold small reads from an origin that sometimes stalls
    Hedging,
    /// Four workers make three shuffled passes over a data set
    Epochs,
    /// Four DuckDB readers query Parquet files
    Duckdb,
    /// A sidecar's start, and its footprint when idle
    Idle,
    /// PUTs at each level of fault tolerance
    Writes,
    /// The origin writes that each level saves on a trace
    Trace,
    /// Local and remote hits, beside another build of coopcache
    Baseline,
}

impl Scenario {
    fn tools(self) -> &'static [&'static str] {
        match self {
            Self::Local => &["wrk", "nginx", "varnishd"],
            Self::Remote | Self::Mixed => &["wrk", "nginx"],
            Self::Scale | Self::Rules | Self::Baseline => &["wrk"],
            Self::Listings => &["s5cmd", "python"],
            Self::Jobs | Self::DiskJobs => &["python"],
            Self::DiskHits => &["wrk", "nginx", "fio"],
            Self::Epochs => &["nginx"],
            Self::Duckdb => &["nginx", "python"],
            _ => &[],
        }
    }

    async fn run(
        self,
        rig: &Rig,
        trace: &[writes::Request],
        baseline: &Path,
        jobs: &jobs::Options,
        canvas: &mut Canvas,
    ) -> Vec<Table> {
        match self {
            Self::Jobs => {
                jobs::run(rig, jobs, canvas).await;
                Vec::new()
            }
            Self::DiskJobs => jobs::with_disks(rig, jobs).await,
            Self::Hub => hub::one_client(rig).await,
            Self::HubCrowd => vec![hub::eight_clients(rig).await],
            Self::HubMemory => vec![hub::memory(rig).await],
            Self::DiskHits => disk::hits(rig).await,
            Self::DiskIndex => vec![disk::index(rig).await],
            Self::Local => hits::local(rig).await,
            Self::Remote => hits::remote(rig).await,
            Self::Mixed => vec![hits::mixed(rig).await],
            Self::Scale => vec![hits::scale(rig).await],
            Self::Rules => vec![hits::rules(rig).await],
            Self::Listings => listings::listings(rig).await,
            Self::Readahead => cold::readahead(rig).await,
            Self::Miss => vec![cold::miss(rig).await],
            Self::Hedging => vec![cold::hedging(rig).await],
            Self::Epochs => vec![readers::epochs(rig).await],
            Self::Duckdb => vec![readers::duckdb(rig).await],
            Self::Idle => vec![idle::idle(rig).await],
            Self::Writes => vec![writes::puts(rig).await],
            Self::Trace => vec![writes::replay(rig, trace).await],
            Self::Baseline => hits::baseline(rig, baseline).await,
        }
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let Options { mut scenarios, quick, trace, baseline, chart, program, jobs, relay } = Options::parse();
    if let [mode, address, upstream] = &relay[..] {
        return jobs::relay::serve(mode, address, upstream).await;
    }
    ensure!(!cfg!(debug_assertions), "this build is not optimised: add --release");
    if scenarios.is_empty() {
        scenarios = Scenario::value_variants().to_vec();
        scenarios.retain(|&scenario| scenario != Scenario::Trace || trace.is_some());
        scenarios.retain(|&scenario| scenario != Scenario::Baseline || baseline.is_some());
    }
    ensure!(
        baseline.is_some() || !scenarios.contains(&Scenario::Baseline),
        "`baseline` needs --baseline PROGRAM"
    );
    let baseline =
        baseline.as_deref().map(|path| find_program("--baseline", path)).transpose()?.unwrap_or_default();
    ensure!(trace.is_some() || !scenarios.contains(&Scenario::Trace), "`trace` needs --trace FILE");
    let trace = trace.as_deref().map(writes::read_trace).transpose()?.unwrap_or_default();
    scenarios.iter().flat_map(|scenario| scenario.tools()).try_for_each(|tool| machine::require(tool))?;
    ensure!(
        Stock::is_installed()
            || !scenarios
                .iter()
                .any(|it| matches!(it, Scenario::Hub | Scenario::HubCrowd | Scenario::HubMemory)),
        "the hub's scenarios need huggingface_hub: run the benchmark through .ci/hub-clients"
    );
    let cores = machine::Cores::choose()?;
    let program = match program {
        Some(path) => find_program("--program", &path)?,
        None => build_coopcache().map(|()| program_under_test())?,
    };

    let hardware = machine::describe();
    println!("{hardware}\n");
    let (mut tables, mut canvas) = (Vec::new(), Canvas::default());
    for scenario in scenarios {
        let rig = Rig::new(cores, quick, program.clone()).await;
        for table in scenario.run(&rig, &trace, &baseline, &jobs, &mut canvas).await {
            println!("{table}\nLoad average: {}\n", machine::load_average());
            tables.push(table);
        }
    }
    if let Some(path) = chart {
        fs::write(&path, report::chart(canvas, &tables, &hardware))
            .with_context(|| format!("cannot write the chart {}", path.display()))?;
    }
    Ok(())
}

/// An absolute path, since each ring runs in a folder of its own.
fn find_program(flag: &str, path: &Path) -> Result<PathBuf> {
    ensure!(path.is_file(), "{flag} {} is not a file: name a built coopcache", path.display());
    Ok(std::path::absolute(path)?)
}

/// `cargo run` builds this program alone, and would leave an old coopcache to be measured.
fn build_coopcache() -> Result<()> {
    let (Some(cargo), None) = (env::var_os("CARGO"), env::var_os("COOPCACHE_BIN")) else { return Ok(()) };
    let arguments = ["build", "--release", "--package=coopcache-e2e", "--bin=coopcache-under-test"];
    let status = Command::new(cargo).args(arguments).status().context("cannot run cargo")?;
    ensure!(status.success(), "cannot build coopcache: fix that, or name a build in COOPCACHE_BIN");
    Ok(())
}
