//! A [`Store`] in one file, for a coordinator outside Kubernetes.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use futures::future::BoxFuture;
use parking_lot::Mutex;

use crate::store::{Revision, Store, StoreError};

/// Holds a lock on its directory for as long as it lives, so that it is the only writer.
pub struct FileStore {
    path: Arc<Mutex<PathBuf>>,
    _lock: File,
}

impl FileStore {
    /// Fails with [`io::ErrorKind::ResourceBusy`] if another store has the directory.
    pub fn open(directory: &Path) -> io::Result<Self> {
        fs::create_dir_all(directory)?;
        let lock = File::create(directory.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::ErrorKind::ResourceBusy.into(),
            TryLockError::Error(error) => error,
        })?;
        Ok(Self { path: Arc::new(Mutex::new(directory.join("ring.json"))), _lock: lock })
    }

    fn with_file<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Path) -> Result<T, StoreError> + Send + 'static,
    ) -> BoxFuture<'_, Result<T, StoreError>> {
        let path = self.path.clone();
        Box::pin(
            async move { tokio::task::spawn_blocking(move || work(&path.lock())).await.map_err(failed)? },
        )
    }
}

impl Store for FileStore {
    fn load(&self) -> BoxFuture<'_, Result<Option<(Revision, String)>, StoreError>> {
        self.with_file(read)
    }

    fn replace(
        &self,
        expected: Option<Revision>,
        state: String,
    ) -> BoxFuture<'_, Result<Revision, StoreError>> {
        self.with_file(move |path| {
            if read(path)?.map(|(revision, _)| revision) != expected {
                return Err(StoreError::Conflict);
            }
            write_durably(path, &state).map_err(failed)?;
            Ok(revision(&state))
        })
    }
}

fn read(path: &Path) -> Result<Option<(Revision, String)>, StoreError> {
    match fs::read_to_string(path) {
        Ok(state) => Ok(Some((revision(&state), state))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(failed(format!("{}: {error}", path.display()))),
    }
}

fn revision(state: &str) -> Revision {
    hex::encode(digest(&SHA256, state.as_bytes()))
}

fn failed(cause: impl ToString) -> StoreError {
    StoreError::Failed(cause.to_string())
}

/// Replaces a file whole or not at all, even across a power cut. Only its owner may read it.
pub fn write_durably(path: &Path, text: &str) -> io::Result<()> {
    let draft = path.with_extension("draft");
    let mut file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    File::open(path.parent().filter(|parent| parent.is_dir()).unwrap_or(Path::new(".")))?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn swaps_only_from_the_stored_revision_and_resumes() {
        let directory = tempfile::tempdir().unwrap();
        let store = FileStore::open(directory.path()).unwrap();
        assert_eq!(store.load().await, Ok(None));
        let first = store.replace(None, "1".into()).await.unwrap();
        assert_eq!(store.replace(None, "2".into()).await, Err(StoreError::Conflict));
        let second = store.replace(Some(first.clone()), "2".into()).await.unwrap();
        assert_eq!(store.replace(Some(first), "3".into()).await, Err(StoreError::Conflict));

        let rival = FileStore::open(directory.path()).err().map(|error| error.kind());
        assert_eq!(rival, Some(io::ErrorKind::ResourceBusy));
        drop(store);
        assert_eq!(FileStore::open(directory.path()).unwrap().load().await, Ok(Some((second, "2".into()))));
    }
}
