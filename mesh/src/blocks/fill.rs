//! Fetches a block once, however many are waiting for it.

use std::sync::Arc;

use bytes::Bytes;
use hashbrown::hash_map::Entry;
use tokio::sync::oneshot;

use super::Blocks;
use super::block::{Block, Kind, ShortId};
use crate::origin::OriginError;
use crate::wire::blocks::{BlockPart, Wanted};
use crate::{BlockId, Source};

/// A whole block, and where it came from.
type Filled = Result<(Bytes, Source), OriginError>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Read,
    Prefetch,
}

/// One reader that waits for a fill.
pub(super) struct Waiter {
    reader: ShortId,
    purpose: Purpose,
    reply: oneshot::Sender<Filled>,
}

impl Blocks {
    /// Joins the block's fill, or starts one. The fill is a task of its own, so it outlives any
    /// one waiter.
    pub(super) fn fill(
        self: &Arc<Self>,
        wanted: &Wanted,
        reader: ShortId,
        purpose: Purpose,
    ) -> impl Future<Output = Filled> + use<> {
        let (reply, filled) = oneshot::channel();
        let waiter = Waiter { reader, purpose, reply };
        match self.fills.lock().entry(wanted.id()) {
            Entry::Occupied(mut fill) => {
                self.counters.merged.bump();
                fill.get_mut().retain(|waiter| !waiter.reply.is_closed());
                fill.get_mut().push(waiter);
            }
            Entry::Vacant(fill) => {
                fill.insert(vec![waiter]);
                self.host.spawn(self.clone().run_fill(wanted.clone(), reader));
            }
        }
        async {
            filled.await.unwrap_or_else(|_| Err(OriginError::Failed("the member is shutting down".into())))
        }
    }

    async fn run_fill(self: Arc<Self>, wanted: Wanted, first_reader: ShortId) {
        let id = wanted.id();
        let permit = self.host.memory.fetches.acquire(wanted.len()).await;
        if self.abandon_if_unwanted(&id) {
            return;
        }
        let filled = self.obtain(&wanted).await;

        self.note_key(&wanted.key);
        // The block is kept before the fill ends, so a later miss finds the one or the other.
        let mut fills = self.fills.lock();
        let waiters = fills.remove(&id).unwrap_or_default();
        if let Ok((bytes, Source::Miss | Source::Remote)) = &filled {
            let reads = |waiter: &Waiter| waiter.purpose == Purpose::Read;
            let read_here = waiters.iter().any(|waiter| reads(waiter) && waiter.reader == self.me);
            let reader = if read_here { self.me } else { first_reader };
            let uses = waiters.iter().any(reads).into();
            let block = Block { uses, ..Block::new(id, bytes.clone(), Kind::Master) };
            self.with_cache(|cache| cache.fetched(block, reader, Some(permit)));
        }
        drop(fills);
        for waiter in waiters {
            drop(waiter.reply.send(filled.clone()));
        }
    }

    /// Ends a fill whose waiters all left while it queued, so that abandoned reads cannot pile up.
    fn abandon_if_unwanted(&self, id: &BlockId) -> bool {
        let mut fills = self.fills.lock();
        let unwanted =
            fills.get(id).is_none_or(|waiters| waiters.iter().all(|waiter| waiter.reply.is_closed()));
        if unwanted {
            fills.remove(id);
        }
        unwanted
    }

    async fn obtain(self: &Arc<Self>, wanted: &Wanted) -> Filled {
        let (id, len) = (wanted.id(), wanted.len());
        // An earlier fill or a move may have brought the block since the miss, or does so while
        // the previous home is being asked.
        let arrived = || {
            let in_transit = || self.cache.lock().outbox.in_transit(&id).map(|block| block.bytes.clone());
            self.index.read(&id, 0).or_else(in_transit).filter(|bytes| bytes.len() == len)
        };
        if let Some(bytes) = arrived() {
            return Ok((bytes, Source::Local));
        }
        let whole = BlockPart { id, block_len: len as u32, within: 0..len as u32 };
        if let Some(bytes) = self.read_whole_from_disk(&whole, &whole.within, self.me).await {
            return Ok((bytes, Source::Local));
        }
        if let Some(bytes) = self.pull(id, len).await {
            return Ok((bytes, Source::Remote));
        }
        if let Some(bytes) = arrived() {
            return Ok((bytes, Source::Local));
        }

        Ok((self.fetch(wanted).await?, Source::Miss))
    }
}
