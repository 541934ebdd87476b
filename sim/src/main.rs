//! `coopcache-sim`: the real engine on a simulated network and clock.

use clap::Parser;
use coopcache_sim::{costs, faults};

/// Runs the coopcache engine on a simulated network and clock
#[derive(Parser)]
#[command(version)]
enum Command {
    Faults(faults::Args),
    Costs(costs::Args),
}

fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Faults(args) => args.run(),
        Command::Costs(args) => args.run(),
    }
}
