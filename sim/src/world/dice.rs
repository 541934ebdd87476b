//! Seeded choices.

use std::ops::RangeInclusive;
use std::time::Duration;

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

pub struct Dice(Mutex<Pcg64Mcg>);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(Mutex::new(Pcg64Mcg::seed_from_u64(seed)))
    }

    pub fn bits(&self) -> u64 {
        self.0.lock().random()
    }

    /// A number in `0..bound`.
    pub fn below(&self, bound: usize) -> usize {
        ((u128::from(self.bits()) * bound as u128) >> 64) as usize
    }

    pub fn within(&self, range: RangeInclusive<usize>) -> usize {
        range.start() + self.below(range.end() - range.start() + 1)
    }

    pub fn chance(&self, probability: f64) -> bool {
        probability > 0.0 && (self.bits() as f64) < probability * u64::MAX as f64
    }

    pub fn up_to(&self, longest: Duration) -> Duration {
        Duration::from_nanos(self.below(longest.as_nanos() as usize) as u64)
    }

    pub fn pick<T: Clone>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }
}
