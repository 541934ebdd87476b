//! What the coordinator has heard of each member. None of it is stored: a new leader hears it again.

use std::collections::BTreeMap;
use std::time::Duration;

use coopcache_mesh::membership::{Heartbeat, MAX_SUSPECTS, Position, Report};
use coopcache_mesh::view::{Epoch, Seat, View};
use coopcache_mesh::{MemberId, Moment};

#[derive(Default)]
pub(crate) struct Contact {
    sequence: u64,
    /// The seat that it asks for.
    pub wish: Option<Seat>,
    /// Its last heartbeat that showed it to be following the ring.
    pub heard: Option<Moment>,
    /// Its position, if that is in this lineage.
    pub position: Position,
    pub report: Report,
    unreachable: Vec<MemberId>,
    /// When it said goodbye or was proved dead.
    pub gone: Option<Moment>,
    /// Since when most members have failed to reach it.
    shunned: Option<Moment>,
}

impl Contact {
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
        self.shunned.is_some_and(|since| now.since(since) >= term)
    }
}

#[derive(Default)]
pub(crate) struct Roll {
    contacts: BTreeMap<MemberId, Contact>,
}

impl Roll {
    pub fn get(&self, member: MemberId) -> Option<&Contact> {
        self.contacts.get(&member)
    }

    pub fn is(&self, member: MemberId, test: impl FnOnce(&Contact) -> bool) -> bool {
        self.get(member).is_some_and(test)
    }

    pub fn iter(&self) -> impl Iterator<Item = (MemberId, &Contact)> {
        self.contacts.iter().map(|(&member, contact)| (member, contact))
    }

    /// Makes sure of an entry for a member that a stored view names.
    pub fn expect(&mut self, member: MemberId) {
        self.contacts.entry(member).or_default();
    }

    /// True if that is news.
    pub fn mark_gone(&mut self, member: MemberId, now: Moment) -> bool {
        let contact = self.contacts.get_mut(&member).filter(|contact| contact.gone.is_none());
        contact.map(|contact| contact.gone = Some(now)).is_some()
    }

    /// The processes that have run in `member`'s pod, oldest first.
    pub fn incarnations(&self, member: MemberId) -> impl DoubleEndedIterator<Item = MemberId> {
        let at = |incarnation| MemberId { incarnation, ..member };
        self.contacts.range(at(0)..=at(u64::MAX)).map(|(&member, _)| member)
    }

    /// Notes a heartbeat. True if it says something that the ring may be waiting for.
    pub fn hear(&mut self, id: MemberId, heartbeat: Heartbeat, view: &View, now: Moment) -> bool {
        let contact = self.contacts.entry(id).or_default();
        if heartbeat.sequence <= contact.sequence {
            return false;
        }
        let Heartbeat { sequence, position, role, address, node, memory, report, mut unreachable, .. } =
            heartbeat;
        let position = if position.lineage == view.lineage { position } else { Position::default() };
        let report: Report = serde_json::from_str(&report).unwrap_or_default();
        let wish = role.map(|role| Seat { id, address, node, memory, role, joined: 0, since: 0 });
        let awaited = (position, report.quiet, report.clean, &wish)
            != (contact.position, contact.report.quiet, contact.report.clean, &contact.wish);
        // One that we can hear but that cannot hear us stays behind, and counts as silent.
        if contact.heard.is_none() || position.epoch == view.epoch || position.epoch > contact.position.epoch
        {
            contact.heard = Some(now);
        }
        unreachable.truncate(MAX_SUSPECTS);
        (contact.sequence, contact.position, contact.report) = (sequence, position, report);
        (contact.wish, contact.unreachable) = (wish, unreachable);
        awaited
    }

    /// Whether half of the view's homes are heard from or gone. If not, the fault may well be on
    /// this side, and a view without the others could not settle anyway.
    pub fn hears_half(&self, view: &View, now: Moment) -> bool {
        let term = view.spec.lease_term();
        let present = |seat: &&Seat| self.is(seat.id, |it| it.gone.is_some() || it.heard_within(term, now));
        view.homes().filter(present).count() * 2 >= view.homes().count()
    }

    /// Tallies the complaints of seated members, and returns those that are complained of.
    pub fn weigh_complaints(&mut self, view: &View, now: Moment) -> Vec<Seat> {
        let (mut complaints, mut witnesses) = (BTreeMap::<MemberId, usize>::new(), 0);
        for contact in view.members.iter().filter_map(|seat| self.contacts.get(&seat.id)) {
            if contact.heard_within(view.spec.lease_term(), now) {
                witnesses += 1;
                contact.unreachable.iter().for_each(|&peer| *complaints.entry(peer).or_default() += 1);
            }
        }
        for (member, contact) in &mut self.contacts {
            // One complaint alone does not say which of the two is at fault.
            let by_most = complaints.get(member).is_some_and(|&count| count >= 2 && count * 2 > witnesses);
            contact.shunned = by_most.then(|| contact.shunned.unwrap_or(now));
        }
        let heard = |member| self.get(member).filter(|it| it.heard_within(view.spec.lease_term(), now));
        complaints.into_keys().filter_map(|member| heard(member)?.wish.clone()).collect()
    }

    /// How many members most of the others fail to reach.
    pub fn count_shunned(&self) -> usize {
        self.contacts.values().filter(|contact| contact.shunned.is_some() && contact.gone.is_none()).count()
    }

    /// Drops those that are not `needed` and have been gone or silent for `span`.
    pub fn forget(&mut self, span: Duration, now: Moment, needed: impl Fn(MemberId) -> bool) {
        self.contacts.retain(|&member, contact| {
            contact.gone.or(contact.heard).is_some_and(|last| now.since(last) < span) || needed(member)
        });
    }
}
