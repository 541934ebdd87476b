//! The keys that homes have lately asked a lister about, in the order of a listing.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Included};

use crate::memory::Share;
use crate::{Moment, ObjectKey};

/// What a demand takes beside its key, in both collections at their emptiest.
const DEMAND_BYTES: u64 = 160;

pub struct Demands {
    by_key: BTreeMap<ObjectKey, Demand>,
    /// The oldest first. A key occurs once for each time that it was asked about.
    by_age: VecDeque<(Moment, ObjectKey)>,
    share: Share,
}

struct Demand {
    at: Moment,
    /// How many records its home took the ring to hold.
    records: u32,
}

impl Demands {
    pub fn new(share: Share) -> Self {
        Self { by_key: BTreeMap::new(), by_age: VecDeque::new(), share }
    }

    pub fn add(&mut self, key: &ObjectKey, records: u32, now: Moment) {
        self.by_key.insert(key.clone(), Demand { at: now, records });
        self.by_age.push_back((now, key.clone()));
        self.share.adjust(0, footprint(key));
    }

    /// Forgets those from before `horizon`, and the oldest of the rest while there are too many.
    pub fn expire(&mut self, horizon: Moment) {
        while self.by_age.front().is_some_and(|(at, _)| *at < horizon || self.share.is_over()) {
            let Some((at, key)) = self.by_age.pop_front() else { break };
            self.share.refund(footprint(&key));
            if self.by_key.get(&key).is_some_and(|latest| latest.at == at) {
                self.by_key.remove(&key);
            }
        }
        if self.by_age.len() < self.by_age.capacity() / 4 {
            self.by_age.shrink_to_fit();
        }
    }

    /// The distinct keys above `after` and up to `last`, each with its estimate of the ring's records.
    pub fn within(&self, after: &str, last: &str) -> impl DoubleEndedIterator<Item = (&str, u32)> {
        let range = self.by_key.range::<str, _>((Excluded(after), Included(last.max(after))));
        range.map(|(key, demand)| (key.as_str(), demand.records))
    }
}

fn footprint(key: &ObjectKey) -> u64 {
    DEMAND_BYTES + key.as_str().len() as u64
}
