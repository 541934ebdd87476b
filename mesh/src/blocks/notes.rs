//! Notes: small values that are kept as blocks, and are found by their key alone.
//!
//! A record is lost with its home, and only the origin can make it again. What must be read through an
//! outage of the origin is therefore noted too. A note has no coherence: it is whatever was last seen.
//!
//! Its block starts with a stamp (u64, little-endian) that orders it among the key's other notes. Its
//! version is just the tag that a disk's index holds, so a disk can read it without being told which.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::ready;
use futures::{StreamExt, stream};
use xxhash_rust::xxh3::xxh3_64;

use super::block::{Block, Kind, ShortId};
use super::placement::Arrival;
use super::serve::Response;
use super::{BlockAnswer, BlockAsk, Blocks};
use crate::ring::Ring;
use crate::{BlockId, KeyHash, VersionId};

const STAMP_LEN: usize = 8;
const MEMBERS_AT_ONCE: usize = 16;

fn note_id(key: KeyHash, tag: u32) -> BlockId {
    BlockId { key, version: VersionId([tag.into(), 0]), index: 0 }
}

fn id_of(key: KeyHash, block: &[u8]) -> BlockId {
    note_id(key, xxh3_64(block) as u32)
}

fn stamp_of(block: &Option<Bytes>) -> Option<u64> {
    block.as_ref()?.first_chunk().copied().map(u64::from_le_bytes)
}

fn newer(one: Option<Bytes>, other: Option<Bytes>) -> Option<Bytes> {
    std::cmp::max_by_key(one, other, stamp_of)
}

impl Blocks {
    /// Keeps a note here and with its manager, if it fits in a block. To keep it again counts as a use.
    pub(crate) fn keep_note(self: &Arc<Self>, key: KeyHash, stamp: u64, note: &[u8]) {
        let block = Bytes::from([&stamp.to_le_bytes(), note].concat());
        let id = id_of(key, &block);
        let fits = block.len() <= self.membership.spec().block_size().get() as usize;
        if !fits || self.index.read(&id, 0).is_some() {
            return;
        }
        let blocks = self.clone();
        self.host.spawn(async move {
            blocks.store_note(key, block.clone()).await;
            if let (ring, Some(manager)) = blocks.ring_and_manager(&id)
                && manager != blocks.me
            {
                blocks.call(&ring, manager, BlockAsk::KeepNote(key), block).await;
            }
        });
    }

    /// Unless this member has a later one, as when the sender has been slow to hear of a change.
    pub(super) async fn store_note(self: &Arc<Self>, key: KeyHash, block: Bytes) {
        let (id, stamp) = (id_of(key, &block), stamp_of(&Some(block.clone())));
        if stamp.is_none() || stamp < stamp_of(&self.own_note(key).await) {
            return;
        }
        self.write_to_disk(id, None, block.clone());
        self.with_cache(|cache| {
            // Only the manager's follows a change of home, so no earlier one gets there first.
            let is_master = cache.manager(&id).is_none_or(|manager| manager == self.me);
            cache.admit(
                Block::new(id, block, if is_master { Kind::Master } else { Kind::Copy }),
                Arrival::Read,
            )
        });
    }

    /// The newest note of `key` in the ring. Homes may have changed any number of times, so all are asked.
    pub(crate) async fn newest_note(self: &Arc<Self>, key: KeyHash) -> Option<Bytes> {
        let (ring, manager) = self.ring_and_manager(&note_id(key, 0));
        let members = ring.view.members.iter().map(|member| ShortId::from(member.id));
        let others = members.filter(|&member| Some(member) != manager && member != self.me);
        let asks = Vec::from_iter(others.map(|member| self.note_at(&ring, member, key)));
        let mut newest = stream::iter(asks)
            .buffer_unordered(MEMBERS_AT_ONCE)
            .fold(self.own_note(key).await, |newest, note| ready(newer(newest, note)))
            .await;
        // Last, since a note that is moving leaves its holder only once its manager has it.
        if let Some(manager) = manager {
            newest = newer(newest, self.note_at(&ring, manager, key).await);
        }
        newest.filter(|block| block.len() >= STAMP_LEN).map(|block| block.slice(STAMP_LEN..))
    }

    async fn note_at(self: &Arc<Self>, ring: &Ring, member: ShortId, key: KeyHash) -> Option<Bytes> {
        match member == self.me {
            true => self.own_note(key).await,
            false => Some(self.call(ring, member, BlockAsk::Note(key), Bytes::new()).await?.payload),
        }
    }

    pub(super) async fn serve_note(&self, key: KeyHash) -> Response {
        (BlockAnswer::Yes, self.own_note(key).await.unwrap_or_default())
    }

    async fn own_note(&self, key: KeyHash) -> Option<Bytes> {
        let on_disk = async {
            let disk = self.disk.as_ref()?;
            disk.read(note_id(key, disk.tag_at(key)?), 0..u32::MAX).await.map(|(_, bytes)| bytes)
        };
        let on_disk = on_disk.await;
        let held = self.index.peek(key, |entry| (entry.id, entry.bytes.clone()));
        newer(on_disk, held.filter(|(id, block)| *id == id_of(key, block)).map(|(_, block)| block))
    }
}
