//! Write-back: writes that have been acknowledged, but that the origin does not have yet.
//!
//! A writer takes the key from its home (`owner`, `transfer`), stores the body as a stripe of `pieces`
//! on several nodes (`store`), acknowledges, and hands the key back. Under `Ownership` it keeps the key
//! until someone else needs it. The home lists the key in `dirty_keys` until a `flush` has reached the
//! origin and every piece is released. A home that inherits keys learns of them by a `census`: it asks
//! every member what pieces it holds. The `syncer` runs censuses, `repair`s and flushes in the background.
//! The `pace` of flushes bounds how much may be dirty, and `unflushed` shows that to an operator.
//!
//! | Word | Meaning |
//! |---|---|
//! | claim | One writer's ownership of one key, from asking the home until handing it back. |
//! | piece | A holder's part of a version: some of the body, or parity. All of them are its stripe. |
//! | manifest | A version's headers and the list of its holders. Each holder has a copy. |
//! | order | Ranks a key's versions. Its last part, the serial, counts one writer's attempts. |
//! | release | Tells holders to drop pieces. |
//! | guard | Says that a flush has been sent and may still commit. Holders keep it for the next home. |
//! | job | A store or a flush in progress, which a census waits for. |
//!
//! Locks are taken in this order: a key's `flushing`, its `handling`, `dirty_keys`, then those of records.

mod census;
mod claims;
mod dirty_keys;
mod drain;
mod flush;
mod flush_errors;
mod gather;
mod hooks;
mod key_locks;
mod owner;
mod pace;
mod pieces;
mod repair;
mod store;
mod syncer;
mod transfer;
mod unflushed;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::claims::Claims;
use self::dirty_keys::DirtyKeys;
use self::flush_errors::FlushErrors;
use self::key_locks::KeyLocks;
pub use self::owner::DelaySlot;
use self::pace::Pace;
use self::pieces::Pieces;
use crate::blocks::Blocks;
use crate::counters::Sample;
use crate::host::CallError;
use crate::membership::Membership;
use crate::memory::{Account, Allowance};
use crate::peers::{Peers, out_of_reach};
use crate::records::Records;
use crate::ring::Ring;
use crate::view::{Epoch, MemberInfo};
use crate::wire::{Answer, Ask, DirtyAnswer, DirtyAsk, Request};
use crate::{Host, MemberId, Moment, Unavailable};

/// The largest PUT that is delayed. Clients switch to multipart uploads at about this size.
const MAX_DELAYED_BYTES: u64 = crate::wire::MAX_PAYLOAD as u64;

crate::counters! {
    struct DirtyCounters {
        "dirty_messages_total", "Requests about delayed writes sent to peers, by kind."
            => "kind" { own, hand_back, surrender, store, piece, release, guard, census, flush };
        "delayed_writes_total", "PUTs offered for delay, by what became of them."
            => "result" { accepted, written_through, failed };
        "owner_repeat_writes_total", "Delayed writes by a key's owner, which sent nothing to its home." => repeats;
        "ownership_transfers_total", "Keys that a home had to ask their owner to give up." => transfers;
        "ownership_bailouts_total", "Keys taken back from an owner that had left the ring." => bailouts;
        "flushes_total", "Attempts to write a dirty version to the origin, by result."
            => "result" { flushed, outraced, refused, unsure };
        "dirty_recovered_total", "Dirty keys that a new home learned of from the members." => recovered;
        "parity_rebuilds_total", "Pieces computed from parity." => rebuilds;
        "restripes_total", "Dirty versions protected again after a holder was lost or began to leave." => restripes;
        "lost_writes_total", "Delayed writes that were lost before they reached the origin." => lost;
    }
}

/// One member's part in write-back: as a writer, as a holder of pieces, and as a home.
pub struct WriteBack {
    host: Arc<Host>,
    membership: Arc<Membership>,
    peers: Arc<Peers>,
    blocks: Arc<Blocks>,
    records: Arc<Records>,
    claims: Mutex<Claims>,
    pieces: Mutex<Pieces>,
    dirty_keys: Mutex<DirtyKeys>,
    flush_errors: Mutex<FlushErrors>,
    /// No other lock is taken under this one.
    pace: Mutex<Pace>,
    /// Counts the bodies of the PUTs that this member is about to delay.
    arriving: Account,
    /// Orders this member's own delayed writes to a key.
    writing: KeyLocks,
    /// Lets a home do one thing at a time with a key: grant it, take it back, repair it or flush it.
    handling: KeyLocks,
    /// One flush of a key at a time. Taken before `handling`, which is let go during the PUT.
    flushing: KeyLocks,
    /// Bodies on their way to the origin, and to new holders.
    flush_buffers: Allowance,
    repair_buffers: Allowance,
    /// Notified when a write, a flush or a census ends.
    progress: Notify,
    census_wanted: Notify,
    repair_wanted: Notify,
    flush_wanted: Notify,
    counters: DirtyCounters,
}

impl WriteBack {
    pub fn new(peers: Arc<Peers>, blocks: Arc<Blocks>, records: Arc<Records>) -> Self {
        let (host, membership) = (peers.host.clone(), peers.membership.clone());
        Self {
            claims: Mutex::new(Claims::new(host.id)),
            pieces: Mutex::new(Pieces::new(host.id)),
            dirty_keys: Mutex::new(DirtyKeys::new(host.id)),
            flush_errors: Mutex::default(),
            pace: Mutex::default(),
            arriving: Account::new(0),
            writing: KeyLocks::default(),
            handling: KeyLocks::default(),
            flushing: KeyLocks::default(),
            flush_buffers: Allowance::new(MAX_DELAYED_BYTES),
            repair_buffers: Allowance::new(MAX_DELAYED_BYTES),
            progress: Notify::new(),
            census_wanted: Notify::new(),
            repair_wanted: Notify::new(),
            flush_wanted: Notify::new(),
            counters: DirtyCounters::default(),
            host,
            membership,
            peers,
            blocks,
            records,
        }
    }

    pub fn records(&self) -> &Arc<Records> {
        &self.records
    }

    pub fn set_grace(&self, grace: Duration) {
        self.pace.lock().grace = Some(grace);
    }

    pub fn take_view(&self, ring: &Arc<Ring>) {
        self.claims.lock().take_view(ring);
        self.pieces.lock().take_view(ring);
        self.dirty_keys.lock().take_view(ring, self.host.now());
        self.census_wanted.notify_one();
        self.repair_wanted.notify_one();
        self.flush_wanted.notify_one();
    }

    /// See [`crate::membership::Report::clean`].
    pub fn is_clean(&self) -> bool {
        self.dirty_keys.lock().is_drained()
    }

    /// The bytes of unflushed objects that this member holds, parity aside.
    pub fn dirty_bytes(&self) -> u64 {
        self.pieces.lock().data_bytes()
    }

    pub fn flush_error(&self, now: Moment) -> Option<String> {
        self.flush_errors.lock().last_error(now)
    }

    pub fn samples(&self) -> Vec<Sample> {
        let tally = self.pieces.lock().tally();
        let (keys, oldest) = self.dirty_keys.lock().backlog(self.host.now());
        let limit = self.pace.lock().limit(self.host.now());
        let mut samples = self.counters.samples();
        samples.extend([
            Sample::gauge(
                "dirty_bytes",
                "Bytes of unflushed objects held here, parity aside.",
                self.dirty_bytes() as f64,
            ),
            Sample::gauge("parity_bytes", "Bytes of parity held here.", tally.parity as f64),
            Sample::gauge(
                "unprotected_bytes",
                "Dirty bytes held here that no parity covers.",
                tally.unprotected as f64,
            ),
            Sample::gauge("dirty_keys", "Unflushed keys that this member is home to.", keys as f64),
            Sample::gauge(
                "dirty_keys_limit",
                "The most dirty keys that it takes, by how fast the origin takes flushes.",
                limit.keys,
            ),
            Sample::gauge(
                "dirty_bytes_limit",
                "The dirty bytes at which it delays no more, by how fast the origin takes flushes.",
                limit.bytes,
            ),
            Sample::gauge(
                "dirty_oldest_age_seconds",
                "How long the oldest of them has been dirty.",
                oldest.as_secs_f64(),
            ),
        ]);
        samples
    }

    /// Answers a peer that acts under the view `epoch`.
    pub async fn handle(
        self: &Arc<Self>,
        from: MemberId,
        epoch: Epoch,
        ask: DirtyAsk,
        payload: Bytes,
    ) -> (DirtyAnswer, Bytes) {
        let done = |()| DirtyAnswer::Done;
        let now = self.host.now();
        let pieces = &self.pieces;
        let answer = match ask {
            DirtyAsk::Own { key, claim } => self.serve_own(from, epoch, &key, claim, true).await,
            DirtyAsk::OwnIfClean { key, claim } => self.serve_own(from, epoch, &key, claim, false).await,
            DirtyAsk::HandBack { key, claim, estate: stored } => {
                self.take_back(&key, (from, claim), stored);
                Ok(DirtyAnswer::Done)
            }
            DirtyAsk::Surrender { claim } => self.surrender(epoch, claim).await,
            DirtyAsk::Store(manifest) => self.serve_store(from, epoch, manifest, payload).await.map(done),
            DirtyAsk::Piece { key, order, range } => match pieces.lock().read(&key, order, range) {
                Some(bytes) => return (DirtyAnswer::Done, bytes),
                None => Err("the piece is not here".into()),
            },
            DirtyAsk::Release(release) => pieces.lock().release(epoch, &release).map(done),
            DirtyAsk::Guard { key, guard } => pieces.lock().guard(epoch, &key, guard, now).map(done),
            DirtyAsk::Quiesce => self.quiesce(epoch).await.map(done),
            DirtyAsk::Census { after } => {
                pieces.lock().census(from, epoch, after.as_ref(), now).map(DirtyAnswer::Census)
            }
            DirtyAsk::Flush(scope) => self.serve_flush(epoch, &scope).await.map(done),
            DirtyAsk::Refusing { bucket, lasts } => {
                self.avoid_bucket(bucket, lasts);
                Ok(DirtyAnswer::Done)
            }
            DirtyAsk::Tally => Ok(DirtyAnswer::Tally(self.dirty_bytes())),
            DirtyAsk::ListUnflushed { prefix, after } => {
                self.serve_unflushed(epoch, &prefix, after).await.map(DirtyAnswer::Unflushed)
            }
            DirtyAsk::Discard(key) => self.serve_discard(epoch, &key).await.map(DirtyAnswer::Discarded),
        };
        (answer.unwrap_or_else(|Unavailable(reason)| DirtyAnswer::NotNow(reason)), Bytes::new())
    }

    /// Sends one request. An error other than `Refused` leaves it open whether it was carried out.
    async fn send_dirty(
        self: &Arc<Self>,
        member: &MemberInfo,
        epoch: Epoch,
        ask: DirtyAsk,
        payload: Bytes,
        deadline: Moment,
    ) -> Result<(DirtyAnswer, Bytes), CallError> {
        if member.id != self.host.id {
            self.counters.of_message(&ask).bump();
        }
        let reply =
            self.peers.call(member, Request { epoch, ask: Ask::Dirty(ask), payload }, deadline).await?;
        match reply.answer {
            Answer::Dirty(answer) => Ok((answer, reply.payload)),
            _ => Err(CallError::Refused),
        }
    }

    /// As `send_dirty`, for a caller that treats all failures alike.
    async fn ask_dirty(
        self: &Arc<Self>,
        member: &MemberInfo,
        epoch: Epoch,
        ask: DirtyAsk,
        deadline: Moment,
    ) -> Result<DirtyAnswer, Unavailable> {
        match self.send_dirty(member, epoch, ask, Bytes::new(), deadline).await {
            Ok((DirtyAnswer::NotNow(reason), _)) => Err(Unavailable(reason)),
            Ok((answer, _)) => Ok(answer),
            Err(error) => Err(out_of_reach(member, &error)),
        }
    }

    /// Waits for something that only changes along with `progress`.
    async fn await_progress(&self, deadline: Moment, is_done: impl Fn() -> bool) -> bool {
        loop {
            let progress = self.progress.notified();
            if is_done() {
                return true;
            }
            if self.host.runtime.before(deadline, progress).await.is_none() {
                return is_done();
            }
        }
    }
}

impl DirtyCounters {
    fn of_message(&self, ask: &DirtyAsk) -> &crate::counters::Counter {
        match ask {
            DirtyAsk::Own { .. } | DirtyAsk::OwnIfClean { .. } => &self.own,
            DirtyAsk::HandBack { .. } => &self.hand_back,
            DirtyAsk::Surrender { .. } => &self.surrender,
            DirtyAsk::Store(_) => &self.store,
            DirtyAsk::Piece { .. } => &self.piece,
            DirtyAsk::Release(_) => &self.release,
            DirtyAsk::Guard { .. } => &self.guard,
            DirtyAsk::Quiesce | DirtyAsk::Census { .. } => &self.census,
            DirtyAsk::Flush(_)
            | DirtyAsk::Refusing { .. }
            | DirtyAsk::Tally
            | DirtyAsk::ListUnflushed { .. }
            | DirtyAsk::Discard(_) => &self.flush,
        }
    }
}
