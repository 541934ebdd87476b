//! The one path by which bytes come from the origin.

use std::sync::Arc;

use bytes::Bytes;

use super::Blocks;
use crate::memory::UNCOUNTED_BYTES;
use crate::origin::OriginError;
use crate::wire::blocks::Wanted;
use crate::{MemberId, ObjectKey, Record};

impl Blocks {
    /// A block of a version that is known. The caller holds a `fetches` permit for it.
    pub(super) async fn fetch(&self, wanted: &Wanted) -> Result<Bytes, OriginError> {
        let (Wanted { key, content, index }, len) = (wanted, wanted.len());
        let bytes = self.host.origin.range(key, content, content.span(*index)).await?;
        if bytes.len() != len {
            return Err(OriginError::Failed(format!("it sent {} bytes of a block of {len}", bytes.len())));
        }
        self.counters.fetches.bump();
        Ok(bytes)
    }

    /// Block 0 of whichever version is current, and the record that the same answer describes.
    /// The block is kept before this returns, so nobody who sees the record fetches it again.
    pub(crate) async fn fetch_first(
        self: &Arc<Self>,
        key: &ObjectKey,
        reader: MemberId,
    ) -> Result<(Record, Option<Bytes>), OriginError> {
        let spec = self.membership.spec();
        let block_size = spec.block_size().get();
        // Waiting for room would hold small objects up behind large ones. With none to spare,
        // ask for little: that is all of a small object, and a description of a large one.
        let permit = self.host.memory.fetches.try_acquire(block_size as usize);
        let len = if permit.is_some() { block_size } else { block_size.min(UNCOUNTED_BYTES) };
        let (description, bytes) = self.host.origin.first_block(key, len).await?;
        drop(permit);
        let record = Record::new(&spec, key, description);
        let whole = record.content.as_ref().filter(|content| content.block_len(0) == bytes.len());
        let first = whole.filter(|_| !bytes.is_empty()).map(|content| {
            self.fetched_with_record(content.block(0), bytes.clone(), reader);
            bytes
        });
        Ok((record, first))
    }
}
