//! Conditional reads, as far as all stores agree on them.

use std::time::SystemTime;

use http::header::LAST_MODIFIED;

use crate::backend::headers::Stored;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    Match(Box<str>),
    NoneMatch(Box<str>),
    ModifiedSince(SystemTime),
    UnmodifiedSince(SystemTime),
}

/// What a request's conditions make of a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evaluation {
    Proceed,
    NotModified,
    /// A precondition fails, or conditions conflict. Stores respond differently, so the origin is asked.
    AskOrigin,
}

impl Condition {
    /// Reads an `If-*` header. Lists, wildcards, weak tags and odd dates give `None`.
    pub fn parse(name: &str, value: &[u8]) -> Option<Self> {
        let value = str::from_utf8(value).ok()?;
        let tag = || {
            let tag = value.strip_prefix('"').map_or(Some(value), |rest| rest.strip_suffix('"'))?;
            (!tag.is_empty() && !tag.contains(['"', ',', '*', ' '])).then(|| tag.into())
        };
        let date = || httpdate::parse_http_date(value).ok();
        match name {
            "if-match" => tag().map(Self::Match),
            "if-none-match" => tag().map(Self::NoneMatch),
            "if-modified-since" => date().filter(|date| *date <= SystemTime::now()).map(Self::ModifiedSince),
            "if-unmodified-since" => date().map(Self::UnmodifiedSince),
            _ => None,
        }
    }

    fn verdict(&self, etag: &str, stored: Stored) -> Option<Evaluation> {
        let modified = || {
            let (_, date) = stored.iter().find(|(name, _)| name == LAST_MODIFIED)?;
            httpdate::parse_http_date(date.to_str().ok()?).ok()
        };
        let (holds, otherwise) = match self {
            Self::Match(tag) => (**tag == *etag.trim_matches('"'), Evaluation::AskOrigin),
            Self::NoneMatch(tag) => (**tag != *etag.trim_matches('"'), Evaluation::NotModified),
            Self::ModifiedSince(date) => (modified()? > *date, Evaluation::NotModified),
            Self::UnmodifiedSince(date) => (modified()? <= *date, Evaluation::AskOrigin),
        };
        Some(if holds { Evaluation::Proceed } else { otherwise })
    }
}

/// The verdict that all the conditions share, if they do.
pub fn evaluate(conditions: &[Condition], etag: &str, stored: Stored) -> Evaluation {
    let verdicts =
        conditions.iter().map(|condition| condition.verdict(etag, stored).unwrap_or(Evaluation::AskOrigin));
    verdicts
        .reduce(|one, other| if one == other { one } else { Evaluation::AskOrigin })
        .unwrap_or(Evaluation::Proceed)
}

#[cfg(test)]
mod tests {
    use super::*;

    const BEFORE: &str = "Wed, 01 Jan 2020 00:00:00 GMT";
    const MODIFIED: &str = "Thu, 02 Jan 2020 00:00:00 GMT";

    #[test]
    fn the_cache_decides_only_what_no_store_disputes() {
        let lines = format!("Last-Modified: {MODIFIED}\r\n");
        let stored = Stored { lines: lines.as_bytes(), checksums: None };
        for (headers, expected) in [
            (&[("if-match", "\"v1\""), ("if-unmodified-since", MODIFIED)][..], Evaluation::Proceed),
            (&[("if-none-match", "\"v0\""), ("if-modified-since", BEFORE)], Evaluation::Proceed),
            (&[("if-none-match", "v1"), ("if-modified-since", MODIFIED)], Evaluation::NotModified),
            (&[("if-none-match", "v1"), ("if-modified-since", BEFORE)], Evaluation::AskOrigin),
            (&[("if-match", "v0")], Evaluation::AskOrigin),
            (&[("if-unmodified-since", BEFORE)], Evaluation::AskOrigin),
        ] {
            let parse = |(name, value): &(&str, &str)| Condition::parse(name, value.as_bytes()).unwrap();
            assert_eq!(
                evaluate(&headers.iter().map(parse).collect::<Vec<_>>(), "\"v1\"", stored),
                expected,
                "{headers:?}"
            );
        }
        for value in ["*", "W/\"v1\"", "\"v0\", \"v1\"", "\"v1", ""] {
            assert_eq!(Condition::parse("if-none-match", value.as_bytes()), None, "{value}");
        }
    }
}
