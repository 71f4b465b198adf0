//! Reaching memcached: connections to it, and what it says about itself.

mod connector;
mod endpoint;
mod other_protocols;
mod probe;
mod settings;
mod stats;
mod version;

pub use connector::{Connection, Connector};
pub use endpoint::{Address, Endpoint};
pub use probe::{Probe, ProbeError};
pub use settings::Settings;
pub use stats::{Activity, ServerConnection, Sockets, Stats};
pub use version::{check_version, later_release_warning};

#[cfg(feature = "internals")]
pub mod internals {
    pub use super::{Settings, Sockets, Stats as ServerStats, check_version};
}
