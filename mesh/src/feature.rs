//! What a release can do that the first release cannot.
//!
//! A ring may hold several releases. Anything that an older member would not understand, such as a
//! spec field, an enum value, a peer message or another choice of homes, is therefore a feature.
//! The coordinator puts a feature in force only while every member has it.
//!
//! To add one, declare a [`Feature`] here and list it in [`CATALOGUE`]. Code that depends on it asks
//! `View::has`, or just reads the view's spec, which never asks for a feature that is not in force.
//!
//! Any view may bring a feature into force or withdraw it, and members take a view at different
//! moments. If the change must void records, say so in the coordinator's `voids_records`.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::spec::{CacheSpec, Zones};

/// The features of this release.
pub const CATALOGUE: Catalogue = Catalogue(&[
    DISK,
    EXTENTS,
    REVALIDATION_BY_LISTING,
    SIGHTINGS,
    REQUESTER_PAYS,
    UNFLUSHED,
    RULES,
    ZONES,
    HUB,
]);

/// Blocks are spread by the members' disks. Without it a disk holds just its member's share by memory.
pub const DISK: Feature = Feature { name: "disk", is_asked: |_| true, remove: |_| {} };

/// Reads fetch extents and pages, and uploads are kept. Without it every block is its own request.
pub const EXTENTS: Feature = Feature { name: "extents", is_asked: |_| true, remove: |_| {} };

/// Aged records are revalidated by listing, where that pays. Without it each takes a HEAD.
pub const REVALIDATION_BY_LISTING: Feature =
    Feature { name: "revalidationByListing", is_asked: |_| true, remove: |_| {} };

/// Homes are told what passed-through answers show. Without it only the member that passed one on knows.
pub const SIGHTINGS: Feature = Feature { name: "sightings", is_asked: |_| true, remove: |_| {} };

/// A home can be asked to pay for reads. Without it most reads of a Requester Pays bucket pass through.
pub const REQUESTER_PAYS: Feature = Feature { name: "requester-pays", is_asked: |_| true, remove: |_| {} };

/// An operator can list the ring's unflushed writes, and discard one that the origin refuses. A writer
/// can have a PUT delayed only if it replaces none of them.
pub const UNFLUSHED: Feature = Feature { name: "unflushed", is_asked: |_| true, remove: |_| {} };

/// The spec's `rules`, and the messages about listings, stale records and what is kept.
pub const RULES: Feature =
    Feature { name: "rules", is_asked: |spec| !spec.rules.is_empty(), remove: |spec| spec.rules.clear() };

/// `zones: Separate`, under which blocks hash within the reader's zone.
pub const ZONES: Feature = Feature {
    name: "zones",
    is_asked: |spec| spec.zones != Zones::Shared,
    remove: |spec| spec.zones = Zones::Shared,
};

/// The ring caches the hub of `huggingFace`. That field stays in the spec regardless, since older members
/// pass over it, and newer ones need it to pass their apps' requests to the hub.
pub const HUB: Feature = Feature {
    name: "huggingFace",
    is_asked: |spec| spec.hugging_face.is_some(),
    remove: |spec| spec.preload.retain(|preload| preload.repository.is_none()),
};

/// Features go by name in reports and views, so that a reader can pass over those that it lacks.
pub type FeatureNames = BTreeSet<String>;

#[derive(Clone, Copy, Debug)]
pub struct Feature {
    /// Shown in the status. It never changes once released.
    pub name: &'static str,
    /// Whether a spec asks for it. `|_| true` for one that needs no asking.
    pub is_asked: fn(&CacheSpec) -> bool,
    /// Leaves a valid spec that a member without the feature reads correctly. `|_| {}` for one that
    /// is not in the spec.
    pub remove: fn(&mut CacheSpec),
}

/// The features that one release has.
#[derive(Clone, Copy, Debug)]
pub struct Catalogue(pub &'static [Feature]);

impl Catalogue {
    pub fn names(self) -> FeatureNames {
        self.0.iter().map(|feature| feature.name.into()).collect()
    }

    pub fn contains(self, name: &str) -> bool {
        self.0.iter().any(|feature| feature.name == name)
    }

    pub fn asked_by(self, spec: &CacheSpec) -> FeatureNames {
        self.0.iter().filter(|feature| (feature.is_asked)(spec)).map(|feature| feature.name.into()).collect()
    }

    /// `spec` without the features that are not `allowed`.
    pub fn restrict(self, spec: &CacheSpec, allowed: &FeatureNames) -> CacheSpec {
        let mut spec = spec.clone();
        for feature in self.0 {
            if !allowed.contains(feature.name) && (feature.is_asked)(&spec) {
                (feature.remove)(&mut spec);
            }
        }
        spec
    }

    /// `spec` as every release can read it, for a member that has no view yet.
    pub fn baseline(self, spec: &CacheSpec) -> CacheSpec {
        self.restrict(spec, &FeatureNames::new())
    }
}

/// What a member runs, and what it can do.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Release {
    pub version: String,
    #[serde(default)]
    pub features: FeatureNames,
}

impl Release {
    pub fn current() -> Self {
        Self { version: env!("CARGO_PKG_VERSION").into(), features: CATALOGUE.names() }
    }

    /// The release whose members report none.
    pub fn first() -> Self {
        Self { version: "0.1.0".into(), features: FeatureNames::new() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::spec::{Placement, Preload};

    const EXAMPLES: Catalogue = Catalogue(&[
        Feature { name: "always", is_asked: |_| true, remove: |_| {} },
        Feature { name: "field", is_asked: |it| !it.preload.is_empty(), remove: |it| it.preload.clear() },
        Feature {
            name: "value",
            is_asked: |it| it.placement == Some(Placement::Hscc),
            remove: |it| it.placement = None,
        },
    ]);

    #[test]
    fn a_spec_loses_just_the_features_that_are_not_allowed() {
        let plain = CacheSpec { placement: Some(Placement::Hash), ..CacheSpec::default() };
        assert_eq!(EXAMPLES.asked_by(&plain), ["always".into()].into());
        assert_eq!(EXAMPLES.baseline(&plain), plain);

        let full = CacheSpec { placement: Some(Placement::Hscc), preload: vec![Preload::default()], ..plain };
        assert_eq!(EXAMPLES.asked_by(&full), EXAMPLES.names());
        let allowed = ["field".into(), "unknown".into()].into();
        assert_eq!(EXAMPLES.restrict(&full, &allowed), CacheSpec { placement: None, ..full });
    }
}
