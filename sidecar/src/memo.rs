//! The `--memo` file: the latest spec, saved for a sidecar that restarts in the same pod.
//!
//! A pod's variables hold the spec as it was when the pod was created. Suppose that a sidecar restarts
//! with that spec while the coordinator is down. If write-back has been turned on since, it would
//! read stale versions from the origin. If the cache has been deleted, it would wait for ever.

use std::path::PathBuf;
use std::sync::Arc;
use std::{fs, io};

use coopcache_mesh::membership::RingState;
use coopcache_mesh::spec::CacheSpec;
use coopcache_mesh::{Member, Moment};
use serde::{Deserialize, Serialize};

pub struct Memo(PathBuf);

#[derive(Serialize, Deserialize)]
pub struct Saved {
    pub spec: Arc<CacheSpec>,
    /// The cache has been deleted.
    pub disbanded: bool,
}

impl Memo {
    pub fn at(path: PathBuf) -> Self {
        Self(path)
    }

    pub fn read(&self) -> Option<Saved> {
        let read = fs::read(&self.0).and_then(|json| Ok(serde_json::from_slice(&json)?));
        if let Some(error) = read.as_ref().err().filter(|error| error.kind() != io::ErrorKind::NotFound) {
            tracing::warn!(%error, path = %self.0.display(), "cannot read the memo");
        }
        read.ok()
    }

    /// Saves each new spec, and at last the fact that the cache has been deleted.
    pub async fn keep_saving(self, member: Member) {
        let mut last_saved = None;
        while let Some(state) = {
            let is_new = |it: &RingState| last_saved.as_ref() != Some(&it.ring.view.spec);
            member.membership().wait_for(Moment::NEVER, is_new).await
        } {
            let spec = last_saved.insert(state.ring.view.spec.clone()).clone();
            self.write(&Saved { spec, disbanded: false });
        }
        self.write(&Saved { spec: member.spec(), disbanded: true });
    }

    fn write(&self, saved: &Saved) {
        let draft = self.0.with_added_extension("new");
        let write = || {
            fs::write(&draft, serde_json::to_vec(saved)?)?;
            fs::rename(&draft, &self.0)
        };
        if let Err(error) = write() {
            tracing::warn!(%error, path = %self.0.display(), "cannot write the memo");
        }
    }
}
