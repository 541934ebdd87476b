//! A sidecar that pools the memory of pods into one coherent S3 cache.
//!
//! `sidecar` joins the engine of `coopcache_mesh` to the world: apps reach it through [`s3`], and
//! it reaches the store through [`origin`] and other members through `peers`.

mod admin;
mod cli;
pub mod demo;
pub mod http;
mod memo;
pub mod origin;
mod peers;
mod process;
pub mod s3;
mod sidecar;
mod standalone;
mod trace;
mod warm;

pub use admin::{State, Status};
pub use cli::main;
pub use standalone::JoinFile;
