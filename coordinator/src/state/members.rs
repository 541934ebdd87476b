//! What the coordinator has heard of each member. None of it is stored: a new leader hears it again.

use std::collections::BTreeMap;
use std::time::Duration;

use coopcache_mesh::feature::{Catalogue, Release};
use coopcache_mesh::membership::{Heartbeat, MAX_SUSPECTS, Position, Report};
use coopcache_mesh::view::{Epoch, MemberInfo, View};
use coopcache_mesh::{MemberId, Moment};

use super::features::understood;

#[derive(Default)]
pub(crate) struct MemberState {
    sequence: u64,
    /// The address, memory and role that it asks to have in the view.
    pub requested: Option<MemberInfo>,
    /// Its last heartbeat that showed it to be following the ring.
    pub heard: Option<Moment>,
    /// Its position, if that is in this lineage.
    pub position: Position,
    pub report: Report,
    /// `None` until its first heartbeat.
    pub release: Option<Release>,
    /// The peers that it cannot reach.
    unreachable: Vec<MemberId>,
    /// When it said goodbye or was proved dead.
    pub gone: Option<Moment>,
    /// Since when most members have failed to reach it.
    unreachable_since: Option<Moment>,
}

impl MemberState {
    pub fn heard_within(&self, span: Duration, now: Moment) -> bool {
        self.gone.is_none() && self.heard.is_some_and(|heard| now.since(heard) <= span)
    }

    /// It will never again hold or renew a lease for the view `epoch`.
    pub fn has_left(&self, epoch: Epoch) -> bool {
        self.gone.is_some() || self.position.epoch > epoch
    }

    /// No write that it cleared under the view `epoch` can still commit.
    pub fn is_quiet_after(&self, epoch: Epoch) -> bool {
        self.report.quiet.min(self.position.epoch) > epoch
    }

    /// Most members have failed to reach it for a whole term.
    pub fn is_unreachable(&self, term: Duration, now: Moment) -> bool {
        self.unreachable_since.is_some_and(|since| now.since(since) >= term)
    }
}

#[derive(Default)]
pub(crate) struct MemberTable {
    entries: BTreeMap<MemberId, MemberState>,
}

impl MemberTable {
    pub fn get(&self, member: MemberId) -> Option<&MemberState> {
        self.entries.get(&member)
    }

    pub fn is(&self, member: MemberId, test: impl FnOnce(&MemberState) -> bool) -> bool {
        self.get(member).is_some_and(test)
    }

    pub fn iter(&self) -> impl Iterator<Item = (MemberId, &MemberState)> {
        self.entries.iter().map(|(&member, state)| (member, state))
    }

    /// Makes sure of an entry for a member that a stored view names.
    pub fn expect(&mut self, member: MemberId) {
        self.entries.entry(member).or_default();
    }

    pub fn mark_heard(&mut self, member: MemberId, now: Moment) {
        self.entries.entry(member).or_default().heard = Some(now);
    }

    /// True if that is news.
    pub fn mark_gone(&mut self, member: MemberId, now: Moment) -> bool {
        let state = self.entries.get_mut(&member).filter(|state| state.gone.is_none());
        state.map(|state| state.gone = Some(now)).is_some()
    }

    /// The processes that have run in `member`'s pod, oldest first.
    pub fn incarnations(&self, member: MemberId) -> impl DoubleEndedIterator<Item = MemberId> {
        let at = |incarnation| MemberId { incarnation, ..member };
        self.entries.range(at(0)..=at(u64::MAX)).map(|(&member, _)| member)
    }

    /// Notes a heartbeat. True if it says something that the ring may be waiting for.
    pub fn handle_heartbeat(
        &mut self,
        id: MemberId,
        heartbeat: Heartbeat,
        view: &View,
        catalogue: Catalogue,
        now: Moment,
    ) -> bool {
        let state = self.entries.entry(id).or_default();
        if heartbeat.sequence <= state.sequence {
            return false;
        }
        let Heartbeat { sequence, position, role, address, node, memory, report, mut unreachable, .. } =
            heartbeat;
        let position = if position.lineage == view.lineage { position } else { Position::default() };
        let report: Report = serde_json::from_str(&report).unwrap_or_default();
        state.release.get_or_insert_with(|| understood(report.release.clone(), catalogue));
        let requested = role.map(|role| MemberInfo { id, address, node, memory, role, joined: 0, since: 0 });
        let awaited = (position, report.quiet, report.clean, &requested)
            != (state.position, state.report.quiet, state.report.clean, &state.requested);
        // One that we can hear but that cannot hear us stays behind, and counts as silent.
        if state.heard.is_none() || position.epoch == view.epoch || position.epoch > state.position.epoch {
            state.heard = Some(now);
        }
        unreachable.truncate(MAX_SUSPECTS);
        (state.sequence, state.position, state.report) = (sequence, position, report);
        (state.requested, state.unreachable) = (requested, unreachable);
        awaited
    }

    /// Whether half of the view's homes are heard from or gone. If not, the fault may well be on
    /// this side, and a view without the others could not settle anyway.
    pub fn hears_half(&self, view: &View, now: Moment) -> bool {
        let term = view.spec.lease_term();
        let present =
            |info: &&MemberInfo| self.is(info.id, |it| it.gone.is_some() || it.heard_within(term, now));
        view.homes().filter(present).count() * 2 >= view.homes().count()
    }

    /// Counts, for each member, how many in the view cannot reach it. Returns those that any cannot.
    pub fn count_complaints(&mut self, view: &View, now: Moment) -> Vec<MemberInfo> {
        let (mut complaints, mut reporters) = (BTreeMap::<MemberId, usize>::new(), 0);
        for state in view.members.iter().filter_map(|info| self.entries.get(&info.id)) {
            if state.heard_within(view.spec.lease_term(), now) {
                reporters += 1;
                state.unreachable.iter().for_each(|&peer| *complaints.entry(peer).or_default() += 1);
            }
        }
        for (member, state) in &mut self.entries {
            // One complaint alone does not say which of the two is at fault.
            let by_most = complaints.get(member).is_some_and(|&count| count >= 2 && count * 2 > reporters);
            state.unreachable_since = by_most.then(|| state.unreachable_since.unwrap_or(now));
        }
        let heard = |member| self.get(member).filter(|it| it.heard_within(view.spec.lease_term(), now));
        complaints.into_keys().filter_map(|member| heard(member)?.requested.clone()).collect()
    }

    /// Whether `member` is the only one that most of the others fail to reach. When all have lost each
    /// other, one is found out a round of probes before the rest, so other complaints get time to grow.
    pub fn is_only_unreachable(&self, member: MemberId, term: Duration, now: Moment) -> bool {
        let others = || self.iter().filter(|&(other, state)| other != member && state.gone.is_none());
        let complains = |state: &MemberState| {
            state.heard_within(term, now) && state.unreachable.iter().any(|&peer| peer != member)
        };
        let wait = if others().any(|(_, state)| complains(state)) { term * 4 } else { term };
        self.is(member, |state| state.is_unreachable(wait, now))
            && others().all(|(_, state)| state.unreachable_since.is_none())
    }

    /// Drops those that are not `needed` and have been gone or silent for `span`.
    pub fn forget(&mut self, span: Duration, now: Moment, needed: impl Fn(MemberId) -> bool) {
        self.entries.retain(|&member, state| {
            state.gone.or(state.heard).is_some_and(|last| now.since(last) < span) || needed(member)
        });
    }
}
