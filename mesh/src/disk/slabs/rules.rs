//! Which slabs are pinned, and which a rule's quota has no room for.

use super::{Slab, Slabs, Space};
use crate::Map;
use crate::disk::{Allotment, pin_limit};
use crate::host::SlabId;
use crate::wire::blocks::RuleId;

impl Slabs {
    /// True if that is a change.
    pub(in crate::disk) fn take_allotments(&mut self, allotments: &[Allotment]) -> bool {
        let is_change = self.allotments.replace(allotments);
        if is_change {
            // At a start the newest slab's copy of a block wins, so a relabelled one must go to a new slab.
            self.open.clear();
            self.all.values_mut().for_each(|slab| slab.is_pinned = false);
        }
        self.choose_pins();
        is_change
    }

    pub(in crate::disk) fn begin_pin_period(&mut self) {
        self.clock += 1;
        self.allotments.begin_period(self.clock);
    }

    pub(in crate::disk) fn rule_of(&self, id: SlabId) -> Option<RuleId> {
        self.all.get(&id)?.rule
    }

    /// Notes that newer writes have replaced some of a slab's blocks.
    pub(in crate::disk) fn supersede(&mut self, id: SlabId, blocks: u64) {
        self.all.entry(id).and_modify(|slab| slab.superseded += blocks);
    }

    pub(in crate::disk) fn bytes_by_rule(&self) -> Map<Option<RuleId>, u64> {
        let mut bytes = Map::default();
        self.all.values().for_each(|slab| *bytes.entry(slab.rule).or_default() += slab.space.bytes);
        bytes
    }

    /// Pins as many of the pinned rules' slabs as fit. Of those in use the oldest come first, so that a
    /// loop that is too large does not displace itself. Idle ones follow, the last used first.
    pub(in crate::disk) fn choose_pins(&mut self) {
        if !self.allotments.all().iter().any(|allotment| allotment.is_pinned) {
            return;
        }
        let mut wanted = Vec::new();
        for (&id, slab) in &mut self.all {
            slab.is_pinned = false;
            if let Some(terms) =
                self.allotments.pinned(slab.rule).filter(|_| slab.superseded < slab.space.blocks)
            {
                let idleness = self.allotments.is_idle(slab.used_at).then_some(u64::MAX - slab.used_at);
                wanted.push(((idleness, id), terms, slab.space));
            }
        }
        wanted.sort_unstable_by_key(|&(order, ..)| order);
        let (mut pinned, mut by_rule) = (Space::default(), Map::<RuleId, u64>::default());
        for ((idleness, id), terms, space) in wanted {
            let of_rule = by_rule.entry(terms.rule).or_default();
            if self.may_pin(pinned.plus(space)) && terms.allows(*of_rule + space.bytes) {
                (pinned, *of_rule) = (pinned.plus(space), *of_rule + space.bytes);
                self.all.entry(id).and_modify(|slab| slab.is_pinned = true);
            } else if idleness.is_none() {
                self.allotments.note_overflow(terms.rule, space);
            }
        }
    }

    pub(in crate::disk) fn pins_too_large(&self) -> Vec<u8> {
        self.allotments.too_large(|terms, more| {
            let of_rule = self.space_of(|slab| slab.is_pinned && slab.rule == Some(terms.rule));
            self.may_pin(self.space_of(|slab| slab.is_pinned).plus(more))
                && terms.allows(of_rule.plus(more).bytes)
        })
    }

    fn may_pin(&self, space: Space) -> bool {
        space.bytes <= pin_limit(self.limit.bytes) && space.blocks <= pin_limit(self.limit.blocks)
    }

    pub(super) fn quota(&self, rule: Option<RuleId>) -> Option<u64> {
        self.allotments.get(rule)?.limit()
    }

    pub(super) fn is_within_quota(&self, rule: Option<RuleId>, more: Space) -> bool {
        self.quota(rule).is_none_or(|quota| self.space_of(|slab| slab.rule == rule).plus(more).bytes <= quota)
    }

    /// One of a rule's own slabs, unless they are all pinned and in use.
    pub(super) fn victim_for_quota(&self, rule: Option<RuleId>) -> Option<SlabId> {
        self.choose(rule, |slab| slab.rule == rule && !slab.is_pinned)
            .or_else(|| self.choose(rule, |slab| slab.rule == rule && self.allotments.is_idle(slab.used_at)))
    }

    /// A slab to evict, while some rule is over its quota.
    pub(in crate::disk) fn over_quota(&self) -> Option<SlabId> {
        let mut limited = self.allotments.all().iter().filter(|terms| terms.quota.is_some()).peekable();
        let held = limited.peek().map(|_| self.bytes_by_rule())?;
        let is_over = |rule| held.get(&rule).zip(self.quota(rule)).is_some_and(|(&held, quota)| held > quota);
        limited
            .map(|terms| Some(terms.rule))
            .filter(|&rule| is_over(rule))
            .find_map(|rule| self.victim_for_quota(rule))
    }

    /// Whether a rule's quota has room for `space`, now that there are no more victims.
    pub(in crate::disk) fn admit(&mut self, rule: Option<RuleId>, space: Space) -> bool {
        let fits = self.is_within_quota(rule, space);
        if let Some(terms) = self.allotments.pinned(rule).filter(|_| !fits) {
            self.allotments.note_overflow(terms.rule, space);
        }
        fits
    }

    fn space_of(&self, wanted: impl Fn(&Slab) -> bool) -> Space {
        self.all.values().filter(|slab| wanted(slab)).fold(Space::default(), |sum, slab| sum.plus(slab.space))
    }
}
