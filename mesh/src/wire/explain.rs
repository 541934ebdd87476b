//! What members tell each other for `coopcache explain` and `top`. It needs no feature: nothing rests
//! on it, and a member that does not understand is shown as not having answered.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Content, ObjectKey};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ExplainAsk {
    /// To a key's home.
    Record(ObjectKey),
    /// To any member: what do you have of this version's sampled blocks?
    Blocks(Content),
    /// To any member: what does your host say of its work?
    Activity,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ExplainAnswer {
    Record(RecordReport),
    Blocks(Vec<Held>),
    /// The host's words are the payload.
    Activity,
}

/// What a home knows about a key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RecordReport {
    None,
    /// A write is open, or a writer owns the key.
    Changing,
    /// The origin does not have this version yet.
    Unflushed(Option<Content>),
    /// What the origin said, `age` ago. There is no content for an absent key.
    Cached {
        content: Option<Content>,
        age: Duration,
        is_fresh: bool,
    },
}

/// What one member has of one block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Held {
    pub in_memory: bool,
    pub on_disk: bool,
    /// Some of its bytes, in either.
    pub in_part: bool,
}
