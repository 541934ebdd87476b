//! What members do for each other without the coordinator: renew leases, pass views on, raise
//! watermarks, and notice who does not answer.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;

use super::{MAX_SUSPECTS, Membership, News, Position, RingAnswer, RingAsk, RingState, Sender};
use crate::host::CallError;
use crate::view::{Epoch, MemberInfo, Role, View};
use crate::wire::{Answer, Ask, Request};
use crate::{MemberId, Moment};

/// The most views by which members raise `settled` without the coordinator.
const MAX_UNSETTLED: Epoch = 256;

impl Membership {
    /// Answers a peer.
    pub async fn handle(&self, from: MemberId, ask: RingAsk) -> RingAnswer {
        let RingAsk::Compare(news) = ask;
        let theirs = news.position;
        self.learn(news, Sender::Peer, None);
        self.heard_of(from, theirs.epoch);
        let current = self.current.lock();
        match (self.role(), current.as_ref()) {
            (None, _) => RingAnswer::Left,
            (_, Some(current)) => RingAnswer::Mine(current.news_for(theirs)),
            (_, None) => RingAnswer::Mine(News { position: Position::default(), view: None }),
        }
    }

    /// Brings whichever of the two is behind up to date, and returns the peer's position.
    async fn compare(&self, peer: &MemberInfo, deadline: Moment) -> Option<Position> {
        let mine = News { position: self.position(), view: None };
        let theirs = self.tell(peer, mine, deadline).await?;
        let news = self.current.lock().as_ref()?.news_for(theirs);
        if news.view.is_some() { self.tell(peer, news, deadline).await } else { Some(theirs) }
    }

    async fn tell(&self, peer: &MemberInfo, news: News, deadline: Moment) -> Option<Position> {
        let epoch = news.position.epoch;
        let request = Request { epoch, ask: Ask::Ring(RingAsk::Compare(news)), payload: Bytes::new() };
        match self.host.call(peer, request, deadline).await.map(|reply| reply.answer) {
            Ok(Answer::Ring(RingAnswer::Mine(news))) => {
                let theirs = news.position;
                self.learn(news, Sender::Peer, None);
                Some(theirs)
            }
            Err(CallError::Refused) => {
                self.refused_by(peer.id);
                None
            }
            _ => None,
        }
    }

    /// Heartbeats renew the lease every third of a term. If half of it is gone they are failing, so
    /// this asks a majority of the homes instead.
    pub(super) async fn renew_among_peers(self: Arc<Self>) {
        let (runtime, term) = (&self.host.runtime, self.term());
        let (asked, due) = (self.host.now(), self.lease_until() - term / 2);
        if asked < due {
            // A view may shorten the term, and the lease with it.
            self.wait_for(due, |state| state.ring.view.spec.lease_term() != term).await;
        } else if let Some(state) = self.ring_state().filter(|_| self.role().is_some()) {
            self.poll_homes(&state, asked).await;
            if self.position().epoch == state.ring.epoch() {
                runtime.sleep_until(asked + term / 6).await;
            }
        } else {
            runtime.sleep(term).await;
        }
    }

    async fn poll_homes(self: &Arc<Self>, state: &RingState, asked: Moment) {
        let (view, mine, me) = (&state.ring.view, state.position(), self.host.id);
        let deadline = asked + view.spec.lease_term() / 3;
        let mut unsettled = mine.settled < mine.epoch;
        // To settle, ask clients too: one may have been a home in an older view, and counts towards
        // that view's majority.
        let polled =
            view.members.iter().filter(|member| member.id != me && (unsettled || member.role == Role::Home));
        let mut answers: FuturesUnordered<_> =
            polled.map(|member| async move { (member.id, self.compare(member, deadline).await) }).collect();
        let homes = view.homes().count();
        let (mut votes, mut arrived, mut renewed) = (0, BTreeSet::new(), false);
        let mut answer = Some((me, Some(mine)));
        while let Some((peer, theirs)) = answer {
            if theirs.is_some_and(|theirs| (theirs.lineage, theirs.epoch) == (mine.lineage, mine.epoch)) {
                arrived.insert(peer);
                votes += usize::from(view.member(peer).is_some_and(|member| member.role == Role::Home));
            }
            if !renewed && votes * 2 > homes {
                renewed = true;
                if self.update(|current| {
                    current.as_mut().is_some_and(|current| self.renew(current, mine, asked))
                }) {
                    self.counters.majority.bump();
                }
            }
            if unsettled && older_views_are_fenced(view, mine.settled, &arrived) {
                unsettled = false;
                self.conclude(Position { settled: mine.epoch, ..mine }, self.host.now() + view.lease_wait());
            }
            if (renewed && !unsettled) || self.position().epoch != mine.epoch {
                return;
            }
            answer = answers.next().await;
        }
    }

    /// Raises the watermarks to `position` at `moment`, unless somebody else has by then.
    fn conclude(self: &Arc<Self>, position: Position, moment: Moment) {
        let this = self.clone();
        self.host.spawn(async move {
            this.host.runtime.sleep_until(moment).await;
            let before = this.position();
            this.learn(News { position, view: None }, Sender::Peer, None);
            let after = this.position();
            this.counters.settled.add((after.settled > before.settled).into());
            this.counters.certain.add((after.certain > before.certain).into());
        });
    }

    /// Raises `certain` to `settled` after a settling time. Nobody has a lease for an older view, so
    /// no write is sent under one any more, and those already sent commit within that time or never.
    pub(super) async fn conclude_certain(self: Arc<Self>) {
        let seen = self.position();
        if let Some(state) = self.ring_state().filter(|_| seen.certain < seen.settled) {
            let moment = self.host.now() + state.ring.view.settling_wait();
            self.conclude(Position { certain: seen.settled, ..seen }, moment);
        }
        let moved = |state: &RingState| state.settled != seen.settled;
        if self.wait_for(self.host.now() + self.term().saturating_mul(8), moved).await.is_none() {
            self.host.runtime.sleep(self.term()).await;
        }
    }

    /// Fetches the view that a peer was seen to have, unless the coordinator sends it first.
    pub(super) async fn catch_up(self: Arc<Self>) {
        let term = self.term();
        self.host.runtime.before(self.host.now() + term.saturating_mul(8), self.behind.notified()).await;
        let Some((epoch, peer)) = self.observed.lock().ahead.take() else { return };
        let caught_up = |state: &RingState| state.ring.epoch() >= epoch;
        if self.wait_for(self.host.now() + term / 64, caught_up).await.is_none()
            && let Some(state) = self.ring_state()
            && let Some(member) = state.ring.view.member(peer).or(self.next_member(&state.ring.view))
        {
            self.compare(member, self.host.now() + term / 3).await;
        }
    }

    /// Each member probes the next one and one that it doubts, and all probe those that the coordinator
    /// suspects. That is how the coordinator learns of a member that it can hear but peers cannot reach.
    pub(super) async fn probe_peers(self: Arc<Self>) {
        let term = self.term();
        self.host.runtime.sleep(term / 2).await;
        let Some(state) = self.ring_state() else { return };
        let view = &state.ring.view;
        let mut targets = self.observed.lock().suspects.clone();
        let doubted = self.observed.lock().doubted.take().and_then(|peer| view.member(peer));
        for member in self.next_member(view).into_iter().chain(doubted) {
            if targets.iter().all(|target| target.id != member.id) {
                targets.push(member.clone());
            }
        }
        targets.retain(|member| member.id != self.host.id);
        let deadline = self.host.now() + term;
        let answers = join_all(targets.iter().map(|member| self.compare(member, deadline))).await;
        let silent = targets.iter().zip(answers).filter(|(_, answer)| answer.is_none());
        let mut observed = self.observed.lock();
        observed.unreachable = silent.map(|(member, _)| member.id).take(MAX_SUSPECTS).collect();
        observed
            .refused
            .retain(|&peer| view.member(peer).is_some() || targets.iter().any(|member| member.id == peer));
    }

    /// The member that follows this one in order of id.
    fn next_member<'a>(&self, view: &'a View) -> Option<&'a MemberInfo> {
        let me = self.host.id;
        let (before, after) = view.members.split_at(view.members.partition_point(|member| member.id <= me));
        after.iter().chain(before).find(|member| member.id != me)
    }
}

/// Whether no majority is left to renew a lease for any view from `settled` up to `view`, given
/// that the members in `arrived` have taken `view`.
fn older_views_are_fenced(view: &View, settled: Epoch, arrived: &BTreeSet<MemberId>) -> bool {
    let half_moved_on = |epoch| {
        view.homes_at(epoch).filter(|home| arrived.contains(home)).count() * 2 >= view.homes_at(epoch).count()
    };
    settled >= view.history_from
        && view.epoch - settled <= MAX_UNSETTLED
        && (settled..view.epoch).all(half_moved_on)
}
