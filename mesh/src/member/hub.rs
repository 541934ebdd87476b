//! What a member does for a model hub, whose files are named by their content.

use bytes::Bytes;

use super::Member;
use crate::feature::HUB;
use crate::{Content, Download, KeyHash, ObjectKey, Want};

impl Member {
    /// Whether the ring caches the hub. Call the others only if it does.
    pub fn caches_hub(&self) -> bool {
        self.layers.membership.ring_state().is_some_and(|state| state.ring.view.has(&HUB))
    }

    /// Streams a version that needs no record, since it is [named by its hash](Content::by_hash). The origin
    /// is asked for what the ring lacks under `key`, which is any that has those bytes.
    pub fn read_content(&self, key: &ObjectKey, content: Content, want: &Want) -> Download {
        self.layers.reader.open_content(key, content, want)
    }

    /// Drops a version from every member's memory and disk.
    pub async fn purge(&self, content: &Content) {
        self.layers.blocks.purge(content).await;
    }

    /// Keeps a value of less than a block, where changes of home and restarts with disks do not lose it.
    /// No object may have `key`.
    pub fn keep_note(&self, key: KeyHash, stamp: u64, note: &[u8]) {
        self.layers.blocks.keep_note(key, stamp, note);
    }

    /// The note of `key` with the highest stamp that any member still has. It asks them all.
    pub async fn newest_note(&self, key: KeyHash) -> Option<Bytes> {
        self.layers.blocks.newest_note(key).await
    }
}
