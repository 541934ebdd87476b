//! A home's side of reads: its authority over a key, its questions to the origin, and its answers.

use std::sync::Arc;

use bytes::Bytes;

use super::Records;
use super::generations::is_generation;
use super::home::{Checked, Fetched, Hint, Lookup};
use super::stale::{Course, Verdict};
use crate::blocks::{First, block_part};
use crate::host::Safeguard;
use crate::membership::RingState;
use crate::origin::{OriginError, Span};
use crate::spec::Coherence;
use crate::view::Epoch;
use crate::wire::records::{Current, FirstBlock, Found, Get, RecordAnswer, RecordAsk};
use crate::{Freshness, KeyHash, MemberId, Moment, ObjectKey, Record, Source, Unavailable, Want};

/// What a member must be sure of before it acts as a key's home.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// That it knows of any dirty version. It can then at least ask the origin.
    Read,
    /// Also that nobody uses a copy from an earlier home.
    Write,
}

/// The read that started a check.
struct Trigger {
    reader: MemberId,
    want: Want,
    has_first: bool,
    freshness: Freshness,
    /// The most bytes that may go to it with the record.
    room: u32,
}

impl Records {
    pub async fn handle(
        self: &Arc<Self>,
        from: MemberId,
        epoch: Epoch,
        ask: RecordAsk,
    ) -> (RecordAnswer, Bytes) {
        let done = match ask {
            RecordAsk::Get(get) => return self.serve_get(from, epoch, get).await,
            RecordAsk::Renew { applied } => return (self.serve_renewal(from, applied), Bytes::new()),
            RecordAsk::Recall(notice) => {
                self.copies.recall(from, &notice);
                Ok(())
            }
            // Boxed, so that the future of a read does not grow to the size of a write's.
            RecordAsk::Open { write, keys, uncertain_for } => {
                Box::pin(self.serve_open((from, write), epoch, &keys, uncertain_for)).await
            }
            RecordAsk::Close { write, keys } => {
                Box::pin(self.serve_close((from, write), &keys)).await;
                Ok(())
            }
            RecordAsk::Update(key) => {
                Box::pin(self.take_update(&key)).await;
                Ok(())
            }
            RecordAsk::Invalidate(scope) => Box::pin(self.serve_invalidate(epoch, &scope)).await,
            RecordAsk::Sighted(sightings) => Box::pin(self.serve_sightings(epoch, sightings)).await,
            RecordAsk::Pay(key) => match self.host.origin.accept_charges(key.bucket()) {
                true => Ok(()),
                false => Err("it already pays".into()),
            },
            RecordAsk::Confirm(confirm) => {
                return (
                    RecordAnswer::Listed(Box::pin(self.serve_confirm(epoch, confirm)).await),
                    Bytes::new(),
                );
            }
        };
        (
            done.map_or_else(|Unavailable(reason)| RecordAnswer::NotNow(reason), |()| RecordAnswer::Done),
            Bytes::new(),
        )
    }

    /// Waits briefly until this member may act as the home of all `points`, under a view no older
    /// than the asker's.
    pub async fn await_authority(
        &self,
        points: &[KeyHash],
        epoch: Epoch,
        need: Need,
    ) -> Result<Arc<RingState>, Unavailable> {
        let deadline = self.host.after(self.membership.timing().catch_up());
        let state = match self.membership.leased().filter(|state| state.ring.epoch() >= epoch) {
            Some(state) => state,
            None => {
                self.membership.leased_at(epoch, deadline).await.ok_or("the key's home has no ring lease")?
            }
        };
        let mut newest = 0;
        for &point in points {
            let tenure = state.ring.tenure(point).filter(|(home, _)| home.id == self.host.id);
            newest = newest.max(tenure.ok_or("the key has moved to another home")?.1);
        }
        if need == Need::Write
            && state.settled < newest
            && self.host.safeguards.keeps(Safeguard::ViewChangeWait)
        {
            let settled = self.membership.wait_for(deadline, |state| state.settled >= newest).await;
            settled.ok_or("the ring is waiting for a member to take the new view or lose its leases")?;
        }
        if self.membership.may_be_dirty()
            && !self.delayed()?.await_recovery(newest, state.ring.epoch(), deadline).await
        {
            return Err(
                "the key's new home has not yet heard from every member about unflushed writes".into()
            );
        }
        let still = self.membership.leased().filter(|now| now.ring.epoch() == state.ring.epoch());
        still.ok_or_else(|| "the view has just changed".into())
    }

    /// When a lease granted now ends. It never outlasts this member's ring lease.
    fn lease_end(&self, state: &RingState, now: Moment) -> Moment {
        state.lease_until.min(now + state.ring.view.spec.lease_term())
    }

    fn serve_renewal(&self, holder: MemberId, applied: u64) -> RecordAnswer {
        let Some(state) = self.membership.leased() else {
            return RecordAnswer::NotNow("the home has no ring lease".into());
        };
        let now = self.host.now();
        let mut home = self.home.lock();
        home.acknowledge(holder, applied);
        RecordAnswer::Renewed(home.renew(holder, self.lease_end(&state, now), now))
    }

    pub(super) async fn serve_get(
        self: &Arc<Self>,
        reader: MemberId,
        epoch: Epoch,
        get: Get,
    ) -> (RecordAnswer, Bytes) {
        let (verdict, source) = match self.find_current(reader, epoch, &get).await {
            Ok(found) => found,
            Err(Unavailable(reason)) => return (RecordAnswer::NotNow(reason), Bytes::new()),
        };
        let (current, fetched, is_stale) = match verdict {
            Verdict::Checked(Ok((current, fetched))) => (current, fetched, false),
            Verdict::Checked(Err(error)) => return (RecordAnswer::OriginFailed(error), Bytes::new()),
            Verdict::Stale(current) => (current, Fetched::default(), true),
        };
        self.counters.stale.add(is_stale.into());
        let source = if is_stale { Source::Local } else { source };
        let grant = self.membership.leased().filter(|_| !is_stale).and_then(|state| {
            let now = self.host.now();
            self.home.lock().grant(&get.key, &current, reader, self.lease_end(&state, now), now)
        });
        let fetched_first = fetched.was_get;
        let (inline_at, payload) = self.first_block_for(reader, &get, &current.record, fetched.block).unzip();
        let is_unchanged = grant.as_ref().is_some_and(|grant| Some(grant.version) == get.have);
        let found =
            Found { current: (!is_unchanged).then_some(current), grant, source, fetched_first, inline_at };
        let answer = if is_stale { RecordAnswer::Stale(found) } else { RecordAnswer::Found(found) };
        (answer, payload.unwrap_or_default())
    }

    async fn find_current(
        self: &Arc<Self>,
        reader: MemberId,
        epoch: Epoch,
        get: &Get,
    ) -> Result<(Verdict, Source), Unavailable> {
        let key = &get.key;
        let state = self.await_authority(&[key.key_hash()], epoch, Need::Read).await?;
        let cached = |current| Ok((Verdict::Checked(Ok((current, Fetched::default()))), Source::Local));
        let mut reclaimed = false;
        loop {
            let (lookup, stale) = {
                let (mut home, now) = (self.home.lock(), self.host.now());
                home.acknowledge(reader, get.applied);
                let stale = (get.freshness == Freshness::Cached).then(|| home.stale(key, now)).flatten();
                let stale = stale.map(|stale| (stale, self.outages.lock().course(key, now)));
                if let Some((stale, Course::Serve)) = stale {
                    return Ok((Verdict::Stale(stale), Source::Local));
                }
                (home.look_up(key, get.freshness, state.ring.epoch(), now), stale)
            };
            match lookup {
                Lookup::Cached(current) => return cached(current),
                Lookup::Checking { answer, start } => {
                    if start {
                        let is_probe = matches!(stale, Some((_, Course::Probe)));
                        let trigger = Trigger {
                            reader,
                            want: if is_probe { Want::Record } else { get.want.clone() },
                            has_first: get.first != FirstBlock::None,
                            freshness: get.freshness,
                            room: get.room,
                        };
                        self.host.spawn(self.clone().run_checks(key.clone(), trigger));
                    } else {
                        self.counters.joined.bump();
                    }
                    let verdict = match stale {
                        None => answer.await.ok().map(Verdict::Checked),
                        Some((stale, Course::Probe)) => {
                            self.probe(key, answer);
                            Some(Verdict::Stale(stale))
                        }
                        Some(_) => Box::pin(self.check_or_stale(key, answer)).await,
                    };
                    return Ok((verdict.ok_or("the home is stopping")?, Source::Miss));
                }
                Lookup::Owned if !reclaimed => {
                    // The version is used as it was at the transfer: the next writer may own the key already.
                    if let Some(current) = self.delayed()?.take_from_owner(key, state.ring.epoch()).await? {
                        return cached(current);
                    }
                    reclaimed = true;
                }
                Lookup::Owned | Lookup::ViewChanged => return Err("the key is changing hands".into()),
            }
        }
    }

    /// The part of block 0 to send with the record, and its offset.
    fn first_block_for(
        &self,
        reader: MemberId,
        get: &Get,
        record: &Record,
        fetched: Option<Bytes>,
    ) -> Option<(u32, Bytes)> {
        let content = record.content.as_ref()?;
        let len = content.block_len(0);
        let wanted = get.want.within(len)?;
        let is_local = reader == self.host.id;
        let is_single_copy = self.membership.spec().coherence == Coherence::SingleCopy;
        let part = if is_single_copy { wanted } else { 0..len };
        if part.len() > get.room as usize {
            return None;
        }
        let reader_has_it = [FirstBlock::Of(content.version), FirstBlock::OfSomeVersion].contains(&get.first);
        let block = match fetched {
            Some(block) => block,
            None if is_local || reader_has_it => return None,
            None if is_single_copy && !self.blocks.holds(&content.block(0)) => {
                let bytes =
                    self.blocks.local_part(&block_part(content, &(part.start as u64..part.end as u64)));
                return bytes
                    .filter(|bytes| bytes.len() == part.len())
                    .map(|bytes| (part.start as u32, bytes));
            }
            None => self.blocks.serve_with_record(&content.block(0), reader)?,
        };
        (block.len() == len).then(|| (part.start as u32, block.slice(part)))
    }

    /// Asks the origin about `key` until no reader is left waiting.
    async fn run_checks(self: Arc<Self>, key: ObjectKey, trigger: Trigger) {
        let counters = &self.counters;
        loop {
            let certain_at = self.membership.ring_state().and_then(|state| {
                let (home, tenure) = state.ring.tenure(key.key_hash())?;
                let known = if self.host.safeguards.keeps(Safeguard::ViewChangeWait) {
                    state.certain
                } else {
                    tenure
                };
                (home.id == self.host.id && tenure <= known).then(|| state.ring.epoch())
            });
            let (hint, was_certain) = self.home.lock().begin_check(&key, certain_at, self.host.now());
            let listed = match hint {
                Hint::Aged(fingerprint) => {
                    self.confirm_by_listing(&key, fingerprint).await.zip(Some(fingerprint))
                }
                _ => None,
            };
            let was_listed = listed.is_some();
            let (mut checked, fingerprint) = match listed {
                Some((current, fingerprint)) => (Ok((current, Fetched::default())), Some(fingerprint)),
                None if is_generation(&key) => {
                    (Ok((self.new_generation(was_certain), Fetched::default())), None)
                }
                None => {
                    let sent_at = self.host.now();
                    let checked = self.check(&key, &trigger, hint).await;
                    self.note_answer(&key, &checked);
                    let record = checked.as_ref().ok().map(|(current, _)| &current.record);
                    let fingerprint = record.and_then(|record| self.fingerprint(&key, record, sent_at));
                    (checked, fingerprint)
                }
            };
            let mut found = checked.as_mut().ok().map(|(current, _)| current);
            let (is_unchanged, (outcome, more)) = {
                let mut home = self.home.lock();
                let known = home.valid_record(&key).zip(found.as_deref_mut());
                let is_unchanged = known.is_some_and(|(known, found)| self.reconcile(known, found));
                (is_unchanged, home.end_check(&key, found, fingerprint, self.host.now()))
            };
            match &checked {
                _ if is_generation(&key) => {}
                Err(_) => counters.failed.bump(),
                Ok(_) if was_listed => counters.extended.bump(),
                Ok(_) if outcome.cached => counters.cached.bump(),
                Ok(_) if was_certain => counters.discarded.bump(),
                Ok(_) => counters.uncertain.bump(),
            }
            if let (Some(old), Ok((new, _))) = (&outcome.replaced, &checked)
                && new.record.content != old.content
            {
                old.content.iter().for_each(|old| self.blocks.forget(old));
                if was_certain && !matches!(hint, Hint::Written) {
                    self.void_listings_in_background(&key);
                }
            }
            if outcome.outside_change {
                counters.outside_changes.add((!is_unchanged).into());
                self.recall_in_background(&key);
            }
            for waiter in outcome.waiters {
                drop(waiter.send(checked.clone()));
            }
            if !more {
                return;
            }
        }
    }

    /// Returns whether `found` is the version that is `known`, and if so spares it any header that
    /// only differs from answer to answer.
    fn reconcile(&self, known: &Record, found: &mut Current) -> bool {
        let is_same = known.content == found.record.content;
        let headers = is_same.then(|| self.host.origin.reconcile(&known.headers, &found.record.headers));
        let Some(headers) = headers.flatten() else { return false };
        Arc::make_mut(&mut found.record).headers = headers;
        true
    }

    /// One request to the origin: a HEAD if the ring is likely to have the bytes, and otherwise a GET.
    async fn check(&self, key: &ObjectKey, trigger: &Trigger, hint: Hint) -> Checked {
        let block_size = u64::from(self.membership.spec().block_size().get());
        if matches!(hint, Hint::Written) {
            let before = self.home.lock().last_content(key);
            self.host.origin.note_write(key, before.as_ref());
        }
        let is_likely_cached = match (hint, trigger.want.span()) {
            (_, None) => true,
            // A record often outlasts its blocks. Other reads of an object share its one HEAD.
            (Hint::LikelyUnchanged | Hint::Aged(_), Some(span)) => {
                let is_from_start = matches!(span, Span::Bytes(range) if range.start < block_size);
                !is_from_start
                    || trigger.freshness == Freshness::Revalidate
                    || trigger.has_first
                    || self.blocks.may_have(key.key_hash(), 0).await
            }
            // Only with extents are uploads kept.
            (Hint::Written, _) if !self.blocks.has_extents() => false,
            (Hint::WasAbsent, _) | (_, Some(Span::Last(_))) => false,
            (Hint::None | Hint::Written, Some(Span::Bytes(range))) => {
                let index = u32::try_from(range.start / block_size).unwrap_or(u32::MAX);
                index == 0 && trigger.has_first || self.blocks.may_have(key.key_hash(), index).await
            }
        };
        let want = if is_likely_cached { &Want::Record } else { &trigger.want };
        let First { record, was_get, block } =
            self.blocks.fetch_first(key, want, (trigger.reader, trigger.room)).await?;
        if record.content.as_ref().is_some_and(|content| content.index_of(content.size) == u32::MAX) {
            return Err(OriginError::Refused("the object has too many blocks to cache".into()));
        }
        Ok((Current { record: Arc::new(record), stripe: None }, Fetched { was_get, block }))
    }
}
