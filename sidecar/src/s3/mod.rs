//! The S3 front door.
//!
//! A request goes `listener`, `connection`, `head`, `classify`, and then one of two ways: `read`
//! answers it from the cache, or `relay` takes it to the origin, as a coherent `write` if it
//! changes keys. The HTTP/1.1 server is our own, since a hit has to cost one read, one parse and
//! one write, which no general server allows.

mod answer;
mod batch;
mod checksum;
mod chunked;
mod classify;
mod client;
mod conditions;
mod connection;
mod delay;
mod forward;
mod head;
#[doc(hidden)]
pub mod invariants;
mod listener;
mod metrics;
#[cfg_attr(not(target_os = "linux"), path = "no_pages.rs")]
mod pages;
mod path;
mod range;
mod read;
mod refusal;
mod relay;
#[cfg(target_os = "linux")]
mod splice;
mod upload;
mod write;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use coopcache_mesh::Member;

pub use self::listener::serve;
pub use self::metrics::{Access, AccessHook, AccessKind, Metrics};
use crate::origin::OriginClient;

/// What all connections share.
struct Door {
    member: Member,
    origin: Arc<OriginClient>,
    metrics: Arc<Metrics>,
    /// Set at shutdown: each connection closes after its request.
    draining: AtomicBool,
}
