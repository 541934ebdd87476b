//! Which rule each block is under.
//!
//! A block's name is a hash, so only a member that knows the key can tell. It notes the key's label here,
//! and sends it along with what it asks of peers. A block takes the label when it is stored.
//!
//! A label says which *edition* of the rules it was made under. Once there is a newer one, the hit path
//! passes the block over, so that its next read takes the longer way and brings the key.

use std::sync::Arc;

use super::block::Label;
use super::cache::Cache;
use super::index::Entry;
use super::partial::partial_id;
use super::{BlockAsk, Blocks};
use crate::view::Epoch;
use crate::wire::blocks::{KeyRule, RuleId};
use crate::{BlockId, KeyHash, Map, ObjectKey};

/// What a remembered key is charged, with its table's slack.
const KEY_COST: u64 = 40;
/// A generation has a key for each so many bytes of the budget, within these bounds.
const BUDGET_PER_KEY: u64 = 16 << 10;
const GENERATION: (u64, u64) = (128, 16_384);

/// The labels of recent keys. One is needed only from a request to the storing of what that brings.
pub(super) struct Labels {
    /// The newer generation, and the older.
    recent: [Map<KeyHash, Label>; 2],
    generation_len: usize,
    edition: u16,
    /// The view that brought this edition.
    since: Epoch,
}

impl Labels {
    pub fn new(budget: u64) -> Self {
        let generation_len = (budget / BUDGET_PER_KEY).clamp(GENERATION.0, GENERATION.1) as usize;
        Self { recent: Default::default(), generation_len, edition: 0, since: 0 }
    }

    /// Outdates every label. Returns the new edition, which is never zero.
    pub fn begin_edition(&mut self, epoch: Epoch) -> u16 {
        self.recent = Default::default();
        (self.edition, self.since) = (self.edition.wrapping_add(1).max(1), epoch);
        self.edition
    }

    /// Epochs start again with each lineage.
    pub fn take_epoch(&mut self, epoch: Epoch) {
        self.since = self.since.min(epoch);
    }

    pub fn bytes(&self) -> u64 {
        (self.recent[0].len() + self.recent[1].len()) as u64 * KEY_COST
    }

    pub fn is_current(&self, label: Label) -> bool {
        label.edition == self.edition
    }

    /// The better of `label` and what was noted for the key.
    pub fn best(&self, key: KeyHash, label: Label) -> Label {
        if self.is_current(label) {
            return label;
        }
        let noted = self.recent.iter().find_map(|recent| recent.get(&key).copied());
        noted.filter(|&noted| self.is_current(noted) || label.rule.is_none()).unwrap_or(label)
    }

    pub fn note(&mut self, key: KeyHash, label: Label) {
        let label = self.best(key, label);
        if self.recent[0].len() >= self.generation_len {
            self.recent = [Map::default(), std::mem::take(&mut self.recent[0])];
        }
        self.recent[0].insert(key, label);
    }
}

impl Cache {
    /// `hash` is that of the blocks. A hub's file has one of its own, whichever `key` it is read under.
    fn note_key(&mut self, key: &ObjectKey, hash: KeyHash) {
        let labels = &self.state.labels;
        let mut label = labels.best(hash, Label::default());
        if !labels.is_current(label) {
            label = Label {
                rule: self.state.spec().rule_for(key.as_str()).map(RuleId::of),
                edition: labels.edition,
            };
        }
        self.state.labels.note(hash, label);
    }

    /// Gives a block, or what is held of it, the label that was noted for its key.
    fn relabel(&mut self, id: &BlockId) {
        let (point, is_its) = (id.point(), |held| held == *id || held == partial_id(id));
        let Some(info) = self.state.store.info(point).filter(|info| is_its(info.id)) else { return };
        let label = self.state.labels.best(id.key, info.label);
        if label != info.label {
            self.state.store.relabel(point, label);
        }
        if label.rule != info.label.rule {
            if let Some(block) = self.state.store.index().peek(point, Entry::block) {
                self.spill(&block);
            }
            self.change_lane(point);
            self.send_to_pin_holder(point);
        }
    }
}

impl Blocks {
    /// Call before blocks of `key` may be stored here.
    pub(crate) fn note_key(&self, key: &ObjectKey) {
        self.note_key_of(key, key.key_hash());
    }

    /// As `note_key`, for the blocks whose ids have `hash`.
    pub(super) fn note_key_of(&self, key: &ObjectKey, hash: KeyHash) {
        if self.index.has_rules() {
            self.cache.lock().note_key(key, hash);
        }
    }

    /// The rule of a key that has lately been noted.
    pub(super) fn rule_of(&self, key: KeyHash) -> Option<RuleId> {
        self.index.has_rules().then(|| self.cache.lock().state.labels.best(key, Label::default()).rule)?
    }

    /// Call before reading the block `id` of `key`, wherever it may be.
    pub(crate) fn label(self: &Arc<Self>, key: &ObjectKey, id: &BlockId) {
        let is_labelled = |entry: &Entry| entry.id == *id && self.index.is_current(entry);
        if self.index.has_rules() && self.index.peek(id.point(), is_labelled) != Some(true) {
            self.with_cache(|cache| {
                cache.note_key(key, id.key);
                cache.relabel(id);
            });
        }
    }

    /// Adds the rule of the block that `ask` is about: that of its `label`, or what is known of its key.
    pub(super) fn with_rule(&self, ask: BlockAsk, label: Label) -> BlockAsk {
        let Some(id) = ask.block().filter(|_| self.index.has_rules()) else { return ask };
        let labels = &self.cache.lock().state.labels;
        let label = labels.best(id.key, label);
        ask.with_rule(KeyRule { rule: label.rule, is_current: labels.is_current(label) })
    }

    /// Notes the rule that an ask under the view `epoch` carries, if any, and returns the bare ask.
    pub(super) fn take_rule(self: &Arc<Self>, ask: BlockAsk, epoch: Epoch) -> BlockAsk {
        let (ask, named) = ask.split_rule();
        let Some((named, id)) = named.filter(|_| self.index.has_rules()).zip(ask.block()) else { return ask };
        self.with_cache(|cache| {
            let labels = &mut cache.state.labels;
            let is_current = named.is_current && epoch >= labels.since;
            labels.note(
                id.key,
                Label { rule: named.rule, edition: if is_current { labels.edition } else { 0 } },
            );
            cache.relabel(&id);
        });
        ask
    }
}
