//! Writes a status only when it has changed, and an Event when a condition has.

use std::time::{Duration, Instant};

use kube::api::{Patch, PatchParams};
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use kube::{Api, Resource, ResourceExt};
use serde::Deserialize;
use serde_json::json;

use super::conditions::TRANSIENT_REASONS;
use crate::api::{self, ApiError};
use crate::operator::Operator;
use crate::resource::StoredCache;
use crate::status::CacheStatus;

/// The least time between two writes that change only the figures that move with traffic.
const FIGURES_GAP: Duration = Duration::from_secs(10);
/// The least time between any two writes.
const WRITE_GAP: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Publisher {
    written: Option<(CacheStatus, Instant)>,
}

impl CacheStatus {
    /// A condition's time is that of its last change of status.
    pub(super) fn keep_times_of(&mut self, previous: &Self) {
        for condition in &mut self.conditions {
            if let Some(old) =
                previous.condition(&condition.type_).filter(|old| old.status == condition.status)
            {
                condition.last_transition_time = old.last_transition_time.clone();
            }
        }
    }

    /// Whether to write this over `previous`, which has stood for `age`.
    pub(super) fn is_due(&self, previous: &Self, age: Duration) -> bool {
        let news = |status: &Self| Self {
            used_disk: None,
            hit_ratio: None,
            dirty_bytes: 0,
            preload: None,
            ..status.clone()
        };
        self != previous && age >= if news(self) == news(previous) { FIGURES_GAP } else { WRITE_GAP }
    }

    /// One for each condition whose reason has changed, except those that start out well.
    pub(super) fn events_since(&self, previous: &Self) -> Vec<Event> {
        let changed = self.conditions.iter().filter(|condition| match previous.condition(&condition.type_) {
            Some(old) if old.status != "Unknown" => {
                old.reason != condition.reason && condition.status != "Unknown"
            }
            _ => condition.status == "False",
        });
        let mut events: Vec<Event> = Vec::new();
        for condition in changed {
            let is_trouble =
                condition.status == "False" && !TRANSIENT_REASONS.contains(&condition.reason.as_str());
            // Ready repeats what another condition says.
            if events.iter().all(|event| event.note.as_ref() != Some(&condition.message)) {
                events.push(Event {
                    type_: if is_trouble { EventType::Warning } else { EventType::Normal },
                    reason: condition.reason.clone(),
                    note: Some(condition.message.clone()),
                    action: condition.type_.clone(),
                    secondary: None,
                });
            }
        }
        if let Some((old, new)) =
            previous.levels.as_ref().zip(self.levels.as_ref()).filter(|(old, new)| old != new)
        {
            events.push(Event {
                type_: EventType::Normal,
                reason: "LevelsChanged".into(),
                note: Some(format!("from {old} to {new}")),
                action: "Configure".into(),
                secondary: None,
            });
        }
        events
    }
}

impl Publisher {
    pub async fn publish(
        &mut self,
        operator: &Operator,
        cache: &StoredCache,
        mut status: CacheStatus,
    ) -> Result<(), ApiError> {
        let (previous, age) = match &self.written {
            Some((written, at)) => (written.clone(), at.elapsed()),
            None => (CacheStatus::deserialize(&cache.status).unwrap_or_default(), Duration::MAX),
        };
        status.keep_times_of(&previous);
        if !status.is_due(&previous, age) {
            return Ok(());
        }
        let caches =
            Api::<StoredCache>::namespaced(operator.client.clone(), &cache.namespace().unwrap_or_default());
        let patch = Patch::Merge(json!({"metadata": {"uid": cache.uid()}, "status": status}));
        if api::find(caches.patch_status(&cache.name_any(), &PatchParams::default(), &patch)).await?.is_none()
        {
            return Ok(());
        }
        operator.metrics.status_writes.inc();

        let events = status.events_since(&previous);
        self.written = Some((status, Instant::now()));
        let reporter =
            Reporter { controller: api::MANAGER.into(), instance: Some(operator.settings.pod.clone()) };
        for event in events {
            // A recorder remembers events in order to merge them, and would keep the first one's note.
            let recorder = Recorder::new(operator.client.clone(), reporter.clone());
            match api::call(recorder.publish(&event, &cache.object_ref(&()))).await {
                Err(error) if error.is_namespace_ending() => break,
                outcome => outcome?,
            }
        }
        Ok(())
    }
}
