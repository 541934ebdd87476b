//! Who is in the ring, and under which spec. Views are stored and sent as JSON, so that a release
//! can add fields.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::MemberId;
use crate::spec::CacheSpec;

/// Numbers the views of one cache, from 1.
pub type Epoch = u64;

/// The ring as the coordinator wrote it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct View {
    pub epoch: Epoch,
    /// In order of id.
    pub members: Vec<Seat>,
    /// Every home that has gone since `history_from`.
    pub former_homes: Vec<FormerHome>,
    /// A member that comes from a view before this one cannot tell which keys moved meanwhile.
    pub history_from: Epoch,
    /// The last view that voided all records, as a change of mode, origin or block size does.
    pub reset_at: Epoch,
    pub spec: Arc<CacheSpec>,
    /// False under write-through, and while dirty data drains before a change of mode.
    pub delay_writes: bool,
}

/// One member's place in a view.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    pub id: MemberId,
    pub address: String,
    pub node: String,
    /// The member's budget in bytes, which weighs its share of the ring.
    pub memory: u64,
    pub role: Role,
    /// The first view that seated it, without a break, in this role.
    pub since: Epoch,
}

/// Whether keys hash to a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Role {
    Home,
    /// Uses the ring without being a home. So does a home that is leaving.
    Client,
}

/// A member that was a home in the views `since..until`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FormerHome {
    pub id: MemberId,
    pub memory: u64,
    pub since: Epoch,
    pub until: Epoch,
}

impl View {
    pub fn seat(&self, id: MemberId) -> Option<&Seat> {
        self.members.binary_search_by_key(&id, |seat| seat.id).ok().map(|index| &self.members[index])
    }

    pub fn homes(&self) -> impl Iterator<Item = &Seat> {
        self.members.iter().filter(|seat| seat.role == Role::Home)
    }
}
