//! A disk that outlives its process, and that can be slow, full, corrupt or cut off in mid-write.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use coopcache_mesh::disk::{DiskInfo, SlabId, Volume};
use coopcache_mesh::host::{Append, SECTOR};
use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::{Dice, World};

const LATENCY: Duration = Duration::from_micros(500);
const STALL: Duration = Duration::from_secs(8);

/// The data and the index of each slab.
type Files = BTreeMap<SlabId, [Vec<u8>; 2]>;

pub struct Disk {
    pub info: DiskInfo,
    files: Mutex<Files>,
    pub condition: Mutex<Condition>,
}

/// What is wrong with a disk until it is put right.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Condition {
    #[default]
    Sound,
    /// Its file system has room for only this many bytes.
    Holds(u64),
    ReadOnly,
    Stalled,
    Failing,
}

impl Disk {
    pub fn new(dice: &Dice, size: u64) -> Arc<Self> {
        let info = DiskInfo { id: dice.bits(), size };
        Arc::new(Self { info, files: Mutex::default(), condition: Mutex::default() })
    }

    pub fn used(&self) -> u64 {
        self.files.lock().values().flatten().map(|file| file.len() as u64).sum()
    }

    /// Flips a bit, truncates a file, zeroes part of one, swaps two, or loses a slab.
    pub fn damage(&self, dice: &Dice) {
        let mut files = self.files.lock();
        let slabs = Vec::from_iter(files.keys().copied());
        let (Some(&slab), kind) = (slabs.get(dice.below(slabs.len())), dice.below(2)) else { return };
        let mut file = std::mem::take(&mut files.entry(slab).or_default()[kind]);
        let place = dice.below(file.len());
        match dice.below(5) {
            0 => file.get_mut(place).into_iter().for_each(|byte| *byte ^= 1 << dice.below(8)),
            1 => file.truncate(place),
            2 => file.iter_mut().skip(place).take(512).for_each(|byte| *byte = 0),
            3 => std::mem::swap(&mut file, &mut files.entry(dice.pick(&slabs)).or_default()[kind]),
            _ => return drop(files.remove(&slab)),
        }
        files.entry(slab).or_default()[kind] = file;
    }

    /// Nothing is synced, so each file may lose its end, or keep its length and lose the bytes.
    pub fn cut_power(&self, dice: &Dice) {
        for file in self.files.lock().values_mut().rev().take(2).flatten() {
            let kept = dice.below(file.len() * 2).min(file.len());
            if dice.chance(0.5) { file.truncate(kept) } else { file[kept..].fill(0) }
        }
    }
}

/// One process's way to its disk.
pub(super) struct Mount {
    pub world: Arc<World>,
    pub disk: Arc<Disk>,
}

impl Mount {
    /// Takes a while, and may fail. A process that dies meanwhile does no more.
    async fn access(&self, is_write: bool) -> io::Result<()> {
        let (world, condition) = (&self.world, *self.disk.condition.lock());
        world.sleep(world.dice.up_to(if condition == Condition::Stalled { STALL } else { LATENCY })).await;
        match condition {
            Condition::ReadOnly if is_write => Err(ErrorKind::ReadOnlyFilesystem.into()),
            Condition::Failing if world.dice.chance(0.5) => Err(io::Error::other("a bad sector")),
            _ => Ok(()),
        }
    }

    async fn read_file(&self, slab: SlabId, kind: usize, range: Range<u64>) -> io::Result<Bytes> {
        self.access(false).await?;
        let files = self.disk.files.lock();
        let file = &files.get(&slab).ok_or(ErrorKind::NotFound)?[kind];
        let [start, end] = [range.start, range.end].map(|offset| offset.min(file.len() as u64) as usize);
        Ok(Bytes::copy_from_slice(&file[start..end]))
    }

    async fn write(&self, slab: SlabId, kind: usize, offset: usize, bytes: &[u8]) -> io::Result<()> {
        self.access(true).await?;
        if matches!(*self.disk.condition.lock(), Condition::Holds(most) if self.disk.used() + bytes.len() as u64 > most)
        {
            return Err(ErrorKind::StorageFull.into());
        }
        let mut files = self.disk.files.lock();
        let file = &mut files.entry(slab).or_default()[kind];
        file.resize(file.len().max(offset + bytes.len()), 0);
        file[offset..offset + bytes.len()].copy_from_slice(bytes);
        Ok(())
    }
}

impl Volume for Mount {
    fn info(&self) -> DiskInfo {
        self.disk.info
    }

    fn cache(&self) -> &str {
        "simulated"
    }

    fn slabs(&self) -> BoxFuture<'_, io::Result<Vec<(SlabId, u64)>>> {
        Box::pin(async {
            self.access(false).await?;
            Ok(self.disk.files.lock().iter().map(|(&slab, [data, _])| (slab, data.len() as u64)).collect())
        })
    }

    fn read_index(&self, slab: SlabId) -> BoxFuture<'_, io::Result<Bytes>> {
        Box::pin(self.read_file(slab, 1, 0..u64::MAX))
    }

    fn read(&self, slab: SlabId, range: Range<u64>) -> BoxFuture<'_, io::Result<Bytes>> {
        Box::pin(self.read_file(slab, 0, range))
    }

    /// In three writes, which land in any order, so that a crash can fall on any byte.
    fn append(
        &self,
        Append { slab, offset, data, index_offset, index }: Append,
    ) -> BoxFuture<'_, io::Result<()>> {
        Box::pin(async move {
            assert!(offset.is_multiple_of(SECTOR), "a write is not aligned");
            let mut data = data.concat();
            data.resize(data.len().next_multiple_of(SECTOR as usize), 0);
            let (head, tail) = data.split_at(self.world.dice.below(data.len()));
            let (head, tail, index) = futures::join!(
                self.write(slab, 0, offset as usize, head),
                self.write(slab, 0, offset as usize + head.len(), tail),
                self.write(slab, 1, index_offset as usize, &index),
            );
            head.and(tail).and(index)
        })
    }

    fn remove(&self, slab: SlabId) -> BoxFuture<'_, io::Result<()>> {
        Box::pin(async move { self.access(true).await.map(|()| drop(self.disk.files.lock().remove(&slab))) })
    }

    fn check(&self) -> BoxFuture<'_, io::Result<()>> {
        Box::pin(self.access(true))
    }
}
