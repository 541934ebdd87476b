//! Views, ring leases and certificates for a coopcache ring.

mod coordinator;
pub mod store;

pub use coordinator::*;
