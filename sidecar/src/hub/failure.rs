//! Why a request about the hub gets no ordinary answer.

use std::time::Duration;

use coopcache_mesh::origin::OriginError;
use http::StatusCode;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub status: u16,
    /// It holds no secret, and no signed link.
    pub message: String,
    /// For how many more seconds the hub wants no request.
    pub retry_after: Option<u64>,
    /// The `X-Error-Code`, by which a client picks its exception.
    pub code: Option<String>,
}

impl Failure {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status: status.as_u16(), message: message.into(), retry_after: None, code: None }
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn bad_gateway(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_GATEWAY, message)
    }

    pub fn no_hub() -> Self {
        Self::bad_request("this cache has no hub: add `huggingFace: {}` to its spec, or unset HF_ENDPOINT")
    }

    /// Without the code, a client would take it for a fault of the network, and hide the message.
    pub fn not_allowed(what: &str) -> Self {
        let message = format!("{what} is not in this cache's spec.huggingFace.repositories");
        Self { code: Some("RepoNotFound".into()), ..Self::new(StatusCode::FORBIDDEN, message) }
    }

    pub fn with_wait(self, wait: Duration) -> Self {
        Self { retry_after: Some(wait.as_millis().div_ceil(1000) as u64), ..self }
    }

    /// Whether the hub is down or throttling, as opposed to a request that will never succeed. A 402 is its
    /// limit on egress.
    pub fn is_outage(&self) -> bool {
        self.status >= 500 || matches!(self.status, 402 | 408 | 429)
    }
}

// The mesh carries an origin's error between members as text, so a failure goes in it as JSON.
impl From<Failure> for OriginError {
    fn from(failure: Failure) -> Self {
        let text = serde_json::to_string(&failure).unwrap_or_default();
        if failure.is_outage() { Self::Failed(text) } else { Self::Refused(text) }
    }
}

impl From<OriginError> for Failure {
    fn from(error: OriginError) -> Self {
        let carried = match &error {
            OriginError::Failed(text) | OriginError::Refused(text) => serde_json::from_str(text).ok(),
            OriginError::Changed => None,
        };
        carried.unwrap_or_else(|| Self::bad_gateway(error.to_string()))
    }
}
