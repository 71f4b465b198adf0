//! The record of a connection that passes between the kernel and a worker.

use serde::{Deserialize, Serialize};

use super::header::{FIN, FIXED_LEN, FLAGS, Header, PlainSegment, TIMESTAMP_LEN};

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

impl State {
    /// Whether a segment is a plain one that has no bytes from `rcv_nxt` on.
    pub fn has_received(&self, segment: &[u8]) -> bool {
        PlainSegment::parse(segment).is_some_and(|PlainSegment { header, payload, .. }| {
            self.rcv_nxt.wrapping_sub(header.sequence) as i32 >= payload.len() as i32
        })
    }
}

/// Segments as the peer would send them in this state, without ports or a checksum.
impl State {
    /// `peer_clock` is the peer's last timestamp, if that is known.
    pub fn acknowledgement(&self, peer_clock: Option<u32>) -> Vec<u8> {
        self.header(peer_clock.map(|value| (value, 0)))
    }

    /// The acknowledgement that ends a handshake. It echoes a timestamp from one round trip ago.
    /// A socket that has measured no round-trip time would wait 3 s before it retransmitted.
    pub fn end_of_handshake(&self) -> Vec<u8> {
        let round_trip_ms = self.rtt_us.div_ceil(1000);
        self.header(self.timestamp.map(|clock| (0, clock.wrapping_sub(round_trip_ms))))
    }

    fn header(&self, timestamps: Option<(u32, u32)>) -> Vec<u8> {
        let header = Header {
            sequence: self.rcv_nxt,
            acknowledgement: self.snd_una,
            window: (self.snd_wnd >> self.snd_scale).min(u16::MAX.into()) as u16,
            timestamps,
        };
        let mut segment = [0; FIXED_LEN + TIMESTAMP_LEN];
        let len = header.write(false, &mut segment);
        segment[..len].into()
    }

    pub fn segment(&self, payload: &[u8], has_fin: bool) -> Vec<u8> {
        let mut segment = self.acknowledgement(None);
        segment[FLAGS] |= if has_fin { FIN } else { 0 };
        segment.extend_from_slice(payload);
        segment
    }
}
