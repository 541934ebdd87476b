//! The prefixes that a member's apps use most. They are counted only while someone is watching, so a
//! request otherwise pays for one load of a flag.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// A prefix is a bucket and up to this many folders.
const MAX_FOLDERS: usize = 3;
const MAX_PREFIX_BYTES: usize = 200;
/// Threads count apart, so that they do not wait for each other.
const SKETCHES: usize = 16;
const SLOTS: usize = 64;
const MAX_REPORTED: usize = 32;
/// In the ranking, a request weighs as much as this many bytes.
const REQUEST_WEIGHT: u64 = 64 << 10;
/// Watchers who ask within this time of each other get the same window.
const MIN_WINDOW: Duration = Duration::from_millis(250);
/// The longest that a watcher may leave between two looks.
pub const MAX_INTERVAL: Duration = Duration::from_secs(60);
const WATCHED_FOR: Duration = MAX_INTERVAL.saturating_add(Duration::from_secs(10));

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Usage {
    pub requests: u64,
    pub hits: u64,
    /// Sent to apps.
    pub bytes: u64,
}

impl Usage {
    pub fn weight(self) -> u64 {
        self.requests.saturating_mul(REQUEST_WEIGHT).saturating_add(self.bytes)
    }

    pub fn add(&mut self, more: Self) {
        self.requests = self.requests.saturating_add(more.requests);
        self.hits = self.hits.saturating_add(more.hits);
        self.bytes = self.bytes.saturating_add(more.bytes);
    }
}

/// The heaviest prefixes between two looks. A count can be too low, but never too high.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Window {
    pub seconds: f64,
    pub prefixes: Vec<(String, Usage)>,
}

/// The Space-Saving sketch: a newcomer takes the slot of the lightest prefix and inherits its weight.
/// So a prefix with more than `1 / SLOTS` of the weight is sure to have a slot.
#[derive(Default)]
#[repr(align(128))]
struct Sketch(Mutex<Vec<Slot>>);

#[derive(Default)]
struct Slot {
    prefix: String,
    weight: u64,
    /// Since the prefix took the slot.
    usage: Usage,
}

#[derive(Default)]
pub struct HotPrefixes {
    is_watched: AtomicBool,
    sketches: [Sketch; SKETCHES],
    /// When the open window began, and the window before it.
    watch: Mutex<Option<(Instant, Window)>>,
}

impl HotPrefixes {
    /// `path` is `bucket/key`.
    #[inline]
    pub fn count(&self, path: &str, usage: Usage) {
        if self.is_watched.load(Relaxed) {
            self.count_watched(prefix_of(path), usage);
        }
    }

    #[cold]
    fn count_watched(&self, prefix: &str, usage: Usage) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static SKETCH: usize = THREADS.fetch_add(1, Relaxed) % SKETCHES);
        let mut slots = self.sketches[SKETCH.with(|&index| index)].0.lock();
        let index = slots.iter().position(|slot| slot.prefix == prefix).unwrap_or_else(|| {
            if slots.len() < SLOTS {
                slots.push(Slot::default());
            }
            let lightest = (0..slots.len()).min_by_key(|&index| slots[index].weight).unwrap_or(0);
            prefix.clone_into(&mut slots[lightest].prefix);
            slots[lightest].usage = Usage::default();
            lightest
        });
        slots[index].weight = slots[index].weight.saturating_add(usage.weight());
        slots[index].usage.add(usage);
    }

    /// What was used since the last look. The first look starts the counting, and sees nothing.
    pub fn look(&self, now: Instant) -> Window {
        let mut watch = self.watch.lock();
        let window = match &*watch {
            Some((began, last)) if now.duration_since(*began) < MIN_WINDOW => return last.clone(),
            Some((began, _)) => {
                Window { seconds: now.duration_since(*began).as_secs_f64(), prefixes: self.take() }
            }
            None => Window::default(),
        };
        *watch = Some((now, window.clone()));
        self.is_watched.store(true, Relaxed);
        window
    }

    /// Call now and then.
    pub fn stop_if_unwatched(&self, now: Instant) {
        let mut watch = self.watch.lock();
        if watch.take_if(|(began, _)| now.duration_since(*began) > WATCHED_FOR).is_some() {
            self.is_watched.store(false, Relaxed);
            self.take();
        }
    }

    fn take(&self) -> Vec<(String, Usage)> {
        let mut merged = BTreeMap::<_, Usage>::new();
        for slot in self.sketches.iter().flat_map(|sketch| std::mem::take(&mut *sketch.0.lock())) {
            merged.entry(slot.prefix).or_default().add(slot.usage);
        }
        let mut prefixes = Vec::from_iter(merged);
        prefixes.sort_by_key(|(_, usage)| std::cmp::Reverse(usage.weight()));
        prefixes.truncate(MAX_REPORTED);
        prefixes
    }
}

/// With no slash at its end, so that a bucket's listings count with its keys.
fn prefix_of(path: &str) -> &str {
    let slashes = memchr::memchr_iter(b'/', path.as_bytes());
    let mut end = slashes.take(MAX_FOLDERS + 1).last().unwrap_or(path.len()).min(MAX_PREFIX_BYTES);
    while !path.is_char_boundary(end) {
        end -= 1;
    }
    &path[..end]
}

#[cfg(test)]
mod tests {
    use super::*;

    const HIT: Usage = Usage { requests: 1, hits: 1, bytes: 10 };
    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_prefix_is_a_bucket_and_its_first_folders() {
        for (path, prefix) in [("b", "b"), ("b/key", "b"), ("b/1/key", "b/1"), ("b/1/2/3/4/key", "b/1/2/3")] {
            assert_eq!(prefix_of(path), prefix);
        }
        assert_eq!(prefix_of(&format!("bb/{}/key", "語".repeat(300))).len(), 198);
    }

    #[test]
    fn a_hot_prefix_stands_out_of_many_cold_ones() {
        let (hot, start) = (HotPrefixes::default(), Instant::now());
        hot.look(start);
        for number in 0..10_000 {
            hot.count(&format!("b/cold-{number}/key"), HIT);
            if number >= 5000 && number % 10 == 0 {
                hot.count("b/hot/key", HIT);
            }
        }
        assert!(hot.sketches.iter().all(|sketch| sketch.0.lock().len() <= SLOTS));
        let window = hot.look(start + SECOND);
        assert_eq!(window.prefixes[0], ("b/hot".into(), Usage { requests: 500, hits: 500, bytes: 5000 }));
        assert_eq!((window.seconds, window.prefixes.len()), (1.0, MAX_REPORTED));
        assert_eq!(hot.look(start + SECOND).prefixes, window.prefixes, "a second watcher sees the same");
        assert_eq!(hot.look(start + 2 * SECOND).prefixes, []);
    }

    #[test]
    fn nothing_is_counted_before_the_first_look_or_long_after_the_last() {
        let (hot, start) = (HotPrefixes::default(), Instant::now());
        let counts = || {
            hot.count("b/key", HIT);
            !hot.take().is_empty()
        };
        assert!(!counts());
        hot.look(start);
        hot.stop_if_unwatched(start + MAX_INTERVAL);
        assert!(counts());
        hot.stop_if_unwatched(start + WATCHED_FOR + SECOND);
        assert!(!counts());
    }
}
