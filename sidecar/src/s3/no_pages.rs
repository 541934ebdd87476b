//! Stands in for `pages` where there is no `memfd`: every block is sent from the heap.

use std::io;

use coopcache_mesh::{Content, Member};
use tokio::net::TcpStream;

pub fn note_hit(_: &Member, _: &Content, _index: u32, _len: usize) {}

pub fn holds(_: &[u8]) -> bool {
    false
}

pub fn send(_: &TcpStream, _head: &[u8], _body: &[u8]) -> Option<io::Result<usize>> {
    None
}
