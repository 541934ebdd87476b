//! A file's bytes: from the ring for an app, and from the hub's storage for the ring.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Buf;
use coopcache_mesh::origin::{Body, OriginError};
use coopcache_mesh::{Chunk, Content, Download, Freshness, ObjectKey};
use futures::{StreamExt, stream};
use http::header::{CONTENT_ENCODING, CONTENT_RANGE, RANGE};
use http::{HeaderValue, Method, Response, StatusCode};
use hyper::body::Incoming;
use tokio::time::sleep;

use super::Hub;
use super::answer::{Answer, Said};
use super::client::{Call, receive};
use super::counters::Counters;
use super::failure::Failure;
use super::inspector::Inspector;
use super::route::Route;

const ATTEMPTS: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// The stock client gives up on a download that is silent for 10 seconds.
const MAX_PAUSE: Duration = Duration::from_secs(5);

/// A read of a file whose answer can begin.
pub struct FileRead {
    /// Where the hub has the bytes.
    pub key: ObjectKey,
    pub content: Content,
    pub range: Range<u64>,
    pub download: Download,
    pub first: Option<Chunk>,
    pub inspector: Inspector,
}

fn link_to(content: &Content, answer: Answer) -> Result<Option<String>, Failure> {
    match answer.said {
        Said::File { hash, .. } if hash == content.etag => Ok(answer.link),
        Said::Document(refusal) => Err(Failure {
            status: refusal.status,
            code: refusal.headers.get("x-error-code").map(String::from),
            ..Failure::bad_gateway("the hub now refuses the file")
        }),
        _ => Err(Failure::bad_gateway("the file has changed at the hub")),
    }
}

impl Hub {
    /// For the mesh: `range` of the file that `key` is about, as it arrives.
    pub async fn read(
        self: &Arc<Self>,
        key: &ObjectKey,
        content: &Content,
        range: Range<u64>,
    ) -> Result<Body, OriginError> {
        let route = Route::from_key(key)?;
        let (mut link, mut attempt) = (self.link(&route, content, None).await?, 1);
        loop {
            let failure = match self.request(&link, content, &range).await {
                Ok(body) => return Ok(body),
                Err(failure) => failure,
            };
            let pause = failure.retry_after.map_or(FIRST_PAUSE * attempt * attempt, Duration::from_secs);
            if attempt == ATTEMPTS || pause > MAX_PAUSE {
                return Err(failure.into());
            }
            if failure.is_outage() {
                sleep(pause).await;
            } else {
                // Stores differ in how they say that a link has expired, so any refusal earns a new one.
                self.counters.renewals.bump();
                link = self.link(&route, content, Some(&link)).await?;
            }
            attempt += 1;
        }
    }

    /// A link to the file that is not the `refused` one. The ring shares it, so that a crowd renews it once.
    async fn link(
        self: &Arc<Self>,
        route: &Route,
        content: &Content,
        refused: Option<&str>,
    ) -> Result<String, Failure> {
        for freshness in [Freshness::Cached, Freshness::Revalidate] {
            let link = link_to(content, self.look_up(route, freshness).await?.answer)?;
            if let Some(link) = link.filter(|link| Some(link.as_str()) != refused) {
                return Ok(link);
            }
        }
        // The home gives a note in place of a slow hub's answer, and a note has no link.
        link_to(content, self.ask_hub(route).await?)?
            .ok_or_else(|| Failure::bad_gateway("the hub gave no link"))
    }

    async fn request(&self, link: &str, content: &Content, range: &Range<u64>) -> Result<Body, Failure> {
        let mut call = Call::new(Method::GET, link)?;
        let bounds = format!("{}-{}", range.start, range.end - 1);
        if *range != (0..content.size) {
            call.headers.extend(HeaderValue::try_from(format!("bytes={bounds}")).map(|it| (RANGE, it)));
        }
        let response = self.client.send(&self.context()?.1, &mut call).await?;
        let headers = response.headers();
        let is_asked_range = |it: &HeaderValue| *it == format!("bytes {bounds}/{}", content.size);
        match response.status() {
            status if status.is_client_error() => {
                Err(Failure::new(status, format!("the hub's storage answered {status}")))
            }
            _ if headers.get(CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity") => {
                Err(Failure::bad_gateway("the hub's storage sent an encoded body"))
            }
            StatusCode::OK => Ok(self.body(response, range.clone())),
            StatusCode::PARTIAL_CONTENT if headers.get(CONTENT_RANGE).is_some_and(is_asked_range) => {
                Ok(self.body(response, 0..range.end - range.start))
            }
            _ => Err(Failure::bad_gateway("the hub's storage sent other bytes than were asked for")),
        }
    }

    /// The bytes `wanted` of an answer's body.
    fn body(&self, response: Response<Incoming>, wanted: Range<u64>) -> Body {
        let start = (response.into_body(), wanted, self.counters.clone());
        let next = async |(mut body, wanted, counters): (Incoming, Range<u64>, Arc<Counters>)| {
            if wanted.end == 0 {
                return Ok(None);
            }
            let data = receive(&mut body).await?;
            let mut data =
                data.ok_or_else(|| Failure::bad_gateway("the hub's storage sent too few bytes"))?;
            let len = data.len() as u64;
            counters.fetched.add(len);
            data.truncate(wanted.end.min(len) as usize);
            data.advance(wanted.start.min(len) as usize);
            let rest = wanted.start.saturating_sub(len)..wanted.end.saturating_sub(len);
            Ok::<_, OriginError>(Some((data, (body, rest, counters))))
        };
        stream::try_unfold(start, next).boxed()
    }
}
