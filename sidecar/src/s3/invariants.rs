//! What must hold of the parsers for any input at all. The seeded tests below and the fuzz targets
//! call the same functions, which panic when it does not.

use bytes::Bytes;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::chunked::{Decoder, Encoder};
use super::classify::{Class, classify};
use super::head::{Head, slots};
use super::range::ByteRange;
use super::{batch, path};

/// A request is either refused, or names only what it may name.
pub fn check_request(input: &[u8]) {
    let mut slots = slots();
    let Ok(Some(head)) = Head::parse(input, &mut slots) else { return };
    let mut path = String::new();
    let Ok(class) = classify(&head, &mut path, |bucket| bucket == "b") else { return };
    assert!(
        path.is_empty() || path::split(&path).0 == if matches!(class, Class::Hub(_)) { "_hf" } else { "b" }
    );
    match class {
        Class::Hub(call) => crate::hub::check_route(&call.request.path, &call.request.query),
        Class::Read(_) => {
            assert!(matches!(head.method, "GET" | "HEAD") && !head.has_body() && path.len() > 2)
        }
        Class::Relay(relay) => {
            let outgoing = relay.forward.outgoing;
            assert!(
                outgoing.query.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~%=&".contains(&byte))
            );
            assert!(
                !outgoing.headers.contains_key("authorization") && !outgoing.headers.contains_key("host")
            );
        }
    }
}

/// A path means the same however it is escaped, and never leads out of its bucket.
pub fn check_path(input: &[u8]) {
    _ = path::copy_source(input);
    let (mut first, mut second) = (String::new(), String::new());
    if path::resolve(None, &String::from_utf8_lossy(input), &mut first).is_err() {
        return;
    }
    let escaped = format!("/{}", utf8_percent_encode(&first, NON_ALPHANUMERIC));
    assert!(path::resolve(None, &escaped, &mut second).is_ok());
    assert_eq!(first, second);
    let mut depth = 0;
    for segment in first.split('/').filter(|segment| !matches!(*segment, "" | ".")) {
        depth += if segment == ".." { -1 } else { 1 };
        assert!(depth > 0, "{first:?} leaves its bucket");
    }
}

/// A range selects some bytes, and all of them exist.
pub fn check_range(input: &[u8]) {
    let Some(parsed) = ByteRange::parse(input) else { return };
    for size in [0, 1, 10, 1 << 20, u64::MAX] {
        assert!(parsed.within(size).is_none_or(|range| range.start < range.end && range.end <= size));
    }
}

/// A body decodes the same however it is cut into pieces, and any data survives being framed.
pub fn check_chunked(input: &[u8]) {
    let step = 1 + usize::from(input.last().copied().unwrap_or(0)) % 7;
    assert_eq!(decode(input, step), decode(input, usize::MAX));

    let (mut encoder, mut framed) = (Encoder::new(input.len() as u64), Vec::new());
    input.chunks(step * 1000).for_each(|piece| encoder.frame(piece, &mut framed));
    Encoder::finish("t", b"sum", &mut framed);
    assert_eq!(framed.len() as u64, Encoder::framed_len(input.len() as u64, "t:sum".len()));
    assert_eq!(decode(&framed, step * 100), Some((input.to_vec(), true, Some(b"sum".to_vec()))));
}

/// The data, whether it ended, and the trailer `t`.
fn decode(framed: &[u8], step: usize) -> Option<(Vec<u8>, bool, Option<Vec<u8>>)> {
    let (mut decoder, mut data) = (Decoder::default(), Vec::new());
    for mut piece in framed.chunks(step).map(Bytes::copy_from_slice) {
        while let Some(more) = decoder.next(&mut piece).ok()? {
            data.extend_from_slice(&more);
        }
        decoder.absorb(&mut piece).ok()?;
    }
    Some((data, decoder.has_ended(), decoder.trailer("t").map(<[u8]>::to_vec)))
}

/// Keys that are read from a batch delete are read the same when written out again.
pub fn check_batch(input: &[u8]) {
    let Some(keys) = batch::keys(input).filter(|keys| !keys.concat().contains('\0')) else { return };
    let escaped =
        |key: &String| key.chars().map(|letter| format!("&#{};", letter as u32)).collect::<String>();
    let again: String = keys.iter().map(|key| format!("<Key>{}</Key>", escaped(key))).collect();
    assert_eq!(batch::keys(format!("<Delete>{again}</Delete>").as_bytes()), Some(keys));
}

#[cfg(test)]
mod tests {
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};
    use rand_pcg::Pcg64;

    use super::*;

    /// Checks inputs made of `|`-separated words, so that most get past the first step of a parser.
    fn check_sentences(check: fn(&[u8]), (start, end): (&str, &str), words: &str) {
        let words: Vec<&str> = words.split('|').collect();
        let mut random = Pcg64::seed_from_u64(1);
        for _ in 0..5000 {
            let middle: String =
                (0..random.random_range(0..8)).map(|_| *words.choose(&mut random).unwrap()).collect();
            let mut input = [start, &middle, end].concat().into_bytes();
            if random.random_bool(0.1) && !input.is_empty() {
                let at = random.random_range(..input.len());
                input[at] = random.random();
            }
            let outcome = std::panic::catch_unwind(|| check(&input));
            assert!(outcome.is_ok(), "for the input \"{}\"", input.escape_ascii());
        }
    }

    #[test]
    fn requests() {
        let targets = "b|/|k|?|&|=|%2F|..|uploadId|delete|x-amz-copy-source|+|é|X-Amz-Signature";
        for start in ["GET /", "PUT /b/", "POST /b"] {
            check_sentences(check_request, (start, " HTTP/1.1\r\nAuthorization: a\r\n\r\n"), targets);
        }
        let headers = "\r\nHost: |\r\nRange: |\r\nContent-Length: |\r\nIf-Match: |\r\nx-amz-copy-source: |\
                       \r\nx-amz-content-sha256: STREAMING-|\r\nx-amz-decoded-content-length: |\
                       \r\nTransfer-Encoding: chunked|b|.localhost|bytes=|1|-|\"|/|é";
        for start in ["GET /b/k HTTP/1.1\r\nA: ", "PUT /b/k HTTP/1.0\r\nA: "] {
            check_sentences(check_request, (start, "\r\n\r\n"), headers);
        }
    }

    #[test]
    fn paths() {
        check_sentences(check_path, ("/", ""), "b/|/|a|..|../|.|%2e|%2F|%25|%|+|é|%C3|%A9|?");
    }

    #[test]
    fn ranges() {
        check_sentences(
            check_range,
            ("bytes=", ""),
            "-|-|0|1|9|,| |9223372036854775807|18446744073709551615",
        );
    }

    #[test]
    fn chunked_bodies() {
        let words = "3\r\nabc\r\n|1;chunk-signature=f\r\nx\r\n|0\r\n|\r\n|\n|t:sum|ffffffffffffffff|a|;";
        check_sentences(check_chunked, ("", ""), words);
        for len in [(128 << 10) - 1, 128 << 10, (256 << 10) + 16] {
            check_chunked(&vec![7; len]);
        }
    }

    #[test]
    fn batch_deletes() {
        let words = "</Key><Key>|a| |\r|&amp;|&#13;|&#0;|&x;|<![CDATA[|]]>|<|<!-- -->|é";
        check_sentences(check_batch, ("<Delete><Key>", "</Key></Delete>"), words);
    }
}
