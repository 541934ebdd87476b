//! Takes a version out of the whole ring, once its bytes have been found to be wrong.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;

use super::calls::TIMEOUT;
use super::partial::partial_id;
use super::{BlockAsk, Blocks};
use crate::Content;
use crate::feature::HUB;

/// A terabyte in blocks of the default size.
const MAX_PURGED: u32 = 1 << 20;

impl Blocks {
    /// Returns once every member that answers has dropped its blocks of `content`.
    pub(crate) async fn purge(self: &Arc<Self>, content: &Content) {
        self.purge_ring(content).await;
        // The last blocks may still have been on their way to their managers, or to disks.
        self.host.runtime.sleep(TIMEOUT).await;
        self.purge_ring(content).await;
    }

    async fn purge_ring(self: &Arc<Self>, content: &Content) {
        self.purge_here(content);
        let ring = self.ring();
        let peers =
            ring.view.members.iter().filter(|member| member.id != self.host.id && ring.view.has(&HUB));
        let ask = || BlockAsk::Purge(content.clone());
        join_all(peers.map(|peer| self.call(&ring, peer.id.into(), ask(), Bytes::new()))).await;
    }

    pub(super) fn purge_here(self: &Arc<Self>, content: &Content) {
        let blocks = (0..=content.index_of(content.size).min(MAX_PURGED)).map(|index| content.block(index));
        for id in blocks.flat_map(|id| [id, partial_id(&id)]) {
            if self.holds(&id) {
                self.with_cache(|cache| cache.discard(&id));
            }
            self.disk.iter().for_each(|disk| disk.remove(&id));
        }
    }
}
