//! What the kernel knows of this machine: interfaces, sockets, firewall rules and privileges.
//!
//! Everything here looks at the calling thread's network namespace.

pub mod ethtool;
pub mod firewall;
pub mod interface;
pub mod locality;
mod netlink;
pub mod process;
pub mod tcp;
pub mod topology;
