//! Getting a version's pieces to their holders, and taking them away again.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use xxhash_rust::xxh3::xxh3_64;

use super::WriteBack;
use super::claims::add_members;
use crate::host::{CallError, Safeguard};
use crate::ring::Ring;
use crate::spec::{Coherence, FaultTolerance};
use crate::view::{Epoch, MemberInfo};
use crate::wire::stripe::{Layout, Manifest, Order, Stripe, candidates};
use crate::wire::write_back::{DirtyAnswer, DirtyAsk, Release, Stored};
use crate::{MemberId, Moment, ObjectKey, Record, Unavailable};

/// How many layouts are tried, each without the holders that failed in the one before.
const MAX_LAYOUTS: usize = 3;

/// A version that is about to be stored.
pub struct Draft<'a> {
    pub key: &'a ObjectKey,
    pub record: Arc<Record>,
    pub request_headers: Bytes,
    pub body: &'a Bytes,
    pub grant: Order,
    /// The writer's app is on this member. False when a home stores a version again.
    pub is_own: bool,
}

/// Work that a census waits for. It ends on drop.
pub struct Job<'a> {
    write_back: &'a WriteBack,
    id: u64,
    pub ring: Arc<Ring>,
}

impl Drop for Job<'_> {
    fn drop(&mut self) {
        self.write_back.claims.lock().end_job(self.id);
        self.write_back.progress.notify_waiters();
    }
}

impl Job<'_> {
    /// Whether the member has stayed in the ring since the job began. A census asks only members,
    /// so otherwise one may have ended without waiting for the job, and missed its pieces.
    pub fn is_undisturbed(&self) -> bool {
        let write_back = self.write_back;
        let has_stayed = |ring: &Ring| {
            ring.view.member(write_back.host.id).is_some_and(|member| member.joined <= self.ring.epoch())
        };
        write_back.membership.leased().is_some_and(|state| has_stayed(&state.ring))
    }
}

impl WriteBack {
    pub(super) fn start_job(&self, blocks_census_until: Moment) -> Result<Job<'_>, Unavailable> {
        let (id, ring) =
            self.claims.lock().start_job(blocks_census_until).ok_or("this member has not joined")?;
        Ok(Job { write_back: self, id, ring })
    }

    /// Where the spec's level puts a version, leaving out `failed`. `None` if it cannot be met.
    pub(super) fn choose_layout(
        &self,
        ring: &Ring,
        key: &ObjectKey,
        is_own: bool,
        failed: &[MemberId],
    ) -> Option<Layout> {
        let (spec, me, point) = (&ring.view.spec, self.host.id, key.key_hash());
        // Under `Ownership` a repeated write should send the home nothing, so it holds no piece if
        // that can be avoided.
        let spared = ring
            .home(point)
            .map(|home| home.id)
            .filter(|&home| spec.coherence == Coherence::Ownership && home != me);
        let mut homes = candidates(ring, point, me, spared);
        homes.retain(|member| !failed.contains(&member.id));
        let others: Vec<&MemberInfo> =
            homes.iter().copied().filter(|member| Some(member.id) != spared).collect();
        let protected = || {
            Layout::across_zones(&others, &ring.view)
                .or_else(|| Layout::across_zones(&homes, &ring.view))
                .or_else(|| Layout::protected(&others))
                .or_else(|| Layout::protected(&homes))
        };

        // A writer keeps its own bytes while it has plenty of room, and then uses the ring's.
        let dirty = &self.host.memory.dirty;
        let has_room = dirty.used() <= dirty.limit() / 2;
        let at_writer = homes
            .first()
            .filter(|member| is_own && has_room && member.id == me)
            .map(|member| Layout::unprotected(member, &homes));
        match spec.fault_tolerance {
            FaultTolerance::WriteThrough => None,
            FaultTolerance::C => protected(),
            FaultTolerance::B => at_writer.filter(|layout| layout.witness.is_some()).or_else(protected),
            FaultTolerance::A => at_writer.or_else(|| {
                let holder = homes
                    .iter()
                    .find(|member| member.id != me && Some(member.id) != spared)
                    .or(homes.first())?;
                Some(Layout::unprotected(holder, &homes))
            }),
        }
    }

    /// Stores a version. It is safe at its level if the result has it as `latest`.
    pub(super) async fn store_version(self: &Arc<Self>, job: &Job<'_>, draft: Draft<'_>) -> Stored {
        let (ring, checksum) = (&job.ring, xxh3_64(draft.body));
        let mut stored = Stored::default();
        let mut failed = self.peers.silent();
        let mut first_order = None;
        let silent = failed.len();
        for attempt in 1..=MAX_LAYOUTS {
            let without = |members: &[MemberId]| self.choose_layout(ring, draft.key, draft.is_own, members);
            // A layout tries one home of each zone, so a zone that is full or cut off could use up every attempt.
            let elsewhere = (attempt == MAX_LAYOUTS)
                .then(|| without(&[failed.clone(), homes_in_zones_of(ring, &failed[silent..])].concat()));
            let Some(layout) = elsewhere.flatten().or_else(|| without(&failed)) else { break };
            let order = Order { serial: self.claims.lock().next_number(), ..draft.grant };
            let stripe = Arc::new(Stripe {
                order,
                epoch: ring.epoch(),
                size: draft.body.len() as u32,
                checksum,
                layout,
            });
            let (record, request_headers) = (draft.record.clone(), draft.request_headers.clone());
            let manifest = Arc::new(Manifest { key: draft.key.clone(), record, request_headers, stripe });
            let pieces = manifest.stripe.split(draft.body);
            let failures_before = failed.len();
            for (holder, outcome) in
                join_all(pieces.into_iter().map(|piece| self.store_piece(ring, &manifest, piece))).await
            {
                match outcome {
                    Ok(true) => add_members(&mut stored.holders, [holder]),
                    Ok(false) | Err(CallError::Refused) => failed.push(holder),
                    Err(_) => {
                        add_members(&mut stored.holders, [holder]);
                        stored.doubted = Some(order.serial);
                        failed.push(holder);
                        ring.view.member(holder).inspect(|member| self.peers.mark_silent(member));
                    }
                }
            }
            let abandoned = *first_order.get_or_insert(order)..order;
            if failed.len() == failures_before {
                if !abandoned.is_empty() {
                    self.release_in_background(ring.clone(), draft.key, stored.holders.clone(), abandoned);
                }
                stored.latest = Some(manifest);
                break;
            }
        }
        stored
    }

    async fn store_piece(
        self: &Arc<Self>,
        ring: &Ring,
        manifest: &Arc<Manifest>,
        (holder, mut piece): (MemberId, Bytes),
    ) -> (MemberId, Result<bool, CallError>) {
        let layout = &manifest.stripe.layout;
        if layout.parity == Some(holder) && !self.host.safeguards.keeps(Safeguard::ParityUpdate) {
            piece = vec![0; piece.len()].into();
        }
        if holder == self.host.id && layout.data.len() > 1 {
            // A slice would keep the whole body alive.
            piece = Bytes::copy_from_slice(&piece);
        }
        let Some(member) = ring.view.member(holder) else { return (holder, Ok(false)) };
        let deadline = self.host.after(self.membership.timing().exchange());
        let sent =
            self.send_dirty(member, ring.epoch(), DirtyAsk::Store(manifest.clone()), piece, deadline).await;
        (holder, sent.map(|(answer, _)| matches!(answer, DirtyAnswer::Done)))
    }

    pub(super) async fn serve_store(
        &self,
        writer: MemberId,
        epoch: Epoch,
        manifest: Arc<Manifest>,
        piece: Bytes,
    ) -> Result<(), Unavailable> {
        // Take the writer's view first. If that view lets this member in again, taking it drops all
        // pieces, and would drop this one after the writer had been told that it is stored.
        let caught_up =
            self.membership.wait_for(self.host.after(self.membership.timing().catch_up()), |state| {
                state.ring.epoch() >= epoch
            });
        caught_up.await.ok_or("the holder has not taken the view")?;
        let dirty = &self.host.memory.dirty;
        let stored = self.pieces.lock().store(writer, manifest, piece, dirty);
        if stored.is_err() || self.is_under_pressure() {
            self.flush_wanted.notify_one();
        }
        stored
    }

    /// Has `holders` drop pieces. A holder that is out of a settled view counts as having done so.
    pub(super) async fn release(
        self: &Arc<Self>,
        ring: &Ring,
        holders: &[MemberId],
        release: &Release,
    ) -> Result<(), Unavailable> {
        let deadline = self.host.after(self.membership.timing().exchange());
        let is_settled = self.membership.ring_state().is_some_and(|state| state.settled >= ring.epoch());
        let releases = holders.iter().map(|&holder| async move {
            match ring.view.member(holder) {
                Some(member) => self
                    .ask_dirty(member, ring.epoch(), DirtyAsk::Release(release.clone()), deadline)
                    .await
                    .map(drop),
                None if is_settled => Ok(()),
                None => Err("a holder has only just left the ring".into()),
            }
        });
        join_all(releases).await.into_iter().collect()
    }

    /// Frees superseded versions early. The home's last release makes up for any that fail.
    pub(super) fn release_in_background(
        self: &Arc<Self>,
        ring: Arc<Ring>,
        key: &ObjectKey,
        holders: Vec<MemberId>,
        orders: Range<Order>,
    ) {
        let (write_back, release) =
            (self.clone(), Release { key: key.clone(), orders, except: None, fences: Vec::new() });
        self.host.spawn(async move { drop(write_back.release(&ring, &holders, &release).await) });
    }
}

fn homes_in_zones_of(ring: &Ring, members: &[MemberId]) -> Vec<MemberId> {
    let zones = Vec::from_iter(members.iter().filter_map(|member| ring.view.zone_of(member.pod)));
    let is_there = |home: &MemberId| ring.view.zone_of(home.pod).is_some_and(|zone| zones.contains(&zone));
    ring.view.homes().map(|home| home.id).filter(is_there).collect()
}
