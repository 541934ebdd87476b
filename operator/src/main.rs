//! `coopcache-operator`.

use std::process::ExitCode;

use clap::Parser;
use coopcache_operator::resource::crd_yaml;
use coopcache_operator::{Preview, Settings};
use tracing_subscriber::EnvFilter;

/// The controller, the sidecar injector and the coordinator of coopcache. The Helm chart runs it.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Runs one replica, in a pod.
    Run(Settings),
    /// Prints the CustomResourceDefinition.
    Crd,
    /// Prints pods as they would be injected, and a cache's dedicated members.
    Preview(Preview),
}

#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Crd => crd_yaml().map(|yaml| print!("{yaml}")),
        Command::Preview(preview) => preview.render().map(|yaml| print!("{yaml}")),
        Command::Run(settings) => {
            let filter = EnvFilter::try_from_env("COOPCACHE_LOG").unwrap_or_else(|_| "info".into());
            tracing_subscriber::fmt()
                .json()
                .flatten_event(true)
                .with_span_list(false)
                .with_env_filter(filter)
                .init();
            coopcache_operator::run(settings).await
        }
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("coopcache-operator: {error:#}");
            ExitCode::FAILURE
        }
    }
}
