//! What a view says about releases and features, in the form that `/status` shows.

use std::collections::{BTreeMap, BTreeSet};

use coopcache_mesh::PodId;
use coopcache_mesh::feature::{Catalogue, FeatureNames};
use coopcache_mesh::view::View;
use serde::{Deserialize, Serialize};

/// All empty in the status of a member of the first release.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Compatibility {
    /// The members that run each version, as far as the coordinator says.
    pub releases: BTreeMap<String, BTreeSet<PodId>>,
    /// The features in force.
    pub features: FeatureNames,
    /// The features that are asked for but not in force, each with the members that lack it.
    pub held_back: BTreeMap<String, BTreeSet<PodId>>,
    /// Empty outside Kubernetes.
    pub pod_names: BTreeMap<PodId, String>,
}

impl Compatibility {
    /// As a member that has the features in `catalogue` sees it.
    pub(super) fn of(view: &View, catalogue: Catalogue) -> Self {
        let mut releases = BTreeMap::<_, BTreeSet<_>>::new();
        for used in &view.releases {
            releases.entry(used.release.version.clone()).or_default().extend(&used.pods);
        }
        // A coordinator that lacks a feature does not mention it, and no member is to blame.
        let asked = catalogue.asked_by(&view.spec);
        let mut held_back: BTreeMap<_, _> =
            asked.difference(&view.features).map(|name| (name.clone(), BTreeSet::new())).collect();
        for name in &view.held_back {
            held_back.insert(name.clone(), view.members_without(name).map(|member| member.id.pod).collect());
        }
        Self { releases, features: view.features.clone(), held_back, pod_names: view.pod_names.clone() }
    }
}

#[cfg(test)]
mod tests {
    use coopcache_mesh::MemberId;
    use coopcache_mesh::feature::{Feature, Release};
    use coopcache_mesh::view::{MemberInfo, ReleaseInUse, Role};

    use super::*;

    #[test]
    fn a_member_is_blamed_only_for_a_feature_that_the_coordinator_knows() {
        const OURS: Catalogue = Catalogue(&[Feature { name: "new", is_asked: |_| true, remove: |_| {} }]);
        let id = MemberId { pod: PodId(1), incarnation: 1 };
        let (address, node) = Default::default();
        let member = MemberInfo { id, address, node, memory: 1, role: Role::Home, joined: 1, since: 1 };
        let mut view = View::first(Default::default(), vec![member]);
        view.releases.push(ReleaseInUse { release: Release::first(), pods: [id.pod].into() });
        assert_eq!(Compatibility::of(&view, OURS).held_back, [("new".into(), [].into())].into());
        view.held_back.insert("new".into());
        assert_eq!(Compatibility::of(&view, OURS).held_back, [("new".into(), [id.pod].into())].into());
    }
}
