//! Keeps the workload of a cache's dedicated members as the spec asks.

use std::time::{Duration, Instant};

use anyhow::ensure;
use k8s_openapi::jiff::Timestamp;
use kube::api::{
    ApiResource, DeleteParams, DynamicObject, GroupVersionKind, Patch, PatchParams, Preconditions,
};
use kube::{Api, Client, ResourceExt};

use crate::api::{self, ApiError};
use crate::observe::Rollout;
use crate::resource::CacheId;
use crate::workload::{self, Kind, Workload};

/// How often the workload is read, in case someone has changed it.
const CHECK_EVERY: Duration = Duration::from_secs(30);
const RETRY_AFTER: Duration = Duration::from_secs(3);
/// How long members of an earlier kind serve on while the new ones start. They may hold the very
/// room that the new ones wait for.
const OVERLAP_SECONDS: i64 = 120;

#[derive(Default)]
pub struct DedicatedMembers {
    last: Option<Attempt>,
}

struct Attempt {
    wanted: Option<Workload>,
    at: Instant,
    rollout: Rollout,
}

impl DedicatedMembers {
    pub fn rollout(&self) -> &Rollout {
        self.last.as_ref().map_or(&Rollout::Starting, |last| &last.rollout)
    }

    pub async fn keep(&mut self, client: &Client, cache: &CacheId, wanted: Option<Workload>) {
        let last = self.last.as_ref().filter(|last| last.wanted == wanted);
        let is_resting = |last: &Attempt| match last.rollout {
            Rollout::Wants(_) => wanted.is_none() || last.at.elapsed() < CHECK_EVERY,
            Rollout::Starting | Rollout::Failed(_) => last.at.elapsed() < RETRY_AFTER,
        };
        if last.is_some_and(is_resting) {
            return;
        }
        let is_applied = last.is_some_and(|last| !matches!(last.rollout, Rollout::Failed(_)));
        let outcome = Workloads { client, cache }.converge(wanted.as_ref(), is_applied).await;
        let rollout = outcome.unwrap_or_else(|error| Rollout::Failed(format!("{error:#}")));
        self.last = Some(Attempt { wanted, at: Instant::now(), rollout });
    }
}

/// The objects, one of each kind, that have the name of a cache's workload.
struct Workloads<'a> {
    client: &'a Client,
    cache: &'a CacheId,
}

impl Workloads<'_> {
    async fn converge(&self, wanted: Option<&Workload>, is_applied: bool) -> anyhow::Result<Rollout> {
        let (mut members, mut can_take_over) = (Some(0), true);
        if let Some(wanted) = wanted {
            let current = self.apply(wanted, is_applied).await?;
            members = counts(wanted.kind, &current).1;
            can_take_over = self::can_take_over(wanted.kind, &current, Timestamp::now());
        }
        for kind in Kind::ALL.into_iter().filter(|&kind| wanted.is_none_or(|it| it.kind != kind)) {
            if let Some(earlier) = self.find(kind).await?.filter(|found| self.owns(found)) {
                if !can_take_over {
                    let has_no_nodes = members == Some(0);
                    return Ok(if has_no_nodes { Rollout::Wants(0) } else { Rollout::Starting });
                }
                self.delete(kind, &earlier).await?;
            }
        }
        Ok(members.map_or(Rollout::Starting, Rollout::Wants))
    }

    /// With `is_applied`, writes only if the workload has since been deleted or scaled.
    async fn apply(&self, wanted: &Workload, is_applied: bool) -> anyhow::Result<DynamicObject> {
        let (kind, name) = (wanted.kind, workload::name(self.cache));
        kind.check_name(&self.cache.name).map_err(anyhow::Error::msg)?;
        let mut object = wanted.object.clone();
        if let Some(found) = self.find(kind).await? {
            ensure!(
                self.owns(&found),
                "a {kind} named {name} belongs to something else: delete or rename it"
            );
            if !wanted.can_be_applied_over(&found.data["spec"]) {
                self.delete(kind, &found).await?;
            } else if is_applied && found.data["spec"]["replicas"] == wanted.object["spec"]["replicas"] {
                return Ok(found);
            } else {
                workload::keep_claim_owner(&mut object["spec"], &found.data["spec"]);
            }
        }
        let options = PatchParams::apply(api::MANAGER).force();
        Ok(api::call(self.api(kind).patch(&name, &options, &Patch::Apply(&object))).await?)
    }

    fn api(&self, kind: Kind) -> Api<DynamicObject> {
        let resource = ApiResource::from_gvk(&GroupVersionKind::gvk("apps", "v1", &kind.to_string()));
        Api::namespaced_with(self.client.clone(), &self.cache.namespace, &resource)
    }

    async fn find(&self, kind: Kind) -> Result<Option<DynamicObject>, ApiError> {
        api::find(self.api(kind).get(&workload::name(self.cache))).await
    }

    fn owns(&self, object: &DynamicObject) -> bool {
        object.owner_references().iter().any(|owner| owner.uid == self.cache.uid)
    }

    async fn delete(&self, kind: Kind, object: &DynamicObject) -> Result<(), ApiError> {
        let that_one = Preconditions { uid: object.uid(), resource_version: None };
        let options = DeleteParams::background().preconditions(that_one);
        api::find(self.api(kind).delete(&object.name_any(), &options)).await.map(drop)
    }
}

/// Whether the members of an earlier kind may go. Their claims go with them, so a DaemonSet that no
/// node suits, or whose pods are refused, replaces nothing.
fn can_take_over(kind: Kind, object: &DynamicObject, now: Timestamp) -> bool {
    if kind == Kind::DaemonSet && object.data["status"]["currentNumberScheduled"].as_u64().unwrap_or(0) == 0 {
        return false;
    }
    let (ready, desired) = counts(kind, object);
    let age = object.creation_timestamp().map(|at| now.as_second() - at.0.as_second());
    desired.is_some_and(|desired| ready >= desired) || age > Some(OVERLAP_SECONDS)
}

/// How many of a workload's pods are ready, and how many it wants. A DaemonSet knows that only once
/// its controller has counted the nodes.
fn counts(kind: Kind, object: &DynamicObject) -> (u64, Option<u64>) {
    let status = &object.data["status"];
    let (ready, desired) = match kind {
        Kind::DaemonSet => {
            let is_current = status["observedGeneration"].as_i64() >= object.metadata.generation;
            (&status["numberReady"], status["desiredNumberScheduled"].as_u64().filter(|_| is_current))
        }
        _ => (&status["readyReplicas"], object.data["spec"]["replicas"].as_u64()),
    };
    (ready.as_u64().unwrap_or(0), desired)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_daemon_set_with_no_pods_never_takes_over() {
        let takes_over = |desired: u32, scheduled: u32, ready: u32, age| {
            let status = json!({
                "observedGeneration": 1,
                "desiredNumberScheduled": desired,
                "currentNumberScheduled": scheduled,
                "numberReady": ready,
            });
            let metadata = json!({"generation": 1, "creationTimestamp": "1970-01-01T00:00:00Z"});
            let object = serde_json::from_value(json!({"metadata": metadata, "status": status})).unwrap();
            can_take_over(Kind::DaemonSet, &object, Timestamp::from_second(age).unwrap())
        };
        assert!(takes_over(3, 3, 3, 1) && takes_over(3, 3, 0, 121));
        assert!(!takes_over(3, 3, 2, 1));
        assert!(!takes_over(0, 0, 0, 1) && !takes_over(0, 0, 0, 121) && !takes_over(3, 0, 0, 121));
    }
}
