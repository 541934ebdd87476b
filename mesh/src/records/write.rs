//! A writer's side of writing through: open at the homes, send to the origin, close.

use std::sync::Arc;

use futures::future::join_all;

use super::Records;
use super::pending_writes::Announced;
use crate::ring::Ring;
use crate::timing::at_least;
use crate::wire::records::RecordAsk;
use crate::{Moment, ObjectKey, Outcome, Unavailable};

/// Permission to send one request's last byte to the origin, now. Dropping it is [`Outcome::Unknown`].
pub struct Write {
    records: Arc<Records>,
    /// Its entry among the pending writes. `None` once closed, or when there is no ring to tell.
    id: Option<u64>,
}

impl Write {
    /// Call before acknowledging to the app.
    pub async fn close(mut self, outcome: Outcome) {
        // An unknown outcome closes nothing: the keys stay uncertain until it cannot commit.
        let Some(id) = self.id.take_if(|_| outcome == Outcome::Finished) else { return };
        let homes = self.records.pending_writes.lock().remove(id);
        self.records.counters.finished.bump();
        self.records.membership.report_soon();
        self.records.close_at(&homes, id).await;
    }
}

impl Drop for Write {
    fn drop(&mut self) {
        let Some(id) = self.id else { return };
        let until = self.records.host.after(at_least(self.records.membership.timing().settling));
        if self.records.pending_writes.lock().abandon(id, until) {
            self.records.counters.unknown.bump();
        }
    }
}

impl Records {
    pub async fn open_write(self: &Arc<Self>, keys: Vec<ObjectKey>) -> Result<Write, Unavailable> {
        let opened = self.membership.retry(|ring| self.try_open(&keys, ring)).await;
        let write = opened.inspect_err(|_| self.counters.refused.bump())?;
        Ok(write.unwrap_or_else(|| Write { records: self.clone(), id: None }))
    }

    async fn try_open(self: &Arc<Self>, keys: &[ObjectKey], ring: Arc<Ring>) -> Result<Write, Unavailable> {
        let keys = &self.with_generations(keys, &ring);
        // Each attempt is a write of its own, so that a late close of one cannot end the next.
        let id = self.pending_writes.lock().enter(keys, ring.epoch());
        let write = Write { records: self.clone(), id: Some(id) };
        let homes = by_home(&ring, keys);
        let deadline = self.host.after(self.membership.timing().at_home());
        let opened = self.open_at(&homes, id, &ring, deadline).await.and_then(|()| {
            // The last byte must go before the deadline and under a live ring lease. Present homes cache
            // the key again a settling time after the first, and later homes that long after the second.
            // A write sent any later could commit behind a cached record.
            let state = self
                .membership
                .leased()
                .filter(|_| self.host.now() < deadline)
                .ok_or("the write took too long to open")?;
            if homes.is_empty()
                && (state.settled < ring.epoch()
                    || self.membership.may_be_dirty() && !self.is_clean_without_homes())
            {
                return Err("the ring's last home has only just left".into());
            }
            let is_cleared = self.pending_writes.lock().clear_to_send(id, keys, &homes, self.host.now());
            if is_cleared { Ok(()) } else { Err("the key has moved to another home".into()) }
        });
        if opened.is_err() {
            self.counters.retries.bump();
            let records = self.clone();
            self.host.spawn(async move { records.close_at(&homes, id).await });
        }
        opened.map(|()| write)
    }

    async fn open_at(
        self: &Arc<Self>,
        homes: &Announced,
        write: u64,
        ring: &Ring,
        deadline: Moment,
    ) -> Result<(), Unavailable> {
        let uncertain_for = deadline.since(self.host.now()) + ring.view.spec.settling_time();
        let opens = homes.iter().map(|(home, keys)| {
            self.tell(
                home,
                ring.epoch(),
                RecordAsk::Open { write, keys: keys.clone(), uncertain_for },
                deadline,
            )
        });
        join_all(opens).await.into_iter().collect()
    }

    /// A close that is lost costs hits until the settling time is over, and nothing else.
    async fn close_at(self: &Arc<Self>, homes: &Announced, write: u64) {
        let deadline = self.host.after(self.membership.timing().catch_up());
        let closes = homes
            .iter()
            .map(|(home, keys)| self.tell(home, 0, RecordAsk::Close { write, keys: keys.clone() }, deadline));
        join_all(closes).await;
    }

    /// Announces slow writes again, such as a large copy, to whichever homes their keys have now.
    /// They then stay safe for longer than the settling time.
    pub(super) async fn keep_writes_open(self: Arc<Self>) {
        loop {
            let timing = self.membership.timing();
            let interval = (timing.settling / 3).max(timing.term / 4);
            self.host.runtime.sleep(interval).await;
            let Some(state) = self.membership.leased() else { continue };
            let now = self.host.now();
            let due = self.pending_writes.lock().due_for_announcement(now - interval, now);
            for (id, keys) in due {
                let (records, ring) = (self.clone(), state.ring.clone());
                self.host.spawn(async move { records.announce_again(id, &keys, &ring).await });
            }
        }
    }

    async fn announce_again(self: &Arc<Self>, id: u64, keys: &[ObjectKey], ring: &Ring) {
        let homes = by_home(ring, &self.with_generations(keys, ring));
        if self.pending_writes.lock().announced(id, &homes) {
            self.counters.reannounced.bump();
            drop(self.open_at(&homes, id, ring, self.host.after(self.membership.timing().at_home())).await);
        }
    }
}

fn by_home(ring: &Ring, keys: &[ObjectKey]) -> Announced {
    let mut homes = Announced::new();
    for key in keys {
        let Some(home) = ring.home(key.key_hash()) else { continue };
        match homes.iter_mut().find(|(member, _)| member.id == home.id) {
            Some((_, keys)) => keys.push(key.clone()),
            None => homes.push((home.clone(), vec![key.clone()])),
        }
    }
    homes
}
