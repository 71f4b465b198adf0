//! The commands other than the server itself.

pub mod check;
pub mod compare;
pub mod lab;
pub mod load;
pub mod report;
pub mod sim;
pub mod top;
pub mod workload;

#[cfg(feature = "internals")]
pub mod internals {
    pub use super::lab::{Appliance, Lab, Namespace, Process, SERVER, wait_until};
    pub use super::load::{
        Generator, Keyspace, Options as Load, Outcome, Transport, ValueSize, preload,
    };
    pub use super::sim::{Design, Model, Request as SimRequest, Ways};
    pub use super::workload::trace::{Format, TraceOptions};
    pub use super::workload::{Zipf, mix};
}
