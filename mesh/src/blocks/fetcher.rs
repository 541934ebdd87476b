//! The task that fills a [`Fetch`], and the table in which readers find those under way.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tracing::Instrument;

use super::Blocks;
use super::block::ShortId;
use super::extent::first_part;
use super::fetch::{Cursor, Fetch, State};
use super::keep::Purpose;
use crate::memory::{Need, UNCOUNTED_BYTES};
use crate::origin::{Body, OriginError};
use crate::{Content, Map, ObjectKey, VersionId};

/// What an open request to the origin is charged for its buffers, the kernel's among them.
pub(super) const CONNECTION_BYTES: u64 = 512 << 10;

/// Where a fetch gets its bytes.
pub(super) enum Supply {
    /// A request to the origin, which is sent when somebody wants the first byte.
    Origin,
    /// An answer that has begun, or an upload.
    Body(Body),
    /// Another member's fetch, followed under this number.
    Peer(ShortId, u64),
}

#[derive(Default)]
pub(super) struct Fetches {
    versions: Mutex<Map<VersionId, Version>>,
    /// The answer to a claim has been acted on.
    claimed: Notify,
}

#[derive(Default)]
struct Version {
    fetches: Vec<Arc<Fetch>>,
    claims_under_way: usize,
    most_at_once: usize,
}

/// Marks a claim that the home may have granted, but whose fetch is not in the table yet.
pub(super) struct Claiming<'a>(&'a Fetches, VersionId);

impl Drop for Claiming<'_> {
    fn drop(&mut self) {
        self.0.edit(self.1, |version| version.claims_under_way -= 1);
        self.0.claimed.notify_waiters();
    }
}

impl Fetches {
    fn edit<T>(&self, id: VersionId, change: impl FnOnce(&mut Version) -> T) -> T {
        let mut versions = self.versions.lock();
        let version = versions.entry(id).or_default();
        let result = change(version);
        version.most_at_once = version.most_at_once.max(version.fetches.len());
        if version.fetches.is_empty() && version.claims_under_way == 0 {
            versions.remove(&id);
        }
        result
    }

    /// The most fetches of a version that have been under way together, since there last were none.
    pub fn most_at_once(&self, id: VersionId) -> usize {
        self.versions.lock().get(&id).map_or(0, |version| version.most_at_once)
    }

    pub fn claiming(&self, id: VersionId) -> Claiming<'_> {
        self.edit(id, |version| version.claims_under_way += 1);
        Claiming(self, id)
    }

    /// A cursor on a fetch that has the start of `range`, and that comes `via` that member.
    pub fn join(&self, content: &Content, range: &Range<u64>, via: Option<ShortId>) -> Option<Cursor> {
        let versions = self.versions.lock();
        let fetches = versions.get(&content.version)?.fetches.iter();
        fetches
            .filter(|fetch| fetch.via == via && fetch.content == *content)
            .find_map(|fetch| fetch.cursor(range))
    }

    /// As `join`, for a fetch that the home says is this member's own. The home may have told a second
    /// reader of it before the first has heard that its claim was granted.
    pub async fn join_claimed(&self, content: &Content, range: &Range<u64>) -> Option<Cursor> {
        loop {
            let claimed = self.claimed.notified();
            let may_come = self.edit(content.version, |version| version.claims_under_way > 0);
            match self.join(content, range, None) {
                None if may_come => claimed.await,
                joined => return joined,
            }
        }
    }
}

/// The memory that a fetch of `range` needs to run from end to end with nobody reading.
pub(super) fn full_room(range: &Range<u64>) -> u64 {
    let len = range.end - range.start;
    len + len.min(CONNECTION_BYTES)
}

fn abandoned() -> OriginError {
    OriginError::Failed("its readers have left".into())
}

impl Blocks {
    /// Lists a fetch and starts its task. One that does not come via a peer ends this member's claim.
    pub(super) fn start_fetch(
        self: &Arc<Self>,
        key: &ObjectKey,
        fetch: Arc<Fetch>,
        supply: Supply,
        purpose: Purpose,
    ) {
        self.fetches.edit(fetch.content.version, |version| version.fetches.push(fetch.clone()));
        let span = tracing::debug_span!("fetch", range = ?fetch.range);
        let run = self.clone().run_fetch(key.clone(), fetch, supply, purpose);
        self.host.spawn(run.instrument(span));
    }

    async fn run_fetch(
        self: Arc<Self>,
        key: ObjectKey,
        fetch: Arc<Fetch>,
        mut supply: Supply,
        purpose: Purpose,
    ) {
        let outcome = tokio::select! {
            biased;
            outcome = self.receive(&key, &fetch, &mut supply, purpose) => outcome,
            () = fetch.when(|state| state.is_abandoned().then(|| state.was_abandoned = true)) => {
                self.counters.abandoned.bump();
                Err(abandoned())
            }
        };
        tracing::debug!(?outcome, received = fetch.with_state(|state| state.received), "the fetch is over");
        let is_complete = outcome.is_ok();
        if let Err(error) = outcome {
            if let Supply::Peer(peer, series) = supply {
                self.stop_following(peer, series, &fetch.content);
            }
            self.note_key_of(&key, fetch.content.key);
            // What has been paid for is kept, so that a read that hangs up there again is a hit.
            fetch.fail(error).into_iter().for_each(|(start, bytes)| self.keep(&fetch, start, bytes, purpose));
        }
        drop(supply);
        fetch.when(|state| state.is_unused().then_some(())).await;
        self.fetches
            .edit(fetch.content.version, |version| version.fetches.retain(|it| !Arc::ptr_eq(it, &fetch)));
        if fetch.via.is_none() {
            self.unclaim(&fetch.content, fetch.range.clone(), is_complete);
        }
    }

    async fn receive(
        self: &Arc<Self>,
        key: &ObjectKey,
        fetch: &Arc<Fetch>,
        supply: &mut Supply,
        purpose: Purpose,
    ) -> Result<(), OriginError> {
        let (mut rest, mut chunk, mut block_end) = (fetch.range.clone(), Bytes::new(), fetch.range.start);
        let mut is_passing = false;
        while !rest.is_empty() {
            let until = fetch.when(|state| Some(state.demand()).filter(|&until| until > rest.start)).await;
            let begins_block = rest.start == block_end;
            if begins_block {
                block_end = first_part(&fetch.content, &rest).end;
                self.make_room(key, fetch, block_end - rest.start).await?;
            }
            while chunk.is_empty() {
                chunk = match supply {
                    Supply::Origin => {
                        *supply = Supply::Body(self.request(key, &fetch.content, rest.clone()).await?);
                        continue;
                    }
                    Supply::Body(body) => body.next().await.unwrap_or_else(|| Err(wrong_length()))?,
                    Supply::Peer(peer, series) => self.follow(*peer, *series, fetch, &rest, until).await?,
                };
                if chunk.len() as u64 > rest.end - rest.start {
                    return Err(wrong_length());
                }
            }
            let (before, len) = (chunk.len(), chunk.len().min((block_end - rest.start) as usize));
            if purpose.may_pass {
                let is_fast = self.arrivals.lock().is_fast_with(len as u64, self.host.now());
                is_passing = if begins_block { self.should_pass(fetch, is_fast) } else { is_passing };
            }
            if is_passing {
                fetch.pass(chunk.split_to(len));
            } else if let Some((start, bytes)) = fetch.append(&mut chunk) {
                self.note_key_of(key, fetch.content.key);
                self.keep(fetch, start, bytes, purpose);
            }
            rest.start += (before - chunk.len()) as u64;
            fetch.publish();
        }
        Ok(())
    }

    /// Returns once the fetch may hold `len` more bytes.
    ///
    /// Only its first block can wait for memory that others hold. With that much it can always go on at
    /// the pace of its readers, so fetches never hold memory while they wait for each other's.
    async fn make_room(&self, key: &ObjectKey, fetch: &Fetch, len: u64) -> Result<(), OriginError> {
        let memory = &self.host.memory;
        if fetch.with_state(|state| state.room == 0) {
            return self.first_room(key, fetch).await;
        }
        let fits = |state: &mut State| state.held() + len <= state.room;
        if !fetch.with_state(fits) {
            if let Some(permit) = memory.lend(len, Need::Soon) {
                fetch.with_state(|state| state.add_room(len, Some(permit)));
            }
            let fits_without_laggards = |state: &mut State| {
                while !fits(state) && state.has_waiter() && state.drop_oldest() {}
                fits(state).then_some(())
            };
            fetch.when(fits_without_laggards).await;
        }
        Ok(())
    }

    async fn first_room(&self, key: &ObjectKey, fetch: &Fetch) -> Result<(), OriginError> {
        let (memory, len) = (&self.host.memory, fetch.range.end - fetch.range.start);
        let room = len.min(fetch.content.block_size.get().into());
        let charge = room + if fetch.via.is_none() { len.min(CONNECTION_BYTES) } else { 0 };
        let mut permit = None;
        if len > UNCOUNTED_BYTES.into() {
            permit = memory.lend(charge, Need::Soon);
            if permit.is_none() {
                fetch.when(|state| state.has_waiter().then_some(())).await;
                // Separate reserves, so that members that follow each other cannot use up what both need.
                let reserve = if fetch.via.is_none() { &memory.fetches_by_bucket } else { &memory.downloads };
                permit = Some(
                    self.await_room(charge, reserve.acquire(key.bucket(), charge as usize), Need::Now)
                        .await?,
                );
            }
        }
        fetch.with_state(|state| state.add_room(room, permit));
        Ok(())
    }
}

fn wrong_length() -> OriginError {
    OriginError::Failed("it sent a body of the wrong length".into())
}
