//! An app's read: first the key's record, then that version's blocks, in order and with readahead.

mod download;
mod pipeline;
mod streams;
mod target;
mod window;

use std::ops::Range;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;

pub use self::download::{Chunk, Download};
use self::streams::Streams;
use crate::blocks::{Blocks, Units};
use crate::membership::Membership;
use crate::peers::Peers;
use crate::records::{Records, Resolved};
use crate::wire::records::Current;
use crate::wire::stripe::Stripe;
use crate::{Content, Freshness, Host, ObjectKey, ReadError, Record, Want};

/// Where the bytes of a version are that the origin does not have yet.
pub trait DirtyBytes: Send + Sync {
    /// `range` of the version that is stored as `stripe`. `None` if its pieces are gone or out of reach.
    fn read<'a>(
        self: Arc<Self>,
        key: &'a ObjectKey,
        content: &'a Content,
        stripe: &'a Stripe,
        range: Range<u64>,
    ) -> BoxFuture<'a, Option<Chunk>>;
}

/// What all of one member's downloads share.
pub struct Reader {
    host: Arc<Host>,
    membership: Arc<Membership>,
    blocks: Arc<Blocks>,
    records: Arc<Records>,
    dirty: Weak<dyn DirtyBytes>,
    streams: Mutex<Streams>,
}

impl Reader {
    pub fn new(
        peers: &Peers,
        blocks: Arc<Blocks>,
        records: Arc<Records>,
        dirty: Weak<dyn DirtyBytes>,
    ) -> Self {
        let (host, membership) = (peers.host.clone(), peers.membership.clone());
        Self { host, membership, blocks, records, dirty, streams: Mutex::default() }
    }

    /// Finds the current version of `key`, ready to stream.
    pub async fn open(
        self: &Arc<Self>,
        key: &ObjectKey,
        want: Want,
        freshness: Freshness,
    ) -> Result<Download, ReadError> {
        // Block 0 may come with the record.
        self.blocks.note_key(key);
        let resolved = self.records.resolve(key, want.clone(), freshness).await?;
        Ok(Download::new(self.clone(), key.clone(), &want, resolved))
    }

    /// As `open`, for a version that needs no record.
    pub fn open_content(self: &Arc<Self>, key: &ObjectKey, content: Content, want: &Want) -> Download {
        let record = Arc::new(Record { headers: Bytes::new(), content: Some(content) });
        Download::new(self.clone(), key.clone(), want, Resolved::local(Current { record, stripe: None }))
    }

    /// Notes a ranged read, and fetches ahead of it if it continues a run of them.
    fn run_ahead_of(&self, key: &ObjectKey, content: &Content, range: &Range<u64>) {
        let mut expected = self.streams.lock().observe(content, range);
        while !expected.is_empty() {
            let extent = Units::new(content.block_size).first_extent(&expected);
            expected.start = extent.end;
            if self.blocks.has_extents() {
                self.blocks.prefetch_range(key, content, extent);
            } else {
                let blocks = content.index_of(extent.start)..=content.index_of(extent.end - 1);
                blocks.for_each(|index| self.blocks.prefetch(key, content, index));
            }
        }
    }

    async fn read_pieces(
        &self,
        key: &ObjectKey,
        content: &Content,
        stripe: &Stripe,
        range: Range<u64>,
    ) -> Option<Chunk> {
        self.dirty.upgrade()?.read(key, content, stripe, range).await
    }
}
