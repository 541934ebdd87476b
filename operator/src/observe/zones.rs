//! How a ring's members are spread over zones.

use coopcache_mesh::view::{MemberInfo, View};

use super::rounded_size;
use crate::status::ZoneStatus;

pub fn in_use(view: &View) -> Vec<ZoneStatus> {
    let statuses = view.zones.iter().map(|(name, pods)| {
        let homes = || view.homes().filter(|home| pods.contains(&home.id.pod));
        ZoneStatus {
            name: name.clone(),
            members: pods.len(),
            homes: homes().count(),
            pooled_memory: rounded_size(homes().map(|home| home.memory).fold(0, u64::saturating_add)),
        }
    });
    statuses.collect()
}

pub fn members_without(view: &View) -> impl Iterator<Item = &MemberInfo> {
    view.members.iter().filter(|member| view.zone_of(member.id.pod).is_none())
}
