//! What a member and the coordinator's server say to each other, in JSON.
//!
//! A connection starts with an enrolment, which proves who the member is and earns it a
//! certificate. Every later ask on that connection is that member's.

use coopcache_mesh::MemberId;
use coopcache_mesh::membership::{CoordinatorAnswer, CoordinatorAsk};
use serde::{Deserialize, Serialize};

use crate::link::Message;

/// Who a member says that it is. Not `Debug`, which keeps the token out of logs.
#[derive(Clone, Serialize, Deserialize)]
pub struct Claim {
    /// Any text that names one cache and no other, not even a later one of the same name.
    pub cache: String,
    pub member: MemberId,
    pub token: String,
}

/// Why the server will not deal with a member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    /// The member dials again, in the hope of another replica.
    #[error("this replica is not the leader")]
    NotLeader,
    /// Only for a cache that certainly does not exist: its members become pass-throughs.
    #[error("there is no such cache")]
    NoSuchCache,
    #[error("admission was denied: {0}")]
    Denied(String),
    /// Worth another try, as when the token could not be checked.
    #[error("the coordinator is not available: {0}")]
    Unavailable(String),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Ask {
    Enrol { claim: Claim, public_key: String },
    Ring(CoordinatorAsk),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Answer {
    Enrolled { chain: String, bundle: String },
    Ring(CoordinatorAnswer),
    Refused(Refusal),
}

/// What cannot be encoded goes out empty, and fails its call at the other end.
pub(crate) fn encode(value: &impl Serialize) -> Message {
    Message::new(serde_json::to_vec(value).unwrap_or_default())
}
