//! The leader's work: one [`Ring`] for each cache, and for each deleted cache that has yet to disband.

mod dedicated;
mod leadership;
mod ring;
mod store;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use coopcache_coordinator::server::Directory;
use coopcache_coordinator::{Coordinator, Refusal};
use futures::TryStreamExt;
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use kube::runtime::reflector::{self, reflector};
use kube::runtime::{WatchStreamExt, watcher};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::api::ApiError;
use crate::election::Term;
use crate::nodes::NodeMeta;
use crate::operator::Operator;
use crate::resource::{CACHE_LABEL, CacheId};
use leadership::{Leadership, PASS_EVERY};
use ring::Ring;
use store::RingStore;

/// Where members find their coordinators.
pub struct Rings {
    operator: Arc<Operator>,
    leadership: RwLock<Option<Arc<Leadership>>>,
}

/// Stops a term's coordinators, however the term ends.
struct StopOnDrop<'a>(&'a Rings);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(leadership) = self.0.leadership.write().take() {
            leadership.rings.read().values().flatten().for_each(|coordinator| coordinator.stop());
        }
    }
}

impl Rings {
    pub fn new(operator: Arc<Operator>) -> Self {
        Self { operator, leadership: RwLock::default() }
    }

    /// Runs every ring until it is dropped.
    pub async fn run(&self, term: &Arc<Term>) -> anyhow::Result<Infallible> {
        let client = &self.operator.client;
        let (caches, writer) = reflector::store();
        let leadership = Arc::new(Leadership {
            operator: self.operator.clone(),
            term: term.clone(),
            caches,
            pods: Mutex::default(),
            nodes: Mutex::default(),
            rings: RwLock::default(),
            changed: Notify::new(),
        });
        *self.leadership.write() = Some(leadership.clone());
        let _stop = StopOnDrop(self);

        let caches = reflector(writer, watcher(Api::all(client.clone()), watcher::Config::default()));
        let pods = watcher(Api::<Pod>::all(client.clone()), watcher::Config::default().labels(CACHE_LABEL));
        let nodes = watcher(Api::<NodeMeta>::all(client.clone()), watcher::Config::default())
            .inspect_err(|error| leadership.nodes.lock().note_failure(error));
        tokio::select! {
            () = leadership.follow(caches.default_backoff(), drop) => anyhow::bail!("the watch of caches ended"),
            () = leadership.follow(pods.default_backoff(), |event| leadership.pods.lock().apply(&event, Instant::now())) => {
                anyhow::bail!("the watch of pods ended")
            }
            () = leadership.follow(nodes.default_backoff(), |event| leadership.nodes.lock().apply(&event)) => {
                anyhow::bail!("the watch of nodes ended")
            }
            failure = supervise(&leadership) => failure,
        }
    }

    /// Whether a cache has certainly been deleted, and its ring has nothing left to drain.
    pub async fn is_over(&self, cache: &CacheId) -> Result<bool, ApiError> {
        if self.find(&cache.to_string()).is_ok() || cache.exists(&self.operator.client).await? {
            return Ok(false);
        }
        Ok(!RingStore::new(self.operator.clone(), cache.clone()).exists().await?)
    }
}

impl Directory for Rings {
    /// Never says that there is no such cache: only [`Rings::is_over`] can be certain of that.
    fn find(&self, cache: &str) -> Result<Arc<Coordinator>, Refusal> {
        let leadership =
            self.leadership.read().clone().filter(|it| it.term.holds()).ok_or(Refusal::NotLeader)?;
        let coordinator = CacheId::parse(cache).and_then(|id| leadership.rings.read().get(&id).cloned()?);
        coordinator
            .ok_or_else(|| Refusal::Unavailable("the ring has not started: see the cache's status".into()))
    }
}

/// Resumes the stored rings, then starts one for each cache that has none.
async fn supervise(leadership: &Arc<Leadership>) -> anyhow::Result<Infallible> {
    let mut due = loop {
        match RingStore::list(&leadership.operator).await {
            Ok(stored) => break stored,
            Err(error) => tracing::warn!(%error, "cannot list the stored rings"),
        }
        sleep(PASS_EVERY).await;
    };
    let mut tasks = JoinSet::new();
    // Stored rings do not wait for the watch: with the resource's definition gone, it never starts.
    loop {
        let pass = async {
            due.extend(
                leadership.caches.state().iter().filter(|cache| cache.is_live()).map(|cache| cache.id()),
            );
            let mut rings = leadership.rings.write();
            for id in due.drain(..) {
                rings.entry(id).or_insert_with_key(|id| {
                    tasks.spawn(Ring::new(leadership.clone(), id.clone()).run());
                    None
                });
            }
            leadership.pods.lock().forget_gone(Instant::now());
        };
        leadership.paced(pass).await;
        while let Some(ended) = tasks.try_join_next() {
            ended.context("a ring's task failed")?;
        }
    }
}
