//! An app's request as the origin is to get it: without the app's signature or framing.

use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use percent_encoding::percent_decode_str;

use super::checksum::Algorithm;
use super::head::{BodyLength, Head, decimal};
use super::refusal::Refusal;
use crate::backend::headers::{is_hop_by_hop, note_spelling};
use crate::origin::{CONTENT_SHA256, Outgoing, push_parameter};

pub const DECODED_LENGTH: HeaderName = HeaderName::from_static("x-amz-decoded-content-length");
pub const TRAILER: HeaderName = HeaderName::from_static("x-amz-trailer");
pub const AWS_CHUNKED: &str = "aws-chunked";

/// The parameters of a presigned URL, in versions 4 and 2.
const SIGNATURE_PARAMETERS: [&str; 11] = [
    "X-Amz-Algorithm",
    "X-Amz-Content-Sha256",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-Security-Token",
    "X-Amz-Signature",
    "X-Amz-SignedHeaders",
    "AWSAccessKeyId",
    "Expires",
    "Signature",
];

pub fn is_signature_parameter(name: &[u8]) -> bool {
    SIGNATURE_PARAMETERS.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(name))
}

/// What a body in `aws-chunked` framing declares.
#[derive(Clone, Copy, Debug)]
pub struct AwsChunked {
    pub length: u64,
    pub trailer: Option<Algorithm>,
}

#[derive(Debug)]
pub struct Forward {
    pub outgoing: Outgoing,
    pub body_length: BodyLength,
    pub aws_chunked: Option<AwsChunked>,
    /// Decoded names and values.
    parameters: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Forward {
    pub fn new(head: &Head, path: &str) -> Result<Self, Refusal> {
        let method =
            head.method.parse().ok().filter(|method| method != Method::CONNECT && method != Method::TRACE);
        let method = method.ok_or_else(|| Refusal {
            status: StatusCode::METHOD_NOT_ALLOWED,
            ..Refusal::bad("MethodNotAllowed", "The specified method is not allowed against this resource.")
        })?;
        let (mut query, mut parameters) = (String::new(), Vec::new());
        let decode = |raw: &str| percent_decode_str(&raw.replace('+', " ")).collect::<Vec<u8>>();
        for pair in head.raw_query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) =
                pair.split_once('=').map_or((pair, None), |(name, value)| (name, Some(value)));
            let (name, value) = (decode(name), value.map(decode));
            if !is_signature_parameter(&name) {
                push_parameter(&mut query, &name, value.as_deref());
                parameters.push((name, value.unwrap_or_default()));
            }
        }
        let mut headers = end_to_end_headers(head)?;
        let aws_chunked = remove_aws_chunked(&mut headers, head.body_length)?;
        let outgoing = Outgoing { method, path: path.to_owned(), query, headers };
        let mut forward = Self { outgoing, body_length: head.body_length, aws_chunked, parameters };
        if let Some(length) = forward.length().filter(|_| head.body_length != BodyLength::None) {
            forward.outgoing.headers.insert(CONTENT_LENGTH, length.into());
        }
        Ok(forward)
    }

    /// The length of the body without its framing, if the request declares it.
    pub fn length(&self) -> Option<u64> {
        match (self.aws_chunked, self.body_length) {
            (Some(AwsChunked { length, .. }), _) | (None, BodyLength::Length(length)) => Some(length),
            (None, BodyLength::None) => Some(0),
            (None, BodyLength::Chunked) => None,
        }
    }

    pub fn has(&self, parameter: &str) -> bool {
        self.parameters.iter().any(|(name, _)| name == parameter.as_bytes())
    }

    /// Whether it has no parameter beyond these. SDKs add `x-id`, which means nothing.
    pub fn has_only(&self, parameters: &[&str]) -> bool {
        self.parameters
            .iter()
            .all(|(name, _)| name == b"x-id" || parameters.iter().any(|known| known.as_bytes() == name))
    }

    /// The values of a parameter. An `x-amz-` one may be a header as well, and in any case.
    pub fn values<'a>(&'a self, wanted: &'a str) -> impl Iterator<Item = &'a [u8]> {
        let is_header = wanted.starts_with("x-amz-");
        let matches = move |name: &[u8]| {
            name == wanted.as_bytes() || is_header && name.eq_ignore_ascii_case(wanted.as_bytes())
        };
        let in_query =
            self.parameters.iter().filter(move |(name, _)| matches(name)).map(|(_, value)| &value[..]);
        let in_headers = self.outgoing.headers.get_all(wanted).into_iter().filter(move |_| is_header);
        in_query.chain(in_headers.map(HeaderValue::as_bytes))
    }
}

fn end_to_end_headers(head: &Head) -> Result<HeaderMap, Refusal> {
    let mut headers = HeaderMap::with_capacity(head.headers.len());
    for header in head.headers {
        let invalid = || Refusal::bad("InvalidArgument", format!("The header {} is not valid.", header.name));
        let name: HeaderName = header.name.parse().map_err(|_| invalid())?;
        let is_ours =
            matches!(name.as_str(), "authorization" | "content-length" | "date" | "expect" | "host")
                || matches!(
                    name.as_str(),
                    "x-amz-date" | "x-amz-region-set" | "x-amz-security-token" | "x-amz-te"
                );
        if is_ours || is_hop_by_hop(&name) {
            continue;
        }
        headers.append(name, HeaderValue::from_bytes(header.value).map_err(|_| invalid())?);
    }
    note_spelling(&mut headers, head.headers.iter().map(|header| header.name.as_bytes()));
    Ok(headers)
}

/// Takes out every trace of `aws-chunked` framing, and returns what it declared.
fn remove_aws_chunked(
    headers: &mut HeaderMap,
    body_length: BodyLength,
) -> Result<Option<AwsChunked>, Refusal> {
    let is_token = |encoding: &[u8]| encoding.trim_ascii().eq_ignore_ascii_case(AWS_CHUNKED.as_bytes());
    let encodings = headers.get_all(CONTENT_ENCODING).into_iter();
    let encodings: Vec<&[u8]> =
        encodings.flat_map(|value| value.as_bytes().split(|&byte| byte == b',')).collect();
    let streaming =
        headers.get(CONTENT_SHA256).is_some_and(|value| value.as_bytes().starts_with(b"STREAMING-"));
    if !(streaming
        || headers.contains_key(DECODED_LENGTH) && encodings.iter().any(|encoding| is_token(encoding)))
    {
        return Ok(None);
    }
    let others = encodings.into_iter().filter(|encoding| !is_token(encoding)).collect::<Vec<_>>().join(&b',');
    match HeaderValue::from_bytes(others.trim_ascii()) {
        Ok(others) if !others.is_empty() => headers.insert(CONTENT_ENCODING, others),
        _ => headers.remove(CONTENT_ENCODING),
    };
    headers.remove(CONTENT_SHA256);
    let length = headers.remove(DECODED_LENGTH).and_then(|length| decimal(length.as_bytes()));
    let length = length
        .filter(|&length| i64::try_from(length).is_ok() && body_length != BodyLength::None)
        .ok_or_else(|| Refusal {
            status: StatusCode::LENGTH_REQUIRED,
            ..Refusal::bad(
                "MissingContentLength",
                format!("An aws-chunked request needs a body and {DECODED_LENGTH}."),
            )
        })?;
    let trailer = headers.remove(TRAILER).map(|name| {
        Algorithm::of_header(name.as_bytes()).ok_or_else(|| {
            Refusal::bad("InvalidRequest", format!("The value of {TRAILER} is not a known checksum."))
        })
    });
    Ok(Some(AwsChunked { length, trailer: trailer.transpose()? }))
}
