//! The version that a download reads, and how it gets one block of it.

use std::ops::Range;
use std::sync::Arc;

use tracing::Instrument;

use super::{Chunk, Reader};
use crate::blocks::{Hints, Lacking, block_part};
use crate::memory::{Need, Permit, UNCOUNTED_BYTES};
use crate::origin::OriginError;
use crate::wire::stripe::Stripe;
use crate::{Bypass, Content, Freshness, ObjectKey, ReadError, Source, Want};

/// What the tasks of one download share.
pub struct Target {
    pub reader: Arc<Reader>,
    pub key: ObjectKey,
    pub content: Content,
    /// Where its pieces are, if the origin does not have it yet.
    pub stripe: Option<Arc<Stripe>>,
    /// Whether missing bytes are planned and fetched in extents. If not, `read` fetches block by block.
    pub uses_extents: bool,
    /// What every plan starts from.
    pub hints: Hints,
}

/// Why some bytes could not be had in the way that was planned.
pub enum Failure {
    NotCached(Lacking),
    Origin(OriginError),
}

impl From<OriginError> for Failure {
    fn from(error: OriginError) -> Self {
        Self::Origin(error)
    }
}

/// The start of a range, and the memory that covers it.
pub type Read = Result<(Chunk, Option<Permit>), Failure>;

impl Target {
    /// For an app that is waiting. `range` lies within one block.
    pub async fn read_now(&self, range: &Range<u64>) -> Read {
        let (blocks, memory) = (&self.reader.blocks, &self.reader.host.memory);
        let part = block_part(&self.content, range);
        blocks.label(&self.key, &part.id);
        // A hit has a reserve of its own, so that it never queues behind the origin.
        if blocks.local_len(&part) > 0 {
            let len = if part.within.len() <= UNCOUNTED_BYTES as usize { 0 } else { part.block_len as usize };
            let permit = match len {
                0 => None,
                _ => Some(blocks.await_room(len as u64, memory.sends.acquire(len), Need::Briefly).await?),
            };
            if let Some(bytes) = blocks.local_part(&part) {
                return Ok((Chunk { bytes, source: Source::Local }, permit));
            }
        }
        let wide = self.to_move(range);
        let permit = match wide.len() {
            len if len <= UNCOUNTED_BYTES as usize => None,
            len => Some(
                blocks
                    .await_room(len as u64, memory.downloads.acquire(self.key.bucket(), len), Need::Now)
                    .await?,
            ),
        };
        Ok((self.read(range, wide).await?, permit))
    }

    /// The bytes of its block that reading `range` from elsewhere moves.
    pub fn to_move(&self, range: &Range<u64>) -> Range<u32> {
        let part = block_part(&self.content, range);
        if self.uses_extents { self.reader.blocks.to_move(&self.content, &part) } else { 0..part.block_len }
    }

    /// The caller holds memory for `wide`, which is from `to_move`.
    pub async fn read(&self, range: &Range<u64>, wide: Range<u32>) -> Result<Chunk, Failure> {
        match &self.stripe {
            Some(stripe) => Ok(Box::pin(self.fetch_dirty(range, stripe)).await?),
            None if !self.uses_extents => Ok(Box::pin(self.fetch_block(range)).await?),
            None => {
                let part = block_part(&self.content, range);
                self.reader.blocks.label(&self.key, &part.id);
                let span = tracing::debug_span!("block", index = part.id.index);
                let read = self.reader.blocks.read_cached(&part, wide).instrument(span.clone()).await;
                tracing::debug!(parent: &span, source = ?read.as_ref().map(|(_, source)| source), "looked for the block");
                read.map(|(bytes, source)| Chunk { bytes, source }).map_err(Failure::NotCached)
            }
        }
    }

    /// From the block's manager, which fetches it if need be.
    async fn fetch_block(&self, range: &Range<u64>) -> Result<Chunk, OriginError> {
        let part = block_part(&self.content, range);
        let within = part.within.start as usize..part.within.end as usize;
        let (bytes, source) = self.reader.blocks.get(&self.key, &self.content, part.id.index, within).await?;
        Ok(Chunk { bytes, source })
    }

    async fn fetch_dirty(&self, range: &Range<u64>, stripe: &Stripe) -> Result<Chunk, OriginError> {
        let Self { reader, key, content, .. } = self;
        if let Some(chunk) = reader.read_pieces(key, content, stripe, range.clone()).await {
            return Ok(chunk);
        }
        // Most often the pieces are gone because the version has been flushed.
        if let Ok(chunk) = self.fetch_block(range).await {
            return Ok(chunk);
        }
        // If it is still dirty, its pieces have moved or a holder has just failed. To give up before
        // the home has settled that would break the app's next try too.
        let deadline = reader.host.after(reader.membership.timing().hold());
        let mut attempt = 0;
        while reader.host.now() < deadline
            && let Some(stripe) = self.current_stripe().await
        {
            if let Some(chunk) = reader.read_pieces(key, content, &stripe, range.clone()).await {
                return Ok(chunk);
            }
            reader.membership.back_off(attempt).await;
            attempt += 1;
        }
        self.fetch_block(range).await
    }

    /// Where the home says that this version's pieces are, if it is still the key's dirty one.
    async fn current_stripe(&self) -> Option<Arc<Stripe>> {
        let current =
            self.reader.records.resolve(&self.key, Want::Record, Freshness::Revalidate).await.ok()?.current;
        current.stripe.filter(|_| current.record.content.as_ref() == Some(&self.content))
    }

    /// What the front door should do about a block that could not be had.
    pub async fn explain(&self, error: OriginError) -> ReadError {
        // The origin may be behind a dirty version, so that one is looked up again, never bypassed.
        if error == OriginError::Changed || self.stripe.is_some() {
            Box::pin(self.reader.records.report_changed(&self.key)).await;
            return ReadError::Changed;
        }
        ReadError::Bypass(Bypass::Origin(error))
    }
}
