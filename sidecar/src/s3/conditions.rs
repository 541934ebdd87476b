//! Conditional reads, as far as all stores agree on them.

use std::time::SystemTime;

use http::header::LAST_MODIFIED;

use crate::origin::headers::Stored;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    Match(Box<str>),
    NoneMatch(Box<str>),
    ModifiedSince(SystemTime),
    UnmodifiedSince(SystemTime),
}

/// What a request's conditions make of a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Proceed,
    NotModified,
    /// A precondition fails, or conditions conflict. The origin words the answer.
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

    fn verdict(&self, etag: &str, stored: Stored) -> Option<Verdict> {
        let modified = || {
            let (_, date) = stored.iter().find(|(name, _)| name == LAST_MODIFIED)?;
            httpdate::parse_http_date(date.to_str().ok()?).ok()
        };
        let (holds, otherwise) = match self {
            Self::Match(tag) => (**tag == *etag.trim_matches('"'), Verdict::AskOrigin),
            Self::NoneMatch(tag) => (**tag != *etag.trim_matches('"'), Verdict::NotModified),
            Self::ModifiedSince(date) => (modified()? > *date, Verdict::NotModified),
            Self::UnmodifiedSince(date) => (modified()? <= *date, Verdict::AskOrigin),
        };
        Some(if holds { Verdict::Proceed } else { otherwise })
    }
}

/// The verdict that all the conditions share, if they do.
pub fn judge(conditions: &[Condition], etag: &str, stored: Stored) -> Verdict {
    let verdicts =
        conditions.iter().map(|condition| condition.verdict(etag, stored).unwrap_or(Verdict::AskOrigin));
    verdicts
        .reduce(|one, other| if one == other { one } else { Verdict::AskOrigin })
        .unwrap_or(Verdict::Proceed)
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
            (&[("if-match", "\"v1\""), ("if-unmodified-since", MODIFIED)][..], Verdict::Proceed),
            (&[("if-none-match", "\"v0\""), ("if-modified-since", BEFORE)], Verdict::Proceed),
            (&[("if-none-match", "v1"), ("if-modified-since", MODIFIED)], Verdict::NotModified),
            (&[("if-none-match", "v1"), ("if-modified-since", BEFORE)], Verdict::AskOrigin),
            (&[("if-match", "v0")], Verdict::AskOrigin),
            (&[("if-unmodified-since", BEFORE)], Verdict::AskOrigin),
        ] {
            let parse = |(name, value): &(&str, &str)| Condition::parse(name, value.as_bytes()).unwrap();
            assert_eq!(
                judge(&headers.iter().map(parse).collect::<Vec<_>>(), "\"v1\"", stored),
                expected,
                "{headers:?}"
            );
        }
        for value in ["*", "W/\"v1\"", "\"v0\", \"v1\"", "\"v1", ""] {
            assert_eq!(Condition::parse("if-none-match", value.as_bytes()), None, "{value}");
        }
    }
}
