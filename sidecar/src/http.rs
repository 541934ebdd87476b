//! Plain HTTP for the admin port, the commands and the demo. The S3 port has a server of its own.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use coopcache_coordinator::link::accept_each;
use http::{Request, Response};
use http_body::Body;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};

/// Also how long an idle connection is kept.
const HEAD_DEADLINE: Duration = Duration::from_secs(30);
const MAX_BUFFERED: usize = 64 << 10;

/// Serves up to `limit` connections at once, for ever. `respond` is told the caller's address.
pub async fn serve<F, B>(
    listener: TcpListener,
    limit: usize,
    respond: impl Fn(Request<Incoming>, SocketAddr) -> F + Clone + Send + Sync + 'static,
) where
    F: Future<Output = Response<B>> + Send + 'static,
    B: Body<Data = Bytes, Error: Into<Box<dyn std::error::Error + Send + Sync>>> + Send + 'static,
{
    accept_each(listener, limit, move |tcp| {
        let respond = respond.clone();
        async move {
            let (Ok(caller), Ok(())) = (tcp.peer_addr(), tcp.set_nodelay(true)) else { return };
            let service = service_fn(|request| {
                let response = respond(request, caller);
                async { Ok::<_, Infallible>(response.await) }
            });
            let mut server = hyper::server::conn::http1::Builder::new();
            server.timer(TokioTimer::new()).header_read_timeout(HEAD_DEADLINE).max_buf_size(MAX_BUFFERED);
            server.serve_connection(TokioIo::new(tcp), service).await.ok();
        }
    })
    .await;
}

/// Sends one request on a connection of its own. The caller sets the deadline.
pub async fn send(
    address: SocketAddr,
    request: http::request::Builder,
    body: Bytes,
) -> Result<Response<Incoming>> {
    let tcp = TcpStream::connect(address).await?;
    tcp.set_nodelay(true)?;
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(tcp)).await?;
    tokio::spawn(connection);
    Ok(sender.send_request(request.header("host", address.to_string()).body(Full::new(body))?).await?)
}
