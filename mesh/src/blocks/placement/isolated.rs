//! No pooling: each member is an LRU cache of its own, like the plain remote disk of CARDs §2.

use super::{Policy, Rules};
use crate::BlockId;
use crate::blocks::block::{Kind, Nick};
use crate::blocks::site::Site;

pub struct Isolated;

impl Policy for Isolated {
    fn rules(&self) -> Rules {
        Rules { reader_keeps: Some(Kind::Copy), listed: 0, masters_at_home: false, newest_is_master: false }
    }

    fn manager(&self, _site: &Site, _id: &BlockId) -> Option<Nick> {
        None
    }
}
