//! The coopcache protocol, with no sockets and no clock of its own.
//!
//! Start at [`Member`]. A read asks `records` which version of a key is current, then asks
//! [`blocks`] for that version's bytes. [`membership`] says who is home to what. Everything
//! outside the process is reached through a [`Host`], which a sidecar or a simulator supplies.

pub mod blocks;
pub mod buffers;
pub mod counters;
mod dirty;
mod download;
mod engine;
pub mod feature;
pub mod host;
mod id;
mod member;
pub mod membership;
pub mod memory;
mod operation;
pub mod origin;
mod record;
mod records;
pub mod ring;
pub mod spec;
mod time;
mod timing;
pub mod view;
pub mod wire;

pub use dirty::DelaySlot;
pub use download::{Chunk, Download};
pub use host::Host;
pub use id::{BlockId, KeyHash, MemberId, ObjectKey, PodId, VersionId};
pub use member::Member;
pub use operation::{Bypass, Delay, Freshness, Outcome, ReadError, Scope, Unavailable, Want};
pub use record::{Content, Record, Source};
pub use records::Write;
pub use time::Moment;

/// A map whose order does not vary between runs, so that a seed replays a simulation.
pub type Map<K, V> = hashbrown::HashMap<K, V, foldhash::fast::FixedState>;
/// The set that goes with [`Map`].
pub type Set<T> = hashbrown::HashSet<T, foldhash::fast::FixedState>;
