//! Records what an app asks for, as a trace that `coopcache-sim replay` reads.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};
use coopcache_mesh::{KeyHash, PodId};
use flate2::Compression;
use flate2::write::GzEncoder;

use crate::s3::{AccessHook, AccessKind};

/// Requests past this many unwritten are left out, so that a slow disk never slows a read.
const MAX_WAITING: usize = 16_384;
/// Recording ends here, at about 400 MB of text.
const MAX_REQUESTS: usize = 10_000_000;

/// A request, or `None` for the end. A key is recorded as its hash, so a trace holds no names.
type Entry = Option<(AccessKind, KeyHash, u64)>;

pub struct Recorder {
    entries: SyncSender<Entry>,
    left_out: Arc<AtomicU64>,
    writer: JoinHandle<()>,
}

impl Recorder {
    /// Writes CSV to `path`, gzipped if its name ends in `.gz`.
    pub fn create(path: &Path, pod: PodId) -> Result<Self> {
        let file = File::create(path)
            .with_context(|| format!("cannot create {}. Give --record-trace another path", path.display()))?;
        let out: Box<dyn Write + Send> = match path.extension() {
            Some(extension) if extension == "gz" => Box::new(GzEncoder::new(file, Compression::fast())),
            _ => Box::new(file),
        };
        let (entries, waiting) = sync_channel(MAX_WAITING);
        let writer = thread::spawn(move || match write(BufWriter::new(out), pod.0 as u32, &waiting) {
            Ok(()) => tracing::info!("the trace is complete"),
            Err(error) => tracing::error!(%error, "cannot write the trace, so recording has stopped"),
        });
        Ok(Self { entries, left_out: Arc::default(), writer })
    }

    pub fn hook(&self) -> AccessHook {
        let (entries, left_out) = (self.entries.clone(), self.left_out.clone());
        Box::new(move |access| {
            let entry = (access.kind, KeyHash::of(access.path), access.size);
            if let Err(TrySendError::Full(_)) = entries.try_send(Some(entry)) {
                left_out.fetch_add(1, Relaxed);
            }
        })
    }

    /// Writes what is waiting, and closes the file.
    pub fn finish(self) {
        self.entries.send(None).ok();
        self.writer.join().ok();
        if let requests @ 1.. = self.left_out.load(Relaxed) {
            tracing::warn!(requests, "the disk was too slow, so the trace leaves some requests out");
        }
    }
}

fn write(mut out: impl Write, client: u32, entries: &Receiver<Entry>) -> io::Result<()> {
    writeln!(out, "client,op,key,size")?;
    for (kind, key, size) in entries.iter().map_while(|entry| entry).take(MAX_REQUESTS) {
        let op = match kind {
            AccessKind::Read => "get",
            AccessKind::Write => "put",
            AccessKind::Delete => "delete",
        };
        writeln!(out, "{client},{op},{},{size}", key.0)?;
    }
    out.flush()
}
