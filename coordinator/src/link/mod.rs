//! A multiplexed connection, used between members and from a member to the coordinator.
//!
//! The end that dials is a [`Caller`], and the other runs [`answer`]. Each end is one task, which
//! writes all that is waiting in one batch. The protocol's version is agreed by ALPN, in [`tls`].

mod answerer;
mod caller;
pub mod frame;
mod listener;
mod outbox;
mod pump;
mod redialer;
mod socket;
#[cfg(test)]
mod tests;
pub mod tls;

pub use answerer::{RequestLimits, answer};
pub use caller::{Caller, LinkError};
pub use frame::Message;
pub use listener::{Hold, Slot, accept_each, accept_making_way};
pub use redialer::Redialer;
pub use socket::Socket;

/// Another name for [`RequestLimits`].
pub type Intake = RequestLimits;
/// Another name for [`Redialer`].
pub type Line<E> = Redialer<E>;
