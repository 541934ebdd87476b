//! `coopcache explain`: what applies to one key, and what the ring has of it.

use anyhow::{Context, Result};
use indicatif::HumanBytes;

use super::remote::Remote;
use super::table::{columns, count};
use super::{say, unflushed};
use crate::admin::Target;
use crate::admin::explain::{Explained, RecordState, Shares};

pub async fn run(member: &Remote, object: Target, json: bool) -> Result<()> {
    let answer = member.post("/explain", &unflushed::one(object)?).await?;
    let explained: Explained =
        serde_json::from_slice(&answer).context("the member's answer cannot be read")?;
    say(if json { serde_json::to_string(&explained)? } else { describe(&explained) });
    Ok(())
}

fn describe(explained: &Explained) -> String {
    let Explained { ring, holders, unanswered, .. } = explained;
    let mut facts = vec![
        ["Rule".into(), rule(explained)],
        ["Settings".into(), settings(explained)],
        ["Home".into(), explained.home.clone()],
        ["Record".into(), record(explained)],
    ];
    if let (Some(size), Some(blocks), Some(etag)) = (explained.size, explained.blocks, &explained.etag) {
        let etag = etag.trim_matches('"');
        facts.push([
            "Object".into(),
            format!("{}, {}, ETag {etag}", HumanBytes(size), count(blocks, "block")),
        ]);
        let [memory, disk, partly] = percents(ring);
        let cached = percent(ring.cached);
        facts.push([
            "Blocks".into(),
            format!("{cached} cached ({memory} in memory, {disk} on disk), {partly} in part"),
        ]);
    } else if !matches!(explained.record, RecordState::Fresh | RecordState::Aged) {
        facts.push(["Object".into(), "absent, or the origin did not say which version it has".into()]);
    }
    if !unanswered.is_empty() {
        facts.push(["No answer".into(), unanswered.join(", ")]);
    }
    let heading = ["MEMBER", "ZONE", "MEMORY", "DISK", "IN PART"].map(String::from);
    let rows = holders.iter().map(|holder| {
        let [memory, disk, partly] = percents(&holder.shares);
        [holder.member.clone(), holder.zone.clone().unwrap_or("-".into()), memory, disk, partly]
    });
    match holders.is_empty() {
        true => columns(facts),
        false => format!("{}\n\n{}", columns(facts), columns([heading].into_iter().chain(rows).collect())),
    }
}

fn rule(explained: &Explained) -> String {
    let matched = explained.rule_index.zip(explained.rule.as_ref());
    let none =
        if explained.rules_held_back { "none yet: an older member holds rules back" } else { "none matches" };
    matched.map_or(none.into(), |(index, rule)| format!("rules[{index}], {}", rule.name()))
}

fn settings(explained: &Explained) -> String {
    let rule = explained.rule.clone().unwrap_or_default();
    let settings = [
        Some(format!("revalidateAfter {}", explained.revalidate_after)),
        rule.stale_if_error.map(|span| format!("staleIfError {span}")),
        rule.listings.map(|span| format!("listings {span}")),
        Some(format!("keep {}", rule.keep)),
        rule.quota.map(|quota| format!("quota {quota}")),
    ];
    Vec::from_iter(settings.into_iter().flatten()).join(", ")
}

fn record(explained: &Explained) -> String {
    let age = format!("{:.1} s old", explained.record_age_seconds.unwrap_or_default());
    let absent = if explained.size.is_none() { "the key is absent, " } else { "" };
    match explained.record {
        RecordState::Unknown => "unknown, since the home did not answer".into(),
        RecordState::None => "none, so the next read asks the origin".into(),
        RecordState::Changing => "none, since the key is being written".into(),
        RecordState::Unflushed => "a delayed write, whose bytes become blocks once it is flushed".into(),
        RecordState::Fresh => format!("{absent}{age}"),
        RecordState::Aged => format!("{absent}{age}, so the next read revalidates it"),
    }
}

fn percents(shares: &Shares) -> [String; 3] {
    [shares.memory, shares.disk, shares.partly].map(percent)
}

/// Only all is 100%, and only none is 0%.
fn percent(share: f64) -> String {
    let percent = share * 100.0;
    format!("{:.0}%", if 0.0 < share && share < 1.0 { percent.clamp(1.0, 99.0) } else { percent })
}
