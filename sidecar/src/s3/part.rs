//! Which bytes `?partNumber=` names. Parts may have any sizes, so only the origin can say, by a HEAD.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::Arc;

use coopcache_mesh::{Content, ObjectKey, Record, VersionId};
use http::StatusCode;
use http::header::{CONTENT_LENGTH, ETAG};
use http::response::Parts;
use parking_lot::Mutex;

use super::access::head_as_app;
use super::classify::Read;
use super::head::decimal;
use crate::backend::headers::{Stored, is_checksum, render};
use crate::origin::{OriginClient, content_range};

const MAX_KNOWN: usize = 7168;
/// A part's own header lines are a count and a checksum.
const MAX_LINES: usize = 256;

/// How the origin answers a read of one part.
pub struct Part {
    /// `None` for the whole of an object that was not uploaded in parts.
    pub range: Option<Range<u64>>,
    /// Whether the status is 206 rather than 200.
    pub is_partial: bool,
    /// The header lines that it has beyond the object's.
    pub lines: Box<[u8]>,
}

#[derive(PartialEq, Eq, Hash)]
enum Subject {
    /// `headers` is a digest, since the same bytes may be uploaded again with other checksums.
    Part { version: VersionId, headers: u64, number: u16, with_checksums: bool },
    /// Part 1 of any object of this bucket that was not uploaded in parts.
    OnlyPart(Box<str>),
}

/// What the origin has said of parts. `None` where its answer did not tell which bytes they are.
#[derive(Default)]
pub struct KnownParts {
    known: Mutex<HashMap<Subject, Option<Arc<Part>>>>,
    hasher: RandomState,
}

impl KnownParts {
    /// The part of `record` that `read` names. `None` if the origin must answer the read.
    pub async fn find(
        &self,
        origin: &OriginClient,
        key: &ObjectKey,
        read: &Read,
        record: &Record,
    ) -> Option<Arc<Part>> {
        let (number, stored) = (read.part?, Stored::parse(&record.headers)?);
        let content = record.content.as_ref().filter(|content| content.size > 0)?;
        let etag = content.etag.trim_matches('"');
        // The ETag of an upload in parts ends in their count.
        let is_whole = number == 1 && etag.len() == 32 && etag.bytes().all(|byte| byte.is_ascii_hexdigit());
        let subject = match is_whole {
            true => Subject::OnlyPart(key.bucket().into()),
            false => Subject::Part {
                version: content.version,
                headers: self.hasher.hash_one(stored.lines),
                number,
                with_checksums: read.wants_checksums,
            },
        };
        if let Some(known) = self.known.lock().get(&subject) {
            return known.clone();
        }
        let answer = head_as_app(origin, key, read, format!("partNumber={number}")).await?;
        let is_same = answer.headers.get(ETAG).is_some_and(|etag| *etag == *content.etag);
        if !is_same && is_whole {
            return None;
        }
        let part = describe(&answer, content, stored, is_whole).filter(|_| is_same).map(Arc::new);
        let mut known = self.known.lock();
        if known.len() == MAX_KNOWN {
            known.clear();
        }
        known.insert(subject, part.clone());
        part
    }
}

fn describe(answer: &Parts, content: &Content, stored: Stored, is_whole: bool) -> Option<Part> {
    let is_partial = answer.status == StatusCode::PARTIAL_CONTENT;
    let (range, size) = match content_range(&answer.headers) {
        Some(stated) if is_partial => stated,
        // Any other 200 may come from a store that ignores the number in a HEAD, and not in a GET.
        None if is_whole && !is_partial => (0..content.size, content.size),
        _ => return None,
    };
    let length = decimal(answer.headers.get(CONTENT_LENGTH)?.as_bytes())?;
    let fits =
        size == content.size && !range.is_empty() && range.end <= size && range.end - range.start == length;
    let mut lines = Vec::new();
    for (name, value) in &answer.headers {
        let is_count = name == "x-amz-mp-parts-count" && stored.iter().all(|(other, _)| other != name);
        if is_count || is_checksum(name) && !is_whole {
            render(&mut lines, name, value);
        }
    }
    (fits && (!is_whole || length == size) && lines.len() <= MAX_LINES).then(|| Part {
        range: (!is_whole).then_some(range),
        is_partial,
        lines: lines.into(),
    })
}
