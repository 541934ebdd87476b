//! What each rule may take of one tier of one member, and which pins have not fitted there.

use std::time::Duration;

use super::Space;
use crate::ring::Ring;
use crate::spec::{Keep, Rule};
use crate::view::MemberInfo;
use crate::wire::blocks::RuleId;
use crate::{Map, MemberId};

/// Nothing tells a member that an object was deleted. So pinned data that has not been read for a whole
/// period is *idle*, and makes way for other pinned data that would not fit otherwise.
pub const PIN_PERIOD: Duration = Duration::from_secs(15 * 60);
/// A pin that did not fit is reported for this many periods, a day, unless room comes free for it.
const REPORTED_PERIODS: u32 = 96;

/// How much of a tier may be pinned.
pub fn pin_limit(tier: u64) -> u64 {
    tier / 4 * 3
}

/// One rule's terms on one member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allotment {
    pub rule: RuleId,
    pub is_pinned: bool,
    /// The member's share of the rule's quota. Zero under `keep: Never`.
    pub quota: Option<u64>,
}

impl Allotment {
    /// One for each of the view's rules, in their order.
    pub fn all_of(ring: &Ring, me: MemberId) -> Vec<Self> {
        let view = &ring.view;
        let weight = |member: &MemberInfo| {
            u128::from(view.disks.get(&member.id.pod).map_or(member.memory, |disk| disk.size))
        };
        // A client gets the share that it would have as a home, so a home that is leaving keeps its own.
        let own = view.member(me).map_or(1, weight).max(1);
        let total = own + view.homes().filter(|home| home.id != me).map(weight).sum::<u128>();
        let allot = |rule: &Rule| Self {
            rule: RuleId::of(rule),
            is_pinned: rule.keep == Keep::Pinned,
            quota: match rule.keep {
                Keep::Never => Some(0),
                _ => rule.quota.map(|quota| (u128::from(quota.0) * own / total) as u64),
            },
        };
        view.spec.rules.iter().map(allot).collect()
    }

    /// The quota, and a little for what blocks cost beside their bytes, so that a share of one block holds one.
    pub fn limit(&self) -> Option<u64> {
        self.quota.map(|quota| quota.saturating_add(quota / 128))
    }

    pub fn allows(&self, bytes: u64) -> bool {
        self.limit().is_none_or(|limit| bytes <= limit)
    }
}

struct Overflow {
    /// What could not be pinned.
    space: Space,
    periods_left: u32,
}

/// Its tables have no more entries than the spec has rules.
#[derive(Default)]
pub struct Allotments {
    all: Vec<Allotment>,
    overflows: Map<RuleId, Overflow>,
    /// The tier's clock at the start of this period, and of the one before.
    period_starts: [u64; 2],
}

impl Allotments {
    pub fn all(&self) -> &[Allotment] {
        &self.all
    }

    /// `None` for a rule that is not in the spec, or no longer.
    pub fn get(&self, rule: Option<RuleId>) -> Option<Allotment> {
        let rule = rule?;
        self.all.iter().find(|allotment| allotment.rule == rule).copied()
    }

    pub fn pinned(&self, rule: Option<RuleId>) -> Option<Allotment> {
        self.get(rule).filter(|allotment| allotment.is_pinned)
    }

    /// True if that is a change.
    pub fn replace(&mut self, all: &[Allotment]) -> bool {
        self.overflows.retain(|&rule, _| all.iter().any(|it| it.rule == rule && it.is_pinned));
        std::mem::replace(&mut self.all, all.to_vec()) != all
    }

    /// Call it every [`PIN_PERIOD`], with a reading of the tier's clock that no earlier use has.
    pub fn begin_period(&mut self, clock: u64) {
        self.period_starts = [clock, self.period_starts[0]];
        self.overflows.retain(|_, overflow| {
            overflow.periods_left -= 1;
            overflow.periods_left > 0
        });
    }

    pub fn is_idle(&self, used_at: u64) -> bool {
        used_at < self.period_starts[1]
    }

    pub fn note_overflow(&mut self, rule: RuleId, space: Space) {
        self.overflows.insert(rule, Overflow { space, periods_left: REPORTED_PERIODS });
    }

    /// The places of the rules that have overflowed, by something that there is still no room for.
    pub fn too_large(&self, fits: impl Fn(&Allotment, Space) -> bool) -> Vec<u8> {
        let place_if_too_large = |(&rule, overflow): (&RuleId, &Overflow)| {
            let place = self.all.iter().position(|allotment| allotment.rule == rule)?;
            u8::try_from(place).ok().filter(|_| !fits(&self.all[place], overflow.space))
        };
        let mut places = Vec::from_iter(self.overflows.iter().filter_map(place_if_too_large));
        places.sort_unstable();
        places
    }
}
