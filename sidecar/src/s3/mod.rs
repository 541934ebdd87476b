//! The S3 front door.
//!
//! A request goes `listener`, `connection`, `head`, `classify`, and then one of two ways: `read`
//! answers it from the cache, or `relay` takes it to the origin, as a coherent `write` if it
//! changes keys. The HTTP/1.1 server is our own, since a hit has to cost one read, one parse and
//! one write, which no general server allows.
//!
//! # Layers
//!
//! ```text
//! listener invariants          accepts connections; checks on the parsers, for fuzzing
//! connection                   one connection's loop
//! hub                          carries the requests under `/_hf` to the hub's front door
//! read                         answers a read from the cache
//! relay                        passes a request to the origin
//! delay denial write           write-back of a PUT; a known refusal; coherence around other writes
//! listing                      answers a listing from the ring, or copies the origin's answer
//! exchange                     the state that a request's handlers share
//! answer upload request_log    a cached response; a request's body; the debug log
//! part sighting                where a numbered part lies; what a relayed answer shows of keys
//! access                       the origin's checks of a bucket's owner and of who pays
//! classify client staging      what kind of request it is; the app's socket; keeping uploads
//! forward range pages          the request for the origin; `Range`; zero-copy sends
//! checksum chunked path        a body's checksum and framing; the bucket and key
//! head                         parses a request's head
//! refusal                      the sidecar's own errors
//! response                     writes a response's head
//! batch conditions             parsers of a batch delete and of `If-*` headers
//! backlog                      whether a slow app is still reading
//! activity metrics splice      idle connections; counters; system calls for `pages`
//! ```

mod access;
mod activity;
mod answer;
mod backlog;
mod batch;
mod checksum;
mod chunked;
mod classify;
mod client;
mod conditions;
mod connection;
mod delay;
mod denial;
mod exchange;
mod forward;
mod head;
mod hub;
#[doc(hidden)]
pub mod invariants;
mod listener;
mod listing;
mod metrics;
#[cfg_attr(not(target_os = "linux"), path = "no_pages.rs")]
mod pages;
mod part;
mod path;
mod range;
mod read;
mod refusal;
mod relay;
mod request_log;
mod response;
mod sighting;
#[cfg(target_os = "linux")]
mod splice;
mod staging;
mod upload;
mod write;

pub use self::listener::serve;
pub(crate) use self::listener::serve_with_hub;
pub(crate) use self::metrics::Served;
pub use self::metrics::{Access, AccessHook, AccessKind, Metrics};
