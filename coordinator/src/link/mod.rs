//! A multiplexed connection, used between members and from a member to the coordinator.
//!
//! The end that dials is a [`Caller`], and the other runs [`answer`]. Each end is one task, which
//! writes all that is waiting in one batch. The protocol's version is agreed by ALPN, in [`tls`].

mod answerer;
mod caller;
pub mod frame;
mod line;
mod outbox;
mod pump;
mod socket;
#[cfg(test)]
mod tests;
pub mod tls;

pub use answerer::{Intake, answer};
pub use caller::{Caller, LinkError};
pub use frame::Message;
pub use line::Line;
pub use socket::{Socket, accept_each};
