//! The cache inside xdp-cache, a kernel-bypass appliance for memcached, as a library.
//!
//! [`Cache`] is a thread-safe, set-associative cache of byte strings in fixed memory, under any
//! [`PolicyKind`]. [`Through`] puts one in front of a [`Store`] of your own, and is never stale.

#![warn(missing_docs)]
#![cfg_attr(feature = "internals", allow(missing_docs, clippy::len_without_is_empty))]

// From the bottom layer up: a module imports only from the groups before its own.
mod units;

mod packet;
mod policy;
mod protocol;

mod cache;

mod engine;

mod backend;
mod host;

mod shell;

mod xdp;

mod relay;

mod metrics;
mod report;
mod workload;

mod appliance;
mod load;
mod sim;

mod lab;

mod bench;

mod cli;

pub use cache::{Cache, Config, ConfigError, Store, Through};
#[doc(hidden)]
pub use cli::main;
pub use policy::{PolicyKind, Stats};

/// For this repository's tests, benchmarks and fuzzers only. It may change at any time.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::appliance::DEFAULT_METRICS;
    pub use crate::backend::{Settings, Sockets, Stats as ServerStats};
    pub use crate::cache::{Geometry, Lookup, MAX_VALUE, Meta, Table};
    pub use crate::engine::{Counter, Engine, Guard, Now, Shared, Transport as SessionTransport};
    pub use crate::host::interface::Interface;
    pub use crate::lab::{Appliance, Lab, Namespace, Process, SERVER, wait_until};
    pub use crate::load::{
        Generator, Keyspace, Options as Load, Outcome, Transport, ValueSize, preload,
    };
    pub use crate::metrics::{Scrape, get as http_get};
    pub use crate::packet::{Path, parse as parse_frame};
    pub use crate::policy::{Access, MAX_WAYS, Params, Sets, Way};
    pub use crate::protocol::{
        Decoder, Dialect, Effect, Forward, Lane, Request, Scratch, Shape, lone_get, udp,
    };
    pub use crate::sim::{Design, Model, Request as SimRequest, Ways};
    pub use crate::workload::trace::{Format, TraceOptions};
    pub use crate::workload::{Zipf, mix};
    pub use crate::xdp::{BATCH, Frame, Responder};
}
