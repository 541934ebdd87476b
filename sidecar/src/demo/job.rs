//! The demo's job: reads a small dataset as a training loop would, without the cache and with it.

use std::net::SocketAddr;
use std::time::Instant;

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::Request;
use http_body_util::BodyExt;
use indicatif::HumanBytes;

use super::origin::MemoryOrigin;
use crate::process::say;

const BUCKET: &str = "dataset";
const OBJECTS: usize = 96;
const OBJECT_BYTES: usize = 128 << 10;
const READERS: usize = 4;

pub struct Job {
    objects: Vec<(String, Bytes)>,
}

impl Job {
    pub fn stored_in(store: &MemoryOrigin) -> Self {
        let object = |number| {
            let key = format!("train/{number:03}.bin");
            let body = Bytes::from(key.repeat(OBJECT_BYTES.div_ceil(key.len()))).slice(..OBJECT_BYTES);
            store.put(BUCKET, &key, body.clone());
            (key, body)
        };
        Self { objects: (0..OBJECTS).map(object).collect() }
    }

    /// Runs against the origin, and then through each of two members.
    pub async fn compare(&self, origin: SocketAddr, [cold, warm]: [(char, SocketAddr); 2]) -> Result<()> {
        let size = HumanBytes((OBJECTS * OBJECT_BYTES) as u64);
        say(format_args!(
            "\nA job reads s3://{BUCKET}/train/, {READERS} at a time, and checks every byte: {OBJECTS} objects, {size}."
        ));
        let mut direct = None;
        for (label, endpoint) in [
            ("direct from the origin".into(), origin),
            (format!("through {}, cold", cold.0), cold.1),
            (format!("through {}, warm", warm.0), warm.1),
        ] {
            let started = Instant::now();
            let reads = stream::iter(&self.objects).map(|(key, body)| read(endpoint, key, body));
            let hits: Vec<bool> = reads.buffer_unordered(READERS).try_collect().await?;
            let seconds = started.elapsed().as_secs_f64();
            let hits = hits.into_iter().filter(|&is_hit| is_hit).count();
            let gain = direct.map(|direct: f64| format!("  {:.1} times the speed", direct / seconds));
            say(format_args!("  {label:<22} {seconds:>6.3} s  {hits:>2} hits{}", gain.unwrap_or_default()));
            direct.get_or_insert(seconds);
        }
        Ok(())
    }
}

/// Returns whether it was a hit.
async fn read(endpoint: SocketAddr, key: &str, expected: &Bytes) -> Result<bool> {
    let request = Request::get(format!("/{BUCKET}/{key}"));
    let (head, body) = crate::http::send(endpoint, request, Bytes::new()).await?.into_parts();
    ensure!(head.status.is_success(), "{endpoint} answered a GET of {key} with {}", head.status);
    ensure!(body.collect().await?.to_bytes() == expected, "{endpoint} returned the wrong bytes for {key}");
    Ok(head.headers.get("x-coopcache").is_some_and(|source| source == "local" || source == "remote"))
}
