//! The `coopcache-sim` command line.

use std::process::ExitCode;

use clap::Parser;
use coopcache_sim::{compare, costs, faults, replay};

/// Runs the coopcache engine on a simulated network and clock
#[derive(Parser)]
#[command(name = "coopcache-sim", version)]
enum Command {
    Replay(replay::Args),
    Compare(compare::Args),
    Claims(compare::claims::Args),
    Faults(faults::Args),
    Costs(costs::Args),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Replay(args) => args.run(),
        Command::Compare(args) => args.run(),
        Command::Claims(args) => args.run(),
        Command::Faults(args) => args.run(),
        Command::Costs(args) => args.run(),
    };
    outcome
        .inspect_err(|error| eprintln!("error: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
