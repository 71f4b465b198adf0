//! The commands that put load on a lab: `demo`, `compare` and `soak`.

mod clusters;
mod command;
mod core_time;
mod costs;
mod curve;
pub mod demo;
mod harness;
mod idle_mode;
mod markdown;
mod memcaslap;
mod output;
mod pool;
mod ratios;
pub mod reflector;
mod restart;
mod results;
mod sample;
mod scenarios;
mod server_under_test;
pub mod soak;
mod testbed;

pub use command::{Options, run};
