//! `coopcache coordinator`.

use std::fs::File;
use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use coopcache_mesh::spec::CacheSpec;
use tokio::signal::unix::{SignalKind, signal};

use super::address::{Advertised, socket_address};
use crate::process::{self, StopSignals};
use crate::standalone::Standalone;

/// More than any manifest that is accepted, so that a wrong path is not read to its end.
const MAX_READ: u64 = 16 << 20;

#[derive(clap::Args)]
pub struct Options {
    /// A CooperativeCache manifest, reread on SIGHUP
    #[arg(long, env = "COOPCACHE_MANIFEST", value_name = "FILE")]
    cache: PathBuf,
    /// Where members reach the coordinator
    #[arg(long, env = "COOPCACHE_COORDINATOR_LISTEN", value_name = "ADDR")]
    #[arg(default_value = "127.0.0.1:17403", value_parser = socket_address)]
    listen: SocketAddr,
    /// The folder for the ring's state, its keys and join.json
    #[arg(long, env = "COOPCACHE_STATE", value_name = "DIR")]
    state: PathBuf,
    /// The address to write in join.json [default: --listen, or this machine's name]
    #[arg(long, env = "COOPCACHE_COORDINATOR_ADVERTISE", value_name = "ADDR")]
    advertise: Option<Advertised>,
}

pub async fn run(options: Options) -> Result<()> {
    let (mut stop, mut hangup) = (StopSignals::catch()?, signal(SignalKind::hangup())?);
    let manifest = read_manifest(&options.cache)?;
    let listener = process::listen(options.listen, "--listen")?;
    let bound = listener.local_addr()?;
    let address = match options.advertise {
        Some(advertised) => advertised.with_port(bound.port()),
        None if bound.ip().is_unspecified() => format!("{}:{}", process::host_name(), bound.port()),
        None => bound.to_string(),
    };
    let mut standalone = Standalone::start(manifest, &options.state, listener, address).await?;
    let join = standalone.join_path.display().to_string();
    tracing::info!(
        cache = standalone.join.cache,
        address = standalone.join.coordinator,
        join,
        "coordinating"
    );
    loop {
        tokio::select! {
            () = stop.next() => return Ok(()),
            _ = hangup.recv() => match reread(&options.cache, &mut standalone) {
                Ok(()) => tracing::info!("reread the manifest"),
                Err(error) => tracing::error!("the spec stays as it was: {error:#}"),
            },
        }
    }
}

fn reread(path: &Path, standalone: &mut Standalone) -> Result<()> {
    let (name, spec) = read_manifest(path)?;
    let running = &standalone.join.cache;
    ensure!(
        name == *running,
        "metadata.name is {name:?}, but this is the coordinator of {running:?}. Change it back"
    );
    standalone.set_spec(spec)
}

pub(super) fn read_manifest(path: &Path) -> Result<(String, CacheSpec)> {
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(MAX_READ).read_to_end(&mut bytes)).map_err(|error| {
        anyhow!("cannot read {}: {error}. Give --cache a CooperativeCache manifest", path.display())
    })?;
    CacheSpec::from_manifest(&bytes).with_context(|| path.display().to_string())
}
