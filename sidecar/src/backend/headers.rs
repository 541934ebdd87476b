//! The format of the headers in a record.
//!
//! They are kept as they will be sent, so that a hit only copies them:
//!
//! ```text
//! version (1) | checksums known (0 or 1) | length of the lines (u32, LE) | lines | checksum lines
//! ```
//!
//! Members of other releases read this. One that does not know the version asks the origin. Version 2 has
//! the same layout, and marks an object that only those who offer to pay may read.

use bytes::Bytes;
use coopcache_mesh::Shown;
use http::{HeaderMap, HeaderName, HeaderValue};

const VERSION: u8 = 1;
const CHARGED_VERSION: u8 = 2;

/// On an answer that the requester has paid for.
pub(crate) const REQUEST_CHARGED: HeaderName = HeaderName::from_static("x-amz-request-charged");

/// A `HeaderMap` has its names in lower case, but SDKs show apps the names of metadata as they arrive. So
/// within a member this header lists those names as they were spelled. It is never sent.
pub(crate) const SPELLING: HeaderName = HeaderName::from_static("coopcache-spelling");

/// Whether a header is a user's metadata, such as `x-amz-meta-city`.
pub(crate) fn is_metadata(name: &[u8]) -> bool {
    name.windows(6).any(|part| part.eq_ignore_ascii_case(b"-meta-"))
}

/// Sets [`SPELLING`] from the names of a head, unless lower case would do.
pub(crate) fn note_spelling<'a>(headers: &mut HeaderMap, names: impl Iterator<Item = &'a [u8]>) {
    let names = Vec::from_iter(names.filter(|name| is_metadata(name))).join(&b' ');
    if names.iter().any(u8::is_ascii_uppercase) {
        headers.extend(HeaderValue::from_bytes(&names).map(|names| (SPELLING, names)));
    }
}

/// The name in each of these header lines.
pub(crate) fn names_in(lines: &[u8]) -> impl Iterator<Item = &[u8]> {
    lines.split(|&byte| byte == b'\n').filter_map(|line| line.split(|&byte| byte == b':').next())
}

/// Whether a header is about one connection, and so is never passed on.
pub fn is_hop_by_hop(name: &HeaderName) -> bool {
    let name = name.as_str();
    matches!(name, "connection" | "keep-alive" | "te" | "trailer" | "transfer-encoding" | "upgrade")
        || name.starts_with("proxy-")
        || name == SPELLING
}

/// Whether a header is about one answer rather than about the object.
fn is_per_answer(name: &HeaderName) -> bool {
    let text = name.as_str();
    is_hop_by_hop(name)
        || matches!(text, "age" | "content-length" | "content-md5" | "content-range" | "date" | "set-cookie")
        || matches!(text, "x-amz-id-2" | "x-amz-request-id" | "x-amzn-requestid" | "x-coopcache")
        || matches!(text, "cf-cache-status" | "cf-ray" | "server-timing" | "x-cache" | "x-guploader-uploadid")
        || text.ends_with("-request-id") && !text.contains("-meta-")
        || ["x-amz-cf-", "x-ratelimit-"].iter().any(|start| text.starts_with(start))
}

/// Whether a header is known to be about the object, so that a change in it is a change of the object.
/// `Expires` is left out, since some stores and caches count it from each answer.
fn is_about_object(name: &HeaderName) -> bool {
    const AMAZONS: [&str; 13] = [
        "archive-status",
        "delete-marker",
        "expiration",
        "missing-meta",
        "mp-parts-count",
        "object-lock-",
        "replication-status",
        "request-charged",
        "restore",
        "server-side-encryption",
        "storage-class",
        "tagging-count",
        "website-redirect-",
    ];
    let text = name.as_str();
    let is_amazons = |rest: &str| AMAZONS.iter().any(|start| rest.starts_with(start));
    matches!(text, "cache-control" | "etag" | "last-modified" | "x-amz-version-id" | "x-goog-generation")
        || matches!(text, "content-disposition" | "content-encoding" | "content-language" | "content-type")
        || text.contains("-meta-")
        || text.strip_prefix("x-amz-").is_some_and(is_amazons)
}

/// The stored headers to keep, if two answers describe the same object. Any server on the way may add
/// a header of its own that differs every time, so only those that are known to matter are compared.
pub(crate) fn reconcile(known: &Bytes, found: &Bytes) -> Option<Bytes> {
    if known == found {
        return Some(known.clone());
    }
    let (old, new) = (Stored::parse(known)?, Stored::parse(found)?);
    let telling = |stored: Stored| Vec::from_iter(stored.iter().filter(|(name, _)| is_about_object(name)));
    let kept = match (old.checksums, new.checksums) {
        (None, Some(_)) => found,
        (Some(old), Some(new)) if old != new => return None,
        _ => known,
    };
    (telling(old) == telling(new)).then(|| kept.clone())
}

pub fn is_checksum(name: &HeaderName) -> bool {
    name.as_str().starts_with("x-amz-checksum-")
}

/// Appends a header line, with the name spelled as S3 spells it.
pub fn render(out: &mut Vec<u8>, name: &HeaderName, value: &HeaderValue) {
    match name.as_str() {
        "etag" => out.extend_from_slice(b"ETag"),
        name if name.starts_with("x-") => out.extend_from_slice(name.as_bytes()),
        name => {
            let starts_word = std::iter::once(true).chain(name.bytes().map(|byte| byte == b'-'));
            let letters = name.bytes().zip(starts_word);
            out.extend(letters.map(|(byte, first)| if first { byte.to_ascii_uppercase() } else { byte }));
        }
    }
    out.extend_from_slice(b": ");
    out.extend_from_slice(value.as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// As [`render`], but metadata has the name that it had in the head that `all` came from.
pub(crate) fn render_as_spelled(out: &mut Vec<u8>, name: &HeaderName, value: &HeaderValue, all: &HeaderMap) {
    let start = out.len();
    render(out, name, value);
    let mut spellings =
        all.get(SPELLING).into_iter().flat_map(|all| all.as_bytes().split(|&byte| byte == b' '));
    if let Some(spelled) = spellings.find(|spelled| spelled.eq_ignore_ascii_case(name.as_ref())) {
        out[start..][..spelled.len()].copy_from_slice(spelled);
    }
}

/// A digest of what can change while the ETag stays, and is the same in every answer that has the object.
/// Every release must compute the same one.
pub(crate) fn digest(headers: impl Iterator<Item = (HeaderName, HeaderValue)>) -> u64 {
    let counted = headers.filter(|(name, _)| name == "last-modified" || is_metadata(name.as_ref()));
    let digests = counted.map(|(name, value)| Shown::digest(&[name.as_ref(), value.as_bytes()].join(&b':')));
    digests.fold(0, u64::wrapping_add)
}

/// Whether these stored headers were paid for by the requester.
pub(crate) fn is_charged(stored: &[u8]) -> bool {
    stored.first() == Some(&CHARGED_VERSION)
}

/// What a set of headers says about the checksums of the whole object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checksums {
    /// It has them all, if there are any.
    Known,
    /// Nothing: it came with a range.
    Unknown,
}

/// Encodes the headers that describe the object, in a buffer of exactly their size.
pub fn store(headers: &HeaderMap, checksums: Checksums) -> Bytes {
    let mut kept: Vec<_> = headers.iter().filter(|(name, _)| !is_per_answer(name)).collect();
    kept.sort_by_key(|(name, _)| name.as_str());
    let (mut lines, mut checksum_lines) = (Vec::new(), Vec::new());
    for (name, value) in kept {
        match (is_checksum(name), checksums) {
            (false, _) => render_as_spelled(&mut lines, name, value, headers),
            (true, Checksums::Known) => render(&mut checksum_lines, name, value),
            (true, Checksums::Unknown) => {}
        }
    }
    let version = if headers.contains_key(REQUEST_CHARGED) { CHARGED_VERSION } else { VERSION };
    let preamble = [version, u8::from(checksums == Checksums::Known)];
    [&preamble[..], &(lines.len() as u32).to_le_bytes(), &lines, &checksum_lines].concat().into()
}

/// Stored headers. Every line ends in CRLF.
#[derive(Clone, Copy, Debug)]
pub struct Stored<'a> {
    pub lines: &'a [u8],
    /// `None` when they are unknown.
    pub checksums: Option<&'a [u8]>,
}

impl<'a> Stored<'a> {
    pub fn parse(stored: &'a [u8]) -> Option<Self> {
        let (&[VERSION | CHARGED_VERSION, known, a, b, c, d], rest) = stored.split_first_chunk()? else {
            return None;
        };
        let (lines, checksums) = rest.split_at_checked(u32::from_le_bytes([a, b, c, d]) as usize)?;
        Some(Self { lines, checksums: (known == 1).then_some(checksums) })
    }

    /// The names and values, checksums included.
    pub fn iter(self) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
        let sections = [self.lines, self.checksums.unwrap_or_default()];
        sections.into_iter().flat_map(|lines| lines.split(|&byte| byte == b'\n')).filter_map(|line| {
            let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
            Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(value[1..].trim_ascii()).ok()?))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer() -> HeaderMap {
        [
            ("x-amz-meta-a", "1"),
            ("date", "today"),
            ("x-amz-checksum-crc32", "AAAAAA=="),
            ("content-type", "a/b"),
        ]
        .map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value)))
        .into_iter()
        .collect()
    }

    #[test]
    fn the_encoding_is_the_one_that_other_releases_read() {
        let expected =
            b"\x01\x01\x24\0\0\0Content-Type: a/b\r\nx-amz-meta-a: 1\r\nx-amz-checksum-crc32: AAAAAA==\r\n";
        assert_eq!(store(&answer(), Checksums::Known), &expected[..]);
        assert_eq!(Stored::parse(expected).unwrap().iter().count(), 3);
    }

    #[test]
    fn checksums_that_came_with_a_range_are_dropped() {
        let stored = store(&answer(), Checksums::Unknown);
        let stored = Stored::parse(&stored).unwrap();
        assert!(stored.checksums.is_none() && stored.iter().all(|(name, _)| !is_checksum(&name)));
    }

    #[test]
    fn an_unknown_version_or_a_short_buffer_is_not_read() {
        for stored in [&b"\x03\x01\0\0\0\0"[..], b"\x01\x01\x09\0\0\0short", b"\x01", b""] {
            assert!(Stored::parse(stored).is_none());
        }
    }
}
