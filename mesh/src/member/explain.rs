//! Asks the ring what it has of one key, without changing any of it.

use bytes::Bytes;
use futures::{StreamExt, stream};

use super::{Layers, Member};
use crate::blocks::Portion;
use crate::view::MemberInfo;
use crate::wire::explain::{ExplainAnswer, ExplainAsk, Held, RecordReport};
use crate::wire::{Answer, Ask, Request};
use crate::{BlockId, Content, ObjectKey, Record, Unavailable};

/// Of an object with more blocks, this many are looked at, evenly spread.
const MAX_SAMPLED: u64 = 4096;
pub(super) const MEMBERS_AT_ONCE: usize = 64;

/// What the ring has of one key.
#[non_exhaustive]
pub struct Explanation {
    pub home: MemberInfo,
    /// `None` if the home did not answer.
    pub record: Option<RecordReport>,
    /// The version whose blocks were looked for: the record's, or else the origin's.
    pub content: Option<Content>,
    /// Each member, and what it has of each sampled block. `None` if it did not answer.
    pub holders: Vec<(MemberInfo, Option<Vec<Held>>)>,
}

/// The blocks that are looked for.
fn sample(content: &Content) -> impl Iterator<Item = BlockId> {
    let blocks = content.size.div_ceil(content.block_size.get().into()).min(u32::MAX.into());
    let count = blocks.min(MAX_SAMPLED);
    (0..count).map(move |number| content.block((number * blocks / count) as u32))
}

impl Member {
    pub async fn explain(&self, key: &ObjectKey) -> Result<Explanation, Unavailable> {
        let layers = &self.layers;
        let ring = layers.membership.leased().ok_or("this member has no ring lease")?.ring.clone();
        let home = ring.home(key.key_hash()).ok_or("the ring has no home")?.clone();
        let ask = async |member: &MemberInfo, ask| {
            let request = Request { epoch: ring.epoch(), ask: Ask::Explain(ask), payload: Bytes::new() };
            let deadline = layers.host.after(layers.membership.timing().exchange());
            match layers.peers.call(member, request, deadline).await.ok()?.answer {
                Answer::Explain(answer) => Some(answer),
                _ => None,
            }
        };
        let record = match ask(&home, ExplainAsk::Record(key.clone())).await {
            Some(ExplainAnswer::Record(record)) => Some(record),
            _ => None,
        };
        let content = match &record {
            Some(RecordReport::Cached { content, .. } | RecordReport::Unflushed(content)) => content.clone(),
            // Blocks outlast their records, as on a disk after a restart.
            _ => {
                let deadline = layers.host.after(layers.membership.timing().at_home());
                let found = layers.host.runtime.before(deadline, layers.host.origin.head(key)).await;
                found.and_then(Result::ok).and_then(|found| Record::new(&ring.view.spec, key, found).content)
            }
        };
        let survey = async |member: MemberInfo, content: Content| {
            let count = sample(&content).count();
            match ask(&member, ExplainAsk::Blocks(content)).await {
                Some(ExplainAnswer::Blocks(held)) if held.len() == count => (member, Some(held)),
                _ => (member, None),
            }
        };
        let surveys =
            ring.view.members.iter().filter_map(|member| Some(survey(member.clone(), content.clone()?)));
        let holders = stream::iter(Vec::from_iter(surveys)).buffered(MEMBERS_AT_ONCE).collect().await;
        Ok(Explanation { home, record, content, holders })
    }
}

impl Layers {
    pub(super) fn explain(&self, ask: ExplainAsk) -> (ExplainAnswer, Bytes) {
        let held = |id| {
            let presence = self.blocks.presence(&id);
            Held {
                in_memory: presence.memory == Portion::Whole,
                on_disk: presence.disk == Portion::Whole,
                in_part: presence.memory.max(presence.disk) == Portion::Part,
            }
        };
        match ask {
            ExplainAsk::Record(key) => (ExplainAnswer::Record(self.records.report(&key)), Bytes::new()),
            ExplainAsk::Blocks(content) => {
                (ExplainAnswer::Blocks(sample(&content).map(held).collect()), Bytes::new())
            }
            ExplainAsk::Activity => (
                ExplainAnswer::Activity,
                self.describe_activity.get().map(|describe| describe()).unwrap_or_default(),
            ),
        }
    }
}
