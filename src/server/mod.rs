//! All that touches the kernel: the NIC, sockets, memcached's connections, threads and the clock.
//!
//! ```text
//! queue-N   one for each queue: AF_XDP frames to the engine and back (xdp/)
//! relay-N   one for each core in use: whatever comes through the kernel (relay/)
//! backend   asks memcached how it is set up and who else is connected to it (backend_watch)
//! host      revokes the permits of borrowed connections when the host changes (permits/)
//! metrics   the HTTP routes (metrics/)
//! watchdog  ends the process if the main thread is stuck (watchdog)
//! main      adds up reports, follows the host and watches the queues (fast_path/)
//! ```
//!
//! Each worker also has a privileged child process, which moves TCP connections for it (tcp/).
//! One more moves them to and from memcached at a start, a stop and a crash (handover/).
//! With `--standby`, all this runs as the child of a supervisor (standby/).
//!
//! Every attachment is a BPF link, which goes with the process. The start does all that can fail
//! before it touches a NIC, since that may reset the link, and no thread runs with privileges that
//! `--user` drops. Steering begins before the first hit and ends after the last.

mod access;
pub mod backend;
mod backend_watch;
mod bpf;
mod child;
mod control;
pub mod event_loop;
pub mod exit;
mod fast_path;
pub mod handover;
pub mod host;
mod manager;
pub mod metrics;
mod options;
pub mod permits;
pub mod preflight;
pub mod relay;
pub mod repair;
pub mod standby;
mod startup;
pub mod tcp;
mod threads;
pub mod units;
mod watchdog;
pub mod xdp;

pub use options::{DEFAULT_METRICS, Options, parse_metrics_address};
pub use startup::{run, run_supervised};
pub use threads::PREFAULT_THREAD;

#[cfg(feature = "internals")]
pub mod internals {
    pub use super::DEFAULT_METRICS;
    pub use super::bpf::{Capture, Diversion, Diverter};
    pub use super::host::interface::Interface;
    pub use super::metrics::{Scrape, get as http_get};
    pub use super::permits::{Permit, Permits};
    pub use super::repair;
    pub use super::xdp::{BATCH, Frame, Responder};
}
