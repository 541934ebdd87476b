//! Builds the response to a read from the key's cached record.

use std::ops::Range;

use coopcache_mesh::{Content, Record};
use http::StatusCode;

use super::classify::Read;
use super::conditions::{Evaluation, evaluate};
use super::metrics::{Reason, Served};
use super::part::Part;
use super::refusal::push_error;
use super::response::{self, ResponseMode};
use crate::backend::headers::{Stored, is_charged, render};

/// An object of this size takes five requests, so one more is a fifth more.
const WORTH_A_HEAD: u64 = 40 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Absent,
    NotModified,
    Whole,
    Part,
}

/// An answer from the cache, all but its body.
pub struct CachedResponse<'a> {
    kind: Kind,
    stored: Stored<'a>,
    with_checksums: bool,
    head_only: bool,
    pub is_stale: bool,
    /// The bytes that the head describes.
    range: Range<u64>,
    /// What a numbered part adds to the head.
    part_lines: &'a [u8],
    pub content: Option<&'a Content>,
    /// The bytes to send. Empty if there are none.
    pub body: Range<u64>,
}

impl<'a> CachedResponse<'a> {
    /// Fails where stores respond differently, as with 412 and 416. The read then goes to the origin.
    pub fn new(read: &Read, record: &'a Record, head_only: bool) -> Result<Self, Reason> {
        let stored = Stored::parse(&record.headers).ok_or(Reason::RecordFormat)?;
        if is_charged(&record.headers) && !read.pays {
            return Err(Reason::Header);
        }
        let content = record.content.as_ref();
        let (kind, range) = match content {
            None if read.conditions.is_empty() => (Kind::Absent, 0..0),
            None => return Err(Reason::Condition),
            Some(content) => {
                let range = read.range.as_ref().map(|range| range.within(content.size).ok_or(Reason::Range));
                match (evaluate(&read.conditions, &content.etag, stored), range.transpose()?) {
                    (Evaluation::AskOrigin, _) => return Err(Reason::Condition),
                    (Evaluation::NotModified, _) => (Kind::NotModified, 0..0),
                    (Evaluation::Proceed, Some(range)) => (Kind::Part, range),
                    (Evaluation::Proceed, None) => (Kind::Whole, 0..content.size),
                }
            }
        };
        let with_checksums = read.wants_checksums && kind == Kind::Whole;
        let body = if head_only { 0..0 } else { range.clone() };
        Ok(Self {
            kind,
            stored,
            with_checksums,
            head_only,
            is_stale: false,
            range,
            part_lines: &[],
            content,
            body,
        })
    }

    /// Narrows an answer with the whole object to one part of it.
    pub fn of_part(mut self, part: Option<&'a Part>) -> Self {
        let Some(part) = part.filter(|_| self.kind == Kind::Whole) else { return self };
        if let Some(range) = &part.range {
            (self.range, self.with_checksums) = (range.clone(), false);
        }
        if !self.head_only {
            self.body = self.range.clone();
        }
        if part.is_partial {
            self.kind = Kind::Part;
        }
        Self { part_lines: &part.lines, ..self }
    }

    /// Whether to spend a HEAD on checksums that the ranged fetch did not bring. SDKs ask for them on
    /// every GET and do without, so only a large object is worth the extra request. An app's HEAD
    /// would have cost that request anyway.
    pub fn awaits_checksums(&self) -> bool {
        self.with_checksums
            && self.stored.checksums.is_none()
            && (self.head_only || self.body.end > WORTH_A_HEAD)
    }

    pub fn status(&self) -> StatusCode {
        match self.kind {
            Kind::Absent => StatusCode::NOT_FOUND,
            Kind::NotModified => StatusCode::NOT_MODIFIED,
            Kind::Whole => StatusCode::OK,
            Kind::Part => StatusCode::PARTIAL_CONTENT,
        }
    }

    /// The block that holds the whole body, if one does.
    pub fn only_block(&self) -> Option<u32> {
        let content = self.content.filter(|_| !self.body.is_empty())?;
        let index = content.index_of(self.body.start);
        (self.body.end <= content.span(index).end).then_some(index)
    }

    /// Appends the head, and the body too if it is an error's.
    pub fn render(&self, out: &mut Vec<u8>, key: &str, served: Served, mode: ResponseMode) {
        let size = self.content.map_or(0, |content| content.size);
        match self.kind {
            Kind::Whole | Kind::Part => {
                let is_part = self.kind == Kind::Part;
                let status = if is_part { "HTTP/1.1 206 Partial Content\r\n" } else { "HTTP/1.1 200 OK\r\n" };
                out.extend_from_slice(status.as_bytes());
                out.extend_from_slice(self.stored.lines);
                out.extend_from_slice(self.part_lines);
                out.extend_from_slice(
                    self.stored.checksums.filter(|_| self.with_checksums).unwrap_or_default(),
                );
                let Range { start, end } = self.range;
                if is_part {
                    out.extend_from_slice(b"Content-Range: bytes ");
                    for (number, after) in [(start, "-"), (end - 1, "/"), (size, "\r\n")] {
                        response::push_number(out, number);
                        out.extend_from_slice(after.as_bytes());
                    }
                }
                response::push_length(out, end - start);
            }
            Kind::NotModified => {
                response::push_status(out, StatusCode::NOT_MODIFIED);
                for (name, value) in self.stored.iter() {
                    if matches!(
                        name.as_str(),
                        "cache-control" | "etag" | "expires" | "last-modified" | "x-amz-version-id"
                    ) {
                        render(out, &name, &value);
                    }
                }
            }
            Kind::Absent => {
                response::push_status(out, StatusCode::NOT_FOUND);
                out.extend_from_slice(self.stored.lines);
                let fields =
                    [("Code", "NoSuchKey"), ("Message", "The specified key does not exist."), ("Key", key)];
                return push_error(out, &fields, served, mode);
            }
        }
        if self.is_stale {
            out.extend_from_slice(b"x-coopcache-stale: true\r\n");
        }
        response::push_date(out);
        response::push_end(out, served, mode);
    }
}
