//! A member's status, laid out for a person.

use std::collections::BTreeSet;

use coopcache_mesh::PodId;
use coopcache_mesh::spec::Zones;
use coopcache_mesh::view::{MemberInfo, Role};
use indicatif::HumanBytes;

use crate::admin::Status;

const MAX_NAMES: usize = 5;

pub fn describe(status: &Status) -> String {
    let mut facts = vec![("Cache", status.cache.clone()), ("Member", status.state.explanation().into())];
    if let Some(levels) = &status.levels {
        let members = count(status.members.len() as u64, "member");
        let pooled = HumanBytes(bytes_of_homes(status, |_| true));
        let unsettled = if status.settled < status.epoch { ", which some have yet to take" } else { "" };
        facts.push(("Ring", format!("{members} pool {pooled} in view {}{unsettled}", status.epoch)));
        facts.push((
            "Levels",
            format!("{}, {}, {}", levels.coherence, levels.placement, levels.fault_tolerance),
        ));
        if levels.zones == Zones::Separate {
            let pool = match (zone_of(status, status.id.pod), own_pool(status)) {
                (Some(zone), Some(bytes)) => format!("{zone} pools {} of its own", HumanBytes(bytes)),
                (Some(zone), None) => format!("{zone} has no home, and uses the whole ring"),
                (None, _) => "this member has no zone, and uses the whole ring".into(),
            };
            facts.push(("Zones", format!("Separate: {pool}")));
        }
    }
    facts.extend(releases_and_features(status));
    if let reads @ 1.. = status.hits + status.misses {
        let share = 100.0 * status.hits as f64 / reads as f64;
        facts.push(("Reads", format!("{reads} through this member, {share:.1}% hits")));
    }
    if let Some(disk) = &status.disk {
        facts
            .push(("Disk", format!("{} of {} on this member", HumanBytes(disk.used), HumanBytes(disk.size))));
    }
    if status.dirty_bytes > 0 {
        facts.push(("Dirty", format!("{} on this member", HumanBytes(status.dirty_bytes))));
    }
    if let Some(preload) = &status.preload {
        facts.push((
            "Preload",
            format!("{} of this member's {}", preload.objects_done, count(preload.objects, "object")),
        ));
    }
    facts.extend(status.problems.iter().map(|problem| ("Problem", problem.clone())));
    let facts = columns(facts.into_iter().map(|(name, value)| [name.into(), value]).collect());
    if status.members.is_empty() {
        return facts;
    }

    let heading =
        ["MEMBER", "RELEASE", "ADDRESS", "NODE", "ZONE", "ROLE", "MEMORY", "DISK", "SINCE VIEW", "ID"]
            .map(String::from);
    let rows = status.members.iter().map(|member| {
        let is_this = member.id == status.id;
        let release = status.compatibility.releases.iter().find(|(_, pods)| pods.contains(&member.id.pod));
        let version = release.map(|(version, _)| version).or(is_this.then_some(&status.version));
        [
            format!("{}{}", name(status, member), if is_this { " (this)" } else { "" }),
            version.map_or("unknown", String::as_str).into(),
            member.address.clone(),
            member.node.clone(),
            zone_of(status, member.id.pod).unwrap_or("-").into(),
            if member.role == Role::Home { "home" } else { "client" }.into(),
            HumanBytes(member.memory).to_string(),
            status.disks.get(&member.id.pod).map_or("-".into(), |disk| HumanBytes(disk.size).to_string()),
            member.since.to_string(),
            format!("{:.8}", member.id.pod.to_string()),
        ]
    });
    format!("{facts}\n\n{}", columns([heading].into_iter().chain(rows).collect()))
}

/// A member's pod, or else its node and peer port.
fn name(status: &Status, member: &MemberInfo) -> String {
    let port = member.address.rsplit(':').next().unwrap_or_default();
    let pod = status.compatibility.pod_names.get(&member.id.pod);
    pod.cloned().unwrap_or_else(|| format!("{}:{port}", member.node))
}

fn releases_and_features(status: &Status) -> Vec<(&'static str, String)> {
    let ring = &status.compatibility;
    let releases = ring
        .releases
        .iter()
        .map(|(version, pods)| format!("{version} on {}", count(pods.len() as u64, "member")));
    let lists = [("Releases", Vec::from_iter(releases)), ("Features", Vec::from_iter(ring.features.clone()))];
    let lists =
        lists.into_iter().filter(|(_, list)| !list.is_empty()).map(|(fact, list)| (fact, list.join(", ")));
    let held_back = ring
        .held_back
        .iter()
        .map(|(feature, pods)| ("Held back", format!("{feature}, by {}", culprits(status, pods))));
    lists.chain(held_back).collect()
}

fn culprits(status: &Status, pods: &BTreeSet<PodId>) -> String {
    let members = status.members.iter().filter(|member| pods.contains(&member.id.pod));
    let names = members.take(MAX_NAMES).map(|member| name(status, member)).collect::<Vec<_>>().join(", ");
    match pods.len() {
        0 => "an older coordinator, or an older member that is joining or leaving".into(),
        1..=MAX_NAMES => names,
        all => format!("{names} and {} more", all - MAX_NAMES),
    }
}

fn zone_of(status: &Status, pod: PodId) -> Option<&str> {
    status.zones.iter().find(|(_, pods)| pods.contains(&pod)).map(|(zone, _)| zone.as_str())
}

/// The room for what this member reads.
pub fn pooled_bytes(status: &Status) -> u64 {
    own_pool(status).unwrap_or_else(|| bytes_of_homes(status, |_| true))
}

/// The size of this member's zone's pool, if it has one to itself.
fn own_pool(status: &Status) -> Option<u64> {
    status.levels.as_ref().filter(|levels| levels.zones == Zones::Separate)?;
    let pods = status.zones.get(zone_of(status, status.id.pod)?)?;
    Some(bytes_of_homes(status, |pod| pods.contains(&pod))).filter(|&bytes| bytes > 0)
}

/// A disk holds what its member's memory does too, so only the larger counts.
fn bytes_of_homes(status: &Status, counts: impl Fn(PodId) -> bool) -> u64 {
    status
        .members
        .iter()
        .filter(|member| member.role == Role::Home && counts(member.id.pod))
        .map(|member| member.memory.max(status.disks.get(&member.id.pod).map_or(0, |disk| disk.size)))
        .fold(0, u64::saturating_add)
}

pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Pads cells into columns. Others chose some of the text, so control characters are replaced.
pub fn columns<const N: usize>(rows: Vec<[String; N]>) -> String {
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| {
            cell.replace(char::is_control, "\u{fffd}") + &" ".repeat(width + 2 - cell.chars().count())
        });
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// The table for a status of the first release with the fields of `more` added, with single spaces.
    fn table(more: Value) -> String {
        let id = |pod| json!({"pod": PodId(pod), "incarnation": 1});
        let member = |pod| json!({"id": id(pod), "address": format!("[::1]:{pod}"), "node": "n", "memory": 1, "role": "home", "joined": 1, "since": 1});
        let mut status = json!({
            "cache": "c", "id": id(1), "version": "0.3.0", "state": "ready", "epoch": 1, "settled": 1, "certain": 1,
            "members": [member(1), member(2)], "hits": 0, "misses": 0, "dirtyBytes": 0, "problems": [],
        });
        status.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        describe(&serde_json::from_value(status).unwrap()).split_whitespace().collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn members_go_by_their_pods_and_show_what_they_hold_back() {
        let (new, old) = (PodId(1).to_string(), PodId(2).to_string());
        let table = table(json!({
            "releases": {"0.1.0": [old], "0.3.0": [new]},
            "heldBack": {"disk": [old]},
            "podNames": {&new: "app-new", &old: "app-old"},
        }));
        let facts = "Releases 0.1.0 on 1 member, 0.3.0 on 1 member Held back disk, by app-old MEMBER";
        for expected in [facts, "app-new (this) 0.3.0", "app-old 0.1.0"] {
            assert!(table.contains(expected), "{table}");
        }
    }

    #[test]
    fn zones_show_with_the_pool_that_this_member_uses() {
        let levels = json!({"coherence": "Invalidate", "placement": "Hash", "faultTolerance": "C", "delayWrites": true, "zones": "Separate"});
        let in_zone = |pod| table(json!({"levels": levels, "zones": {"east": [PodId(pod)]}}));
        for (table, expected) in [
            (in_zone(1), ["Separate: east pools 1 B of its own", "[::1]:1 n east home"]),
            (in_zone(2), ["Separate: this member has no zone", "[::1]:1 n - home"]),
        ] {
            assert!(expected.iter().all(|part| table.contains(part)), "{table}");
        }
    }

    #[test]
    fn with_no_pods_or_releases_members_go_by_node_and_port() {
        let table = table(json!({}));
        assert!(table.contains("n:1 (this) 0.3.0") && table.contains("n:2 unknown"), "{table}");
    }
}
