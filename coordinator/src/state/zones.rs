//! Which zone a view puts each member in.

use std::collections::{BTreeMap, BTreeSet};

use coopcache_mesh::view::{MemberInfo, is_zone_name};
use coopcache_mesh::{MemberId, PodId};

use super::State;

/// The most zones that a view names. The members of further ones have none.
pub(super) const MAX_ZONES: usize = 64;

impl State {
    pub(super) fn zones_of(&self, members: &[MemberInfo]) -> BTreeMap<String, BTreeSet<PodId>> {
        let mut zones = BTreeMap::<&str, BTreeSet<PodId>>::new();
        for member in members {
            if let Some(zone) = self.zone_of(member.id).filter(|zone| is_zone_name(zone)) {
                zones.entry(zone).or_default().insert(member.id.pod);
            }
        }
        zones.into_iter().take(MAX_ZONES).map(|(zone, pods)| (zone.into(), pods)).collect()
    }

    /// Its node's zone, or else the one that it reports. While its node's is not known, as under a
    /// new leader, a process stays where the stored view has it.
    fn zone_of(&self, member: MemberId) -> Option<&str> {
        let view = &self.stored.view;
        let known = match self.pod_zones.get(&member.pod) {
            Some(zone) => zone.as_deref(),
            None => view.member(member).and_then(|_| view.zone_of(member.pod)),
        };
        known.or_else(|| self.table.get(member)?.report.zone.as_deref())
    }
}
