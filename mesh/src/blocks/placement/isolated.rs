//! No pooling: each member is an LRU cache of its own, like the plain remote disk of CARDs §2.

use super::{Policy, Rules};
use crate::BlockId;
use crate::blocks::block::{Kind, ShortId};
use crate::blocks::state::State;

pub struct Isolated;

impl Policy for Isolated {
    fn rules(&self) -> Rules {
        Rules { reader_keeps: Some(Kind::Copy), listed: 0, masters_at_home: false, newest_is_master: false }
    }

    fn manager(&self, _state: &State, _id: &BlockId) -> Option<ShortId> {
        None
    }
}
