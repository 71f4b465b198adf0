//! The commands that put load on a lab: `demo`, `compare` and `soak`.

mod clusters;
mod command;
mod core_time;
pub mod demo;
mod harness;
mod idle_mode;
mod output;
mod ratios;
pub mod reflector;
mod results;
mod scenarios;
mod server_under_test;
pub mod soak;
mod testbed;
mod trial;

pub use command::{Options, run};
