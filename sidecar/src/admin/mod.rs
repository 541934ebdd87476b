//! The admin port: health, status and metrics for anyone, and commands for the pod itself.

mod commands;
pub mod explain;
mod metrics;
mod releases;
mod status;
pub mod top;
pub mod unflushed;

use std::convert::Infallible;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use tokio::net::TcpListener;

pub use commands::Target;
pub use releases::Compatibility;
pub use status::{State, Status};

use crate::parts::Parts;

const MAX_CONNECTIONS: usize = 256;
const JSON: &str = "application/json";

type Answer = Response<UnsyncBoxBody<Bytes, Infallible>>;

pub async fn serve(listener: TcpListener, parts: Arc<Parts>) {
    crate::http::serve(listener, MAX_CONNECTIONS, move |request, caller| {
        route(parts.clone(), request, caller)
    })
    .await;
}

async fn route(parts: Arc<Parts>, request: Request<Incoming>, caller: SocketAddr) -> Answer {
    let path = request.uri().path();
    let (command, action) = (commands::Command::at(path), unflushed::Action::at(path));
    let is_command = command.is_some() || action.is_some() || matches!(path, "/explain" | "/top");
    match (request.method(), command, action) {
        (&Method::GET | &Method::HEAD, ..) if !is_command => look_at(&parts, path, is_local(caller)),
        (&Method::POST, ..) if is_command && !is_local(caller) => {
            text(StatusCode::FORBIDDEN, "only callers on loopback may do this")
        }
        (&Method::POST, Some(command), _) => commands::run(parts, command, request).await,
        (&Method::POST, _, Some(action)) => unflushed::run(&parts.member, action, request).await,
        (&Method::POST, ..) if path == "/top" => top::run(&parts, request).await,
        (&Method::POST, ..) if is_command => explain::run(&parts.member, request).await,
        _ => text(
            StatusCode::METHOD_NOT_ALLOWED,
            "use POST for /warm, /flush, /invalidate, /step-aside, /unflushed, /explain and /top, and GET for the rest",
        ),
    }
}

fn look_at(parts: &Parts, path: &str, is_local: bool) -> Answer {
    match path {
        "/healthz" => text(StatusCode::OK, "ok"),
        "/readyz" => match State::of(parts) {
            state @ (State::Ready | State::Disbanded) => text(StatusCode::OK, state.explanation()),
            state => text(StatusCode::SERVICE_UNAVAILABLE, state.explanation()),
        },
        "/status" => {
            let json = serde_json::to_vec(&Status::of(parts, is_local)).unwrap_or_default();
            answer(StatusCode::OK, JSON, Full::from(json))
        }
        "/metrics" => answer(StatusCode::OK, prometheus::TEXT_FORMAT, Full::from(metrics::render(parts))),
        _ => {
            text(StatusCode::NOT_FOUND, "this is the admin port: try /status, /metrics, /healthz or /readyz")
        }
    }
}

/// Not the whole of 127/8: a service mesh passes outside callers on from 127.0.0.6.
fn is_local(caller: SocketAddr) -> bool {
    let ip = caller.ip().to_canonical();
    ip == Ipv4Addr::LOCALHOST || ip == Ipv6Addr::LOCALHOST
}

fn text(status: StatusCode, line: &str) -> Answer {
    answer(status, "text/plain; charset=utf-8", Full::from(format!("{line}\n")))
}

fn answer(
    status: StatusCode,
    content_type: &'static str,
    body: impl http_body::Body<Data = Bytes, Error = Infallible> + Send + 'static,
) -> Answer {
    let mut answer = Response::new(body.boxed_unsync());
    *answer.status_mut() = status;
    answer.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    answer
}
