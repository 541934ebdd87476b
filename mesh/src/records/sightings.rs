//! Once an answer of the origin has shown an app a change, its member never serves what came before.
//!
//! A sighting is never installed, since it may itself be out of date. It only voids a record that differs,
//! which at worst costs a HEAD.

use std::sync::Arc;

use futures::future::join_all;
use parking_lot::Mutex;

use super::{Need, Records};
use crate::feature::SIGHTINGS;
use crate::view::{Epoch, MemberInfo};
use crate::wire::records::{Current, RecordAsk};
use crate::{KeyHash, Map, ObjectKey, Shown, Sighting, Unavailable};

const MAX_UNREPORTED: usize = 7168;

/// The sightings that no home could be told of. Each is held against its key's next record instead.
#[derive(Default)]
pub struct Unreported(Mutex<Map<KeyHash, Entry>>);

struct Entry {
    shown: Shown,
    /// It was one of many in an answer, so it most likely shows no change at all.
    is_listed: bool,
}

impl Unreported {
    pub fn get(&self, key: &ObjectKey) -> Option<Shown> {
        self.0.lock().get(&key.key_hash()).map(|entry| entry.shown)
    }

    /// Forgets `shown`, unless another sighting has taken its place.
    pub fn settle(&self, key: &ObjectKey, shown: Shown) {
        let mut table = self.0.lock();
        if table.get(&key.key_hash()).is_some_and(|entry| entry.shown == shown) {
            table.remove(&key.key_hash());
        }
    }

    fn insert(&self, Sighting { key, shown }: &Sighting, is_listed: bool) {
        let mut table = self.0.lock();
        if table.len() == MAX_UNREPORTED {
            table.retain(|_, entry| !entry.is_listed);
            if table.len() > MAX_UNREPORTED / 2 {
                table.clear();
            }
        }
        let is_listed = is_listed && table.get(&key.key_hash()).is_none_or(|entry| entry.is_listed);
        table.insert(key.key_hash(), Entry { shown: *shown, is_listed });
    }
}

impl Records {
    /// Whether `current` can be what was shown. A dirty version is newer than anything at the origin.
    pub(super) fn agrees(&self, current: &Current, shown: Shown) -> bool {
        match (shown, &current.record.content) {
            _ if current.stripe.is_some() => true,
            (Shown::Absence, None) => true,
            (Shown::Absence | Shown::Anything, _) | (_, None) => false,
            (Shown::Object { etag, headers }, Some(content)) => {
                etag.is_none_or(|etag| etag == Shown::etag(&content.etag))
                    && (headers.is_none() || headers == self.host.origin.digest(&current.record.headers))
            }
            (Shown::OtherThan(etag), Some(content)) => etag != Shown::etag(&content.etag),
            (Shown::SizeAtMost(size), Some(content)) => content.size <= size,
        }
    }

    pub async fn report_sightings(self: &Arc<Self>, sightings: Vec<Sighting>) {
        let state = self.membership.leased().filter(|state| state.ring.view.has(&SIGHTINGS));
        let (now, is_listed) = (self.host.now(), sightings.len() > 1);
        let mut by_home: Vec<(&MemberInfo, Vec<Sighting>)> = Vec::new();
        for sighting in sightings {
            let key = &sighting.key;
            let copy = self.usable_copy(key, now);
            if copy.is_some_and(|copy| self.agrees(&copy, sighting.shown)) {
                continue;
            }
            self.copies.expire(key);
            let home = state.as_ref().and_then(|state| state.ring.home(key.key_hash()));
            let Some(home) = home.filter(|home| !self.peers.is_silent(home.id)) else {
                self.keep_unreported(&sighting, is_listed);
                continue;
            };
            match by_home.iter_mut().find(|(member, _)| member.id == home.id) {
                Some((_, sightings)) => sightings.push(sighting),
                None => by_home.push((home, vec![sighting])),
            }
        }
        let Some(epoch) = state.as_ref().map(|state| state.ring.epoch()) else { return };
        let deadline = now + self.membership.timing().catch_up();
        join_all(by_home.into_iter().map(|(home, sightings)| async move {
            if self.tell(home, epoch, RecordAsk::Sighted(sightings.clone()), deadline).await.is_err() {
                sightings.iter().for_each(|sighting| self.keep_unreported(sighting, is_listed));
            }
        }))
        .await;
    }

    /// A read may be installing the old record meanwhile. It looks in the table after it has, so either
    /// it finds the sighting there or its copy is expired here.
    fn keep_unreported(&self, sighting: &Sighting, is_listed: bool) {
        self.unreported.insert(sighting, is_listed);
        self.copies.expire(&sighting.key);
    }

    pub(super) async fn serve_sightings(
        self: &Arc<Self>,
        epoch: Epoch,
        sightings: Vec<Sighting>,
    ) -> Result<(), Unavailable> {
        let points = Vec::from_iter(sightings.iter().map(|sighting| sighting.key.key_hash()));
        self.await_authority(&points, epoch, Need::Read).await?;
        let now = self.host.now();
        let voided = sightings.into_iter().filter(|Sighting { key, shown }| {
            self.home.lock().void_unless(key, now, |current| self.agrees(current, *shown))
        });
        let keys = Vec::from_iter(voided.map(|sighting| sighting.key));
        self.recall(&keys).await;
        Ok(())
    }
}
