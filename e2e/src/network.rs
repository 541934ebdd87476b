//! TCP proxies between a ring's processes, by which one of them can be cut off.
//!
//! A cut holds bytes back without closing anything, as an unplugged cable does. To refuse
//! connections would be another fault: on one machine that is proof of death.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::{fs, io};

use coopcache_coordinator::link::accept_each;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinSet, spawn_blocking};

#[derive(Default)]
pub(crate) struct Network {
    cuts: watch::Sender<Cuts>,
    proxies: JoinSet<()>,
}

/// The ports at the dialling end of a connection and at the other.
type Ports = (u16, u16);

#[derive(Default)]
struct Cuts {
    /// The address of each port whose owner is cut off, and the owner's process id.
    owners: BTreeMap<SocketAddr, u32>,
    /// The connections that those processes have dialled.
    dialled: BTreeSet<Ports>,
}

impl Network {
    /// An address that leads to `target`.
    pub async fn proxy_for(&mut self, target: SocketAddr) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("a free port");
        let address = listener.local_addr().expect("a bound port");
        let cuts = self.cuts.clone();
        self.proxies.spawn(accept_each(listener, 4096, move |tcp| {
            let cuts = cuts.clone();
            async move { relay(tcp, target, cuts).await.unwrap_or_default() }
        }));
        address
    }

    /// Stops all traffic to the port at `address`, and all that process `pid` dials.
    pub fn cut(&self, address: SocketAddr, pid: u32) {
        self.cuts.send_modify(|cuts| _ = cuts.owners.insert(address, pid));
        find_dialled(&self.cuts);
    }

    pub fn heal(&self) {
        self.cuts.send_replace(Cuts::default());
    }
}

async fn relay(mut caller: TcpStream, target: SocketAddr, cuts: watch::Sender<Cuts>) -> io::Result<()> {
    let ports = (caller.peer_addr()?.port(), caller.local_addr()?.port());
    let is_open = |cuts: &Cuts| !cuts.owners.contains_key(&target) && !cuts.dialled.contains(&ports);
    if !cuts.borrow().owners.is_empty() && is_open(&cuts.borrow()) {
        let cuts = cuts.clone();
        spawn_blocking(move || find_dialled(&cuts)).await?;
    }
    let mut callee = TcpStream::connect(target).await?;
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;
    let copy = async |mut from: ReadHalf<'_>, mut to: WriteHalf<'_>| {
        let (mut buffer, mut cuts) = (vec![0; 64 << 10], cuts.subscribe());
        loop {
            let len = from.read(&mut buffer).await.unwrap_or(0);
            cuts.wait_for(is_open).await.map(drop).map_err(io::Error::other)?;
            if len == 0 {
                return io::Result::Ok(());
            }
            to.write_all(&buffer[..len]).await?;
        }
    };
    let ((from_caller, to_caller), (from_callee, to_callee)) = (caller.split(), callee.split());
    tokio::select! {
        ended = copy(from_caller, to_callee) => ended,
        ended = copy(from_callee, to_caller) => ended,
    }
}

/// Asks Linux which connections are the cut processes'. Elsewhere a cut stops incoming calls only.
fn find_dialled(cuts: &watch::Sender<Cuts>) {
    let owners = cuts.borrow().owners.clone();
    let files = owners.values().flat_map(|pid| fs::read_dir(format!("/proc/{pid}/fd"))).flatten().flatten();
    let names = files.filter_map(|file| fs::read_link(file.path()).ok()?.into_os_string().into_string().ok());
    let sockets: BTreeSet<_> = names.collect();
    let table = fs::read_to_string("/proc/net/tcp").unwrap_or_default();
    let ports = |row: &str| {
        let mut fields = row.split_ascii_whitespace().skip(1);
        let mut port = || u16::from_str_radix(fields.next()?.rsplit(':').next()?, 16).ok();
        let ports = (port()?, port()?);
        sockets.contains(&format!("socket:[{}]", fields.nth(6)?)).then_some(ports)
    };
    let dialled: Vec<Ports> = table.lines().filter_map(ports).collect();
    cuts.send_modify(|cuts| cuts.dialled.extend(dialled.into_iter().filter(|_| cuts.owners == owners)));
}
