//! The coordinator's decisions, with no clock, no store and no network.
//!
//! A `Coordinator` feeds it heartbeats and calls [`State::tick`]. What [`State::propose`] returns takes
//! effect only when the coordinator has stored it and handed it back to [`State::commit`].

mod disks;
mod features;
mod members;
mod modes;
mod proposal;
mod stored;
#[cfg(test)]
mod tests;
mod watermarks;
mod zones;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use coopcache_mesh::counters::Counter;
use coopcache_mesh::feature::Catalogue;
use coopcache_mesh::membership::{CoordinatorAnswer, Heartbeat, MAX_SUSPECTS, News, Position};
use coopcache_mesh::view::{Epoch, MemberInfo, View};
use coopcache_mesh::{MemberId, Moment, PodId};

use self::members::{MemberState, MemberTable};
pub(crate) use self::modes::Desired;
pub(crate) use self::stored::StoredState;
use self::watermarks::Watermarks;
use crate::Snapshot;
use crate::counters::Counters;

/// The most members of one ring. With the limits below, it keeps the stored state near 1 MiB.
pub const MAX_MEMBERS: usize = 2048;
/// The most bytes in a member's address, and in its node's name.
const MAX_NAME: usize = 261;
const MAX_REPORT: usize = 16 << 10;

pub(crate) struct State {
    pub desired: Desired,
    pub pod_names: BTreeMap<PodId, String>,
    pub pod_zones: BTreeMap<PodId, Option<String>>,
    pub counters: Arc<Counters>,
    catalogue: Catalogue,
    one_machine: bool,
    stored: StoredState,
    /// The newest view as it is sent.
    json: Arc<str>,
    table: MemberTable,
    watermarks: Watermarks,
    /// A member's silence counts only from here. Before, the coordinator itself was paused, was cut
    /// off from most members, or had not started.
    listening_since: Moment,
    last_tick: Moment,
    /// The members that the others are asked to probe.
    suspects: Vec<MemberInfo>,
    /// When each view that removed a home was first seen.
    removals: BTreeMap<Epoch, Moment>,
    /// A view that the store has lost, and whether all views before it are finished.
    lost: Option<(View, bool)>,
}

impl State {
    pub fn new(
        stored: StoredState,
        desired: Desired,
        catalogue: Catalogue,
        one_machine: bool,
        now: Moment,
    ) -> Self {
        let mut state = Self {
            desired,
            pod_names: BTreeMap::new(),
            pod_zones: BTreeMap::new(),
            counters: Arc::default(),
            catalogue,
            one_machine,
            stored: stored.clone(),
            json: Arc::default(),
            table: MemberTable::default(),
            watermarks: Watermarks::default(),
            listening_since: now,
            last_tick: now,
            suspects: Vec::new(),
            removals: BTreeMap::new(),
            lost: None,
        };
        state.commit(stored, now);
        state
    }

    pub fn term(&self) -> Duration {
        self.stored.view.spec.lease_term()
    }

    pub fn position(&self) -> Position {
        let view = &self.stored.view;
        Position {
            lineage: view.lineage,
            epoch: view.epoch,
            settled: self.watermarks.settled,
            certain: self.watermarks.certain,
        }
    }

    /// Notes a heartbeat. `Ok(true)` if it may change a view or a watermark.
    pub fn handle_heartbeat(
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
        if self.table.incarnations(from).next_back().is_some_and(|newest| newest > from) {
            return Err(CoordinatorAnswer::Refused("a newer process of the same pod has joined".into()));
        }
        let view = &self.stored.view;
        if view.members.len() >= MAX_MEMBERS && self.table.incarnations(from).next().is_none() {
            return Err(CoordinatorAnswer::Refused(format!("the ring has its most members, {MAX_MEMBERS}")));
        }
        let counters = self.counters.clone();
        let older = self.table.incarnations(from).filter(|&older| older < from);
        let mut gone: Vec<_> = older.map(|older| (older, &counters.restarted)).collect();
        if self.one_machine {
            gone.extend(heartbeat.refused.iter().map(|&peer| (peer, &counters.port_refused)));
        }
        if heartbeat.role.is_none() {
            gone.push((from, &counters.goodbye));
        }
        if heartbeat.position.lineage == view.lineage {
            let Position { epoch, settled, certain, .. } = heartbeat.position;
            self.watermarks.raise(settled.min(epoch), certain);
        }
        let mut awaited = self.table.handle_heartbeat(from, heartbeat, view, self.catalogue, now);
        for (member, cause) in gone {
            awaited |= self.mark_gone(member, cause, now);
        }
        // It cannot follow the ring until it is let in, which must not count as silence.
        if self.is_joining(from) && !self.may_join(from) {
            self.table.mark_heard(from, now);
        }
        Ok(awaited)
    }

    /// True if that is news.
    pub fn mark_gone(&mut self, member: MemberId, cause: &Counter, now: Moment) -> bool {
        let news = self.table.mark_gone(member, now);
        cause.add(news.into());
        news
    }

    /// Whether a member is at a view that this coordinator should have stored and has not.
    pub fn has_lost(&self, theirs: Position) -> bool {
        let view = &self.stored.view;
        let recovered = |(lineage, epoch)| lineage == theirs.lineage && epoch >= theirs.epoch;
        let foreign = theirs.lineage != view.lineage && !self.stored.recovered.is_some_and(recovered);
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
    pub fn renew(&self, member: MemberId, theirs: Position) -> CoordinatorAnswer {
        if let Some(feature) = self.feature_barring(member) {
            return CoordinatorAnswer::Refused(format!(
                "this release lacks the feature {feature:?}, and can join once the ring has withdrawn it"
            ));
        }
        CoordinatorAnswer::Renewed { news: self.news_for(theirs), suspects: self.suspects.clone() }
    }

    /// The member has asked to join, and is not in the view yet.
    pub fn is_joining(&self, member: MemberId) -> bool {
        let view = &self.stored.view;
        !view.disbanded && view.member(member).is_none() && self.table.is(member, |it| it.gone.is_none())
    }

    /// Lets time pass. Returns when to call again at the latest.
    pub fn tick(&mut self, now: Moment) -> Moment {
        let (term, view) = (self.term(), &self.stored.view);
        if now.since(self.last_tick) > term / 2 || !self.table.hears_half(view, now) {
            self.listening_since = now;
        }
        self.last_tick = now;
        let complained_of = self.table.count_complaints(view, now);
        let known: BTreeSet<MemberId> = self.stored.all_members().map(|info| info.id).collect();
        self.table.forget(term.saturating_mul(10), now, |member| known.contains(&member));
        let next = self.watermarks.advance(&self.stored, &self.table, &self.counters, now);

        // A probe of a silent member tells the coordinator something only if a refusal is proof.
        let overdue = self.awaited(term / 2, now).filter(|_| self.one_machine);
        let suspects: BTreeMap<_, _> =
            complained_of.iter().chain(overdue).map(|info| (info.id, info)).collect();
        self.suspects = suspects.into_values().take(MAX_SUSPECTS).cloned().collect();
        next.min(now + term / 6)
    }

    /// The members of the views that have not retired.
    fn unretired(&self) -> impl Iterator<Item = &MemberInfo> {
        let ended = self.stored.ended.iter().filter(|ended| ended.until > self.watermarks.settled);
        self.stored.view.members.iter().chain(ended.map(|ended| &ended.info))
    }

    /// Those of them that have been silent for `span`.
    fn awaited(&self, span: Duration, now: Moment) -> impl Iterator<Item = &MemberInfo> {
        let silent = move |it: &MemberState| it.gone.is_none() && !it.heard_within(span, now);
        self.unretired().filter(move |info| self.table.is(info.id, silent))
    }

    /// How long a member may go unheard and stay in the view.
    fn silence_limit(&self) -> Duration {
        self.term().saturating_mul(3) / 2
    }

    /// Puts into force a state that has been stored.
    pub fn commit(&mut self, stored: StoredState, now: Moment) {
        let before = std::mem::replace(&mut self.stored, stored);
        let stored = &self.stored;
        self.json = serde_json::to_string(&stored.view).unwrap_or_default().into();
        self.watermarks.raise(stored.settled, stored.certain());
        stored.all_members().for_each(|info| self.table.expect(info.id));
        for &member in &stored.gone {
            self.table.mark_gone(member, now);
        }
        for home in &stored.view.former_homes {
            self.removals.entry(home.until).or_insert(now);
        }
        self.removals = self.removals.split_off(&stored.view.history_from);
        // Members keep the old pace of heartbeats until they have taken the view.
        if stored.view.spec.lease_term() < before.view.spec.lease_term() {
            self.listening_since = now;
        }
        if stored.view.epoch != before.view.epoch {
            self.describe_change(&before);
        }
        self.tick(now);
    }

    fn describe_change(&self, before: &StoredState) {
        let (view, counters) = (&self.stored.view, &self.counters);
        tracing::info!(epoch = view.epoch, members = view.members.len(), "announcing a view");
        if (&view.features, &view.held_back) != (&before.view.features, &before.view.held_back) {
            tracing::info!(in_force = ?view.features, held_back = ?view.held_back, "the features have changed");
        }
        counters.views.bump();
        counters.resets.add((view.reset_at == view.epoch).into());
        counters.drains.add((before.view.delay_writes && view.is_draining()).into());
        if self.stored.recovered != before.recovered {
            tracing::warn!("the store had lost the ring's view; recovered it from a member");
            return counters.recoveries.bump();
        }
        for old in &before.view.members {
            let Some(state) = self.table.get(old.id).filter(|it| it.gone.is_none()) else { continue };
            let role = view.member(old.id).map(|info| info.role);
            if role == Some(old.role) || view.disbanded {
                continue;
            }
            if state.is_unreachable(self.term(), self.last_tick) {
                tracing::warn!(member = %old.id, address = ?old.address, "its peers cannot reach this member");
                counters.demotions.bump();
            } else if role.is_none() {
                tracing::warn!(member = %old.id, address = ?old.address, "removing a silent member");
                counters.silent.bump();
            }
        }
    }

    pub fn known_members(&self) -> Vec<MemberId> {
        let members = self.stored.all_members().map(|info| info.id);
        let members: BTreeSet<_> =
            members.filter(|&member| self.table.is(member, |it| it.gone.is_none())).collect();
        members.into_iter().collect()
    }

    pub fn snapshot(&self, now: Moment) -> Snapshot {
        let (view, silence_limit) = (&self.stored.view, self.silence_limit());
        let heard = || self.table.iter().filter(|(_, state)| state.heard_within(silence_limit, now));
        let waiting_on: BTreeSet<_> = self.awaited(silence_limit, now).map(|info| info.id).collect();
        let told =
            self.watermarks.settled == view.epoch && heard().all(|(_, it)| it.position.settled == view.epoch);
        Snapshot {
            view: view.clone(),
            settled: self.watermarks.settled,
            reports: heard().map(|(member, state)| (member, state.report.clone())).collect(),
            waiting_on: waiting_on.into_iter().collect(),
            disbanded: view.disbanded && told,
        }
    }
}
