//! A slow S3 endpoint that counts what it sends.
//!
//! It answers from the rig's store itself. A proxy in front of the store would copy each byte twice
//! more, on the cores that the ring needs.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use coopcache_coordinator::link::accept_each;
use coopcache_e2e::{Origin, eventually};
use futures::{Stream, stream};
use http::header::CONTENT_LENGTH;
use http::{Request, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body, Frame, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use s3s::auth::SimpleAuth;
use s3s::service::{S3Service, S3ServiceBuilder};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use crate::rig::{KIB, MIB};

/// A long GET counts as one request for each of these.
const EXTENT: usize = 8 * MIB;
/// How far a connection may catch up after a late timer or a slow reader.
const CATCH_UP: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
pub struct Link {
    pub latency: Duration,
    /// Bytes a second, for each connection.
    pub rate: usize,
}

impl Link {
    pub const NEAR: Self = Self { latency: Duration::from_millis(30), rate: 50 * MIB };
    pub const FAR: Self = Self { latency: Duration::from_millis(100), rate: 6 * MIB };
    pub const INSTANT: Self = Self { latency: Duration::ZERO, rate: usize::MAX };

    fn time_for(self, bytes: usize) -> Duration {
        Duration::from_secs_f64(bytes as f64 / self.rate as f64)
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Sent {
    pub requests: usize,
    /// What splitting the long GETs would add to `requests`.
    pub splits: usize,
    /// Of bodies, listings included.
    pub bytes: usize,
}

pub struct SlowOrigin {
    pub address: SocketAddr,
    sent: Arc<Mutex<Sent>>,
    link: Link,
    _server: AbortOnDropHandle<()>,
}

#[derive(Clone)]
struct Server {
    service: S3Service,
    sent: Arc<Mutex<Sent>>,
    link: Link,
}

impl SlowOrigin {
    pub async fn start(origin: &Origin, link: Link) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("a free port");
        let address = listener.local_addr().expect("a bound port");
        let mut builder = S3ServiceBuilder::new(origin.store().clone());
        builder.set_access(origin.store().clone());
        builder.set_auth(SimpleAuth::from_single(&*origin.access_key, &*origin.secret_key));
        let sent = Arc::<Mutex<Sent>>::default();
        let server = Server { service: builder.build(), sent: sent.clone(), link };
        let server = tokio::spawn(accept_each(listener, 16_384, move |tcp| server.clone().converse(tcp)));
        Self { address, sent, link, _server: AbortOnDropHandle::new(server) }
    }

    /// Takes the counts once they stand still, so that readahead is charged to the job that caused it.
    pub async fn take(&self) -> Sent {
        eventually("the origin is left alone", async || {
            let before = *self.sent.lock();
            sleep(self.link.latency + 2 * CATCH_UP).await;
            *self.sent.lock() == before
        })
        .await;
        std::mem::take(&mut self.sent.lock())
    }
}

impl Server {
    async fn converse(self, tcp: TcpStream) {
        tcp.set_nodelay(true).ok();
        let service = service_fn(|request| self.clone().answer(request));
        http1::Builder::new().serve_connection(TokioIo::new(tcp), service).await.ok();
    }

    async fn answer(
        self,
        request: Request<Incoming>,
    ) -> Result<Response<UnsyncBoxBody<Bytes, anyhow::Error>>> {
        self.sent.lock().requests += 1;
        let uploaded = request.body().size_hint().lower() as usize;
        let due = Instant::now() + self.link.latency + self.link.time_for(uploaded);
        let response = self.service.call(request.map(s3s::Body::from)).await;
        let (mut head, body) = response.map_err(|error| anyhow!("{error:?}"))?.into_parts();
        // An object comes as one slice of the store's copy, so this copies nothing.
        let body = body.collect().await.map_err(|error| anyhow!(error))?.to_bytes();
        head.headers.entry(CONTENT_LENGTH).or_insert(body.len().into());
        wait_until(due).await;
        Ok(Response::from_parts(head, StreamBody::new(self.pace(body)).boxed_unsync()))
    }

    /// A piece is counted as the connection takes it, so a reader that hangs up stops the count.
    fn pace(self, body: Bytes) -> impl Stream<Item = Result<Frame<Bytes>>> {
        let piece = (self.link.rate / 200).clamp(64 * KIB, MIB);
        stream::unfold((self, body, 0, Instant::now()), move |(server, mut body, offset, due)| async move {
            let data = Some(body.split_to(piece.min(body.len()))).filter(|data| !data.is_empty())?;
            let due = due.max(Instant::now() - CATCH_UP) + server.link.time_for(data.len());
            wait_until(due).await;
            let end = offset + data.len();
            let mut sent = server.sent.lock();
            sent.bytes += data.len();
            sent.splits += end.div_ceil(EXTENT) - offset.div_ceil(EXTENT).max(1);
            drop(sent);
            Some((Ok(Frame::data(data)), (server, body, end, due)))
        })
    }
}

/// The timer rounds up to a millisecond, which is more than a small body takes.
async fn wait_until(due: Instant) {
    if due > Instant::now() + Duration::from_micros(500) {
        sleep_until(due).await;
    }
}

#[cfg(test)]
mod tests {
    use coopcache_e2e::{Client, content};

    use super::*;

    #[tokio::test]
    async fn a_long_get_counts_once_for_each_extent() {
        let store = Origin::embedded().await;
        store.store().make_public();
        let origin = SlowOrigin::start(&store, Link::INSTANT).await;
        for (size, splits) in [(0, 0), (EXTENT, 0), (EXTENT + 1, 1)] {
            store.put("object", content(1, size));
            assert!(Client::new(origin.address).get("object").await.body == content(1, size));
            let sent = origin.take().await;
            assert_eq!((sent.requests, sent.splits, sent.bytes), (1, splits, size));
        }
    }
}
