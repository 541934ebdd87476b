//! The shipped engine and coordinator, in a simulated world.

mod costs;
mod disk;
mod faults;
mod hub;
mod keeping;
mod listing;
mod membership;
mod reads;
mod releases;
mod rules;
mod sightings;
mod write_back;
mod zones;
