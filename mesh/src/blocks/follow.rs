//! Sharing another member's fetch. The follower asks for the next bytes again and again, and each
//! request is answered as soon as there are any.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::block::ShortId;
use super::extent::{block_part, first_part};
use super::fetch::{Cursor, Fetch};
use super::serve::{HOLD, Response, bare};
use super::{BlockAnswer, BlockAsk, Blocks};
use crate::origin::OriginError;
use crate::wire::blocks::Follow;
use crate::{Content, Map, Moment, Source};

/// A follower that has not asked for this long is taken to have left.
const IDLE: Duration = Duration::from_secs(2);
/// Past this many, followers are sent away to fetch for themselves.
const MAX_FOLLOWERS: usize = 16_384;

/// The places of peers in this member's fetches, and of readers that are yet to come.
#[derive(Default)]
pub(super) struct Followers {
    cursors: Map<(ShortId, u64), (Arc<Cursor>, Moment)>,
    is_expiring: bool,
}

/// The number under which a place is kept for a reader that has not asked yet. Followers count up from
/// one, so they never meet it.
fn reserved(content: &Content, start: u64) -> u64 {
    (content.version.0[1] ^ start) | 1 << 63
}

impl Blocks {
    /// The next bytes of `rest` from `peer`'s fetch. Empty if there are none yet.
    pub(super) async fn follow(
        self: &Arc<Self>,
        peer: ShortId,
        series: u64,
        fetch: &Fetch,
        rest: &Range<u64>,
        until: u64,
    ) -> Result<Bytes, OriginError> {
        let follow = Follow { content: fetch.content.clone(), series, range: rest.clone(), until };
        let reply = self.call(&self.ring(), peer, BlockAsk::Follow(follow), Bytes::new()).await;
        match reply.map(|reply| (reply.answer, reply.payload)) {
            Some((BlockAnswer::Bytes { source, .. }, bytes)) if !bytes.is_empty() => {
                fetch.with_state(|state| state.source = source);
                Ok(bytes)
            }
            Some((BlockAnswer::Pending, _)) => Ok(Bytes::new()),
            Some((BlockAnswer::Failed(error), _)) => Err(error),
            _ => {
                Err(OriginError::Failed("the member that was fetching these bytes does not have them".into()))
            }
        }
    }

    pub(super) fn stop_following(self: &Arc<Self>, peer: ShortId, series: u64, content: &Content) {
        let (blocks, stop) =
            (self.clone(), Follow { content: content.clone(), series, range: 0..0, until: 0 });
        self.host.spawn(async move { drop(blocks.ask(&blocks.ring(), peer, BlockAsk::Follow(stop)).await) });
    }

    pub(super) async fn serve_follower(self: &Arc<Self>, from: ShortId, follow: Follow) -> Response {
        let Follow { content, series, range, until } = follow;
        let known = self.followers.lock().cursors.get(&(from, series)).map(|(cursor, _)| cursor.clone());
        if range.is_empty() || range.end > content.size {
            self.followers.lock().cursors.remove(&(from, series));
            known.inspect(|cursor| cursor.close());
            return bare(BlockAnswer::Yes);
        }
        let cursor = match known.filter(|cursor| cursor.range.contains(&range.start)) {
            Some(cursor) => Some(cursor),
            None => self.join_own(from, &content, &range).await.map(Arc::new),
        };
        let Some(cursor) = cursor.filter(|cursor| self.remember((from, series), cursor.clone())) else {
            return self.serve_passed(&content, &range);
        };
        cursor.want(until);
        match self.host.runtime.before(self.host.after(HOLD), cursor.read(range.start)).await {
            Some(Ok((bytes, source))) => {
                if range.start + bytes.len() as u64 == cursor.range.end {
                    self.followers.lock().cursors.remove(&(from, series));
                }
                (BlockAnswer::Bytes { source: source.max(Source::Remote), previous: None }, bytes)
            }
            Some(Err(error)) => {
                self.followers.lock().cursors.remove(&(from, series));
                if error == OriginError::Changed {
                    bare(BlockAnswer::Failed(error))
                } else {
                    self.serve_passed(&content, &range)
                }
            }
            None => bare(BlockAnswer::Pending),
        }
    }

    /// Bytes that the fetch has gone past, if this member has kept them.
    fn serve_passed(&self, content: &Content, range: &Range<u64>) -> Response {
        let part = first_part(content, range);
        match (!part.is_empty()).then(|| self.local_part(&block_part(content, &part))).flatten() {
            Some(bytes) => (BlockAnswer::Bytes { source: Source::Remote, previous: None }, bytes),
            None => bare(BlockAnswer::Declined),
        }
    }

    /// A cursor for `reader` on one of this member's own fetches. It takes over a place that was reserved.
    pub(super) async fn join_own(
        &self,
        reader: ShortId,
        content: &Content,
        range: &Range<u64>,
    ) -> Option<Cursor> {
        let joined =
            self.host.runtime.before(self.host.after(HOLD), self.fetches.join_claimed(content, range));
        let mut cursor = joined.await.flatten()?;
        match self.followers.lock().cursors.remove(&(reader, reserved(content, cursor.fetch_start()))) {
            Some(_) => cursor.hits_until = 0,
            None => self.counters.merged.bump(),
        }
        Some(cursor)
    }

    /// Keeps a fetch that was started for `reader` going, and its bytes at hand, until that arrives.
    pub(super) fn reserve_place(self: &Arc<Self>, reader: ShortId, fetch: &Fetch, cursor: Cursor) {
        self.remember((reader, reserved(&fetch.content, fetch.range.start)), Arc::new(cursor));
    }

    /// False if there are too many.
    fn remember(self: &Arc<Self>, follower: (ShortId, u64), cursor: Arc<Cursor>) -> bool {
        let mut followers = self.followers.lock();
        if followers.cursors.len() >= MAX_FOLLOWERS && !followers.cursors.contains_key(&follower) {
            return false;
        }
        followers.cursors.insert(follower, (cursor, self.host.after(IDLE)));
        if !std::mem::replace(&mut followers.is_expiring, true) {
            self.host.runtime.spawn(Box::pin(self.clone().expire_followers()));
        }
        true
    }

    async fn expire_followers(self: Arc<Self>) {
        loop {
            self.host.runtime.sleep(IDLE / 4).await;
            let (mut followers, now) = (self.followers.lock(), self.host.now());
            followers.cursors.retain(|_, (_, until)| now < *until);
            followers.is_expiring = !followers.cursors.is_empty();
            if !followers.is_expiring {
                return;
            }
        }
    }
}
