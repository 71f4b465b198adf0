//! The cache inside xdp-cache, a kernel-bypass appliance for memcached, as a library.
//!
//! [`Cache`] is a thread-safe, set-associative cache of byte strings in fixed memory, under any
//! [`PolicyKind`]. [`Through`] puts one in front of a [`Store`] of your own, and is never stale.

#![warn(missing_docs)]
#![cfg_attr(feature = "internals", allow(missing_docs, clippy::len_without_is_empty))]

mod cache;
mod cli;
mod engine;
mod net;
mod protocol;
mod server;
mod tools;

pub use cache::policy::{PolicyKind, Stats};
pub use cache::{Cache, Config, ConfigError, Store, Through};
#[doc(hidden)]
pub use cli::main;

/// For this repository's tests, benchmarks and fuzzers only. It may change at any time.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::cache::policy::{Access, MAX_WAYS, Params, Sets, Way};
    pub use crate::cache::{Geometry, Lookup, MAX_VALUE, Meta, Table};
    pub use crate::engine::{
        Counter, Engine, ReplyLimiter, Shared, Timestamp, Transport as SessionTransport,
    };
    pub use crate::net::packet::{Path, parse as parse_frame};
    pub use crate::protocol::{
        Decoder, Dialect, Effect, Forward, Protocol, ReplyFormat, Request, Scratch, lone_get, udp,
    };
    pub use crate::server::DEFAULT_METRICS;
    pub use crate::server::backend::{Settings, Sockets, Stats as ServerStats};
    pub use crate::server::host::interface::Interface;
    pub use crate::server::metrics::{Scrape, get as http_get};
    pub use crate::server::xdp::{BATCH, Frame, Responder};
    pub use crate::tools::lab::{Appliance, Lab, Namespace, Process, SERVER, wait_until};
    pub use crate::tools::load::{
        Generator, Keyspace, Options as Load, Outcome, Transport, ValueSize, preload,
    };
    pub use crate::tools::sim::{Design, Model, Request as SimRequest, Ways};
    pub use crate::tools::workload::trace::{Format, TraceOptions};
    pub use crate::tools::workload::{Zipf, mix};
}
