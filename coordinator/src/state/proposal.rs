//! Works out the next view.

use std::sync::Arc;
use std::time::Duration;

use coopcache_mesh::membership::Position;
use coopcache_mesh::spec::FaultTolerance;
use coopcache_mesh::view::{Epoch, MemberInfo, Role, View};
use coopcache_mesh::{MemberId, Moment};

use super::members::MemberState;
use super::modes::{Desired, Modes, Progress};
use super::watermarks::Watermarks;
use super::{MAX_MEMBERS, State, StoredState};

/// Nobody joins while more ended memberships than this wait for their views to finish.
const MAX_ENDED: usize = 2048;
/// Former homes are remembered for this long, so that a member that was away can tell which keys moved.
const HISTORY_AGE: Duration = Duration::from_secs(300);
/// A member reads them all to learn since when it has been home to a key, so few are kept.
const HISTORY_LENGTH: usize = 64;

impl State {
    /// What should be stored next, if anything.
    pub fn propose(&mut self, now: Moment) -> Option<StoredState> {
        self.tick(now);
        let lost = self.lost.take().filter(|(view, _)| {
            self.has_lost(Position { lineage: view.lineage, epoch: view.epoch, ..Position::default() })
        });
        let (view, Watermarks { settled, certain, .. }) = (&self.stored.view, &self.watermarks);
        let epoch = view.epoch + 1;
        let is_clean = |it: &MemberState| it.report.clean && it.position.settled == view.epoch;
        let drained =
            *settled == view.epoch && view.members.iter().all(|info| self.table.is(info.id, is_clean));
        let usable = self.usable_features(now);
        let spec = Arc::new(self.catalogue.restrict(&self.desired.spec, &usable));
        let progress =
            Progress { settled: *settled == view.epoch, drained, rolled_back: self.has_unknown_features() };
        let modes = Modes::next(&self.stored, &Desired { spec, ..self.desired }, progress);
        let members = if modes.disbanded { Vec::new() } else { self.next_members(epoch, now) };
        let compatibility = self.compatibility(&members, &modes.spec, &usable);
        let is_gone = |member| self.table.is(member, |it| it.gone.is_some());

        let changed = members != view.members
            || modes != Modes::unchanged(&self.stored)
            || compatibility.differs_from(view);
        let finished = *certain == view.epoch && !self.stored.unfinished.is_empty();
        let unrecorded = |member| is_gone(member) && !self.stored.gone.contains(&member);
        if !(changed
            || finished
            || lost.is_some()
            || self.stored.ended.iter().any(|it| unrecorded(it.info.id)))
        {
            return None;
        }
        let mut next = self.stored.clone();
        next.finish(*settled, *certain);
        if let Some((view, finished)) = lost {
            next.recover(view, finished);
        } else if changed {
            next.succeed(epoch, members, modes.spec);
            compatibility.write_to(&mut next.view);
            next.note_withdrawn(&view.features);
            next.reset_due = modes.reset_due;
            (next.view.delay_writes, next.view.disbanded) = (modes.delay_writes, modes.disbanded);
            if modes.reset {
                next.view.reset_at = epoch;
            }
            self.prune_history(&mut next.view, now);
        }
        next.gone = next.ended.iter().map(|ended| ended.info.id).filter(|&member| is_gone(member)).collect();
        Some(next)
    }

    /// The members that the view `epoch` should have.
    fn next_members(&self, epoch: Epoch, now: Moment) -> Vec<MemberInfo> {
        let (view, term, silence_limit) = (&self.stored.view, self.term(), self.silence_limit());
        let backlog = self.stored.ended.len().max(self.stored.unfinished.len()) >= MAX_ENDED;
        let mut room = if backlog { 0 } else { MAX_MEMBERS.saturating_sub(view.members.len()) };
        let writes_back = view.spec.fault_tolerance != FaultTolerance::WriteThrough;
        let info_of = |(member, state): (MemberId, &MemberState)| {
            let held = view.member(member);
            if state.gone.is_some() || (held.is_none() && !self.may_join(member)) {
                return None;
            }
            if !state.heard_within(if held.is_some() { silence_limit } else { term }, now) {
                return held.filter(|_| now.since(self.listening_since) <= silence_limit).cloned();
            }
            let requested = state.requested.as_ref()?;
            // As a home, one that its peers cannot reach would leave its keys unwritable. Under
            // write-back a new home asks every member for dirty keys, clients too, so it must leave
            // the view. That loses its dirty data, and parity covers the loss of only one node.
            let unreachable = state.is_unreachable(term, now);
            if unreachable
                && writes_back
                && (held.is_none() || self.table.is_only_unreachable(member, term, now))
            {
                return None;
            }
            let role = if unreachable { Role::Client } else { requested.role };
            match held {
                Some(held) if held.role == role => return Some(held.clone()),
                Some(_) => {}
                None => room = room.checked_sub(1)?,
            }
            Some(MemberInfo {
                role,
                joined: held.map_or(epoch, |info| info.joined),
                since: epoch,
                ..requested.clone()
            })
        };
        self.table.iter().filter_map(info_of).collect()
    }

    fn prune_history(&self, view: &mut View, now: Moment) {
        let excess = view.former_homes.len().saturating_sub(HISTORY_LENGTH);
        let is_old = |until| self.removals.get(&until).is_some_and(|&seen| now.since(seen) > HISTORY_AGE);
        let prunable = view.former_homes.iter().enumerate().take_while(|(index, home)| {
            home.until <= self.watermarks.certain && (*index < excess || is_old(home.until))
        });
        if let Some(history_from) = prunable.last().map(|(_, home)| home.until) {
            view.history_from = history_from;
            view.former_homes.retain(|home| home.until > history_from);
        }
    }
}
