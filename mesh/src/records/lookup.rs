//! A reader's side: from a key to its current record, by way of a lease or the home.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use tracing::Instrument;

use super::Records;
use super::copies::{Asked, Expired, Lease};
use crate::feature::REQUESTER_PAYS;
use crate::host::CallError;
use crate::memory::{Need, Permit, UNCOUNTED_BYTES};
use crate::peers::out_of_reach;
use crate::ring::Ring;
use crate::spec::Coherence;
use crate::view::{Epoch, MemberInfo};
use crate::wire::records::{Current, FirstBlock, Found, Get, RecordAnswer, RecordAsk};
use crate::wire::{Answer, Ask, Request};
use crate::{Bypass, Freshness, Moment, ObjectKey, ReadError, Record, Scope, Source, Unavailable, Want};

/// How often a read under write-through tries homes that say "not now" before it bypasses.
const MAX_ATTEMPTS: u32 = 4;

/// A key's current record, as one read got it.
pub struct Resolved {
    pub current: Current,
    pub source: Source,
    /// The first bytes were asked of the origin along with the record.
    pub fetched_first: bool,
    pub inline: Option<Inline>,
    pub is_stale: bool,
}

impl Resolved {
    /// A record that took no message.
    pub fn local(current: Current) -> Self {
        Self { current, source: Source::Local, fetched_first: false, inline: None, is_stale: false }
    }
}

/// Bytes of block 0 that came with the record.
pub struct Inline {
    pub offset: u64,
    pub bytes: Bytes,
    pub permit: Option<Permit>,
}

impl Inline {
    /// The bytes `range` of the object, if it has them all.
    pub fn cut(self, range: &Range<u64>) -> Option<(Bytes, Option<Permit>)> {
        let within = range.start.checked_sub(self.offset)?..range.end - self.offset;
        (within.end <= self.bytes.len() as u64)
            .then(|| (self.bytes.slice(within.start as usize..within.end as usize), self.permit))
    }
}

#[derive(Debug)]
enum LookupError {
    /// Another try may do, under this view or a newer one.
    NotNow(Epoch),
    Bypass(Bypass),
}

impl Records {
    /// The record, and the place of its rule.
    pub fn cached_record(&self, path: &str, now: Moment) -> Option<(Arc<Record>, Option<usize>)> {
        self.copies.usable(
            path,
            now,
            || self.membership.lease_until(),
            |copy, rule| (copy.record.clone(), rule),
        )
    }

    pub(super) fn usable_copy(&self, key: &ObjectKey, now: Moment) -> Option<Current> {
        self.copies.usable(key.as_str(), now, || self.membership.lease_until(), |copy, _| copy.clone())
    }

    /// Finds the current version of `key`, with block 0 if the read wants it and it is to hand.
    pub async fn resolve(
        self: &Arc<Self>,
        key: &ObjectKey,
        want: Want,
        freshness: Freshness,
    ) -> Result<Resolved, ReadError> {
        let look_up = async {
            let resolved = self.look_up(key, want, freshness).await;
            match &resolved {
                Ok(Resolved { source, current, .. }) => {
                    let etag = current.record.content.as_ref().map(|content| &content.etag);
                    tracing::debug!(?source, ?etag, dirty = current.stripe.is_some(), "got the record");
                }
                Err(error) => tracing::debug!(?error, "could not get the record"),
            }
            resolved
        };
        look_up.instrument(tracing::debug_span!("record")).await
    }

    async fn look_up(
        self: &Arc<Self>,
        key: &ObjectKey,
        want: Want,
        mut freshness: Freshness,
    ) -> Result<Resolved, ReadError> {
        let now = self.host.now();
        let here = || self.usable_copy(key, now).or_else(|| self.delayed().ok()?.owned_version(key));
        if let Some(current) = (freshness == Freshness::Cached).then(here).flatten() {
            return Ok(Resolved::local(current));
        }
        let timing = self.membership.timing();
        let mut attempt = 0;
        loop {
            let unreported = self.unreported.get(key);
            let error = match self.ask_home(key, &want, freshness).await {
                Ok(resolved) => {
                    if let Some(shown) = unreported {
                        if freshness == Freshness::Cached && !self.agrees(&resolved.current, shown) {
                            freshness = Freshness::Revalidate;
                            continue;
                        }
                        self.unreported.settle(key, shown);
                    }
                    return Ok(resolved);
                }
                Err(error) => error,
            };
            tracing::debug!(attempt, ?error, "the home gave no record");
            // Under write-back the origin may be behind, unless the home has said that it is not.
            let must_wait = self.membership.may_be_dirty();
            match error {
                LookupError::Bypass(reason @ Bypass::Origin(_)) => return Err(ReadError::Bypass(reason)),
                LookupError::Bypass(reason) if !must_wait || self.is_clean_without_homes() => {
                    return Err(ReadError::Bypass(reason));
                }
                _ if !must_wait && attempt >= MAX_ATTEMPTS => return Err(ReadError::Bypass(Bypass::NoHome)),
                _ if must_wait && self.host.now() >= now + timing.hold() => {
                    return Err(Unavailable::from(
                        "the key may have unflushed writes, and its home is out of reach",
                    )
                    .into());
                }
                LookupError::NotNow(epoch) => {
                    drop(self.membership.leased_at(epoch, self.host.after(timing.catch_up())).await)
                }
                LookupError::Bypass(_) => {}
            }
            self.membership.back_off(attempt).await;
            attempt = attempt.saturating_add(1);
        }
    }

    async fn ask_home(
        self: &Arc<Self>,
        key: &ObjectKey,
        want: &Want,
        freshness: Freshness,
    ) -> Result<Resolved, LookupError> {
        let state = self.membership.leased().ok_or(LookupError::Bypass(Bypass::NoLease))?;
        let ring = &state.ring;
        let home = ring.home(key.key_hash()).ok_or(LookupError::Bypass(Bypass::NoHome))?;
        let lease = self.copies.lease(home.id);
        if self.peers.is_silent(home.id) {
            return Err(LookupError::Bypass(Bypass::NoHome));
        }
        // A home in another zone would fetch the bytes into that zone's pool, and send them across.
        let is_apart = ring.view.pool_of(self.host.id.pod).is_some_and(|pool| !pool.contains(&home.id.pod));
        let want = if is_apart { &Want::Record } else { want };
        let expired = self.copies.expired(key);
        let (room, permit) = self.room_for_first(ring, want);
        let get = Get {
            key: key.clone(),
            want: want.clone(),
            freshness,
            have: expired.as_ref().filter(|expired| expired.home == home.id).map(|expired| expired.version),
            first: self.first_block_here(key, expired.as_ref()),
            room,
            applied: lease.applied(),
        };
        let asked = Asked { home: home.id, epoch: ring.epoch(), at: self.host.now() };
        let deadline = asked.at + self.membership.timing().at_home() + self.host.origin.patience();
        let answered = if home.id == self.host.id {
            // No task of its own, unlike other requests to oneself: a read is safe to drop halfway.
            let served = self.host.runtime.before(deadline, self.serve_get(home.id, asked.epoch, get)).await;
            served.map(|(answer, payload)| (answer, asked.epoch, payload)).ok_or(CallError::TimedOut)
        } else {
            tokio::select! {
                biased;
                answered = self.ask_record(home, asked.epoch, RecordAsk::Get(get), Moment::NEVER) => answered,
                () = self.await_silence(home, &lease, deadline) => Err(CallError::TimedOut),
            }
        };
        let is_stale = matches!(answered, Ok((RecordAnswer::Stale(_), ..)));
        match answered {
            Ok((RecordAnswer::Found(found) | RecordAnswer::Stale(found), _, payload)) => self
                .accept(key, found, (payload, permit), expired, &asked)
                .map(|resolved| Resolved { is_stale, ..resolved })
                .ok_or(LookupError::Bypass(Bypass::NoHome)),
            Ok((RecordAnswer::OriginFailed(error), ..)) => Err(LookupError::Bypass(Bypass::Origin(error))),
            Ok((_, epoch, _)) => Err(LookupError::NotNow(epoch)),
            Err(_) if self.membership.leased().is_some_and(|now| now.ring.epoch() > asked.epoch) => {
                Err(LookupError::NotNow(0))
            }
            Err(_) => {
                self.counters.unreachable.bump();
                Err(LookupError::Bypass(Bypass::NoHome))
            }
        }
    }

    /// Returns at `deadline`, or sooner if a home that is slow to answer does not renew a lease
    /// either. That tells a silent home from a slow origin.
    async fn await_silence(self: &Arc<Self>, home: &MemberInfo, lease: &Lease, deadline: Moment) {
        let timeout = self.membership.timing().exchange() / 3;
        loop {
            self.host.runtime.sleep_until(deadline.min(self.host.after(timeout))).await;
            if self.host.now() >= deadline {
                return;
            }
            if !Box::pin(self.renew(lease, timeout * 2)).await {
                return self.peers.mark_silent(home);
            }
        }
    }

    /// How much of block 0 may come with the record. A read never waits for room: its size is not known yet.
    fn room_for_first(&self, ring: &Ring, want: &Want) -> (u32, Option<Permit>) {
        let block_size = ring.view.spec.block_size().get();
        if want.within(block_size as usize).is_none() {
            return (0, None);
        }
        let permit = self.host.memory.lend(block_size.into(), Need::Briefly);
        (if permit.is_some() { block_size } else { UNCOUNTED_BYTES }, permit)
    }

    fn first_block_here(&self, key: &ObjectKey, expired: Option<&Expired>) -> FirstBlock {
        match expired.and_then(|expired| expired.current.record.content.as_ref()) {
            Some(content) if self.blocks.holds(&content.block(0)) => FirstBlock::Of(content.version),
            None if self.blocks.holds_first(key.key_hash()) => FirstBlock::OfSomeVersion,
            _ if self.blocks.has_on_disk(key.key_hash()) => FirstBlock::OfSomeVersion,
            _ => FirstBlock::None,
        }
    }

    /// Keeps what may be kept of a home's answer. `None` if the answer makes no sense.
    fn accept(
        &self,
        key: &ObjectKey,
        found: Found,
        payload: (Bytes, Option<Permit>),
        expired: Option<Expired>,
        asked: &Asked,
    ) -> Option<Resolved> {
        let expired = expired.map(|expired| expired.current);
        let current = found.current.or_else(|| expired.clone())?;
        let is_suspect = || self.unreported.get(key).is_some_and(|shown| !self.agrees(&current, shown));
        let grant = found.grant.filter(|_| !is_suspect());
        if grant.is_some_and(|grant| !self.copies.install(key, &current, &grant, asked)) {
            self.counters.overtaken.bump();
        }
        if is_suspect() {
            self.copies.expire(key);
        }
        let is_home = asked.home == self.host.id;
        let content = current.record.content.as_ref();
        let superseded = expired
            .as_ref()
            .and_then(|expired| expired.record.content.as_ref())
            .filter(|&old| Some(old) != content);
        let (bytes, permit) = payload;
        let inline = found.inline_at.zip(content).and_then(|(offset, content)| {
            let len = content.block_len(0);
            if !is_home && offset == 0 && bytes.len() == len {
                match superseded.filter(|old| {
                    self.membership.spec().coherence == Coherence::Update && self.blocks.holds(&old.block(0))
                }) {
                    Some(old) => self.blocks.replace_first(&old.block(0), content.block(0), bytes.clone()),
                    None => {
                        let source = if found.fetched_first { Source::Miss } else { Source::Remote };
                        self.blocks.received_with_record(content.block(0), bytes.clone(), source, asked.home);
                    }
                }
            }
            let permit = permit.filter(|_| bytes.len() > UNCOUNTED_BYTES as usize);
            (offset as usize + bytes.len() <= len).then_some(Inline { offset: offset.into(), bytes, permit })
        });
        if let Some(old) = superseded {
            self.blocks.forget(old);
        }
        let source = match found.source {
            Source::Miss => Source::Miss,
            _ if is_home => Source::Local,
            _ => Source::Remote,
        };
        Some(Resolved { current, source, fetched_first: found.fetched_first, inline, is_stale: false })
    }

    /// The origin has shown that `key`'s record is out of date. Has the home check and recall it.
    pub async fn report_changed(self: &Arc<Self>, key: &ObjectKey) {
        self.copies.expire(key);
        drop(self.ask_home(key, &Want::Record, Freshness::Revalidate).await);
    }

    pub async fn ask_home_to_pay(self: &Arc<Self>, key: &ObjectKey) -> bool {
        let Some(state) = self.membership.leased() else { return false };
        let ring = &state.ring;
        let Some(home) = ring.home(key.key_hash()).filter(|_| ring.view.has(&REQUESTER_PAYS)) else {
            return false;
        };
        let deadline = self.host.after(self.membership.timing().exchange());
        self.tell(home, ring.epoch(), RecordAsk::Pay(key.clone()), deadline).await.is_ok()
    }

    /// Under `Update`: takes the new version of a key, with block 0 if this member had the old one's.
    ///
    /// The holder fetches it, rather than the home pushing it, because a record's age and a lease
    /// can only be counted from a moment at which the holder asked.
    pub(super) async fn take_update(self: &Arc<Self>, key: &ObjectKey) {
        let want =
            if self.blocks.holds_first(key.key_hash()) { Want::Bytes(0..u64::MAX) } else { Want::Record };
        drop(self.ask_home(key, &want, Freshness::Cached).await);
    }

    /// Renews the leases that reads rely on before they end.
    pub(super) async fn keep_leases(self: Arc<Self>) {
        loop {
            let term = self.membership.timing().term;
            self.host.runtime.sleep(term / 4).await;
            self.home.lock().forget_departed(self.host.now());
            self.lister.lock().expire(self.host.now());
            for lease in self.copies.due_for_renewal(self.host.after(term / 2)) {
                let records = self.clone();
                self.host.spawn(async move {
                    _ = records.renew(&lease, records.membership.timing().exchange()).await
                });
            }
        }
    }

    /// True if the home answered at all.
    async fn renew(self: &Arc<Self>, lease: &Lease, timeout: Duration) -> bool {
        let Some(state) = self.membership.ring_state() else { return false };
        let Some(home) = state.ring.view.member(lease.home) else { return false };
        let (ask, asked_at) = (RecordAsk::Renew { applied: lease.applied() }, self.host.now());
        let Ok((answer, ..)) = self.ask_record(home, state.ring.epoch(), ask, asked_at + timeout).await
        else {
            return false;
        };
        if let RecordAnswer::Renewed(renewal) = answer {
            self.copies.renew(lease, &renewal, asked_at);
        }
        true
    }

    pub async fn invalidate(self: &Arc<Self>, scope: Scope) -> Result<(), Unavailable> {
        let scope = &scope;
        self.membership
            .retry(|ring: Arc<Ring>| async move {
                let deadline = self.host.after(self.membership.timing().at_home());
                let asks = ring.view.homes().map(|home| {
                    self.tell(home, ring.epoch(), RecordAsk::Invalidate(scope.clone()), deadline)
                });
                join_all(asks).await.into_iter().collect()
            })
            .await
            .map(Option::unwrap_or_default)
    }

    /// Sends a request whose only good answer is "done".
    pub(super) async fn tell(
        self: &Arc<Self>,
        member: &MemberInfo,
        epoch: Epoch,
        ask: RecordAsk,
        deadline: Moment,
    ) -> Result<(), Unavailable> {
        match self.ask_record(member, epoch, ask, deadline).await {
            Ok((RecordAnswer::Done, ..)) => Ok(()),
            Ok((RecordAnswer::NotNow(reason), ..)) => Err(Unavailable(reason)),
            Ok(_) => Err("a member gave an answer that does not fit the question".into()),
            Err(error) => Err(out_of_reach(member, &error)),
        }
    }

    /// Returns the answer, the view that it was given under, and its payload.
    pub(super) async fn ask_record(
        self: &Arc<Self>,
        member: &MemberInfo,
        epoch: Epoch,
        ask: RecordAsk,
        deadline: Moment,
    ) -> Result<(RecordAnswer, Epoch, Bytes), CallError> {
        if member.id != self.host.id {
            self.counters.of_message(&ask).bump();
        }
        let reply = self
            .peers
            .call(member, Request { epoch, ask: Ask::Record(ask), payload: Bytes::new() }, deadline)
            .await?;
        match reply.answer {
            Answer::Record(answer) => Ok((answer, reply.epoch, reply.payload)),
            _ => Err(CallError::Broken("the request was not understood".into())),
        }
    }
}

impl super::RecordCounters {
    fn of_message(&self, ask: &RecordAsk) -> &crate::counters::Counter {
        match ask {
            RecordAsk::Get(_) => &self.get,
            RecordAsk::Renew { .. } => &self.renew,
            RecordAsk::Recall(_) => &self.recall,
            RecordAsk::Open { .. } => &self.open,
            RecordAsk::Close { .. } => &self.close,
            RecordAsk::Update(_) => &self.update,
            RecordAsk::Invalidate(_) => &self.invalidate,
            RecordAsk::Confirm(_) => &self.confirm,
            RecordAsk::Sighted(_) => &self.sighted,
            RecordAsk::Pay(_) => &self.pay,
        }
    }
}
