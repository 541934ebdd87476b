//! A member's view, lease and watermarks, and the rules by which they change.

use std::sync::Arc;

use super::{News, Position};
use crate::ring::Ring;
use crate::view::Epoch;
use crate::{MemberId, Moment};

/// What this member may do at present.
#[derive(Clone, Debug)]
pub struct Standing {
    /// The view that it has taken.
    pub ring: Arc<Ring>,
    /// The end of its ring lease. Until then, no member's `settled` passes the view above.
    /// `Moment::ZERO` if the view does not seat it.
    pub lease_until: Moment,
    /// Every member of every view before this one has taken this one or a newer, or is dead, or has
    /// lost its ring lease. A home accepts writes to the keys whose tenure began no later.
    pub settled: Epoch,
    /// No write that was cleared under a view before this one can still commit. A home caches the
    /// records of keys whose tenure began no later. Never above `settled`.
    pub certain: Epoch,
}

impl Standing {
    pub fn position(&self) -> Position {
        let view = &self.ring.view;
        Position { lineage: view.lineage, epoch: view.epoch, settled: self.settled, certain: self.certain }
    }
}

/// A standing, with what it takes to work out the next one.
#[derive(Clone)]
pub(super) struct CurrentView {
    pub standing: Standing,
    /// The view as the coordinator wrote it, with any fields that this release does not know.
    json: Arc<str>,
    /// When the lease was asked for.
    asked: Moment,
}

impl CurrentView {
    /// The state after taking `ring`.
    ///
    /// A lease carries over to a view that seats its holder, since views retire in order. It is cut
    /// to the new term, because that may be all that the coordinator waits for.
    pub fn taking(before: Option<&Self>, me: MemberId, ring: Arc<Ring>, json: Arc<str>) -> Self {
        let standing = Standing { ring, lease_until: Moment::ZERO, settled: 0, certain: 0 };
        let mut current = Self { standing, json, asked: Moment::ZERO };
        let view = &current.standing.ring.view;
        if let Some(before) = before.filter(|before| before.standing.ring.view.lineage == view.lineage) {
            if view.seat(me).is_some() {
                current.asked = before.asked;
                current.standing.lease_until =
                    before.standing.lease_until.min(before.asked + view.spec.lease_term());
            }
            current.raise(before.standing.position());
        }
        current
    }

    /// Takes on watermarks. They state facts that stay true, so anyone may pass them on.
    pub fn raise(&mut self, to: Position) {
        let standing = &mut self.standing;
        if to.lineage == standing.ring.view.lineage {
            standing.settled = standing.settled.max(to.settled.min(standing.ring.epoch()));
            standing.certain = standing.certain.max(to.certain.min(standing.settled));
        }
    }

    /// Takes a lease that was granted for the view at `granted`, if that is still the view.
    pub fn renew(&mut self, me: MemberId, granted: Position, asked: Moment) -> bool {
        let view = &self.standing.ring.view;
        let valid = (granted.lineage, granted.epoch) == (view.lineage, view.epoch) && view.seat(me).is_some();
        if valid && asked >= self.asked {
            self.asked = asked;
            self.standing.lease_until = asked + view.spec.lease_term();
        }
        valid
    }

    /// What to tell a peer that is at `theirs`.
    pub fn news_for(&self, theirs: Position) -> News {
        let position = self.standing.position();
        News { position, view: (theirs.epoch < position.epoch).then(|| self.json.clone()) }
    }
}
