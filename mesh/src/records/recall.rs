//! A home's side of writes: opening and closing them, and recalling the copies of their keys.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;

use super::Records;
use super::{Blocked, Need, PendingRecall};
use crate::host::Safeguard;
use crate::timing::at_least;
use crate::view::Epoch;
use crate::wire::records::RecordAsk;
use crate::{KeyHash, MemberId, ObjectKey, Scope, Unavailable};

impl Records {
    pub(super) async fn serve_open(
        self: &Arc<Self>,
        write: (MemberId, u64),
        epoch: Epoch,
        keys: &[ObjectKey],
        span: Duration,
    ) -> Result<(), Unavailable> {
        let points: Vec<KeyHash> = keys.iter().map(ObjectKey::key_hash).collect();
        let state = self.await_authority(&points, epoch, Need::Write).await?;
        let open = || self.home.lock().open(write, keys, at_least(span), state.ring.epoch(), self.host.now());
        let mut opened = open();
        if let Err(Blocked::Held(dirty)) = &opened {
            self.delayed()?.clean(dirty, state.ring.epoch()).await?;
            opened = open();
        }
        opened.map_err(|blocked| match blocked {
            Blocked::Full => "too many writes have an unknown outcome",
            _ => "the key is changing hands",
        })?;
        self.recall(keys).await;
        Ok(())
    }

    pub(super) async fn serve_close(self: &Arc<Self>, write: (MemberId, u64), keys: &[ObjectKey]) {
        let updates: Vec<_> = {
            let (mut home, now) = (self.home.lock(), self.host.now());
            keys.iter().map(|key| (key, home.close(write, key, now))).collect()
        };
        for (key, to_update) in updates {
            self.send_update(key, &to_update).await;
        }
    }

    /// Under `Update`: gets the new version of `key` to those who held the old one.
    pub async fn send_update(self: &Arc<Self>, key: &ObjectKey, to_update: &[MemberId]) {
        let Some(state) = self.membership.leased() else { return };
        let (ring, deadline) = (&state.ring, self.host.after(self.membership.timing().catch_up()));
        let members = to_update.iter().filter_map(|&holder| ring.view.member(holder));
        join_all(
            members.map(|member| self.tell(member, ring.epoch(), RecordAsk::Update(key.clone()), deadline)),
        )
        .await;
    }

    pub(super) async fn serve_invalidate(
        self: &Arc<Self>,
        epoch: Epoch,
        scope: &Scope,
    ) -> Result<(), Unavailable> {
        let state = self.await_authority(&[], epoch, Need::Write).await?;
        if state.ring.epoch() != epoch || state.settled < epoch {
            return Err("the view is changing".into());
        }
        let pending_recalls = self.home.lock().invalidate(scope, self.host.now());
        join_all(pending_recalls.iter().map(|pending| self.await_recall(pending))).await;
        Ok(())
    }

    /// Returns once nobody can use a copy of `keys` that has been recalled.
    pub async fn recall(self: &Arc<Self>, keys: &[ObjectKey]) {
        if self.host.safeguards.keeps(Safeguard::Recall) {
            let pending_recalls = self.home.lock().pending_recalls(keys, self.host.now());
            join_all(pending_recalls.iter().map(|pending| self.await_recall(pending))).await;
        }
    }

    pub fn recall_in_background(self: &Arc<Self>, key: &ObjectKey) {
        let (records, keys) = (self.clone(), [key.clone()]);
        self.host.spawn(async move { records.recall(&keys).await });
    }

    /// Waits for one holder to answer, or for its lease to end.
    async fn await_recall(self: &Arc<Self>, pending: &PendingRecall) {
        let counters = &self.counters;
        if pending.holder == self.host.id {
            self.copies.recall(pending.holder, &pending.notice);
            return self.home.lock().acknowledge(pending.holder, pending.notice.stamp);
        }
        let mut attempt = 0;
        while self.host.now() < pending.lease_until {
            let Some(state) = self.membership.ring_state() else { break };
            let ring = &state.ring;
            match ring.view.member(pending.holder) {
                Some(member) => {
                    let recall = RecordAsk::Recall(pending.notice.clone());
                    if self.tell(member, ring.epoch(), recall, pending.lease_until).await.is_ok() {
                        self.home.lock().acknowledge(pending.holder, pending.notice.stamp);
                        return counters.answered.bump();
                    }
                }
                // It has lost its ring lease, without which it uses no copy.
                None if state.settled >= ring.epoch() => return counters.departed.bump(),
                None => {}
            }
            self.host.runtime.before(pending.lease_until, self.membership.back_off(attempt)).await;
            attempt += 1;
        }
        counters.expired.bump();
    }
}
