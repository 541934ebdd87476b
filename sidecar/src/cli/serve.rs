//! `coopcache serve`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use aws_lc_rs::digest::{SHA256, digest};
use clap::builder::{BoolishValueParser, NonEmptyStringValueParser};
use coopcache_coordinator::client::{Invitation, Token};
use coopcache_mesh::PodId;
use coopcache_mesh::disk::{SIZES, Volume};
use coopcache_mesh::spec::{CacheSpec, Quantity};
use coopcache_mesh::view::{MAX_ZONE_NAME, Role, is_zone_name};
use tokio::time::Instant;

use super::address::{Advertised, socket_address};
use crate::disk::FolderVolume;
use crate::memo::Memo;
use crate::origin::Settings;
use crate::process::{self, StopSignals};
use crate::recorder::Recorder;
use crate::sidecar::{Setup, Sidecar};
use crate::standalone::JoinFile;

const PEER_PORT: u16 = 17401;
const ADMIN_PORT: u16 = 17402;

#[derive(clap::Args)]
pub struct Options {
    /// The join.json that `coopcache coordinator` wrote. An injected pod has variables instead
    #[arg(long, env = "COOPCACHE_JOIN", value_name = "FILE")]
    join: Option<PathBuf>,
    /// The S3 port, which must be on loopback
    #[arg(long, env = "COOPCACHE_LISTEN", value_name = "ADDR")]
    #[arg(default_value = "127.0.0.1:17400", value_parser = socket_address)]
    listen: SocketAddr,
    /// The port for other members [default: 127.0.0.1:17401, or all addresses in a pod]
    #[arg(long, env = "COOPCACHE_PEER", value_name = "ADDR", value_parser = socket_address)]
    peer: Option<SocketAddr>,
    /// The port for metrics, health and commands [default: 127.0.0.1:17402, or all addresses in a pod]
    #[arg(long, env = "COOPCACHE_ADMIN", value_name = "ADDR", value_parser = socket_address)]
    admin: Option<SocketAddr>,
    /// Where other members reach --peer: HOST:PORT, or an IP address alone
    #[arg(long, env = "COOPCACHE_ADVERTISE", value_name = "ADDR")]
    advertise: Option<Advertised>,
    /// Members with the same node are taken to fail together [default: this machine's name]
    #[arg(long, env = "COOPCACHE_NODE", value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    node: Option<String>,
    /// This member's zone. In a cluster it is its node's topology.kubernetes.io/zone [default: none]
    #[arg(long, env = "COOPCACHE_ZONE", value_name = "NAME", value_parser = zone)]
    zone: Option<Box<str>>,
    /// This member's budget for cached data, such as 512Mi [default: the spec's]
    #[arg(long, env = "COOPCACHE_MEMORY", value_name = "SIZE")]
    memory: Option<Quantity>,
    /// Keep blocks in this folder too, where they outlast a restart. Only one process may hold it
    #[arg(long, env = "COOPCACHE_DISK", value_name = "DIR", requires = "disk_size")]
    disk: Option<PathBuf>,
    /// The most that the files in --disk may take, such as 100Gi
    #[arg(long, env = "COOPCACHE_DISK_SIZE", value_name = "SIZE", requires = "disk", value_parser = disk_size)]
    disk_size: Option<Quantity>,
    /// `home`, or `client` to use the ring without holding a share of it
    #[arg(long, env = "COOPCACHE_ROLE", default_value = "home", value_parser = role)]
    role: Role,
    /// The time between SIGTERM and SIGKILL
    #[arg(long, env = "COOPCACHE_GRACE", value_name = "SECONDS", default_value_t = 30)]
    grace: u32,
    /// After SIGTERM, keep serving until the app has gone quiet
    #[arg(long, env = "COOPCACHE_LINGER", value_parser = BoolishValueParser::new())]
    linger: bool,
    /// Note the newest spec here, for a restart while the coordinator is away
    #[arg(long, env = "COOPCACHE_MEMO", value_name = "FILE")]
    memo: Option<PathBuf>,
    /// Threads that serve requests [default: the CPU limit, up to 16]
    #[arg(long, env = "COOPCACHE_THREADS", value_name = "N")]
    pub threads: Option<NonZeroUsize>,
    /// Record the app's requests for `coopcache-sim replay`, gzipped if FILE ends in .gz
    #[arg(long, env = "COOPCACHE_RECORD_TRACE", value_name = "FILE")]
    record_trace: Option<PathBuf>,
}

fn role(text: &str) -> Result<Role, &'static str> {
    match text {
        "home" => Ok(Role::Home),
        "client" => Ok(Role::Client),
        _ => Err("write `home` or `client`"),
    }
}

fn zone(text: &str) -> Result<Box<str>, String> {
    let fix = || format!("use 1 to {MAX_ZONE_NAME} letters, digits, '-', '_' and '.', as in us-east-1a");
    is_zone_name(text).then(|| text.into()).ok_or_else(fix)
}

fn disk_size(text: &str) -> Result<Quantity, String> {
    let size: Quantity = text.parse().map_err(|error| format!("{error}"))?;
    let out_of_range = || format!("it is out of range: use {} to {}", SIZES.start(), SIZES.end());
    SIZES.contains(&size).then_some(size).ok_or_else(out_of_range)
}

pub async fn run(options: Options) -> Result<()> {
    let mut signals = StopSignals::catch()?;
    let mut setup = prepare(&options)?;
    let recorder = options.record_trace.map(|path| Recorder::create(&path, setup.pod)).transpose()?;
    setup.on_access = recorder.as_ref().map(Recorder::hook);
    let (s3, peer, admin) = (setup.s3.local_addr()?, setup.peer.local_addr()?, setup.admin.local_addr()?);
    let grace = setup.grace;
    let sidecar = Sidecar::start_in(options.zone.map(String::from), setup)?;
    tracing::info!(member = %sidecar.member().host().id, %s3, %peer, %admin, "serving");
    tokio::spawn(crate::heap::keep_within_budget(sidecar.member().clone()));

    signals.next().await;
    tracing::info!("leaving");
    let now = Instant::now();
    let leave = async {
        if options.linger {
            sidecar.linger().await;
        }
        sidecar.stop(now + grace.mul_f64(0.95)).await
    };
    let outcome = tokio::select! {
        left = leave => left,
        () = signals.interrupt() => Err(anyhow!("interrupted before the member had left the ring")),
    };
    recorder.into_iter().for_each(Recorder::finish);
    outcome
}

fn prepare(options: &Options) -> Result<Setup> {
    ensure!(
        options.listen.ip().is_loopback(),
        "--listen {} is not a loopback address. The S3 port checks no credentials, so it serves this machine \
         alone: use 127.0.0.1:{}",
        options.listen,
        options.listen.port()
    );
    let (invitation, spec, pod) = match &options.join {
        Some(path) => JoinFile::read(path).map(|file| (file.invitation(), file.spec, None))?,
        None => from_pod()?,
    };
    let memory = CacheSpec { memory: options.memory.or(spec.memory), ..spec.clone() };
    memory.validate().context("--memory does not suit the spec")?;

    let default_ip: IpAddr =
        if pod.is_some() { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::LOCALHOST.into() };
    let s3 = process::listen(options.listen, "--listen")?;
    let peer = process::listen(options.peer.unwrap_or((default_ip, PEER_PORT).into()), "--peer")?;
    let admin = process::listen(options.admin.unwrap_or((default_ip, ADMIN_PORT).into()), "--admin")?;
    let bound = peer.local_addr()?;
    let address = match options.advertise.clone() {
        Some(advertised) => advertised.with_port(bound.port()),
        None if bound.ip().is_unspecified() => {
            SocketAddr::new(ip_towards(&invitation)?, bound.port()).to_string()
        }
        None => bound.to_string(),
    };
    let place = if bound.ip().is_unspecified() { address.clone() } else { bound.to_string() };
    let disk = options.disk.as_deref().zip(options.disk_size);
    let disk = disk.map(|(path, size)| FolderVolume::open(path, size.0, &invitation.cache)).transpose()?;
    Ok(Setup {
        disk: disk.map(|disk| Arc::new(disk) as Arc<dyn Volume>),
        invitation,
        spec,
        pod: pod.unwrap_or_else(|| pod_at(&place)),
        address,
        node: options.node.clone().unwrap_or_else(process::host_name),
        role: options.role,
        memory: memory.memory(),
        grace: Duration::from_secs(options.grace.into()),
        memo: options.memo.clone().map(Memo::at),
        origin: Settings::from_env(),
        on_access: None,
        s3,
        peer,
        admin,
    })
}

/// What the injector put in the container's environment.
fn from_pod() -> Result<(Invitation, CacheSpec, Option<PodId>)> {
    let Ok(coordinator) = std::env::var("COOPCACHE_COORDINATOR") else {
        bail!("there is no cache to join. Give --join the join.json that `coopcache coordinator` writes");
    };
    let variable = |name| {
        std::env::var(name)
            .map_err(|_| anyhow!("{name} is not set. Recreate the pod, so that it is injected again"))
    };
    let invitation = Invitation {
        coordinator,
        cache: variable("COOPCACHE_CACHE")?,
        bundle: variable("COOPCACHE_CA")?,
        token: Token::File(variable("COOPCACHE_TOKEN_FILE")?.into()),
    };
    // Unknown fields pass, since a newer operator may have written it.
    let spec =
        serde_json::from_str(&variable("COOPCACHE_SPEC")?).context("COOPCACHE_SPEC is not a spec in JSON")?;
    let pod =
        PodId::parse(&variable("COOPCACHE_POD_UID")?).context("COOPCACHE_POD_UID is not a pod's UID")?;
    Ok((invitation, spec, Some(pod)))
}

/// One process at a time can hold a port, so a member that finds its port free succeeds the last.
fn pod_at(address: &str) -> PodId {
    let digest = digest(&SHA256, format!("{} {address}", process::host_name()).as_bytes());
    PodId(digest.as_ref()[..16].iter().fold(0, |id, &byte| id << 8 | u128::from(byte)))
}

/// This machine's address on the route to the coordinator. Connecting a UDP socket sends nothing.
fn ip_towards(invitation: &Invitation) -> Result<IpAddr> {
    let from = |any: IpAddr| {
        let socket = UdpSocket::bind((any, 0))?;
        socket.connect(&invitation.coordinator)?;
        socket.local_addr().map(|address| address.ip())
    };
    from(Ipv4Addr::UNSPECIFIED.into()).or_else(|_| from(Ipv6Addr::UNSPECIFIED.into())).map_err(|error| {
        anyhow!("cannot tell where peers reach this member: {error}. Say so with --advertise")
    })
}
