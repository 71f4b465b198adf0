//! The commands that put load on a lab: `demo`, `compare` and `soak`.

pub mod compare;
mod contender;
mod core_time;
pub mod demo;
mod findings;
mod idling;
mod page;
pub mod reflector;
mod rig;
mod scenarios;
pub mod soak;
mod station;
mod trial;
