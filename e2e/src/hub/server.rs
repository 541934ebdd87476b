//! One host's listener: its log, its faults, and the pace of its bytes.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt};
use http::{Method, Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, sleep, sleep_until};

use super::reply::{Call, Content, Reply};
use super::{File, Host, Seen, Shared, route};

const PIECE: u64 = 256 << 10;
/// How much of a late timer a rate makes up for.
const SLACK: Duration = Duration::from_millis(5);

type Body = StreamBody<BoxStream<'static, Result<Frame<Bytes>, Infallible>>>;

/// Dropping it stops it, though not at once.
pub struct Server {
    pub address: SocketAddr,
    running: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Server {
    pub async fn start(host: Host, address: SocketAddr, state: &Shared) -> Self {
        let listener = TcpListener::bind(address).await.unwrap_or_else(|error| panic!("{address}: {error}"));
        let address = listener.local_addr().expect("a bound port");
        let ((running, mut stopped), state) = (oneshot::channel(), state.clone());
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                tokio::select! {
                    _ = &mut stopped => break,
                    Some(_) = connections.join_next() => {}
                    accepted = listener.accept() => {
                        let (Ok((tcp, _)), state) = (accepted, state.clone()) else { continue };
                        tcp.set_nodelay(true).ok();
                        let service = service_fn(move |request| respond(host, state.clone(), request));
                        connections.spawn(http1::Builder::new().serve_connection(TokioIo::new(tcp), service));
                    }
                }
            }
            drop(listener);
            connections.shutdown().await;
        });
        Self { address, running, task }
    }

    pub async fn stop(self) {
        drop(self.running);
        self.task.await.expect("a server that stops");
    }
}

async fn respond(host: Host, state: Shared, request: Request<Incoming>) -> anyhow::Result<Response<Body>> {
    let (head, body) = request.into_parts();
    let header = |name| head.headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into());
    let seen = Seen {
        method: head.method.clone(),
        target: head.uri.to_string(),
        authorization: header("authorization"),
        range: header("range"),
        agent: header("user-agent").unwrap_or_default(),
    };
    state.lock().seen.entry(host).or_default().push(seen.clone());
    let call = Call { seen, body: body.collect().await?.to_bytes() };
    let latency = state.lock().settings.latency;
    if !latency.is_zero() {
        sleep(latency).await;
    }
    while state.lock().settings.hangs {
        sleep(Duration::from_millis(10)).await;
    }

    let reply = answer(host, &state, &call);
    let (len, pieces) = match reply.content {
        Content::Text(text) => (text.len() as u64, stream::iter([Bytes::from(text)]).boxed()),
        Content::Part(file, range) => (range.end - range.start, send(host, state, *file, range)),
    };
    let pieces = if head.method == Method::HEAD { stream::empty().boxed() } else { pieces };
    let body = StreamBody::new(pieces.map(|piece| Ok(Frame::data(piece))).boxed());
    let has_length = reply.head.headers_ref().is_some_and(|headers| headers.contains_key("content-length"));
    Ok(if has_length { *reply.head } else { reply.head.header("content-length", len) }.body(body)?)
}

fn answer(host: Host, state: &Shared, call: &Call) -> Reply {
    let mut state = state.lock();
    match state.overrides.iter().rfind(|it| it.host == host && call.seen.target.contains(&it.part)) {
        Some(it) => {
            it.headers.iter().fold(Reply::text(it.status, ""), |reply, (name, value)| reply.with(name, value))
        }
        None if host == Host::Api => route::answer(&mut state, call),
        None => state.links.answer(call),
    }
}

fn send(host: Host, state: Shared, file: File, range: Range<u64>) -> BoxStream<'static, Bytes> {
    let start = (state, file, range.start, Instant::now());
    let pieces = stream::unfold(start, move |(state, file, at, mut due)| async move {
        let mut piece = (at < range.end).then(|| file.piece(at, PIECE.min(range.end - at)))?;
        let (len, settings) = (piece.len() as u64, state.lock().settings.clone());
        if let Some(wrong) = settings.corrupt_at.filter(|wrong| (at..at + len).contains(wrong)) {
            let mut bytes = piece.to_vec();
            bytes[(wrong - at) as usize] ^= 1;
            piece = bytes.into();
        }
        if host == Host::Storage {
            if let Some(rate) = settings.connection_rate {
                sleep_until(book(&mut due, len, rate)).await;
            }
            if let Some(rate) = settings.total_rate {
                let until = book(state.lock().busy_until.get_or_insert_with(Instant::now), len, rate);
                sleep_until(until).await;
            }
            state.lock().storage_bytes += len;
        }
        Some((piece, (state, file, at + len, due)))
    });
    pieces.boxed()
}

/// Takes the next `len` bytes' time on a line, and returns when they have passed.
fn book(busy_until: &mut Instant, len: u64, rate: u64) -> Instant {
    *busy_until =
        (Instant::now() - SLACK).max(*busy_until) + Duration::from_secs_f64(len as f64 / rate as f64);
    *busy_until
}
