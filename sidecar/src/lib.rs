//! A sidecar that pools the memory of pods into one coherent S3 cache.
//!
//! This crate runs a `coopcache_mesh` member in a real process. Apps reach the mesh through a front
//! door, [`s3`]. The mesh reaches a store through one trait, `Backend`, which [`origin`] implements
//! for S3.
//!
//! # Layers
//!
//! A module imports only those on the lines below its own, and a test checks that.
//!
//! ```text
//! cli                   the command line
//! demo                  an origin and a ring in one process
//! sidecar standalone    wire up one member, or a coordinator with no Kubernetes
//! admin                 the admin port: status, metrics and commands
//! parts                 handles to a running member's parts, for the admin port
//! recorder              writes apps' requests to a file, for the simulator to replay
//! s3 warm               users of the mesh: the S3 front door, and preloading
//! stores                sends the mesh's requests to the store or to the hub
//! hub                   the front door for a model hub, and its backend
//! origin peers          the mesh's ways out: to an S3 store, and to other members
//! disk memo             its files: the disk tier, and the newest spec
//! rule_metrics          counts by rule, for the front door and the origin alike
//! hot heap              watchers: of the busiest prefixes, and of memory that no account holds
//! backend               what any kind of store must provide
//! http logging process  helpers that know nothing of the cache
//! ```

mod admin;
mod backend;
mod cli;
pub mod demo;
mod disk;
mod heap;
mod hot;
pub mod http;
mod hub;
#[cfg(test)]
mod layers;
mod logging;
mod memo;
pub mod origin;
mod parts;
mod peers;
mod process;
mod recorder;
mod rule_metrics;
pub mod s3;
mod sidecar;
mod standalone;
mod stores;
mod warm;

pub use admin::{State, Status};
pub use cli::main;
pub use standalone::JoinFile;
