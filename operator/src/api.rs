//! Calls to the Kubernetes API.

use std::time::Duration;

use kube::core::Status;

/// Names the operator in Events and among an object's field managers.
pub const MANAGER: &str = "coopcache-operator";
const DEADLINE: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("{}", .0.message)]
    Refused(Box<Status>),
    /// A write may or may not have taken effect.
    #[error("the API server gave no answer: {0}")]
    Unanswered(String),
}

impl ApiError {
    /// Someone else wrote or created the object first.
    pub fn is_conflict(&self) -> bool {
        matches!(self, Self::Refused(status) if status.code == 409)
    }

    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Refused(status) if status.code == 404)
    }

    /// Nothing can be created in a namespace that is being deleted.
    pub fn is_namespace_ending(&self) -> bool {
        let Self::Refused(status) = self else { return false };
        let mut causes = status.details.iter().flat_map(|details| &details.causes);
        causes.any(|cause| cause.reason == "NamespaceTerminating")
    }
}

/// Gives a call its deadline.
pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, ApiError> {
    match tokio::time::timeout(DEADLINE, request).await {
        Ok(Ok(answer)) => Ok(answer),
        Ok(Err(kube::Error::Api(status))) => Err(ApiError::Refused(status)),
        Ok(Err(error)) => Err(ApiError::Unanswered(error.to_string())),
        Err(elapsed) => Err(ApiError::Unanswered(elapsed.to_string())),
    }
}

/// As [`call`], for an object that may not exist. Unlike `get_opt`, it also takes the plain-text
/// 404 of a kind whose definition has been deleted.
pub async fn find<T>(request: impl Future<Output = kube::Result<T>>) -> Result<Option<T>, ApiError> {
    match call(request).await {
        Err(error) if error.is_not_found() => Ok(None),
        answer => answer.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::ApiError;

    fn forbidden(details: Value) -> ApiError {
        let status = json!({"status": "Failure", "reason": "Forbidden", "code": 403, "details": details});
        ApiError::Refused(serde_json::from_value(status).unwrap())
    }

    #[test]
    fn a_namespaces_end_is_told_from_a_missing_permission() {
        let cause = json!({"reason": "NamespaceTerminating", "field": "metadata.namespace"});
        assert!(forbidden(json!({"kind": "events", "causes": [cause]})).is_namespace_ending());
        assert!(!forbidden(json!({"kind": "events"})).is_namespace_ending());
    }
}
