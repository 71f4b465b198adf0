//! Checks a UDP frame, and turns it into its reply.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use etherparse::{IpNumber, UdpHeaderSlice};

use super::checksum::{fold, sum, word};
use super::ip::{self, End, Host, IpLayout};

const HEADER: usize = 8;
const PORTS: Range<usize> = 0..4;
const LENGTH_AND_CHECKSUM: Range<usize> = 4..8;
/// The longest run of headers before a payload.
const MAX_HEADERS: usize = ip::MAX_HEADERS + HEADER;
/// What IP and UDP add to a payload, at most.
pub const MAX_OVERHEAD: usize = ip::IPV6 + HEADER;

/// Where the headers and the payload of a frame lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    ip: IpLayout,
    payload_len: u32,
}

/// `None` unless the frame is one whole, undamaged UDP datagram.
#[inline(always)]
pub fn parse(frame: &[u8]) -> Option<Layout> {
    let (ip, datagram) = ip::parse(frame, IpNumber::UDP)?;
    let header = UdpHeaderSlice::from_slice(datagram).ok()?;
    let payload_len = header.length().checked_sub(HEADER as u16)?.into();
    let datagram = datagram.get(..header.length().into())?;
    let has_no_checksum = header.checksum() == 0 && !ip.is_v6();
    (has_no_checksum || ip.verifies(datagram, header.checksum()))
        .then_some(Layout { ip, payload_len })
}

impl Layout {
    #[inline]
    pub fn payload(self) -> Range<usize> {
        let start = self.ip.transport() + HEADER;
        start..start + self.payload_len as usize
    }

    #[inline(always)]
    pub fn source(self, frame: &[u8]) -> SocketAddr {
        SocketAddr::new(self.ip.address(frame, End::Source), self.ip.port(frame, End::Source))
    }

    #[inline]
    pub fn destination_port(self, frame: &[u8]) -> u16 {
        self.ip.port(frame, End::Destination)
    }

    /// Swaps every source with its destination. VLAN tags stay.
    #[inline(always)]
    pub fn swap_addresses(self, frame: &mut [u8]) {
        self.ip.swap_addresses(frame);
    }

    /// Writes lengths and checksums for a payload already in place, and returns the frame's length.
    #[inline(always)]
    pub fn finish_headers(self, frame: &mut [u8], payload_len: usize, ident: u16) -> usize {
        let (start, len) = (self.ip.transport(), (HEADER + payload_len) as u16);
        self.ip.write_header(frame, IpNumber::UDP, len, ident);
        let datagram = &mut frame[start..start + usize::from(len)];
        let headers = self.ip.pseudo_header(len) + word(len) + sum(&datagram[PORTS]);
        let checksum = !fold(headers + sum(&datagram[HEADER..]));
        let ([a, b], [c, d]) =
            (len.to_be_bytes(), if checksum == 0 { 0xffff } else { checksum }.to_le_bytes());
        datagram[LENGTH_AND_CHECKSUM].copy_from_slice(&[a, b, c, d]);
        start + usize::from(len)
    }
}

/// Ready-made headers for datagrams to one peer, so that a request's frame need not be kept.
#[derive(Clone, Copy)]
pub struct Path {
    /// Whatever follows the headers in here is overwritten before it is sent.
    headers: [u8; MAX_HEADERS],
    layout: Layout,
}

impl Path {
    /// Back to where this frame came from.
    #[inline(always)]
    pub fn back(frame: &[u8], layout: Layout) -> Self {
        let mut path = Self { headers: ip::head(frame), layout };
        layout.swap_addresses(&mut path.headers);
        path
    }

    /// `None` if their families differ.
    pub fn between(from: Host, to: Host) -> Option<Self> {
        let mut frame = Vec::new();
        ip::builder(from, to)?.udp(from.1.port(), to.1.port()).write(&mut frame, &[]).ok()?;
        Some(Self { headers: ip::head(&frame), layout: parse(&frame)? })
    }

    pub fn destination(&self) -> IpAddr {
        self.layout.ip.address(&self.headers, End::Destination)
    }

    /// Writes a whole frame whose payload is `parts` joined, and returns its length.
    #[inline]
    pub fn write(&self, frame: &mut [u8], parts: [&[u8]; 2], ident: u16) -> usize {
        frame[..MAX_HEADERS].copy_from_slice(&self.headers);
        let (first, rest) = frame[self.layout.payload().start..].split_at_mut(parts[0].len());
        first.copy_from_slice(parts[0]);
        rest[..parts[1].len()].copy_from_slice(parts[1]);
        self.layout.finish_headers(frame, parts[0].len() + parts[1].len(), ident)
    }
}

#[cfg(test)]
mod tests {
    use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice};

    use super::*;

    fn request(v6: bool, tags: usize, payload: &[u8]) -> Vec<u8> {
        let ethernet = PacketBuilder::ethernet2([2; 6], [4; 6]);
        let ip = if v6 {
            ethernet.ipv6([1; 16], [9; 16], 3)
        } else {
            ethernet.ipv4([10, 0, 0, 1], [10, 0, 0, 2], 3)
        };
        let mut frame = Vec::new();
        ip.udp(4000, 11211).write(&mut frame, payload).unwrap();
        frame.splice(12..12, [0x81, 0, 0, 7].repeat(tags));
        frame
    }

    #[test]
    fn replies_of_every_length_satisfy_an_independent_parser() {
        for (v6, tags, len) in (0..1400).map(|len| (len % 2 == 0, len % 3, len / 2 + len % 5 * 170))
        {
            let frame = request(v6, tags, b"get key\r\n");
            let layout = parse(&frame).unwrap();
            assert_eq!(&frame[layout.payload()], b"get key\r\n");
            assert_eq!(layout.source(&frame).port(), 4000);

            let (mut reply, payload) =
                ([0xaa; 1792], (0..len).map(|at| (at * 7) as u8).collect::<Vec<_>>());
            let end = Path::back(&frame, layout).write(&mut reply, [&payload, b""], len as u16);
            assert_eq!(reply[..12], [[2; 6], [4; 6]].concat());
            let sliced = SlicedPacket::from_ethernet(&reply[..end]).unwrap();
            assert_eq!(sliced.vlan_ids().len(), tags);
            let Some(TransportSlice::Udp(udp)) = sliced.transport else { panic!("not UDP") };
            let checksum = match sliced.net.unwrap() {
                NetSlice::Ipv4(ip) => {
                    let header = ip.header().to_header();
                    assert_eq!(
                        (header.destination, header.header_checksum),
                        ([10, 0, 0, 1], header.calc_header_checksum())
                    );
                    udp.to_header().calc_checksum_ipv4(&header, &payload)
                }
                NetSlice::Ipv6(ip) => {
                    udp.to_header().calc_checksum_ipv6(&ip.header().to_header(), &payload)
                }
                other => panic!("{other:?}"),
            };
            assert_eq!(
                (udp.destination_port(), udp.checksum(), udp.payload()),
                (4000, checksum.unwrap(), &payload[..])
            );
        }
    }

    #[test]
    fn cut_and_damaged_frames_are_refused_and_padding_is_ignored() {
        for v6 in [false, true] {
            let frame = request(v6, 0, b"set k 0 0 1\r\nx\r\n");
            assert!((0..frame.len()).all(|len| parse(&frame[..len]).is_none()));
            // IPv6 has no checksum over its first eight bytes.
            for at in if v6 { 22 } else { 14 }..frame.len() {
                let mut damaged = frame.clone();
                damaged[at] ^= 0x10;
                assert_eq!(parse(&damaged), None, "byte {at}");
            }
            assert_eq!(parse(&[&frame[..], &[9; 7]].concat()), parse(&frame));
        }
    }
}
