//! Views, ring leases and certificates for a coopcache ring.
//!
//! A [`Coordinator`] decides, and has no sockets. A [`server::Server`] puts coordinators on a
//! port, and a [`client::Client`] is a member's end of that.

pub mod authority;
pub mod client;
mod coordinator;
mod counters;
mod enrolment;
pub mod file_store;
pub mod link;
mod runtime;
pub mod server;
mod state;
pub mod store;

pub use coordinator::*;
pub use enrolment::{Claim, Refusal};
pub use runtime::TokioRuntime;
pub use state::MAX_MEMBERS;
