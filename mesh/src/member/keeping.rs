//! What a member holds under each rule.

use super::Member;
use crate::BlockId;
use crate::blocks::{Holding, Presence};

impl Member {
    /// One for each of the spec's rules, in their order, and last one for the rest.
    pub fn holdings(&self) -> Vec<Holding> {
        self.layers.blocks.holdings()
    }

    /// How much of a block this member has in memory and on disk. It does not count as a use.
    pub fn presence(&self, block: &BlockId) -> Presence {
        self.layers.blocks.presence(block)
    }
}
