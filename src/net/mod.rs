//! Ethernet, IP, UDP and TCP on bytes. There is no socket here, and the time is passed in.
//!
//! Each worker has its own state, so nothing is shared. A `parse` checks a frame as the kernel
//! would have, and no function panics on a frame that one has accepted, given room for the reply.

mod checksum;
pub mod datagram;
mod ip;
pub mod tcp;

pub use ip::{Host, IPV4, IPV6};
