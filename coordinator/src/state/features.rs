//! Decides which features are in force, so that no member is in a view that it cannot follow.
//!
//! A member and a feature that it lacks never overlap, not even in two views that are both in use:
//!
//! - When such a member asks to join, one view withdraws the feature. The member is let in once the
//!   views that had the feature have retired.
//! - When the last such member leaves, the feature returns once the views that had it have retired.

use std::collections::{BTreeMap, BTreeSet};

use coopcache_mesh::feature::{Catalogue, DISK, Feature, FeatureNames, Release};
use coopcache_mesh::spec::CacheSpec;
use coopcache_mesh::view::{DiskInfo, MemberInfo, ReleaseInUse, View};
use coopcache_mesh::{MemberId, Moment, PodId};

use super::State;

/// The most bytes of a member's version that go into a view.
const MAX_VERSION: usize = 64;
/// The most pods that a view names, which keeps the stored state within a ConfigMap. A name
/// takes the room of two pods in `zones`, and makes way for them.
const MAX_POD_NAMES: usize = 1024;

/// What a view says about features, releases and zones, and what only a feature lets it say.
pub(super) struct Compatibility {
    features: FeatureNames,
    held_back: FeatureNames,
    releases: Vec<ReleaseInUse>,
    pod_names: BTreeMap<PodId, String>,
    disks: BTreeMap<PodId, DiskInfo>,
    zones: BTreeMap<String, BTreeSet<PodId>>,
}

impl Compatibility {
    pub fn differs_from(&self, view: &View) -> bool {
        (&self.features, &self.held_back, &self.releases, &self.pod_names, &self.disks, &self.zones)
            != (&view.features, &view.held_back, &view.releases, &view.pod_names, &view.disks, &view.zones)
    }

    pub fn write_to(self, view: &mut View) {
        (view.features, view.held_back) = (self.features, self.held_back);
        (view.releases, view.pod_names, view.disks) = (self.releases, self.pod_names, self.disks);
        view.zones = self.zones;
    }
}

/// A reported release, cut down to what this coordinator can use and store.
pub(super) fn understood(reported: Option<Release>, catalogue: Catalogue) -> Release {
    let Release { mut version, mut features } = reported.unwrap_or_else(Release::first);
    version.truncate(version.floor_char_boundary(MAX_VERSION));
    features.retain(|name| catalogue.contains(name));
    Release { version, features }
}

impl State {
    /// A new leader goes by the stored view until it has heard from the member.
    fn release_of(&self, member: MemberId) -> Option<&Release> {
        let heard = self.table.get(member).and_then(|state| state.release.as_ref());
        heard.or_else(|| self.stored.view.release_of(member))
    }

    fn lacks(&self, member: MemberId, feature: &str) -> bool {
        self.release_of(member).is_none_or(|release| !release.features.contains(feature))
    }

    /// A feature in force that keeps `member` out of the view for now.
    pub(super) fn feature_barring(&self, member: MemberId) -> Option<&String> {
        let is_joining = self.is_joining(member);
        self.stored.view.features.iter().find(|name| is_joining && self.lacks(member, name))
    }

    /// Whether `member` has every feature of every view that is still in use.
    pub(super) fn may_join(&self, member: MemberId) -> bool {
        let withdrawn = self.stored.withdrawn.iter().filter(|&(_, &epoch)| epoch > self.watermarks.settled);
        let mut in_use = self.stored.view.features.iter().chain(withdrawn.map(|(name, _)| name));
        !in_use.any(|name| self.lacks(member, name))
    }

    /// A later release wrote the view, and this one has lost part of its spec in reading it.
    pub(super) fn has_unknown_features(&self) -> bool {
        self.stored.view.features.iter().any(|name| !self.catalogue.contains(name))
    }

    /// The features that the next view may have, whether or not they are asked for.
    pub(super) fn usable_features(&self, now: Moment) -> FeatureNames {
        let view = &self.stored.view;
        // Members of any release must be able to read that the cache is gone.
        if self.desired.disband || view.disbanded {
            return FeatureNames::new();
        }
        // A member that has no view yet sends heartbeats at the pace of the default term.
        let recently = self.silence_limit().max(CacheSpec::default().lease_term());
        let joining = || {
            self.table.iter().filter(|(id, it)| it.heard_within(recently, now) && view.member(*id).is_none())
        };
        let mut names = self.catalogue.names();
        names.retain(|name| {
            let members_have_it =
                view.features.contains(name) || !self.unretired().any(|info| self.lacks(info.id, name));
            members_have_it && !joining().any(|(id, _)| self.lacks(id, name))
        });
        names
    }

    /// For a view with `members` and `spec`.
    pub(super) fn compatibility(
        &self,
        members: &[MemberInfo],
        spec: &CacheSpec,
        usable: &FeatureNames,
    ) -> Compatibility {
        // While dirty data drains the spec stays as it was, and so do the features that it needs.
        let is_needed = |feature: &Feature| {
            let mut without = spec.clone();
            (feature.remove)(&mut without);
            without != *spec
        };
        let in_force = |it: &&Feature| (it.is_asked)(spec) && (usable.contains(it.name) || is_needed(it));
        let features: FeatureNames =
            self.catalogue.0.iter().filter(in_force).map(|it| it.name.into()).collect();
        let mut held_back = self.catalogue.asked_by(&self.desired.spec);
        let is_ending = self.desired.disband || self.stored.view.disbanded;
        held_back.retain(|name| !(is_ending || usable.contains(name) || features.contains(name)));

        let mut pods_of = BTreeMap::<&Release, BTreeSet<PodId>>::new();
        for info in members {
            if let Some(release) = self.release_of(info.id) {
                pods_of.entry(release).or_default().insert(info.id.pod);
            }
        }
        let releases =
            pods_of.into_iter().map(|(release, pods)| ReleaseInUse { release: release.clone(), pods });
        // A pod that has left the API keeps its name for as long as it is a member.
        let name = |pod| self.pod_names.get(&pod).or_else(|| self.stored.view.pod_names.get(&pod));
        let named = members.iter().filter_map(|info| Some((info.id.pod, name(info.id.pod)?.clone())));
        let zones = self.zones_of(members);
        let in_zones: usize = zones.values().map(BTreeSet::len).sum();
        Compatibility {
            disks: if features.contains(DISK.name) { self.disks_of(members) } else { BTreeMap::new() },
            features,
            held_back,
            releases: releases.collect(),
            pod_names: named.take(MAX_POD_NAMES.saturating_sub(in_zones / 2)).collect(),
            zones,
        }
    }
}
