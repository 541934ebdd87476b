//! What all rings share while this replica leads. Each term starts again from the API.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use coopcache_coordinator::Coordinator;
use futures::{Stream, StreamExt};
use kube::runtime::reflector::{self, ObjectRef};
use kube::runtime::watcher;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::election::Term;
use crate::nodes::NodeIndex;
use crate::operator::Operator;
use crate::pods::PodIndex;
use crate::resource::{CacheId, StoredCache};

/// Rings look at the world this often, besides when a watch reports a change. A look calls no API.
pub const PASS_EVERY: Duration = Duration::from_secs(1);
/// A burst of changes is looked at once.
const PASS_GAP: Duration = Duration::from_millis(100);

pub struct Leadership {
    pub operator: Arc<Operator>,
    pub term: Arc<Term>,
    pub caches: reflector::Store<StoredCache>,
    pub pods: Mutex<PodIndex>,
    pub nodes: Mutex<NodeIndex>,
    /// Every ring that has a task, with its coordinator once that has started.
    pub rings: RwLock<HashMap<CacheId, Option<Arc<Coordinator>>>>,
    pub changed: Notify,
}

impl Leadership {
    pub async fn follow<E>(&self, events: impl Stream<Item = watcher::Result<E>>, apply: impl Fn(E)) {
        let mut events = pin!(events);
        while let Some(event) = events.next().await {
            match event {
                Ok(event) => apply(event),
                Err(error) => tracing::warn!(%error, "a watch failed, and will be tried again"),
            }
            self.changed.notify_waiters();
        }
    }

    /// Runs `pass`, then waits until there is reason for another.
    pub async fn paced<T>(&self, pass: impl Future<Output = T>) -> T {
        let changed = self.changed.notified();
        let outcome = pass.await;
        sleep(PASS_GAP).await;
        let _ = tokio::time::timeout(PASS_EVERY, changed).await;
        outcome
    }

    /// The cache as the watch last showed it, unless it has been deleted.
    pub fn cache(&self, id: &CacheId) -> Option<Arc<StoredCache>> {
        let found = self.caches.get(&ObjectRef::new(&id.name).within(&id.namespace));
        found.filter(|cache| cache.is_live() && cache.id() == *id)
    }
}
