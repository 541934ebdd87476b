//! Tells an app that reads slowly from one that has stopped.
//!
//! A socket becomes writable only once much of its buffer is free, and TCP reports the reader's progress
//! in steps of up to megabytes. Both ends are on loopback, though, so the kernel's table has both queues.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;

use tokio::net::TcpStream;
use tokio::sync::Mutex;

/// The bytes that have been written to `socket` and that its app has not read, if the system tells.
pub async fn unread(socket: &TcpStream) -> Option<u64> {
    // Hundreds of apps may stall together, and each would take a thread.
    static TURN: Mutex<()> = Mutex::const_new(());
    let (ours, theirs) = (socket.local_addr().ok()?, socket.peer_addr().ok()?);
    let _turn = TURN.lock().await;
    tokio::task::spawn_blocking(move || queued(ours, theirs)).await.ok()
}

fn queued(ours: SocketAddr, theirs: SocketAddr) -> u64 {
    // An app may reach an IPv4 port from an IPv6 socket.
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].into_iter().filter_map(|table| File::open(table).ok());
    let rows = tables.flat_map(|table| BufReader::new(table).lines().map_while(Result::ok));
    let share = |row: String| {
        // The columns are `number: address:port address:port state unsent:unread`, in hexadecimal.
        let mut cells = row.split_ascii_whitespace().skip(1);
        let mut port = || u16::from_str_radix(cells.next()?.split_once(':')?.1, 16).ok();
        let ports = (port()?, port()?);
        let (unsent, unread) = cells.nth(1)?.split_once(':')?;
        let queue = match ports {
            _ if ports == (ours.port(), theirs.port()) => unsent,
            _ if ports == (theirs.port(), ours.port()) => unread,
            _ => return None,
        };
        u64::from_str_radix(queue, 16).ok()
    };
    rows.filter_map(share).sum()
}
