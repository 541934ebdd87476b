//! Runs the coopcache engine on a simulated network and clock, for faults and traces.

pub mod compare;
pub mod costs;
pub mod faults;
pub mod replay;
pub mod world;
