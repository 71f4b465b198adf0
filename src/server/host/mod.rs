//! What the kernel knows of this machine: interfaces, routes, sockets, security policy and privileges.
//!
//! Everything here looks at the calling thread's network namespace.

pub mod cgroup;
pub mod ethtool;
pub mod firewall;
pub mod interface;
pub mod ipsec;
pub mod locality;
pub mod neighbour;
pub mod netlink;
pub mod process;
pub mod route;
pub mod snapshot;
pub mod socket_option;
pub mod tcp;
pub mod topology;
