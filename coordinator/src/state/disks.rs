//! Which disks a view names.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use coopcache_mesh::PodId;
use coopcache_mesh::disk::SIZES;
use coopcache_mesh::view::{DiskInfo, MemberInfo, Role};

use super::State;

/// The most disks that a view names, which keeps the stored state within a ConfigMap. Further ones
/// hold just their members' shares by memory.
const MAX_DISKS: usize = 1024;

impl State {
    pub(super) fn disks_of(&self, members: &[MemberInfo]) -> BTreeMap<PodId, DiskInfo> {
        let mut homes = Vec::from_iter(members.iter().filter(|member| member.role == Role::Home));
        // A process that was killed may still be in the view when the next one has its disk.
        homes.sort_by_key(|member| Reverse(member.joined));
        let mut seen = BTreeSet::new();
        let disks = homes.into_iter().filter_map(|member| Some((member.id.pod, self.disk_of(member)?)));
        disks.filter(|(_, disk)| seen.insert(disk.id)).take(MAX_DISKS).collect()
    }

    /// A new leader goes by the stored view until it has heard from the member.
    fn disk_of(&self, member: &MemberInfo) -> Option<DiskInfo> {
        match self.table.get(member.id).filter(|state| state.release.is_some()) {
            Some(state) => {
                let disk = state.report.disk.as_ref()?;
                Some(DiskInfo { id: disk.id, size: disk.size.clamp(1, SIZES.end().0) })
            }
            None => self.stored.view.disks.get(&member.id.pod).copied(),
        }
    }
}
