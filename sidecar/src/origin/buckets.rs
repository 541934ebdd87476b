//! What recent answers have shown about each bucket.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::etags::Etags;
use super::throttle::Throttle;

/// How long a bucket that was seen to exist is taken to. A 404 to a HEAD does not say whether the
/// key or the bucket is missing, and this spares most of them a second request to find out.
pub const EXISTENCE_TRUSTED_FOR: Duration = Duration::from_secs(1);

const MAX_BUCKETS: usize = 1024;

#[derive(Clone, Default)]
pub(super) struct Bucket {
    /// When the last request that found the bucket was sent.
    pub seen_at: Option<Instant>,
    /// When a check that was made for that purpose last found it.
    pub checked_at: Option<Instant>,
    /// A moving average of the time to an answer's head.
    pub latency: Option<Duration>,
    /// The region that the origin has named for it.
    pub region: Option<Arc<str>>,
    /// A request has shown that it is signed for the right region, or has tried to.
    pub is_located: bool,
    /// When a refusal with no body was last found not to be about the region or the keys.
    pub explained_at: Option<Instant>,
    /// When the origin last gave a 403 that was surely a denial of what an app may ask.
    pub denied_at: Option<Instant>,
    /// The origin has denied a read, and allowed it to an app that offered to pay.
    pub is_paid_for: bool,
    pub etags: Etags,
    pub throttle: Arc<Throttle>,
}

#[derive(Default)]
pub(super) struct Buckets(Mutex<HashMap<String, Bucket>>);

impl Buckets {
    pub fn get(&self, name: &str) -> Bucket {
        self.0.lock().get(name).cloned().unwrap_or_default()
    }

    pub fn update<T>(&self, name: &str, edit: impl FnOnce(&mut Bucket) -> T) -> T {
        let mut buckets = self.0.lock();
        if let Some(bucket) = buckets.get_mut(name) {
            return edit(bucket);
        }
        if buckets.len() == MAX_BUCKETS {
            buckets.clear();
        }
        edit(buckets.entry(name.to_owned()).or_default())
    }
}
