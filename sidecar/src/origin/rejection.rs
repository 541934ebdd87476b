//! An S3 error response, and what it means for the cache.

use coopcache_mesh::origin::OriginError;
use http::header::AsHeaderName;
use http::response::Parts;
use http::{HeaderMap, StatusCode};
use serde::Deserialize;

use super::endpoint::is_region;

/// Codes that say that no request will work until the credentials are put right.
const CREDENTIAL_ERRORS: [&str; 6] = [
    "SignatureDoesNotMatch",
    "InvalidAccessKeyId",
    "ExpiredToken",
    "InvalidToken",
    "InvalidTokenId",
    "TokenRefreshRequired",
];
pub(super) const MAX_ERROR_BODY: usize = 64 << 10;
const REGION_ERRORS: [&str; 2] = ["AuthorizationHeaderMalformed", "InvalidRegion"];
/// Stands for the code of an answer whose body is not an S3 error.
pub(super) const UNREADABLE: &str = "UnreadableError";

/// An answer that is not a success.
#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub(super) struct ErrorResponse {
    #[serde(skip)]
    pub status: StatusCode,
    #[serde(skip)]
    pub headers: HeaderMap,
    pub code: String,
    pub message: String,
    region: String,
}

impl ErrorResponse {
    /// `body` is `None` if it could not be read.
    pub fn parse(head: &Parts, body: Option<&[u8]>) -> Self {
        let parsed = body.and_then(|body| match body {
            [] => Some(Self::default()),
            // A proxy's own 404 page must not be cached as the store's `NoSuchKey`.
            _ => quick_xml::de::from_reader(body).ok().filter(|parsed: &Self| !parsed.code.is_empty()),
        });
        let parsed = parsed.unwrap_or(Self { code: UNREADABLE.to_owned(), ..Self::default() });
        Self { status: head.status, headers: head.headers.clone(), ..parsed }
    }

    pub fn is_wrong_region(&self) -> bool {
        matches!(self.status.as_u16(), 301 | 302 | 307) || REGION_ERRORS.contains(&self.code.as_str())
    }

    /// The region that the request should have been for. Other errors name one too, but on some stores
    /// that is a place and not a name to sign with.
    pub fn region(&self) -> Option<&str> {
        let may_be = self.status == StatusCode::BAD_REQUEST
            && matches!(self.code.as_str(), "" | "IllegalLocationConstraintException");
        let in_header = self.headers.get("x-amz-bucket-region").and_then(|region| region.to_str().ok());
        Some(in_header.unwrap_or(&self.region))
            .filter(|region| (may_be || self.is_wrong_region()) && is_region(region))
    }

    /// Whether the keys' source may have better ones.
    pub fn is_stale_credentials(&self) -> bool {
        self.is_bad_credentials() && self.code != "SignatureDoesNotMatch"
    }

    pub fn is_bad_credentials(&self) -> bool {
        CREDENTIAL_ERRORS.contains(&self.code.as_str())
    }

    /// A 404 with no body is taken to be about the key, not the bucket.
    pub fn is_no_such_key(&self) -> bool {
        self.status == StatusCode::NOT_FOUND && matches!(self.code.as_str(), "NoSuchKey" | "")
    }
}

impl From<ErrorResponse> for OriginError {
    fn from(ErrorResponse { status, code, message, .. }: ErrorResponse) -> Self {
        let why = format!("{} {code} {message:.1000}", status.as_u16()).trim_end().to_owned();
        if is_transient(status) { Self::Failed(why) } else { Self::Refused(why) }
    }
}

/// The status, code and message of an error that was made from an [`ErrorResponse`], on any member.
pub(super) fn answer_in(error: &OriginError) -> Option<(StatusCode, &str, &str)> {
    let (OriginError::Failed(why) | OriginError::Refused(why)) = error else { return None };
    let mut words = why.splitn(3, ' ');
    Some((words.next()?.parse().ok()?, words.next().unwrap_or_default(), words.next().unwrap_or_default()))
}

pub(super) fn text(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// Whether the origin wants fewer requests.
pub(super) fn is_throttling(status: StatusCode) -> bool {
    matches!(status, StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS)
}

/// Whether the same request may fare better later.
pub(super) fn is_transient(status: StatusCode) -> bool {
    (status.is_server_error() && status != StatusCode::NOT_IMPLEMENTED)
        || matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT)
}
