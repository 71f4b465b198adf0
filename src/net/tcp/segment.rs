//! Checks a TCP frame, names its flow, and keeps the headers for the way back.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::Range;

use etherparse::{IpNumber, TcpHeaderSlice};

use super::Room;
use crate::net::checksum::{fold, sum};
use crate::net::ip::{self, End, Host, IpLayout};

const CHECKSUM: Range<usize> = 16..18;
const PORTS_LEN: usize = 4;

/// A connection's ends. IPv4 addresses are mapped into IPv6.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub remote: [u8; 16],
    pub local: [u8; 16],
    pub remote_port: u16,
    pub local_port: u16,
}

impl Flow {
    pub fn peer(&self) -> SocketAddr {
        SocketAddr::new(Ipv6Addr::from(self.remote).to_canonical(), self.remote_port)
    }

    /// Of a frame whose source is the `remote` end or the local one.
    #[inline(always)]
    fn of(frame: &[u8], layout: IpLayout, remote: End, local: End) -> Self {
        let address = |end: End| match layout.address(frame, end) {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
            IpAddr::V6(ip) => ip.octets(),
        };
        Self {
            remote: address(remote),
            local: address(local),
            remote_port: layout.port(frame, remote),
            local_port: layout.port(frame, local),
        }
    }
}

/// A frame that has been received and checked.
#[derive(Clone, Copy, Debug)]
pub struct Segment {
    pub flow: Flow,
    /// A SYN with no other flag that matters: a request for a connection.
    pub is_opening: bool,
    pub(super) layout: IpLayout,
    /// With its TCP header.
    pub(super) len: u16,
    header_len: u8,
}

impl Segment {
    #[inline]
    pub fn payload(&self) -> Range<usize> {
        self.layout.transport() + usize::from(self.header_len)..self.frame_len()
    }

    /// Without any padding.
    pub fn frame_len(&self) -> usize {
        self.layout.transport() + usize::from(self.len)
    }
}

/// `None` unless the frame is one whole, undamaged TCP segment with flags that can go together.
#[inline]
pub fn parse(frame: &[u8]) -> Option<Segment> {
    let (layout, bytes) = ip::parse(frame, IpNumber::TCP)?;
    let header = TcpHeaderSlice::from_slice(bytes).ok()?;
    let controls = u8::from(header.syn()) + u8::from(header.fin()) + u8::from(header.rst());
    let is_sound = controls <= 1 && (header.ack() || header.syn() || header.rst());
    (is_sound && layout.verifies(bytes, header.checksum())).then(|| Segment {
        flow: Flow::of(frame, layout, End::Source, End::Destination),
        is_opening: header.syn() && !header.ack(),
        header_len: header.slice().len() as u8,
        layout,
        len: bytes.len() as u16,
    })
}

/// Ready-made Ethernet and IP headers for one connection's segments.
#[derive(Clone, Copy)]
pub struct Route {
    headers: [u8; ip::MAX_HEADERS + PORTS_LEN],
    layout: IpLayout,
}

impl Route {
    /// Back to where this frame came from.
    pub fn back(frame: &[u8], segment: &Segment) -> Self {
        let mut route = Self { headers: ip::head(frame), layout: segment.layout };
        route.layout.swap_addresses(&mut route.headers);
        route
    }

    /// `None` if their families differ.
    pub fn between(from: Host, to: Host) -> Option<Self> {
        let mut frame = Vec::new();
        ip::builder(from, to)?.tcp(from.1.port(), to.1.port(), 0, 0).write(&mut frame, &[]).ok()?;
        Some(Self { headers: ip::head(&frame), layout: ip::parse(&frame, IpNumber::TCP)?.0 })
    }

    pub fn flow(&self) -> Flow {
        Flow::of(&self.headers, self.layout, End::Destination, End::Source)
    }

    pub(super) fn is_v6(&self) -> bool {
        self.layout.is_v6()
    }

    /// Where the TCP header goes.
    #[inline]
    pub(super) fn transport(&self) -> usize {
        self.layout.transport()
    }

    #[inline]
    pub(super) fn has_vlan_tag(&self) -> bool {
        self.layout.has_vlan_tag()
    }

    /// Puts the headers and checksums round a segment of `len` bytes that is in place with a zero
    /// checksum, and returns the frame's length. With GSO, TCP's is left for the device to finish.
    #[inline]
    pub(super) fn finish(&self, room: Room, frame: &mut [u8], len: usize, ident: u16) -> usize {
        let start = self.transport();
        frame[..start].copy_from_slice(&self.headers[..start]);
        self.layout.write_header(frame, IpNumber::TCP, len as u16, ident);
        let segment = &mut frame[start..start + len];
        let pseudo_header = self.layout.pseudo_header(len as u16);
        let checksum = match room {
            Room::Frame => !fold(pseudo_header + sum(segment)),
            Room::Gso => fold(pseudo_header),
        };
        segment[CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
        start + len
    }
}
