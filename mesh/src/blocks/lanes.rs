//! Sorts blocks into the store's lanes by their rules, and keeps each rule within its quota.

use super::block::BlockInfo;
use super::cache::Cache;
use super::placement::Arrival;
use super::store::{Lane, Rank};
use crate::KeyHash;
use crate::disk::Allotment;

impl Cache {
    /// Follows the view's rules. True if they ask anything new of this member.
    pub(super) fn take_allotments(&mut self, new: &[Allotment]) -> bool {
        let state = &mut self.state;
        let old = state.allotments.all().to_vec();
        state.labels.take_epoch(state.ring.epoch());
        if old.iter().map(|it| it.rule).ne(new.iter().map(|it| it.rule)) {
            let edition = state.labels.begin_edition(state.ring.epoch());
            state.store.index().set_edition(if new.is_empty() { 0 } else { edition });
        }
        if !state.allotments.replace(new) {
            return false;
        }
        for Allotment { rule, .. } in old {
            let (lane, terms) = (Lane::Pinned(rule), self.state.allotments.pinned(Some(rule)));
            while !terms.is_some_and(|terms| terms.allows(self.state.store.bytes_in_lane(lane)))
                && let Some(oldest) = self.oldest_pin(|other| other == lane)
            {
                self.note_overflow(&oldest);
                self.unpin(&oldest);
            }
        }
        true
    }

    /// The lane for a block that is not pinned at present.
    pub(super) fn choose_lane(&mut self, info: &BlockInfo) -> Lane {
        match self.pin_terms(info) {
            Some(terms) if self.make_room_for_pin(&terms, info) => Lane::Pinned(terms.rule),
            _ => self.unpinned_lane(info),
        }
    }

    pub(super) fn unpinned_lane(&self, info: &BlockInfo) -> Lane {
        match self.state.allotments.get(info.label.rule) {
            Some(Allotment { rule, quota: Some(_), .. }) => Lane::Limited(rule),
            _ => Lane::Common,
        }
    }

    /// A block's place in its lane.
    pub(super) fn rank(&self, info: &BlockInfo) -> Rank {
        match info.lane {
            Lane::Pinned(_) => Rank { queue: 0, order: info.used_at },
            _ => self.policy.rank(&self.state, info),
        }
    }

    pub(super) fn move_to(&mut self, lane: Lane, info: &BlockInfo) {
        if lane != info.lane {
            self.state.store.reorder(info.point, lane, self.rank(&BlockInfo { lane, ..*info }));
        }
    }

    /// Puts a block in the lane that its label and the view call for. Its rule's quota may then evict it.
    pub(super) fn change_lane(&mut self, point: KeyHash) {
        let Some(info) = self.state.store.info(point) else { return };
        if self.pin_terms(&info).is_none_or(|terms| info.lane != Lane::Pinned(terms.rule)) {
            // A pin of another rule must not count against its own admission.
            self.unpin(&info);
            let info = BlockInfo { lane: self.unpinned_lane(&info), ..info };
            let lane = self.choose_lane(&info);
            self.move_to(lane, &info);
        }
        self.make_room_in_quota(&info, 0, Arrival::Offered);
    }

    /// Evicts blocks of the same rule as `info` until it may take `needed` bytes more. False if it never may.
    pub(super) fn make_room_in_quota(&mut self, info: &BlockInfo, needed: u64, arrival: Arrival) -> bool {
        let Some(allotment) = self.state.allotments.get(info.label.rule) else { return true };
        let (limited, pinned) = (Lane::Limited(allotment.rule), Lane::Pinned(allotment.rule));
        loop {
            let [evictable, pinned] = [limited, pinned].map(|lane| self.state.store.bytes_in_lane(lane));
            if !allotment.allows(pinned + needed) {
                return false;
            }
            if allotment.allows(pinned + evictable + needed) {
                return true;
            }
            self.evict_one(|lane| lane == limited, arrival);
        }
    }
}
