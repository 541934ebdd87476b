//! Gets a block into the cache before anyone reads it.

use std::sync::Arc;

use super::block::ShortId;
use super::fill::Purpose;
use super::{BlockAsk, Blocks};
use crate::wire::blocks::Wanted;
use crate::{Content, ObjectKey};

impl Blocks {
    /// Fetches a block in the background, to wherever a read would leave its master, without counting
    /// a use. Does nothing if the memory for bytes in flight is spoken for.
    pub fn prefetch(self: &Arc<Self>, key: &ObjectKey, content: &Content, index: u32) {
        let wanted = Wanted { key: key.clone(), content: content.clone(), index };
        let id = wanted.id();
        if !wanted.is_valid() || self.holds(&id) {
            return;
        }
        let (ring, manager, rules) =
            self.with_cache(|cache| (cache.state.ring.clone(), cache.manager(&id), cache.rules()));
        let blocks = self.clone();
        match manager.filter(|_| rules.reader_keeps != Some(super::Kind::Master)) {
            Some(manager) => {
                self.host
                    .spawn(async move { drop(blocks.ask(&ring, manager, BlockAsk::Prefetch(wanted)).await) });
            }
            // The only place that this policy has for the block is with its reader.
            None => {
                let Some(permit) = self.host.memory.downloads.try_acquire(wanted.key.bucket(), wanted.len())
                else {
                    return;
                };
                self.host.spawn(async move {
                    drop(blocks.get(&wanted.key, &wanted.content, index, 0..wanted.len()).await);
                    drop(permit);
                });
            }
        }
    }

    /// As the block's manager.
    pub(super) fn prefetch_for(self: &Arc<Self>, reader: ShortId, wanted: Wanted) {
        let id = wanted.id();
        let missing = wanted.is_valid() && !self.knows_of(id.point()) && self.cache.lock().manages(&id);
        if missing && self.host.memory.fetches.try_acquire(wanted.len()).is_some() {
            let fill = self.fill(&wanted, reader, Purpose::Prefetch);
            self.host.spawn(async move { drop(fill.await) });
        }
    }
}
