//! What this member holds, for those who ask: metrics, and `coopcache explain`.

use super::Blocks;
use super::partial::partial_id;
use crate::wire::blocks::RuleId;
use crate::{BlockId, Map};

/// What one member holds under one rule.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Holding {
    /// The rule's name. `None` for the blocks of no rule, and those whose rule is not known yet.
    pub rule: Option<String>,
    pub memory_bytes: u64,
    pub disk_bytes: u64,
    /// This member's share of the rule's quota, which holds for each of the two.
    pub quota_bytes: Option<u64>,
    /// For a pinned rule: whether some of its blocks do not fit here.
    pub is_too_large: Option<bool>,
}

/// How much of one block is in each of a member's tiers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Presence {
    pub memory: Portion,
    pub disk: Portion,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Portion {
    #[default]
    Nothing,
    Part,
    Whole,
}

impl Blocks {
    /// One for each rule, in their order, and last one for the rest.
    pub(crate) fn holdings(&self) -> Vec<Holding> {
        let too_large = self.pins_too_large();
        let mut on_disk = self.disk.as_ref().map(|disk| disk.bytes_by_rule()).unwrap_or_default();
        let cache = self.cache.lock();
        let (state, mut in_memory) = (&cache.state, cache.state.store.bytes_by_rule());
        let mut holdings = Vec::new();
        for (place, (rule, allotment)) in
            (0..=u8::MAX).zip(state.spec().rules.iter().zip(state.allotments.all()))
        {
            holdings.push(Holding {
                rule: Some(rule.name()),
                memory_bytes: in_memory.remove(&Some(allotment.rule)).unwrap_or(0),
                disk_bytes: on_disk.remove(&Some(allotment.rule)).unwrap_or(0),
                quota_bytes: rule.quota.and(allotment.quota),
                is_too_large: allotment.is_pinned.then(|| too_large.contains(&place)),
            });
        }
        let rest = |bytes: Map<Option<RuleId>, u64>| bytes.into_values().sum();
        holdings.push(Holding {
            memory_bytes: rest(in_memory),
            disk_bytes: rest(on_disk),
            ..Holding::default()
        });
        holdings
    }

    /// It reads nothing, and does not count as a use.
    pub(crate) fn presence(&self, id: &BlockId) -> Presence {
        let portion = |has: &dyn Fn(&BlockId) -> bool| match () {
            () if has(id) => Portion::Whole,
            () if has(&partial_id(id)) => Portion::Part,
            () => Portion::Nothing,
        };
        Presence {
            memory: portion(&|id| self.holds(id)),
            disk: portion(&|id| self.len_on_disk(id).is_some()),
        }
    }
}
