//! A reader's side of a miss: the block's manager, the holder that it names, and the origin.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tracing::Instrument;

use super::block::{Delivery, ShortId};
use super::fill::Purpose;
use super::{BlockAnswer, BlockAsk, Blocks};
use crate::origin::OriginError;
use crate::ring::Ring;
use crate::wire::blocks::{Get, Wanted};
use crate::{BlockId, Content, ObjectKey, Source};

/// How long a reader waits on a manager that says it is still fetching.
const FETCH_TIMEOUT: Duration = Duration::from_secs(30);
/// How often a reader follows a new view or a redirect before it turns to the origin.
pub(super) const MAX_HOPS: usize = 5;

impl Blocks {
    /// Exactly `part` of a block, from memory, a peer or the origin. Fails only if the origin does.
    /// The caller holds a `downloads` permit for the bytes that move, and may drop the future.
    pub async fn get(
        self: &Arc<Self>,
        key: &ObjectKey,
        content: &Content,
        index: u32,
        part: Range<usize>,
    ) -> Result<(Bytes, Source), OriginError> {
        let find = async {
            let found = self.find(key, content, index, part).await;
            match &found {
                Ok((bytes, source)) => tracing::debug!(?source, bytes = bytes.len(), "got the block"),
                Err(error) => tracing::debug!(?error, "could not get the block"),
            }
            found
        };
        find.instrument(tracing::debug_span!("block", index)).await
    }

    async fn find(
        self: &Arc<Self>,
        key: &ObjectKey,
        content: &Content,
        index: u32,
        part: Range<usize>,
    ) -> Result<(Bytes, Source), OriginError> {
        let (id, len) = (content.block(index), content.block_len(index));
        let part = part.start.min(part.end).min(len)..part.end.min(len);
        self.label(key, &id);
        if let Some(bytes) = self.index.read(&id, part.start).filter(|bytes| bytes.len() == len) {
            return Ok((bytes.slice(part), Source::Local));
        }
        if part.is_empty() {
            return Ok((Bytes::new(), Source::Local));
        }

        // A reader that keeps nothing moves only the bytes that it needs.
        let keeps = self.cache.lock().rules().reader_keeps.is_some();
        let asked = if keeps { 0..len } else { part.clone() };
        let mut get = Get {
            wanted: Wanted { key: key.clone(), content: content.clone(), index },
            part: asked.start as u32..asked.end as u32,
            tried: Vec::new(),
        };
        if let Some(Delivery { bytes, source, previous }) = self.ask_around(&mut get).await? {
            if keeps {
                self.with_cache(|cache| cache.received(id, bytes.clone(), previous, true));
            }
            return Ok((bytes.slice(part.start - asked.start..part.end - asked.start), source));
        }
        let (bytes, source) = self.fill(&get.wanted, self.me, Purpose::Read).await?;
        Ok((bytes.slice(part), source))
    }

    /// The bytes from a peer. `None` if this member is to fetch the block itself.
    async fn ask_around(self: &Arc<Self>, get: &mut Get) -> Result<Option<Delivery>, OriginError> {
        let id = get.wanted.id();
        let give_up = self.host.now() + FETCH_TIMEOUT;
        let (mut hops, mut waited) = (0, false);
        while hops <= MAX_HOPS && self.host.now() < give_up {
            let (ring, manager) = self.ring_and_manager(&id);
            let Some(manager) = manager else { return Ok(None) };
            let holder = if manager == self.me {
                let holder = self.with_cache(|cache| cache.locate(&id, manager, &get.tried));
                let Some(holder) = holder else { return Ok(None) };
                holder
            } else {
                let Some(reply) = self.call(&ring, manager, BlockAsk::Get(get.clone()), Bytes::new()).await
                else {
                    break;
                };
                match reply.answer {
                    BlockAnswer::Bytes { source, previous }
                        if self.has_len(&reply.payload, get.part.len()) =>
                    {
                        let fetched = waited || source == Source::Miss;
                        let (source, previous) = match fetched {
                            true => (Source::Miss, [None; 2]),
                            false => (Source::Remote, [Some(manager), previous]),
                        };
                        return Ok(Some(Delivery { bytes: reply.payload, source, previous }));
                    }
                    BlockAnswer::Elsewhere(holder) => holder,
                    BlockAnswer::Pending => {
                        waited = true;
                        continue;
                    }
                    BlockAnswer::NotMine
                        if reply.epoch > ring.epoch() && self.catch_up(reply.epoch).await =>
                    {
                        hops += 1;
                        continue;
                    }
                    BlockAnswer::Failed(OriginError::Changed) => return Err(OriginError::Changed),
                    // Any other failure may be the manager's own, such as its route to the origin.
                    _ => break,
                }
            };
            if let Some(delivery) = self.peek(&ring, holder, id, get.part.clone()).await {
                self.counters.found.bump();
                return Ok(Some(if waited {
                    Delivery { source: Source::Miss, ..delivery }
                } else {
                    delivery
                }));
            }
            self.counters.stale.bump();
            get.tried.push(holder);
            hops += 1;
        }
        tracing::debug!("no peer delivered the block, so this member fetches it");
        self.counters.fallbacks.bump();
        Ok(None)
    }

    pub(super) async fn peek(
        self: &Arc<Self>,
        ring: &Ring,
        holder: ShortId,
        id: BlockId,
        part: Range<u32>,
    ) -> Option<Delivery> {
        let len = part.len();
        let reply = self.call(ring, holder, BlockAsk::Peek { id, part }, Bytes::new()).await?;
        let BlockAnswer::Bytes { previous, .. } = reply.answer else { return None };
        let delivery =
            Delivery { bytes: reply.payload, source: Source::Remote, previous: [Some(holder), previous] };
        self.has_len(&delivery.bytes, len).then_some(delivery)
    }

    /// Whether a peer sent as many bytes as it should have.
    pub(super) fn has_len(&self, bytes: &Bytes, len: usize) -> bool {
        self.counters.wrong_lengths.add((bytes.len() != len).into());
        bytes.len() == len
    }
}
