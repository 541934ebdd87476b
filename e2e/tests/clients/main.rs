//! The front door against real stores and real clients.
//!
//! The ignored tests take their store from `COOPCACHE_TEST_S3_ENDPOINT`, `_ACCESS_KEY` and
//! `_SECRET_KEY`, and their clients from `PATH`.

mod differential;
mod hub;
mod memory;
mod monitoring;
mod recipes;
mod tools;
mod write_back;

use std::time::{SystemTime, UNIX_EPOCH};

/// A bucket name that no earlier run against the same store has used.
fn fresh_bucket(purpose: &str) -> String {
    format!("{purpose}-{:x}", SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_nanos())
}
