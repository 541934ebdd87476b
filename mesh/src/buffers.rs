//! Recycles the large buffers that blocks arrive in.
//!
//! The heap does not grow for them, since there the holes that evicted blocks leave get chipped by
//! small allocations and stay resident. A fresh mapping costs a fault for each page, so the last
//! few are kept for the next blocks of their size.

use std::collections::VecDeque;
use std::mem::MaybeUninit;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;

/// The process should have its allocator map buffers from this size up.
pub const LARGE: usize = 256 << 10;
const MAX_SPARE_BYTES: usize = 8 << 20;

static SPARES: Mutex<Spares> = Mutex::new(Spares::new());
static PREFAULT: OnceLock<fn(&mut [MaybeUninit<u8>])> = OnceLock::new();
static TRIMMER: OnceLock<Trimmer> = OnceLock::new();

/// An empty buffer with room for exactly `len` bytes, which the caller is about to fill.
pub fn with_capacity(len: usize) -> Vec<u8> {
    spare(len).unwrap_or_else(|| {
        let mut buffer = Vec::with_capacity(len);
        if let Some(prefault) = PREFAULT.get().filter(|_| len >= LARGE) {
            prefault(buffer.spare_capacity_mut());
        }
        buffer
    })
}

/// The same for a buffer that may never be filled, so that its pages cost nothing until they are used.
pub(crate) fn lazy(len: usize) -> Vec<u8> {
    spare(len).unwrap_or_else(|| Vec::with_capacity(len))
}

fn spare(len: usize) -> Option<Vec<u8>> {
    let spare = (len >= LARGE).then(|| SPARES.lock().take(len))?;
    if spare.is_none() {
        note_mapped(len);
    }
    spare
}

/// Has `prefault` map the pages of each new large buffer in one call. The first call stands.
pub fn prefault_with(prefault: fn(&mut [MaybeUninit<u8>])) {
    PREFAULT.get_or_init(|| prefault);
}

/// Shares a filled buffer. A large one becomes a spare when its last user lets go.
pub fn freeze(buffer: Vec<u8>) -> Bytes {
    if buffer.capacity() >= LARGE { Bytes::from_owner(Recycled(buffer)) } else { buffer.into() }
}

/// Has `trim` return the heap's free pages to the kernel, once for every `step` bytes that are mapped
/// beside the heap. What those bytes replace would otherwise stay resident. The first call stands.
pub fn trim_heap_every(step: u64, trim: fn()) {
    TRIMMER.get_or_init(|| Trimmer { step: step.max(1), mapped: AtomicU64::new(0), trim });
}

/// A block has taken `len` new bytes beside the heap.
pub(crate) fn note_mapped(len: usize) {
    let Some(Trimmer { step, mapped, trim }) = TRIMMER.get() else { return };
    if mapped.fetch_add(len as u64, Relaxed) % step + len as u64 >= *step {
        trim();
    }
}

struct Trimmer {
    step: u64,
    mapped: AtomicU64,
    trim: fn(),
}

struct Recycled(Vec<u8>);

impl AsRef<[u8]> for Recycled {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Recycled {
    fn drop(&mut self) {
        // Bound to a name, so that they are unmapped after the lock is released.
        let _displaced = SPARES.lock().keep(std::mem::take(&mut self.0));
    }
}

/// Empty buffers, oldest first.
struct Spares(VecDeque<Vec<u8>>);

impl Spares {
    const fn new() -> Self {
        Self(VecDeque::new())
    }

    fn take(&mut self, len: usize) -> Option<Vec<u8>> {
        self.0.remove(self.0.iter().rposition(|spare| spare.capacity() == len)?)
    }

    /// Returns those that no longer fit.
    fn keep(&mut self, mut buffer: Vec<u8>) -> Vec<Vec<u8>> {
        buffer.clear();
        self.0.push_back(buffer);
        let mut displaced = Vec::new();
        while self.0.iter().map(Vec::capacity).sum::<usize>() > MAX_SPARE_BYTES {
            displaced.extend(self.0.pop_front());
        }
        displaced
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spare_comes_back_empty_and_only_for_its_own_size() {
        let mut spares = Spares::new();
        assert!(spares.keep(vec![7; LARGE + 1]).is_empty());
        assert_eq!(spares.take(LARGE), None);
        assert_eq!(spares.take(LARGE + 1).map(|spare| (spare.len(), spare.capacity())), Some((0, LARGE + 1)));
        assert_eq!(spares.take(LARGE + 1), None);
    }

    #[test]
    fn the_oldest_spares_make_way() {
        let mut spares = Spares::new();
        assert!(spares.keep(Vec::with_capacity(LARGE)).is_empty());
        let displaced = spares.keep(Vec::with_capacity(MAX_SPARE_BYTES));
        assert_eq!(displaced.iter().map(Vec::capacity).collect::<Vec<_>>(), [LARGE]);
        assert!(spares.take(MAX_SPARE_BYTES).is_some());
    }
}
