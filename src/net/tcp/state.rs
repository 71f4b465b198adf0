//! The record of a connection that passes between the kernel and a worker.

use serde::{Deserialize, Serialize};

/// What it takes to carry on an established connection. The names are those of RFC 9293.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    /// The first byte that the peer has not acknowledged, and its window from there in bytes.
    pub snd_una: u32,
    pub snd_wnd: u32,
    /// The next byte expected from the peer, and the window that it has been offered from there.
    pub rcv_nxt: u32,
    pub rcv_wnd: u32,
    /// The window scales of the handshake, or 0 if there were none.
    pub snd_scale: u8,
    pub rcv_scale: u8,
    /// The maximum segment size that the peer announced.
    pub peer_mss: u16,
    /// The payload that fits in a segment, given the path MTU and the options in use.
    pub mss: u16,
    pub has_sack: bool,
    /// Our timestamp clock, in milliseconds, if the connection uses timestamps.
    pub timestamp: Option<u32>,
    /// The kernel's smoothed round-trip time.
    pub rtt_us: u32,
}
