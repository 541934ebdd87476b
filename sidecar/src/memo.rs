//! What a member has learned of its cache, kept for the process that follows it in the same pod.
//!
//! A pod's variables hold the spec of the day that it was injected. A sidecar that restarted with
//! that spec and no coordinator would read past delayed writes, or wait for a cache that is gone.

use std::path::PathBuf;
use std::sync::Arc;
use std::{fs, io};

use coopcache_mesh::membership::Standing;
use coopcache_mesh::spec::CacheSpec;
use coopcache_mesh::{Member, Moment};
use serde::{Deserialize, Serialize};

pub struct Memo(PathBuf);

#[derive(Serialize, Deserialize)]
pub struct Recalled {
    pub spec: Arc<CacheSpec>,
    pub disbanded: bool,
}

impl Memo {
    pub fn at(path: PathBuf) -> Self {
        Self(path)
    }

    pub fn read(&self) -> Option<Recalled> {
        let read = fs::read(&self.0).and_then(|json| Ok(serde_json::from_slice(&json)?));
        if let Some(error) = read.as_ref().err().filter(|error| error.kind() != io::ErrorKind::NotFound) {
            tracing::warn!(%error, path = %self.0.display(), "cannot read the memo");
        }
        read.ok()
    }

    /// Notes each new spec, and the end of the cache.
    pub async fn keep(self, member: Member) {
        let mut noted = None;
        while let Some(standing) = {
            let is_new = |it: &Standing| noted.as_ref() != Some(&it.ring.view.spec);
            member.membership().wait_for(Moment::NEVER, is_new).await
        } {
            let spec = noted.insert(standing.ring.view.spec.clone()).clone();
            self.write(&Recalled { spec, disbanded: false });
        }
        self.write(&Recalled { spec: member.spec(), disbanded: true });
    }

    fn write(&self, recalled: &Recalled) {
        let draft = self.0.with_added_extension("new");
        let write = || {
            fs::write(&draft, serde_json::to_vec(recalled)?)?;
            fs::rename(&draft, &self.0)
        };
        if let Err(error) = write() {
            tracing::warn!(%error, path = %self.0.display(), "cannot write the memo");
        }
    }
}
