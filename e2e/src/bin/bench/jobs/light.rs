//! Patterns of reads, by a client that costs next to nothing. It checks every byte and keeps none.

use std::ops::Range;

use bytes::Bytes;
use coopcache_e2e::{BUCKET, Client, content};
use futures::future::join_all;
use futures::{StreamExt, stream};
use http_body_util::BodyExt;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

use crate::rig::{KIB, MIB, Rig, timed};

pub const RANDOM_READS: usize = 200;
pub const HANG_UPS: usize = 10;
pub const CROWD: usize = 12;
/// What is read before hanging up.
pub const GLIMPSE: usize = 64 * KIB;

#[derive(Clone, Copy)]
pub enum Pattern {
    /// Ranges of 8 MiB in order, 32 at a time.
    Ranges,
    Whole,
    /// Reads of 4 KiB, eight at a time.
    Random,
    HangUp,
    /// Many readers of the whole, spread over the members.
    Crowd,
}

pub struct Object {
    key: String,
    body: Bytes,
}

impl Object {
    pub fn of(rig: &Rig, size: usize) -> Self {
        let key = format!("large/{size}");
        if rig.origin.get(&key).is_none() {
            rig.origin.put(&key, content(size as u64, size));
        }
        Self { body: rig.origin.get(&key).expect("an object that was just put"), key }
    }

    /// Returns the seconds that it took.
    pub async fn read(&self, pattern: Pattern, clients: &[Client]) -> f64 {
        let (client, size, mut random) = (&clients[0], self.body.len(), Pcg64::seed_from_u64(1));
        let mut anywhere = |len| random.random_range(0..size - len);
        let range = async |start: usize, len: usize| {
            self.get(client, Some(format!("bytes={start}-{}", start + len - 1)), start..start + len).await;
        };
        let reads = async {
            match pattern {
                Pattern::Ranges => {
                    let starts = stream::iter((0..size).step_by(8 * MIB));
                    starts.for_each_concurrent(32, |start| range(start, 8 * MIB)).await;
                }
                Pattern::Whole => self.get(client, None, 0..size).await,
                Pattern::Random => {
                    let starts = stream::iter((0..RANDOM_READS).map(|_| anywhere(4 * KIB)));
                    starts.for_each_concurrent(8, |start| range(start, 4 * KIB)).await;
                }
                Pattern::HangUp => {
                    for start in (0..HANG_UPS).map(|_| anywhere(64 * MIB)) {
                        self.get(client, Some(format!("bytes={start}-")), start..start + GLIMPSE).await;
                    }
                }
                Pattern::Crowd => {
                    join_all(
                        clients.iter().cycle().take(CROWD).map(|client| self.get(client, None, 0..size)),
                    )
                    .await;
                }
            }
        };
        timed(reads).await.1 / 1e3
    }

    /// Hangs up if the answer goes on past `wanted`.
    async fn get(&self, client: &Client, range: Option<String>, wanted: Range<usize>) {
        let (target, range) =
            (format!("/{BUCKET}/{}", self.key), range.as_deref().map(|range| ("range", range)));
        let mut response = client.open("GET", &target, range.as_slice(), "").await.expect("an answer");
        assert!(response.status().is_success(), "{} answered {}", client.address, response.status());
        let mut at = wanted.start;
        while at < wanted.end {
            let frame = response.frame().await.expect("more bytes").expect("a body that is not cut");
            let data = frame.into_data().unwrap_or_default();
            assert!(self.body[at..].starts_with(&data), "{} sent the wrong bytes", client.address);
            at += data.len();
        }
    }
}
