//! Opens the connections that the pools hold, straight or through a proxy.

use std::error::Error;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::BoxFuture;
use http::Uri;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use tokio::net::TcpStream;
use tower_service::Service;

use super::proxy::Proxy;
use super::settings::Settings;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// For a proxy to say whether it has reached the origin.
const TUNNEL_TIMEOUT: Duration = Duration::from_secs(7);

type Failure = Box<dyn Error + Send + Sync>;
type Stream = MaybeHttpsStream<TokioIo<TcpStream>>;

/// Gives a stream on which to speak to the origin, with or without TLS.
#[derive(Clone)]
pub(super) struct Connector {
    tcp: HttpConnector,
    /// For a proxy that itself speaks TLS.
    tls: Arc<ClientConfig>,
    settings: Arc<Settings>,
}

impl Connector {
    pub fn new(tls: Arc<ClientConfig>, settings: Arc<Settings>) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        Self { tcp, tls, settings }
    }

    async fn connect(mut self, url: Uri) -> Result<Link, Failure> {
        let Some(proxy) = Proxy::choose(&self.settings, &url)? else {
            return Ok(Link::new(self.tcp.call(url).await?.into(), false));
        };
        let mut to_proxy = HttpsConnector::from((self.tcp, self.tls));
        if url.scheme_str() != Some("https") {
            return Ok(Link::new(to_proxy.call(proxy.uri).await?, true));
        }
        let mut tunnel =
            proxy.authorization.into_iter().fold(Tunnel::new(proxy.uri, to_proxy), Tunnel::with_auth);
        let opened = tokio::time::timeout(TUNNEL_TIMEOUT, tunnel.call(url)).await;
        Ok(Link::new(opened.map_err(|_| "tunnel error: the proxy is silent")??, false))
    }
}

impl Service<Uri> for Connector {
    type Response = Link;
    type Error = Failure;
    type Future = BoxFuture<'static, Result<Link, Failure>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, url: Uri) -> Self::Future {
        Box::pin(self.clone().connect(url))
    }
}

pub(super) struct Link {
    stream: Stream,
    /// A proxy reads the requests, so they carry whole URLs.
    is_proxied: bool,
}

impl Link {
    fn new(stream: Stream, is_proxied: bool) -> Self {
        #[cfg(target_os = "linux")]
        if let MaybeHttpsStream::Http(tcp) = &stream {
            bound_receive_buffer(tcp.inner());
        }
        Self { stream, is_proxied }
    }
}

/// The mesh charges 512 KiB for each open request, but the kernel would let one that is not being read
/// grow to megabytes. A near origin is as fast with a fixed buffer. A distant one needs the growth.
#[cfg(target_os = "linux")]
fn bound_receive_buffer(socket: &TcpStream) {
    use std::os::fd::AsRawFd;

    const NEAR_MICROSECONDS: u32 = 2000;
    /// The kernel doubles it, for its bookkeeping.
    const BUFFER: usize = 200 << 10;

    let mut len = size_of::<libc::tcp_info>() as libc::socklen_t;
    #[expect(unsafe_code, reason = "no crate in use reads TCP_INFO")]
    // SAFETY: `tcp_info` is all integers, so zeroes are valid, and the kernel writes at most `len` bytes of it.
    let round_trip = unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let failed = libc::getsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_INFO,
            (&raw mut info).cast(),
            &mut len,
        );
        (failed == 0).then_some(info.tcpi_rtt)
    };
    if round_trip.is_some_and(|microseconds| microseconds < NEAR_MICROSECONDS) {
        _ = socket2::SockRef::from(socket).set_recv_buffer_size(BUFFER);
    }
}

impl Connection for Link {
    fn connected(&self) -> Connected {
        Connected::new().proxy(self.is_proxied)
    }
}

impl Read for Link {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        to: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, to)
    }
}

/// An origin may refuse an upload and close the connection at once. hyper would give up at the failed
/// write, with that answer unread. So the bytes are dropped, and the next read finds the answer or the end.
fn unless_closed(written: io::Result<usize>, len: usize) -> io::Result<usize> {
    written.or_else(|error| match error.kind() {
        io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset => Ok(len),
        _ => Err(error),
    })
}

impl Write for Link {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes).map(|written| unless_closed(written, bytes.len()))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let len = slices.iter().map(|slice| slice.len()).sum();
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices).map(|written| unless_closed(written, len))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(all(test, target_os = "linux"))]
#[tokio::test]
async fn a_near_origin_gets_a_fixed_receive_buffer() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut sizes = Vec::new();
    // A busy machine can stretch one handshake.
    for _ in 0..10 {
        let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        bound_receive_buffer(&socket);
        sizes.push(socket2::SockRef::from(&socket).recv_buffer_size().unwrap());
    }
    assert!(sizes.contains(&(400 << 10)), "{sizes:?}");
}
