//! Pools of HTTP connections, and the certificates that they trust.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};
use std::{fs, io, mem};

use bytes::Bytes;
use coopcache_mesh::origin::OriginError;
use http::header::PROXY_AUTHORIZATION;
use http::{Request, Response, StatusCode};
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::capture_connection;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio::sync::mpsc;

use super::connector::Connector;
use super::proxy::Proxy;
use super::settings::Settings;
use super::spelling::{self, MAX_HEADERS};

/// Shorter than S3's 20 seconds, so that a write rarely meets a connection that is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_IDLE_PER_HOST: usize = 64;
const REREAD_AUTHORITIES_AFTER: Duration = Duration::from_secs(1);

/// Whose request it is. Each has a pool of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// The answer is read at once, so large buffers pay.
    Cache,
    /// The app sets the pace and may stall, so buffers are small.
    App,
}

/// Why a request brought no answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SendError {
    /// It had no effect.
    #[error("{0}")]
    NotSent(String),
    /// It may have had an effect, or may yet.
    #[error("{0}")]
    Broken(String),
}

impl From<SendError> for OriginError {
    fn from(error: SendError) -> Self {
        Self::Failed(error.to_string())
    }
}

/// Part of a streamed body.
#[derive(Debug)]
pub enum Piece {
    More(Bytes),
    Last(Bytes),
}

/// A request's body.
#[derive(Debug)]
pub enum Payload {
    Whole(Bytes),
    /// Dropping the sender before [`Piece::Last`] breaks the request off.
    Stream(mpsc::Receiver<Piece>),
}

impl Payload {
    pub const EMPTY: Self = Self::Whole(Bytes::new());

    pub(super) fn whole(&self) -> Option<&Bytes> {
        match self {
            Self::Whole(body) => Some(body),
            Self::Stream(_) => None,
        }
    }
}

impl Body for Payload {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let data = match &mut *self {
            Self::Whole(body) if body.is_empty() => return Poll::Ready(None),
            Self::Whole(body) => mem::take(body),
            Self::Stream(pieces) => match ready!(pieces.poll_recv(cx)) {
                Some(Piece::More(data)) => data,
                Some(Piece::Last(data)) => {
                    *self = Self::EMPTY;
                    data
                }
                None => return Poll::Ready(Some(Err(io::Error::other("the upload was broken off")))),
            },
        };
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.whole().is_some_and(Bytes::is_empty)
    }

    fn size_hint(&self) -> SizeHint {
        self.whole().map_or_else(SizeHint::new, |body| SizeHint::with_exact(body.len() as u64))
    }
}

type Pool = Client<HttpsConnector<Connector>, Payload>;

struct Pools {
    cache: Pool,
    app: Pool,
}

impl Pools {
    fn new(roots: RootCertStore, settings: &Arc<Settings>) -> Result<Arc<Self>, rustls::Error> {
        let tls = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let tls = Arc::new(tls);
        let connector = HttpsConnector::from((Connector::new(tls.clone(), settings.clone()), tls));
        let pool = |buffer| {
            Client::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(IDLE_TIMEOUT)
                .pool_max_idle_per_host(MAX_IDLE_PER_HOST)
                .http1_max_buf_size(buffer)
                .http1_max_headers(MAX_HEADERS)
                .http1_preserve_header_case(true)
                .build(connector.clone())
        };
        Ok(Arc::new(Self { cache: pool(128 << 10), app: pool(32 << 10) }))
    }
}

/// Pools for HTTPS, and the private authorities that they were made to trust.
struct TlsPools {
    pem: Vec<u8>,
    read_at: Instant,
    pools: Arc<Pools>,
}

/// Sends requests as they are: no redirects and no rewriting of paths.
pub(crate) struct Transport {
    settings: Arc<Settings>,
    plain: OnceLock<Result<Arc<Pools>, rustls::Error>>,
    secure: Mutex<Option<TlsPools>>,
}

impl Transport {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self { settings, plain: OnceLock::new(), secure: Mutex::new(None) }
    }

    pub async fn send(
        &self,
        lane: Lane,
        mut request: Request<Payload>,
    ) -> Result<Response<Incoming>, SendError> {
        let proxy = Proxy::choose(&self.settings, request.uri()).map_err(SendError::NotSent)?;
        let is_tls = request.uri().scheme_str() == Some("https");
        let pools = match is_tls
            || proxy.as_ref().is_some_and(|proxy| proxy.uri.scheme_str() == Some("https"))
        {
            true => self.secure_pools(),
            false => self.plain.get_or_init(|| Pools::new(RootCertStore::empty(), &self.settings)).clone(),
        };
        // Inside a tunnel it would be the origin that got the proxy's password.
        let reader = proxy.filter(|_| !is_tls);
        if let Some(authorization) = reader.as_ref().and_then(|proxy| proxy.authorization.clone()) {
            request.headers_mut().insert(PROXY_AUTHORIZATION, authorization);
        }
        let pools = pools.map_err(|error| SendError::NotSent(error.to_string()))?;
        let pool = if lane == Lane::Cache { &pools.cache } else { &pools.app };
        spelling::apply(&mut request).await;
        let upload = (!request.body().is_end_stream()).then(|| capture_connection(&mut request));
        let mut answer = pool.request(request).await.map_err(|error| {
            let why = causes(error.source().unwrap_or(&error));
            if error.is_connect() { SendError::NotSent(why) } else { SendError::Broken(why) }
        })?;
        // A store that refuses an upload unread may hang up without saying so, as MinIO does after a 412.
        // The next write on that connection would fail, and writes are never sent twice.
        if let Some(upload) = upload.filter(|_| !answer.status().is_success()) {
            upload.connection_metadata().iter().for_each(|connection| connection.poison());
        }
        if reader.is_some() && answer.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
            return Err(SendError::NotSent("proxy authorization required".into()));
        }
        spelling::note(&mut answer).await;
        Ok(answer)
    }

    /// A mounted bundle may arrive or change at any time, so it is read again now and then.
    fn secure_pools(&self) -> Result<Arc<Pools>, rustls::Error> {
        let mut tls = self.secure.lock();
        if let Some(tls) = tls.as_ref().filter(|tls| tls.read_at.elapsed() < REREAD_AUTHORITIES_AFTER) {
            return Ok(tls.pools.clone());
        }
        let pem = self.private_authorities();
        let pools = match tls.take().filter(|tls| tls.pem == pem) {
            Some(unchanged) => unchanged.pools,
            None => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                roots.add_parsable_certificates(CertificateDer::pem_slice_iter(&pem).flatten());
                Pools::new(roots, &self.settings)?
            }
        };
        *tls = Some(TlsPools { pem, read_at: Instant::now(), pools: pools.clone() });
        Ok(pools)
    }

    fn private_authorities(&self) -> Vec<u8> {
        let folder =
            self.settings.get("COOPCACHE_CA_DIR").and_then(|folder| Path::new(folder).read_dir().ok());
        let mut files: Vec<PathBuf> =
            folder.into_iter().flatten().flatten().map(|file| file.path()).collect();
        files.extend(self.settings.get("AWS_CA_BUNDLE").map(PathBuf::from));
        files.sort();
        let texts = files.iter().filter_map(|file| fs::read_to_string(file).ok());
        texts.map(|text| text.replace('\u{feff}', "")).collect::<Vec<_>>().join("\n").into_bytes()
    }
}

/// An error and all its causes, on one line.
pub(super) fn causes(error: &(dyn Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
