//! Counts how long blocks wait between reads, by class. The hit path adds to the counts, and
//! `Adaptive` learns from them.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::block::Kind;

/// Blocks that have been read 0, 1, 2, up to 4, up to 8, up to 16 and more times.
const GRADES: usize = 7;
pub(super) const CLASSES: usize = 2 * GRADES;
/// Two spans of age for each doubling.
pub(super) const SPANS: usize = 64;

/// Blocks that are expected to behave alike: those of one kind with about as many reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Class(pub usize);

impl Class {
    pub const PREFETCHED: Self = Self::of(Kind::Master, 0);
    pub const READ_ONCE: Self = Self::of(Kind::Master, 1);

    pub const fn of(kind: Kind, uses: u8) -> Self {
        let grade = match uses {
            0..=2 => uses as usize,
            3..=4 => 3,
            5..=8 => 4,
            9..=16 => 5,
            _ => 6,
        };
        Self(kind as usize * GRADES + grade)
    }

    pub fn kind(self) -> Kind {
        if self.0 < GRADES { Kind::Master } else { Kind::Copy }
    }

    pub fn is_read_once(self) -> bool {
        self == Self::of(self.kind(), 1)
    }
}

/// The span that an age falls in. Ages are in ticks of the store's clock.
pub(super) fn span_of(age: u64) -> usize {
    let age = age.saturating_add(1);
    let shift = age.ilog2().saturating_sub(1);
    (2 * shift as usize + (age >> shift) as usize - 1).min(SPANS - 1)
}

/// How many ticks a span covers.
pub(super) fn width_of(span: usize) -> u64 {
    1 << (span.saturating_sub(1) / 2)
}

pub(super) struct Reuses {
    by_age: [[AtomicU32; SPANS]; CLASSES],
    second_reads: AtomicU32,
}

impl Reuses {
    pub fn new() -> Self {
        let by_age = [const { [const { AtomicU32::new(0) }; SPANS] }; CLASSES];
        Self { by_age, second_reads: AtomicU32::new(0) }
    }

    /// A block of this class was read again, `age` ticks after its last use.
    pub fn record(&self, class: Class, age: u64) {
        self.by_age[class.0][span_of(age)].fetch_add(1, Relaxed);
        if class == Class::READ_ONCE {
            self.second_reads.fetch_add(1, Relaxed);
        }
    }

    /// A class's reads by span of age, since the last call.
    pub fn take(&self, class: Class) -> [u32; SPANS] {
        std::array::from_fn(|span| self.by_age[class.0][span].swap(0, Relaxed))
    }

    /// Whether any master has had its second read since the last call.
    pub fn take_second_reads(&self) -> bool {
        self.second_reads.swap(0, Relaxed) > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_tile_all_ages() {
        let mut start = 0;
        for span in 0..SPANS {
            assert_eq!((span_of(start), span_of(start + width_of(span) - 1)), (span, span));
            start += width_of(span);
        }
        assert_eq!(span_of(u64::MAX), SPANS - 1);
    }
}
