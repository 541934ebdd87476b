//! A fair asynchronous lock for each key, which exists only while somebody wants it.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use crate::{Map, ObjectKey};

type Lock = Arc<tokio::sync::Mutex<()>>;

#[derive(Default)]
pub struct KeyLocks {
    /// Each lock, and how many hold it or wait for it.
    locks: Mutex<Map<ObjectKey, (Lock, usize)>>,
}

pub struct KeyGuard<'a> {
    locks: &'a KeyLocks,
    key: ObjectKey,
    held: Option<OwnedMutexGuard<()>>,
}

impl KeyLocks {
    pub async fn lock(&self, key: &ObjectKey) -> KeyGuard<'_> {
        let lock = {
            let mut locks = self.locks.lock();
            let (lock, users) = locks.entry(key.clone()).or_default();
            *users += 1;
            lock.clone()
        };
        // Made before the wait, so that a cancelled wait is counted out too.
        let mut guard = KeyGuard { locks: self, key: key.clone(), held: None };
        guard.held = Some(lock.lock_owned().await);
        guard
    }
}

impl Drop for KeyGuard<'_> {
    fn drop(&mut self) {
        let mut locks = self.locks.locks.lock();
        if let Some((_, users)) = locks.get_mut(&self.key) {
            *users -= 1;
            if *users == 0 {
                locks.remove(&self.key);
            }
        }
    }
}
