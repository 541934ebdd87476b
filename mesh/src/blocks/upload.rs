//! Keeps the bytes of an upload, so that whoever reads the object next need not fetch them.
//!
//! Until the origin has said which version they became, they have no name and nobody can ask for them.
//! An upload that fails never gets one, and that of one that is overtaken is in no record.

use std::collections::VecDeque;
use std::num::NonZeroU32;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::Blocks;
use super::block::Kind;
use super::fetch::Fetch;
use super::fetcher::Supply;
use super::keep::Purpose;
use crate::memory::Share;
use crate::spec::Keep;
use crate::wire::blocks::Claim;
use crate::{Content, ObjectKey, Source, buffers};

/// Uploads may take memory that no master copy is using, or else one part in this many of the budget.
const BUDGET_DIVISOR: u64 = 8;
const PIECE_LEN: u64 = 1 << 20;
/// How many blocks are on their way to their managers at once.
const BLOCKS_AT_ONCE: u64 = 4;
/// The longest that an acknowledgement waits for the ring to hear of the bytes.
const MAX_WAIT: Duration = Duration::from_millis(100);

/// The body of a PUT or of one part, as far as it has passed. The member may drop the bytes at any time
/// to stay within its budget, and then they are just not kept.
pub struct Staged(Arc<Slot>);

type Slot = Mutex<Option<Body>>;

struct Body {
    pieces: Vec<Bytes>,
    filling: Vec<u8>,
    len: u64,
    missing: u64,
    share: Share,
}

impl Staged {
    /// Adds the next bytes. More than the declared length spoil it.
    pub fn push(&mut self, mut bytes: &[u8]) {
        let mut slot = self.0.lock();
        slot.take_if(|body| bytes.len() as u64 > body.missing);
        let Some(body) = slot.as_mut() else { return };
        while !bytes.is_empty() {
            if body.filling.is_empty() {
                body.filling = buffers::with_capacity(body.missing.min(PIECE_LEN) as usize);
            }
            let (taken, rest) = bytes.split_at(bytes.len().min(PIECE_LEN as usize - body.filling.len()));
            body.filling.extend_from_slice(taken);
            (bytes, body.missing) = (rest, body.missing - taken.len() as u64);
            if body.missing == 0 || body.filling.len() == PIECE_LEN as usize {
                body.pieces.push(buffers::freeze(std::mem::take(&mut body.filling)));
            }
        }
    }

    fn into_whole(self) -> Option<Body> {
        self.0.lock().take().filter(|body| body.missing == 0)
    }
}

impl Body {
    /// Its pieces, each of which gives its memory back as it is taken.
    fn drain(mut self) -> impl Iterator<Item = Bytes> {
        std::mem::take(&mut self.pieces)
            .into_iter()
            .inspect(move |piece| self.share.refund(piece.len() as u64))
    }
}

/// Every body that has been staged and may still be, oldest first.
#[derive(Default)]
pub(super) struct Uploads(Mutex<VecDeque<Weak<Slot>>>);

impl Uploads {
    fn add(&self, body: Body) -> Staged {
        let (slot, mut all) = (Arc::new(Mutex::new(Some(body))), self.0.lock());
        if all.len() == all.capacity() {
            all.retain(|slot| slot.strong_count() > 0);
        }
        all.push_back(Arc::downgrade(&slot));
        Staged(slot)
    }

    /// Drops the oldest for as long as memory `is_short`.
    pub fn make_way(&self, is_short: impl Fn() -> bool) {
        while is_short() {
            let Some(oldest) = self.0.lock().pop_front() else { return };
            drop(oldest.upgrade().and_then(|slot| slot.lock().take()));
        }
    }
}

/// What an upload of `len` bytes takes beside them, while they are cut into blocks.
fn overdraft(len: u64, block_size: NonZeroU32) -> u64 {
    len.min(BLOCKS_AT_ONCE * u64::from(block_size.get()))
}

impl Blocks {
    /// Room for `len` bytes of an upload, if they are worth keeping and would not push the hot set out.
    pub(crate) fn stage(&self, len: u64) -> Option<Staged> {
        let memory = &self.host.memory;
        let masters = self.has_extents().then(|| self.cache.lock().state.store.bytes_of(Kind::Master))?;
        let available = memory.uploads.used() + memory.block_capacity();
        let limit = available.saturating_sub(masters).max(memory.budget() / BUDGET_DIVISOR);
        let most = memory.room_beside_pins().map_or(available, |room| {
            (memory.uploads.used() + room).saturating_sub(overdraft(len, self.membership.spec().block_size()))
        });
        let share = memory.uploads.reserve_within(len, limit.min(most));
        self.counters.no_room.add(share.is_none().into());
        Some(self.uploads.add(Body {
            pieces: Vec::new(),
            filling: Vec::new(),
            len,
            missing: len,
            share: share?,
        }))
    }

    /// The origin has said that `parts`, in this order, are the object with this ETag. Returns once a
    /// reader would find them. They go to their managers in the background.
    pub(crate) async fn keep_upload(self: &Arc<Self>, key: &ObjectKey, etag: Arc<str>, parts: Vec<Staged>) {
        let Some(parts) = parts.into_iter().map(Staged::into_whole).collect::<Option<Vec<_>>>() else {
            return;
        };
        let size = parts.iter().map(|part| part.len).sum();
        let spec = self.membership.spec();
        if size == 0 || !self.has_extents() || spec.keep_for(key.as_str()) == Keep::Never {
            return;
        }
        let content = Content::new(&spec, key, etag, size);
        let room = overdraft(size, content.block_size);
        // `stage` left this much for one part, but other parts and uploads may have come since.
        if self.host.memory.room_beside_pins().is_some_and(|free| free < room) {
            self.counters.no_room.bump();
            return;
        }
        let fetch = Fetch::new(content.clone(), 0..size, None);
        let permit = self.host.memory.uploads.overdraw(room).into();
        fetch.with_state(|state| {
            state.add_room(room, Some(permit));
            (state.unattended_until, state.source) = (size, Source::Local);
        });
        // The claim comes first, or the fetch could end it before it is made.
        let claiming = self.fetches.claiming(content.version);
        let claim = Claim {
            key: content.key,
            version: content.version,
            range: 0..size,
            wide: 0..size,
            failed: None,
            is_too_large: false,
        };
        self.host.runtime.before(self.host.after(MAX_WAIT), self.claim(claim)).await;
        let body = stream::iter(parts.into_iter().flat_map(Body::drain).map(Ok)).boxed();
        self.start_fetch(
            key,
            fetch,
            Supply::Body(body),
            Purpose { reader: self.me, is_read: false, is_paced: false, may_pass: false },
        );
        drop(claiming);
        self.counters.named.bump();
    }
}
