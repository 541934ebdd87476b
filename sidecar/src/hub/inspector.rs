//! Watches the bytes of a file go by, and has the ring drop a file that does not have its hash.

use std::ops::Range;
use std::sync::Arc;

use coopcache_mesh::Content;

use super::Hub;
use super::checksum::Checksum;
use super::failure::Failure;

const MAX_CORRUPT: usize = 64;

pub struct Inspector {
    hub: Arc<Hub>,
    /// If the whole file is being read.
    checksum: Option<Checksum>,
    /// How far the bytes have been counted as sent. `None` if they are for no app.
    counted: Option<u64>,
}

impl Inspector {
    pub(super) fn for_app(hub: &Arc<Hub>, content: &Content, range: &Range<u64>) -> Self {
        let checksum = (*range == (0..content.size)).then(|| Checksum::new(content.clone()));
        Self { hub: hub.clone(), checksum, counted: Some(range.start) }
    }

    pub fn for_preload(hub: &Arc<Hub>, content: &Content) -> Self {
        Self { counted: None, ..Self::for_app(hub, content, &(0..content.size)) }
    }

    /// Call with each piece before an app is sent it, and again if it was not sent whole. On an error the
    /// app must not get it: it is the last of a file that is wrong.
    pub async fn inspect(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Failure> {
        let (hub, end) = (&self.hub, offset + bytes.len() as u64);
        if let Some(counted) = self.counted.as_mut().filter(|counted| **counted < end) {
            hub.counters.sent.add(end - std::mem::replace(counted, end));
        }
        let Some(checksum) = &mut self.checksum else { return Ok(()) };
        let Some(is_right) = checksum.update(offset, bytes) else { return Ok(()) };
        let hash = &checksum.content.etag;
        if is_right {
            hub.counters.matched.bump();
            return Ok(());
        }
        hub.note_corrupt(hash);
        tracing::error!(%hash, "a file of the hub's does not have its content hash, so the ring drops it");
        hub.context()?.0.purge(&checksum.content).await;
        Err(Failure::bad_gateway(format!("the file's bytes do not have its hash {hash}")))
    }
}

impl Hub {
    fn note_corrupt(&self, hash: &Arc<str>) {
        let mut corrupt = self.corrupt.lock();
        corrupt.retain(|other| other != hash);
        self.counters.mismatched.bump();
        corrupt.push_front(hash.clone());
        corrupt.truncate(MAX_CORRUPT);
    }

    /// A client whose download is broken off asks for the rest, and would keep the wrong bytes before that.
    /// It may do so at any later time, so another client's good download changes nothing.
    pub(super) fn check_resumable(&self, content: &Content) -> Result<(), Failure> {
        match self.corrupt.lock().contains(&content.etag) {
            true => Err(Failure::bad_gateway(
                "a download of this file did not have its hash. Start again, with force_download=True",
            )),
            false => Ok(()),
        }
    }
}
