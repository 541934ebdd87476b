//! A coordinator's store that fails before a write, after it, or with the write still to come.

use std::sync::Arc;
use std::time::Duration;

use coopcache_coordinator::store::{Revision, Store, StoreError};
use coopcache_mesh::MemberId;
use coopcache_mesh::view::MemberInfo;
use futures::future::BoxFuture;
use serde::Deserialize;
use tokio::sync::oneshot;

use super::World;
use super::executor::OUTSIDE;

/// The document, and how many writes there have been.
#[derive(Default)]
pub(super) struct Stored {
    pub revision: u64,
    pub state: Option<String>,
    members: Vec<MemberId>,
    /// Members that were removed for their silence, and when.
    pub evictions: Vec<(Duration, MemberId)>,
}

/// As much of a coordinator's state as shows who was removed, and why.
#[derive(Deserialize)]
struct StoredState {
    view: StoredView,
    gone: Vec<MemberId>,
}

#[derive(Deserialize)]
struct StoredView {
    members: Vec<MemberInfo>,
}

impl Stored {
    fn replace(&mut self, state: String, now: Duration) {
        let StoredState { view, gone } = serde_json::from_str(&state).expect("the state has a view");
        let before = std::mem::replace(&mut self.members, view.members.iter().map(|info| info.id).collect());
        let evicted =
            before.into_iter().filter(|id| self.members.binary_search(id).is_err() && !gone.contains(id));
        self.evictions.extend(evicted.map(|id| (now, id)));
        (self.revision, self.state) = (self.revision + 1, Some(state));
    }
}

pub(super) struct StoreClient(pub Arc<World>);

impl StoreClient {
    fn fails(&self) -> bool {
        self.0.dice.chance(self.0.weather().store_errors)
    }
}

impl Store for StoreClient {
    fn load(&self) -> BoxFuture<'_, Result<Option<(Revision, String)>, StoreError>> {
        Box::pin(async move {
            self.0.sleep(self.0.transit()).await;
            let loaded = {
                let stored = self.0.stored.lock();
                stored.state.clone().map(|state| (stored.revision.to_string(), state))
            };
            self.0.sleep(self.0.transit()).await;
            if self.fails() { Err(StoreError::Failed("500".into())) } else { Ok(loaded) }
        })
    }

    fn replace(
        &self,
        expected: Option<Revision>,
        state: String,
    ) -> BoxFuture<'_, Result<Revision, StoreError>> {
        Box::pin(async move {
            let (world, fails) = (self.0.clone(), self.fails());
            let (done, outcome) = oneshot::channel();
            let arrival = world.sleep(if fails { world.dice.up_to(world.term()) } else { world.transit() });
            if !fails || world.dice.chance(0.6) {
                self.0.executor.spawn(OUTSIDE, async move {
                    arrival.await;
                    let mut stored = world.stored.lock();
                    if expected == stored.state.is_some().then(|| stored.revision.to_string()) {
                        stored.replace(state, world.now());
                        done.send(stored.revision.to_string()).ok();
                    }
                });
            }
            let outcome = match fails {
                true => Err(StoreError::Failed("the reply was lost".into())),
                false => outcome.await.map_err(|_| StoreError::Conflict),
            };
            self.0.sleep(self.0.transit()).await;
            outcome
        })
    }
}
