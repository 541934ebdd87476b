//! The files of a disk tier.
//!
//! ```text
//! DIR/                        locked, and otherwise left alone
//!   coopcache-v1-ID/          the format's version, and the disk's id in 16 hexadecimal digits
//!     NUMBER.slab  NUMBER.index
//! ```
//!
//! The id is in a name, since no damage to a file can then lose the disk its place in the ring. Paths are
//! relative to the locked folder, so a volume that is unmounted is never replaced by the one under it.

use std::collections::{BTreeMap, HashMap};
use std::fs::{DirBuilder, File, TryLockError};
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use bytes::Bytes;
use coopcache_mesh::disk::{MAX_INDEX_LEN, SlabId};
use coopcache_mesh::host::Append;
use parking_lot::Mutex;
use rustix::fs::{
    Access, AtFlags, Dir, FileType, Mode, OFlags, accessat, fchmod, mkdirat, openat, statat, unlinkat,
};
use rustix::io::Errno;

use super::slab_file::SlabFile;

const PREFIX: &str = "coopcache-v1-";
const SLAB: &str = "slab";
const INDEX: &str = "index";
/// A process that was just killed holds its lock until the disk has finished with its last write.
const LOCK_WAIT: Duration = Duration::from_secs(2);
const MAX_OPEN_SLABS: usize = 1024;

pub struct Folder {
    pub id: u64,
    root: File,
    name: String,
    open: Mutex<HashMap<SlabId, Arc<SlabFile>>>,
}

/// The number in a name that has exactly `digits` lower-case hexadecimal digits.
fn number(text: &str, digits: usize) -> Option<u64> {
    u64::from_str_radix(text, 16).ok().filter(|number| format!("{number:0digits$x}") == text)
}

fn names(folder: impl AsFd) -> io::Result<Vec<String>> {
    Dir::read_from(folder)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        let unusable = |error: io::Error| {
            anyhow!(
                "cannot use --disk {}: {error}. Name a folder that this user can write to",
                path.display()
            )
        };
        if path.exists() && !path.is_dir() {
            return Err(unusable(io::ErrorKind::NotADirectory.into()));
        }
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(unusable)?;
        let (root, started) = (File::open(path).map_err(unusable)?, Instant::now());
        loop {
            match root.try_lock() {
                Ok(()) => return Self::within(root).map_err(unusable),
                Err(TryLockError::Error(error)) => return Err(unusable(error)),
                Err(_) if started.elapsed() < LOCK_WAIT => std::thread::sleep(Duration::from_millis(10)),
                Err(_) => bail!(
                    "another process is using --disk {}. Give each member a folder of its own",
                    path.display()
                ),
            }
        }
    }

    fn within(root: File) -> io::Result<Self> {
        let ids = names(&root)?.into_iter().filter_map(|name| number(name.strip_prefix(PREFIX)?, 16));
        let (existing, mut drawn) = (ids.min(), [0; 8]);
        aws_lc_rs::rand::fill(&mut drawn)
            .map_err(|_| io::Error::other("there is no source of randomness"))?;
        let id = existing.unwrap_or(u64::from_le_bytes(drawn));
        let folder = Self { id, root, name: format!("{PREFIX}{id:016x}"), open: Mutex::default() };
        if existing.is_none() {
            mkdirat(&folder.root, &folder.name, Mode::RWXU)?;
        }
        // Kubernetes opens a volume's files to the pod's group each time that it mounts it.
        fchmod(folder.own_folder()?, Mode::RWXU).ok();
        folder.check()?;
        Ok(folder)
    }

    fn own_folder(&self) -> io::Result<File> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(openat(&self.root, &self.name, flags, Mode::empty())?.into())
    }

    /// Makes the member's own folder again if somebody has removed it.
    pub fn check(&self) -> io::Result<()> {
        match accessat(&self.root, &self.name, Access::READ_OK | Access::WRITE_OK, AtFlags::empty()) {
            Err(Errno::NOENT) => {
                mkdirat(&self.root, &self.name, Mode::RWXU).ok();
                self.open.lock().clear();
                Err(io::Error::new(io::ErrorKind::NotFound, "its folder has vanished"))
            }
            outcome => Ok(outcome?),
        }
    }

    fn path(&self, slab: SlabId, kind: &str) -> String {
        format!("{}/{slab:08x}.{kind}", self.name)
    }

    /// `None` unless it is a plain file, since this member makes nothing else.
    fn len(&self, path: &str) -> Option<u64> {
        let stat = statat(&self.root, path, AtFlags::SYMLINK_NOFOLLOW).ok()?;
        FileType::from_raw_mode(stat.st_mode).is_file().then_some(stat.st_size as u64)
    }

    fn open_file(&self, slab: SlabId, kind: &str, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        Ok(openat(&self.root, self.path(slab, kind), flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    pub fn slabs(&self) -> io::Result<Vec<(SlabId, u64)>> {
        self.check()?;
        let mut slabs = BTreeMap::new();
        for name in names(self.own_folder()?)? {
            if let Some((digits, kind @ (SLAB | INDEX))) = name.split_once('.')
                && let Some(slab) = number(digits, 8).and_then(|number| SlabId::try_from(number).ok())
                && let Some(len) = self.len(&self.path(slab, kind))
            {
                *slabs.entry(slab).or_default() += if kind == SLAB { len } else { 0 };
            }
        }
        Ok(slabs.into_iter().collect())
    }

    pub fn read_index(&self, slab: SlabId) -> io::Result<Bytes> {
        let mut index = Vec::new();
        self.open_file(slab, INDEX, OFlags::RDONLY)?.take(MAX_INDEX_LEN).read_to_end(&mut index)?;
        Ok(index.into())
    }

    /// For reading.
    pub fn slab(&self, slab: SlabId) -> io::Result<Arc<SlabFile>> {
        if let Some(file) = self.open.lock().get(&slab) {
            return Ok(file.clone());
        }
        let file = Arc::new(SlabFile::new(self.open_file(slab, SLAB, OFlags::RDONLY)?));
        let mut open = self.open.lock();
        let excess = open.keys().next().copied().filter(|_| open.len() >= MAX_OPEN_SLABS);
        let displaced = (excess.and_then(|excess| open.remove(&excess)), open.insert(slab, file.clone()));
        drop((open, displaced));
        // A slab that was removed meanwhile would keep its space for as long as it stayed open.
        if self.len(&self.path(slab, SLAB)).is_none() {
            self.close(slab);
        }
        Ok(file)
    }

    fn close(&self, slab: SlabId) {
        // Bound to a name, so that it is closed after the lock is released.
        let _file = self.open.lock().remove(&slab);
    }

    pub fn append(&self, Append { slab, offset, data, index_offset, index }: &Append) -> io::Result<()> {
        let flags =
            if *offset == 0 { OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL } else { OFlags::WRONLY };
        let file = self.open_file(*slab, SLAB, flags).or_else(|error| self.check().and(Err(error)))?;
        SlabFile::new(file).write(*offset, data)?;
        self.open_file(*slab, INDEX, flags)?.write_all_at(index, *index_offset)
    }

    pub fn remove(&self, slab: SlabId) -> io::Result<()> {
        for path in
            [SLAB, INDEX].map(|kind| self.path(slab, kind)).iter().filter(|path| self.len(path).is_some())
        {
            unlinkat(&self.root, path, AtFlags::empty())?;
        }
        self.close(slab);
        Ok(())
    }
}
