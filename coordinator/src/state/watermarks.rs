//! Retires old views, and so raises the two watermarks.
//!
//! A view has *retired* once nobody holds a ring lease for it, and has *finished* once no write that
//! began under it can still commit at the origin.
//!
//! A lease for a view comes from the coordinator, which grants them for the newest view only, or
//! from a majority of the view's homes, each of which stops when it takes a newer one. So once a
//! newer view is announced and half of the homes have left, the view is *fenced*: every lease for
//! it has been asked for already, and ends within a term. Leases carry over from view to view,
//! which is why no view counts as fenced before the one that it follows.

use std::collections::BTreeMap;

use coopcache_mesh::Moment;
use coopcache_mesh::view::{Epoch, MemberInfo, Role};

use super::members::MemberTable;
use super::stored::StoredState;
use crate::counters::Counters;

#[derive(Default)]
pub(crate) struct Watermarks {
    /// Every view before this one has retired.
    pub settled: Epoch,
    /// Every view before this one has finished.
    pub certain: Epoch,
    /// When each fenced view's leases end. A new leader starts these clocks again.
    leases_end: BTreeMap<Epoch, Moment>,
    /// When each retired view's writes have committed or never will.
    writes_end: BTreeMap<Epoch, Moment>,
}

impl Watermarks {
    /// Takes on watermarks that were reached earlier, or by members among themselves.
    pub fn raise(&mut self, settled: Epoch, certain: Epoch) {
        self.settled = self.settled.max(settled);
        self.certain = self.certain.max(certain.min(self.settled));
    }

    /// Raises the watermarks as far as is safe, and returns when time alone may raise them next.
    pub fn advance(
        &mut self,
        stored: &StoredState,
        table: &MemberTable,
        counters: &Counters,
        now: Moment,
    ) -> Moment {
        let view = &stored.view;
        let successors = stored.unfinished.iter().skip(1).chain([&view.epoch]);
        let views = stored.unfinished.iter().copied().zip(successors.copied());
        let mut oldest = true;
        for (epoch, next) in views.clone() {
            if next <= self.settled {
                continue;
            }
            let has_left = |info: &MemberInfo| table.is(info.id, |state| state.has_left(epoch));
            let homes = || stored.members_at(epoch).filter(|info| info.role == Role::Home);
            if homes().filter(|info| has_left(info)).count() * 2 < homes().count() {
                break;
            }
            let leases_end = *self.leases_end.entry(epoch).or_insert(now + view.lease_wait());
            if oldest && stored.members_at(epoch).all(has_left) {
                counters.all_left.bump();
            } else if oldest && now >= leases_end {
                counters.leases_ended.bump();
            } else {
                oldest = false;
                continue;
            }
            self.settled = next;
        }
        oldest = true;
        for (epoch, next) in views.filter(|&(_, next)| next <= self.settled) {
            if next <= self.certain {
                continue;
            }
            let is_quiet = |info: &MemberInfo| table.is(info.id, |state| state.is_quiet_after(epoch));
            let writes_end = *self.writes_end.entry(epoch).or_insert(now + view.settling_wait());
            if oldest && stored.members_at(epoch).all(is_quiet) {
                counters.all_quiet.bump();
            } else if oldest && now >= writes_end {
                counters.writes_ended.bump();
            } else {
                oldest = false;
                continue;
            }
            self.certain = next;
        }
        self.leases_end = self.leases_end.split_off(&self.settled);
        self.writes_end = self.writes_end.split_off(&self.certain);
        let ends = self.leases_end.values().chain(self.writes_end.values());
        ends.copied().filter(|&end| end > now).min().unwrap_or(Moment::NEVER)
    }
}
