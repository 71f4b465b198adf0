//! Reaching memcached: connections to it, and what it says about itself.

mod connector;
mod endpoint;
mod probe;
mod stats;

pub use connector::{Connection, Connector};
pub use endpoint::{Address, Endpoint};
pub use probe::{Probe, ProbeError};
pub use stats::{Activity, ServerConnection, Settings, Sockets, Stats};

#[cfg(feature = "internals")]
pub mod internals {
    pub use super::{Settings, Sockets, Stats as ServerStats};
}
