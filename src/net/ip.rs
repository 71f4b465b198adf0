//! The Ethernet and IP headers in front of a UDP datagram or a TCP segment.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use etherparse::{
    EtherType, Ethernet2HeaderSlice, IpHeaders, IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice,
    PacketBuilder, PacketBuilderStep, SingleVlanHeaderSlice,
};

use super::checksum::{fold, sum, word};

const ETHERNET: usize = 14;
const VLAN_TAG: usize = 4;
const MAX_VLAN_TAGS: usize = 2;
pub const IPV4: usize = 20;
pub const IPV6: usize = 40;
/// The longest run of headers before UDP's or TCP's.
pub const MAX_HEADERS: usize = ETHERNET + MAX_VLAN_TAGS * VLAN_TAG + IPV6;
pub const HOP_LIMIT: u8 = 64;

// Where a header has its pair of addresses or ports. In IP, UDP and TCP the source comes first.
const MACS: usize = 0;
const IPV4_ADDRESSES: usize = 12;
const IPV6_ADDRESSES: usize = 8;
const PORTS: usize = 0;

/// One end of a conversation: its MAC address, or its next hop's, and its socket address.
pub type Host = ([u8; 6], SocketAddr);

#[derive(Clone, Copy)]
pub enum End {
    Source,
    Destination,
}

/// Where the headers of a frame lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpLayout {
    ip: u32,
    transport: u32,
    /// The sum of both addresses and the protocol, which swapping them does not change.
    address_sum: u32,
}

/// The layout and the IP payload. `None` unless the frame is one whole packet of `protocol`, with
/// a sound header and no IP options.
#[inline(always)]
pub fn parse(frame: &[u8], protocol: IpNumber) -> Option<(IpLayout, &[u8])> {
    let mut ether_type = Ethernet2HeaderSlice::from_slice(frame).ok()?.ether_type();
    let mut ip = ETHERNET;
    for _ in 0..MAX_VLAN_TAGS {
        if matches!(ether_type, EtherType::VLAN_TAGGED_FRAME | EtherType::PROVIDER_BRIDGING) {
            ether_type = SingleVlanHeaderSlice::from_slice(&frame[ip..]).ok()?.ether_type();
            ip += VLAN_TAG;
        }
    }
    let packet = &frame[ip..];
    let (addresses, header_len, end) = match ether_type {
        EtherType::IPV4 => {
            let header = Ipv4HeaderSlice::from_slice(packet).ok()?;
            let bytes: &[u8; IPV4] = header.slice().try_into().ok()?;
            let is_whole = header.protocol() == protocol && !header.is_fragmenting_payload();
            if !is_whole || fold(sum(bytes)) != 0xffff {
                return None;
            }
            (sum(&bytes[IPV4_ADDRESSES..]), IPV4, header.total_len().into())
        }
        EtherType::IPV6 => {
            let header = Ipv6HeaderSlice::from_slice(packet).ok()?;
            if header.next_header() != protocol {
                return None;
            }
            (sum(&packet[IPV6_ADDRESSES..IPV6]), IPV6, IPV6 + usize::from(header.payload_length()))
        }
        _ => return None,
    };
    let layout = IpLayout {
        ip: ip as u32,
        transport: (ip + header_len) as u32,
        address_sum: fold(addresses + word(protocol.0.into())).into(),
    };
    Some((layout, packet.get(header_len..end)?))
}

/// Starts a frame from one host to another; `None` if their families differ.
pub fn builder(from: Host, to: Host) -> Option<PacketBuilderStep<IpHeaders>> {
    let ethernet = PacketBuilder::ethernet2(from.0, to.0);
    match (from.1.ip(), to.1.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            Some(ethernet.ipv4(from.octets(), to.octets(), HOP_LIMIT))
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            Some(ethernet.ipv6(from.octets(), to.octets(), HOP_LIMIT))
        }
        _ => None,
    }
}

impl IpLayout {
    /// Where the UDP or TCP header starts.
    #[inline]
    pub fn transport(self) -> usize {
        self.transport as usize
    }

    #[inline]
    pub fn is_v6(self) -> bool {
        self.transport - self.ip == IPV6 as u32
    }

    #[inline(always)]
    pub fn address(self, frame: &[u8], end: End) -> IpAddr {
        let (ip, skip) = (self.ip as usize, end as usize);
        match self.is_v6() {
            true => Ipv6Addr::from(field::<16>(frame, ip + IPV6_ADDRESSES + 16 * skip)).into(),
            false => Ipv4Addr::from(field::<4>(frame, ip + IPV4_ADDRESSES + 4 * skip)).into(),
        }
    }

    #[inline(always)]
    pub fn port(self, frame: &[u8], end: End) -> u16 {
        u16::from_be_bytes(field(frame, self.transport() + PORTS + 2 * end as usize))
    }

    /// The pseudo-header's share of the checksum of a payload this long.
    #[inline]
    pub fn pseudo_header(self, len: u16) -> u64 {
        u64::from(self.address_sum) + word(len)
    }

    /// Whether `checksum`, which is part of `payload`, is right.
    #[inline(always)]
    pub fn verifies(self, payload: &[u8], checksum: u16) -> bool {
        verifies(self.pseudo_header(payload.len() as u16), payload, checksum)
    }

    /// Swaps every source with its destination, ports included. VLAN tags stay.
    #[inline(always)]
    pub fn swap_addresses(self, frame: &mut [u8]) {
        swap::<6>(frame, MACS);
        match self.is_v6() {
            true => swap::<16>(frame, self.ip as usize + IPV6_ADDRESSES),
            false => swap::<4>(frame, self.ip as usize + IPV4_ADDRESSES),
        }
        swap::<2>(frame, self.transport() + PORTS);
    }

    /// Writes the IP header up to its addresses. `ident` lets a router fragment an IPv4 packet,
    /// since path MTU reports go to the kernel and never reach us.
    #[inline(always)]
    pub fn write_header(self, frame: &mut [u8], protocol: IpNumber, payload_len: u16, ident: u16) {
        let header = &mut frame[self.ip as usize..];
        if self.is_v6() {
            let [high, low] = payload_len.to_be_bytes();
            header[..IPV6_ADDRESSES]
                .copy_from_slice(&[0x60, 0, 0, 0, high, low, protocol.0, HOP_LIMIT]);
        } else {
            let total = payload_len + IPV4 as u16;
            let fixed = word(0x4500) + word(u16::from(HOP_LIMIT) << 8);
            let checksum = !fold(u64::from(self.address_sum) + fixed + word(total) + word(ident));
            let ([a, b], [c, d], [e, f]) =
                (total.to_be_bytes(), ident.to_be_bytes(), checksum.to_le_bytes());
            header[..IPV4_ADDRESSES]
                .copy_from_slice(&[0x45, 0, a, b, c, d, 0, 0, HOP_LIMIT, protocol.0, e, f]);
        }
    }
}

/// Whether `checksum`, which is part of `payload`, is right. So is one that a virtual device has
/// passed on as it was left for hardware to finish.
#[inline(always)]
pub fn verifies(pseudo_header: u64, payload: &[u8], checksum: u16) -> bool {
    word(checksum) == u64::from(fold(pseudo_header)) || fold(pseudo_header + sum(payload)) == 0xffff
}

/// The first `N` bytes of a frame, with zeroes for any that it lacks.
#[inline]
pub fn head<const N: usize>(frame: &[u8]) -> [u8; N] {
    let padded = || std::array::from_fn(|at| frame.get(at).copied().unwrap_or(0));
    frame.first_chunk().copied().unwrap_or_else(padded)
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
