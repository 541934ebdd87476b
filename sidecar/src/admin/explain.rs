//! `/explain`: the rule for one key, its record, and where its blocks are.

use coopcache_mesh::feature::RULES;
use coopcache_mesh::spec::{Revalidate, Rule};
use coopcache_mesh::view::{MemberInfo, View};
use coopcache_mesh::wire::{Held, RecordReport};
use coopcache_mesh::{Member, ObjectKey};
use http::{Request, StatusCode};
use hyper::body::Incoming;
use serde::{Deserialize, Serialize};

use super::unflushed::{Failure, json, key_in, unavailable};
use super::{Answer, text};

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Explained {
    /// Its place in the spec's `rules`.
    pub rule_index: Option<usize>,
    pub rule: Option<Rule>,
    /// The spec has rules, but an older member keeps them from applying.
    pub rules_held_back: bool,
    /// The rule's, or else the origin's.
    pub revalidate_after: Revalidate,
    pub home: String,
    pub record: RecordState,
    pub record_age_seconds: Option<f64>,
    /// These three are of the record's version, or else of the origin's.
    pub etag: Option<String>,
    pub size: Option<u64>,
    pub blocks: Option<u64>,
    /// What any member has.
    pub ring: Shares,
    /// Those that have any of it.
    pub holders: Vec<Holder>,
    pub unanswered: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum RecordState {
    /// The home did not answer.
    Unknown,
    None,
    Changing,
    Unflushed,
    Fresh,
    Aged,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Holder {
    pub member: String,
    pub zone: Option<String>,
    #[serde(flatten)]
    pub shares: Shares,
}

/// Shares of an object's blocks, from 0 to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Shares {
    pub memory: f64,
    pub disk: f64,
    /// Whole, in either.
    pub cached: f64,
    /// Only some of their bytes.
    pub partly: f64,
}

impl Shares {
    /// What some members have between them.
    fn of(members: &[&[Held]]) -> Self {
        let count = members.first().map_or(0, |held| held.len());
        let any = |block: usize, has: fn(&Held) -> bool| {
            members.iter().any(|held| held.get(block).is_some_and(has))
        };
        let share = |has: &dyn Fn(usize) -> bool| {
            (0..count).filter(|&it| has(it)).count() as f64 / count.max(1) as f64
        };
        let is_whole = |block| any(block, |held| held.in_memory || held.on_disk);
        Self {
            memory: share(&|block| any(block, |held| held.in_memory)),
            disk: share(&|block| any(block, |held| held.on_disk)),
            cached: share(&is_whole),
            partly: share(&|block| !is_whole(block) && any(block, |held| held.in_part)),
        }
    }
}

pub(super) async fn run(member: &Member, request: Request<Incoming>) -> Answer {
    let explained = async { explain(member, &key_in(request).await?).await };
    explained.await.map_or_else(|(status, why)| text(status, &why), |explained| json(&explained))
}

async fn explain(member: &Member, key: &ObjectKey) -> Result<Explained, Failure> {
    let state =
        member.membership().ring_state().ok_or_else(|| unavailable("this member has not joined".into()))?;
    let (view, spec) = (&state.ring.view, &state.ring.view.spec);
    if !spec.origin.allows_bucket(key.bucket()) {
        return Err((StatusCode::FORBIDDEN, "the bucket is not in this cache's spec.origin.buckets".into()));
    }
    let found = member.explain(key).await.map_err(unavailable)?;
    let (record, age) = match found.record {
        None => (RecordState::Unknown, None),
        Some(RecordReport::None) => (RecordState::None, None),
        Some(RecordReport::Changing) => (RecordState::Changing, None),
        Some(RecordReport::Unflushed(_)) => (RecordState::Unflushed, None),
        Some(RecordReport::Cached { age, is_fresh: true, .. }) => (RecordState::Fresh, Some(age)),
        Some(RecordReport::Cached { age, .. }) => (RecordState::Aged, Some(age)),
    };
    let answered = || found.holders.iter().filter_map(|(info, held)| Some((info, held.as_deref()?)));
    let holder = |(info, held): (&MemberInfo, &[Held])| Holder {
        member: name(view, info),
        zone: view.zone_of(info.id.pod).map(String::from),
        shares: Shares::of(&[held]),
    };
    let unanswered = found.holders.iter().filter(|(_, held)| held.is_none());
    let (rule, content) = (spec.rule_for(key.as_str()), found.content.as_ref());
    let own_period = rule.and_then(|rule| rule.revalidate_after).or(spec.origin.revalidate_after);
    Ok(Explained {
        rule_index: spec.rule_index(key.as_str()),
        rule: rule.cloned(),
        rules_held_back: view.held_back.contains(RULES.name),
        revalidate_after: own_period.unwrap_or(Revalidate::After(spec.revalidate_after())),
        home: name(view, &found.home),
        record,
        record_age_seconds: age.map(|age| age.as_secs_f64()),
        etag: content.map(|content| content.etag.to_string()),
        size: content.map(|content| content.size),
        blocks: content.map(|content| content.size.div_ceil(content.block_size.get().into())),
        ring: Shares::of(&Vec::from_iter(answered().map(|(_, held)| held))),
        holders: answered().map(holder).filter(|holder| holder.shares != Shares::default()).collect(),
        unanswered: unanswered.map(|(info, _)| name(view, info)).collect(),
    })
}

/// A member's pod, or else its peer address.
pub(super) fn name(view: &View, member: &MemberInfo) -> String {
    view.pod_names.get(&member.id.pod).unwrap_or(&member.address).clone()
}
