//! Works out the next view.

use std::time::Duration;

use coopcache_mesh::membership::Position;
use coopcache_mesh::spec::FaultTolerance;
use coopcache_mesh::view::{Epoch, Role, Seat, View};
use coopcache_mesh::{MemberId, Moment};

use super::fence::Fence;
use super::modes::{Modes, Progress};
use super::roll::Contact;
use super::{Ledger, MAX_MEMBERS, State};

/// Nobody joins while more seats than this wait for their views to finish.
const MAX_ENDED_SEATS: usize = 2048;
/// Former homes are remembered for this long, so that a member that was away can tell which keys moved.
const HISTORY_AGE: Duration = Duration::from_secs(300);
/// Each lookup of a tenure reads them all, so no more than this many are kept for their age alone.
const HISTORY_LENGTH: usize = 64;

impl State {
    /// What should be stored next, if anything.
    pub fn propose(&mut self, now: Moment) -> Option<Ledger> {
        self.tick(now);
        let lost = self.lost.take().filter(|(view, _)| {
            self.has_lost(Position { lineage: view.lineage, epoch: view.epoch, ..Position::default() })
        });
        let (view, Fence { settled, certain, .. }) = (&self.ledger.view, &self.fence);
        let epoch = view.epoch + 1;
        let is_clean = |it: &Contact| it.report.clean && it.position.settled == view.epoch;
        let drained =
            *settled == view.epoch && view.members.iter().all(|seat| self.roll.is(seat.id, is_clean));
        let modes =
            Modes::next(&self.ledger, &self.goal, Progress { settled: *settled == view.epoch, drained });
        let members = if modes.disbanded { Vec::new() } else { self.seating(epoch, now) };
        let is_gone = |member| self.roll.is(member, |it| it.gone.is_some());

        let changed = members != view.members || modes != Modes::unchanged(&self.ledger);
        let finished = *certain == view.epoch && !self.ledger.unfinished.is_empty();
        let unrecorded = |member| is_gone(member) && !self.ledger.gone.contains(&member);
        if !(changed
            || finished
            || lost.is_some()
            || self.ledger.ended.iter().any(|it| unrecorded(it.seat.id)))
        {
            return None;
        }
        let mut next = self.ledger.clone();
        next.finish(*settled, *certain);
        if let Some((view, finished)) = lost {
            next.recover(view, finished);
        } else if changed {
            next.succeed(epoch, members, modes.spec);
            next.reset_due = modes.reset_due;
            (next.view.delay_writes, next.view.disbanded) = (modes.delay_writes, modes.disbanded);
            if modes.reset {
                next.view.reset_at = epoch;
            }
            self.prune_history(&mut next.view, now);
        }
        next.gone = next.ended.iter().map(|ended| ended.seat.id).filter(|&member| is_gone(member)).collect();
        Some(next)
    }

    /// The seats that the view `epoch` should have.
    fn seating(&self, epoch: Epoch, now: Moment) -> Vec<Seat> {
        let (view, term, patience) = (&self.ledger.view, self.term(), self.patience());
        let backlog = self.ledger.ended.len().max(self.ledger.unfinished.len()) >= MAX_ENDED_SEATS;
        let mut room = if backlog { 0 } else { MAX_MEMBERS.saturating_sub(view.members.len()) };
        let writes_back = view.spec.fault_tolerance != FaultTolerance::WriteThrough;
        let seat_of = |(member, contact): (MemberId, &Contact)| {
            let held = view.seat(member);
            if contact.gone.is_some() {
                return None;
            }
            if !contact.heard_within(if held.is_some() { patience } else { term }, now) {
                return held.filter(|_| now.since(self.listening_since) <= patience).cloned();
            }
            let wish = contact.wish.as_ref()?;
            // As a home, one that its peers cannot reach would leave its keys unwritable. Under
            // write-back every census waits for clients too, so it must go. That is the loss of
            // a node, and parity covers only one.
            let unreachable = contact.is_unreachable(term, now);
            if unreachable && writes_back && (held.is_none() || self.roll.count_shunned() == 1) {
                return None;
            }
            let role = if unreachable { Role::Client } else { wish.role };
            match held {
                Some(held) if held.role == role => return Some(held.clone()),
                Some(_) => {}
                None => room = room.checked_sub(1)?,
            }
            Some(Seat { role, joined: held.map_or(epoch, |seat| seat.joined), since: epoch, ..wish.clone() })
        };
        self.roll.iter().filter_map(seat_of).collect()
    }

    fn prune_history(&self, view: &mut View, now: Moment) {
        let excess = view.former_homes.len().saturating_sub(HISTORY_LENGTH);
        let is_old = |until| self.removals.get(&until).is_some_and(|&seen| now.since(seen) > HISTORY_AGE);
        let prunable = view.former_homes.iter().enumerate().take_while(|(index, home)| {
            home.until <= self.fence.certain && (*index < excess || is_old(home.until))
        });
        if let Some(history_from) = prunable.last().map(|(_, home)| home.until) {
            view.history_from = history_from;
            view.former_homes.retain(|home| home.until > history_from);
        }
    }
}
