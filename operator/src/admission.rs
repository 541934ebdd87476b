//! Who may join a ring: a pod in the cache's namespace, with its label, and a token to prove it.

use std::sync::Arc;

use coopcache_coordinator::server::Admission;
use coopcache_coordinator::{Claim, Refusal};
use coopcache_mesh::PodId;
use futures::future::BoxFuture;
use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec, TokenReviewStatus};
use k8s_openapi::api::core::v1::Pod;
use kube::api::PostParams;
use kube::{Api, ResourceExt};
use tokio::sync::Semaphore;

use crate::api::{self, ApiError};
use crate::inject::TOKEN_AUDIENCE;
use crate::operator::Operator;
use crate::resource::{CACHE_LABEL, CacheId};
use crate::rings::Rings;

/// After a failover every member enrols at once, and the API server must not bear that all together.
const CONCURRENT_CHECKS: usize = 16;

pub struct TokenAdmission {
    operator: Arc<Operator>,
    rings: Arc<Rings>,
    checks: Semaphore,
}

impl From<ApiError> for Refusal {
    fn from(error: ApiError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

fn denied(reason: &str) -> Refusal {
    Refusal::Denied(reason.into())
}

impl TokenAdmission {
    pub fn new(operator: Arc<Operator>, rings: Arc<Rings>) -> Self {
        Self { operator, rings, checks: Semaphore::new(CONCURRENT_CHECKS) }
    }

    async fn check(&self, claim: &Claim) -> Result<PodId, Refusal> {
        let cache =
            CacheId::parse(&claim.cache).ok_or_else(|| denied("a cache is named namespace/name/uid"))?;
        let client = &self.operator.client;
        let _turn = self.checks.acquire().await;

        let spec =
            TokenReviewSpec { token: claim.token.clone(), audiences: Some(vec![TOKEN_AUDIENCE.into()]) };
        let review = TokenReview { spec, ..Default::default() };
        let review = api::call(Api::all(client.clone()).create(&PostParams::default(), &review)).await?;
        let (name, uid) = bound_pod(review.status.unwrap_or_default(), &cache.namespace)?;

        let pods = Api::<Pod>::namespaced(client.clone(), &cache.namespace);
        let pod = api::find(pods.get_metadata(&name)).await?.filter(|pod| pod.uid().as_ref() == Some(&uid));
        if pod.ok_or_else(|| denied("the pod has been deleted"))?.labels().get(CACHE_LABEL)
            != Some(&cache.name)
        {
            return Err(Refusal::Denied(format!("the pod lacks the label {CACHE_LABEL}: {}", cache.name)));
        }
        if self.rings.is_over(&cache).await? {
            return Err(Refusal::NoSuchCache);
        }
        PodId::parse(&uid).ok_or_else(|| denied("the pod's UID is not a UUID"))
    }
}

impl Admission for TokenAdmission {
    fn admit<'a>(&'a self, claim: &'a Claim) -> BoxFuture<'a, Result<PodId, Refusal>> {
        Box::pin(async {
            let verdict = self.check(claim).await;
            let outcome = match &verdict {
                Ok(_) => "admitted",
                Err(Refusal::Denied(_) | Refusal::NoSuchCache) => "refused",
                Err(Refusal::NotLeader | Refusal::Unavailable(_)) => "failed",
            };
            self.operator.metrics.enrolments.with_label_values(&[outcome]).inc();
            verdict
        })
    }
}

/// The name and UID of the pod in `namespace` that a reviewed token is bound to.
fn bound_pod(review: TokenReviewStatus, namespace: &str) -> Result<(String, String), Refusal> {
    // An authenticator that knows nothing of audiences accepts a token and lists none.
    let is_for_us = review.audiences.iter().flatten().any(|audience| audience == TOKEN_AUDIENCE);
    let user = review.user.filter(|_| review.authenticated == Some(true) && is_for_us);
    let user = user.ok_or_else(|| denied("the token is invalid, has expired or is for another audience"))?;
    if !user.username.is_some_and(|name| name.starts_with(&format!("system:serviceaccount:{namespace}:"))) {
        return Err(denied("the token is not from the cache's namespace"));
    }
    let extra = |key: &str| {
        user.extra.as_ref()?.get(&format!("authentication.kubernetes.io/{key}"))?.first().cloned()
    };
    extra("pod-name").zip(extra("pod-uid")).ok_or_else(|| denied("the token is not bound to a pod"))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn only_a_pod_bound_token_for_us_from_the_namespace_proves_a_pod() {
        let good = json!({"authenticated": true, "audiences": [TOKEN_AUDIENCE], "user": {
            "username": "system:serviceaccount:ml:default",
            "extra": {"authentication.kubernetes.io/pod-name": ["a"], "authentication.kubernetes.io/pod-uid": ["1"]},
        }});
        let check = |review: &Value| bound_pod(serde_json::from_value(review.clone()).unwrap(), "ml");
        assert_eq!(check(&good), Ok(("a".into(), "1".into())));
        let flaws = [
            ("/authenticated", json!(false)),
            ("/audiences", json!([])),
            ("/user/username", json!("system:serviceaccount:ml-other:default")),
            ("/user/extra", json!({})),
        ];
        for (field, value) in flaws {
            let mut review = good.clone();
            *review.pointer_mut(field).unwrap() = value;
            assert!(matches!(check(&review), Err(Refusal::Denied(_))), "{field}");
        }
    }
}
