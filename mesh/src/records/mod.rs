//! Which version of a key is current. All of coherence is here.
//!
//! Three tables decide, synchronously: `home` (the records that this member is home to, with
//! their `groups`), `copies` (its copies of records, under leases) and `pending_writes` (its writes that
//! may still commit). `lookup` and `write` carry an app's requests to a home, and `serve` and
//! `recall` are the home's side of them. `listing` spares a home most HEADs for aged records, and
//! `sightings` voids the records that apps have seen to be out of date. Rules add two things: the
//! `generations` of cached listings, and `stale` answers while the origin is down.

mod clock_map;
mod copies;
mod delayed;
mod generations;
mod groups;
mod home;
mod listing;
mod lookup;
mod pending_writes;
mod recall;
mod serve;
mod sightings;
mod stale;
#[cfg(test)]
mod tests;
mod write;

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use self::copies::Copies;
pub use self::delayed::DelayedWrites;
use self::groups::PendingRecall;
use self::home::Home;
pub use self::home::{Blocked, Hold};
use self::listing::Lister;
pub use self::lookup::{Inline, Resolved};
use self::pending_writes::PendingWrites;
pub use self::serve::Need;
use self::sightings::Unreported;
use self::stale::Outages;
pub use self::write::Write;
use crate::blocks::Blocks;
use crate::counters::Sample;
use crate::membership::Membership;
use crate::peers::Peers;
use crate::ring::Ring;
use crate::view::Epoch;
use crate::wire::explain::RecordReport;
use crate::{Host, Moment, ObjectKey};

crate::counters! {
    pub struct RecordCounters {
        "record_messages_total", "Requests about records sent to peers, by kind."
            => "kind" { get, renew, recall, open, close, update, invalidate, confirm, sighted, pay };
        "record_checks_total", "Questions to the origin about a key, by what became of the answer."
            => "result" { cached, uncertain, discarded, failed };
        "record_checks_joined_total", "Reads that shared another read's question to the origin." => joined;
        "record_listings_total", "Pages asked of the origin to revalidate records, by result."
            => "result" { listed, not_listed };
        "record_extensions_total", "Aged records that a listing revalidated, each in place of a HEAD." => extended;
        "record_stale_answers_total", "Aged records that a home served because the origin was failing." => stale;
        "record_outside_changes_total", "Cached records that the origin showed to be out of date." => outside_changes;
        "record_recalls_total", "Recalls that a write waited for, by how the wait ended."
            => "result" { answered, expired, departed };
        "record_grants_overtaken_total", "Copies not kept because a recall or a view arrived first." => overtaken;
        "record_homes_unreachable_total", "Reads whose home did not answer." => unreachable;
        "writes_total", "Writes through to the origin, by outcome." => "outcome" { finished, unknown, refused };
        "write_retries_total", "Attempts to open a write that had to be made again." => retries;
        "write_reannouncements_total", "Writes in flight that were announced to a home again." => reannounced;
    }
}

/// One member's tables of records.
pub struct Records {
    host: Arc<Host>,
    membership: Arc<Membership>,
    peers: Arc<Peers>,
    blocks: Arc<Blocks>,
    delayed: Weak<dyn DelayedWrites>,
    home: Mutex<Home>,
    copies: Copies,
    lister: Mutex<Lister>,
    pending_writes: Mutex<PendingWrites>,
    unreported: Unreported,
    /// How many generations this member has named.
    generations: AtomicU64,
    outages: Mutex<Outages>,
    counters: RecordCounters,
}

impl Records {
    pub fn new(peers: Arc<Peers>, blocks: Arc<Blocks>, delayed: Weak<dyn DelayedWrites>) -> Self {
        let (host, membership) = (peers.host.clone(), peers.membership.clone());
        let share = host.memory.records.limit() / 3;
        Self {
            home: Mutex::new(Home::new(host.id, host.memory.records.share(2 * share), host.safeguards)),
            copies: Copies::new(host.id, &host.memory.records, share, host.safeguards),
            lister: Mutex::new(Lister::new(&host.memory.records, share / 4)),
            pending_writes: Mutex::default(),
            unreported: Unreported::default(),
            generations: AtomicU64::new(0),
            outages: Mutex::default(),
            counters: RecordCounters::default(),
            host,
            membership,
            peers,
            blocks,
            delayed,
        }
    }

    /// Starts the loops that keep leases and slow writes alive.
    pub fn start(self: &Arc<Self>) {
        self.host.spawn(self.clone().keep_leases());
        self.host.spawn(self.clone().keep_writes_open());
    }

    pub fn take_view(&self, ring: &Arc<Ring>) {
        self.home.lock().take_view(ring);
        self.lister.lock().take_origin(&ring.view.spec.origin);
        self.copies.take_view(ring);
        self.pending_writes.lock().take_view(ring);
    }

    /// See [`crate::membership::Report::quiet`].
    pub fn quiet(&self, now: Moment) -> Epoch {
        self.pending_writes.lock().quiet(now)
    }

    pub fn report(&self, key: &ObjectKey) -> RecordReport {
        self.home.lock().report(key, self.host.now())
    }

    pub fn samples(&self) -> Vec<Sample> {
        let mut samples = self.counters.samples();
        let help = "Records in memory, as their home or as a copy.";
        for (role, count) in [("home", self.home.lock().count()), ("copy", self.copies.count())] {
            samples
                .push(Sample { label: Some(("role", role)), ..Sample::gauge("records", help, count as f64) });
        }
        samples
    }
}
