//! What the leader knows of labelled pods, and what that proves about members.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopcache_mesh::{MemberId, PodId};
use k8s_openapi::api::core::v1::{ContainerStatus, Pod};
use kube::ResourceExt;
use kube::runtime::watcher::Event;

use crate::inject::CONTAINER_NAME;
use crate::resource::{CACHE_LABEL, CacheId, DEDICATED_LABEL, INJECTED_ANNOTATION, ROLE_ANNOTATION};

/// A pod that is gone from the API may still be running. After this long it counts as dead.
pub const PRESUMED_DEAD_AFTER: Duration = Duration::from_secs(60);

/// The little that is kept of a pod.
#[derive(Clone, Debug, Default)]
pub struct PodFacts {
    pub name: String,
    pub node: String,
    /// What its sidecar was made from, if it has one.
    pub digest: Option<String>,
    pub is_dedicated: bool,
    pub is_client: bool,
    /// What its sidecar said as it ended, if it is down because it cannot use its disk.
    pub disk_refusal: Option<String>,
    /// It is neither finished nor being deleted.
    pub is_active: bool,
    /// When its running sidecar started, in Unix seconds.
    pub running_since: Option<i64>,
    /// When the kubelet last saw a sidecar end in it, in Unix seconds.
    pub last_exit: Option<i64>,
    /// When it left the API. It is remembered for a while, since its last status may prove a death.
    pub gone_since: Option<Instant>,
}

pub type Pods = HashMap<PodId, Arc<PodFacts>>;

impl PodFacts {
    fn of(pod: &Pod) -> Self {
        let status = pod.status.as_ref();
        let containers =
            status.into_iter().flat_map(|it| [&it.container_statuses, &it.init_container_statuses]);
        let sidecar = containers.flatten().flatten().find(|container| container.name == CONTAINER_NAME);
        let is_finished = matches!(status.and_then(|it| it.phase.as_deref()), Some("Succeeded" | "Failed"));
        let started =
            |it: &ContainerStatus| Some(it.state.as_ref()?.running.as_ref()?.started_at.as_ref()?.0);
        // A container whose fate the kubelet does not know is "terminated" too, but has no finishing time.
        let states = sidecar.into_iter().flat_map(|it| [&it.state, &it.last_state]).flatten();
        let ends = states.filter_map(|state| state.terminated.as_ref());
        let exits = ends.clone().filter_map(|end| Some(end.finished_at.as_ref()?.0.as_second()));
        let last_words = ends.take(1).find_map(|end| end.message.as_deref()?.lines().last());
        let running_since = sidecar.and_then(started).map(|time| time.as_second());
        Self {
            name: pod.name_any(),
            node: pod.spec.as_ref().and_then(|spec| spec.node_name.clone()).unwrap_or_default(),
            digest: pod.annotations().get(INJECTED_ANNOTATION).cloned(),
            is_dedicated: pod.labels().contains_key(DEDICATED_LABEL),
            is_client: pod.annotations().get(ROLE_ANNOTATION).is_some_and(|role| role == "client"),
            disk_refusal: last_words
                .filter(|words| running_since.is_none() && words.contains(" --disk "))
                .map(String::from),
            is_active: !is_finished && pod.metadata.deletion_timestamp.is_none(),
            running_since,
            last_exit: exits.max(),
            gone_since: None,
        }
    }

    pub fn describe(&self) -> String {
        format!("{} on {}", self.name, self.node)
    }

    /// An incarnation is a start time on the kubelet's own clock. An exit is rounded down to the
    /// second, so a successor that starts within that second is never taken for the one that ended.
    pub fn proves_dead(&self, member: MemberId) -> bool {
        self.last_exit.is_some_and(|exit| i128::from(member.incarnation) < i128::from(exit) * 1_000_000_000)
    }
}

/// A namespace, and a value of the cache label in it.
type Label = (String, String);

/// Labelled pods by the cache that they name, kept current by a watch.
#[derive(Default)]
pub struct PodIndex {
    current: HashMap<Label, Pods>,
    /// The result so far of listing them all again.
    relisted: HashMap<Label, Pods>,
    pub is_listed: bool,
}

impl PodIndex {
    pub fn of(&self, cache: &CacheId) -> Pods {
        self.current.get(&(cache.namespace.clone(), cache.name.clone())).cloned().unwrap_or_default()
    }

    pub fn apply(&mut self, event: &Event<Pod>, now: Instant) {
        match event {
            Event::Init => self.relisted.clear(),
            Event::InitApply(pod) => insert(&mut self.relisted, pod, PodFacts::of(pod)),
            Event::InitDone => {
                self.current = std::mem::take(&mut self.relisted);
                self.is_listed = true;
            }
            Event::Apply(pod) => insert(&mut self.current, pod, PodFacts::of(pod)),
            Event::Delete(pod) => {
                let last = PodFacts { is_active: false, gone_since: Some(now), ..PodFacts::of(pod) };
                insert(&mut self.current, pod, last);
            }
        }
    }

    pub fn forget_gone(&mut self, now: Instant) {
        self.current.retain(|_, pods| {
            pods.retain(|_, pod| pod.gone_since.is_none_or(|since| now - since < PRESUMED_DEAD_AFTER));
            !pods.is_empty()
        });
    }
}

fn insert(index: &mut HashMap<Label, Pods>, pod: &Pod, facts: PodFacts) {
    let label = pod.namespace().zip(pod.labels().get(CACHE_LABEL).cloned());
    if let Some((label, id)) = label.zip(pod.uid().as_deref().and_then(PodId::parse)) {
        index.entry(label).or_default().insert(id, Arc::new(facts));
    }
}

/// How long each member's pod has been missing from the watch.
#[derive(Default)]
pub struct MissingPods(HashMap<MemberId, Instant>);

impl MissingPods {
    /// The members whose pods have been missing for [`PRESUMED_DEAD_AFTER`].
    pub fn overdue(&mut self, members: &[MemberId], pods: &Pods, now: Instant) -> Vec<MemberId> {
        let missing =
            members.iter().filter(|it| pods.get(&it.pod).is_none_or(|pod| pod.gone_since.is_some()));
        self.0 = missing.map(|member| (*member, self.0.get(member).copied().unwrap_or(now))).collect();
        self.0
            .iter()
            .filter(|&(_, &since)| now - since >= PRESUMED_DEAD_AFTER)
            .map(|(&member, _)| member)
            .collect()
    }

    /// Starts its minute again.
    pub fn restart_timer(&mut self, member: MemberId) {
        self.0.remove(&member);
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn pod(mut sidecar: Value) -> Pod {
        sidecar["name"] = CONTAINER_NAME.into();
        let app = json!({"name": "app", "state": {"terminated": {"finishedAt": "1970-01-01T01:00:00Z"}}});
        let metadata =
            json!({"namespace": "ml", "uid": PodId(7).to_string(), "labels": {CACHE_LABEL: "data"}});
        let status =
            json!({"phase": "Failed", "containerStatuses": [app], "initContainerStatuses": [sidecar]});
        serde_json::from_value(json!({"metadata": metadata, "status": status})).unwrap()
    }

    fn started_at(milliseconds: u64) -> MemberId {
        MemberId { pod: PodId(7), incarnation: milliseconds * 1_000_000 }
    }

    #[test]
    fn only_the_end_of_that_very_container_proves_a_death() {
        let ended = json!({"terminated": {"finishedAt": "1970-01-01T00:00:10Z"}});
        for sidecar in [json!({"state": ended}), json!({"state": {"running": {}}, "lastState": ended})] {
            let facts = PodFacts::of(&pod(sidecar));
            assert!(facts.proves_dead(started_at(9_000)));
            assert!(
                !facts.proves_dead(started_at(10_400)),
                "it started in the second that the last one ended"
            );
        }
        let unknown = json!({"terminated": {"reason": "ContainerStatusUnknown", "finishedAt": null}});
        for state in [unknown, json!({"running": {}})] {
            assert!(!PodFacts::of(&pod(json!({"state": state}))).proves_dead(started_at(9_000)));
        }
    }

    #[test]
    fn a_sidecar_that_is_down_for_its_disk_is_noticed() {
        let refusal = |state: Value, message: &str| {
            let last = json!({"terminated": {"exitCode": 1, "message": message}});
            PodFacts::of(&pod(json!({"state": state, "lastState": last}))).disk_refusal
        };
        let (waiting, words) = (json!({"waiting": {}}), "error: cannot use --disk /d: read-only");
        assert_eq!(refusal(waiting.clone(), &format!("starting\n{words}\n")).as_deref(), Some(words));
        assert_eq!(refusal(waiting, "error: the port is taken"), None);
        assert_eq!(refusal(json!({"running": {"startedAt": "1970-01-01T00:00:10Z"}}), words), None);
    }

    #[test]
    fn a_pod_that_leaves_the_api_is_overdue_after_a_minute() {
        let (cache, member, start) = (CacheId::parse("ml/data/1").unwrap(), started_at(0), Instant::now());
        let (mut index, mut missing_pods) = (PodIndex::default(), MissingPods::default());
        let mut overdue = |index: &mut PodIndex, seconds| {
            let now = start + Duration::from_secs(seconds);
            index.forget_gone(now);
            missing_pods.overdue(&[member], &index.of(&cache), now)
        };
        index.apply(&Event::Apply(pod(json!({}))), start);
        assert_eq!(overdue(&mut index, 0), []);
        assert_eq!(overdue(&mut index, 100), []);
        index.apply(&Event::Delete(pod(json!({}))), start + Duration::from_secs(100));
        assert_eq!(overdue(&mut index, 100), []);
        assert_eq!(overdue(&mut index, 159), []);
        assert_eq!(overdue(&mut index, 160), [member]);
        assert!(index.current.is_empty());
    }
}
