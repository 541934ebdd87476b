//! What an app is sent.

use std::fmt::Write;

use bytes::Bytes;
use coopcache_mesh::Source;
use coopcache_mesh::memory::Permit;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER};
use http::response::Parts;
use http::{HeaderName, HeaderValue, Response, StatusCode};
use hyper::body::Incoming;

use super::answer::Headers;
use super::failure::Failure;
use super::files::FileRead;

pub struct Reply {
    pub head: Parts,
    pub body: ReplyBody,
    /// Where the cache found it. `None` if it was passed on, or refused.
    pub source: Option<Source>,
    /// Covers the body while it is being sent.
    pub(super) _room: Option<Permit>,
}

pub enum ReplyBody {
    Whole(Bytes),
    File(Box<FileRead>),
    Relayed(Incoming),
}

impl Reply {
    pub fn new(status: u16, headers: &Headers, body: Bytes) -> Self {
        let (mut head, ()) = Response::new(()).into_parts();
        head.status = StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY);
        for (name, value) in &headers.0 {
            if let (Ok(name), Ok(value)) = (name.parse::<HeaderName>(), HeaderValue::from_bytes(value)) {
                head.headers.append(name, value);
            }
        }
        head.headers.insert(CONTENT_LENGTH, body.len().into());
        Self { head, body: ReplyBody::Whole(body), source: None, _room: None }
    }

    /// An error in the hub's own form.
    pub fn error(status: u16, code: Option<&str>, message: &str) -> Self {
        let body = serde_json::json!({"error": message}).to_string();
        let mut reply = Self::new(status, &Headers::default(), body.into());
        reply.set(CONTENT_TYPE, "application/json");
        let printable = |letter: char| if letter == ' ' || letter.is_ascii_graphic() { letter } else { '?' };
        reply.set(
            HeaderName::from_static("x-error-message"),
            String::from_iter(message.chars().map(printable)),
        );
        code.into_iter().for_each(|code| reply.set(HeaderName::from_static("x-error-code"), code));
        reply
    }

    pub fn set(&mut self, name: HeaderName, value: impl TryInto<HeaderValue>) {
        if let Ok(value) = value.try_into() {
            self.head.headers.insert(name, value);
        }
    }

    /// Makes the links to the hub at `endpoint` lead through `base`.
    pub fn rewrite_links(&mut self, endpoint: &str, base: &str) {
        for (name, value) in &mut self.head.headers {
            let rewritten = match (name.as_str(), value.to_str()) {
                ("link", Ok(links)) => rewrite_links(links, endpoint, base),
                ("x-xet-refresh-route", Ok(url)) => rewrite(url, endpoint, base),
                _ => continue,
            };
            *value = rewritten.try_into().unwrap_or_else(|_| value.clone());
        }
    }
}

impl From<Failure> for Reply {
    fn from(failure: Failure) -> Self {
        let mut reply =
            Self::error(failure.status, failure.code.as_deref(), &format!("coopcache: {failure}"));
        failure.retry_after.into_iter().for_each(|seconds| reply.set(RETRY_AFTER, seconds));
        reply
    }
}

/// A mirror passes on the links of the hub itself.
fn rewrite(url: &str, endpoint: &str, base: &str) -> String {
    let is_path = |rest: &&str| rest.starts_with('/') && !rest.starts_with("//");
    let path =
        [endpoint, "https://huggingface.co", ""].iter().find_map(|it| url.strip_prefix(it).filter(is_path));
    path.map_or_else(|| url.to_owned(), |path| format!("{base}{path}"))
}

fn rewrite_links(links: &str, endpoint: &str, base: &str) -> String {
    let mut pieces = links.split('<');
    let start = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(start, |mut out, piece| {
        _ = write!(out, "<{}", rewrite(piece, endpoint, base));
        out
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_links_to_the_hub_are_rewritten() {
        let links = r#"<http://hub/api/a?b>; rel="next", </api/c>; rel="xet-auth", <http://hub.other/d>"#;
        assert_eq!(
            rewrite_links(links, "http://hub", "http://localhost/_hf"),
            r#"<http://localhost/_hf/api/a?b>; rel="next", <http://localhost/_hf/api/c>; rel="xet-auth", <http://hub.other/d>"#
        );
    }

    #[test]
    fn a_users_text_stays_text() {
        let reply = Reply::error(400, None, "a\r\nSet-Cookie: é\"");
        assert_eq!(reply.head.headers["x-error-message"], "a??Set-Cookie: ?\"");
    }
}
