//! The cache inside xdp-cache, a kernel-bypass appliance for memcached, as a library.
//!
//! [`Cache`] is a thread-safe, set-associative cache of byte strings in fixed memory, under any
//! [`PolicyKind`]. [`Through`] puts one in front of a [`Store`] of your own, and is never stale.

#![warn(missing_docs)]
#![cfg_attr(not(feature = "appliance"), allow(dead_code, unused_imports))]
#![cfg_attr(feature = "internals", allow(missing_docs, clippy::len_without_is_empty))]

mod cache;
#[cfg(feature = "appliance")]
mod cli;
#[cfg(feature = "appliance")]
mod engine;
#[cfg(feature = "appliance")]
mod net;
#[cfg(feature = "appliance")]
mod protocol;
#[cfg(feature = "appliance")]
mod server;
#[cfg(feature = "appliance")]
mod tools;

pub use cache::policy::{PolicyKind, Stats};
pub use cache::{Cache, Config, ConfigError, Store, Through};
#[cfg(feature = "appliance")]
#[doc(hidden)]
pub use cli::main;

/// For this repository's tests, benchmarks and fuzzers only. It may change at any time.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::cache::internals::*;
    pub use crate::engine::internals::*;
    pub use crate::net::datagram::{Path, parse as parse_frame};
    pub use crate::net::tcp::{
        Connection as TcpConnection, Flow, Route, State as TcpState, Unusual,
        parse as parse_segment,
    };
    pub use crate::protocol::internals::*;
    pub use crate::server::backend::internals::*;
    pub use crate::server::internals::*;
    pub use crate::tools::internals::*;
}
