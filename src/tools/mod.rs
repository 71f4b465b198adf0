//! The commands other than the server itself: `sim`, `load`, `compare`, `demo`, `soak`, `check`
//! and `top`.
//!
//! Each runs on the main thread, joins any threads that it starts, and returns the text for `cli`
//! to print. Tools may use every other folder; nothing but `cli` uses them. Those that start
//! servers do so in a [`lab`] of private network namespaces, never on the host's interfaces.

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
    pub use super::lab::{
        Appliance, Lab, MemoryLimit, Namespace, Process, Quota, SERVER, wait_until,
    };
    pub use super::load::{
        Generator, Keyspace, Options as Load, Outcome, Transport, ValueSize, preload,
    };
    pub use super::sim::{Design, Model, SimRequest, Ways};
    pub use super::workload::trace::{TraceFormat as Format, TraceOptions};
    pub use super::workload::{Zipf, mix};
}
