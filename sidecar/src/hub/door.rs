//! The front door: answers one request of an app's.

use std::sync::Arc;

use bytes::Bytes;
use coopcache_mesh::counters::Counter;
use coopcache_mesh::origin::Span;
use coopcache_mesh::spec::HUB_BUCKET;
use coopcache_mesh::{Bypass, Content, ReadError, Source, Want};
use http::header::{ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, LOCATION, RANGE};
use http::{HeaderMap, HeaderName, Method, StatusCode};

use super::Hub;
use super::answer::{Document, Headers, Said, Uncacheable};
use super::client::INVALID_TOKEN;
use super::failure::Failure;
use super::files::FileRead;
use super::inspector::Inspector;
use super::reply::{Reply, ReplyBody};
use super::route::{Route, Topic, is_commit};

/// The most bytes in the body of a POST that only reads.
pub const MAX_FORM: usize = 1 << 20;
const ERROR_CODE: HeaderName = HeaderName::from_static("x-error-code");

#[derive(Debug)]
pub struct HubRequest {
    pub method: Method,
    /// `HF_ENDPOINT`, as the app spelled it.
    pub base: String,
    /// What follows that, as it was sent.
    pub path: String,
    pub query: String,
    pub headers: HeaderMap,
    /// From `Range`, if that is one plain range.
    pub range: Option<Span>,
    /// `None` if it is chunked, or longer than [`MAX_FORM`].
    pub body: Option<Bytes>,
}

impl HubRequest {
    /// What its traffic is counted under: `_hf/KIND/REPOSITORY/`, or `_hf/` if it names no repository.
    pub fn folder(&self) -> String {
        match Route::parse(&self.path, "").ok().as_ref().and_then(Route::repository) {
            Some(repository) => format!("{HUB_BUCKET}/{}/{}/", repository.kind, repository.id),
            None => format!("{HUB_BUCKET}/"),
        }
    }

    /// Whether it asks for more than the cache can work out.
    fn has_conditions(&self) -> bool {
        self.headers.keys().any(|name| name.as_str().starts_with("if-"))
            || self.headers.contains_key(RANGE) && self.range.is_none()
    }

    fn form(&self) -> Option<String> {
        let is_form =
            self.headers.get(CONTENT_TYPE)?.as_bytes().starts_with(b"application/x-www-form-urlencoded");
        String::from_utf8(self.body.as_ref().filter(|_| is_form && self.method == Method::POST)?.to_vec())
            .ok()
    }
}

impl Hub {
    /// The reply of a port that has no hub behind it.
    pub fn absent() -> Reply {
        Failure::no_hub().into()
    }

    pub async fn respond(self: &Arc<Self>, request: &HubRequest) -> Reply {
        let reply = self.try_respond(request).await.unwrap_or_else(|failure| {
            tracing::debug!(cause = crate::logging::escaped(&failure), "refused a request for the hub");
            failure.into()
        });
        let counters = &self.counters;
        match (reply.source, &reply.body) {
            (Some(Source::Local), _) => counters.local.bump(),
            (Some(Source::Remote), _) => counters.remote.bump(),
            (Some(Source::Miss), _) => counters.miss.bump(),
            (None, ReplyBody::Relayed(_)) => counters.bypass.bump(),
            (None, _) => counters.refused.bump(),
        }
        reply
    }

    async fn try_respond(self: &Arc<Self>, request: &HubRequest) -> Result<Reply, Failure> {
        let spec = self.context()?.1;
        let mut route = Route::parse(&request.path, &request.query)?;
        if !route.only_reads(&request.method) {
            let message =
                "this endpoint only reads. To upload, or to change anything at the hub, unset HF_ENDPOINT";
            return Err(Failure::new(StatusCode::METHOD_NOT_ALLOWED, message));
        }
        route.check_allowed(&spec)?;
        let body = request.body.clone().ok_or_else(|| {
            Failure::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("a body needs a length, of {MAX_FORM} bytes at most"),
            )
        })?;
        route.form = request.form();
        let mut reply = match self.answer_from_cache(request, &route).await? {
            Ok(reply) => reply,
            Err(reason) => {
                reason.bump();
                self.relay(&route, &request.method, &request.headers, body).await?
            }
        };
        reply.rewrite_links(spec.endpoint(), &request.base);
        // The client takes a bare 401 for a missing repository only at an https URL, which this port's is not.
        let headers = &reply.head.headers;
        if reply.head.status == StatusCode::UNAUTHORIZED
            && spec.endpoint().starts_with("https:")
            && route.repository().is_some()
            && !headers.contains_key(ERROR_CODE)
            && headers.get("x-error-message").is_none_or(|message| message != INVALID_TOKEN)
        {
            reply.set(ERROR_CODE, "RepoNotFound");
        }
        Ok(reply)
    }

    /// The reply, or the counter of the reason why the hub must give it.
    async fn answer_from_cache(
        self: &Arc<Self>,
        request: &HubRequest,
        route: &Route,
    ) -> Result<Result<Reply, &Counter>, Failure> {
        let counters = &*self.counters;
        let (route, found) = match route.cacheable() {
            None => return Ok(Err(&counters.route)),
            Some(_) if !self.context()?.0.caches_hub() => return Ok(Err(&counters.not_in_force)),
            Some(route) if route.topic() == Some(Topic::File) && request.has_conditions() => {
                return Ok(Err(&counters.header));
            }
            Some(route) => self.find(route).await?,
        };
        let mut reply = match found.answer.said {
            Said::Document(document) => self.document(&document).await?,
            Said::File { hash, size, headers } => {
                let content = Content::by_hash(&self.context()?.0.spec(), hash, size);
                self.file(request, &route, content, &headers).await?
            }
            Said::Uncacheable(Uncacheable::TooLarge) => return Ok(Err(&counters.too_large)),
            Said::Uncacheable(Uncacheable::NoHash) => return Ok(Err(&counters.no_hash)),
            Said::Uncacheable(Uncacheable::Xet) => return Ok(Err(&counters.xet)),
        };
        reply.source.get_or_insert(found.source);
        if found.answer.is_stale {
            counters.stale.bump();
            reply.set(HeaderName::from_static("x-coopcache-stale"), "true");
        }
        Ok(Ok(reply))
    }

    async fn document(&self, document: &Document) -> Result<Reply, Failure> {
        let room = self.room_for(document.len as usize).await?;
        let body = document.body().ok_or_else(|| Failure::bad_gateway("a cached answer cannot be read"))?;
        Ok(Reply { _room: Some(room), ..Reply::new(document.status, &document.headers, body.into()) })
    }

    async fn file(
        self: &Arc<Self>,
        request: &HubRequest,
        route: &Route,
        content: Content,
        headers: &Headers,
    ) -> Result<Reply, Failure> {
        let (size, etag) = (content.size, format!("\"{}\"", content.etag));
        let mut reply = Reply::new(200, headers, Bytes::new());
        reply.set(ETAG, &etag);
        reply.set(HeaderName::from_static("x-linked-etag"), &etag);
        reply.set(HeaderName::from_static("x-linked-size"), size);
        reply.set(ACCEPT_RANGES, "bytes");
        if request.method == Method::HEAD {
            // The client fetches from here, so a branch that moves meanwhile cannot give it other bytes.
            let commit = headers.get("x-repo-commit").filter(|commit| is_commit(commit));
            // A revision with slashes that were not escaped has no one place to put the commit in.
            let is_plain = route.revision() != Some("refs");
            let pinned = commit.filter(|_| is_plain).map_or_else(|| route.clone(), |commit| route.at(commit));
            reply.set(LOCATION, format!("{}{}", request.base, pinned.target()));
            reply.set(CONTENT_LENGTH, size);
            return Ok(reply);
        }
        let range = request.range.as_ref().map_or(0..size, |span| span.within(size));
        if request.range.is_some() && range.is_empty() {
            reply.head.status = StatusCode::RANGE_NOT_SATISFIABLE;
            reply.set(CONTENT_RANGE, format!("bytes */{size}"));
            return Ok(reply);
        }
        if request.range.is_some() {
            reply.head.status = StatusCode::PARTIAL_CONTENT;
            reply.set(CONTENT_RANGE, format!("bytes {}-{}/{size}", range.start, range.end - 1));
        }
        reply.set(CONTENT_LENGTH, range.end - range.start);
        let want = match &request.range {
            None => 0..u64::MAX,
            Some(Span::Bytes(asked)) => asked.clone(),
            Some(Span::Last(_)) => range.clone(),
        };
        if want.start > 0 && want.end == u64::MAX {
            self.check_resumable(&content)?;
        }
        let key = route.key();
        let mut download = self.context()?.0.read_content(&key, content.clone(), &Want::Bytes(want));
        download.select(range.clone());
        // The first bytes come before the head, so that a failure can still be told as one.
        let first = download.next().await.map_err(|error| match error {
            ReadError::Bypass(Bypass::Origin(error)) => error.into(),
            error => Failure::new(StatusCode::SERVICE_UNAVAILABLE, error.to_string()),
        })?;
        reply.source = first.as_ref().map(|chunk| chunk.source);
        let inspector = Inspector::for_app(self, &content, &range);
        reply.body = ReplyBody::File(Box::new(FileRead { key, content, range, download, first, inspector }));
        Ok(reply)
    }
}
