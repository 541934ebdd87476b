//! Revalidation by listing: one page answers for a thousand aged records, where each would cost a HEAD.
//!
//! Each bucket has one lister, the home of its name. A home asks it about a record that is still
//! valid and has only aged. All that a page can do is to extend such a record, to the moment at
//! which the page was requested. In every other case the home asks the origin about the key, so
//! coherence never rests on a lister. `table` decides what to list, and `budget` whether it pays.

mod budget;
mod demands;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

pub use self::table::Lister;
use self::table::{Decision, Terms, Ticket};
use super::Records;
use crate::feature::REVALIDATION_BY_LISTING;
use crate::host::CallError;
use crate::origin::Fingerprint;
use crate::ring::Ring;
use crate::timing::at_least;
use crate::view::Epoch;
use crate::wire::records::{Confirm, Current, RecordAnswer, RecordAsk};
use crate::{KeyHash, Moment, ObjectKey, Record};

/// How long a lister holds a question for a page to arrive.
const PAGE_WAIT: Duration = Duration::from_millis(750);
/// How long a home waits for the lister.
const LISTER_TIMEOUT: Duration = Duration::from_millis(1250);

impl Records {
    /// `None` where nothing is listed.
    fn listing_terms(&self, ring: &Ring, key: &ObjectKey) -> Option<Terms> {
        let (view, page_cost) = (&ring.view, self.host.origin.page_cost()?);
        (view.has(&REVALIDATION_BY_LISTING) && view.spec.origin.allows_bucket(key.bucket()))
            .then(|| Terms { period: view.spec.revalidate_after(), page_cost })
    }

    /// What a listing must show to extend a record that the origin was asked for at `sent_at`.
    ///
    /// `None` if it may have been read within the second in which it was written. Its metadata could
    /// then have changed in that same second, and no listing would ever show it.
    pub(super) fn fingerprint(
        &self,
        key: &ObjectKey,
        record: &Record,
        sent_at: Moment,
    ) -> Option<Fingerprint> {
        let (fingerprint, age) = self.host.origin.fingerprint(key, record)?;
        (at_least(self.host.now().since(sent_at)) <= age).then_some(fingerprint)
    }

    /// Answers the check of `key` that has begun from a listing, if one shows that `fingerprint` is current.
    pub(super) async fn confirm_by_listing(
        self: &Arc<Self>,
        key: &ObjectKey,
        fingerprint: Fingerprint,
    ) -> Option<Current> {
        let ring = self.membership.leased()?.ring.clone();
        // Pages are kept for the origin's period, which is too long for a key whose rule has a shorter one.
        let period = ring.view.spec.revalidate_after_for(key.as_str());
        let terms = self.listing_terms(&ring, key).filter(|terms| terms.period <= period)?;
        let lister = ring.home(KeyHash::of(key.bucket())).filter(|it| !self.peers.is_silent(it.id))?;

        // Keys fall on homes in proportion to memory, so the other records here are a sample of the ring's.
        let all_memory: f64 = ring.view.homes().map(|home| home.memory as f64).sum();
        let scale = all_memory / ring.view.member(self.host.id)?.memory as f64;
        let others = self.home.lock().count().saturating_sub(1) as f64;
        let is_surely_too_few = (others + 5.0) * scale < terms.min_records() as f64;
        if is_surely_too_few {
            return None;
        }
        let ask =
            RecordAsk::Confirm(Confirm { key: key.clone(), fingerprint, records: (others * scale) as u32 });
        let asked_at = self.host.now();
        match self.ask_record(lister, ring.epoch(), ask, asked_at + LISTER_TIMEOUT).await {
            Ok((RecordAnswer::Listed(Some(age)), ..)) => {
                // The question reached the lister after `asked_at`, so this errs on the old side.
                self.home.lock().backdate_check(key, asked_at - at_least(age), self.host.now())
            }
            Err(CallError::TimedOut) => {
                self.peers.mark_silent(lister);
                None
            }
            _ => None,
        }
    }

    /// The lister's side. Returns how old a page that has the fingerprint was when the question came.
    pub(super) async fn serve_confirm(self: &Arc<Self>, epoch: Epoch, confirm: Confirm) -> Option<Duration> {
        // Under another view the asker's record may be of another origin.
        let ring = || Some(self.membership.leased()?.ring.clone()).filter(|ring| ring.epoch() == epoch);
        let terms = self.listing_terms(&*ring()?, &confirm.key)?;
        let asked_at = self.host.now();
        self.lister.lock().note(&confirm, terms, asked_at);
        loop {
            let decision = self.lister.lock().decide(&confirm, terms, self.host.now());
            match decision {
                Decision::Confirmed(requested_at) => return ring().map(|_| asked_at.since(requested_at)),
                Decision::Head => return None,
                Decision::Listing { start, done } => {
                    if let Some(ticket) = start {
                        self.host.spawn(self.clone().list(ticket, terms));
                    }
                    _ = self.host.runtime.before(asked_at + PAGE_WAIT, done?).await?;
                }
            }
        }
    }

    async fn list(self: Arc<Self>, ticket: Ticket, terms: Terms) {
        let page = self.host.origin.list_after(&ticket.after).await;
        match &page {
            Ok(_) => self.counters.listed.bump(),
            Err(error) => {
                tracing::debug!(%error, "could not list a page to revalidate records");
                self.counters.not_listed.bump();
            }
        }
        self.lister.lock().finish(&ticket, page.ok(), terms, self.host.now());
    }
}
