//! A writer's side of a delayed PUT: own the key, store the version, hand the key back.

use std::sync::Arc;

use super::MAX_DELAYED_BYTES;
use super::WriteBack;
use super::store::{Draft, Job};
use crate::feature::UNFLUSHED;
use crate::memory::Share;
use crate::origin::DelayedPut;
use crate::ring::Ring;
use crate::spec::Coherence;
use crate::view::Epoch;
use crate::wire::stripe::Order;
use crate::wire::write_back::{ClaimId, DirtyAnswer, DirtyAsk, Release, Stored};
use crate::{Content, Delay, Moment, ObjectKey, Record, Unavailable};

/// Room in the dirty budget for one PUT's body, until the last clone is dropped.
#[derive(Clone)]
pub struct DelaySlot {
    _room: Arc<[Share; 2]>,
    may_merge: bool,
}

impl DelaySlot {
    /// Has the PUT written through if it would take the place of a write that the origin does not have.
    pub fn without_merging(self) -> Self {
        Self { may_merge: false, ..self }
    }
}

/// One write's use of a claim. On drop the claim is handed back, unless it is to be kept.
struct ClaimUse {
    write_back: Arc<WriteBack>,
    claim: ClaimId,
    keep: bool,
}

impl Drop for ClaimUse {
    fn drop(&mut self) {
        if self.write_back.claims.lock().end(self.claim, self.keep) {
            self.write_back.hand_back(self.claim);
        }
        self.write_back.progress.notify_waiters();
    }
}

impl WriteBack {
    fn may_delay(&self, ring: &Ring, key: &ObjectKey) -> bool {
        ring.view.delay_writes
            && !self.pieces.lock().is_leaving()
            && !self.flush_errors.lock().avoids(key.bucket(), self.host.now())
    }

    pub fn reserve_delay(&self, key: &ObjectKey, size: u64) -> Option<DelaySlot> {
        let (ring, dirty) = (&self.membership.ring_state()?.ring, &self.host.memory.dirty);
        if !self.may_delay(ring, key) {
            return None;
        }
        let fits = size <= MAX_DELAYED_BYTES.min(dirty.limit() / 4)
            && self.choose_layout(ring, key, true, &[]).is_some()
            && self.has_time_for(self.arriving.used() + size);
        let Some(room) = fits.then(|| dirty.reserve(size)).flatten() else {
            self.counters.written_through.bump();
            return None;
        };
        Some(DelaySlot { _room: Arc::new([room, self.arriving.overdraw(size)]), may_merge: true })
    }

    pub async fn put_delayed(
        self: &Arc<Self>,
        slot: DelaySlot,
        key: &ObjectKey,
        put: &DelayedPut,
    ) -> Result<Delay, Unavailable> {
        // On a task of its own: if the app hangs up, the home must still learn of every piece.
        let (sender, receiver) = tokio::sync::oneshot::channel();
        let (write_back, key, put) = (self.clone(), key.clone(), put.clone());
        self.host.spawn(async move {
            let result = write_back.delay(&key, &put, slot.may_merge).await;
            let counters = &write_back.counters;
            match result {
                Ok(Delay::Accepted) => counters.accepted.bump(),
                Ok(Delay::WriteThrough) => counters.written_through.bump(),
                Err(_) => counters.failed.bump(),
            }
            drop((slot, sender.send(result)));
        });
        receiver.await.map_err(|_| "the member is stopping")?
    }

    async fn delay(
        self: &Arc<Self>,
        key: &ObjectKey,
        put: &DelayedPut,
        may_merge: bool,
    ) -> Result<Delay, Unavailable> {
        let queued = self
            .host
            .runtime
            .before(self.host.after(self.membership.timing().hold()), self.writing.lock(key));
        let _writing = queued.await.ok_or("earlier writes to the key are still held")?;
        let Some((mut in_use, job, grant)) =
            self.membership.retry(|ring| self.own(key, ring, may_merge)).await?.flatten()
        else {
            return Ok(Delay::WriteThrough);
        };
        let spec = &job.ring.view.spec;
        let content = Content::new(spec, key, put.etag.clone(), put.body.len() as u64);
        let record = Arc::new(Record { headers: put.response_headers.clone(), content: Some(content) });
        let draft = Draft {
            key,
            record,
            request_headers: put.request_headers.clone(),
            body: &put.body,
            grant,
            is_own: true,
        };
        let first_serial = self.claims.lock().next_number();
        let stored = self.store_version(&job, draft).await;
        let superseded = self.claims.lock().record(in_use.claim, &stored);

        // From here on nothing is tried again: a census may have found this version and a reader
        // seen it, so storing it again could undo a later write.
        let delay = match &stored.latest {
            Some(latest) => {
                if let Some(old) = superseded {
                    let holders = old.stripe.layout.holders().collect();
                    self.release_in_background(
                        job.ring.clone(),
                        key,
                        holders,
                        Order::default()..latest.order(),
                    );
                }
                in_use.keep = spec.coherence == Coherence::Ownership;
                Delay::Accepted
            }
            None => {
                self.undo(&job, key, &stored, Order { serial: first_serial, ..grant }).await?;
                Delay::WriteThrough
            }
        };
        if job.is_undisturbed() {
            Ok(delay)
        } else {
            Err("this member lost its ring lease during the write".into())
        }
    }

    /// Gets the key from its home, unless this member owns it already. `None` is "write through".
    async fn own(
        self: &Arc<Self>,
        key: &ObjectKey,
        ring: Arc<Ring>,
        may_merge: bool,
    ) -> Result<Option<(ClaimUse, Job<'_>, Order)>, Unavailable> {
        if !may_merge && !ring.view.has(&UNFLUSHED) {
            return Ok(None);
        }
        let Some(home) = ring.home(key.key_hash()).filter(|_| self.may_delay(&ring, key)) else {
            return Ok(None);
        };
        let (claim, is_owned) = self.claims.lock().begin(key, ring.epoch()).ok_or("the view has changed")?;
        let in_use = ClaimUse { write_back: self.clone(), claim, keep: false };
        if is_owned && !may_merge {
            return Ok(None);
        } else if is_owned {
            self.counters.repeats.bump();
        } else {
            let deadline = self.host.after(self.membership.timing().at_home());
            let ask = match may_merge {
                true => DirtyAsk::Own { key: key.clone(), claim },
                false => DirtyAsk::OwnIfClean { key: key.clone(), claim },
            };
            match self.ask_dirty(home, ring.epoch(), ask, deadline).await? {
                DirtyAnswer::Owned(grant) => self.claims.lock().granted(claim, grant),
                _ => {
                    self.claims.lock().forget(claim);
                    return Ok(None);
                }
            }
        }
        self.records.void_listings(key, &ring).await?;
        // Start the job, then check the claim. If a new view drops the claim before the check, the write
        // stops here. If it does so after, the new home's census waits for the job and finds its pieces.
        let job = self.start_job(Moment::NEVER)?;
        let grant = self.claims.lock().grant(claim).ok_or("the key has moved to another home")?;
        Ok(Some((in_use, job, grant)))
    }

    /// Removes every trace of a write that could not be stored, so that it may be written through.
    async fn undo(
        self: &Arc<Self>,
        job: &Job<'_>,
        key: &ObjectKey,
        stored: &Stored,
        from: Order,
    ) -> Result<(), Unavailable> {
        let fences = stored.doubted.map(|serial| (self.host.id, serial)).into_iter().collect();
        let release = Release {
            key: key.clone(),
            orders: from..Order { serial: u64::MAX, ..from },
            except: None,
            fences,
        };
        self.release(&job.ring, &stored.holders, &release).await
    }

    /// The home wants the key back: stops writing under the claim, and says what is stored where.
    pub(super) async fn surrender(
        self: &Arc<Self>,
        epoch: Epoch,
        claim: ClaimId,
    ) -> Result<DirtyAnswer, Unavailable> {
        let claims = &self.claims;
        claims.lock().close(claim);
        if !self
            .await_progress(self.host.after(self.membership.timing().exchange()), || {
                !claims.lock().is_busy(claim)
            })
            .await
        {
            return Err("the key's owner is in the middle of a write".into());
        }
        let (stored, ring) = {
            let claims = claims.lock();
            (claims.stored(claim), claims.ring())
        };
        match stored {
            Some((_, stored)) => {
                self.hand_back(claim);
                Ok(DirtyAnswer::Surrendered(stored))
            }
            // If both have the same view, the claim was handed back or refused, so nothing is left to tell.
            // Under another view it may have been dropped with pieces that the home does not know of.
            None if ring.is_some_and(|ring| ring.epoch() == epoch) => {
                Ok(DirtyAnswer::Surrendered(Stored::default()))
            }
            None => Err("the key's owner is under another view".into()),
        }
    }

    /// Tells the home about a closed claim until it has heard, or a view voids the claim.
    fn hand_back(self: &Arc<Self>, claim: ClaimId) {
        if !self.claims.lock().start_handing_back(claim) {
            return;
        }
        let write_back = self.clone();
        self.host.spawn(async move {
            let claims = &write_back.claims;
            for attempt in 0.. {
                let (stored, ring) = {
                    let claims = claims.lock();
                    (claims.stored(claim), claims.ring())
                };
                let Some(((key, stored), ring)) = stored.zip(ring) else { return };
                let Some(home) = ring.home(key.key_hash()) else { return };
                let deadline = write_back.host.after(write_back.membership.timing().exchange());
                if write_back
                    .ask_dirty(
                        home,
                        ring.epoch(),
                        DirtyAsk::HandBack { key, claim, estate: stored },
                        deadline,
                    )
                    .await
                    .is_ok()
                {
                    return claims.lock().forget(claim);
                }
                write_back.membership.back_off(attempt).await;
            }
        });
    }
}
