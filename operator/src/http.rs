//! The two HTTP ports: webhooks under TLS, and metrics and probes in the clear.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use coopcache_coordinator::link::{Slot, accept_making_way};
use coopcache_mesh::memory::Allowance;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Body, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::time::timeout;

use crate::operator::Operator;
use crate::webhook::{self, Webhook};

const MAX_CONNECTIONS: usize = 256;
/// A review holds two objects, and the API server takes none over 3 MiB.
const MAX_REVIEW_BYTES: usize = 7 << 20;
/// Of all reviews together. Parsed, they take many times as much.
const MAX_BYTES_IN_REVIEW: u64 = 8 << 20;
const READ_DEADLINE: Duration = Duration::from_secs(10);
/// Above the API server's 90 seconds, so that it never reuses a connection as this end closes it.
const IDLE_DEADLINE: Duration = Duration::from_secs(120);

type Response = hyper::Response<Full<Bytes>>;

pub async fn serve_webhooks(listener: TcpListener, operator: Arc<Operator>) {
    let room = Arc::new(Allowance::new(MAX_BYTES_IN_REVIEW));
    accept_making_way(listener, MAX_CONNECTIONS, |tcp, slot| {
        let (operator, room) = (operator.clone(), room.clone());
        async move {
            let handshake = operator.certificates.current().webhook.accept(tcp);
            if let Ok(Ok(tls)) = timeout(READ_DEADLINE, handshake).await {
                serve_connection(tls, |request| review(&operator, &room, &slot, request)).await;
            }
        }
    })
    .await;
}

pub async fn serve_admin(listener: TcpListener, operator: Arc<Operator>) {
    accept_making_way(listener, MAX_CONNECTIONS, |tcp, slot| {
        let operator = operator.clone();
        serve_connection(tcp, move |request| {
            let _hold = slot.hold();
            std::future::ready(admin(&operator, &request))
        })
    })
    .await;
}

async fn serve_connection<F: Future<Output = Response>>(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    answer: impl Fn(Request<Incoming>) -> F,
) {
    let service = service_fn(|request| {
        let response = answer(request);
        async { Ok::<_, Infallible>(response.await) }
    });
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(IDLE_DEADLINE);
    if let Err(error) = server.serve_connection(TokioIo::new(stream), service).await {
        tracing::debug!(%error, "a connection ended");
    }
}

async fn review(operator: &Operator, room: &Allowance, slot: &Slot, request: Request<Incoming>) -> Response {
    let webhook = match request.uri().path() {
        "/inject" => Webhook::Inject,
        "/validate" => Webhook::Validate,
        _ => return text(StatusCode::NOT_FOUND, "try /inject or /validate\n"),
    };
    let declared = request.body().size_hint().upper().unwrap_or(u64::MAX);
    let len = declared.min(MAX_REVIEW_BYTES as u64) as usize;
    let body = async { (room.acquire(len).await, Limited::new(request.into_body(), len).collect().await) };
    let Ok((_room, Ok(body))) = timeout(READ_DEADLINE, body).await else {
        return text(StatusCode::BAD_REQUEST, "a review must arrive within 10 s and 7 MiB\n");
    };
    // Not sooner, or callers that never finish their reviews could fill the port.
    let _hold = slot.hold();
    match webhook::read(&body.to_bytes()) {
        Ok(request) => {
            respond(StatusCode::OK, "application/json", webhook.answer(operator, &request).await.to_string())
        }
        Err(error) => text(StatusCode::BAD_REQUEST, format!("this is not an AdmissionReview: {error}\n")),
    }
}

fn admin(operator: &Operator, request: &Request<Incoming>) -> Response {
    match request.uri().path() {
        "/metrics" => respond(StatusCode::OK, prometheus::TEXT_FORMAT, operator.metrics.render()),
        "/readyz" if !operator.is_ready.load(Relaxed) => text(
            StatusCode::SERVICE_UNAVAILABLE,
            "the webhook configurations do not trust this replica yet\n",
        ),
        "/healthz" | "/readyz" => text(StatusCode::OK, "ok\n"),
        _ => text(StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n"),
    }
}

fn text(status: StatusCode, body: impl Into<Bytes>) -> Response {
    respond(status, "text/plain", body)
}

fn respond(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}
