//! Reads and writes a slab past the page cache, which counts against a container's limit.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use coopcache_mesh::buffers;
use coopcache_mesh::host::SECTOR;

const ALIGNMENT: usize = SECTOR as usize;

pub struct SlabFile {
    file: File,
    is_direct: bool,
}

/// An empty buffer for `len` bytes, but for the padding that aligns them. Returns the padding's length too.
fn aligned(len: usize) -> (Vec<u8>, usize) {
    // Rounded up, so that buffers for blocks of one size can stand in for each other.
    let mut buffer = buffers::with_capacity(len.next_multiple_of(ALIGNMENT) + 2 * ALIGNMENT);
    let padding = buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT;
    buffer.resize(padding, 0);
    (buffer, padding)
}

impl SlabFile {
    pub fn new(file: File) -> Self {
        #[cfg(target_os = "linux")]
        let is_direct = rustix::fs::fcntl_setfl(&file, rustix::fs::OFlags::DIRECT).is_ok();
        #[cfg(not(target_os = "linux"))]
        let is_direct = false;
        Self { file, is_direct }
    }

    pub fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        let (len, skipped) = ((range.end - range.start) as usize, (range.start % SECTOR) as usize);
        let (mut buffer, padding) = aligned(len);
        buffer.resize(padding + (skipped + len).next_multiple_of(ALIGNMENT), 0);
        let read = self.file.read_at(&mut buffer[padding..], range.start - skipped as u64)?;
        self.drop_pages();
        let wanted = padding + skipped.min(read)..padding + (skipped + len).min(read);
        // A block is charged by its length, so a small one must not keep the sectors around it.
        let is_small = len < buffers::LARGE;
        Ok(if is_small {
            Bytes::copy_from_slice(&buffer[wanted])
        } else {
            buffers::freeze(buffer).slice(wanted)
        })
    }

    pub fn write(&self, offset: u64, data: &[Bytes]) -> io::Result<()> {
        let len: usize = data.iter().map(Bytes::len).sum();
        let (mut buffer, padding) = aligned(len);
        data.iter().for_each(|bytes| buffer.extend_from_slice(bytes));
        buffer.resize(padding + len.next_multiple_of(ALIGNMENT), 0);
        self.file.write_all_at(&buffers::freeze(buffer)[padding..], offset)?;
        if !self.is_direct {
            // Only clean pages can be dropped.
            self.file.sync_data()?;
            self.drop_pages();
        }
        Ok(())
    }

    /// For a file system that has no direct I/O.
    fn drop_pages(&self) {
        #[cfg(target_os = "linux")]
        if !self.is_direct {
            rustix::fs::fadvise(&self.file, 0, None, rustix::fs::Advice::DontNeed).ok();
        }
    }
}
