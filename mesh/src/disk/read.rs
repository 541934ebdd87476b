//! Reading a block back. Whatever goes wrong is a miss.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::oneshot;

use super::format::Location;
use super::{Disk, Found};
use crate::memory::{Need, Permit};
use crate::{BlockId, Map};

/// How long a read waits for memory, and then for the disk. Both fit within a peer's wait for this member.
const ROOM_TIMEOUT: Duration = Duration::from_millis(500);
const READ_TIMEOUT: Duration = Duration::from_secs(1);
/// What a read's buffer takes beside the bytes, since direct I/O reads whole sectors into aligned memory.
const READ_OVERHEAD: u64 = 16 << 10;

/// The reads under way, and who is waiting for each.
pub type Reading = Map<(BlockId, Range<u32>), Vec<oneshot::Sender<Bytes>>>;

impl Disk {
    /// Bytes of a block that cover `within`, and the offset of the first.
    pub async fn read(self: &Arc<Self>, id: BlockId, within: Range<u32>) -> Option<(u32, Bytes)> {
        let (sender, receiver) = oneshot::channel();
        let (at, chunks, is_first) = {
            let mut state = self.state.lock();
            let at = match self.find(&state, &id)? {
                Found::Unwritten(bytes) => return Some((0, bytes)),
                Found::At(at) => at,
            };
            let chunks = Some(at.chunks(&within)).filter(|chunks| !chunks.is_empty())?;
            let waiters = state.reading.entry((id, chunks.clone())).or_default();
            waiters.push(sender);
            (at, chunks, waiters.len() == 1)
        };
        if is_first {
            // A task of its own, so that its buffer stays charged for as long as the disk has it.
            self.host.spawn(self.clone().run_read(id, at, chunks.clone()));
        }
        Some((chunks.start, receiver.await.ok()?))
    }

    async fn run_read(self: Arc<Self>, id: BlockId, at: Location, chunks: Range<u32>) {
        let take_waiters = || self.state.lock().reading.remove(&(id, chunks.clone())).unwrap_or_default();
        let Some(_permit) = self.room_to_read(chunks.len() as u64 + READ_OVERHEAD).await else {
            return drop(take_waiters());
        };
        let (started, mut read) = (self.host.now(), Box::pin(self.read_spans(at, &chunks)));
        let Some(outcome) = self.host.runtime.before(self.host.after(READ_TIMEOUT), &mut read).await else {
            self.reads.slow.bump();
            let is_stuck = self.state.lock().health.read_is_overdue(started);
            if is_stuck {
                self.note(format!("it is slow: it has finished no read for {READ_TIMEOUT:?}"));
            }
            drop(take_waiters());
            drop(read.await);
            return self.state.lock().health.overdue_read_has_ended(is_stuck, self.host.now());
        };
        let (counter, problem) = match outcome {
            Ok([checksums, bytes]) if self.format.verify(id, at.len, &chunks, [&checksums, &bytes]) => {
                self.reads.hit.bump();
                self.reads.bytes.add(bytes.len() as u64);
                {
                    let mut state = self.state.lock();
                    state.slabs.hit(at.slab, bytes.len() as u64);
                    state.health.last_read = self.host.now();
                }
                return take_waiters().into_iter().for_each(|waiter| drop(waiter.send(bytes.clone())));
            }
            Ok(_) => (&self.reads.corrupt, "it is corrupt: a block does not match its checksum".into()),
            Err(error) => (&self.reads.failed, format!("a read has failed: {error}")),
        };
        let was_evicted = {
            let mut state = self.state.lock();
            let was_evicted = state.removing == Some(at.slab) || state.index.get(at.point) != Some(at);
            state.index.remove(&at);
            was_evicted
        };
        if !was_evicted {
            counter.bump();
            self.note(problem);
        }
        drop(take_waiters());
    }

    async fn room_to_read(&self, bytes: u64) -> Option<Permit> {
        let memory = &self.host.memory;
        match memory.lend(bytes, Need::Briefly).or_else(|| memory.lend(bytes, Need::Now)) {
            None => {
                self.host
                    .runtime
                    .before(self.host.after(ROOM_TIMEOUT), memory.fetches.acquire(bytes as usize))
                    .await
            }
            permit => permit,
        }
    }

    /// The checksums of `chunks`, and their bytes. From the first chunk on, the two are read as one.
    async fn read_spans(&self, at: Location, chunks: &Range<u32>) -> io::Result<[Bytes; 2]> {
        let [checksums, bytes] = at.spans(chunks);
        if chunks.start > 0 {
            let read = |span| self.volume.read(at.slab, span);
            return futures::try_join!(read(checksums), read(bytes)).map(Into::into);
        }
        let all = self.volume.read(at.slab, checksums.start..bytes.end).await?;
        let place = |offset: u64| all.len().min((offset - checksums.start) as usize);
        Ok([all.slice(..place(checksums.end)), all.slice(place(bytes.start)..)])
    }
}
