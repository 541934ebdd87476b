//! The operator makes a StatefulSet, claims or a DaemonSet only for a user who could make them too.

use coopcache_mesh::spec::CacheSpec;
use k8s_openapi::api::authentication::v1::UserInfo;
use k8s_openapi::api::authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec};
use kube::api::PostParams;
use kube::{Api, Client};

use crate::api;
use crate::workload::Kind;

/// The API groups and resources that a spec has the operator create, with the field that asks.
fn needed(spec: &CacheSpec) -> &'static [(&'static str, &'static str, &'static str)] {
    match spec.dedicated.as_ref().map(Kind::of) {
        // Since the first release, the right to edit a cache has included its Deployment.
        None | Some(Kind::Deployment) => &[],
        Some(Kind::StatefulSet) => {
            &[("apps", "statefulsets", "disk"), ("", "persistentvolumeclaims", "disk")]
        }
        Some(Kind::DaemonSet) => &[("apps", "daemonsets", "perNode")],
    }
}

/// For every change of a spec, since most of its fields shape the pods. An error is the reason to refuse.
pub async fn check(
    client: &Client,
    user: &UserInfo,
    namespace: &str,
    spec: &CacheSpec,
) -> Result<(), String> {
    let name = user.username.as_deref().unwrap_or_default();
    for &(group, resource, field) in needed(spec) {
        let spec = SubjectAccessReviewSpec {
            user: user.username.clone(),
            uid: user.uid.clone(),
            groups: user.groups.clone(),
            extra: user.extra.clone(),
            resource_attributes: Some(ResourceAttributes {
                verb: Some("create".into()),
                group: Some(group.into()),
                resource: Some(resource.into()),
                namespace: Some(namespace.into()),
                ..Default::default()
            }),
            non_resource_attributes: None,
        };
        let review = SubjectAccessReview { spec, ..Default::default() };
        let answer = api::call(Api::all(client.clone()).create(&PostParams::default(), &review))
            .await
            .map_err(|error| format!("cannot learn whether {name:?} may create {resource}: {error}"))?;
        if !answer.status.is_some_and(|status| status.allowed) {
            return Err(format!(
                "spec.dedicated.{field}: {name:?} may not create {resource} in the namespace {namespace}, so \
                 may not write a cache that has them: get that right, or remove the field"
            ));
        }
    }
    Ok(())
}
