//! Listings that a rule caches: which requests are alike, and a page as the ring keeps it.
//!
//! ```text
//! length of the headers (u32, LE) | the headers, as in a record | the body
//! ```

use bytes::Bytes;
use coopcache_mesh::{Listed, MAX_PAGE, PageFill};
use http::StatusCode;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};
use http::response::Parts;

use super::classify::{Relay, demands_revalidation};
use super::exchange::Exchange;
use super::forward::Forward;
use super::metrics::Operation;
use super::refusal::Abort;
use super::{path, response};
use crate::backend::headers::{Checksums, Stored, store};

/// Starts each query, so that a release with another format of pages has pages of its own.
const FORMAT: &[u8] = b"1";
/// Those of ListObjects and ListObjectsV2. Listings of versions and of uploads have others.
const PARAMETERS: [&str; 9] = [
    "continuation-token",
    "delimiter",
    "encoding-type",
    "fetch-owner",
    "list-type",
    "marker",
    "max-keys",
    "prefix",
    "start-after",
];

/// What became of a request that may be a cached listing.
pub enum Course {
    Answered,
    /// Pass it on, and show the answer to this if there is one.
    Relay(Option<PageCopy>),
}

/// The origin's answer, as far as it has passed.
pub struct PageCopy {
    fill: Box<PageFill>,
    page: Vec<u8>,
}

impl PageCopy {
    /// `None` if it is not an answer to keep.
    pub fn begin(mut self, head: &Parts) -> Option<Self> {
        let headers = store(&head.headers, Checksums::Known);
        self.page = [&(headers.len() as u32).to_le_bytes()[..], &headers].concat();
        (head.status == StatusCode::OK && !head.headers.contains_key(CONTENT_ENCODING)).then_some(self)
    }

    pub fn push(mut self, bytes: &[u8]) -> Option<Self> {
        (self.page.len() + bytes.len() <= MAX_PAGE).then(|| {
            self.page.extend_from_slice(bytes);
            self
        })
    }

    /// A 200 can also carry an error, or be cut short where it ends with its connection.
    pub fn end(self) {
        if self.page.trim_ascii_end().ends_with(b"</ListBucketResult>") {
            self.fill.keep(self.page.into());
        }
    }
}

/// The prefix that a request lists, and all else that the origin's answer may depend on. `None` if that
/// answer is not one to share.
fn query_of(forward: &Forward) -> Option<(String, Vec<u8>)> {
    let mut prefixes = forward.values("prefix");
    let prefix = str::from_utf8(prefixes.next().unwrap_or_default()).ok()?;
    // A store that keeps objects as files may list `a/../b` as `b`, which another rule has.
    if !forward.has_only(&PARAMETERS)
        || prefixes.next().is_some()
        || prefix.contains("..")
        || path::alias(prefix).is_some()
    {
        return None;
    }
    let pairs = forward.outgoing.query.split('&').filter(|pair| !pair.starts_with("x-id="));
    let mut parts = Vec::from_iter(pairs.map(|pair| pair.as_bytes().to_vec()));
    for (name, value) in &forward.outgoing.headers {
        match name.as_str() {
            "cache-control" | "pragma" if demands_revalidation(value.as_bytes()) => return None,
            "origin" | "range" => return None,
            name if name.starts_with("if-") => return None,
            "x-amz-api-version" | "x-amz-content-sha256" | "x-amz-user-agent" => {}
            // Ceph answers in JSON if it is asked to.
            "accept" if !value.to_str().is_ok_and(|kinds| kinds.contains("json")) => {}
            // They may grant or deny access, or add to the answer.
            name if matches!(name, "accept" | "referer")
                || ["x-amz-", "x-goog-", "x-minio-"].iter().any(|start| name.starts_with(start)) =>
            {
                parts.push([name.as_bytes(), b": ", value.as_bytes()].concat());
            }
            _ => {}
        }
    }
    parts.sort();
    parts.insert(0, FORMAT.into());
    Some((prefix.to_owned(), parts.join(&b'\n')))
}

/// The header lines and the body.
fn parse(page: &Bytes) -> Option<(&[u8], &[u8])> {
    let (length, rest) = page.split_first_chunk()?;
    let (headers, body) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    Some((Stored::parse(headers)?.lines, body))
}

impl Exchange {
    /// Answers a listing from the ring, if a rule says so and the ring has the page.
    pub async fn try_listing(&mut self, relay: &mut Relay) -> Result<Course, Abort> {
        let is_listing = relay.operation == Operation::List && !self.client.body_unread;
        let Some((prefix, query)) = is_listing.then(|| query_of(&relay.forward)).flatten() else {
            return Ok(Course::Relay(None));
        };
        let listed = self.door.member.list(relay.forward.outgoing.bucket(), &prefix, &query);
        let page = match self.client.while_waiting(listed).await?? {
            Listed::Hit(page) => page,
            Listed::Miss(fill) => {
                // The page is for every app, whichever encodings it takes.
                relay.forward.outgoing.headers.remove(ACCEPT_ENCODING);
                return Ok(Course::Relay(Some(PageCopy { fill, page: Vec::new() })));
            }
            Listed::Pass => return Ok(Course::Relay(None)),
        };
        let Some((lines, body)) = parse(&page.bytes) else { return Ok(Course::Relay(None)) };
        let served = page.source.into();
        self.size_send_buffer(&[]);
        let mode = self.client.begin_answer();
        let out = &mut self.client.output;
        response::push_status(out, StatusCode::OK);
        out.extend_from_slice(lines);
        response::push_length(out, body.len() as u64);
        response::push_date(out);
        response::push_end(out, served, mode);
        self.count(StatusCode::OK, served);
        self.client.send(body).await?;
        self.count_sent(served, body.len());
        Ok(Course::Answered)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::s3::head::{Head, slots};

    fn query(target: &str, headers: &str) -> Option<(String, Vec<u8>)> {
        let (text, mut slots) = (format!("GET {target} HTTP/1.1\r\n{headers}\r\n\r\n"), slots());
        query_of(&Forward::new(&Head::parse(text.as_bytes(), &mut slots).unwrap().unwrap(), "b").unwrap())
    }

    #[test]
    fn requests_share_a_page_only_if_the_origin_would_answer_them_alike() {
        let plain = query("/b?list-type=2&prefix=a%2Fb+c", "Accept: */*");
        assert_eq!(plain.as_ref().unwrap().0, "a/b c");
        let signed =
            "Authorization: x\r\nX-Amz-Date: 1\r\nx-amz-content-sha256: 2\r\namz-sdk-invocation-id: 3";
        assert_eq!(query("/b?prefix=a/b%20c&x-id=List&list-type=2&X-Amz-Signature=4", signed), plain);
        for (more, headers) in [
            ("&delimiter=/", "A: b"),
            ("&max-keys=5", "A: b"),
            ("", "x-amz-expected-bucket-owner: 1"),
            ("", "x-amz-optional-object-attributes: RestoreStatus"),
            ("", "Accept: application/json"),
        ] {
            let other = query(&format!("/b?list-type=2&prefix=a%2Fb+c{more}"), headers);
            assert!(other.is_some() && other != plain, "{more} {headers}");
        }
    }

    #[test]
    fn what_a_write_under_the_prefix_would_not_void_is_not_cached() {
        for (target, headers) in [
            ("/b?versions&prefix=a", "A: b"),
            ("/b?uploads&prefix=a", "A: b"),
            ("/b?prefix=a/../b/", "A: b"),
            ("/b?prefix=/a", "A: b"),
            ("/b?prefix=a&prefix=b", "A: b"),
            ("/b?prefix=%ff", "A: b"),
            ("/b?prefix=a", "Cache-Control: no-cache"),
            ("/b?prefix=a", "Origin: https://example.com"),
        ] {
            assert_eq!(query(target, headers), None, "{target} {headers}");
        }
    }
}
