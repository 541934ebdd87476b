//! Asks the hub about a route, and makes an answer of what it says.

use bytes::Bytes;
use coopcache_mesh::memory::Permit;
use http::{HeaderMap, Method, Response, StatusCode};
use http_body::Body;
use hyper::body::Incoming;
use serde::Deserialize;
use serde_json::{Map, Value};
use tokio::time::timeout;

use super::Hub;
use super::answer::{self, Answer, Document, Headers, MAX_DOCUMENT, Said, Uncacheable};
use super::checksum::is_content_hash;
use super::client::{Call, TIMEOUT, receive};
use super::failure::Failure;
use super::route::{Route, Topic, is_commit};

/// The stock client fetches a larger file through Xet or not at all.
const MAX_HTTP_FILE: u64 = 50_000_000_000;
const DOCUMENT_HEADERS: [&str; 7] = [
    "content-type",
    "link",
    "www-authenticate",
    "x-error-code",
    "x-error-message",
    "x-repo-commit",
    "x-total-count",
];

impl Hub {
    pub(super) async fn ask_hub(&self, route: &Route) -> Result<Answer, Failure> {
        let (spec, asked_at) = (self.context()?.1, answer::now());
        let is_file = route.topic() == Some(Topic::File);
        let mut call = Call::to_hub(if is_file { Method::HEAD } else { Method::GET }, &spec, route)?;
        let response = self.client.send(&spec, &mut call).await?;
        let (said, link) = if is_file && !response.status().is_client_error() {
            (describe_file(response.status(), response.headers()), Some(call.url.to_string()))
        } else {
            let document = timeout(TIMEOUT, self.read_document(route, response)).await;
            let document = document.map_err(|_| Failure::bad_gateway("the hub's answer is too slow"))??;
            (document.map_or(Said::Uncacheable(Uncacheable::TooLarge), Said::Document), None)
        };
        Ok(Answer { said, asked_at, link, is_stale: false })
    }

    /// Reserves memory for a body.
    pub(super) async fn room_for(&self, bytes: usize) -> Result<Permit, Failure> {
        let room = timeout(TIMEOUT, self.context()?.0.room_to_relay(bytes.min(MAX_DOCUMENT))).await;
        room.map_err(|_| {
            Failure::new(StatusCode::SERVICE_UNAVAILABLE, "too many requests are waiting on the hub")
        })
    }

    /// `None` if it is too large.
    async fn read_document(
        &self,
        route: &Route,
        response: Response<Incoming>,
    ) -> Result<Option<Document>, Failure> {
        let (head, mut incoming) = response.into_parts();
        let most = incoming.size_hint().upper().map_or(MAX_DOCUMENT, |len| len as usize);
        if most > MAX_DOCUMENT {
            return Ok(None);
        }
        let (_room, mut body) = (self.room_for(most).await?, Vec::new());
        while let Some(data) = receive(&mut incoming).await? {
            if body.len() + data.len() > MAX_DOCUMENT {
                return Ok(None);
            }
            body.extend_from_slice(&data);
        }
        let mut commit = None;
        match route.topic().filter(|_| head.status == StatusCode::OK) {
            Some(Topic::Info) => commit = commit_in(&body),
            Some(_) => body = without_xet_hashes(&body).unwrap_or(body),
            None => {}
        }
        Ok(Document::new(
            head.status.as_u16(),
            Headers::pick(&head.headers, &DOCUMENT_HEADERS),
            commit,
            &body,
        ))
    }
}

fn commit_in(info: &[u8]) -> Option<String> {
    #[derive(Deserialize)]
    struct Info {
        sha: String,
    }
    serde_json::from_slice(info).ok().map(|Info { sha }| sha).filter(|sha| is_commit(sha))
}

/// A client that finds a file's Xet hash in a tree goes to Xet for it, and asks the member nothing.
fn without_xet_hashes(tree: &[u8]) -> Option<Vec<u8>> {
    memchr::memmem::find(tree, b"\"xetHash\"")?;
    let mut entries: Vec<Map<String, Value>> = serde_json::from_slice(tree).ok()?;
    entries.iter_mut().for_each(|entry| drop(entry.remove("xetHash")));
    serde_json::to_vec(&entries).ok()
}

/// From the file's own head, or from a redirect to it. The Xet hints are among what is left out.
fn describe_file(status: StatusCode, headers: &HeaderMap) -> Said {
    let is_redirect = status.is_redirection();
    let text = |linked, own| headers.get(linked).or(headers.get(own).filter(|_| !is_redirect))?.to_str().ok();
    let hash = text("x-linked-etag", "etag").map(|etag| etag.trim_start_matches("W/").trim_matches('"'));
    let size = text("x-linked-size", "content-length").and_then(|size| size.parse().ok());
    let Some((hash, size)) = hash.filter(|hash| is_content_hash(hash)).zip(size) else {
        return Said::Uncacheable(Uncacheable::NoHash);
    };
    if headers.contains_key("x-xet-hash") && (size > MAX_HTTP_FILE || !is_redirect) {
        return Said::Uncacheable(Uncacheable::Xet);
    }
    let mut kept = Headers::pick(headers, &["content-disposition", "x-repo-commit"]);
    let own_type = Headers::pick(headers, &["content-type"]).0.pop().filter(|_| !is_redirect);
    kept.0.push(own_type.unwrap_or(("content-type".into(), Bytes::from_static(b"application/octet-stream"))));
    Said::File { hash: hash.into(), size, headers: kept }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_cached_if_it_has_a_hash_and_can_be_had_without_xet() {
        let hash = format!("\"{}\"", "a".repeat(64));
        let xet = |size| vec![("x-linked-etag", &*hash), ("x-linked-size", size), ("x-xet-hash", "x")];
        for (status, headers, expected) in [
            (302, xet("9"), Ok(9)),
            (200, vec![("etag", &hash), ("content-length", "7")], Ok(7)),
            (302, xet("50000000001"), Err(Uncacheable::Xet)),
            (200, xet("9"), Err(Uncacheable::Xet)),
            (200, vec![("etag", "\"../x\""), ("content-length", "7")], Err(Uncacheable::NoHash)),
            (302, vec![("x-linked-etag", &hash), ("content-length", "7")], Err(Uncacheable::NoHash)),
        ] {
            let map = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
            let found = match describe_file(StatusCode::from_u16(status).unwrap(), &map.collect()) {
                Said::File { size, headers, .. } if headers.get("x-xet-hash").is_none() => Ok(size),
                Said::Uncacheable(why) => Err(why),
                other => panic!("{other:?}"),
            };
            assert_eq!(found, expected, "{headers:?}");
        }
    }
}
