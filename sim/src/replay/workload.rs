//! The four synthetic workloads of the NASD paper (§4), sized to the ring.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg32;

use super::{Access, Shape, Trace};

/// Members read in turn, each uniformly over its working set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Workload {
    /// Each member has its own objects: 1.5 times its memory for one half, 0.25 times for the other
    Local,
    /// All members share objects that fill 0.75 of the ring
    Global,
    /// All members draw from objects that would fill the ring twice
    Random,
    /// A third of the members run each of the other three
    Mixed,
}

/// Unless told otherwise, a workload has this many reads for each object that the ring holds.
const READS_PER_OBJECT: usize = 40;

impl Workload {
    pub const ALL: [Self; 4] = [Self::Local, Self::Global, Self::Random, Self::Mixed];

    /// The first quarter of the reads warm the cache.
    pub fn trace(self, shape: Shape, reads: Option<usize>, seed: u64) -> Trace {
        let count = reads.unwrap_or((shape.capacity * READS_PER_OBJECT).min(super::trace::MAX_READS));
        let mut random = Pcg32::seed_from_u64(seed);
        let read = |member| {
            let (first, len) = self.working_set(shape, member);
            Access { client: member as u32, key: (first + random.random_range(0..len.max(1))) as u32 }
        };
        let reads = (0..shape.members).cycle().take(count).map(read).collect();
        Trace { name: format!("{self:?} reuse").to_lowercase(), reads, warm_up: count / 4, skipped: 0 }
    }

    /// A member's first key, and how many it has. No two kinds of set overlap.
    fn working_set(self, shape: Shape, member: usize) -> (usize, usize) {
        let (ring, own) = (shape.capacity, shape.capacity.div_ceil(shape.members));
        match self {
            Self::Global => (0, ring * 3 / 4),
            Self::Random => (ring, 2 * ring),
            Self::Local => {
                (3 * ring + 2 * own * member, if member.is_multiple_of(2) { own * 3 / 2 } else { own / 4 })
            }
            Self::Mixed => Self::ALL[member % 3].working_set(shape, member),
        }
    }
}
