//! `coopcache-operator`.

use std::process::ExitCode;

use clap::Parser;
use coopcache_operator::Settings;
use coopcache_operator::resource::crd_yaml;
use tracing_subscriber::EnvFilter;

/// The controller, the sidecar injector and the coordinator of coopcache. The Helm chart runs it.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Runs one replica, in a pod.
    Run(Settings),
    /// Prints the CustomResourceDefinition.
    Crd,
}

#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Crd => crd_yaml().map(|yaml| print!("{yaml}")),
        Command::Run(settings) => {
            let filter = EnvFilter::try_from_env("COOPCACHE_LOG").unwrap_or_else(|_| "info".into());
            tracing_subscriber::fmt().json().flatten_event(true).with_env_filter(filter).init();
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
