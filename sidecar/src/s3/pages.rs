//! Sends hot blocks by reference, so that not even the kernel copies them into the socket.
//!
//! A large block that keeps being hit moves from the heap to a slot of one sparse file in memory.
//! The whole file is mapped, so the block is still plain `Bytes` to everyone else, and its address
//! says where in the file it is.
//!
//! A socket goes on using the pages after the call has returned, so they must never change.
//! A slot is written once, and freed by punching it out of the file: the socket keeps the old
//! pages, and the slot's next block gets new ones.

#![expect(unsafe_code, reason = "maps a file")]

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::OnceLock;
use std::{io, ptr, slice};

use bytes::Bytes;
use coopcache_mesh::spec::MAX_BLOCK_SIZE;
use coopcache_mesh::{Content, Member};
use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, MemfdFlags, fallocate, memfd_create, sendfile};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap};
use rustix::net::SendFlags;
use rustix::param::page_size;
use rustix::process::{Resource, getrlimit};
use tokio::net::TcpStream;

use super::splice;

/// Below this, a second system call costs more than the copy that it saves.
const MIN_LEN: usize = 64 << 10;
/// The same for the third call that [`splice`] takes.
const MIN_SPLICED: usize = 128 << 10;
const SLOT_LEN: usize = MAX_BLOCK_SIZE as usize;
/// Each takes up to 8 KiB that no budget counts: a page table, and the rest of its last page.
const MAX_SLOTS: usize = 4096;
/// One slot for this much of the budget keeps those bytes under 2% of it.
const BUDGET_PER_SLOT: u64 = 512 << 10;

/// Made for the first hot block. `None` if the system refuses, and then all blocks are copied.
static ARENA: OnceLock<Option<Arena>> = OnceLock::new();

struct Arena {
    file: File,
    /// Where the file is mapped, read-only and for good.
    address: usize,
    slots: usize,
    free: Mutex<Vec<usize>>,
}

/// One block in the file.
struct Slot {
    arena: &'static Arena,
    offset: usize,
    len: usize,
}

/// Notes a hit on `len` bytes of a block. Call it while not holding the block.
pub fn note_hit(member: &Member, content: &Content, index: u32, len: usize) {
    if len < MIN_LEN {
        return;
    }
    let into_file = |block: &[u8]| {
        let slots = (member.host().memory.budget() / BUDGET_PER_SLOT).min(MAX_SLOTS as u64) as usize;
        let make =
            || Arena::new(slots).inspect_err(|error| tracing::info!(%error, "cannot use sendfile")).ok();
        ARENA.get_or_init(make).as_ref()?.store(block)
    };
    member.move_block_if_hot(content, index, into_file);
}

/// Whether these bytes are in the file.
pub fn holds(bytes: &[u8]) -> bool {
    ARENA.get().and_then(|arena| arena.as_ref()?.offset_of(bytes)).is_some()
}

/// Sends what the socket takes of `head` and `body`, or returns `None` if the body is not in the file.
pub fn send(socket: &TcpStream, head: &[u8], body: &[u8]) -> Option<io::Result<usize>> {
    let arena = ARENA.get()?.as_ref().filter(|_| body.len() >= MIN_LEN)?;
    arena.send(socket, head, body)
}

impl Arena {
    fn new(slots: usize) -> io::Result<Self> {
        // Growing a file past the limit would be fatal, not an error.
        let is_allowed =
            |&len: &usize| getrlimit(Resource::Fsize).current.is_none_or(|max| len as u64 <= max);
        let len = slots.checked_mul(SLOT_LEN).filter(is_allowed).ok_or(io::ErrorKind::FileTooLarge)?;
        let file = File::from(memfd_create("coopcache-blocks", MemfdFlags::CLOEXEC)?);
        file.set_len(len as u64)?;
        file.write_all_at(&[0], 0)?;
        if file.metadata()?.blocks() * 512 > page_size() as u64 {
            return Err(io::Error::other("shared memory comes in huge pages, which blocks would not fill"));
        }
        // SAFETY: the kernel picks an address that nothing else uses.
        let start = unsafe { mmap(ptr::null_mut(), len, ProtFlags::READ, MapFlags::SHARED, &file, 0)? };
        // SAFETY: this is the mapping just made, and the advice bears only on core dumps.
        _ = unsafe { madvise(start, len, Advice::LinuxDontDump) };
        let free = Mutex::new((0..slots).map(|slot| slot * SLOT_LEN).collect());
        Ok(Self { file, address: start.expose_provenance(), slots, free })
    }

    fn store(&'static self, block: &[u8]) -> Option<Bytes> {
        let len = Some(block.len()).filter(|&len| len <= SLOT_LEN)?;
        let slot = Slot { arena: self, offset: self.free.lock().pop()?, len };
        self.file.write_all_at(block, slot.offset as u64).ok()?;
        // Pages count as resident once they are mapped, and the memory metrics should not miss them.
        slot.as_ref().iter().step_by(page_size()).for_each(|&byte| _ = std::hint::black_box(byte));
        Some(Bytes::from_owner(slot))
    }

    fn offset_of(&self, bytes: &[u8]) -> Option<usize> {
        bytes.as_ptr().addr().checked_sub(self.address).filter(|&offset| offset < self.slots * SLOT_LEN)
    }

    fn send(&self, socket: &TcpStream, head: &[u8], body: &[u8]) -> Option<io::Result<usize>> {
        self.offset_of(body).map(|offset| {
            let flags = SendFlags::MORE | SendFlags::NOSIGNAL;
            let sent = if head.is_empty() { 0 } else { rustix::net::send(socket, head, flags)? };
            if sent < head.len() {
                return Ok(sent);
            }
            if let Some(more) = (body.len() >= MIN_SPLICED).then(|| splice::send(socket, body)).flatten() {
                return Ok(sent + more?);
            }
            match sendfile(socket, &self.file, Some(&mut (offset as u64)), body.len()) {
                Ok(more) => Ok(sent + more),
                Err(rustix::io::Errno::AGAIN) => Ok(sent),
                Err(error) => Err(error.into()),
            }
        })
    }
}

impl AsRef<[u8]> for Slot {
    fn as_ref(&self) -> &[u8] {
        let start = ptr::with_exposed_provenance(self.arena.address + self.offset);
        // SAFETY: the slot lies within a mapping that is never removed, and its part of the file is
        // written before the first call and punched only on drop.
        unsafe { slice::from_raw_parts(start, self.len) }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        // The whole slot, since a page that a hole covers only in part is zeroed in place.
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        if fallocate(&self.arena.file, punch, self.offset as u64, SLOT_LEN as u64).is_ok() {
            self.arena.free.lock().push(self.offset);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn bytes_in_a_socket_outlive_their_block_and_the_reuse_of_its_slot() {
        let Ok(arena) = Arena::new(1).map(|arena| &*Box::leak(arena.into())) else {
            let setting = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/shmem_enabled");
            return assert!(!setting.unwrap().contains("[never]"), "only huge pages excuse a refusal");
        };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut app = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (socket, _) = listener.accept().await.unwrap();

        let old: Vec<u8> = (0..10_001).map(|at| (at % 251) as u8).collect();
        let block = arena.store(&old).unwrap();
        assert_eq!(block, old);
        assert!(arena.store(&old).is_none(), "the only slot is taken");
        assert!(arena.send(&socket, b"head", &old).is_none(), "the heap is not in the file");
        assert_eq!(arena.send(&socket, b"head", &block[7..]).unwrap().unwrap(), 4 + old.len() - 7);
        drop((block, socket));
        let new = arena.store(&[0xff; 20_000]).unwrap();

        let mut received = Vec::new();
        app.read_to_end(&mut received).await.unwrap();
        assert_eq!(received, [b"head", &old[7..]].concat());
        assert_eq!(new, [0xff; 20_000][..]);
    }
}
