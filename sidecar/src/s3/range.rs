//! The `Range` header.

use std::ops::Range;

use coopcache_mesh::Want;

use super::head::decimal;

/// One range of bytes, before the object's size is known.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ByteRange {
    /// Ends at `u64::MAX` if it is open.
    Span(Range<u64>),
    Last(u64),
}

impl ByteRange {
    /// Returns `None` for several ranges, or an empty or malformed one, which stores treat differently.
    pub fn parse(value: &[u8]) -> Option<Self> {
        let bounds = value.strip_prefix(b"bytes=")?;
        let (first, last) = bounds.split_at(bounds.iter().position(|&byte| byte == b'-')?);
        let bound = |digits| decimal(digits).filter(|&number| i64::try_from(number).is_ok());
        match (first, &last[1..]) {
            ([], count) => bound(count).filter(|&count| count > 0).map(Self::Last),
            (first, []) => Some(Self::Span(bound(first)?..u64::MAX)),
            (first, last) => {
                Some(bound(first)?..bound(last)? + 1).filter(|span| !span.is_empty()).map(Self::Span)
            }
        }
    }

    pub fn want(&self) -> Want {
        match self {
            Self::Span(span) => Want::Bytes(span.clone()),
            Self::Last(count) => Want::last(*count),
        }
    }

    /// The bytes that it selects from an object of `size`, or `None` if there are none.
    pub fn within(&self, size: u64) -> Option<Range<u64>> {
        let range = match self {
            Self::Span(span) => span.start..span.end.min(size),
            Self::Last(count) => size.saturating_sub(*count)..size,
        };
        (!range.is_empty()).then_some(range)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_select_what_the_standard_says() {
        for (text, expected) in [
            ("0-0", Some(0..1)),
            ("5-", Some(5..10)),
            ("5-99", Some(5..10)),
            ("-8", Some(2..10)),
            ("-99", Some(0..10)),
            ("10-", None),
        ] {
            assert_eq!(
                ByteRange::parse(format!("bytes={text}").as_bytes()).unwrap().within(10),
                expected,
                "{text}"
            );
        }
    }

    #[test]
    fn anything_unusual_is_left_to_the_origin() {
        for text in [
            "bytes=0-1,3-4",
            "bytes=5-4",
            "bytes=-",
            "bytes=-0",
            "bytes= 0-1",
            "bytes=+1-2",
            "items=0-1",
            "bytes=0-18446744073709551615",
        ] {
            assert_eq!(ByteRange::parse(text.as_bytes()), None, "{text}");
        }
    }
}
