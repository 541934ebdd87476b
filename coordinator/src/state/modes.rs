//! The steps by which a ring gets from the spec that it has to the spec that it should have.

use std::collections::BTreeSet;
use std::sync::Arc;

use coopcache_mesh::spec::{CacheSpec, FaultTolerance, OriginSpec};

use super::stored::StoredState;

/// What the owner of the cache has asked for.
pub(crate) struct Desired {
    pub spec: Arc<CacheSpec>,
    pub disband: bool,
}

/// How far the newest view has come.
#[derive(Clone, Copy)]
pub(crate) struct Progress {
    pub settled: bool,
    /// It is settled, and every member has since reported that it holds no dirty data.
    pub drained: bool,
    /// It has features of a later release, which may have left records that only that can keep current.
    pub rolled_back: bool,
}

/// The modes of the next view.
#[derive(PartialEq)]
pub(crate) struct Modes {
    pub spec: Arc<CacheSpec>,
    pub delay_writes: bool,
    pub reset: bool,
    pub reset_due: bool,
    pub disbanded: bool,
}

impl Modes {
    /// Those of a view that changes nothing.
    pub fn unchanged(stored: &StoredState) -> Self {
        let view = &stored.view;
        Self {
            spec: view.spec.clone(),
            delay_writes: view.delay_writes,
            reset: false,
            reset_due: stored.reset_due,
            disbanded: view.disbanded,
        }
    }

    pub fn next(stored: &StoredState, desired: &Desired, progress: Progress) -> Self {
        let (view, unchanged) = (&stored.view, Self::unchanged(stored));
        let writes_back = view.spec.fault_tolerance != FaultTolerance::WriteThrough;
        let reset_due = stored.reset_due || progress.rolled_back;
        if view.disbanded {
            unchanged
        } else if !(desired.disband || reset_due || voids_records(&view.spec, &desired.spec)) {
            let delay_writes = view.delay_writes || (writes_back && progress.settled);
            Self { spec: desired.spec.clone(), delay_writes, ..unchanged }
        } else if writes_back && !(view.is_draining() && progress.drained) {
            let spec = Arc::new(while_draining(&view.spec, &desired.spec));
            Self { spec, delay_writes: false, reset_due: true, ..unchanged }
        } else {
            let spec = desired.spec.clone();
            Self { spec, delay_writes: false, reset: true, reset_due: false, disbanded: desired.disband }
        }
    }
}

fn voids_records(old: &CacheSpec, new: &CacheSpec) -> bool {
    let origin = |spec: &CacheSpec| OriginSpec { revalidate_after: None, ..spec.origin.clone() };
    (old.coherence, old.fault_tolerance, old.block_size(), origin(old), listed_prefixes(old))
        != (new.coherence, new.fault_tolerance, new.block_size(), origin(new), listed_prefixes(new))
        || has_other_hub(old, new)
}

/// Another hub, or another token, may give other answers.
fn has_other_hub(old: &CacheSpec, new: &CacheSpec) -> bool {
    old.hugging_face.as_ref().is_some_and(|old| {
        new.hugging_face.as_ref().is_none_or(|new| {
            (old.endpoint(), &old.token_secret_name) != (new.endpoint(), &new.token_secret_name)
        })
    })
}

/// Writers must announce their writes under these before any reader may cache a listing of them.
fn listed_prefixes(spec: &CacheSpec) -> BTreeSet<(&str, &str)> {
    let listed = spec.rules.iter().filter(|rule| rule.listings.is_some());
    listed.map(|rule| (rule.bucket.as_str(), rule.prefix.as_str())).collect()
}

/// New credentials apply at once, since they may be just what the dirty data needs in order to drain.
fn while_draining(old: &CacheSpec, new: &CacheSpec) -> CacheSpec {
    let same_store = old.origin.endpoint == new.origin.endpoint;
    let origin = if same_store { &new.origin } else { &old.origin };
    CacheSpec { origin: OriginSpec { buckets: old.origin.buckets.clone(), ..origin.clone() }, ..old.clone() }
}
