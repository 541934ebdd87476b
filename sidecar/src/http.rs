//! Plain HTTP for the admin port, the commands and the demo. The S3 port has a server of its own.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use coopcache_coordinator::link::{Hold, Slot, accept_making_way};
use http::{Request, Response};
use http_body::{Body, Frame, SizeHint};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};

/// Also how long an idle connection is kept.
const HEAD_DEADLINE: Duration = Duration::from_secs(30);
const MAX_BUFFERED: usize = 64 << 10;

/// Serves up to `limit` connections at once, for ever, and closes idle ones to make way for new ones.
/// `respond` is told the caller's address.
pub async fn serve<F, B>(
    listener: TcpListener,
    limit: usize,
    respond: impl Fn(Request<Incoming>, SocketAddr) -> F + Clone + Send + Sync + 'static,
) where
    F: Future<Output = Response<B>> + Send + 'static,
    B: Body<Data = Bytes, Error: Into<Box<dyn std::error::Error + Send + Sync>>> + Send + 'static,
{
    accept_making_way(listener, limit, move |tcp, slot| {
        let respond = respond.clone();
        async move {
            let (Ok(caller), Ok(())) = (tcp.peer_addr(), tcp.set_nodelay(true)) else { return };
            let service = service_fn(|request| {
                let (slot, hold, response) = (slot.clone(), slot.hold(), respond(request, caller));
                async {
                    let response = response.await;
                    drop(hold);
                    Ok::<_, Infallible>(response.map(|body| HoldingBody {
                        body: Box::pin(body),
                        slot,
                        hold: None,
                    }))
                }
            });
            let mut server = hyper::server::conn::http1::Builder::new();
            server.timer(TokioTimer::new()).header_read_timeout(HEAD_DEADLINE).max_buf_size(MAX_BUFFERED);
            server.serve_connection(TokioIo::new(tcp), service).await.ok();
        }
    })
    .await;
}

/// Holds its connection's slot while the caller waits for the next frame, as it does throughout a
/// `flush`. A caller that has stopped reading holds nothing.
struct HoldingBody<B> {
    body: Pin<Box<B>>,
    slot: Slot,
    hold: Option<Hold>,
}

impl<B: Body> Body for HoldingBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let frame = self.body.as_mut().poll_frame(cx);
        self.hold = frame.is_pending().then(|| self.slot.hold());
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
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
