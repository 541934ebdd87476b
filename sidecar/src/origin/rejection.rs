//! An S3 error response, and what it means for the cache.

use coopcache_mesh::origin::OriginError;
use http::{HeaderMap, StatusCode};
use serde::Deserialize;

/// Codes that say that no request will work until the credentials are put right.
const CREDENTIAL_ERRORS: [&str; 4] =
    ["InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken"];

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
}

impl ErrorResponse {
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
        let why = format!("{} {code} {message:.200}", status.as_u16()).trim_end().to_owned();
        if is_transient(status) { Self::Failed(why) } else { Self::Refused(why) }
    }
}

/// Whether the same request may fare better later.
pub(super) fn is_transient(status: StatusCode) -> bool {
    (status.is_server_error() && status != StatusCode::NOT_IMPLEMENTED)
        || matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT)
}
