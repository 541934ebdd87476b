//! TCP proxies between a ring's processes, by which one of them can be cut off.
//!
//! A cut holds bytes back without closing anything, as an unplugged cable does. To refuse
//! connections would be another fault: on one machine that is proof of death.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::LazyLock;
use std::{fs, io};

use coopcache_coordinator::link::accept_each;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

#[derive(Default)]
pub(crate) struct Network {
    /// The address of each port whose owner is cut off, and the owner's process id.
    cut: watch::Sender<BTreeMap<SocketAddr, u32>>,
    proxies: JoinSet<()>,
}

impl Network {
    /// An address that leads to `target`.
    pub async fn proxy_for(&mut self, target: SocketAddr) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("a free port");
        let address = listener.local_addr().expect("a bound port");
        let cut = self.cut.subscribe();
        self.proxies.spawn(accept_each(listener, 4096, move |tcp| {
            let cut = cut.clone();
            async move { relay(tcp, target, cut).await.unwrap_or_default() }
        }));
        address
    }

    /// Stops all traffic to the port at `address`, and all that process `pid` has dialled.
    pub fn cut(&self, address: SocketAddr, pid: u32) {
        self.cut.send_modify(|cut| _ = cut.insert(address, pid));
    }

    pub fn heal(&self) {
        self.cut.send_modify(BTreeMap::clear);
    }
}

type Cut = watch::Receiver<BTreeMap<SocketAddr, u32>>;

async fn relay(mut caller: TcpStream, target: SocketAddr, cut: Cut) -> io::Result<()> {
    let ends = (caller.peer_addr()?, caller.local_addr()?);
    let socket = LazyLock::new(|| socket_name(ends.0, ends.1));
    let is_open = |cut: &BTreeMap<SocketAddr, u32>| {
        !cut.iter().any(|(&address, &pid)| address == target || holds(pid, socket.as_deref()))
    };
    let mut callee = TcpStream::connect(target).await?;
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;
    let copy = async |mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, mut cut: Cut| {
        let mut buffer = vec![0; 64 << 10];
        cut.mark_changed();
        loop {
            let len = from.read(&mut buffer).await.unwrap_or(0);
            if cut.has_changed().unwrap_or(true) {
                cut.wait_for(is_open).await.map(drop).map_err(io::Error::other)?;
            }
            if len == 0 {
                return io::Result::Ok(());
            }
            to.write_all(&buffer[..len]).await?;
        }
    };
    let ((from_caller, to_caller), (from_callee, to_callee)) = (caller.split(), callee.split());
    tokio::select! {
        ended = copy(from_caller, to_callee, cut.clone()) => ended,
        ended = copy(from_callee, to_caller, cut.clone()) => ended,
    }
}

/// What Linux calls the dialling end of a connection. Elsewhere a cut stops incoming calls only.
fn socket_name(from: SocketAddr, to: SocketAddr) -> Option<String> {
    let table = fs::read_to_string("/proc/net/tcp").ok()?;
    let [from, to] = [from, to].map(|address| format!(":{:04X}", address.port()));
    table.lines().filter(|row| row.contains(&from)).find_map(|row| {
        let fields: Vec<_> = row.split_whitespace().collect();
        (fields[1].ends_with(&from) && fields[2].ends_with(&to)).then(|| format!("socket:[{}]", fields[9]))
    })
}

fn holds(pid: u32, socket: Option<&str>) -> bool {
    let files = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    files.filter_map(|file| fs::read_link(file.path()).ok()).any(|name| name.to_str() == socket)
}
