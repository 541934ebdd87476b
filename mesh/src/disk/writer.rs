//! The one task that changes a disk's files: it finds what is there, then appends and evicts.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::format::{self, Location, RECORD_LEN};
use super::{Disk, Queued, SlabId, Space};
use crate::host::{Append, SECTOR};
use crate::memory::Share;
use crate::wire::blocks::RuleId;
use crate::{Map, Moment, Set};

/// The most that is written at once, unless one block is larger.
const BATCH: Space = Space { bytes: 2 << 20, blocks: 4096 };
/// How many blocks of other rules are passed over to fill a batch.
const MAX_PASSED_OVER: usize = 1024;
/// Each write is padded to a sector, so a short queue is given this long to grow.
const SHORT_QUEUE: u64 = 64 << 10;
const GATHER: Duration = Duration::from_millis(20);
/// A write or a removal that takes this long is reported.
const SLOW: Duration = Duration::from_secs(5);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// How often an idle disk is looked at.
const CHECK_EVERY: Duration = Duration::from_secs(2);
/// After the file system was full, the disk keeps to the size that it had for this long.
const SHRUNK_FOR: Duration = Duration::from_secs(30);
const INDEX_ATTEMPTS: usize = 5;
/// How many of the index's lists are searched between two pauses.
const LISTS_AT_ONCE: usize = 256;

struct Writer {
    disk: Arc<Disk>,
    /// Pays for the index.
    share: Share,
    charged: u64,
    /// The lengths of the two files of each open slab.
    ends: Map<SlabId, (u64, u64)>,
    shrunk_until: Moment,
}

pub async fn run(disk: Arc<Disk>) {
    let share = disk.host.memory.disk_index.share(u64::MAX);
    let mut writer =
        Writer { disk: disk.clone(), share, charged: 0, ends: Map::default(), shrunk_until: Moment::ZERO };
    while let Err(error) = writer.load().await {
        disk.note(format!("it cannot be read: {error}"));
        disk.host.runtime.sleep(CHECK_EVERY).await;
    }
    loop {
        if disk.host.memory.disk_queue.used() < SHORT_QUEUE {
            if disk.state.lock().queue.is_empty() {
                disk.host.runtime.before(disk.host.after(CHECK_EVERY), disk.queued.notified()).await;
            }
            disk.host.runtime.sleep(GATHER).await;
        }
        if let Err(error) = writer.write_batch().await {
            writer.recover_from(&error).await;
        }
    }
}

impl Writer {
    /// Reads the indexes, newest first. A slab that has nothing of use, or that does not fit, is removed.
    async fn load(&mut self) -> io::Result<()> {
        let disk = self.disk.clone();
        let (started, mut slabs) = (disk.host.now(), self.watch(disk.volume.slabs()).await?);
        slabs.sort_unstable_by(|a, b| b.cmp(a));
        let mut useless = Vec::new();
        for (age, (slab, len)) in (0..).zip(slabs) {
            let index = self.read_index(slab).await;
            let mut found = Vec::from_iter(disk.format.records(slab, len, &index));
            // No more than `append` counted, or a full disk would lose its oldest slabs, which are its pins.
            let space = Space { bytes: len + index.len() as u64, blocks: found.len() as u64 };
            {
                let mut state = disk.state.lock();
                let fits = state.slabs.has_room(space);
                found.retain(|at| {
                    let is_newest = fits && state.index.get(at.point).is_none();
                    is_newest.then(|| state.index.insert(*at)).is_some()
                });
                let rule = disk.format.rule(slab, &index);
                state.slabs.adopt(slab, rule, if found.is_empty() { Space::default() } else { space }, age);
                state.slabs.supersede(slab, space.blocks - found.len() as u64);
            }
            useless.extend(found.is_empty().then_some(slab));
            self.charge();
        }
        disk.state.lock().slabs.choose_pins();
        let (blocks, took) = (disk.state.lock().index.len(), disk.host.now().since(started));
        tracing::info!(blocks, useless_slabs = useless.len(), ?took, "read the disk's index");
        for slab in useless {
            match self.watch(disk.volume.remove(slab)).await {
                Ok(()) => drop(disk.state.lock().slabs.remove(slab, &[])),
                Err(error) => disk.note(format!("a slab cannot be removed: {error}")),
            }
        }
        Ok(())
    }

    /// Empty if it is missing, or has failed several times.
    async fn read_index(&self, slab: SlabId) -> Bytes {
        for _ in 0..INDEX_ATTEMPTS {
            match self.watch(self.disk.volume.read_index(slab)).await {
                Ok(index) => return index,
                Err(error) if error.kind() == io::ErrorKind::NotFound => break,
                Err(error) => {
                    self.disk.reads.failed.bump();
                    self.disk.note(format!("an index cannot be read: {error}"));
                    self.disk.host.runtime.sleep(GATHER).await;
                }
            }
        }
        Bytes::new()
    }

    /// Forgets the slabs whose files somebody has removed.
    async fn forget_vanished(&mut self) {
        let there = self.watch(self.disk.volume.slabs()).await.unwrap_or_default();
        let there = Set::from_iter(there.into_iter().map(|(slab, _)| slab));
        let vanished =
            Vec::from_iter(self.disk.state.lock().slabs.ids().filter(|slab| !there.contains(slab)));
        for slab in vanished {
            self.evict(slab).await.ok();
        }
        self.charge();
    }

    fn charge(&mut self) {
        let bytes = {
            let state = self.disk.state.lock();
            state.index.bytes() + state.slabs.memory()
        };
        self.share.adjust(std::mem::replace(&mut self.charged, bytes), bytes);
    }

    /// Waits however long it takes, since only the queue waits behind it, and reports a long wait.
    async fn watch<T>(&self, operation: impl Future<Output = T>) -> T {
        let (host, mut operation) = (&self.disk.host, std::pin::pin!(operation));
        loop {
            match host.runtime.before(host.after(SLOW), &mut operation).await {
                Some(outcome) => return outcome,
                None => {
                    self.disk.state.lock().health.cannot_write = true;
                    self.disk.note(format!("it is slow: it has not answered for {SLOW:?}"));
                }
            }
        }
    }

    /// The first blocks in the queue that are under one rule, and what they take.
    fn take_batch(&self) -> (Option<RuleId>, Vec<Queued>, Space) {
        let mut state = self.disk.state.lock();
        if self.disk.host.now() >= self.shrunk_until {
            state.slabs.limit().bytes = self.disk.info.size;
        }
        let rule = state.queue.front().and_then(|first| first.rule);
        let (slab, mut space) = (state.slabs.slab_size(rule), Space::default());
        let (mut batch, mut others) = (Vec::new(), Vec::new());
        while space.bytes < slab.bytes.min(BATCH.bytes)
            && space.blocks < slab.blocks.min(BATCH.blocks)
            && others.len() < MAX_PASSED_OVER
            && let Some(block) = state.queue.pop_front()
        {
            if block.rule != rule {
                others.push(block);
                continue;
            }
            state.slabs.arriving(block.id.point());
            space.bytes += format::entry_len(block.bytes.len() as u32);
            space.blocks += 1;
            batch.push(block);
        }
        others.into_iter().rev().for_each(|block| state.queue.push_front(block));
        (rule, batch, Space { bytes: space.bytes.next_multiple_of(SECTOR), ..space })
    }

    async fn write_batch(&mut self) -> io::Result<()> {
        let disk = self.disk.clone();
        while let Some(victim) = { disk.state.lock().slabs.over_quota() } {
            self.evict(victim).await?;
            self.charge();
        }
        let (rule, batch, space) = self.take_batch();
        if batch.is_empty() {
            return self.watch(disk.volume.check()).await;
        }
        let outcome = self.append(rule, &batch, space).await;
        {
            let mut state = disk.state.lock();
            state.health.cannot_write = outcome.is_err();
            for &at in outcome.iter().flatten() {
                if let Some(old) = state.index.insert(at) {
                    state.slabs.supersede(old.slab, 1);
                }
            }
            state.slabs.choose_pins();
            for Queued { id, bytes, .. } in &batch {
                let is_newest =
                    |newest: &(_, _, Bytes)| (newest.0, newest.1, newest.2.len()) == (*id, rule, bytes.len());
                if state.unwritten.get(&id.point()).is_some_and(is_newest) {
                    state.unwritten.remove(&id.point());
                }
            }
            if state.queue.is_empty() {
                state.queue.shrink_to(64);
                state.unwritten.shrink_to(64);
            }
        }
        match &outcome {
            Ok(locations) if locations.is_empty() => disk.writes.dropped.add(space.blocks),
            Ok(_) => disk.writes.written.add(space.blocks),
            Err(_) => disk.writes.failed.add(space.blocks),
        }
        drop(batch);
        self.charge();
        disk.written.notify_waiters();
        outcome.map(drop)
    }

    /// Writes nothing if the rule's quota has no room for the batch.
    async fn append(
        &mut self,
        rule: Option<RuleId>,
        batch: &[Queued],
        data: Space,
    ) -> io::Result<Vec<Location>> {
        let disk = self.disk.clone();
        let index_len = (data.blocks + u64::from(rule.is_some())) * RECORD_LEN as u64;
        let space = Space { bytes: data.bytes + index_len, ..data };
        while let Some(victim) = { disk.state.lock().slabs.victim_under(rule, space) } {
            self.evict(victim).await?;
        }
        let slab = {
            let slabs = &mut disk.state.lock().slabs;
            if !slabs.admit(rule, space) {
                return Ok(Vec::new());
            }
            self.ends.retain(|&slab, _| slabs.is_open(slab));
            slabs.append_under(rule, space)
        };
        let (offset, index_offset) = self.ends.get(&slab).copied().unwrap_or_default();
        let is_first = offset == 0;

        let mut append = Append { slab, offset, data: Vec::new(), index_offset, index: Vec::new() };
        append
            .index
            .extend(rule.filter(|_| is_first).into_iter().flat_map(|rule| disk.format.label(slab, rule)));
        let (mut offset, mut locations) = (offset, Vec::new());
        for Queued { id, bytes, .. } in batch {
            let len = bytes.len() as u32;
            let at = Location { point: id.point(), tag: format::tag(id), slab, offset: offset as u32, len };
            append.data.extend([disk.format.entry_head(*id, bytes), bytes.clone()]);
            append.index.extend(disk.format.record(&at));
            offset += format::entry_len(len);
            locations.push(at);
        }
        self.ends.insert(slab, (append.offset + data.bytes, index_offset + append.index.len() as u64));
        if let Err(error) = self.watch(disk.volume.append(append)).await {
            disk.state.lock().slabs.close(slab);
            if is_first && self.watch(disk.volume.remove(slab)).await.is_ok() {
                disk.state.lock().slabs.remove(slab, &[]);
            }
            return Err(error);
        }
        disk.writes.bytes.add(space.bytes);
        Ok(locations)
    }

    /// The files go first, so that a disk that has turned read-only keeps serving what it has.
    async fn evict(&mut self, slab: SlabId) -> io::Result<()> {
        let disk = &self.disk;
        disk.state.lock().removing = Some(slab);
        let outcome = self.watch(disk.volume.remove(slab)).await;
        if outcome.is_ok() {
            let (lists, mut points) = (disk.state.lock().index.lists(), Vec::new());
            for list in 0..lists {
                disk.state.lock().index.remove_slab(slab, list, &mut points);
                if (list + 1) % LISTS_AT_ONCE == 0 {
                    tokio::task::yield_now().await;
                }
            }
            disk.writes.evicted_bytes.add(disk.state.lock().slabs.remove(slab, &points).bytes);
        }
        disk.state.lock().removing = None;
        outcome
    }

    async fn recover_from(&mut self, error: &io::Error) {
        if error.kind() == io::ErrorKind::NotFound {
            self.forget_vanished().await;
        }
        let disk = &self.disk;
        if !matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) {
            disk.note(format!("it cannot be written: {error}"));
        } else {
            disk.note("its file system is full: free some space, or make the disk's size smaller".into());
            // The next write then evicts first, if there is anything to evict.
            let mut state = disk.state.lock();
            let (used, slab) = (state.slabs.used().bytes, state.slabs.slab_size(None).bytes);
            if used > 2 * slab {
                state.slabs.limit().bytes = used - slab;
                self.shrunk_until = disk.host.after(SHRUNK_FOR);
                return;
            }
        }
        disk.host.runtime.sleep(PAUSE_AFTER_FAILURE).await;
    }
}
