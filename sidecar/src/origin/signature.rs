//! Signature Version 4, as S3 wants it.

use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Context;
use aws_credential_types::Credentials;
use aws_lc_rs::digest::{SHA256, digest};
use aws_sigv4::sign::v4::{calculate_signature, generate_signing_key};
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST, USER_AGENT};
use http::{HeaderName, HeaderValue, Request};
use percent_encoding::percent_decode_str;
use time::OffsetDateTime;

use super::endpoint::{Endpoint, push_parameter};
use super::outgoing::Outgoing;
use super::transport::Payload;

/// Holds the body's digest, or a word for how the body is framed.
pub const CONTENT_SHA256: HeaderName = HeaderName::from_static("x-amz-content-sha256");

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const AGENT: HeaderValue = HeaderValue::from_static(concat!("coopcache/", env!("CARGO_PKG_VERSION")));

/// What a request was made from. It travels in the request's extensions.
#[derive(Clone)]
pub(super) struct Signed {
    pub outgoing: Outgoing,
    pub region: Arc<str>,
    pub keys: Option<Credentials>,
}

/// The request for `outgoing`, signed unless there are no keys.
pub(super) fn signed(
    endpoint: &Endpoint,
    region: &str,
    keys: Option<Credentials>,
    outgoing: &Outgoing,
    payload: Payload,
) -> anyhow::Result<Request<Payload>> {
    let url = endpoint.url(region, &outgoing.path, &outgoing.query);
    let mut headers = outgoing.headers.clone();
    if !headers.contains_key(CONTENT_SHA256) && !outgoing.is_form() {
        let hash = payload.whole().map(|body| hex::encode(digest(&SHA256, body)));
        headers.insert(CONTENT_SHA256, hash.as_deref().unwrap_or("UNSIGNED-PAYLOAD").parse()?);
    }
    let mut request = Request::builder().method(&outgoing.method).uri(&url).body(payload)?;
    headers.insert(HOST, request.uri().authority().context("the URL has no host")?.as_str().parse()?);
    headers.entry(USER_AGENT).or_insert(AGENT);
    *request.headers_mut() = headers;
    if let Some(keys) = keys {
        sign(&mut request, &keys, region, SystemTime::now())?;
    }
    Ok(request)
}

/// `aws-sigv4` takes headers only as UTF-8, and metadata may have any bytes, so the canonical request
/// is put together here.
fn sign<B>(
    request: &mut Request<B>,
    keys: &Credentials,
    region: &str,
    now: SystemTime,
) -> anyhow::Result<()> {
    let utc = OffsetDateTime::from(now);
    let day = format!("{:04}{:02}{:02}", utc.year(), u8::from(utc.month()), utc.day());
    let moment = format!("{day}T{:02}{:02}{:02}Z", utc.hour(), utc.minute(), utc.second());
    request.headers_mut().insert("x-amz-date", moment.parse()?);
    if let Some(token) = keys.session_token() {
        request.headers_mut().insert("x-amz-security-token", sensitive(token)?);
    }
    let (uri, headers) = (request.uri(), request.headers());
    let query = canonical_query(uri.query().unwrap_or_default());
    let mut canonical = format!("{}\n{}\n{query}\n", request.method(), uri.path()).into_bytes();
    let mut names =
        Vec::from_iter(headers.keys().filter(|name| must_be_signed(name)).map(HeaderName::as_str));
    names.sort_unstable();
    for &name in &names {
        let values = Vec::from_iter(headers.get_all(name).iter().map(with_single_spaces)).join(&b',');
        canonical.extend([name.as_bytes(), b":", &values, b"\n"].concat());
    }
    let names = names.join(";");
    let body = headers.get(CONTENT_SHA256).context("the body has no digest")?;
    canonical.extend([b"\n", names.as_bytes(), b"\n", body.as_bytes()].concat());

    let scope = format!("{day}/{region}/s3/aws4_request");
    let text = format!("{ALGORITHM}\n{moment}\n{scope}\n{}", hex::encode(digest(&SHA256, &canonical)));
    let key = generate_signing_key(keys.secret_access_key(), now, region, "s3");
    let (id, signature) = (keys.access_key_id(), calculate_signature(key, text.as_bytes()));
    let value = format!("{ALGORITHM} Credential={id}/{scope}, SignedHeaders={names}, Signature={signature}");
    request.headers_mut().insert(AUTHORIZATION, sensitive(&value)?);
    Ok(())
}

fn canonical_query(query: &str) -> String {
    let encoded = |raw: &str| {
        let mut text = String::new();
        push_parameter(&mut text, &Vec::from_iter(percent_decode_str(raw)), None);
        text
    };
    let pairs = query.split('&').filter(|pair| !pair.is_empty());
    let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    let mut pairs = Vec::from_iter(pairs.map(|(name, value)| [name, value].map(encoded)));
    pairs.sort_unstable();
    Vec::from_iter(pairs.iter().map(|pair| pair.join("="))).join("&")
}

fn with_single_spaces(value: &HeaderValue) -> Vec<u8> {
    let words = value.as_bytes().split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    Vec::from_iter(words).join(&b' ')
}

fn sensitive(text: &str) -> anyhow::Result<HeaderValue> {
    let mut value: HeaderValue = text.parse()?;
    value.set_sensitive(true);
    Ok(value)
}

/// Other headers are left out, since a proxy before the origin may rewrite them.
fn must_be_signed(name: &HeaderName) -> bool {
    name == HOST || name == CONTENT_TYPE || name == "content-md5" || name.as_str().starts_with("x-amz-")
}

#[cfg(test)]
mod tests {
    use aws_sigv4::http_request::{self as sdk, SignableBody, SignableRequest, SigningSettings};
    use aws_sigv4::sign::v4::SigningParams;

    use super::*;

    #[test]
    fn text_is_signed_as_the_sdk_signs_it() {
        let url = "https://store:9000/b//a/../%C3%A9%20?uploads&prefix=a%2Fb%20&a-b=2&a=1&a=";
        let headers = [
            ("host", "store:9000"),
            ("x-amz-meta-b", " two   spaces, é "),
            ("x-amz-meta-b", "again"),
            ("x-amz-meta-a", ""),
            ("x-amz-content-sha256", "UNSIGNED-PAYLOAD"),
        ];
        let (keys, now) =
            (Credentials::new("id", "secret", Some("token".into()), None, ""), SystemTime::now());
        let ours = headers
            .iter()
            .fold(Request::put(url), |request, &(name, value)| request.header(name, value.as_bytes()));
        let mut ours = ours.body(()).unwrap();
        sign(&mut ours, &keys, "eu-west-1", now).unwrap();

        let mut settings = SigningSettings::default();
        settings.percent_encoding_mode = sdk::PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = sdk::UriPathNormalizationMode::Disabled;
        let identity = keys.into();
        let parameters = SigningParams::builder().identity(&identity).region("eu-west-1").name("s3");
        let parameters = parameters.time(now).settings(settings).build().unwrap().into();
        let theirs = SignableRequest::new("PUT", url, headers.into_iter(), SignableBody::UnsignedPayload);
        let theirs = sdk::sign(theirs.unwrap(), &parameters).unwrap();
        assert_eq!(theirs.output().headers().count(), 3);
        for (name, value) in theirs.output().headers() {
            assert_eq!(ours.headers()[name].to_str().unwrap(), value);
        }
    }
}
