//! The coordinator's decisions, with no clock, no store and no network.
//!
//! The engine feeds it heartbeats and calls [`State::tick`]. What [`State::propose`] returns takes
//! effect only when the engine has stored it and handed it back to [`State::commit`].

mod fence;
mod ledger;
mod modes;
mod proposal;
mod roll;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use coopcache_mesh::counters::Counter;
use coopcache_mesh::membership::{CoordinatorAnswer, Heartbeat, MAX_SUSPECTS, News, Position};
use coopcache_mesh::view::{Epoch, Seat, View};
use coopcache_mesh::{MemberId, Moment};

use self::fence::Fence;
pub(crate) use self::ledger::Ledger;
pub(crate) use self::modes::Goal;
use self::roll::{Contact, Roll};
use crate::Snapshot;
use crate::counters::Counters;

/// The most members of one ring. With the limits below, it keeps the stored state near 1 MiB.
pub const MAX_MEMBERS: usize = 2048;
/// The most bytes in a member's address, and in its node's name.
const MAX_NAME: usize = 261;
const MAX_REPORT: usize = 16 << 10;

pub(crate) struct State {
    pub goal: Goal,
    pub counters: Arc<Counters>,
    one_machine: bool,
    ledger: Ledger,
    /// The newest view as it is sent.
    json: Arc<str>,
    roll: Roll,
    fence: Fence,
    /// Silence counts only from here: the coordinator was away or deaf before.
    listening_since: Moment,
    last_tick: Moment,
    suspects: Vec<Seat>,
    /// When each view that removed a home was first seen.
    removals: BTreeMap<Epoch, Moment>,
    /// A view that the store has lost, and whether all views before it are finished.
    lost: Option<(View, bool)>,
}

impl State {
    pub fn new(ledger: Ledger, goal: Goal, one_machine: bool, now: Moment) -> Self {
        let mut state = Self {
            goal,
            counters: Arc::default(),
            one_machine,
            ledger: ledger.clone(),
            json: Arc::default(),
            roll: Roll::default(),
            fence: Fence::default(),
            listening_since: now,
            last_tick: now,
            suspects: Vec::new(),
            removals: BTreeMap::new(),
            lost: None,
        };
        state.commit(ledger, now);
        state
    }

    pub fn term(&self) -> Duration {
        self.ledger.view.spec.lease_term()
    }

    pub fn position(&self) -> Position {
        let view = &self.ledger.view;
        Position {
            lineage: view.lineage,
            epoch: view.epoch,
            settled: self.fence.settled,
            certain: self.fence.certain,
        }
    }

    /// Notes a heartbeat. `Ok(true)` if it may change a view or a watermark.
    pub fn hear(
        &mut self,
        from: MemberId,
        heartbeat: Heartbeat,
        now: Moment,
    ) -> Result<bool, CoordinatorAnswer> {
        if heartbeat.address.len().max(heartbeat.node.len()) > MAX_NAME || heartbeat.report.len() > MAX_REPORT
        {
            return Err(CoordinatorAnswer::Refused(format!(
                "an address or a node name may have {MAX_NAME} bytes, and a report {MAX_REPORT}"
            )));
        }
        if self.has_lost(heartbeat.position) {
            return Err(CoordinatorAnswer::ShowView);
        }
        if self.roll.incarnations(from).next_back().is_some_and(|newest| newest > from) {
            return Err(CoordinatorAnswer::Refused("a newer process of the same pod has joined".into()));
        }
        let view = &self.ledger.view;
        if view.members.len() >= MAX_MEMBERS && self.roll.incarnations(from).next().is_none() {
            return Err(CoordinatorAnswer::Refused(format!("the ring has its most members, {MAX_MEMBERS}")));
        }
        let counters = self.counters.clone();
        let older = self.roll.incarnations(from).filter(|&older| older < from);
        let mut gone: Vec<_> = older.map(|older| (older, &counters.restarted)).collect();
        if self.one_machine {
            gone.extend(heartbeat.refused.iter().map(|&peer| (peer, &counters.port_refused)));
        }
        if heartbeat.role.is_none() {
            gone.push((from, &counters.goodbye));
        }
        if heartbeat.position.lineage == view.lineage {
            let Position { epoch, settled, certain, .. } = heartbeat.position;
            self.fence.raise(settled.min(epoch), certain);
        }
        let mut awaited = self.roll.hear(from, heartbeat, view, now);
        for (member, cause) in gone {
            awaited |= self.mark_gone(member, cause, now);
        }
        Ok(awaited)
    }

    /// True if that is news.
    pub fn mark_gone(&mut self, member: MemberId, cause: &Counter, now: Moment) -> bool {
        let news = self.roll.mark_gone(member, now);
        cause.add(news.into());
        news
    }

    /// Whether a member is at a view that this coordinator should have stored and has not.
    pub fn has_lost(&self, theirs: Position) -> bool {
        let view = &self.ledger.view;
        let recovered = |(lineage, epoch)| lineage == theirs.lineage && epoch >= theirs.epoch;
        let foreign = theirs.lineage != view.lineage && !self.ledger.recovered.is_some_and(recovered);
        theirs.epoch > view.epoch || (theirs.epoch > 0 && foreign)
    }

    /// Takes a member's copy of a lost view.
    pub fn show(&mut self, news: &News) {
        let Position { lineage, epoch, certain, .. } = news.position;
        let view = news.view.as_ref().and_then(|json| serde_json::from_str::<View>(json).ok());
        if let Some(view) = view.filter(|view| (view.lineage, view.epoch) == (lineage, epoch))
            && self.has_lost(news.position)
            && epoch < Epoch::MAX / 2
            && self.lost.as_ref().is_none_or(|(lost, _)| lost.epoch < epoch)
        {
            self.lost = Some((view, certain == epoch));
        }
    }

    pub fn news_for(&self, theirs: Position) -> News {
        let position = self.position();
        News { position, view: (theirs.epoch < position.epoch).then(|| self.json.clone()) }
    }

    /// The answer to a heartbeat.
    pub fn renew(&self, theirs: Position) -> CoordinatorAnswer {
        CoordinatorAnswer::Renewed { news: self.news_for(theirs), suspects: self.suspects.clone() }
    }

    /// The member has asked for a seat, and the next view will give it one.
    pub fn is_joining(&self, member: MemberId) -> bool {
        let view = &self.ledger.view;
        !view.disbanded && view.seat(member).is_none() && self.roll.is(member, |it| it.gone.is_none())
    }

    /// Lets time pass. Returns when to call again at the latest.
    pub fn tick(&mut self, now: Moment) -> Moment {
        let (term, view) = (self.term(), &self.ledger.view);
        if now.since(self.last_tick) > term / 2 || !self.roll.hears_half(view, now) {
            self.listening_since = now;
        }
        self.last_tick = now;
        let complained_of = self.roll.weigh_complaints(view, now);
        let known: BTreeSet<MemberId> = self.ledger.seats().map(|seat| seat.id).collect();
        self.roll.forget(term.saturating_mul(10), now, |member| known.contains(&member));
        let next = self.fence.advance(&self.ledger, &self.roll, &self.counters, now);

        // A probe of a silent member tells the coordinator something only if a refusal is proof.
        let overdue = self.awaited(term / 2, now).filter(|_| self.one_machine);
        let suspects: BTreeMap<_, _> =
            complained_of.iter().chain(overdue).map(|seat| (seat.id, seat)).collect();
        self.suspects = suspects.into_values().take(MAX_SUSPECTS).cloned().collect();
        next.min(now + term / 6)
    }

    /// The seats, in views that have not retired, of members that have been silent for `span`.
    fn awaited(&self, span: Duration, now: Moment) -> impl Iterator<Item = &Seat> {
        let ended = self.ledger.ended.iter().filter(|ended| ended.until > self.fence.settled);
        let silent = move |it: &Contact| it.gone.is_none() && !it.heard_within(span, now);
        let seats = self.ledger.view.members.iter().chain(ended.map(|ended| &ended.seat));
        seats.filter(move |seat| self.roll.is(seat.id, silent))
    }

    /// How long a member may go unheard and keep its seat.
    fn patience(&self) -> Duration {
        self.term().saturating_mul(3) / 2
    }

    /// Puts into force a ledger that is in the store.
    pub fn commit(&mut self, ledger: Ledger, now: Moment) {
        let before = std::mem::replace(&mut self.ledger, ledger);
        let ledger = &self.ledger;
        self.json = serde_json::to_string(&ledger.view).unwrap_or_default().into();
        self.fence.raise(ledger.settled, ledger.certain());
        ledger.seats().for_each(|seat| self.roll.expect(seat.id));
        for &member in &ledger.gone {
            self.roll.mark_gone(member, now);
        }
        for home in &ledger.view.former_homes {
            self.removals.entry(home.until).or_insert(now);
        }
        self.removals = self.removals.split_off(&ledger.view.history_from);
        // Members keep the old pace of heartbeats until they have taken the view.
        if ledger.view.spec.lease_term() < before.view.spec.lease_term() {
            self.listening_since = now;
        }
        if ledger.view.epoch != before.view.epoch {
            self.describe_change(&before);
        }
        self.tick(now);
    }

    fn describe_change(&self, before: &Ledger) {
        let (view, counters) = (&self.ledger.view, &self.counters);
        tracing::info!(epoch = view.epoch, members = view.members.len(), "announcing a view");
        counters.views.bump();
        counters.resets.add((view.reset_at == view.epoch).into());
        counters.drains.add((before.view.delay_writes && view.is_draining()).into());
        if self.ledger.recovered != before.recovered {
            tracing::warn!("the store had lost the ring's view; recovered it from a member");
            return counters.recoveries.bump();
        }
        for old in &before.view.members {
            let Some(contact) = self.roll.get(old.id).filter(|it| it.gone.is_none()) else { continue };
            let role = view.seat(old.id).map(|seat| seat.role);
            if role == Some(old.role) || view.disbanded {
                continue;
            }
            if contact.is_unreachable(self.term(), self.last_tick) {
                tracing::warn!(member = %old.id, address = ?old.address, "its peers cannot reach this member");
                counters.demotions.bump();
            } else if role.is_none() {
                tracing::warn!(member = %old.id, address = ?old.address, "removing a silent member");
                counters.silent.bump();
            }
        }
    }

    pub fn known_members(&self) -> Vec<MemberId> {
        let members = self.ledger.seats().map(|seat| seat.id);
        let members: BTreeSet<_> =
            members.filter(|&member| self.roll.is(member, |it| it.gone.is_none())).collect();
        members.into_iter().collect()
    }

    pub fn snapshot(&self, now: Moment) -> Snapshot {
        let (view, patience) = (&self.ledger.view, self.patience());
        let heard = || self.roll.iter().filter(|(_, contact)| contact.heard_within(patience, now));
        let waiting_on: BTreeSet<_> = self.awaited(patience, now).map(|seat| seat.id).collect();
        let told =
            self.fence.settled == view.epoch && heard().all(|(_, it)| it.position.settled == view.epoch);
        Snapshot {
            view: view.clone(),
            settled: self.fence.settled,
            reports: heard().map(|(member, contact)| (member, contact.report.clone())).collect(),
            waiting_on: waiting_on.into_iter().collect(),
            disbanded: view.disbanded && told,
        }
    }
}
