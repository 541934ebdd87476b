//! Reading a dirty version from its pieces, by way of parity where one is out of reach.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use xxhash_rust::xxh3::xxh3_64;

use super::WriteBack;
use crate::memory::{Allowance, Permit, Share};
use crate::spec::Coherence;
use crate::wire::stripe::{Manifest, Stripe, xor};
use crate::wire::write_back::{DirtyAnswer, DirtyAsk};
use crate::{Chunk, Content, MemberId, ObjectKey, Source, Unavailable};

impl WriteBack {
    /// Part of a dirty version, for an app. `None` if its pieces are gone or out of reach.
    pub(super) async fn read_dirty(
        self: &Arc<Self>,
        key: &ObjectKey,
        content: &Content,
        stripe: &Stripe,
        range: Range<u64>,
    ) -> Option<Chunk> {
        let range = u32::try_from(range.start).ok()?..u32::try_from(range.end).ok()?;
        let bytes = self.gather(key, stripe, range.clone()).await?;
        if stripe.layout.data == [self.host.id] {
            return Some(Chunk { bytes, source: Source::Local });
        }
        let is_first_block = range == (0..content.block_len(0) as u32);
        // A block that is kept goes to disk too, where unflushed data must not.
        if is_first_block
            && !self.blocks.may_reach_a_disk()
            && self.membership.spec().coherence != Coherence::SingleCopy
        {
            match self.membership.leased().and_then(|state| Some(state.ring.home(content.key)?.id)) {
                Some(home) if home != self.host.id => {
                    self.blocks.received_with_record(content.block(0), bytes.clone(), Source::Remote, home)
                }
                _ => self.blocks.fetched_with_record(content.block(0), bytes.clone(), self.host.id),
            }
        }
        Some(Chunk { bytes, source: Source::Remote })
    }

    /// Room to gather a body of `size` bytes. Clean blocks make way for it.
    pub(super) async fn buffer(
        &self,
        allowance: &Allowance,
        size: u32,
    ) -> Result<(Permit, Share), Unavailable> {
        let permit = self
            .host
            .runtime
            .before(self.host.after(self.membership.timing().hold()), allowance.acquire(size as usize))
            .await;
        let permit = permit.ok_or("too many bodies are waiting on the origin")?;
        let share = self.host.memory.gathered.overdraw(size.into());
        Ok((permit, share))
    }

    /// All of a dirty version, checked against its writer's checksum.
    pub(super) async fn gather_body(self: &Arc<Self>, manifest: &Manifest) -> Result<Bytes, Unavailable> {
        let stripe = &manifest.stripe;
        let body = self
            .gather(&manifest.key, stripe, 0..stripe.size)
            .await
            .ok_or("too few of the write's holders are in reach")?;
        if xxh3_64(&body) == stripe.checksum {
            Ok(body)
        } else {
            Err("the write's pieces do not match its checksum".into())
        }
    }

    async fn gather(self: &Arc<Self>, key: &ObjectKey, stripe: &Stripe, range: Range<u32>) -> Option<Bytes> {
        let parts = (0..stripe.layout.data.len()).filter_map(|index| {
            let span = stripe.span(index);
            let (start, end) = (range.start.max(span.start), range.end.min(span.end));
            (start < end)
                .then(|| self.read_or_rebuild(key, stripe, index, start - span.start..end - span.start))
        });
        let parts: Vec<Bytes> = join_all(parts).await.into_iter().collect::<Option<_>>()?;
        // Always a buffer of its own, since the block store may keep it.
        Some(Bytes::from(parts.concat())).filter(|bytes| bytes.len() == range.len())
    }

    async fn read_or_rebuild(
        self: &Arc<Self>,
        key: &ObjectKey,
        stripe: &Stripe,
        index: usize,
        range: Range<u32>,
    ) -> Option<Bytes> {
        let (holder, timeout) = (stripe.layout.data[index], self.membership.timing().exchange());
        let read = |holder, timeout| self.read_piece(key, stripe, holder, range.clone(), timeout);
        if stripe.layout.parity.is_some() {
            // Parity is quicker than waiting for a holder that may be dead.
            if let Some(bytes) = read(holder, timeout / 4).await {
                return Some(bytes);
            }
            let rest =
                stripe.layout.line().filter(|&other| other != holder).map(|other| read(other, timeout));
            if let Some(rest) = join_all(rest).await.into_iter().collect::<Option<Vec<Bytes>>>() {
                self.counters.rebuilds.bump();
                return Some(xor(&rest, range.len()));
            }
        }
        read(holder, timeout).await
    }

    async fn read_piece(
        self: &Arc<Self>,
        key: &ObjectKey,
        stripe: &Stripe,
        holder: MemberId,
        range: Range<u32>,
        timeout: Duration,
    ) -> Option<Bytes> {
        let ring = self.membership.ring_state()?.ring.clone();
        let held = stripe.len_at(holder)?;
        let expected = held.min(range.end as usize).saturating_sub(range.start as usize);
        let ask = DirtyAsk::Piece { key: key.clone(), order: stripe.order, range };
        match self
            .send_dirty(ring.view.member(holder)?, ring.epoch(), ask, Bytes::new(), self.host.after(timeout))
            .await
        {
            Ok((DirtyAnswer::Done, bytes)) if bytes.len() == expected => Some(bytes),
            _ => None,
        }
    }
}
