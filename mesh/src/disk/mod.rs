//! One member's disk: blocks only, so it needs no recovery and can fail at any time.
//!
//! Blocks wait in a bounded queue, which the `writer` appends to `slabs`. The `index` says where each one
//! is, and a `read` checks what it finds there against the block's name (`format`). Files are reached
//! through the host's [`Volume`].

mod allotments;
mod format;
mod health;
mod index;
mod read;
mod slabs;
mod writer;

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

pub(crate) use self::allotments::{Allotment, Allotments, PIN_PERIOD, pin_limit};
pub use self::format::check_format;
use self::format::{Format, Location};
use self::health::Health;
use self::index::Index;
pub use self::slabs::{Slabs, Space};
use crate::counters::Sample;
pub use crate::host::{SlabId, Volume};
use crate::memory::Share;
use crate::spec::{CacheSpec, FaultTolerance, Quantity};
pub use crate::view::DiskInfo;
use crate::wire::blocks::RuleId;
pub use crate::wire::membership::DiskReport;
use crate::{BlockId, Host, KeyHash, Map};

/// How large a member's disk may be.
pub const SIZES: RangeInclusive<Quantity> = crate::spec::Disk::SIZES;
/// The most bytes that a slab's index has.
pub const MAX_INDEX_LEN: u64 = 2 * slabs::MAX_BLOCKS_PER_SLAB * format::RECORD_LEN as u64;
/// What a block in the queue costs beside its bytes.
const QUEUE_OVERHEAD: u64 = 256;
/// The longest that a preload waits for one disk to catch up.
const MAX_PACE: Duration = Duration::from_secs(1);

crate::counters! {
    struct ReadCounters {
        "disk_reads_total", "Reads of this member's disk, by result." => "result" { hit, corrupt, failed, slow };
        "disk_read_bytes_total", "Bytes of blocks that were read from disk." => bytes;
    }
}

crate::counters! {
    struct WriteCounters {
        "disk_writes_total", "Blocks offered to the disk, by result. They are dropped while its queue is full."
            => "result" { written, dropped, failed };
        "disk_written_bytes_total", "Bytes written to disk, with checksums, padding and the index." => bytes;
        "disk_evicted_bytes_total", "Bytes of the slabs that were evicted from disk." => evicted_bytes;
    }
}

pub(crate) struct Disk {
    host: Arc<Host>,
    volume: Arc<dyn Volume>,
    info: DiskInfo,
    format: Format,
    /// Nothing is charged to the budget while this is held, since an eviction from memory takes it.
    state: Mutex<State>,
    queued: Notify,
    written: Notify,
    reads: ReadCounters,
    writes: WriteCounters,
}

struct State {
    index: Index,
    slabs: Slabs,
    queue: VecDeque<Queued>,
    /// The newest block at each point that is queued or being written. Reads are served from these too.
    unwritten: Map<KeyHash, (BlockId, Option<RuleId>, Bytes)>,
    reading: read::Reading,
    /// The slab whose files are being removed.
    removing: Option<SlabId>,
    health: Health,
}

struct Queued {
    id: BlockId,
    rule: Option<RuleId>,
    bytes: Bytes,
    _share: Share,
}

/// What is at a point, written or not.
struct Held {
    tag: u32,
    len: usize,
    rule: Option<RuleId>,
}

impl State {
    fn held_at(&self, point: KeyHash) -> Option<Held> {
        if let Some((id, rule, bytes)) = self.unwritten.get(&point) {
            return Some(Held { tag: format::tag(id), len: bytes.len(), rule: *rule });
        }
        let at = self.index.get(point)?;
        Some(Held { tag: at.tag, len: at.len as usize, rule: self.slabs.rule_of(at.slab) })
    }
}

enum Found {
    Unwritten(Bytes),
    At(Location),
}

/// How many blocks the index may have. Dirty data may take half of the budget, so then it gets less.
fn max_blocks(budget: u64, level: FaultTolerance) -> u64 {
    budget / if level == FaultTolerance::WriteThrough { 4 } else { 8 } / index::BLOCK_COST
}

impl Disk {
    /// It is usable at once. What an earlier process left is found in the background.
    pub fn start(host: Arc<Host>, volume: Arc<dyn Volume>, spec: &CacheSpec) -> Arc<Self> {
        let (info, budget) = (volume.info(), host.memory.budget());
        let state = Mutex::new(State {
            index: Index::new(max_blocks(budget, FaultTolerance::WriteThrough).min(info.size >> 10)),
            slabs: Slabs::new(Space { bytes: info.size, blocks: max_blocks(budget, spec.fault_tolerance) }),
            queue: VecDeque::new(),
            unwritten: Map::default(),
            reading: Default::default(),
            removing: None,
            health: Health::default(),
        });
        let format = Format::new(volume.cache(), info.id);
        let (queued, written, reads, writes) = Default::default();
        let disk = Arc::new(Self { host, volume, info, format, state, queued, written, reads, writes });
        disk.host.spawn(writer::run(disk.clone()));
        disk
    }

    pub fn follow(&self, spec: &CacheSpec, allotments: &[Allotment]) {
        let slabs = &mut self.state.lock().slabs;
        slabs.limit().blocks = max_blocks(self.host.memory.budget(), spec.fault_tolerance);
        if slabs.take_allotments(allotments) {
            // The writer may have a lower quota to see to.
            self.queued.notify_one();
        }
    }

    pub fn begin_pin_period(&self) {
        self.state.lock().slabs.begin_pin_period();
    }

    pub fn pins_too_large(&self) -> Vec<u8> {
        self.state.lock().slabs.pins_too_large()
    }

    pub fn bytes_by_rule(&self) -> Map<Option<RuleId>, u64> {
        self.state.lock().slabs.bytes_by_rule()
    }

    /// The rule that the block at a point was written under.
    pub fn rule_at(&self, point: KeyHash) -> Option<RuleId> {
        self.state.lock().held_at(point)?.rule
    }

    /// The tag of the version at a point.
    pub fn tag_at(&self, point: KeyHash) -> Option<u32> {
        Some(self.state.lock().held_at(point)?.tag)
    }

    /// Forgets a block. Its bytes stay in their slab, where a restart finds them unless it is written again.
    pub fn remove(&self, id: &BlockId) {
        let mut state = self.state.lock();
        if state.unwritten.get(&id.point()).is_some_and(|(queued, ..)| queued == id) {
            state.unwritten.remove(&id.point());
            state.queue.retain(|queued| queued.id != *id);
        }
        if let Some(at) = state.index.get(id.point()).filter(|at| at.tag == format::tag(id)) {
            state.index.remove(&at);
        }
    }

    fn find(&self, state: &State, id: &BlockId) -> Option<Found> {
        match state.unwritten.get(&id.point()) {
            Some((queued, _, bytes)) if queued == id => Some(Found::Unwritten(bytes.clone())),
            _ => self.locate(state, id.point()).filter(|at| at.tag == format::tag(id)).map(Found::At),
        }
    }

    fn locate(&self, state: &State, point: KeyHash) -> Option<Location> {
        let is_readable =
            |at: &Location| state.removing != Some(at.slab) && state.health.takes_reads(self.host.now());
        state.index.get(point).filter(is_readable)
    }

    /// The length of a block that a read would probably find.
    pub fn len_of(&self, id: &BlockId) -> Option<u32> {
        Some(match self.find(&self.state.lock(), id)? {
            Found::Unwritten(bytes) => bytes.len() as u32,
            Found::At(at) => at.len,
        })
    }

    /// Whether it has some version of a block.
    pub fn has(&self, point: KeyHash) -> bool {
        let state = self.state.lock();
        state.unwritten.contains_key(&point) || self.locate(&state, point).is_some()
    }

    /// Queues a block, unless as many bytes are there under its name or its `alias`. One that is there
    /// under another rule is written again. False if the queue is full.
    pub fn put(&self, id: BlockId, alias: BlockId, rule: Option<RuleId>, bytes: Bytes) -> bool {
        let mut state = self.state.lock();
        let is_needless = |held: Held| {
            let is_relabelled = held.len == bytes.len() && rule.is_some() && rule != held.rule;
            [id, alias].iter().any(|id| format::tag(id) == held.tag)
                && held.len >= bytes.len()
                && !is_relabelled
        };
        if state.held_at(id.point()).is_some_and(is_needless)
            || !(1..=format::MAX_LEN as usize).contains(&bytes.len())
        {
            return true;
        }
        let Some(share) = self.host.memory.lend_to_disk(bytes.len() as u64 + QUEUE_OVERHEAD) else {
            self.writes.dropped.bump();
            return false;
        };
        let replaced = state.unwritten.insert(id.point(), (id, rule, bytes.clone()));
        if replaced.is_some_and(|(_, its_rule, _)| its_rule != rule) {
            // Batches are made by rule, so the earlier copy could be written last, and win.
            state.queue.retain(|queued| queued.id.point() != id.point());
        }
        state.queue.push_back(Queued { id, rule, bytes, _share: share });
        self.queued.notify_one();
        true
    }

    /// Waits a little for the queue to be no longer than `bytes`, unless the disk is failing.
    pub async fn drain_to(&self, bytes: u64) {
        let drained = async {
            loop {
                let written = self.written.notified();
                let is_failing = self.state.lock().health.cannot_write;
                if is_failing || self.host.memory.disk_queue.used() <= bytes {
                    return;
                }
                written.await;
            }
        };
        self.host.runtime.before(self.host.after(MAX_PACE), drained).await;
    }

    fn note(&self, problem: String) {
        self.state.lock().health.note(problem, self.host.now());
    }

    pub fn report(&self) -> DiskReport {
        let state = self.state.lock();
        let problem = state.health.problem(self.host.now()).map(String::from);
        DiskReport { id: self.info.id, size: self.info.size, used: state.slabs.used().bytes, problem }
    }

    /// A member with no disk has the same series, at rest.
    pub fn samples(disk: Option<&Self>) -> Vec<Sample> {
        let DiskReport { size, used, problem, .. } = disk.map(Self::report).unwrap_or_default();
        let mut state = disk.map(|disk| disk.state.lock());
        let (blocks, limit) =
            state.as_mut().map_or((0, 0), |state| (state.index.len(), state.slabs.limit().blocks));
        let gauges = [
            ("disk_size_bytes", "The size of this member's disk tier.", size),
            ("disk_used_bytes", "What its files take.", used),
            ("disk_blocks", "Blocks on disk.", blocks),
            ("disk_blocks_limit", "The most blocks on disk that the index has memory for.", limit),
            (
                "disk_healthy",
                "0 for a minute after the disk was full, slow, corrupt or failed, and otherwise 1.",
                problem.is_none().into(),
            ),
        ];
        let at_rest = (ReadCounters::default(), WriteCounters::default());
        let (reads, writes) = disk.map_or((&at_rest.0, &at_rest.1), |disk| (&disk.reads, &disk.writes));
        let mut samples = [reads.samples(), writes.samples()].concat();
        samples.extend(gauges.map(|(name, help, value)| Sample::gauge(name, help, value as f64)));
        samples
    }
}
