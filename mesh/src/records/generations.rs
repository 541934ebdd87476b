//! The record that keeps a rule's cached listings coherent.
//!
//! Each rule with `listings` has a key of its own, which no object can have. Its record is a *generation*:
//! a name that its home makes up. Every write under the rule's prefix writes that key too, and so voids and
//! recalls it as it would any record. A page that was requested from the origin after its generation was
//! known therefore has every write that is acknowledged while that generation is current.
//!
//! A change of which prefixes have generations voids all records, so writers and readers agree on them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;

use super::Records;
use crate::host::Safeguard;
use crate::ring::Ring;
use crate::spec::Rule;
use crate::wire::records::{Current, RecordAsk};
use crate::{Freshness, ObjectKey, ReadError, Record, Scope, Unavailable, Want};

/// `/bucket/prefix`. An object's key never starts with a slash, since no bucket has an empty name.
fn key_of(rule: &Rule) -> ObjectKey {
    ObjectKey::from_path(&["/", &rule.bucket, "/", &rule.prefix].concat())
}

pub(super) fn is_generation(key: &ObjectKey) -> bool {
    key.as_str().starts_with('/')
}

/// Whether `key` is that of a generation whose listings may show a key of `scope`.
pub(super) fn lists_any_of(key: &ObjectKey, scope: &Scope) -> bool {
    key.as_str().strip_prefix('/').is_some_and(|listed| match scope {
        Scope::Key(key) => key.as_str().starts_with(listed),
        Scope::Prefix(prefix) => prefix.starts_with(listed) || listed.starts_with(prefix),
    })
}

impl Records {
    /// The present generation of a rule's listings. `None` while a write under its prefix may commit
    /// unannounced, or while its home is out of reach.
    pub async fn generation(self: &Arc<Self>, rule: &Rule) -> Result<Option<Bytes>, Unavailable> {
        match self.resolve(&key_of(rule), Want::Record, Freshness::Cached).await {
            Ok(resolved) => Ok(Some(resolved.current.record.headers.clone()).filter(|name| !name.is_empty())),
            Err(ReadError::Unavailable(why)) => Err(why),
            Err(_) => Ok(None),
        }
    }

    /// What a home answers in place of the origin. Unless it `is_certain` of every write, that has no name.
    pub(super) fn new_generation(&self, is_certain: bool) -> Current {
        let (id, number) = (self.host.id, self.generations.fetch_add(1, Relaxed));
        let name =
            [&id.pod.0.to_le_bytes()[..], &id.incarnation.to_le_bytes(), &number.to_le_bytes()].concat();
        let headers = if is_certain { name.into() } else { Bytes::new() };
        Current { record: Arc::new(Record { headers, content: None }), stripe: None }
    }

    /// The keys of the generations whose listings may show one of `keys`. An earlier rule that matches a
    /// key does not hide it from a later rule's listings.
    fn generations_over(&self, keys: &[ObjectKey], ring: &Ring) -> Vec<ObjectKey> {
        let is_kept = self.host.safeguards.keeps(Safeguard::ListingRecall);
        let rules = ring.view.spec.rules.iter().filter(|rule| is_kept && rule.listings.is_some());
        let covering = rules.filter(|rule| keys.iter().any(|key| rule.matches(key.bucket(), key.key())));
        let mut generations = Vec::from_iter(covering.map(key_of));
        generations.sort();
        generations.dedup();
        generations
    }

    /// All that a write through to the objects among `keys` must open under `ring`.
    pub(super) fn with_generations(&self, keys: &[ObjectKey], ring: &Ring) -> Arc<[ObjectKey]> {
        let objects = keys.iter().filter(|key| !is_generation(key)).cloned();
        objects.chain(self.generations_over(keys, ring)).collect()
    }

    /// Returns once nobody can use a page that may show `key` and was listed before the call.
    ///
    /// That is all that a delayed write needs once it owns its key: whoever lists anew flushes first, and
    /// the flush waits for the owner.
    pub async fn void_listings(self: &Arc<Self>, key: &ObjectKey, ring: &Ring) -> Result<(), Unavailable> {
        let deadline = self.host.after(self.membership.timing().at_home());
        let void = |generation: ObjectKey| async move {
            let home = ring.home(generation.key_hash()).ok_or("the ring has no home")?;
            // A write that is over as it opens. No real one has the number 0.
            let open = RecordAsk::Open { write: 0, keys: vec![generation], uncertain_for: Duration::ZERO };
            self.tell(home, ring.epoch(), open, deadline).await
        };
        let generations = self.generations_over(std::slice::from_ref(key), ring);
        try_join_all(generations.into_iter().map(void)).await.map(drop)
    }

    /// `key` has changed, most likely at the origin directly. Table readers take sizes and ETags from listings,
    /// so those should not lag behind what a GET shows.
    pub(super) fn void_listings_in_background(self: &Arc<Self>, key: &ObjectKey) {
        if let Some(state) = self.membership.leased().filter(|state| !state.ring.view.spec.rules.is_empty()) {
            let (records, key) = (self.clone(), key.clone());
            self.host.spawn(async move { drop(records.void_listings(&key, &state.ring).await) });
        }
    }
}
