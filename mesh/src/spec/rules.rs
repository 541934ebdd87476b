//! Settings for the keys under one prefix.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{CacheSpec, Keep, Quantity, Revalidate, Span};

/// A quota of fewer blocks gets a warning.
const MIN_QUOTA_BLOCKS: u64 = 10;

/// How to cache the keys that have this bucket, prefix and suffix.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(extend("required" = ["bucket"])))]
#[serde(rename_all = "camelCase", default)]
pub struct Rule {
    /// The bucket's name.
    pub bucket: String,
    /// The start of the keys, as plain text. Omit it for the whole bucket.
    pub prefix: String,
    /// The end of the keys, as plain text.
    pub suffix: String,
    /// As in `origin`. Never is about objects that exist: an absence is still checked.
    pub revalidate_after: Option<Revalidate>,
    /// For this long past `revalidateAfter`, up to 30d, an origin that is down or throttling does not
    /// stop reads of what is cached. A 403 or 404 does, and so does a write through the cache.
    /// Default: off.
    pub stale_if_error: Option<Span>,
    /// A listing whose prefix lies within the rule's is cached for this long, up to 30d. A write
    /// through the cache shows in it at once. Not with `suffix`. Default: off.
    pub listings: Option<Span>,
    /// Normal: evicted as the placement says. Never: reads pass through to the origin.
    /// Pinned: evicted last, and may fill three quarters of the pool.
    pub keep: Keep,
    /// The most of the pool that the rule's objects may take, 1Mi or more. Default: no limit.
    pub quota: Option<Quantity>,
}

impl Rule {
    /// `bucket/prefix`, and `*suffix` if it has one. Metrics and the status call it that.
    pub fn name(&self) -> String {
        let star = if self.suffix.is_empty() { "" } else { "*" };
        [&self.bucket, "/", &self.prefix, star, &self.suffix].concat()
    }

    pub fn matches(&self, bucket: &str, key: &str) -> bool {
        self.bucket == bucket && key.starts_with(&self.prefix) && key.ends_with(&self.suffix)
    }

    /// Whether it matches every key that `other` does.
    pub(super) fn hides(&self, other: &Self) -> bool {
        self.bucket == other.bucket
            && other.prefix.starts_with(&self.prefix)
            && other.suffix.ends_with(&self.suffix)
    }
}

impl CacheSpec {
    /// The place in `rules` of the first rule that matches `bucket/key`.
    pub fn rule_index(&self, path: &str) -> Option<usize> {
        let (bucket, key) = path.split_once('/').filter(|_| !self.rules.is_empty())?;
        self.rules.iter().position(|rule| rule.matches(bucket, key))
    }

    /// The first rule that matches `bucket/key`.
    pub fn rule_for(&self, path: &str) -> Option<&Rule> {
        self.rules.get(self.rule_index(path)?)
    }

    /// How the object at `bucket/key` is kept.
    pub fn keep_for(&self, path: &str) -> Keep {
        self.rule_for(path).map_or(Keep::Normal, |rule| rule.keep)
    }

    /// How long the record of `bucket/key` is trusted. `Duration::MAX` for `Never`.
    pub fn revalidate_after_for(&self, path: &str) -> Duration {
        let own = self.rule_for(path).and_then(|rule| rule.revalidate_after);
        own.map(Revalidate::period).or(self.hub_period(path)).unwrap_or_else(|| self.revalidate_after())
    }

    /// How long past that it is served while the origin is failing. What the hub said last always is.
    pub fn stale_if_error_for(&self, path: &str) -> Option<Duration> {
        let own = self.rule_for(path).and_then(|rule| rule.stale_if_error);
        own.map(|span| span.0).or(self.hub_period(path).map(|_| Duration::MAX))
    }

    /// The place of the first rule that matches every key that starts with `prefix`, and so decides
    /// about its listings.
    pub fn rule_index_for_listing(&self, bucket: &str, prefix: &str) -> Option<usize> {
        self.rules.iter().position(|rule| rule.suffix.is_empty() && rule.matches(bucket, prefix))
    }

    pub fn rule_for_listing(&self, bucket: &str, prefix: &str) -> Option<&Rule> {
        self.rules.get(self.rule_index_for_listing(bucket, prefix)?)
    }

    /// What is allowed, but is unlikely to be meant.
    pub fn warnings(&self) -> Vec<String> {
        let warning = |(index, rule): (usize, &Rule)| {
            if let Some(earlier) = self.rules[..index].iter().position(|earlier| earlier.hides(rule)) {
                return Some(format!(
                    "spec.rules[{index}]: never applies, since rules[{earlier}] comes first and matches \
                     all its keys: move it up"
                ));
            }
            let least = Quantity(MIN_QUOTA_BLOCKS * u64::from(self.block_size().get()));
            if rule.quota.is_some_and(|quota| quota.0 < least.0) {
                return Some(format!(
                    "spec.rules[{index}].quota: is under {MIN_QUOTA_BLOCKS} blocks ({least}). The homes share it, \
                     and one whose share is under a block keeps no whole block: raise it, or lower blockSize"
                ));
            }
            let has_star = rule.prefix.contains('*') || rule.suffix.contains('*');
            has_star.then(|| {
                format!(
                    "spec.rules[{index}]: a prefix or suffix is plain text, so its '*' matches only a '*'"
                )
            })
        };
        self.rules.iter().enumerate().filter_map(warning).collect()
    }
}
