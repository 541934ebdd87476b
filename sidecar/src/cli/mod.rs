//! The `coopcache` command.

mod address;
mod check;
mod coordinator;
mod explain;
mod remote;
mod serve;
mod table;
mod top;
mod unflushed;

use std::io::Write;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};
use tracing::Level;
use tracing_subscriber::filter::Targets;

use crate::admin::Target;
use crate::demo;
use crate::process::{self, say};

/// Pools the memory of pods into one coherent S3 cache.
#[derive(Parser)]
#[command(name = "coopcache", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// What to log: a level, or a list such as `info,coopcache_mesh=debug` [default: info]
    #[arg(long, global = true, env = "COOPCACHE_LOG", value_name = "FILTER", value_parser = log_filter)]
    log: Option<Targets>,
}

/// `Targets` takes a misspelt level for the name of a module, and then logs nothing.
fn log_filter(text: &str) -> Result<Targets, &'static str> {
    let filter = text.parse::<Targets>().ok().filter(|it| it.default_level().is_some() || text.contains('='));
    filter.ok_or("write error, warn, info, debug or trace, or a list such as info,coopcache_mesh=debug")
}

#[derive(Subcommand)]
enum Command {
    /// Run an origin and three members on this machine, and show what they do
    Demo {
        /// Exit after the tour, instead of serving until Ctrl-C
        #[arg(long)]
        once: bool,
    },
    /// Find out which levels a store and its keys suit
    Check(check::Options),
    /// Run a cache's coordinator outside Kubernetes
    Coordinator(coordinator::Options),
    /// Run one member
    Serve(serve::Options),
    /// Show the ring as a member sees it
    Status {
        #[command(flatten)]
        member: remote::Remote,
        /// Print the member's /status as it is
        #[arg(long)]
        json: bool,
    },
    /// Watch the whole ring: hits, origin traffic, memory, disks and the hottest prefixes
    Top(top::Options),
    /// Show the rule that applies to a key, its record, and where its blocks are
    Explain {
        #[arg(value_name = "s3://BUCKET/KEY")]
        object: Target,
        #[command(flatten)]
        member: remote::Remote,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Read every object under a prefix into the cache
    Warm {
        #[arg(value_name = "s3://BUCKET/PREFIX")]
        target: Target,
        #[command(flatten)]
        member: remote::Remote,
    },
    /// Wait until the origin has every write that the ring has acknowledged
    Flush {
        /// Only the writes under this prefix
        #[arg(value_name = "s3://BUCKET/PREFIX")]
        target: Option<Target>,
        #[command(flatten)]
        member: remote::Remote,
    },
    /// List, save or discard the writes that the origin does not have
    #[command(subcommand)]
    Unflushed(unflushed::Command),
    /// Make the whole ring ask the origin again, after writes that went around the cache
    Invalidate {
        /// Only the keys under this prefix
        #[arg(value_name = "s3://BUCKET/PREFIX")]
        target: Option<Target>,
        #[command(flatten)]
        member: remote::Remote,
    },
    /// Make a member that is about to stop flush and hand over, while it still serves its app
    StepAside {
        #[command(flatten)]
        member: remote::Remote,
    },
    /// Wait until a member is serving
    Wait {
        #[command(flatten)]
        member: remote::Remote,
        /// Wait until it has also joined the ring
        #[arg(long)]
        ready: bool,
        /// Give up after this many seconds
        #[arg(long, default_value_t = 60, value_name = "SECONDS")]
        timeout: u32,
    },
    /// Give a folder, but nothing in it, to a member's user. The operator runs this on a node's folder
    #[command(hide = true)]
    OwnDisk {
        folder: PathBuf,
        #[arg(long, value_name = "UID")]
        user: u32,
    },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            writeln!(std::io::stderr(), "coopcache: {error:#}").ok();
            ExitCode::FAILURE
        }
    }
}

fn run(Cli { command, log }: Cli) -> Result<()> {
    let level = match command {
        Command::Check(_) => Level::ERROR,
        Command::Demo { .. } => Level::WARN,
        _ => Level::INFO,
    };
    process::start_logging(log.unwrap_or_else(|| Targets::new().with_default(level)));
    process::tune_allocator();
    process::raise_file_limit();
    let runtime = process::runtime(match &command {
        Command::Serve(options) => options.threads,
        Command::Demo { .. } | Command::Coordinator(_) => None,
        _ => Some(NonZeroUsize::MIN),
    })?;
    let outcome = runtime.block_on(async {
        match command {
            Command::Demo { once } => demo::run(once).await,
            Command::Check(options) => check::run(options).await,
            Command::Coordinator(options) => coordinator::run(options).await,
            Command::Serve(options) => serve::run(options).await,
            Command::Status { member, json } => member.status(json).await,
            Command::Top(options) => top::run(options).await,
            Command::Explain { object, member, json } => explain::run(&member, object, json).await,
            Command::Warm { target, member } => member.warm(&target).await,
            Command::Flush { target, member } => member.flush(&target.unwrap_or_default()).await,
            Command::Invalidate { target, member } => member.invalidate(&target.unwrap_or_default()).await,
            Command::Unflushed(command) => unflushed::run(command).await,
            Command::StepAside { member } => member.step_aside().await,
            Command::Wait { member, ready, timeout } => member.wait(ready, timeout).await,
            Command::OwnDisk { folder, user } => std::os::unix::fs::lchown(&folder, Some(user), None)
                .with_context(|| format!("cannot give {} to the user {user}", folder.display())),
        }
    });
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
