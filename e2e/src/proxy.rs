//! An HTTP proxy in front of the origin, which counts what passes and can slow or break it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use bytes::Bytes;
use coopcache::origin::SCRATCH_NAME;
use coopcache_coordinator::link::accept_each;
use futures::stream;
use http::{HeaderMap, Method, Request, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::service::service_fn;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

/// How many requests are remembered one by one. The counts go on past it.
const MAX_SEEN: usize = 10_000;

type Body = UnsyncBoxBody<Bytes, anyhow::Error>;
type Rule = Box<dyn FnMut(&Seen) -> Option<Fault> + Send>;

/// A request as it reached the proxy.
#[derive(Clone, Debug)]
pub struct Seen {
    pub method: Method,
    /// The path and the query, as they were spelled.
    pub target: String,
    pub headers: HeaderMap,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Answers with an S3 error of this status, and leaves the origin alone.
    Status(u16),
    /// Answers 200 with this body, and leaves the origin alone.
    Answer(&'static str),
    /// Takes this header, which must not be signed, out of the request.
    DropHeader(&'static str),
    /// Shows ETags that are not the body's MD5, as a store with KMS encryption does.
    OpaqueEtags,
    /// Holds the request back.
    Stall(Duration),
    /// Lets the origin act, and holds its reply back.
    StallReply(Duration),
    /// Closes the connection, and leaves the origin alone.
    LoseRequest,
    /// Lets the origin act, then closes the connection.
    LoseReply,
    /// Closes the connection after this many bytes of the reply's body.
    CutBody(u64),
    /// Adds this header to the reply.
    ReplyHeader(&'static str, u64),
    /// Shows this ETag for every object, and so takes any `If-Match`.
    SameEtag(&'static str),
}

/// What has passed. All but `requests` count only requests that name an object, other than the scratch
/// object with which a member tries a bucket.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub requests: u64,
    pub gets: u64,
    pub heads: u64,
    pub puts: u64,
    /// Bytes of objects that the origin has sent.
    pub downloaded: u64,
}

pub struct Proxy {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
    _server: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct State {
    traffic: Traffic,
    seen: Vec<Seen>,
    latency: Duration,
    bandwidth: Option<u64>,
    rule: Option<Rule>,
}

#[derive(Clone)]
struct Forwarder {
    origin: SocketAddr,
    pool: Client<HttpConnector, Incoming>,
    state: Arc<Mutex<State>>,
}

impl Proxy {
    pub async fn start(origin: SocketAddr) -> Self {
        Self::start_on(Ipv4Addr::LOCALHOST.into(), origin).await
    }

    /// For members that cannot reach this machine's loopback, as in a cluster.
    pub async fn start_on(host: IpAddr, origin: SocketAddr) -> Self {
        let listener = TcpListener::bind((host, 0)).await.expect("a free port");
        let address = listener.local_addr().expect("a bound port");
        let state = Arc::<Mutex<State>>::default();
        let forwarder = Forwarder { origin, pool: crate::client::pool(), state: state.clone() };
        let server = tokio::spawn(accept_each(listener, 16_384, move |tcp| forwarder.clone().converse(tcp)));
        Self { address, state, _server: AbortOnDropHandle::new(server) }
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn traffic(&self) -> Traffic {
        self.state.lock().traffic
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.state.lock().seen.clone()
    }

    /// Counts from zero again, and returns the counts so far.
    pub fn reset(&self) -> Traffic {
        let mut state = self.state.lock();
        state.seen.clear();
        std::mem::take(&mut state.traffic)
    }

    /// Holds every request back by this long.
    pub fn set_latency(&self, latency: Duration) {
        self.state.lock().latency = latency;
    }

    /// Limits each connection's downloads, in bytes a second.
    pub fn set_bandwidth(&self, bandwidth: Option<u64>) {
        self.state.lock().bandwidth = bandwidth;
    }

    /// Asks `rule` about each request from now on.
    pub fn inject(&self, rule: impl FnMut(&Seen) -> Option<Fault> + Send + 'static) {
        self.state.lock().rule = Some(Box::new(rule));
    }

    pub fn stop_injecting(&self) {
        self.state.lock().rule = None;
    }
}

impl Seen {
    pub fn names_object(&self) -> bool {
        let path = self.target.split('?').next().unwrap_or_default();
        path.splitn(3, '/').nth(2).is_some_and(|key| !key.is_empty())
    }
}

impl Forwarder {
    async fn converse(self, tcp: TcpStream) {
        tcp.set_nodelay(true).ok();
        let service = service_fn(|request| self.clone().forward(request));
        hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(tcp), service).await.ok();
    }

    async fn forward(self, mut request: Request<Incoming>) -> Result<Response<Body>> {
        let target = request.uri().path_and_query().map_or("/", |target| target.as_str()).to_owned();
        // The Host header stays, since it is signed.
        *request.uri_mut() = format!("http://{}{target}", self.origin).parse()?;
        let seen = Seen { method: request.method().clone(), target, headers: request.headers().clone() };
        let is_download = seen.method == Method::GET && seen.names_object();
        let (latency, fault) = self.note(seen);
        match fault {
            Some(Fault::Answer(body)) => {
                return Ok(Response::new(Full::from(body).map_err(|never| match never {}).boxed_unsync()));
            }
            Some(Fault::DropHeader(name)) => drop(request.headers_mut().remove(name)),
            Some(Fault::OpaqueEtags) => reverse(request.headers_mut(), "if-match")?,
            _ => {}
        }
        match fault {
            Some(Fault::Status(status)) => return refuse(request, status).await,
            Some(Fault::SameEtag(_)) => drop(request.headers_mut().remove("if-match")),
            Some(Fault::LoseRequest) => bail!("the request is lost"),
            Some(Fault::Stall(stall)) => sleep(latency + stall).await,
            _ if latency.is_zero() => {}
            _ => sleep(latency).await,
        }
        let mut response = self.pool.request(request).await?;
        if fault == Some(Fault::OpaqueEtags) {
            reverse(response.headers_mut(), "etag")?;
        }
        let cut_at = match fault {
            Some(Fault::LoseReply) => bail!("the reply is lost"),
            Some(Fault::StallReply(stall)) => {
                sleep(stall).await;
                u64::MAX
            }
            Some(Fault::CutBody(len)) => len,
            _ => u64::MAX,
        };
        let is_counted = is_download && response.status().is_success();
        match fault {
            Some(Fault::ReplyHeader(name, value)) => drop(response.headers_mut().insert(name, value.into())),
            Some(Fault::SameEtag(etag)) if response.headers().contains_key("etag") => {
                response.headers_mut().insert("etag", etag.parse()?);
            }
            _ => {}
        }
        Ok(response.map(|body| self.relay(body, is_counted, cut_at)))
    }

    fn note(&self, seen: Seen) -> (Duration, Option<Fault>) {
        let mut state = self.state.lock();
        let is_counted = seen.names_object() && !seen.target.contains(SCRATCH_NAME);
        let is = |method| u64::from(is_counted && seen.method == method);
        state.traffic.requests += 1;
        state.traffic.gets += is(Method::GET);
        state.traffic.heads += is(Method::HEAD);
        state.traffic.puts += is(Method::PUT);
        let fault = state.rule.as_mut().and_then(|rule| rule(&seen));
        if state.seen.len() < MAX_SEEN {
            state.seen.push(seen);
        }
        (state.latency, fault)
    }

    fn relay(self, body: Incoming, is_counted: bool, cut_at: u64) -> Body {
        let (bandwidth, started) = (self.state.lock().bandwidth, Instant::now());
        let frames = stream::try_unfold((body, 0), move |(mut body, sent)| {
            let state = self.state.clone();
            async move {
                if sent == cut_at {
                    // Lets what came before leave first.
                    sleep(Duration::from_millis(20)).await;
                    return Err(anyhow!("the body is cut"));
                }
                let Some(frame) = body.frame().await.transpose()? else { return Ok(None) };
                let mut data = frame.into_data().unwrap_or_default();
                data.truncate(usize::try_from(cut_at - sent).unwrap_or(usize::MAX));
                let sent = sent + data.len() as u64;
                if let Some(bandwidth) = bandwidth {
                    sleep_until(started + Duration::from_secs_f64(sent as f64 / bandwidth as f64)).await;
                }
                state.lock().traffic.downloaded += if is_counted { data.len() as u64 } else { 0 };
                Ok(Some((Frame::data(data), (body, sent))))
            }
        });
        StreamBody::new(frames).boxed_unsync()
    }
}

/// Spells a header's value backwards.
fn reverse(headers: &mut HeaderMap, name: &str) -> Result<()> {
    if let Some(value) = headers.get_mut(name) {
        *value = value.to_str()?.chars().rev().collect::<String>().parse()?;
    }
    Ok(())
}

async fn refuse(request: Request<Incoming>, status: u16) -> Result<Response<Body>> {
    request.into_body().collect().await?;
    let code = match status {
        403 => "AccessDenied",
        503 => "SlowDown",
        _ => "InternalError",
    };
    let xml = format!("<Error><Code>{code}</Code><Message>The proxy was told to refuse.</Message></Error>");
    let body = Full::from(xml).map_err(|never| match never {}).boxed_unsync();
    Ok(Response::builder().status(status).header("content-type", "application/xml").body(body)?)
}
