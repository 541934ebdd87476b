//! Rings of real processes, in front of an embedded origin. These need nothing but Rust.
//!
//! The slow ones are ignored: `cargo test -p coopcache-e2e --test ring -- --ignored --skip upgrade::`.
//! So are those that need the first release, which `.ci/upgrade` builds and runs.

mod cached_listings;
mod check;
mod churn;
mod closed;
mod commands;
mod debug_log;
mod disk;
mod explain;
mod extents;
mod faults;
mod history;
mod hub;
mod idle;
mod keeping;
mod lifecycle;
mod listing;
mod messages;
mod metrics;
mod placement;
mod pooling;
mod released;
mod rules;
mod s3;
mod scale;
mod top;
mod upgrade;
mod uploads;
mod write_back;
mod write_back_limits;
mod zones;

use coopcache_e2e::{BUCKET, Ring};
use coopcache_mesh::ObjectKey;
use coopcache_mesh::view::View;

const MIB: usize = 1 << 20;

/// The index of the member that is home to each of `keys`, in a steady ring.
async fn homes(ring: &Ring, keys: &[impl AsRef<str>]) -> Vec<usize> {
    let statuses = futures::future::join_all(ring.members.iter().map(|member| member.status())).await;
    let placed =
        coopcache_mesh::ring::Ring::new(View::first(Default::default(), statuses[0].members.clone()));
    let home = |key: &str| placed.home(ObjectKey::new(BUCKET, key).key_hash()).unwrap().id;
    keys.iter()
        .map(|key| statuses.iter().position(|status| status.id == home(key.as_ref())).unwrap())
        .collect()
}

/// A key that `member` is home to.
async fn key_at(ring: &Ring, member: usize) -> String {
    let mut keys: Vec<_> = (0..500).map(|number| format!("key-{number}")).collect();
    let at = homes(ring, &keys).await.into_iter().position(|home| home == member);
    keys.swap_remove(at.unwrap())
}

/// Objects `0`, `1` and so on, whose bytes follow from their names.
#[derive(Clone, Copy)]
struct DataSet {
    count: usize,
    size: usize,
}

impl DataSet {
    fn store(ring: &Ring, count: usize, size: usize) -> Self {
        (0..count).for_each(|number| {
            ring.origin.put(&number.to_string(), coopcache_e2e::content(number as u64, size))
        });
        Self { count, size }
    }

    fn bytes(self) -> u64 {
        (self.count * self.size) as u64
    }

    /// Checks one object's bytes, and says whether they were a hit.
    async fn read(self, client: &coopcache_e2e::Client, number: usize) -> bool {
        let answer = client.get(&number.to_string()).await;
        assert!(answer.body == coopcache_e2e::content(number as u64, self.size), "object {number} is wrong");
        answer.is_hit()
    }

    /// Reads each object once, object `n` through member `n + shift`.
    async fn pass(self, ring: &Ring, shift: usize) {
        for number in 0..self.count {
            self.read(&ring.members[(number + shift) % ring.members.len()].s3, number).await;
        }
    }
}
