//! Hands a socket pages that are mapped, by way of a pipe.
//!
//! `sendfile` looks each page of a file in memory up by its offset, which is a third of what a large
//! hit costs. `vmsplice` reads them off the page table.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;

use rustix::io::Errno;
use rustix::pipe::{IoSliceRaw, PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice, vmsplice};
use tokio::net::TcpStream;

/// All of a user's pipes on a node share 64 MiB.
const PIPE_LEN: usize = 256 << 10;

thread_local! {
    /// `None` once the system has refused, as some seccomp profiles do.
    static PIPE: RefCell<Option<Pipe>> = RefCell::new(Pipe::new().ok());
}

/// Empty between calls.
struct Pipe {
    exit: OwnedFd,
    entrance: OwnedFd,
    /// Takes what the socket does not.
    sink: File,
}

/// Sends what the socket takes of `pages`, which must never change. `None` if it cannot be done this way.
pub fn send(socket: &TcpStream, pages: &[u8]) -> Option<io::Result<usize>> {
    PIPE.with_borrow_mut(|slot| {
        let (pipe, mut sent) = (slot.take()?, 0);
        let outcome = loop {
            let Ok(filled @ 1..) = pipe.fill(&pages[sent..]) else { return (sent > 0).then_some(Ok(sent)) };
            let more = if sent + filled < pages.len() { SpliceFlags::MORE } else { SpliceFlags::empty() };
            let taken = splice(&pipe.exit, None, socket, None, filled, SpliceFlags::NONBLOCK | more);
            let left = filled - taken.unwrap_or(0);
            sent += filled - left;
            if left > 0 || sent == pages.len() {
                *slot = pipe.discard(left);
                break taken;
            }
        };
        Some(match outcome {
            Ok(_) | Err(Errno::AGAIN) => Ok(sent),
            Err(error) => Err(error.into()),
        })
    })
}

impl Pipe {
    fn new() -> io::Result<Self> {
        let (exit, entrance) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
        fcntl_setpipe_size(&entrance, PIPE_LEN)?;
        Ok(Self { exit, entrance, sink: File::options().write(true).open("/dev/null")? })
    }

    #[expect(unsafe_code, reason = "the call writes to its buffers when given a pipe's other end")]
    fn fill(&self, pages: &[u8]) -> Result<usize, Errno> {
        // SAFETY: this is the end that takes bytes, so the buffer is only read.
        unsafe { vmsplice(&self.entrance, &[IoSliceRaw::from_slice(pages)], SpliceFlags::NONBLOCK) }
    }

    /// The pipe, if it is empty now. Bytes that were left in it would go to another app.
    fn discard(self, len: usize) -> Option<Self> {
        let discard = || splice(&self.exit, None, &self.sink, None, len, SpliceFlags::NONBLOCK);
        (len == 0 || discard() == Ok(len)).then_some(self)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn what_a_full_socket_leaves_does_not_reach_the_next() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        for (byte, len, fits) in [(1, 32 << 20, false), (2, 10_000, true)] {
            let mut app = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
            let (socket, pages) = (listener.accept().await.unwrap().0, vec![byte; len]);
            let sent = send(&socket, &pages).expect("vmsplice is allowed").unwrap();
            assert_eq!(sent == len, fits);
            drop(socket);
            let mut received = Vec::new();
            app.read_to_end(&mut received).await.unwrap();
            assert!(received == pages[..sent]);
        }
    }
}
