//! Checks a TCP frame, names its flow, and keeps the headers for the way back.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::Range;

use etherparse::{IpNumber, Ipv4Header, Ipv6Header, TcpHeaderSlice};
use serde::{Deserialize, Serialize};

use crate::net::checksum::{fold, sum, word};
use crate::net::ip::{self, End, HOP_LIMIT, Host, IpLayout};

const CHECKSUM: Range<usize> = 16..18;
const PORTS_LEN: usize = 4;
const MACS_LEN: usize = 12;

/// A connection's ends. IPv4 addresses are mapped into IPv6.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Flow {
    pub remote: [u8; 16],
    pub local: [u8; 16],
    pub remote_port: u16,
    pub local_port: u16,
}

impl Flow {
    #[inline(always)]
    pub fn new(local: SocketAddr, peer: SocketAddr) -> Self {
        let octets = |end: SocketAddr| match end.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
            IpAddr::V6(ip) => ip.octets(),
        };
        Self {
            remote: octets(peer),
            local: octets(local),
            remote_port: peer.port(),
            local_port: local.port(),
        }
    }

    pub fn local(&self) -> SocketAddr {
        SocketAddr::new(Ipv6Addr::from(self.local).to_canonical(), self.local_port)
    }

    pub fn peer(&self) -> SocketAddr {
        SocketAddr::new(Ipv6Addr::from(self.remote).to_canonical(), self.remote_port)
    }

    /// Of a frame whose source is the `remote` end or the local one.
    #[inline(always)]
    fn of(frame: &[u8], layout: IpLayout, remote: End, local: End) -> Self {
        let socket =
            |end: End| SocketAddr::new(layout.address(frame, end), layout.port(frame, end));
        Self::new(socket(local), socket(remote))
    }

    /// The pseudo-header's share of the checksum of a segment this long.
    fn pseudo_header(&self, len: usize) -> u64 {
        let skipped = if self.peer().is_ipv4() { 12 } else { 0 };
        let addresses = sum(&self.remote[skipped..]) + sum(&self.local[skipped..]);
        addresses + word(IpNumber::TCP.0.into()) + word(len as u16)
    }

    /// Whether a segment of this flow that came without its IP header is undamaged.
    pub fn verifies(&self, segment: &[u8]) -> bool {
        TcpHeaderSlice::from_slice(segment).is_ok_and(|header| {
            ip::verifies(self.pseudo_header(segment.len()), segment, header.checksum())
        })
    }

    /// An IP packet that carries a segment from the peer, with this flow's ports and a finished
    /// checksum. `None` if the segment is too short or too long for one.
    pub fn packet_from_peer(&self, segment: &[u8]) -> Option<Vec<u8>> {
        let (len, protocol) = (u16::try_from(segment.len()).ok()?, IpNumber::TCP);
        TcpHeaderSlice::from_slice(segment).ok()?;
        let mut packet = match (self.peer().ip(), self.local().ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let mut header =
                    Ipv4Header::new(len, HOP_LIMIT, protocol, from.octets(), to.octets()).ok()?;
                header.header_checksum = header.calc_header_checksum();
                header.to_bytes().to_vec()
            }
            _ => Ipv6Header {
                payload_length: len,
                next_header: protocol,
                hop_limit: HOP_LIMIT,
                source: self.remote,
                destination: self.local,
                ..Ipv6Header::default()
            }
            .to_bytes()
            .to_vec(),
        };
        let start = packet.len();
        packet.extend([self.remote_port, self.local_port].map(u16::to_be_bytes).as_flattened());
        packet.extend_from_slice(&segment[PORTS_LEN..]);
        let segment = &mut packet[start..];
        segment[CHECKSUM].fill(0);
        let checksum = !fold(self.pseudo_header(segment.len()) + sum(segment));
        segment[CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
        Some(packet)
    }
}

/// A frame that has been received and checked.
#[derive(Clone, Copy, Debug)]
pub struct Segment {
    pub flow: Flow,
    start: u16,
    header_len: u16,
    end: u16,
}

impl Segment {
    /// Where the TCP header and the payload lie in the frame.
    #[inline]
    pub fn range(&self) -> Range<usize> {
        self.start.into()..self.end.into()
    }

    #[inline]
    pub fn payload(&self) -> Range<usize> {
        (self.start + self.header_len).into()..self.end.into()
    }
}

/// `None` unless the frame is one whole, undamaged TCP segment.
#[inline]
pub fn parse(frame: &[u8]) -> Option<Segment> {
    let (layout, bytes) = ip::parse(frame, IpNumber::TCP)?;
    let header = TcpHeaderSlice::from_slice(bytes).ok()?;
    let end = u16::try_from(layout.transport() + bytes.len()).ok()?;
    layout.verifies(bytes, header.checksum()).then(|| Segment {
        flow: Flow::of(frame, layout, End::Source, End::Destination),
        start: layout.transport() as u16,
        header_len: header.slice().len() as u16,
        end,
    })
}

/// Ready-made Ethernet and IP headers, and the ports, for one connection's segments.
#[derive(Clone, Copy)]
pub struct Route {
    headers: [u8; ip::MAX_HEADERS + PORTS_LEN],
    layout: IpLayout,
}

impl Route {
    /// `tags` are VLAN tags as they are on the wire, outermost first. `None` if there are over
    /// two, or if the hosts' families differ.
    pub fn between(from: Host, to: Host, tags: &[[u8; 4]]) -> Option<Self> {
        let mut frame = Vec::new();
        ip::builder(from, to)?.tcp(from.1.port(), to.1.port(), 0, 0).write(&mut frame, &[]).ok()?;
        frame.splice(MACS_LEN..MACS_LEN, tags.as_flattened().iter().copied());
        Some(Self { headers: ip::head(&frame), layout: ip::parse(&frame, IpNumber::TCP)?.0 })
    }

    pub fn flow(&self) -> Flow {
        Flow::of(&self.headers, self.layout, End::Destination, End::Source)
    }

    pub fn is_v6(&self) -> bool {
        self.layout.is_v6()
    }

    /// Where the TCP header goes.
    #[inline]
    pub fn transport(&self) -> usize {
        self.layout.transport()
    }

    /// Puts the headers, ports and checksums round a segment of `len` bytes that is in place with
    /// a zero checksum, and returns the frame's length.
    #[inline]
    pub fn finish(&self, frame: &mut [u8], len: usize, ident: u16) -> usize {
        let start = self.transport();
        frame[..start + PORTS_LEN].copy_from_slice(&self.headers[..start + PORTS_LEN]);
        self.layout.write_header(frame, IpNumber::TCP, len as u16, ident);
        let segment = &mut frame[start..start + len];
        let checksum = !fold(self.layout.pseudo_header(len as u16) + sum(segment));
        segment[CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
        start + len
    }
}
