//! Bytes of one version that are on their way to this member, and the readers that share them.
//!
//! One task writes to a [`Fetch`], and any number of [`Cursor`]s read from it, each at its own pace and
//! as soon as there are bytes. The writer goes only as far as some cursor wants, and stops when the last
//! one leaves. It holds a finished block until that has been placed in the ring and every cursor has
//! passed it, so a read never depends on the cache keeping what it has just fetched.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::block::ShortId;
use super::extent::first_part;
use crate::memory::Permit;
use crate::origin::OriginError;
use crate::{Content, Source, buffers};

/// A fetch runs ahead of a cursor by at least one part in this many of a block.
const LEAD_DIVISOR: u64 = 4;

pub(super) struct Fetch {
    pub content: Content,
    pub range: Range<u64>,
    /// The member that the bytes come through, if this one does not have them at first hand.
    pub via: Option<ShortId>,
    state: Mutex<State>,
    /// There are more bytes, or there will be none.
    arrived: Notify,
    /// Something has changed that the writer may be waiting for.
    wanted: Notify,
}

pub(super) struct State {
    /// The offset of the next byte to arrive.
    pub received: u64,
    /// The bytes before `received` of the block that is arriving.
    filling: Vec<u8>,
    finished: VecDeque<Finished>,
    positions: Vec<Position>,
    last_cursor: u64,
    /// It goes this far even with no cursor.
    pub unattended_until: u64,
    /// How to report the bytes that arrive.
    pub source: Source,
    error: Option<OriginError>,
    /// It was broken off for want of readers, and so says nothing about the origin.
    pub was_abandoned: bool,
    permits: Vec<Permit>,
    /// How many bytes the permits let it hold.
    pub room: u64,
}

struct Finished {
    start: u64,
    bytes: Bytes,
    is_placed: bool,
}

struct Position {
    cursor: u64,
    /// What it has yet to read, or is still using.
    range: Range<u64>,
    /// How far it wants the fetch to go.
    until: u64,
    is_waiting: bool,
}

impl State {
    /// How far anybody wants it to go.
    pub fn demand(&self) -> u64 {
        self.positions.iter().map(|position| position.until).fold(self.unattended_until, u64::max)
    }

    /// A cursor that has been woken, and has yet to run, is not waiting any more.
    pub fn has_waiter(&self) -> bool {
        self.positions.iter().any(|position| position.is_waiting && position.range.start >= self.received)
    }

    /// Whether a cursor is going to read the next byte.
    pub fn has_reader(&self) -> bool {
        self.positions.iter().any(|position| position.range.contains(&self.received))
    }

    pub fn is_abandoned(&self) -> bool {
        let is_passed = |position: &Position| position.range.end <= self.received;
        self.positions.iter().all(is_passed) && (self.unattended_until <= self.received || self.room == 0)
    }

    /// Nothing is being placed, and nobody is reading.
    pub fn is_unused(&self) -> bool {
        self.positions.is_empty() && self.finished.is_empty()
    }

    pub fn held(&self) -> u64 {
        self.finished.iter().map(|finished| finished.bytes.len() as u64).sum()
    }

    pub fn add_room(&mut self, bytes: u64, permit: Option<Permit>) {
        self.room += bytes;
        self.permits.extend(permit);
    }

    /// Lets go of the oldest block, if it has been placed. Cursors that have yet to read it will fail,
    /// and turn to the cache.
    pub fn drop_oldest(&mut self) -> bool {
        self.finished.pop_front_if(|oldest| oldest.is_placed).is_some()
    }

    fn drop_passed(&mut self) {
        while let Some(oldest) = self.finished.front()
            && self
                .positions
                .iter()
                .all(|it| it.range.is_empty() || it.range.start >= oldest.start + oldest.bytes.len() as u64)
            && self.drop_oldest()
        {}
    }

    fn filling_start(&self) -> u64 {
        self.received - self.filling.len() as u64
    }

    fn earliest(&self) -> u64 {
        self.finished.front().map_or(self.filling_start(), |oldest| oldest.start)
    }

    fn position(&mut self, cursor: u64) -> Option<&mut Position> {
        self.positions.iter_mut().find(|position| position.cursor == cursor)
    }

    /// The start of `range`, if it has arrived.
    fn read(&self, range: &Range<u64>) -> Result<Option<Bytes>, OriginError> {
        if range.start < self.earliest() {
            return Err(left_behind());
        }
        if range.start >= self.received {
            return self.error.clone().map_or(Ok(None), Err);
        }
        let within =
            |start: u64, len: usize| (range.start - start) as usize..len.min((range.end - start) as usize);
        Ok(Some(match self.finished.iter().find(|it| range.start < it.start + it.bytes.len() as u64) {
            Some(Finished { start, bytes, .. }) => bytes.slice(within(*start, bytes.len())),
            None => Bytes::copy_from_slice(&self.filling[within(self.filling_start(), self.filling.len())]),
        }))
    }
}

fn left_behind() -> OriginError {
    OriginError::Failed("the fetch has gone on without this reader".into())
}

impl Fetch {
    pub fn new(content: Content, range: Range<u64>, via: Option<ShortId>) -> Arc<Self> {
        let state = Mutex::new(State {
            received: range.start,
            filling: Vec::new(),
            finished: VecDeque::new(),
            positions: Vec::new(),
            last_cursor: 0,
            unattended_until: 0,
            source: Source::Miss,
            error: None,
            was_abandoned: false,
            permits: Vec::new(),
            room: 0,
        });
        Arc::new(Self { content, range, via, state, arrived: Notify::new(), wanted: Notify::new() })
    }

    /// A cursor on as much of `range` as this fetch covers, if it has the first byte or is yet to get it.
    pub fn cursor(self: &Arc<Self>, range: &Range<u64>) -> Option<Cursor> {
        let mut state = self.state.lock();
        let end = if state.error.is_some() { state.received } else { self.range.end };
        if !(state.earliest()..end).contains(&range.start) {
            return None;
        }
        state.last_cursor += 1;
        let (id, range) = (state.last_cursor, range.start..range.end.min(end));
        state.positions.push(Position { cursor: id, range: range.clone(), until: 0, is_waiting: false });
        Some(Cursor { fetch: self.clone(), id, range, hits_until: state.filling_start() })
    }

    /// For the writer, which alone waits on `wanted`.
    pub fn with_state<T>(&self, look: impl FnOnce(&mut State) -> T) -> T {
        look(&mut self.state.lock())
    }

    /// Waits until `is_ready` has an answer.
    pub async fn when<T>(&self, is_ready: impl Fn(&mut State) -> Option<T>) -> T {
        loop {
            let wanted = self.wanted.notified();
            if let Some(answer) = self.with_state(&is_ready) {
                return answer;
            }
            wanted.await;
        }
    }

    /// Takes bytes from the front of `chunk`, up to the end of a block. Returns the block's part of the
    /// range if that finishes it, and then the caller must call `placed`.
    pub fn append(&self, chunk: &mut Bytes) -> Option<(u64, Bytes)> {
        let mut state = self.state.lock();
        let part = first_part(&self.content, &(state.filling_start()..self.range.end));
        let len = (part.end - part.start) as usize;
        // A peer's payload has a buffer of its own size, so it can be kept as it is.
        let is_reusable = self.via.is_some() && state.filling.is_empty() && chunk.len() == len;
        let taken = chunk.split_to(chunk.len().min(len - state.filling.len()));
        state.received += taken.len() as u64;
        let finished = if is_reusable {
            Some(taken)
        } else {
            if state.filling.is_empty() {
                let is_sure_to_fill = state.demand() >= part.end;
                state.filling =
                    if is_sure_to_fill { buffers::with_capacity(len) } else { buffers::lazy(len) };
            }
            state.filling.extend_from_slice(&taken);
            (state.filling.len() == len).then(|| buffers::freeze(std::mem::take(&mut state.filling)))
        };
        state.finished.extend(finished.clone().map(|bytes| Finished {
            start: part.start,
            bytes,
            is_placed: false,
        }));
        finished.map(|bytes| (part.start, bytes))
    }

    /// In place of `append`, for all of a block that is not to be kept. Nothing is copied.
    pub fn pass(&self, bytes: Bytes) {
        let mut state = self.state.lock();
        let start = state.received;
        state.received += bytes.len() as u64;
        state.finished.push_back(Finished { start, bytes, is_placed: true });
        state.drop_passed();
    }

    /// Wakes the cursors after `append` or `pass`.
    pub fn publish(&self) {
        self.arrived.notify_waiters();
    }

    /// Ends it early. Returns what has arrived of an unfinished block, as `append` would.
    pub fn fail(&self, error: OriginError) -> Option<(u64, Bytes)> {
        let mut state = self.state.lock();
        state.error = Some(error);
        let start = state.filling_start();
        let bytes =
            Some(buffers::freeze(std::mem::take(&mut state.filling))).filter(|bytes| !bytes.is_empty());
        state.finished.extend(bytes.clone().map(|bytes| Finished { start, bytes, is_placed: false }));
        drop(state);
        self.publish();
        bytes.map(|bytes| (start, bytes))
    }

    /// The bytes from `start` are where later readers will look for them.
    pub fn placed(&self, start: u64) {
        self.change(|state| {
            state.finished.iter_mut().filter(|it| it.start == start).for_each(|it| it.is_placed = true);
        });
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        self.with_state(|state| {
            change(state);
            state.drop_passed();
        });
        self.wanted.notify_waiters();
    }
}

/// One reader's place in a fetch.
pub struct Cursor {
    fetch: Arc<Fetch>,
    id: u64,
    pub range: Range<u64>,
    /// The blocks before this were there when it came, so they count as hits.
    pub(super) hits_until: u64,
}

impl Cursor {
    pub fn via(&self) -> Option<ShortId> {
        self.fetch.via
    }

    /// Whether a read that failed at `at` may do better another way. Not if the origin itself failed
    /// before it sent anything, since that request has had its retries.
    pub fn is_worth_retrying(&self, at: u64) -> bool {
        let state = self.fetch.state.lock();
        self.fetch.via.is_some()
            || at < state.earliest()
            || state.received > self.fetch.range.start
            || state.was_abandoned
    }

    pub(super) fn fetch_start(&self) -> u64 {
        self.fetch.range.start
    }

    /// Has the fetch go on up to `until`, as far as memory allows, without waiting to be read.
    pub fn want(&self, until: u64) {
        if until > self.range.start {
            self.fetch.change(|state| {
                state
                    .position(self.id)
                    .into_iter()
                    .for_each(|it| it.until = it.until.max(until.min(it.range.end)));
            });
        }
    }

    /// Lets the fetch get what this cursor wants even after it has left.
    pub fn leave_running(&self) {
        self.fetch.change(|state| {
            let until = state.position(self.id).map_or(0, |position| position.until);
            state.unattended_until = state.unattended_until.max(until);
        });
    }

    /// Waits for bytes from the offset `at`, and gives up those before it.
    pub async fn read(&self, at: u64) -> Result<(Bytes, Source), OriginError> {
        let Self { fetch, id, range, .. } = self;
        debug_assert!(range.contains(&at), "a cursor is read outside its range");
        let lead = u64::from(fetch.content.block_size.get()).div_ceil(LEAD_DIVISOR);
        loop {
            let arrived = fetch.arrived.notified();
            {
                let mut state = fetch.state.lock();
                let (read, received) = (state.read(&(at..range.end)), state.received);
                // The writer need not be woken while it is just waiting for more of a block.
                let block_size = u64::from(fetch.content.block_size.get());
                let is_mid_block = state.demand() > received
                    && received > fetch.range.start
                    && !received.is_multiple_of(block_size);
                let position = state.position(*id).ok_or_else(left_behind)?;
                position.range.start = at;
                position.until = position.until.max(range.end.min(at.saturating_add(lead)));
                position.is_waiting = matches!(read, Ok(None));
                state.drop_passed();
                if !is_mid_block {
                    fetch.wanted.notify_waiters();
                }
                if let Some(bytes) = read? {
                    return Ok((bytes, if at < self.hits_until { Source::Local } else { state.source }));
                }
            }
            arrived.await;
        }
    }

    /// Waits for all of a range that is one block, without giving any of it up.
    pub(super) async fn read_block(&self) -> Option<Bytes> {
        self.want(self.range.end);
        loop {
            let arrived = self.fetch.arrived.notified();
            {
                let state = self.fetch.state.lock();
                if state.error.is_some() || state.received == self.range.end {
                    return state.read(&self.range).ok()?.filter(|_| state.error.is_none());
                }
            }
            arrived.await;
        }
    }

    /// Leaves at once, even if a `read` is waiting.
    pub(super) fn close(&self) {
        self.fetch.change(|state| state.positions.retain(|position| position.cursor != self.id));
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        self.close();
    }
}
