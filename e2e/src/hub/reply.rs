//! A request as the routes see it, and their answer.

use std::ops::Range;

use bytes::Bytes;
use http::Response;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::{File, Seen};

pub struct Call {
    pub seen: Seen,
    pub body: Bytes,
}

impl Call {
    pub fn path(&self) -> &str {
        self.seen.target.split('?').next().unwrap_or_default()
    }

    pub fn query(&self) -> &str {
        self.seen.target.split_once('?').unwrap_or_default().1
    }

    pub fn parameter(&self, name: &str) -> Option<String> {
        fields(self.query(), name).pop()
    }

    /// Python spells it `True`.
    pub fn flag(&self, name: &str) -> bool {
        self.parameter(name).is_some_and(|value| value == "1" || value.eq_ignore_ascii_case("true"))
    }

    pub fn token(&self) -> Option<&str> {
        self.seen.authorization.as_deref().map(|value| value.trim_start_matches("Bearer "))
    }
}

pub fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// Each value of `name` in a query or a form.
pub fn fields(form: &str, name: &str) -> Vec<String> {
    let pairs = form.split('&').filter_map(|pair| pair.split_once('='));
    pairs.filter(|(key, _)| decode(key) == name).map(|(_, value)| decode(&value.replace('+', " "))).collect()
}

pub enum Content {
    Text(String),
    Part(Box<File>, Range<u64>),
}

pub struct Reply {
    pub head: Box<http::response::Builder>,
    pub content: Content,
}

impl Reply {
    pub fn text(status: u16, text: impl Into<String>) -> Self {
        Self { head: Box::new(Response::builder().status(status)), content: Content::Text(text.into()) }
    }

    pub fn json(status: u16, value: &Value) -> Self {
        Self::text(status, value.to_string()).with("content-type", "application/json; charset=utf-8")
    }

    pub fn error(status: u16, message: &str) -> Self {
        Self::json(status, &json!({"error": message})).with("x-error-message", message)
    }

    /// An error that the client tells from others by its code.
    pub fn coded(status: u16, code: &str, message: &str) -> Self {
        Self::error(status, message).with("x-error-code", code)
    }

    pub fn no_entry(commit: &str) -> Self {
        Self::coded(404, "EntryNotFound", "Entry not found").with("x-repo-commit", commit)
    }

    /// Its body has a length, which a careless client takes for the file's.
    pub fn redirect(status: u16, location: &str) -> Self {
        Self::text(status, format!("Redirecting to {location}")).with("location", location)
    }

    /// The file, or the range of it that was asked for.
    pub fn file(call: &Call, file: &File, etag: &str) -> Self {
        let size = file.size;
        let part = |status, range| Self {
            content: Content::Part(Box::new(file.clone()), range),
            ..Self::text(status, "").with("content-type", "application/octet-stream")
        };
        let reply = match call.seen.range.as_deref().and_then(|header| range(header, size)) {
            None => part(200, 0..size),
            Some(range) if range.is_empty() => {
                Self::text(416, "").with("content-range", format!("bytes */{size}"))
            }
            Some(Range { start, end }) => {
                part(206, start..end).with("content-range", format!("bytes {start}-{}/{size}", end - 1))
            }
        };
        reply.with("etag", format!("\"{etag}\"")).with("accept-ranges", "bytes")
    }

    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        *self.head = self.head.header(name, value.to_string());
        self
    }
}

/// Nothing for a header that is to be ignored, and an empty range for one that cannot be satisfied.
fn range(header: &str, size: u64) -> Option<Range<u64>> {
    match header.strip_prefix("bytes=")?.split_once('-')? {
        ("", suffix) => Some(size.saturating_sub(suffix.parse().ok()?)..size),
        (first, "") => Some(first.parse().ok()?..size),
        (first, last) => Some(first.parse().ok()?..size.min(last.parse::<u64>().ok()?.saturating_add(1))),
    }
}
