//! Generic segmentation offload: one long segment, and the header that says how to cut it up.

use super::Route;

/// A `virtio_net_hdr`.
pub const HEADER: usize = 10;
/// The longest IPv4 packet to make. Some devices take a little under 64 KiB.
pub const MAX_PACKET: usize = 62_000;
/// With the longest Ethernet and IP headers.
pub const GSO_ROOM: usize = HEADER + MAX_PACKET + 64;

const NEEDS_CHECKSUM: u8 = 1;
const TCP_V4: u8 = 1;
const TCP_V6: u8 = 4;
/// Of the checksum in a TCP header.
const CHECKSUM_OFFSET: u16 = 16;

/// For a frame whose TCP header is so long. Without a `segment_size` it only gets its checksum.
pub fn header(route: &Route, tcp_header: usize, segment_size: Option<u16>) -> [u8; HEADER] {
    let kind = segment_size.map_or(0, |_| if route.is_v6() { TCP_V6 } else { TCP_V4 });
    let start = route.transport() as u16;
    let fields = [start + tcp_header as u16, segment_size.unwrap_or(0), start, CHECKSUM_OFFSET];
    let mut header = [NEEDS_CHECKSUM, kind, 0, 0, 0, 0, 0, 0, 0, 0];
    header[2..].copy_from_slice(fields.map(u16::to_ne_bytes).as_flattened());
    header
}
