//! A member's conversation with the coordinator.

use std::sync::Arc;
use std::time::Duration;

use super::{
    CoordinatorAnswer, CoordinatorAsk, Heartbeat, MAX_SUSPECTS, Membership, Position, Report, Sender,
    watch_time,
};
use crate::view::{Epoch, Role};
use crate::{MemberId, Moment};

/// The most bytes of an error message that go into a report.
const MAX_ERROR_TEXT: usize = 512;

/// Attempts to join begin this far apart, and slow down to the pace of heartbeats.
const FIRST_RETRY: Duration = Duration::from_millis(50);

/// The parts of a heartbeat that the ring may be waiting for. A change is sent at once.
#[derive(PartialEq)]
struct Awaited {
    epoch: Epoch,
    role: Option<Role>,
    quiet: Epoch,
    drained: bool,
    disbanded: bool,
    refused: Vec<MemberId>,
}

impl Membership {
    /// Heartbeats overlap, so that a lost one delays no other.
    pub(super) async fn send_heartbeats(self: &Arc<Self>) {
        let (mut sequence, mut sent, mut last) = (0_u64, Moment::ZERO, None);
        while !self.is_finished() {
            let Some(listener) = self.listener() else { return self.finish() };
            let state = self.ring_state();
            let position = state.as_ref().map(|state| state.position()).unwrap_or_default();
            let report = listener.report();
            drop(listener);
            let draining = state.as_ref().is_some_and(|state| state.ring.view.is_draining());
            let awaited = Awaited {
                epoch: position.epoch,
                role: self.role(),
                quiet: report.quiet,
                drained: draining && report.clean && position.settled == position.epoch,
                disbanded: self.is_disbanded(),
                refused: self.observed.lock().refused.iter().copied().collect(),
            };
            let retry = if state.is_some() { Duration::MAX } else { FIRST_RETRY * (1 << sequence.min(8)) };
            let interval = retry.min(self.term() / 3);
            let now = self.host.now();
            if now >= sent + interval || last.as_ref() != Some(&awaited) {
                sequence += 1;
                // A leaving member goes on until it has reported from a view without it. The ring can
                // then settle at once, instead of waiting out its lease and the settling time.
                let is_out = state.is_none_or(|state| state.ring.view.member(self.host.id).is_none());
                let is_last = awaited.disbanded || (awaited.role.is_none() && is_out);
                let heartbeat = self.heartbeat(sequence, position, &awaited, report);
                self.host.spawn(self.clone().send_heartbeat(heartbeat, is_last));
                (sent, last) = (now, Some(awaited));
            }
            self.host.runtime.before(sent + interval, self.beat.notified()).await;
        }
    }

    fn heartbeat(
        &self,
        sequence: u64,
        position: Position,
        awaited: &Awaited,
        mut report: Report,
    ) -> Heartbeat {
        report.release = Some(crate::feature::Release::current());
        let preload_error = report.preload.as_mut().and_then(|preload| preload.error.as_mut());
        for text in [
            report.origin_error.as_mut(),
            report.flush_error.as_mut(),
            report.written_through.as_mut(),
            preload_error,
        ]
        .into_iter()
        .flatten()
        {
            text.truncate(text.floor_char_boundary(MAX_ERROR_TEXT));
        }
        Heartbeat {
            sequence,
            position,
            role: awaited.role,
            address: self.host.address.clone(),
            node: self.host.node.clone(),
            memory: self.host.memory.budget(),
            report: serde_json::to_string(&report).unwrap_or_default(),
            refused: awaited.refused.clone(),
            unreachable: self.observed.lock().unreachable.clone(),
        }
    }

    async fn send_heartbeat(self: Arc<Self>, heartbeat: Heartbeat, is_last: bool) {
        let asked = self.host.now();
        let (sequence, joined) = (heartbeat.sequence, heartbeat.position.epoch > 0);
        let ask = CoordinatorAsk::Heartbeat(Box::new(heartbeat));
        match self.ask_coordinator(ask, asked + self.term().saturating_mul(2)).await {
            Some(CoordinatorAnswer::Renewed { news, mut suspects }) => {
                suspects.truncate(MAX_SUSPECTS);
                self.observed.lock().suspects = suspects;
                self.learn(news, Sender::Coordinator, Some(asked));
                if is_last {
                    self.finish();
                }
            }
            Some(CoordinatorAnswer::ShowView) => self.show_view().await,
            answer => {
                self.counters.heartbeats_failed.bump();
                self.heartbeat_failed.notify_one();
                if let Some(CoordinatorAnswer::Refused(reason)) = answer
                    && (sequence.is_power_of_two() || (joined && sequence.is_multiple_of(32)))
                {
                    tracing::warn!(%reason, "the coordinator does not admit this member");
                }
                // The coordinator of a deleted cache may be gone already.
                if is_last && self.is_disbanded() {
                    self.finish();
                }
            }
        }
    }

    /// Helps a coordinator that has lost its store to take up the ring where it was.
    async fn show_view(&self) {
        let news = self.current.lock().as_ref().map(|current| current.news_for(Position::default()));
        if let Some(news) = news {
            self.ask_coordinator(CoordinatorAsk::Show(news), self.host.now() + self.term()).await;
        }
    }

    /// One long poll, by which a view or a watermark arrives as soon as there is one.
    pub(super) async fn watch_coordinator(self: Arc<Self>) {
        let (asked, term, before) = (self.host.now(), self.term(), self.position());
        let answer =
            self.ask_coordinator(CoordinatorAsk::Watch(before), asked + watch_time(term) + term).await;
        if let Some(CoordinatorAnswer::News(news)) = answer {
            self.learn(news, Sender::Coordinator, None);
        }
        if self.position() == before {
            self.host.runtime.sleep_until(asked + term / 3).await;
        }
    }

    async fn ask_coordinator(&self, ask: CoordinatorAsk, deadline: Moment) -> Option<CoordinatorAnswer> {
        let answer =
            self.host.runtime.before(deadline, self.host.network.call_coordinator(ask)).await?.ok()?;
        if matches!(answer, CoordinatorAnswer::Disbanded) {
            self.dismiss();
        }
        Some(answer)
    }
}
