//! A member's view, lease and watermarks, and the rules by which they change.

use std::sync::Arc;

use super::{News, Position};
use crate::ring::Ring;
use crate::view::Epoch;
use crate::{MemberId, Moment};

/// Another name for [`RingState`].
pub type Standing = RingState;

/// What this member knows of the ring, and so what it may do at present.
#[derive(Clone, Debug)]
pub struct RingState {
    /// The view that it has taken.
    pub ring: Arc<Ring>,
    /// The end of its ring lease. Until then, no member's `settled` passes the view above.
    /// `Moment::ZERO` if the view does not include it.
    pub lease_until: Moment,
    /// Every member of every view before this one has taken this one or a newer, or is dead, or has
    /// lost its ring lease. A home accepts writes to the keys that it has had since this view or earlier.
    pub settled: Epoch,
    /// No write that was sent under a view before this one can still commit. A home caches the
    /// records of keys that it has had since this view or earlier. Never above `settled`.
    pub certain: Epoch,
}

impl RingState {
    pub fn position(&self) -> Position {
        let view = &self.ring.view;
        Position { lineage: view.lineage, epoch: view.epoch, settled: self.settled, certain: self.certain }
    }
}

/// A state, with what it takes to work out the next one.
#[derive(Clone)]
pub(super) struct CurrentView {
    pub state: RingState,
    /// The view as the coordinator wrote it, with any fields that this release does not know.
    json: Arc<str>,
    /// When the lease was asked for.
    asked: Moment,
}

impl CurrentView {
    /// The state after taking `ring`.
    ///
    /// A lease carries over to a view that includes its holder: the coordinator waits out the leases
    /// of each view before it settles any later one. If the new view shortens the term, the lease is cut
    /// to that, because the coordinator may wait no longer.
    pub fn taking(before: Option<&Self>, me: MemberId, ring: Arc<Ring>, json: Arc<str>) -> Self {
        let state = RingState { ring, lease_until: Moment::ZERO, settled: 0, certain: 0 };
        let mut current = Self { state, json, asked: Moment::ZERO };
        let view = &current.state.ring.view;
        if let Some(before) = before.filter(|before| before.state.ring.view.lineage == view.lineage) {
            if view.member(me).is_some() {
                current.asked = before.asked;
                current.state.lease_until =
                    before.state.lease_until.min(before.asked + view.spec.lease_term());
            }
            current.raise(before.state.position());
        }
        current
    }

    /// Takes on watermarks. They state facts that stay true, so anyone may pass them on.
    pub fn raise(&mut self, to: Position) {
        let state = &mut self.state;
        if to.lineage == state.ring.view.lineage {
            state.settled = state.settled.max(to.settled.min(state.ring.epoch()));
            state.certain = state.certain.max(to.certain.min(state.settled));
        }
    }

    /// Takes a lease that was granted for the view at `granted`, if that is still the view.
    pub fn renew(&mut self, me: MemberId, granted: Position, asked: Moment) -> bool {
        let view = &self.state.ring.view;
        let valid =
            (granted.lineage, granted.epoch) == (view.lineage, view.epoch) && view.member(me).is_some();
        if valid && asked >= self.asked {
            self.asked = asked;
            self.state.lease_until = asked + view.spec.lease_term();
        }
        valid
    }

    /// What to tell a peer that is at `theirs`.
    pub fn news_for(&self, theirs: Position) -> News {
        let position = self.state.position();
        News { position, view: (theirs.epoch < position.epoch).then(|| self.json.clone()) }
    }
}
