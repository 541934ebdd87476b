//! Writing a dirty version to the origin, then ridding the ring of its pieces.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use futures::{StreamExt, stream};

use super::WriteBack;
use super::pace::Timer;
use crate::origin::{DelayedPut, OriginError};
use crate::records::{DelayedWrites, Need};
use crate::ring::Ring;
use crate::view::{Epoch, MemberInfo};
use crate::wire::stripe::{Manifest, Order};
use crate::wire::write_back::{DirtyAnswer, DirtyAsk, Guard, Release};
use crate::{ObjectKey, Scope, Unavailable};

/// How many keys a member flushes at once for one cause.
pub const CONCURRENT_FLUSHES: usize = 64;
/// How often a flush starts again because somebody else wrote to the origin just before it.
const MAX_RACES: usize = 3;

impl WriteBack {
    pub async fn flush(self: &Arc<Self>, scope: Scope) -> Result<(), Unavailable> {
        if self.membership.may_be_dirty() {
            self.membership.retry(|ring| self.ask_for_flush(&scope, ring)).await?;
        }
        Ok(())
    }

    pub(super) async fn ask_for_flush(
        self: &Arc<Self>,
        scope: &Scope,
        ring: Arc<Ring>,
    ) -> Result<(), Unavailable> {
        let homes: Vec<&MemberInfo> = match scope {
            Scope::Key(key) => ring.home(key.key_hash()).into_iter().collect(),
            Scope::Prefix(_) => ring.view.homes().collect(),
        };
        if homes.is_empty() && self.membership.may_be_dirty() && !self.is_clean_without_homes() {
            return Err("the ring has no home to flush its writes".into());
        }
        let deadline = self.host.after(self.membership.timing().hold());
        try_join_all(
            homes
                .into_iter()
                .map(|home| self.ask_dirty(home, ring.epoch(), DirtyAsk::Flush(scope.clone()), deadline)),
        )
        .await
        .map(drop)
    }

    pub async fn dirty_bytes_in_ring(self: &Arc<Self>) -> Result<u64, Unavailable> {
        if !self.membership.may_be_dirty() {
            return Ok(0);
        }
        let tally = |ring: Arc<Ring>| async move {
            let deadline = self.host.after(self.membership.timing().exchange());
            let tallies = ring
                .view
                .members
                .iter()
                .map(|member| self.ask_dirty(member, ring.epoch(), DirtyAsk::Tally, deadline));
            let bytes = |answer| if let DirtyAnswer::Tally(bytes) = answer { bytes } else { 0 };
            Ok(try_join_all(tallies).await?.into_iter().map(bytes).fold(0, u64::saturating_add))
        };
        self.membership.retry(tally).await.map(Option::unwrap_or_default)
    }

    pub(super) async fn serve_flush(
        self: &Arc<Self>,
        epoch: Epoch,
        scope: &Scope,
    ) -> Result<(), Unavailable> {
        match scope {
            Scope::Prefix(prefix) => self.flush_prefix(prefix, epoch).await,
            Scope::Key(key) => {
                let epoch =
                    self.records.await_authority(&[key.key_hash()], epoch, Need::Read).await?.ring.epoch();
                self.flush_key(key, epoch).await?;
                drop(self.release_key(key, epoch).await);
                Ok(())
            }
        }
    }

    async fn flush_prefix(self: &Arc<Self>, prefix: &str, epoch: Epoch) -> Result<(), Unavailable> {
        // Every home must answer under the one view, or a key that is moving could be missed.
        let state = self.records.await_authority(&[], epoch, Need::Read).await?;
        if !self.await_census(epoch, epoch, self.host.after(self.membership.timing().catch_up())).await {
            return Err("a new home has not yet heard from every member about unflushed writes".into());
        }
        let keys = {
            let dirty_keys = self.dirty_keys.lock();
            dirty_keys
                .ring
                .as_ref()
                .filter(|ring| ring.epoch() == epoch && state.ring.epoch() == epoch)
                .ok_or("the view has changed")?;
            dirty_keys.dirty_under(prefix)
        };
        let flush = |key: ObjectKey| async move { self.flush_key(&key, epoch).await };
        let flushed = stream::iter(keys).map(flush).buffer_unordered(CONCURRENT_FLUSHES);
        // Each runs to its end: a flush that is dropped halfway leaves its outcome unknown.
        let results: Vec<_> = flushed.collect().await;
        self.flush_wanted.notify_one();
        results.into_iter().collect()
    }

    /// Flushes `keys` and releases their pieces, so that they can be written through.
    pub(super) async fn make_clean(
        self: &Arc<Self>,
        keys: &[ObjectKey],
        epoch: Epoch,
    ) -> Result<(), Unavailable> {
        let clean = |key: ObjectKey| async move {
            let until = self.host.after(self.membership.timing().exchange());
            self.edit_key(&key, epoch, |dirty, _| dirty.wanted_clean_until = until)?;
            self.flush_key(&key, epoch).await?;
            self.release_key(&key, epoch).await?;
            match self.edit_key(&key, epoch, |dirty, _| self.host.now() < dirty.guards.until())? {
                Some(true) => {
                    Err("a flush of the key with an unknown outcome may still reach the origin".into())
                }
                _ => Ok(()),
            }
        };
        let results: Vec<Result<(), Unavailable>> =
            stream::iter(keys.to_vec()).map(clean).buffer_unordered(CONCURRENT_FLUSHES).collect().await;
        results.into_iter().collect()
    }

    /// Returns once the origin has the version that was current at the call, or a newer one.
    pub(super) async fn flush_key(
        self: &Arc<Self>,
        key: &ObjectKey,
        epoch: Epoch,
    ) -> Result<(), Unavailable> {
        let queued = self
            .host
            .runtime
            .before(self.host.after(self.membership.timing().hold()), self.flushing.lock(key));
        let _flushing = queued.await.ok_or("an earlier flush of the key is still under way")?;
        let began = self.host.now();
        let timer = Timer::start(&self.pace, began);
        let (mut room, mut _buffer) = (0, None);
        let (manifest, body) = loop {
            let handling = self.handling.lock(key).await;
            self.reclaim(key, epoch).await?;
            let Some(manifest) = self.edit_key(key, epoch, |dirty, _| dirty.version.clone())?.flatten()
            else {
                return Ok(());
            };
            if manifest.stripe.size <= room {
                let body = self.gather_body(&manifest).await?;
                break (manifest, body);
            }
            // The wait may be as long as the origin is slow, and the key can be written meanwhile.
            drop((handling, _buffer.take()));
            room = manifest.stripe.size.max(room * 2);
            _buffer = Some(self.buffer(&self.flush_buffers, room).await?);
        };
        self.release_older(&manifest, epoch).await?;
        // Holding a census up for a moment spares the next home a guard.
        let _job = self.start_job(self.host.after(self.membership.timing().catch_up() / 2))?;
        let etag = self.put_at_origin(&manifest, &body, epoch).await?;
        timer.flushed(body.len(), self.host.now());
        self.edit_key(key, epoch, |dirty, ring| {
            (dirty.flushed, dirty.failures) = (Some(manifest.order()), 0);
            dirty.version.take_if(|version| version.order() == manifest.order());
            // What is still dirty was written during the flush, and gets an interval of its own.
            let interval = if dirty.is_dirty() && ring.view.delay_writes {
                ring.view.spec.sync_interval()
            } else {
                Duration::ZERO
            };
            (dirty.dirty_since, dirty.flush_at) = (began, began + interval);
        })?;
        // The copies' headers were provisional.
        self.records.recall_in_background(key);
        if let Some(content) =
            manifest.record.content.as_ref().filter(|content| content.etag == etag && content.size > 0)
        {
            match self.blocks.stage(content.size).filter(|_| content.size > content.block_size.get().into()) {
                Some(mut staged) => {
                    staged.push(&body);
                    self.blocks.keep_upload(key, etag, vec![staged]).await;
                }
                None => {
                    let first = Bytes::copy_from_slice(body.get(..content.block_len(0)).unwrap_or_default());
                    self.blocks.note_key(key);
                    self.blocks.fetched_with_record(content.block(0), first, self.host.id);
                }
            }
        }
        Ok(())
    }

    /// An older version must not outlive all trace of the one that is flushed: a census would find it
    /// and flush it over the newer. A holder of both shows the census which is which.
    async fn release_older(self: &Arc<Self>, manifest: &Manifest, epoch: Epoch) -> Result<(), Unavailable> {
        let plan = self.edit_key(&manifest.key, epoch, |dirty, ring| {
            let holds_it =
                |holder| !dirty.is_incomplete && manifest.stripe.layout.line().any(|it| it == holder);
            (
                ring.clone(),
                dirty.holders.iter().copied().filter(|&holder| !holds_it(holder)).collect::<Vec<_>>(),
            )
        })?;
        let Some((ring, holders)) = plan else { return Ok(()) };
        let (key, orders) = (manifest.key.clone(), Order::default()..manifest.order());
        self.release(&ring, &holders, &Release { key, orders, except: None, fences: Vec::new() }).await
    }

    /// Replaces whatever the origin has now, on the condition that it still has that.
    async fn put_at_origin(
        self: &Arc<Self>,
        manifest: &Manifest,
        body: &Bytes,
        epoch: Epoch,
    ) -> Result<Arc<str>, Unavailable> {
        let (key, origin, counters) = (&manifest.key, &self.host.origin, &self.counters);
        let put = DelayedPut {
            request_headers: manifest.request_headers.clone(),
            response_headers: manifest.record.headers.clone(),
            etag: manifest.etag().ok_or("the write has no content")?.clone(),
            body: body.clone(),
        };
        let fail = |error: OriginError| {
            let is_refusal = matches!(error, OriginError::Refused(_));
            let refused = is_refusal.then(|| (manifest.order(), error.to_string().into()));
            drop(self.edit_key(key, epoch, |dirty, _| dirty.refused = refused));
            self.report_flush_error(key, &error)
        };
        for race in 0..MAX_RACES {
            let mut base = self.etag_at_origin(key).await.map_err(fail)?;
            if base.is_none() && race > 0 {
                base = origin.listed_etag(key).await.ok().flatten();
            }
            let guard = self.raise_guard(manifest, base, epoch).await?;
            let result = origin.put(key, &put, guard.base.as_deref()).await;
            if !matches!(result, Err(OriginError::Failed(_))) {
                self.lower_guard(manifest, guard, epoch).await;
            }
            match result {
                Ok(etag) => {
                    counters.flushed.bump();
                    self.report_flush_success(key);
                    if etag.trim_matches('"') != put.etag.trim_matches('"') {
                        self.report_other_etag(key);
                    }
                    return Ok(etag);
                }
                Err(OriginError::Changed) => counters.outraced.bump(),
                Err(error) => return Err(fail(error)),
            }
        }
        let error = OriginError::Refused(
            "the flush's condition keeps failing: the key is being written directly, or may not be read"
                .into(),
        );
        Err(fail(error))
    }

    /// The key's ETag at the origin. To a caller that may not list the bucket, S3 refuses a HEAD of
    /// an absent key, so a refusal counts as absence. A flush's condition catches a wrong guess.
    pub(super) async fn etag_at_origin(&self, key: &ObjectKey) -> Result<Option<Arc<str>>, OriginError> {
        match self.host.origin.head(key).await {
            Ok(description) => Ok(description.object.map(|object| object.etag)),
            Err(OriginError::Refused(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Records, here and on another node, that a flush is about to be sent.
    async fn raise_guard(
        self: &Arc<Self>,
        manifest: &Manifest,
        base: Option<Arc<str>>,
        epoch: Epoch,
    ) -> Result<Guard, Unavailable> {
        let (timing, key, now) = (self.membership.timing(), &manifest.key, self.host.now());
        let id = (self.host.id, self.claims.lock().next_number());
        let guard =
            Guard { id, order: manifest.order(), base, lasts: timing.exchange() * 2 + timing.settling };
        let raised = self.edit_key(key, epoch, |dirty, ring| {
            let would_revive =
                |other: Guard| other.order != guard.order && other.base.as_ref() == manifest.etag();
            if dirty.guards.live(now).any(would_revive) {
                return None;
            }
            dirty.guards.set(guard.clone(), now);
            Some(ring.clone())
        })?;
        let ring = raised.flatten().ok_or("an older flush of the key may still reach the origin")?;
        let is_recorded = self.tell_of_guard(&ring, manifest, &guard).await;
        let is_home =
            || self.membership.leased().is_some() && self.dirty_keys.lock().ring_for(key, epoch).is_some();
        if is_recorded && is_home() && self.host.now() < now + timing.exchange() * 2 {
            return Ok(guard);
        }
        self.lower_guard(manifest, guard, epoch).await;
        Err("the flush could not be announced to the write's holders".into())
    }

    async fn lower_guard(self: &Arc<Self>, manifest: &Manifest, guard: Guard, epoch: Epoch) {
        let guard = Guard { lasts: Duration::ZERO, ..guard };
        drop(
            self.edit_key(&manifest.key, epoch, |dirty, _| dirty.guards.set(guard.clone(), self.host.now())),
        );
        if let Some(state) = self.membership.ring_state() {
            self.tell_of_guard(&state.ring, manifest, &guard).await;
        }
    }

    /// True if a holder on another node has heard, or there is no such holder.
    async fn tell_of_guard(self: &Arc<Self>, ring: &Ring, manifest: &Manifest, guard: &Guard) -> bool {
        let members: Vec<&MemberInfo> =
            manifest.stripe.layout.holders().filter_map(|holder| ring.view.member(holder)).collect();
        let deadline = self.host.after(self.membership.timing().exchange());
        let ask = || DirtyAsk::Guard { key: manifest.key.clone(), guard: guard.clone() };
        let heard =
            join_all(members.iter().map(|member| self.ask_dirty(member, ring.epoch(), ask(), deadline)))
                .await;
        let elsewhere: Vec<bool> = members
            .iter()
            .zip(heard)
            .filter(|(member, _)| member.node != self.host.node)
            .map(|(_, heard)| heard.is_ok())
            .collect();
        elsewhere.is_empty() || elsewhere.contains(&true)
    }

    /// Has every holder drop its pieces of the versions of a key that the origin is up to date on.
    pub(super) async fn release_key(
        self: &Arc<Self>,
        key: &ObjectKey,
        epoch: Epoch,
    ) -> Result<(), Unavailable> {
        let _handling = self.handling.lock(key).await;
        let job = self.start_job(self.host.after(self.membership.timing().catch_up() / 2))?;
        let newest = self.dirty_keys.lock().next_order();
        let plan = self.edit_key(key, epoch, |dirty, _| {
            let (end, fences) = match dirty.is_dirty() {
                // It has been written again since the flush.
                true => {
                    (dirty.flushed.map(|it| Order { serial: it.serial.saturating_add(1), ..it })?, Vec::new())
                }
                false => (
                    newest,
                    dirty.unanswered_stores.iter().map(|(&writer, &serial)| (writer, serial)).collect(),
                ),
            };
            let release =
                Release { key: key.clone(), orders: Order::default()..end, except: dirty.flushed, fences };
            Some((dirty.holders.clone(), release, dirty.is_dirty()))
        })?;
        let Some((holders, release, is_dirty)) = plan.flatten() else { return Ok(()) };
        let released_until = release.orders.end.epoch;
        // The flushed version goes last. Were an older one left alone, a census would take it for the newest.
        self.release(&job.ring, &holders, &release).await?;
        if release.except.is_some() {
            self.release(&job.ring, &holders, &Release { except: None, ..release }).await?;
        }
        self.edit_key(key, epoch, |dirty, _| {
            dirty.stale_pieces_before.take_if(|before| *before <= released_until);
            if !is_dirty {
                dirty.holders.clear();
                dirty.unanswered_stores.clear();
            }
        })?;
        if self.is_clean() {
            self.membership.report_soon();
        }
        Ok(())
    }
}
