//! Ethernet, IP and UDP: checks a request frame and turns it round into a reply.
//!
//! No function here panics on any frame that [`parse`] has accepted, given room for the reply.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Range;

use etherparse::{
    EtherType, Ethernet2HeaderSlice, IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice, PacketBuilder,
    SingleVlanHeaderSlice, UdpHeaderSlice,
};

const ETHERNET: usize = 14;
const VLAN_TAG: usize = 4;
const MAX_VLAN_TAGS: usize = 2;
const IPV4: usize = 20;
const IPV6: usize = 40;
const UDP: usize = 8;
const HOP_LIMIT: u8 = 64;
/// The longest run of headers before a payload.
const MAX_HEADERS: usize = ETHERNET + MAX_VLAN_TAGS * VLAN_TAG + IPV6 + UDP;
/// What IP and UDP add to a payload, at most.
pub const MAX_OVERHEAD: usize = IPV6 + UDP;

/// Where the headers of a frame lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    ip: u32,
    udp: u32,
    payload_len: u32,
    /// The sum of both addresses and the protocol, which turning round does not change.
    address_sum: u32,
}

/// Checks a frame as the kernel would have. `None` unless it is one whole, undamaged UDP datagram.
#[inline(always)]
pub fn parse(frame: &[u8]) -> Option<Layout> {
    let mut ether_type = Ethernet2HeaderSlice::from_slice(frame).ok()?.ether_type();
    let mut ip = ETHERNET;
    for _ in 0..MAX_VLAN_TAGS {
        if matches!(ether_type, EtherType::VLAN_TAGGED_FRAME | EtherType::PROVIDER_BRIDGING) {
            ether_type = SingleVlanHeaderSlice::from_slice(&frame[ip..]).ok()?.ether_type();
            ip += VLAN_TAG;
        }
    }
    let packet = &frame[ip..];
    let (address_sum, datagram) = match ether_type {
        EtherType::IPV4 => {
            let header = Ipv4HeaderSlice::from_slice(packet).ok()?;
            let bytes: &[u8; IPV4] = header.slice().try_into().ok()?;
            let is_udp = header.protocol() == IpNumber::UDP && !header.is_fragmenting_payload();
            if !is_udp || fold(sum(bytes)) != 0xffff {
                return None;
            }
            (sum(&bytes[12..]), packet.get(IPV4..header.total_len().into())?)
        }
        EtherType::IPV6 => {
            let header = Ipv6HeaderSlice::from_slice(packet).ok()?;
            let datagram = packet.get(IPV6..IPV6 + usize::from(header.payload_length()))?;
            (
                sum(&packet[8..IPV6]),
                Some(datagram).filter(|_| header.next_header() == IpNumber::UDP)?,
            )
        }
        _ => return None,
    };
    let header = UdpHeaderSlice::from_slice(datagram).ok()?;
    let is_v6 = ether_type == EtherType::IPV6;
    let layout = Layout {
        ip: ip as u32,
        udp: (ip + if is_v6 { IPV6 } else { IPV4 }) as u32,
        payload_len: header.length().checked_sub(UDP as u16)?.into(),
        address_sum: fold(address_sum + word(IpNumber::UDP.0.into())).into(),
    };
    let datagram = datagram.get(..header.length().into())?;
    let pseudo_header = u64::from(layout.address_sum) + word(header.length());
    // A virtual device may pass on a checksum that was left for hardware to finish.
    let unfinished = word(header.checksum()) == u64::from(fold(pseudo_header));
    let absent = header.checksum() == 0 && !is_v6;
    (absent || unfinished || fold(pseudo_header + sum(datagram)) == 0xffff).then_some(layout)
}

impl Layout {
    #[inline]
    fn udp(self) -> usize {
        self.udp as usize
    }

    #[inline]
    fn ip(self) -> usize {
        self.ip as usize
    }

    #[inline]
    fn is_v6(self) -> bool {
        self.udp - self.ip == IPV6 as u32
    }

    #[inline]
    pub fn payload(self) -> Range<usize> {
        self.udp() + UDP..self.udp() + UDP + self.payload_len as usize
    }

    /// The address that comes first in the header, or with `skip` 1 the second.
    #[inline(always)]
    fn address(self, frame: &[u8], skip: usize) -> IpAddr {
        let ip = self.ip();
        match self.is_v6() {
            true => Ipv6Addr::from(field::<16>(frame, ip + 8 + 16 * skip)).into(),
            false => Ipv4Addr::from(field::<4>(frame, ip + 12 + 4 * skip)).into(),
        }
    }

    #[inline(always)]
    pub fn source(self, frame: &[u8]) -> SocketAddr {
        SocketAddr::new(self.address(frame, 0), u16::from_be_bytes(field(frame, self.udp())))
    }

    #[inline]
    pub fn destination_port(self, frame: &[u8]) -> u16 {
        u16::from_be_bytes(field(frame, self.udp() + 2))
    }

    /// Swaps every source with its destination. VLAN tags stay.
    #[inline(always)]
    pub fn swap_addresses(self, frame: &mut [u8]) {
        swap::<6>(frame, 0);
        match self.is_v6() {
            true => swap::<16>(frame, self.ip() + 8),
            false => swap::<4>(frame, self.ip() + 12),
        }
        swap::<2>(frame, self.udp());
    }

    /// Writes lengths and checksums for a payload already in place, and returns the frame's length.
    /// `ident` lets a router fragment an IPv4 reply, since path MTU reports never reach us.
    #[inline(always)]
    pub fn finish_headers(self, frame: &mut [u8], payload_len: usize, ident: u16) -> usize {
        let (ip, udp) = (self.ip(), self.udp());
        let udp_len = (UDP + payload_len) as u16;
        let [udp_high, udp_low] = udp_len.to_be_bytes();
        if self.is_v6() {
            let start = [0x60, 0, 0, 0, udp_high, udp_low, IpNumber::UDP.0, HOP_LIMIT];
            frame[ip..ip + 8].copy_from_slice(&start);
        } else {
            let total = udp_len + IPV4 as u16;
            let fixed = word(0x4500) + word(u16::from(HOP_LIMIT) << 8);
            let checksum = !fold(u64::from(self.address_sum) + fixed + word(total) + word(ident));
            let ([a, b], [c, d], [e, f]) =
                (total.to_be_bytes(), ident.to_be_bytes(), checksum.to_le_bytes());
            let start = [0x45, 0, a, b, c, d, 0, 0, HOP_LIMIT, IpNumber::UDP.0, e, f];
            frame[ip..ip + 12].copy_from_slice(&start);
        }
        let end = udp + usize::from(udp_len);
        let headers = u64::from(self.address_sum) + 2 * word(udp_len) + sum(&frame[udp..udp + 4]);
        let checksum = !fold(headers + sum(&frame[udp + UDP..end]));
        let [first, second] = if checksum == 0 { 0xffff } else { checksum }.to_le_bytes();
        frame[udp + 4..udp + 8].copy_from_slice(&[udp_high, udp_low, first, second]);
        end
    }
}

/// Ready-made headers for datagrams to one peer, so that a request's frame need not be kept.
#[derive(Clone, Copy)]
pub struct Path {
    headers: [u8; MAX_HEADERS],
    layout: Layout,
}

impl Path {
    /// Back to where this frame came from.
    #[inline(always)]
    pub fn back(frame: &[u8], layout: Layout) -> Self {
        let mut path = Self::like(frame, layout);
        layout.swap_addresses(&mut path.headers);
        path
    }

    /// From one MAC and socket address to another; `None` if their families differ.
    pub fn between(from: ([u8; 6], SocketAddr), to: ([u8; 6], SocketAddr)) -> Option<Self> {
        let ethernet = PacketBuilder::ethernet2(from.0, to.0);
        let ip = match (from.1.ip(), to.1.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                ethernet.ipv4(from.octets(), to.octets(), HOP_LIMIT)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                ethernet.ipv6(from.octets(), to.octets(), HOP_LIMIT)
            }
            _ => return None,
        };
        let mut frame = Vec::new();
        ip.udp(from.1.port(), to.1.port()).write(&mut frame, &[]).ok()?;
        Some(Self::like(&frame, parse(&frame)?))
    }

    #[inline]
    fn like(frame: &[u8], layout: Layout) -> Self {
        // Whatever follows the headers is overwritten before it is sent.
        let headers = frame
            .first_chunk()
            .copied()
            .unwrap_or_else(|| std::array::from_fn(|at| frame.get(at).copied().unwrap_or(0)));
        Self { headers, layout }
    }

    pub fn destination(&self) -> IpAddr {
        self.layout.address(&self.headers, 1)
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

#[inline]
fn field<const N: usize>(frame: &[u8], at: usize) -> [u8; N] {
    let mut bytes = [0; N];
    bytes.copy_from_slice(&frame[at..at + N]);
    bytes
}

#[inline]
fn swap<const N: usize>(frame: &mut [u8], at: usize) {
    let (first, second) = frame[at..at + 2 * N].split_at_mut(N);
    first.swap_with_slice(second);
}

// The Internet checksum does not care about byte order, so all sums here are little-endian.

/// A header field's share of a sum.
#[inline]
fn word(value: u16) -> u64 {
    value.swap_bytes().into()
}

/// A chain of carries, which for a few dozen bytes beats the set-up of a vector loop.
#[inline(always)]
fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let tail = match bytes.last_chunk() {
        Some(last) => u64::from_le_bytes(*last) >> 8 >> (56 - 8 * rest.len()),
        None => rest.iter().rev().fold(0, |tail, &byte| tail << 8 | u64::from(byte)),
    };
    let total = words
        .iter()
        .fold(u128::from(tail), |sum, word| sum + u128::from(u64::from_le_bytes(*word)));
    (total >> 64) as u64 + u64::from((total >> 32) as u32) + u64::from(total as u32)
}

#[inline]
fn fold(sum: u64) -> u16 {
    let half = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
}

#[cfg(test)]
mod tests {
    use etherparse::{NetSlice, SlicedPacket, TransportSlice};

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
