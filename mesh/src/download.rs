//! One app's read of one version.
#![allow(unused)]
use crate::{ReadError, Record, Source};
use bytes::Bytes;
use std::ops::Range;
use std::sync::Arc;

/// The next bytes of a download: all or part of one block.
pub struct Chunk {
    pub bytes: Bytes,
    pub source: Source,
}

/// A record, and the means to stream its version. Holds no bytes until it is asked for some.
pub struct Download {}

impl Download {
    pub fn record(&self) -> &Arc<Record> {
        todo!()
    }
    /// Where the record came from: the `x-coopcache` of an answer that has no body.
    pub fn record_source(&self) -> Source {
        todo!()
    }
    /// Chooses the bytes to stream. The range lies within the object.
    pub fn select(&mut self, range: Range<u64>) {
        todo!()
    }
    /// The next chunk, or `None` at the end. It reads ahead. The chunk is counted against the
    /// member's allowance until the next call, or `pause`. Not cancel-safe.
    pub async fn next(&mut self) -> Result<Option<Chunk>, ReadError> {
        todo!()
    }
    /// For an app that has stopped reading: frees all buffers and permits. The caller drops its
    /// chunk, whose last `unsent` bytes `next` will yield again.
    pub fn pause(&mut self, unsent: usize) {
        todo!()
    }
}
