//! Signature Version 4, as S3 wants it.

use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Context;
use aws_credential_types::Credentials;
use aws_lc_rs::digest::{SHA256, digest};
use aws_sigv4::http_request::{
    PercentEncodingMode, SignableBody, SignableRequest, SigningSettings, UriPathNormalizationMode, sign,
};
use aws_sigv4::sign::v4::SigningParams;
use http::header::{CONTENT_TYPE, HOST, USER_AGENT};
use http::{HeaderName, HeaderValue, Request};

use super::endpoint::Endpoint;
use super::outgoing::Outgoing;
use super::transport::Payload;

/// Holds the body's digest, or a word for how the body is framed.
pub const CONTENT_SHA256: HeaderName = HeaderName::from_static("x-amz-content-sha256");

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
    if !headers.contains_key(CONTENT_SHA256) {
        let hash = payload.whole().map(|body| hex::encode(digest(&SHA256, body)));
        headers.insert(CONTENT_SHA256, hash.as_deref().unwrap_or("UNSIGNED-PAYLOAD").parse()?);
    }
    let mut request = Request::builder().method(&outgoing.method).uri(&url).body(payload)?;
    headers.insert(HOST, request.uri().authority().context("the URL has no host")?.as_str().parse()?);
    headers.entry(USER_AGENT).or_insert(AGENT);

    if let Some(keys) = keys {
        let mut settings = SigningSettings::default();
        settings.percent_encoding_mode = PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
        let identity = keys.into();
        let parameters = SigningParams::builder()
            .identity(&identity)
            .region(region)
            .name("s3")
            .time(SystemTime::now())
            .settings(settings)
            .build()?
            .into();
        let covered = headers
            .iter()
            .filter(|(name, _)| must_be_signed(name))
            .filter_map(|(name, value)| Some((name.as_str(), str::from_utf8(value.as_bytes()).ok()?)));
        let body = SignableBody::Precomputed(headers[CONTENT_SHA256].to_str()?.to_owned());
        let signable = SignableRequest::new(outgoing.method.as_str(), &url, covered, body)?;
        for (name, value) in sign(signable, &parameters)?.output().headers() {
            let mut value: HeaderValue = value.parse()?;
            value.set_sensitive(true);
            headers.insert(name.parse::<HeaderName>()?, value);
        }
    }
    *request.headers_mut() = headers;
    Ok(request)
}

/// Other headers are left out, since a proxy before the origin may rewrite them.
fn must_be_signed(name: &HeaderName) -> bool {
    name == HOST || name == CONTENT_TYPE || name == "content-md5" || name.as_str().starts_with("x-amz-")
}
