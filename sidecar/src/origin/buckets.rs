//! What recent answers have shown about each bucket.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How long a bucket that was seen to exist is taken to. A 404 to a HEAD does not say whether the
/// key or the bucket is missing, and this spares most of them a second request to find out.
pub const EXISTENCE_TRUSTED_FOR: Duration = Duration::from_secs(1);

const MAX_BUCKETS: usize = 1024;

#[derive(Clone, Copy, Default)]
pub(super) struct Bucket {
    /// When the last request that found the bucket was sent.
    pub seen_at: Option<Instant>,
    /// When it was last checked on behalf of a delayed write.
    pub checked_at: Option<Instant>,
    /// A moving average of the time to an answer's head.
    pub latency: Option<Duration>,
}

#[derive(Default)]
pub(super) struct Buckets(Mutex<HashMap<String, Bucket>>);

impl Buckets {
    pub fn get(&self, name: &str) -> Bucket {
        self.0.lock().get(name).copied().unwrap_or_default()
    }

    pub fn update(&self, name: &str, edit: impl FnOnce(&mut Bucket)) {
        let mut buckets = self.0.lock();
        if let Some(bucket) = buckets.get_mut(name) {
            return edit(bucket);
        }
        if buckets.len() == MAX_BUCKETS {
            buckets.clear();
        }
        edit(buckets.entry(name.to_owned()).or_default());
    }
}
