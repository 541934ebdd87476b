//! One app's read of one version.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::Reader;
use super::pipeline::Pipeline;
use super::target::Target;
use super::window::{Intent, Window};
use crate::blocks::{Hints, Units, first_part};
use crate::memory::Permit;
use crate::records::{Inline, Resolved};
use crate::wire::records::Current;
use crate::{ObjectKey, ReadError, Record, Source, Want};

/// The next bytes of a download: all or part of one block.
pub struct Chunk {
    pub bytes: Bytes,
    pub source: Source,
}

/// A record, and the means to stream its version. Holds no bytes until it is asked for some.
pub struct Download {
    reader: Arc<Reader>,
    key: ObjectKey,
    current: Current,
    record_source: Source,
    is_stale: bool,
    intent: Intent,
    hints: Hints,
    /// The next chunk was asked of the origin along with the record, wherever it is found.
    fetched_first: bool,
    inline: Option<Inline>,
    /// What `next` has yet to yield.
    remaining: Range<u64>,
    /// Made for the first chunk that did not come with the record.
    pipeline: Option<Box<Pipeline>>,
    /// Covers the chunk that came with the record, while the app is being sent it.
    sending: Option<Permit>,
}

impl Download {
    pub(super) fn new(reader: Arc<Reader>, key: ObjectKey, want: &Want, resolved: Resolved) -> Self {
        Self {
            reader,
            key,
            current: resolved.current,
            record_source: resolved.source,
            is_stale: resolved.is_stale,
            intent: Intent::of(want),
            hints: Hints {
                may_pass: matches!(want, Want::Bytes(_)) && !want.is_open_ended(),
                ..Hints::default()
            },
            fetched_first: resolved.fetched_first,
            inline: resolved.inline,
            remaining: 0..0,
            pipeline: None,
            sending: None,
        }
    }

    pub fn record(&self) -> &Arc<Record> {
        &self.current.record
    }

    /// Where the record came from: the `x-coopcache` of an answer that has no body.
    pub fn record_source(&self) -> Source {
        self.record_source
    }

    /// Whether the record is past `revalidateAfter`, and is served under `staleIfError`.
    pub fn is_stale(&self) -> bool {
        self.is_stale
    }

    /// Whether the app may yet turn out to want only a little. Until then the caller should let few
    /// bytes wait in a socket, since they count as consumed and earn readahead.
    pub fn is_tentative(&self) -> bool {
        self.intent != Intent::Bounded
            && self.pipeline.as_ref().is_none_or(|pipeline| !pipeline.window.is_open())
    }

    /// For a read whose purpose is to fill the disks: what it fetches from now on waits for them.
    pub fn pace_by_disks(&mut self) {
        self.hints.is_paced = true;
    }

    /// Chooses the bytes to stream. The range lies within the object.
    pub fn select(&mut self, range: Range<u64>) {
        let Some(content) = &self.current.record.content else { return };
        (self.remaining, self.pipeline) = (range.start..range.end.min(content.size), None);
        if content.size > content.block_size.get().into()
            && range.end < content.size
            && self.current.stripe.is_none()
        {
            self.reader.run_ahead_of(&self.key, content, &self.remaining);
        }
    }

    /// The next chunk, or `None` at the end. It reads ahead. The chunk is counted against the member's
    /// memory until the next call, or `pause`. Not cancel-safe.
    pub async fn next(&mut self) -> Result<Option<Chunk>, ReadError> {
        self.sending = None;
        let Some(content) = self.current.record.content.as_ref().filter(|_| !self.remaining.is_empty())
        else {
            self.pipeline = None;
            return Ok(None);
        };
        let part = first_part(content, &self.remaining);
        let mut chunk = match self.inline.take().and_then(|inline| inline.cut(&part)) {
            Some((bytes, permit)) => {
                self.sending = permit;
                Chunk { bytes, source: Source::Remote }
            }
            None => {
                let pipeline = self.pipeline.get_or_insert_with(|| {
                    let stripe = self.current.stripe.clone();
                    let uses_extents = stripe.is_none() && self.reader.blocks.has_extents();
                    let (reader, key, content) = (self.reader.clone(), self.key.clone(), content.clone());
                    let window = Window::new(Units::new(content.block_size), self.intent);
                    Box::new(Pipeline::new(
                        Target { reader, key, content, stripe, uses_extents, hints: self.hints },
                        window,
                    ))
                });
                pipeline.next(&self.remaining).await?
            }
        };
        debug_assert!(
            (1..=part.end - part.start).contains(&(chunk.bytes.len() as u64)),
            "a chunk is not within its block"
        );
        if std::mem::take(&mut self.fetched_first) {
            chunk.source = Source::Miss;
        }
        self.remaining.start += chunk.bytes.len() as u64;
        Ok(Some(chunk))
    }

    /// For an app that has stopped reading: frees all buffers and permits. The caller drops its
    /// chunk, whose last `unsent` bytes `next` will yield again.
    pub fn pause(&mut self, unsent: usize) {
        self.remaining.start = self.remaining.start.saturating_sub(unsent as u64);
        (self.inline, self.sending) = (None, None);
        if let Some(pipeline) = &mut self.pipeline {
            pipeline.pause();
        }
    }
}
