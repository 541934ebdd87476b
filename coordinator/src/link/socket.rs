//! The TCP connection under a link.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

const READ_LEN: usize = 96 << 10;

/// A tuned TCP stream that reads ahead, since TLS alone would ask the kernel for 4 KiB at a time.
/// It holds a buffer only while bytes are arriving, so an idle connection costs next to nothing.
pub struct Socket {
    tcp: TcpStream,
    buffer: Vec<u8>,
    consumed: usize,
}

impl Socket {
    pub fn new(tcp: TcpStream) -> Self {
        if let Err(error) = tune(&SockRef::from(&tcp)) {
            tracing::debug!(%error, "cannot tune a connection");
        }
        Self { tcp, buffer: Vec::new(), consumed: 0 }
    }
}

fn tune(socket: &SockRef<'_>) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(30)))?;
    #[cfg(target_os = "linux")]
    {
        socket.set_tcp_user_timeout(Some(Duration::from_secs(20)))?;
        // What the kernel has queued cannot be overtaken, so it gets little at a time.
        socket.set_tcp_notsent_lowat(128 << 10)?;
    }
    Ok(())
}

impl AsyncRead for Socket {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Self { tcp, buffer, consumed } = self.get_mut();
        if *consumed == buffer.len() {
            (*buffer, *consumed) = (Vec::new(), 0);
            ready!(tcp.poll_read_ready(cx))?;
            buffer.reserve_exact(READ_LEN);
            let read = tokio_util::io::poll_read_buf(Pin::new(tcp), cx, buffer);
            if read.is_pending() {
                *buffer = Vec::new();
            }
            ready!(read)?;
        }
        let end = buffer.len().min(*consumed + out.remaining());
        out.put_slice(&buffer[*consumed..end]);
        *consumed = end;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.tcp).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.tcp).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_shutdown(cx)
    }
}
