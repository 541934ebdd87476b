//! A member's status, laid out for a person.

use coopcache_mesh::view::Role;
use indicatif::HumanBytes;

use crate::admin::Status;

pub fn describe(status: &Status) -> String {
    let mut facts = vec![("Cache", status.cache.clone()), ("Member", status.state.explanation().into())];
    if let Some(levels) = &status.levels {
        let members = count(status.members.len() as u64, "member");
        let pooled = HumanBytes(pooled_memory(status));
        let unsettled = if status.settled < status.epoch { ", which some have yet to take" } else { "" };
        facts.push(("Ring", format!("{members} pool {pooled} in view {}{unsettled}", status.epoch)));
        facts.push((
            "Levels",
            format!("{}, {}, {}", levels.coherence, levels.placement, levels.fault_tolerance),
        ));
    }
    if let reads @ 1.. = status.hits + status.misses {
        let share = 100.0 * status.hits as f64 / reads as f64;
        facts.push(("Reads", format!("{reads} through this member, {share:.1}% hits")));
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

    let heading = ["MEMBER", "ADDRESS", "NODE", "ROLE", "MEMORY", "SINCE VIEW"].map(String::from);
    let seats = status.members.iter().map(|seat| {
        [
            format!("{:.8}{}", seat.id.pod.to_string(), if seat.id == status.id { " (this)" } else { "" }),
            seat.address.clone(),
            seat.node.clone(),
            if seat.role == Role::Home { "home" } else { "client" }.into(),
            HumanBytes(seat.memory).to_string(),
            seat.since.to_string(),
        ]
    });
    format!("{facts}\n\n{}", columns([heading].into_iter().chain(seats).collect()))
}

pub fn pooled_memory(status: &Status) -> u64 {
    status
        .members
        .iter()
        .filter(|seat| seat.role == Role::Home)
        .map(|seat| seat.memory)
        .fold(0, u64::saturating_add)
}

pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Pads cells into columns. Others chose some of the text, so control characters are replaced.
fn columns<const N: usize>(rows: Vec<[String; N]>) -> String {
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
