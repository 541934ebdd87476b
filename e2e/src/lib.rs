//! Runs rings of real processes on loopback, for tests and benchmarks.
//!
//! ```no_run
//! # async fn example() {
//! let ring = coopcache_e2e::Ring::builder().members(2).start().await;
//! ring.members[0].s3.put("greeting", "hello").await;
//! assert_eq!(ring.members[1].s3.get("greeting").await.body, "hello");
//! assert_eq!(ring.proxy.traffic().puts, 1);
//! # }
//! ```
//!
//! What cannot be set up panics, and a panic prints the end of each process's log.
//! `COOPCACHE_BIN` names another `coopcache` to run, such as a release build.

mod check;
mod client;
pub mod history;
pub mod hub;
mod member;
mod network;
mod origin;
mod process;
mod proxy;
mod ring;

use std::time::Duration;

use bytes::Bytes;
use rand::{Rng, SeedableRng};
use tokio::time::{Instant, sleep};

pub use check::{Checked, check};
pub use client::{Answer, Client};
pub use member::{Member, Metrics};
pub use origin::Origin;
pub use process::{Process, Signal, coopcache, free_addresses, program_under_test};
pub use proxy::{Fault, Proxy, Seen, Traffic};
pub use ring::{Builder, Ring};

/// The bucket that every ring's origin has.
pub const BUCKET: &str = "test";
/// How long anything may take. Generous, since it only ever delays a failure.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Waits until `holds`, and panics if that takes longer than [`PATIENCE`].
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let (deadline, mut pause) = (Instant::now() + PATIENCE, Duration::from_millis(5));
    while !holds().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(pause).await;
        pause = Duration::from_millis(50).min(pause * 2);
    }
}

/// `len` bytes that depend on `seed` alone, and never repeat at a block's length.
pub fn content(seed: u64, len: usize) -> Bytes {
    // Copying is much quicker than generating, in a build that is not optimised.
    let mut pattern = vec![0; len.min(65_521)];
    rand_pcg::Pcg64::seed_from_u64(seed).fill_bytes(&mut pattern);
    let mut bytes = pattern.repeat(len.div_ceil(pattern.len().max(1)));
    bytes.truncate(len);
    bytes.into()
}
