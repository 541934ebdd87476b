//! A folder as the mesh's [`Volume`].

mod folder;
mod slab_file;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use coopcache_mesh::disk::{DiskInfo, SlabId, Volume};
use coopcache_mesh::host::Append;
use futures::future::BoxFuture;
use tokio::runtime::{Builder, Runtime};

use self::folder::Folder;

/// The most operations that the disk is given at once.
const THREADS: usize = 16;

pub struct FolderVolume {
    folder: Arc<Folder>,
    cache: String,
    size: u64,
    /// Only its blocking threads are used. They are apart from the main runtime's, so that a disk that
    /// hangs cannot hold up name lookups, or the process's exit.
    threads: Option<Runtime>,
}

impl FolderVolume {
    /// Makes `path` if need be, and holds it until the process ends.
    pub fn open(path: &Path, size: u64, cache: &str) -> Result<Self> {
        let folder = Arc::new(Folder::open(path)?);
        let mut threads = Builder::new_current_thread();
        threads.max_blocking_threads(THREADS).thread_name("disk").thread_stack_size(256 << 10);
        let threads = Some(threads.build().context("cannot start threads for the disk")?);
        Ok(Self { folder, cache: cache.into(), size, threads })
    }

    fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Folder) -> io::Result<T> + Send + 'static,
    ) -> BoxFuture<'_, io::Result<T>> {
        let folder = self.folder.clone();
        Box::pin(async move {
            let threads = self.threads.as_ref().ok_or(io::ErrorKind::Interrupted)?;
            threads.spawn_blocking(move || work(&folder)).await?
        })
    }
}

impl Drop for FolderVolume {
    fn drop(&mut self) {
        self.threads.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Volume for FolderVolume {
    fn info(&self) -> DiskInfo {
        DiskInfo { id: self.folder.id, size: self.size }
    }

    fn cache(&self) -> &str {
        &self.cache
    }

    fn slabs(&self) -> BoxFuture<'_, io::Result<Vec<(SlabId, u64)>>> {
        self.run(Folder::slabs)
    }

    fn read_index(&self, slab: SlabId) -> BoxFuture<'_, io::Result<Bytes>> {
        self.run(move |folder| folder.read_index(slab))
    }

    fn read(&self, slab: SlabId, range: Range<u64>) -> BoxFuture<'_, io::Result<Bytes>> {
        self.run(move |folder| folder.slab(slab)?.read(range))
    }

    fn append(&self, append: Append) -> BoxFuture<'_, io::Result<()>> {
        self.run(move |folder| folder.append(&append))
    }

    fn remove(&self, slab: SlabId) -> BoxFuture<'_, io::Result<()>> {
        self.run(move |folder| folder.remove(slab))
    }

    fn check(&self) -> BoxFuture<'_, io::Result<()>> {
        self.run(Folder::check)
    }
}
