//! The rules that a run's spec may have, and how old they let an answer be.

use std::time::Duration;

use coopcache_mesh::spec::{CacheSpec, Keep, Quantity, Revalidate, Rule, Span};

use super::plan::{BLOCK, TERM};
use crate::world::Dice;

const PERIOD: Duration = Duration::from_millis(400);
const STALE_FOR: Duration = Duration::from_millis(800);
/// Long enough that it is mostly writes that end a page.
const LISTED_FOR: Duration = TERM.saturating_mul(4);

/// What apps list. The keys are numbers, and `shared`.
pub const PREFIXES: [&str; 4] = ["", "", "1", "s"];

/// Some rules, of which the earlier ones may hide keys from the later.
pub fn choose(dice: &Dice) -> Vec<Rule> {
    let rule = |prefix: &str| Rule { bucket: "b".into(), prefix: prefix.into(), ..Rule::default() };
    let aging = |rule| Rule {
        revalidate_after: Some(Revalidate::After(PERIOD)),
        stale_if_error: Some(Span(STALE_FOR)),
        ..rule
    };
    let listed = |rule| Rule { listings: Some(Span(LISTED_FOR)), ..rule };
    let all = [
        (0.3, Rule { keep: Keep::Never, ..rule("3") }),
        (0.3, Rule { keep: Keep::Pinned, ..rule("2") }),
        (0.3, listed(Rule { quota: Some(Quantity(8 * BLOCK as u64)), ..rule("1") })),
        (0.3, aging(rule("s"))),
        (0.6, listed(aging(rule("")))),
        (0.5, listed(rule(""))),
    ];
    all.into_iter().filter(|(odds, _)| dice.chance(*odds)).map(|(_, rule)| rule).collect()
}

/// How a key was seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    Record,
    StaleRecord,
    Page,
}

impl Via {
    /// How long before such an answer the origin must have shown it. Rules come and go, and no rule's
    /// period is longer than the origin's.
    pub fn max_age(self, spec: &CacheSpec) -> Duration {
        let age = match self {
            Self::Record => spec.revalidate_after(),
            Self::StaleRecord => PERIOD + STALE_FOR,
            Self::Page => LISTED_FOR,
        };
        age.saturating_add(age / 16)
    }
}
