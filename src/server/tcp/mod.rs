//! Clients' TCP connections as kernel sockets, and the means to take one out of the kernel and put
//! it back.
//!
//! 1. The kernel accepts every connection, and a relay thread serves it ([`Sockets`]).
//! 2. After some short replies in a row (`backoff`), the relay passes the socket to the worker on
//!    whose queue its segments arrive ([`Directory`]). From then on that worker serves it.
//! 3. The worker has its [`Helper`] freeze the socket (`server/repair.rs`), and runs the connection itself
//!    over AF_XDP (`xdp/borrowed`).
//! 4. On anything unusual the helper makes a new socket from the connection's state, and the worker
//!    goes on with that. The engine's session is the same throughout.

mod backoff;
mod conntrack;
mod directory;
mod helper;
mod journal;
mod sockets;

pub use directory::{Directory, Inbox};
pub use helper::{Helper, Refusal, run as run_helper};
pub use journal::{Journal, Slot};
pub use sockets::{FIRST_SOCKET_TOKEN, Sockets};
