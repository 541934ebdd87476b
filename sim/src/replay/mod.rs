//! Replays reads through the shipped block layer, with every object one unit of memory.

mod command;
mod disks;
mod pool;
#[cfg(test)]
mod tests;
mod trace;
mod workload;
mod world;

use std::fmt;
use std::time::Duration;

use coopcache_mesh::ring::Ring;
use coopcache_mesh::spec::{CacheSpec, Placement, Quantity, Repartition};
use coopcache_mesh::view::View;
use coopcache_mesh::{Map, Source};
use serde::Serialize;

pub use self::command::{Args, Setup, print, progress_bar};
use self::disks::Disk;
use self::pool::Pool;
pub use self::trace::{Access, Trace};
pub use self::workload::Workload;

/// The size of every object. It is large so that a member's bookkeeping fits beside its share of
/// the capacity, in less than one more object's worth.
const UNIT: u64 = 4 << 20;
/// The virtual time from one read to the next. Only repartitioning depends on it.
const PACE: Duration = Duration::from_millis(1);
/// How many reads pass between reports of progress.
const PROGRESS_STEP: usize = 4096;

/// The size of a ring.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Shape {
    pub members: usize,
    /// How many objects the whole ring holds.
    pub capacity: usize,
}

impl Shape {
    fn budgets(self) -> Vec<u64> {
        let share =
            |member| self.capacity / self.members + usize::from(member < self.capacity % self.members);
        (0..self.members).map(|member| (share(member) as u64 + 1) * UNIT - 1).collect()
    }

    /// The keys that have one of the first `members` as their home.
    pub fn keys_homed_on(self, members: usize) -> impl Iterator<Item = u32> {
        let ring =
            Ring::new(View::first(Default::default(), (0..self.members).map(pool::member_info).collect()));
        let home = move |key| ring.home(pool::object_key(key).key_hash()).map(pool::number_of);
        (0..).filter(move |&key| home(key).is_some_and(|home| home < members))
    }
}

/// A placement, with its repartition if it has one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Policy {
    pub placement: Placement,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub repartition: Option<Repartition>,
}

impl Policy {
    pub fn all() -> Vec<Self> {
        let plain = Placement::ALL.into_iter().filter(|&placement| placement != Placement::PgLru);
        plain.map(Self::from).chain(Repartition::ALL.map(Self::from)).collect()
    }

    fn spec(self, block_size: u64) -> CacheSpec {
        let (placement, block_size) = (Some(self.placement), Some(Quantity(block_size)));
        CacheSpec { placement, repartition: self.repartition, block_size, ..CacheSpec::default() }
    }
}

impl From<Placement> for Policy {
    fn from(placement: Placement) -> Self {
        Self { placement, repartition: (placement == Placement::PgLru).then(Repartition::default) }
    }
}

impl From<Repartition> for Policy {
    fn from(repartition: Repartition) -> Self {
        Self { placement: Placement::PgLru, repartition: Some(repartition) }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.repartition {
            Some(repartition) => f.pad(&format!("{} {repartition}", self.placement)),
            None => f.pad(self.placement.name()),
        }
    }
}

/// What a read takes. Nothing queues, and forwarding takes no reader's time.
#[derive(Clone, Copy, Debug, Serialize, clap::Args)]
#[command(next_help_heading = "Cost model")]
pub struct Costs {
    /// Milliseconds that every read takes
    #[arg(long, default_value_t = Self::default().local_ms, value_parser = command::milliseconds)]
    pub local_ms: f64,
    /// Milliseconds for each request to a peer that a read waits for
    #[arg(long, default_value_t = Self::default().hop_ms, value_parser = command::milliseconds)]
    pub hop_ms: f64,
    /// Milliseconds for a request to the origin
    #[arg(long, default_value_t = Self::default().origin_ms, value_parser = command::milliseconds)]
    pub origin_ms: f64,
}

impl Default for Costs {
    fn default() -> Self {
        Self { local_ms: 0.1, hop_ms: 0.5, origin_ms: 20.0 }
    }
}

impl fmt::Display for Costs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { local_ms, hop_ms, origin_ms } = self;
        write!(f, "A read takes {local_ms} ms, plus {hop_ms} ms for each hop and {origin_ms} ms for a miss.")
    }
}

/// How one policy did. The ratios are shares of the measured reads.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    #[serde(flatten)]
    pub policy: Policy,
    pub reads: usize,
    pub local_ratio: f64,
    pub remote_ratio: f64,
    pub miss_ratio: f64,
    /// Requests between members, each with its reply.
    pub messages_per_read: f64,
    /// Those of them that a read waited for.
    pub hops_per_read: f64,
    /// The share of all messages that the busiest member answered.
    pub busiest_share: f64,
    pub mean_read_ms: f64,
}

/// Replays a trace from a cold start, one read at a time, and tells `progress` of each batch done.
pub fn replay(trace: &Trace, shape: Shape, policy: Policy, costs: Costs, progress: impl Fn(u64)) -> Outcome {
    replay_with_disks(trace, shape, 0, policy, costs, progress).0
}

/// As [`replay`], with disks that hold `disk_capacity` objects in all. Also returns the share of the reads
/// that they answered, which count as local or remote hits.
pub fn replay_with_disks(
    trace: &Trace,
    shape: Shape,
    disk_capacity: usize,
    policy: Policy,
    costs: Costs,
    progress: impl Fn(u64),
) -> (Outcome, f64) {
    let (mut local, mut remote, mut misses, mut from_disk) = (0, 0, 0, 0);
    let each = disk_capacity / shape.members;
    let mut disks = Vec::from_iter((0..shape.members).filter(|_| each > 0).map(|_| Disk::new(each)));
    let traffic = world::block_on(async {
        let mut pool = Pool::new(policy.spec(UNIT), &shape.budgets(), 0);
        let mut objects = Map::default();
        let mut next_read = tokio::time::Instant::now();
        for (position, access) in trace.reads.iter().enumerate() {
            if position == trace.warm_up {
                (local, remote, misses, from_disk) = (0, 0, 0, 0);
                pool.world.state.lock().traffic = Default::default();
            }
            let object = objects.entry(access.key).or_insert_with(|| pool.object(access.key, UNIT));
            let (reader, point) = (access.client as usize % shape.members, object.content.key);
            let source = pool.read(reader, object).await;
            let home = || {
                pool.ring
                    .block_home(point)
                    .filter(|_| policy.placement != Placement::Isolated)
                    .map_or(reader, pool::number_of)
            };
            let is_on_disk = source == Source::Miss && each > 0 && disks[home()].read(point);
            from_disk += u64::from(is_on_disk);
            *match source {
                Source::Local => &mut local,
                Source::Remote => &mut remote,
                Source::Miss if is_on_disk && home() == reader => &mut local,
                Source::Miss if is_on_disk => &mut remote,
                Source::Miss => &mut misses,
            } += 1;
            next_read += PACE;
            // The clock moves only once all that the read set off is done. A local hit sets off nothing.
            if source != Source::Local {
                tokio::time::sleep_until(next_read).await;
            }
            if (position + 1).is_multiple_of(PROGRESS_STEP) {
                progress(PROGRESS_STEP as u64);
            }
        }
        pool.world.state.lock().traffic.clone()
    });
    progress((trace.reads.len() % PROGRESS_STEP) as u64);

    let reads = trace.reads.len() - trace.warm_up;
    let per_read = |count: u64| count as f64 / reads.max(1) as f64;
    let messages: u64 = traffic.answered.values().sum();
    let outcome = Outcome {
        policy,
        reads,
        local_ratio: per_read(local),
        remote_ratio: per_read(remote),
        miss_ratio: per_read(misses),
        messages_per_read: per_read(messages),
        hops_per_read: per_read(traffic.hops),
        busiest_share: traffic.answered.values().max().map_or(0.0, |&most| most as f64 / messages as f64),
        mean_read_ms: costs.local_ms
            + costs.hop_ms * per_read(traffic.hops)
            + costs.origin_ms * per_read(misses),
    };
    (outcome, per_read(from_disk))
}
