//! The coopcache protocol, with no sockets and no clock of its own.
//!
//! Start at [`Member`]. Everything outside the process is reached through a [`Host`], which a
//! sidecar or a simulator supplies.
//!
//! # Layers
//!
//! Each module uses only those after it in this table, which a test reads and enforces. What must go
//! up goes through a trait that the lower layer defines.
//!
//! | Layer | Its type | Job |
//! |---|---|---|
//! | `member` | [`Member`] | builds the layers, and dispatches views and messages |
//! | `write_back` | `WriteBack` | delayed writes, their parity, and flushing them |
//! | `listings` | `Listings` | cached pages of listings |
//! | `read` | `Reader` | a download: the record, then the blocks, in order, with readahead |
//! | `records` | `Records` | which version is current: homes, groups, leases, write-through |
//! | `blocks` | [`blocks::Blocks`] | where the bytes are, and the one path by which they come from the origin |
//! | `disk` | `Disk` | this member's blocks on disk |
//! | `peers` | `Peers` | calls, and the one table of who is not answering |
//! | `membership` | [`membership::Membership`] | views and ring leases |
//! | `host` | [`Host`] | the clock, the network, the origin and the disk, as traits |
//! | `wire` | | messages, as plain data |
//! | `operation`, `origin`, `record`, `timing` | | the terms of reads and writes |
//! | `ring`, `view`, `feature`, `spec`, `memory`, `buffers`, `id`, `counters`, `time` | | plain values, and the memory budget |
//!
//! # Lock order
//!
//! A layer may call down while it holds a lock, and calls up only while it holds none. There are two
//! exceptions. `membership` holds its view's lock while the layers take a new view, and nothing that
//! they call takes it. A charge to `memory` may evict blocks, so `blocks` and `disk` charge nothing under their locks.

pub mod blocks;
pub mod buffers;
pub mod counters;
pub mod disk;
pub mod feature;
pub mod host;
mod id;
mod listings;
mod member;
pub mod membership;
pub mod memory;
mod operation;
pub mod origin;
mod peers;
mod read;
mod record;
mod records;
pub mod ring;
pub mod spec;
mod time;
mod timing;
pub mod view;
pub mod wire;
mod write_back;

#[cfg(test)]
mod layering;

pub use blocks::Staged;
pub use host::Host;
pub use id::{BlockId, KeyHash, MemberId, ObjectKey, PodId, VersionId};
pub use listings::{Listed, MAX_PAGE, Page, PageFill};
pub use member::{Activity, Explanation, Member};
pub use operation::{
    Bypass, Delay, Freshness, Outcome, ReadError, Scope, Shown, Sighting, Unavailable, Want,
};
pub use read::{Chunk, Download};
pub use record::{Content, Record, Source};
pub use records::Write;
pub use time::Moment;
pub use wire::write_back::{Discard, Unflushed};
pub use write_back::DelaySlot;

/// A map whose order does not vary between runs, so that a seed replays a simulation.
pub type Map<K, V> = hashbrown::HashMap<K, V, foldhash::fast::FixedState>;
/// The set that goes with [`Map`].
pub type Set<T> = hashbrown::HashSet<T, foldhash::fast::FixedState>;
