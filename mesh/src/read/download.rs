//! One app's read of one version.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::oneshot;

use super::Reader;
use crate::memory::{Permit, UNCOUNTED_BYTES};
use crate::origin::OriginError;
use crate::records::{Inline, Resolved};
use crate::wire::records::Current;
use crate::wire::stripe::Stripe;
use crate::{Bypass, Content, Freshness, ObjectKey, ReadError, Record, Source, Unavailable, Want};

/// How many blocks are asked for ahead of the app, at first and at most.
const FIRST_WINDOW: usize = 8;
const MAX_WINDOW: usize = 32;
/// A lead this long takes most of what one bucket may have in flight.
const LONE_LEAD: u64 = 8 << 20;
/// How much further such a download has the ring fetch.
const MAX_PREFETCH: u64 = 16 << 20;

/// The next bytes of a download: all or part of one block.
pub struct Chunk {
    pub bytes: Bytes,
    pub source: Source,
}

/// A record, and the means to stream its version. Holds no bytes until it is asked for some.
pub struct Download {
    target: Arc<Target>,
    record_source: Source,
    fetched_first: bool,
    inline: Option<Inline>,
    /// What `next` has yet to yield.
    remaining: Range<u64>,
    /// The parts that follow from `remaining.start`, up to `ahead_until`. `None` is a block that
    /// was in this member's memory. Dropping one cancels its fetch.
    ahead: VecDeque<Option<oneshot::Receiver<Fetched>>>,
    ahead_until: u64,
    window: usize,
    /// The blocks past `ahead` that their managers have been asked to fetch.
    prefetched: Range<u32>,
    /// Covers the chunk that the app is being sent.
    sending: Option<Permit>,
}

/// What the fetches of one download share.
struct Target {
    reader: Arc<Reader>,
    key: ObjectKey,
    current: Current,
}

type Fetched = (Result<Chunk, OriginError>, Option<Permit>);

/// Some bytes of one block.
#[derive(Clone)]
struct Part {
    index: u32,
    within: Range<usize>,
    block_len: usize,
}

impl Part {
    /// The start of `range`, up to the end of its first block.
    fn first_of(content: &Content, range: &Range<u64>) -> Self {
        let index = content.index_of(range.start);
        let span = content.span(index);
        let within = (range.start - span.start) as usize..(range.end.min(span.end) - span.start) as usize;
        Self { index, within, block_len: content.block_len(index) }
    }
}

impl Download {
    pub(super) fn new(reader: Arc<Reader>, key: ObjectKey, resolved: Resolved) -> Self {
        Self {
            target: Arc::new(Target { reader, key, current: resolved.current }),
            record_source: resolved.source,
            fetched_first: resolved.fetched_first,
            inline: resolved.inline,
            remaining: 0..0,
            ahead: VecDeque::new(),
            ahead_until: 0,
            window: FIRST_WINDOW,
            prefetched: 0..0,
            sending: None,
        }
    }

    pub fn record(&self) -> &Arc<Record> {
        &self.target.current.record
    }

    /// Where the record came from: the `x-coopcache` of an answer that has no body.
    pub fn record_source(&self) -> Source {
        self.record_source
    }

    /// Chooses the bytes to stream. The range lies within the object.
    pub fn select(&mut self, range: Range<u64>) {
        let Target { reader, key, current } = &*self.target;
        let Some(content) = &current.record.content else { return };
        self.remaining = range.start..range.end.min(content.size);
        self.ahead.clear();
        if content.size > u64::from(content.block_size.get())
            && range.end < content.size
            && current.stripe.is_none()
        {
            let expected = reader.streams.lock().observe(content, &self.remaining);
            expected.for_each(|index| reader.blocks.prefetch(key, content, index));
        }
    }

    /// The next chunk, or `None` at the end. It reads ahead. The chunk is counted against the
    /// member's allowance until the next call, or `pause`. Not cancel-safe.
    pub async fn next(&mut self) -> Result<Option<Chunk>, ReadError> {
        self.sending = None;
        let target = self.target.clone();
        let Some(content) = target.current.record.content.as_ref().filter(|_| !self.remaining.is_empty())
        else {
            return Ok(None);
        };
        let part = Part::first_of(content, &self.remaining);
        let started = self.ahead.pop_front();
        if started.is_none() {
            self.ahead_until = self.remaining.start + part.within.len() as u64;
        }
        let (fetched, permit) = match (started.flatten(), self.take_inline(&part)) {
            (_, Some(inline)) => {
                self.read_ahead(content);
                inline
            }
            (Some(started), _) => {
                self.read_ahead(content);
                started.await.map_err(|_| Unavailable::from("the member is stopping"))?
            }
            (None, None) => self.fetch_now(content, &part).await?,
        };
        let mut chunk = match fetched {
            Ok(chunk) => chunk,
            Err(error) => {
                self.pause(0);
                drop(permit);
                return Err(target.explain(error).await);
            }
        };
        if (part.index == 0 && self.fetched_first) || self.prefetched.contains(&part.index) {
            chunk.source = Source::Miss;
        }
        if chunk.source == Source::Miss {
            self.prefetch_further(content);
        }
        debug_assert_eq!(chunk.bytes.len(), part.within.len(), "a chunk is not the part that was asked for");
        self.remaining.start += chunk.bytes.len() as u64;
        self.window = (self.window * 2).clamp(1, MAX_WINDOW);
        self.sending = permit;
        Ok(Some(chunk))
    }

    /// For an app that has stopped reading: frees all buffers and permits. The caller drops its
    /// chunk, whose last `unsent` bytes `next` will yield again.
    pub fn pause(&mut self, unsent: usize) {
        self.remaining.start = self.remaining.start.saturating_sub(unsent as u64);
        self.ahead.clear();
        (self.inline, self.sending, self.window) = (None, None, 0);
    }

    fn take_inline(&mut self, part: &Part) -> Option<Fetched> {
        let inline = self.inline.take().filter(|_| part.index == 0)?;
        let start = part.within.start.checked_sub(inline.offset as usize)?;
        let end = Some(start + part.within.len()).filter(|&end| end <= inline.bytes.len())?;
        Some((Ok(Chunk { bytes: inline.bytes.slice(start..end), source: Source::Remote }), inline.permit))
    }

    /// Fetches the part that the app is waiting for, on the app's own task.
    async fn fetch_now(&mut self, content: &Content, part: &Part) -> Result<Fetched, ReadError> {
        let target = self.target.clone();
        let Target { reader, key, .. } = &*target;
        let memory = &reader.host.memory;
        let is_small = part.block_len <= UNCOUNTED_BYTES as usize;
        let block = content.block(part.index);
        // A hit has an allowance of its own, so that it never queues behind the origin.
        if reader.blocks.holds(&block) {
            let permit = if is_small {
                None
            } else {
                Some(target.await_permit(memory.sends.acquire(part.block_len)).await?)
            };
            if let Some(bytes) =
                reader.blocks.local(&block, part.within.start).filter(|bytes| bytes.len() == part.block_len)
            {
                self.read_ahead(content);
                return Ok((
                    Ok(Chunk { bytes: bytes.slice(part.within.clone()), source: Source::Local }),
                    permit,
                ));
            }
        }
        let permit = if is_small {
            None
        } else {
            // Permits held further ahead would otherwise wait on this one, which may wait on them.
            self.ahead.clear();
            self.ahead_until = self.remaining.start + part.within.len() as u64;
            Some(target.await_permit(memory.downloads.acquire(key.bucket(), part.block_len)).await?)
        };
        self.read_ahead(content);
        Ok((target.fetch(content, part).await, permit))
    }

    /// Starts on the blocks that follow, as far as the window and spare memory go.
    fn read_ahead(&mut self, content: &Content) {
        let Target { reader, key, .. } = &*self.target;
        while self.ahead.len() < self.window && self.ahead_until < self.remaining.end {
            let part = Part::first_of(content, &(self.ahead_until..self.remaining.end));
            let len = part.within.len() as u64;
            if reader.blocks.holds(&content.block(part.index)) {
                self.ahead.push_back(None);
            } else {
                let Some(permit) = reader.host.memory.downloads.try_acquire(key.bucket(), part.block_len)
                else {
                    break;
                };
                let (mut sender, receiver) = oneshot::channel();
                let (target, content) = (self.target.clone(), content.clone());
                reader.host.spawn(async move {
                    tokio::select! {
                        biased;
                        () = sender.closed() => {}
                        chunk = target.fetch(&content, &part) => drop(sender.send((chunk, Some(permit)))),
                    }
                });
                self.ahead.push_back(Some(receiver));
            }
            self.ahead_until += len;
        }
    }

    /// A cold download that has the member's allowance to itself waits on the origin even so. The
    /// blocks' managers have allowances of their own, so they are set to fetch what comes next.
    fn prefetch_further(&mut self, content: &Content) {
        let Target { reader, key, current } = &*self.target;
        if self.ahead_until.saturating_sub(self.remaining.start) < LONE_LEAD || current.stripe.is_some() {
            return;
        }
        let further = MAX_PREFETCH.min(reader.host.memory.budget().saturating_sub(64 << 20) / 8);
        let end = content.index_of((self.ahead_until + further).min(self.remaining.end));
        let start = self.prefetched.end.max(content.index_of(self.ahead_until));
        (start..end).for_each(|index| reader.blocks.prefetch(key, content, index));
        if start < end {
            self.prefetched = if self.prefetched.is_empty() { start } else { self.prefetched.start }..end;
        }
    }
}

impl Target {
    async fn fetch(&self, content: &Content, part: &Part) -> Result<Chunk, OriginError> {
        match &self.current.stripe {
            Some(stripe) => Box::pin(self.fetch_dirty(content, part, stripe)).await,
            None => self.fetch_clean(content, part).await,
        }
    }

    async fn fetch_clean(&self, content: &Content, part: &Part) -> Result<Chunk, OriginError> {
        let (bytes, source) =
            self.reader.blocks.get(&self.key, content, part.index, part.within.clone()).await?;
        Ok(Chunk { bytes, source })
    }

    async fn fetch_dirty(
        &self,
        content: &Content,
        part: &Part,
        stripe: &Stripe,
    ) -> Result<Chunk, OriginError> {
        let Self { reader, key, .. } = self;
        let start = content.span(part.index).start;
        let range = start + part.within.start as u64..start + part.within.end as u64;
        if let Some(chunk) = reader.read_pieces(key, content, stripe, range.clone()).await {
            return Ok(chunk);
        }
        // Most often the pieces are gone because the version has been flushed.
        if let Ok(chunk) = self.fetch_clean(content, part).await {
            return Ok(chunk);
        }
        // If it is still dirty, its pieces have moved or a holder has just failed. To give up before
        // the home has settled that would break the app's next try too.
        let deadline = reader.host.after(reader.membership.timing().hold());
        let mut attempt = 0;
        while reader.host.now() < deadline
            && let Some(stripe) = self.current_stripe_of(content).await
        {
            if let Some(chunk) = reader.read_pieces(key, content, &stripe, range.clone()).await {
                return Ok(chunk);
            }
            reader.membership.back_off(attempt).await;
            attempt += 1;
        }
        self.fetch_clean(content, part).await
    }

    /// Where the home says that this version's pieces are, if it is still the key's dirty one.
    async fn current_stripe_of(&self, content: &Content) -> Option<Arc<Stripe>> {
        let current =
            self.reader.records.resolve(&self.key, Want::Record, Freshness::Revalidate).await.ok()?.current;
        current.stripe.filter(|_| current.record.content.as_ref() == Some(content))
    }

    async fn await_permit(&self, permit: impl Future<Output = Permit>) -> Result<Permit, ReadError> {
        let deadline = self.reader.host.after(self.reader.membership.timing().hold());
        match self.reader.host.runtime.before(deadline, permit).await {
            Some(permit) => Ok(permit),
            None => Err(self.explain(OriginError::Failed("no memory came free for the block".into())).await),
        }
    }

    /// What the front door should do about a block that could not be had.
    async fn explain(&self, error: OriginError) -> ReadError {
        // The origin may be behind a dirty version, so that one is looked up again, never bypassed.
        if error == OriginError::Changed || self.current.stripe.is_some() {
            Box::pin(self.reader.records.report_changed(&self.key)).await;
            return ReadError::Changed;
        }
        ReadError::Bypass(Bypass::Origin(error))
    }
}
