//! Where the bytes are. Blocks are immutable, so nothing here can make a read wrong.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::counters::Sample;
use crate::membership::Membership;
use crate::origin::OriginError;
use crate::ring::Ring;
use crate::view::Epoch;
use crate::{BlockId, Content, Host, KeyHash, MemberId, Moment, ObjectKey, Source};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum BlockAsk {
    Unwritten,
}
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum BlockAnswer {
    Unwritten,
}

pub struct Blocks {}

#[allow(unused)]
impl Blocks {
    /// Starts whatever background tasks it needs.
    pub fn start(host: Arc<Host>, membership: Arc<Membership>) -> Arc<Self> {
        todo!()
    }
    /// Follows a new view: its members, its placement and its coherence. Does not block.
    pub fn take_view(self: &Arc<Self>, ring: &Arc<Ring>) {
        todo!()
    }
    /// A block from this member's memory, for one of its apps. This is the hit path.
    pub fn local(&self, id: &BlockId) -> Option<Bytes> {
        todo!()
    }
    /// Whether `local` would succeed. Does not count as a use.
    pub fn holds(&self, id: &BlockId) -> bool {
        todo!()
    }
    /// Exactly `part` of a block, from memory, a peer or the origin. Fails only if the origin does.
    /// The caller holds a `downloads` permit for the whole block, and may drop the future.
    pub async fn get(
        self: &Arc<Self>,
        key: &ObjectKey,
        content: &Content,
        index: u32,
        part: Range<usize>,
    ) -> Result<(Bytes, Source), OriginError> {
        todo!()
    }
    pub async fn handle(
        self: &Arc<Self>,
        from: MemberId,
        epoch: Epoch,
        ask: BlockAsk,
        payload: Bytes,
    ) -> (BlockAnswer, Bytes) {
        todo!()
    }
    /// Whether some version of the key's block 0 is likely here, or with the home before this one.
    /// If so, a home that lacks the record sends a HEAD instead of fetching the block.
    pub async fn may_have_first(self: &Arc<Self>, key: KeyHash) -> bool {
        todo!()
    }
    /// Whether this member holds some version of the key's block 0.
    pub fn holds_first(&self, key: KeyHash) -> bool {
        todo!()
    }
    /// Block 0, to ride with its record to `reader`, a peer. `None` sends the reader to `get`.
    pub fn serve_with_record(self: &Arc<Self>, id: &BlockId, reader: MemberId) -> Option<Bytes> {
        todo!()
    }
    /// This member, as the record's home, got block 0 from the origin along with the record.
    /// `reader` may be this member. Also offers any block of a write that has just been flushed.
    pub fn fetched_with_record(self: &Arc<Self>, id: BlockId, bytes: Bytes, reader: MemberId) {
        todo!()
    }
    /// All of block 0 came from `home`, a peer, along with its record, for an app here.
    pub fn received_with_record(self: &Arc<Self>, id: BlockId, bytes: Bytes, source: Source, home: MemberId) {
        todo!()
    }
    /// Under `Update`: keeps `new` if this member holds a copy of the `old` block 0, which it drops.
    pub fn replace_first(self: &Arc<Self>, old: &BlockId, new: BlockId, bytes: Bytes) {
        todo!()
    }
    /// The version has been overwritten. Frees those of its blocks that are cheap to find.
    pub fn forget(&self, content: &Content) {
        todo!()
    }
    /// Evicts down to `Memory::block_capacity`, after records or dirty data have grown. Cheap if it fits.
    pub fn trim(self: &Arc<Self>) {
        todo!()
    }
    /// After stepping down: gives its blocks to their new homes, hottest first.
    pub async fn hand_over(self: &Arc<Self>, deadline: Moment) {
        todo!()
    }
    pub fn samples(&self) -> Vec<Sample> {
        todo!()
    }
}
