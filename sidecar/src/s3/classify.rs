//! The one place that decides what a request is: a read that the cache may answer, a write, or a
//! request to pass on. Whatever it does not understand goes to the origin.

use coopcache_mesh::spec::HUB_BUCKET;
use coopcache_mesh::{Freshness, ObjectKey, Scope};
use http::header::RANGE;
use http::{HeaderMap, HeaderValue, Method};

use super::conditions::Condition;
use super::forward::{self, Forward};
use super::head::{BodyLength, Head, decimal};
use super::metrics::{Operation, Reason};
use super::path;
use super::range::ByteRange;
use super::refusal::Refusal;
use crate::hub::HubRequest;

/// Longer than any header name that the classifier looks for.
const MAX_KNOWN_NAME: usize = 32;
/// An account's id has 12 digits on AWS.
const MAX_OWNER: usize = 64;

#[derive(Debug)]
pub enum Class {
    Read(Read),
    Relay(Box<Relay>),
    Hub(Box<HubCall>),
}

/// A request under `/_hf`, whose body has not been read.
#[derive(Debug)]
pub struct HubCall {
    pub request: HubRequest,
    /// `None` if the body is chunked.
    pub length: Option<u64>,
}

/// A GET or HEAD of a key's current version.
#[derive(Debug)]
pub struct Read {
    pub range: Option<ByteRange>,
    pub conditions: Vec<Condition>,
    pub freshness: Freshness,
    pub wants_checksums: bool,
    /// From `partNumber`.
    pub part: Option<u16>,
    /// From `x-amz-expected-bucket-owner`.
    pub owner: Option<HeaderValue>,
    /// From `x-amz-request-payer`.
    pub pays: bool,
}

/// A request for the origin.
#[derive(Debug)]
pub struct Relay {
    pub forward: Forward,
    pub operation: Operation,
    pub reason: Reason,
    /// The keys that it could observe at the origin. Their delayed writes are flushed before it is sent.
    pub flush_first: Vec<Scope>,
    pub changes: Changes,
}

/// What a request may change at the origin.
#[derive(Debug, PartialEq, Eq)]
pub enum Changes {
    Nothing,
    Keys(Vec<ObjectKey>),
    /// The keys in its XML body.
    ListedKeys,
    /// Any key in its bucket.
    UnknownKeys,
    /// Whether its bucket exists.
    Bucket,
}

/// Classifies a request, and leaves its decoded `bucket/key` in `path`.
pub fn classify(head: &Head, path: &mut String, allows: impl Fn(&str) -> bool) -> Result<Class, Refusal> {
    if let Some(rest) = path::within_hub(head.host, head.raw_path)? {
        path.clear();
        path.extend([HUB_BUCKET, rest]);
        return hub_call(head, rest).map(|call| Class::Hub(Box::new(call)));
    }
    path::resolve(head.host, head.raw_path, path)?;
    let (bucket, key) = path::split(path);
    if !path.is_empty() {
        check_allowed(bucket, &allows)?;
    }
    let reason = match head.method {
        "GET" | "HEAD" if !key.is_empty() => match cacheable_read(head) {
            Ok(read) => return Ok(Class::Read(read)),
            Err(reason) => reason,
        },
        "GET" | "HEAD" | "OPTIONS" => Reason::NotAnObject,
        _ => Reason::Write,
    };
    let mut relay = relay(head, path, reason)?;
    match (bucket, key) {
        ("", _) => {}
        (_, "") => relay.of_bucket(bucket),
        _ => relay.of_object(bucket, key, &allows)?,
    }
    Ok(Class::Relay(Box::new(relay)))
}

fn hub_call(head: &Head, path: &str) -> Result<HubCall, Refusal> {
    let parsed =
        |it: &httparse::Header| Some((it.name.parse().ok()?, HeaderValue::from_bytes(it.value).ok()?));
    let headers = HeaderMap::from_iter(head.headers.iter().filter_map(parsed));
    let range = headers.get(RANGE).and_then(|range| ByteRange::parse(range.as_bytes())?.want().span());
    let host = head.host.ok_or_else(|| Refusal::bad("BadRequest", "The request has no Host."))?;
    let request = HubRequest {
        method: head.method.parse().map_err(|_| Refusal::bad("BadRequest", "The method is not valid."))?,
        base: format!("http://{}/{HUB_BUCKET}", String::from_utf8_lossy(host)),
        path: path.to_owned(),
        query: head.raw_query.to_owned(),
        headers,
        range,
        body: None,
    };
    let length = match head.body_length {
        BodyLength::None => Some(0),
        BodyLength::Length(length) => Some(length),
        BodyLength::Chunked => None,
    };
    Ok(HubCall { request, length })
}

/// The relay for a read that the cache turned out not to answer.
pub fn bypassed_read(head: &Head, path: &str, reason: Reason) -> Result<Relay, Refusal> {
    let mut relay = relay(head, path, reason)?;
    // The mesh gives these reasons only when no delayed write is newer than the origin's version.
    if !matches!(
        reason,
        Reason::NoLease | Reason::NoHome | Reason::OriginRefused | Reason::OriginFailed | Reason::SameEtag
    ) {
        relay.flush_first.push(Scope::Key(ObjectKey::from_path(path)));
    }
    Ok(relay)
}

/// The keys that a write to `key` may change.
pub fn with_alias(bucket: &str, key: &str) -> impl Iterator<Item = ObjectKey> + use<> {
    [Some(ObjectKey::new(bucket, key)), path::alias(key).map(|alias| ObjectKey::new(bucket, &alias))]
        .into_iter()
        .flatten()
}

fn relay(head: &Head, path: &str, reason: Reason) -> Result<Relay, Refusal> {
    let (forward, operation) = (Forward::new(head, path)?, Operation::of_method(head.method));
    let operation = if path.contains('/') { operation } else { Operation::Other };
    Ok(Relay { forward, operation, reason, flush_first: Vec::new(), changes: Changes::Nothing })
}

fn check_allowed(bucket: &str, allows: impl Fn(&str) -> bool) -> Result<(), Refusal> {
    match allows(bucket) {
        true => Ok(()),
        false => Err(Refusal::denied(format!(
            "The bucket {bucket:.255} is not in this cache's spec.origin.buckets."
        ))),
    }
}

fn cacheable_read(head: &Head) -> Result<Read, Reason> {
    let mut part = None;
    for pair in head.raw_query.split('&').filter(|pair| !pair.is_empty()) {
        match pair.split_once('=').unwrap_or((pair, "")) {
            ("partNumber", number) if part.is_none() => {
                let number = decimal(number.as_bytes()).and_then(|number| number.try_into().ok());
                part = Some(number.filter(|&number| number > 0).ok_or(Reason::Query)?);
            }
            ("" | "x-id", _) => {}
            (name, _) if forward::is_signature_parameter(name.as_bytes()) => {}
            _ => return Err(Reason::Query),
        }
    }
    if head.has_body() {
        return Err(Reason::Header);
    }
    let mut read = Read {
        range: None,
        conditions: Vec::new(),
        freshness: Freshness::Cached,
        wants_checksums: false,
        part,
        owner: None,
        pays: false,
    };
    let mut buffer = [0; MAX_KNOWN_NAME];
    for header in head.headers {
        let name = &mut buffer[..header.name.len().min(MAX_KNOWN_NAME)];
        name.iter_mut().zip(header.name.bytes()).for_each(|(lower, byte)| *lower = byte.to_ascii_lowercase());
        match &*name {
            b"range" if read.range.is_some() || part.is_some() || head.mode.head_only => {
                return Err(Reason::Range);
            }
            b"range" => read.range = Some(ByteRange::parse(header.value).ok_or(Reason::Range)?),
            b"cache-control" | b"pragma" if demands_revalidation(header.value) => {
                read.freshness = Freshness::Revalidate
            }
            b"x-amz-checksum-mode" if header.value.eq_ignore_ascii_case(b"enabled") => {
                read.wants_checksums = true
            }
            b"x-amz-request-payer" if header.value == b"requester" => read.pays = true,
            b"x-amz-expected-bucket-owner" if read.owner.is_none() && header.value.len() <= MAX_OWNER => {
                read.owner = Some(HeaderValue::from_bytes(header.value).map_err(|_| Reason::Header)?)
            }
            b"x-amz-date" | b"x-amz-content-sha256" | b"x-amz-security-token" => {}
            b"x-amz-user-agent" | b"x-amz-api-version" | b"x-amz-te" => {}
            // The answer to a cross-origin request depends on who asks.
            b"origin" => return Err(Reason::Header),
            name if name.starts_with(b"x-amz-") || name.starts_with(b"x-goog-encryption") => {
                return Err(Reason::Header);
            }
            name if name.starts_with(b"if-") => {
                let condition =
                    str::from_utf8(name).ok().and_then(|name| Condition::parse(name, header.value));
                read.conditions.push(condition.ok_or(Reason::Condition)?);
            }
            _ => {}
        }
    }
    Ok(read)
}

pub fn demands_revalidation(value: &[u8]) -> bool {
    let mut directives = value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
    directives.any(|one| one.eq_ignore_ascii_case(b"no-cache") || one.eq_ignore_ascii_case(b"max-age=0"))
}

impl Relay {
    fn of_bucket(&mut self, bucket: &str) {
        let forward = &self.forward;
        let method = &forward.outgoing.method;
        if method == Method::HEAD
            || method == Method::OPTIONS
            || forward.has_only(&["location"]) && forward.has("location")
        {
            return;
        }
        let mut prefix = format!("{bucket}/");
        match *method {
            Method::GET => {
                let listing =
                    ["list-type", "prefix", "delimiter", "marker", "max-keys", "versions", "encoding-type"];
                if forward.has_only(&[]) || listing.iter().any(|name| forward.has(name)) {
                    self.operation = Operation::List;
                }
                let asked = forward.values("prefix").next().and_then(|prefix| str::from_utf8(prefix).ok());
                prefix.push_str(asked.unwrap_or_default());
            }
            // Opening the write flushes the keys that it names.
            Method::POST if forward.has("delete") => {
                (self.operation, self.changes) = (Operation::Delete, Changes::ListedKeys);
                return;
            }
            Method::DELETE if forward.has_only(&[]) => self.changes = Changes::Bucket,
            Method::PUT | Method::DELETE => {}
            // An upload from a browser's form, whose key is somewhere in its body.
            _ => self.changes = Changes::UnknownKeys,
        }
        self.flush_first.push(Scope::Prefix(prefix));
    }

    fn of_object(&mut self, bucket: &str, key: &str, allows: impl Fn(&str) -> bool) -> Result<(), Refusal> {
        let forward = &self.forward;
        let method = &forward.outgoing.method;
        for source in forward.values("x-amz-copy-source") {
            let source = path::copy_source(source)?;
            check_allowed(path::split(&source).0, &allows)?;
            self.operation = Operation::Copy;
            // To some stores a raw `+` in this header is a space.
            self.flush_first.push(match source.split_once('+') {
                Some((certain, _)) => Scope::Prefix(certain.to_owned()),
                None => Scope::Key(ObjectKey::from_path(&source)),
            });
        }
        // A store may take a request with an empty upload id for a plain one.
        let in_upload = forward.values("uploadId").next().is_some_and(|id| !id.is_empty());
        let begins_upload = method == Method::POST && forward.has("uploads") && !in_upload;
        if in_upload || begins_upload {
            self.operation = Operation::Multipart;
        }
        let leaves_key_alone = match *method {
            Method::PUT => in_upload && forward.has("partNumber"),
            Method::GET | Method::DELETE => in_upload,
            _ => begins_upload,
        };
        if leaves_key_alone {
            return Ok(());
        }
        if method.is_safe() || (method == Method::POST && forward.has("select")) {
            self.flush_first.push(Scope::Key(ObjectKey::new(bucket, key)));
        } else if forward.has("renameObject") {
            self.flush_first.push(Scope::Prefix(format!("{bucket}/")));
            self.changes = Changes::UnknownKeys;
        } else {
            // Sub-resources count: tags, retention and restores all show in an object's headers.
            self.changes = Changes::Keys(with_alias(bucket, key).collect());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::s3::head::slots;

    fn class(request_line: &str, headers: &str) -> Result<Class, Refusal> {
        let text = format!("{request_line} HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n\r\n");
        let mut slots = slots();
        let head = Head::parse(text.as_bytes(), &mut slots)?.unwrap();
        classify(&head, &mut String::new(), |bucket| bucket == "b")
    }

    fn relayed(request_line: &str, headers: &str) -> Relay {
        match class(request_line, headers).unwrap() {
            Class::Relay(relay) => *relay,
            other => panic!("{request_line} with {headers:?} was taken for {other:?}"),
        }
    }

    fn key(path: &str) -> ObjectKey {
        ObjectKey::from_path(path)
    }

    #[test]
    fn what_sdks_add_to_a_read_leaves_it_cacheable() {
        let headers =
            "X-Amz-Date: 1\r\nAuthorization: x\r\nx-amz-checksum-mode: ENABLED\r\nCache-Control: No-Cache";
        let Ok(Class::Read(read)) = class("GET /b/k?x-id=GetObject&X-Amz-Signature=1", headers) else {
            panic!()
        };
        assert!(read.wants_checksums && read.freshness == Freshness::Revalidate);
    }

    #[test]
    fn a_read_of_anything_but_the_current_bytes_goes_to_the_origin_after_a_flush() {
        for (line, headers) in [
            ("GET /b/k?versionId=1", ""),
            ("GET /b/k?partNumber=0", ""),
            ("GET /b/k?partNumber=1", "Range: bytes=0-1"),
            ("GET /b/k", "x-amz-request-payer: owner"),
            ("GET /b/k?%74agging", ""),
            ("GET /b/k?response-content-type=a", ""),
            ("GET /b/k", "x-amz-server-side-encryption-customer-key: secret"),
            ("GET /b/k", "If-Range: \"v\""),
            ("HEAD /b/k", "Range: bytes=0-1"),
            ("POST /b/k?select&select-type=2", ""),
        ] {
            let relay = relayed(line, headers);
            assert_eq!(
                (relay.flush_first, relay.changes),
                (vec![Scope::Key(key("b/k"))], Changes::Nothing),
                "{line}"
            );
        }
    }

    #[test]
    fn writes_name_their_keys() {
        for line in [
            "PUT /b/k",
            "DELETE /b/k",
            "DELETE /b/k?tagging",
            "POST /b/k?uploadId=1",
            "PUT /b/k?partNumber=1",
            "PATCH /b/k",
        ] {
            assert_eq!(relayed(line, "").changes, Changes::Keys(vec![key("b/k")]), "{line}");
        }
        assert_eq!(relayed("PUT /b/a//b", "").changes, Changes::Keys(vec![key("b/a//b"), key("b/a/b")]));
        for (line, changes) in [
            ("POST /b/k?uploads", Changes::Nothing),
            ("PUT /b/k?uploadId=1&partNumber=1", Changes::Nothing),
            ("DELETE /b/k?uploadId=1", Changes::Nothing),
            ("POST /b?delete", Changes::ListedKeys),
            ("POST /b", Changes::UnknownKeys),
            ("DELETE /b/", Changes::Bucket),
            ("DELETE /b?policy", Changes::Nothing),
        ] {
            assert_eq!(relayed(line, "").changes, changes, "{line}");
        }
    }

    #[test]
    fn listings_and_copies_say_what_they_see() {
        assert_eq!(
            relayed("GET /b?list-type=2&prefix=a%2Fb+c", "").flush_first,
            [Scope::Prefix("b/a/b c".into())]
        );
        assert_eq!(
            relayed("PUT /b/k", "x-amz-copy-source: /b/a%20b?versionId=1").flush_first,
            [Scope::Key(key("b/a b"))]
        );
        assert_eq!(relayed("HEAD /b", "").flush_first, []);
    }

    #[test]
    fn other_buckets_are_denied_as_sources_too() {
        for (line, headers) in [
            ("GET /other/k", ""),
            ("PUT /other", ""),
            ("PUT /b/k", "x-amz-copy-source: other/k"),
            ("PUT /b/k", "x-amz-copy-source: b/j\r\nx-amz-copy-source: //other/k"),
            ("PUT /b/k?X-Amz-Copy-Source=other%2Fk", ""),
        ] {
            assert_eq!(class(line, headers).unwrap_err().code, "AccessDenied", "{line} {headers}");
        }
    }
}
