//! A small HTTP client that speaks unsigned S3, which is all that a member asks for.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use http::{HeaderMap, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::client::legacy;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use tokio::time::timeout;

use crate::{BUCKET, PATIENCE};

/// Keeps its connections open, as an SDK does.
#[derive(Clone)]
pub struct Client {
    pub address: SocketAddr,
    pool: legacy::Client<HttpConnector, Full<Bytes>>,
}

#[derive(Clone, Debug)]
pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

pub(crate) fn pool<B: hyper::body::Body<Data: Send> + Send>() -> legacy::Client<HttpConnector, B> {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    // Sooner than any server closes an idle connection, so that no request races a close.
    legacy::Client::builder(TokioExecutor::new()).pool_idle_timeout(Duration::from_secs(10)).build(connector)
}

impl Client {
    pub fn new(address: SocketAddr) -> Self {
        Self { address, pool: pool() }
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Sends `target`, a path and a query, exactly as it is spelled.
    pub async fn send(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> Result<Answer> {
        let exchange = async {
            let (head, body) = self.open(method, target, headers, body).await?.into_parts();
            Ok(Answer { status: head.status, headers: head.headers, body: body.collect().await?.to_bytes() })
        };
        timeout(PATIENCE, exchange).await?
    }

    /// The same, but leaves the body to be read. Dropping it hangs up.
    pub async fn open(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> Result<Response<Incoming>> {
        let request = Request::builder().method(method).uri(self.endpoint() + target);
        let request = headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        Ok(timeout(PATIENCE, self.pool.request(request.body(Full::new(body.into()))?)).await??)
    }

    /// One request about a key of [`BUCKET`], whatever comes of it.
    pub async fn object(&self, method: &str, key: &str, body: impl Into<Bytes>) -> Result<Answer> {
        self.send(method, &format!("/{BUCKET}/{key}"), &[], body).await
    }

    /// Expects the object, or a 404.
    pub async fn get(&self, key: &str) -> Answer {
        self.expect("GET", key, Bytes::new(), &[200, 404]).await
    }

    /// Expects an acknowledgement.
    pub async fn put(&self, key: &str, body: impl Into<Bytes>) -> Answer {
        self.expect("PUT", key, body.into(), &[200]).await
    }

    /// Expects an acknowledgement.
    pub async fn delete(&self, key: &str) -> Answer {
        self.expect("DELETE", key, Bytes::new(), &[204]).await
    }

    async fn expect(&self, method: &str, key: &str, body: Bytes, statuses: &[u16]) -> Answer {
        let request = format!("{method} {key} through {}", self.address);
        let answer =
            self.object(method, key, body).await.unwrap_or_else(|error| panic!("{request}: {error:#}"));
        assert!(statuses.contains(&answer.status.as_u16()), "{request}: {} {}", answer.status, answer.text());
        answer
    }
}

impl Answer {
    /// A header's value, or nothing.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }

    /// `local`, `remote`, `miss` or `bypass`.
    pub fn source(&self) -> &str {
        self.header("x-coopcache")
    }

    pub fn is_hit(&self) -> bool {
        matches!(self.source(), "local" | "remote")
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}
