//! Which bucket and key a request names.

use std::borrow::Cow;
use std::net::IpAddr;

use coopcache_mesh::spec::HUB_BUCKET;
use percent_encoding::percent_decode_str;

use super::head::decimal;
use super::refusal::Refusal;

pub const MAX_KEY: usize = 1024;
const MAX_BUCKET: usize = 255;

/// Writes the decoded `bucket/key`, `bucket` or nothing into `path`. A `+` is a plus.
pub fn resolve(host: Option<&[u8]>, raw_path: &str, path: &mut String) -> Result<(), Refusal> {
    path.clear();
    if let Some(bucket) = host.map(bucket_in_host).transpose()?.flatten() {
        path.extend([bucket, "/"]);
    }
    let raw_path =
        raw_path.strip_prefix('/').ok_or_else(|| invalid_uri("The path must start with a slash."))?;
    match raw_path.contains('%') {
        true => path.push_str(&decode(raw_path)?),
        false => path.push_str(raw_path),
    }
    if path.is_empty() {
        return Ok(());
    }
    let (bucket, key) = split(path);
    check(bucket, key)?;
    if key.is_empty() {
        path.truncate(bucket.len());
    }
    Ok(())
}

/// What follows `/_hf`, if the request is for the hub.
pub fn within_hub<'a>(host: Option<&[u8]>, raw_path: &'a str) -> Result<Option<&'a str>, Refusal> {
    let rest = raw_path.strip_prefix('/').and_then(|path| path.strip_prefix(HUB_BUCKET));
    let Some(rest) = rest.filter(|rest| rest.is_empty() || rest.starts_with('/')) else { return Ok(None) };
    Ok(host.map(bucket_in_host).transpose()?.flatten().is_none().then_some(rest))
}

/// The bucket and the key. Either may be empty.
pub fn split(path: &str) -> (&str, &str) {
    path.split_once('/').unwrap_or((path, ""))
}

/// The decoded `bucket/key` in `x-amz-copy-source`, without its version.
pub fn copy_source(value: &[u8]) -> Result<String, Refusal> {
    let value = str::from_utf8(value).map_err(|_| invalid_uri("The copy source is not UTF-8."))?;
    // Stores differ on where the key ends, so the whole is checked as well as the part before `?`.
    let whole = decode(value)?;
    check_stays_in_bucket(split(whole.strip_prefix('/').unwrap_or(&whole)).1)?;
    let source = decode(value.split_once('?').map_or(value, |(source, _)| source))?;
    Ok(source.strip_prefix('/').unwrap_or(&source).to_owned())
}

/// Refusing other names keeps a web page from reaching the port by pointing its own name at it.
fn bucket_in_host(host: &[u8]) -> Result<Option<&str>, Refusal> {
    let text = str::from_utf8(host).unwrap_or_default();
    let name = match text.rsplit_once(':') {
        Some((name, port)) if decimal(port.as_bytes()).is_some() => name,
        _ => text,
    };
    let is_localhost = |label: &str| label.eq_ignore_ascii_case("localhost");
    let is_loopback =
        || name.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback());
    if name == "127.0.0.1" || is_localhost(name) || is_loopback() {
        return Ok(None);
    }
    match name.rsplit_once('.') {
        Some((bucket, label)) if is_localhost(label) && !bucket.contains('/') => Ok(Some(bucket)),
        _ => Err(Refusal::denied(format!(
            "The Host {text:.100} is not local. Address the sidecar as 127.0.0.1, localhost or BUCKET.localhost."
        ))),
    }
}

fn decode(raw: &str) -> Result<Cow<'_, str>, Refusal> {
    let is_escape =
        |rest: &str| rest.as_bytes().get(..2).is_some_and(|pair| pair.iter().all(u8::is_ascii_hexdigit));
    let decoded =
        percent_decode_str(raw).decode_utf8().ok().filter(|_| raw.split('%').skip(1).all(is_escape));
    decoded.ok_or_else(|| invalid_uri("The path is not percent-encoded UTF-8."))
}

fn check(bucket: &str, key: &str) -> Result<(), Refusal> {
    let in_name = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b':');
    let is_reserved = bucket.starts_with('.') || bucket == HUB_BUCKET;
    if !(1..=MAX_BUCKET).contains(&bucket.len()) || is_reserved || !bucket.bytes().all(in_name) {
        return Err(Refusal::bad("InvalidBucketName", "The specified bucket is not valid."));
    }
    if key.len() > MAX_KEY {
        return Err(Refusal::bad("KeyTooLongError", format!("A key may have {MAX_KEY} bytes.")));
    }
    check_stays_in_bucket(key)
}

/// Amazon S3 refuses these keys too. A store that resolves `..` would put them in another bucket.
pub fn check_stays_in_bucket(key: &str) -> Result<(), Refusal> {
    match key.contains("..") && resolved_segments(key).is_none() {
        true => Err(invalid_uri("The key has more .. segments than folders before them.")),
        false => Ok(()),
    }
}

/// A store that keeps objects as files treats `a//b` and `a/./b` as `a/b`. Returns that other key,
/// if it differs.
pub fn alias(key: &str) -> Option<String> {
    let mut alias = resolved_segments(key)?.join("/");
    if key.ends_with('/') {
        alias.push('/');
    }
    (alias != key && !alias.is_empty()).then_some(alias)
}

fn resolved_segments(key: &str) -> Option<Vec<&str>> {
    let mut segments = Vec::new();
    for segment in key.split('/') {
        match segment {
            "" | "." => {}
            ".." => _ = segments.pop()?,
            name => segments.push(name),
        }
    }
    Some(segments)
}

fn invalid_uri(message: &str) -> Refusal {
    Refusal::bad("InvalidURI", message)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolved(host: &str, raw_path: &str) -> Result<String, &'static str> {
        let mut path = String::new();
        resolve(Some(host.as_bytes()), raw_path, &mut path).map(|()| path).map_err(|refusal| refusal.code)
    }

    #[test]
    fn keys_are_decoded_and_nothing_more() {
        for (raw, path) in [
            ("/", ""),
            ("/b/", "b"),
            ("/b/a+b%20c%2B", "b/a+b c+"),
            ("/b//lead", "b//lead"),
            ("/b/a/../b/", "b/a/../b/"),
            ("/b/%E6%97%A5%2525", "b/日%25"),
        ] {
            assert_eq!(resolved("localhost:17400", raw).as_deref(), Ok(path));
        }
        assert_eq!(resolved("my.b.localhost:17400", "/k").as_deref(), Ok("my.b/k"));
        assert_eq!(resolved("b.localhost", "/").as_deref(), Ok("b"));
    }

    #[test]
    fn what_could_leave_the_bucket_or_cannot_be_read_is_refused() {
        for raw in
            ["/b/a/../../other/x", "/b/%2e%2E%2fother/x", "/b//../x", "/b/%ff", "/b/100%", "http://b/k"]
        {
            assert_eq!(resolved("[::1]:17400", raw), Err("InvalidURI"), "{raw}");
        }
        for raw in ["/../k", "//k", "/a%20b/k"] {
            assert_eq!(resolved("127.0.0.2", raw), Err("InvalidBucketName"), "{raw}");
        }
        assert!(resolved("localhost", &format!("/b/{}", "k".repeat(MAX_KEY))).is_ok());
        assert_eq!(resolved("localhost", &format!("/b/{}", "k".repeat(MAX_KEY + 1))), Err("KeyTooLongError"));
        assert!(copy_source(b"/b/k?/../../other/x").is_err());
        assert_eq!(copy_source(b"%2Fb%2Fa%3Fb?versionId=1").unwrap(), "b/a?b");
    }

    #[test]
    fn only_local_names_are_served() {
        for host in
            ["example.com", "localhost.example.com", "127.0.0.1.example.com:80", "10.0.0.1", "xlocalhost", ""]
        {
            assert_eq!(resolved(host, "/b/k"), Err("AccessDenied"), "{host}");
        }
    }

    #[test]
    fn a_twin_is_the_key_as_a_file_system_reads_it() {
        assert_eq!(alias("/a//b/../c/").as_deref(), Some("a/c/"));
        assert_eq!((alias("a/b"), alias("dir/"), alias("a..b")), (None, None, None));
    }
}
