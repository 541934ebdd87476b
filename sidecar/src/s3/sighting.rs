//! What an answer that is passed on shows an app about keys. The ring is told before the app is, so that
//! the app is never again served what came before.

use std::borrow::Cow;

use coopcache_mesh::{ObjectKey, Shown, Sighting};
use http::header::{ETAG, IF_MATCH, IF_UNMODIFIED_SINCE, RANGE};
use http::response::Parts;
use http::{HeaderValue, Method};
use percent_encoding::percent_decode_str;
use quick_xml::escape::unescape;

use super::conditions::Condition;
use super::forward::Forward;
use super::path;
use super::range::ByteRange;
use crate::backend::headers;

/// The most memory that a listing's sightings take before they are reported.
pub const LISTING_BUFFERS: usize = 128 << 10;
/// A key of 1,024 bytes may be escaped to six times that.
const MAX_ENTRY: usize = 8 << 10;
/// The elements that describe a key, in listings of objects and of versions.
const ENTRIES: [&str; 3] = ["Contents>", "Version>", "DeleteMarker>"];

/// What the answer to a GET or HEAD of an object shows. An old version counts too, since the answer does not
/// say that it is old. That costs the next plain read a HEAD.
pub fn of_object(forward: &Forward, answer: &Parts) -> Option<Sighting> {
    let outgoing = &forward.outgoing;
    if !matches!(outgoing.method, Method::GET | Method::HEAD)
        || path::split(&outgoing.path).1.is_empty()
        || forward.has("uploadId")
    {
        return None;
    }
    let asked = |name| outgoing.headers.get(name).map(HeaderValue::as_bytes);
    let etag = answer.headers.get(ETAG).and_then(|etag| etag.to_str().ok()).map(Shown::etag);
    let shown = match answer.status.as_u16() {
        // Its ETag and size are in its body.
        200 if forward.has("attributes") => Shown::Anything,
        200 | 206 if etag.is_some() => {
            let all = answer.headers.iter().map(|(name, value)| (name.clone(), value.clone()));
            Shown::Object { etag, headers: Some(headers::digest(all)) }
        }
        200 | 206 | 304 => Shown::Object { etag, headers: None },
        404 => Shown::Absence,
        412 => match asked(IF_MATCH).and_then(|tag| Condition::parse("if-match", tag)) {
            Some(Condition::Match(tag)) if asked(IF_UNMODIFIED_SINCE).is_none() => {
                Shown::OtherThan(Shown::etag(&tag))
            }
            _ => Shown::Anything,
        },
        416 => match asked(RANGE).and_then(ByteRange::parse) {
            Some(ByteRange::Span(span)) => Shown::SizeAtMost(span.start),
            _ => Shown::Anything,
        },
        _ => return None,
    };
    Some(Sighting { key: ObjectKey::from_path(&outgoing.path), shown })
}

/// The text of an entry's element, where `start` is its name and `>`. A parser would take an eighth as long
/// as a near origin does to send the page.
fn text_of<'a>(entry: &'a str, start: &str) -> Option<Cow<'a, str>> {
    unescape(entry.split('<').find_map(|element| element.strip_prefix(start))?).ok()
}

/// Reads a listing as it passes.
pub struct Listing {
    bucket: String,
    is_url_encoded: bool,
    /// What follows the last whole entry.
    unread: Vec<u8>,
    sightings: Vec<Sighting>,
    footprint: usize,
}

impl Listing {
    pub fn new(forward: &Forward) -> Self {
        Self {
            bucket: forward.outgoing.bucket().to_owned(),
            is_url_encoded: forward.values("encoding-type").any(|encoding| encoding == b"url"),
            unread: Vec::new(),
            sightings: Vec::new(),
            footprint: 0,
        }
    }

    /// Takes the next bytes. Returns what must be reported before the app gets them: all that is left if
    /// they end the page, since SDKs show none of a page until they have all of it.
    pub fn read(&mut self, bytes: &[u8]) -> Option<Vec<Sighting>> {
        let mut unread = std::mem::take(&mut self.unread);
        unread.extend_from_slice(bytes);
        let (mut start, mut done) = (None, 0);
        for at in memchr::memchr_iter(b'<', &unread) {
            let is_end = unread.get(at + 1) == Some(&b'/');
            let name_at = at + 1 + usize::from(is_end);
            let Some(name) = ENTRIES.iter().find(|name| unread[name_at..].starts_with(name.as_bytes()))
            else {
                continue;
            };
            if !is_end {
                start = Some(at);
            } else if let Some(start) = start.take() {
                done = name_at + name.len();
                self.note(&unread[start..done]);
            }
        }
        self.unread = unread[done.max(unread.len().saturating_sub(MAX_ENTRY))..].to_vec();
        let is_due = self.footprint > LISTING_BUFFERS || self.unread.trim_ascii_end().ends_with(b"Result>");
        (is_due && self.footprint > 0).then(|| {
            self.footprint = 0;
            std::mem::take(&mut self.sightings)
        })
    }

    fn note(&mut self, xml: &[u8]) {
        let Ok(entry) = str::from_utf8(xml) else { return };
        let is_old =
            !entry.starts_with("<Contents>") && text_of(entry, "IsLatest>").is_some_and(|it| it != "true");
        let Some(mut key) = text_of(entry, "Key>").filter(|_| !is_old) else { return };
        if self.is_url_encoded && key.contains(['+', '%']) {
            key = percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into_owned().into();
        }
        let etag = text_of(entry, "ETag>").filter(|etag| !etag.is_empty()).map(|etag| Shown::etag(&etag));
        let is_marker = entry.starts_with("<DeleteMarker>");
        let shown = if is_marker { Shown::Absence } else { Shown::Object { etag, headers: None } };
        if (1..=path::MAX_KEY).contains(&key.len()) {
            self.footprint += size_of::<Sighting>() + self.bucket.len() + key.len();
            self.sightings.push(Sighting { key: ObjectKey::new(&self.bucket, &key), shown });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::s3::head::{Head, slots};

    #[test]
    fn a_listing_shows_the_same_however_it_is_cut() {
        let xml = "<ListVersionsResult><Name>b</Name>\
            <Version><Key>a+%2B&amp;</Key><IsLatest>true</IsLatest><ETag>&quot;new&quot;</ETag></Version>\
            <Version><Key>a+%2B&amp;</Key><IsLatest>false</IsLatest><ETag>old</ETag></Version>\
            <DeleteMarker><Owner><ID>1</ID></Owner><Key>gone</Key><IsLatest>true</IsLatest></DeleteMarker>\
            <Contents><Broken></Contents></ListVersionsResult>";
        let mut slots = slots();
        let head = Head::parse(b"GET /b?versions&encoding-type=url HTTP/1.1\r\n\r\n", &mut slots);
        let forward = Forward::new(&head.unwrap().unwrap(), "b").unwrap();
        let expected = [
            ("a +&", Shown::Object { etag: Some(Shown::etag("new")), headers: None }),
            ("gone", Shown::Absence),
        ]
        .map(|(key, shown)| Sighting { key: ObjectKey::new("b", key), shown });
        for size in [1, 7, 100, xml.len()] {
            let mut listing = Listing::new(&forward);
            let reports = Vec::from_iter(xml.as_bytes().chunks(size).filter_map(|bytes| listing.read(bytes)));
            assert_eq!(reports, [&expected], "in pieces of {size}");
        }
    }
}
