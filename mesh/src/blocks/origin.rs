//! The one path by which bytes come from the origin.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::Blocks;
use super::extent::Units;
use super::fetch::Fetch;
use super::fetcher::{CONNECTION_BYTES, Supply};
use super::keep::Purpose;
use crate::memory::{Need, Permit, UNCOUNTED_BYTES};
use crate::origin::{Body, Opened, OriginError, Span};
use crate::spec::Placement;
use crate::wire::blocks::Wanted;
use crate::{Content, MemberId, ObjectKey, Record, Want};

/// How long a record is held back for an object of one block to arrive and go with it.
const INLINE_WAIT: Duration = Duration::from_millis(50);

/// What a request for a key of unknown version has brought.
pub struct First {
    pub record: Record,
    /// Whether bytes were asked for too.
    pub was_get: bool,
    /// Block 0, if it is there already.
    pub block: Option<Bytes>,
}

impl Blocks {
    /// Some of a version that is known, as it arrives.
    pub(super) async fn request(
        &self,
        key: &ObjectKey,
        content: &Content,
        range: Range<u64>,
    ) -> Result<Body, OriginError> {
        self.counters.requested.bump();
        let blocks = u64::from(content.index_of(range.end - 1) - content.index_of(range.start)) + 1;
        self.host.origin.read(key, content, range).await.inspect(|_| self.counters.fetches.add(blocks))
    }

    /// Learns which version of `key` is current by asking for the start of what `reader` wants, so that
    /// a cold read costs no more requests than it would direct. The bytes are kept, or can be followed,
    /// before this returns, so nobody who sees the record fetches them again. The reader has `inline_room` for
    /// bytes that go with the record.
    pub(crate) async fn fetch_first(
        self: &Arc<Self>,
        key: &ObjectKey,
        want: &Want,
        (reader, inline_room): (MemberId, u32),
    ) -> Result<First, OriginError> {
        let spec = self.membership.spec();
        let span = want.span().and_then(|span| Units::new(spec.block_size()).first_request(&span));
        let connection = || self.host.memory.lend(CONNECTION_BYTES, Need::Now);
        if let Some(span) = span.filter(|_| self.has_extents())
            && let Some(connection) = connection()
        {
            return self.open(key, (want, span), (reader, inline_room), connection).await;
        }
        if want.within(spec.block_size().get() as usize).is_some() {
            return self.fetch_first_block(key, reader).await;
        }
        Ok(First {
            record: Record::new(&spec, key, self.host.origin.head(key).await?),
            was_get: false,
            block: None,
        })
    }

    async fn open(
        self: &Arc<Self>,
        key: &ObjectKey,
        (want, span): (&Want, Span),
        (reader, inline_room): (MemberId, u32),
        connection: Permit,
    ) -> Result<First, OriginError> {
        let spec = self.membership.spec();
        let Opened { description, range, body } = self.host.origin.open(key, span).await?;
        drop(connection);
        let mut first = First { record: Record::new(&spec, key, description), was_get: true, block: None };
        let fits = |content: &Content| range.end <= content.size && content.index_of(content.size) < u32::MAX;
        let Some(content) = first.record.content.clone().filter(fits) else { return Ok(first) };
        let fetch = Fetch::new(content.clone(), range.clone(), None);
        let Some(cursor) = fetch.cursor(&range) else { return Ok(first) };

        let (reader, len) = (reader.into(), range.end - range.start);
        let is_seek = range.start > 0 && want.is_open_ended();
        let is_short = !is_seek && len <= content.block_size.get().into();
        let room = is_short.then(|| self.host.memory.lend(len, Need::Now)).flatten();
        let runs_to_end = room.is_some();
        fetch.with_state(|state| {
            if runs_to_end {
                state.add_room(len, room);
                state.unattended_until = range.end;
            }
        });
        self.claims.lock().add(
            content.key,
            content.version,
            range.clone(),
            [self.me, reader],
            self.host.now(),
        );
        self.start_fetch(
            key,
            fetch.clone(),
            Supply::Body(body),
            Purpose { reader, is_read: true, is_paced: false, may_pass: false },
        );
        if range == content.span(0) && is_short {
            first.block =
                self.host.runtime.before(self.host.after(INLINE_WAIT), cursor.read_block()).await.flatten();
        }
        // Otherwise the reader will follow this fetch, which must still have its bytes by then.
        let goes_inline = first.block.is_some() && len <= inline_room.into();
        let is_whole_block = range == content.span(content.index_of(range.start));
        let is_kept_by_manager = match spec.placement() {
            Placement::Adaptive | Placement::Migrate | Placement::PgLru => true,
            placement => !is_whole_block && placement != Placement::Isolated,
        };
        let is_kept = runs_to_end && (is_kept_by_manager || reader == self.me);
        if !goes_inline && !is_kept {
            self.reserve_place(reader, &fetch, cursor);
        }
        Ok(first)
    }

    /// A whole block, for a ring that lacks the feature `extents`. The caller holds a `fetches` permit for it.
    pub(super) async fn fetch(&self, wanted: &Wanted) -> Result<Bytes, OriginError> {
        let (Wanted { key, content, index }, len) = (wanted, wanted.len());
        let bytes = self.host.origin.range(key, content, content.span(*index)).await?;
        if bytes.len() != len {
            return Err(OriginError::Failed(format!("it sent {} bytes of a block of {len}", bytes.len())));
        }
        self.counters.fetches.bump();
        Ok(bytes)
    }

    /// As `fetch_first`, for a ring that lacks the feature `extents` or a member that is short of memory.
    async fn fetch_first_block(
        self: &Arc<Self>,
        key: &ObjectKey,
        reader: MemberId,
    ) -> Result<First, OriginError> {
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
        let block = whole.filter(|_| !bytes.is_empty()).map(|content| {
            self.note_key(key);
            self.fetched_with_record(content.block(0), bytes.clone(), reader);
            bytes
        });
        Ok(First { record, was_get: true, block })
    }
}
