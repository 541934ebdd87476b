//! What a coordinator stores: the newest view, and enough of the older ones to retire them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use coopcache_mesh::MemberId;
use coopcache_mesh::feature::{Catalogue, FeatureNames};
use coopcache_mesh::spec::CacheSpec;
use coopcache_mesh::view::{Epoch, FormerHome, MemberInfo, Role, View};
use serde::{Deserialize, Serialize};

use crate::store::StoreError;

/// The format that this release writes, and the newest that it reads. A new field does not change
/// it: an earlier coordinator refuses a newer format, so the operator could not be rolled back.
const FORMAT: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct StoredState {
    format: u32,
    /// Counts leaders. Each stores it before it answers anyone, so its predecessor's writes fail.
    pub leader: u64,
    pub view: View,
    /// The older views under which a write may still commit, in order.
    pub unfinished: Vec<Epoch>,
    /// Every view before this one has retired. It may lag behind what has been announced.
    pub settled: Epoch,
    /// The members of unfinished views that have since left, or changed their role.
    pub ended: Vec<EndedMembership>,
    /// Those in `ended` that have said goodbye or are known dead.
    pub gone: BTreeSet<MemberId>,
    /// Records are to be voided as soon as dirty data has drained.
    pub reset_due: bool,
    /// The lineage and epoch of the last view that was recovered from a member.
    pub recovered: Option<(u64, Epoch)>,
    /// The features that a view had which may not have retired, each with the first view without it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub withdrawn: BTreeMap<String, Epoch>,
    /// Set only in the store: see [`Self::encode`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    reset_only_on_rollback: bool,
}

/// A member as it was in the views `info.since..until`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct EndedMembership {
    #[serde(flatten)]
    pub info: MemberInfo,
    pub until: Epoch,
}

impl StoredState {
    /// A ring with nobody in it. Its first members have no older view to wait for.
    pub fn new(lineage: u64, spec: Arc<CacheSpec>, catalogue: Catalogue) -> Self {
        Self {
            format: FORMAT,
            leader: 0,
            view: View { lineage, features: catalogue.asked_by(&spec), ..View::first(spec, Vec::new()) },
            unfinished: Vec::new(),
            settled: 1,
            ended: Vec::new(),
            gone: BTreeSet::new(),
            reset_due: false,
            recovered: None,
            withdrawn: BTreeMap::new(),
            reset_only_on_rollback: false,
        }
    }

    pub fn decode(json: &str) -> Result<Self, StoreError> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        let damaged = |error| {
            StoreError::Failed(format!("the stored views are damaged ({error}); delete them to start again"))
        };
        match serde_json::from_str::<Versioned>(json).map_err(damaged)?.format {
            ..=FORMAT => {
                let mut stored: Self = serde_json::from_str(json).map_err(damaged)?;
                stored.reset_due &= !std::mem::take(&mut stored.reset_only_on_rollback);
                Ok(stored)
            }
            newer => Err(StoreError::Failed(format!(
                "the stored views have format {newer}, and this release reads up to {FORMAT}; upgrade it"
            ))),
        }
    }

    /// A coordinator of the first release drops the features from a view that it reads, and would
    /// announce the rest under the same epoch, so members would disagree about that view for good.
    /// While features are in use, the store therefore tells it that a reset is due, which makes it
    /// write a new view at once. Later releases see that the reset is not meant for them.
    pub fn encode(&self) -> Result<String, StoreError> {
        let uses_features = !(self.view.features.is_empty() && self.withdrawn.is_empty());
        let marked = (uses_features && !self.reset_due).then(|| Self {
            reset_due: true,
            reset_only_on_rollback: true,
            ..self.clone()
        });
        serde_json::to_string(marked.as_ref().unwrap_or(self))
            .map_err(|error| StoreError::Failed(error.to_string()))
    }

    /// The oldest view under which a write may still commit.
    pub fn certain(&self) -> Epoch {
        self.unfinished.first().copied().unwrap_or(self.view.epoch)
    }

    /// The members of an unfinished view.
    pub fn members_at(&self, epoch: Epoch) -> impl Iterator<Item = &MemberInfo> {
        let ended = self.ended.iter().filter(move |ended| epoch < ended.until).map(|ended| &ended.info);
        self.view.members.iter().chain(ended).filter(move |info| info.since <= epoch)
    }

    /// The members of the newest view and of the unfinished ones. One may appear several times.
    pub fn all_members(&self) -> impl Iterator<Item = &MemberInfo> {
        self.view.members.iter().chain(self.ended.iter().map(|ended| &ended.info))
    }

    /// Forgets the views before `certain`.
    pub fn finish(&mut self, settled: Epoch, certain: Epoch) {
        self.settled = settled;
        self.unfinished.retain(|&epoch| epoch >= certain);
        self.ended.retain(|ended| ended.until > certain);
        self.withdrawn.retain(|_, &mut epoch| epoch > settled);
    }

    /// Notes which of an earlier view's `features` the newest view lacks.
    pub fn note_withdrawn(&mut self, features: &FeatureNames) {
        let withdrawn = features.difference(&self.view.features);
        self.withdrawn.extend(withdrawn.map(|name| (name.clone(), self.view.epoch)));
    }

    /// Moves on to the view `epoch`, which has `members` and `spec`.
    pub fn succeed(&mut self, epoch: Epoch, members: Vec<MemberInfo>, spec: Arc<CacheSpec>) {
        let (settled, certain, view) = (self.settled, self.certain(), &mut self.view);
        if settled == view.epoch {
            view.longest_lease = view.spec.lease_term();
        }
        if certain == view.epoch {
            view.longest_settling = view.spec.settling_time();
        }
        view.longest_lease = view.longest_lease.max(spec.lease_term());
        view.longest_settling = view.longest_settling.max(spec.settling_time());
        view.spec = spec;
        self.unfinished.push(std::mem::replace(&mut view.epoch, epoch));
        for info in std::mem::replace(&mut view.members, members) {
            if view.member(info.id) != Some(&info) {
                if info.role == Role::Home {
                    let MemberInfo { id, memory, since, .. } = info;
                    view.former_homes.push(FormerHome { id, memory, since, until: epoch });
                }
                self.ended.push(EndedMembership { info, until: epoch });
            }
        }
    }

    /// Takes up a view that a member holds and the store has lost. `finished` says that the member
    /// knows all views before it to be finished.
    pub fn recover(&mut self, lost: View, finished: bool) {
        let (lineage, epoch) = (self.view.lineage, self.view.epoch.max(lost.epoch) + 1);
        self.recovered = Some((lost.lineage, lost.epoch));
        if finished && self.view.epoch == 1 {
            // Nobody has joined meanwhile, so the ring goes on as it was.
            self.settled = lost.epoch;
            self.view = View { lineage, ..lost };
            return self.succeed(epoch, self.view.members.clone(), self.view.spec.clone());
        }
        // Two rings have run side by side. Both must retire, and everyone joins afresh.
        let members = lost
            .members
            .iter()
            .map(|info| MemberInfo { joined: epoch, since: epoch, ..info.clone() })
            .collect();
        let spec = self.view.spec.clone();
        self.succeed(epoch, members, lost.spec);
        self.succeed(epoch + 1, Vec::new(), spec);
        self.note_withdrawn(&lost.features);
        let view = &mut self.view;
        view.releases.clear();
        view.pod_names.clear();
        view.zones.clear();
        view.longest_lease = view.longest_lease.max(lost.longest_lease);
        view.longest_settling = view.longest_settling.max(lost.longest_settling);
        view.former_homes.clear();
        (view.history_from, view.reset_at, view.delay_writes) = (epoch + 1, epoch + 1, false);
    }
}
