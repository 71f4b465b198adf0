//! Ethernet, IP and UDP on bytes.

pub mod packet;
