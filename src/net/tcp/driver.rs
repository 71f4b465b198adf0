//! Runs smoltcp on one socket and one packet at a time.
//!
//! smoltcp looks through all its sockets for each packet, so every connection has a set of its
//! own. It then has no need of real addresses: it is shown one fixed pair of IPv4 ones and no
//! checksums, whatever is on the wire.

use std::net::Ipv4Addr;
use std::num::{NonZeroU16, NonZeroUsize};

use smoltcp::iface::{Config, Interface, SocketSet};
use smoltcp::phy::{
    ChecksumCapabilities, Device, DeviceCapabilities, Medium, PacketMeta, RxToken, TxToken,
};
use smoltcp::time::Instant;
use smoltcp::wire::{HardwareAddress, IpCidr, IpProtocol, Ipv4Packet, Ipv4Repr};

use super::{Room, gso};

pub const LOCAL: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
pub const REMOTE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
/// The stand-in IP header before each segment.
pub const PREFIX: usize = 20;
pub const TCP_HEADER: usize = 20;

/// smoltcp takes the segment size and the offloads from its interface, so there is one for each
/// pair in use.
#[derive(Default)]
pub struct Interfaces(Vec<((u16, Room), Interface)>);

impl Interfaces {
    #[inline]
    pub fn with_mss(&mut self, mss: u16) -> &mut Interface {
        self.with(mss, Room::Frame)
    }

    #[inline]
    pub fn with(&mut self, mss: u16, room: Room) -> &mut Interface {
        let found = self.0.iter().position(|(own, _)| *own == (mss, room));
        let at = found.unwrap_or_else(|| self.add(mss, room));
        &mut self.0[at].1
    }

    #[cold]
    fn add(&mut self, mss: u16, room: Room) -> usize {
        let mtu = PREFIX + TCP_HEADER + usize::from(mss);
        let mut device = OnePacket { mtu, has_gso: room == Room::Gso, ..OnePacket::default() };
        let mut interface =
            Interface::new(Config::new(HardwareAddress::Ip), &mut device, Instant::ZERO);
        // The list is empty, so there is room.
        interface.update_ip_addrs(|addresses| _ = addresses.push(IpCidr::new(LOCAL.into(), 24)));
        self.0.push(((mss, room), interface));
        self.0.len() - 1
    }
}

/// Gives a socket the segment that follows [`PREFIX`] bytes of room in `packet`. Returns the length
/// of the segment that answers it at once, if any, which follows as many bytes in `output`.
#[inline]
pub fn ingress(
    interface: &mut Interface,
    sockets: &mut SocketSet<'_>,
    now: Instant,
    packet: &mut [u8],
    output: &mut [u8],
) -> usize {
    let payload_len = packet.len() - PREFIX;
    let header = Ipv4Repr {
        src_addr: REMOTE,
        dst_addr: LOCAL,
        next_header: IpProtocol::Tcp,
        payload_len,
        hop_limit: 1,
    };
    header.emit(&mut Ipv4Packet::new_unchecked(&mut *packet), &ChecksumCapabilities::ignored());
    let mut device = OnePacket { input: Some(packet), output, ..OnePacket::default() };
    interface.poll_ingress_single(now, &mut device, sockets);
    device.written.len
}

/// Has a socket write its next segment, after [`PREFIX`] bytes of `output`.
#[inline]
pub fn egress(
    interface: &mut Interface,
    sockets: &mut SocketSet<'_>,
    now: Instant,
    output: &mut [u8],
) -> Written {
    let mut device = OnePacket { output, ..OnePacket::default() };
    interface.poll_egress(now, &mut device, sockets);
    device.written
}

#[derive(Clone, Copy, Default)]
pub struct Written {
    /// The segment's length, or 0.
    pub len: usize,
    /// The size to which its payload has yet to be cut.
    pub segment_size: Option<u16>,
}

/// A device with at most one packet to give, and room for one.
#[derive(Default)]
struct OnePacket<'a> {
    /// These two are read only when an interface is made.
    mtu: usize,
    has_gso: bool,
    input: Option<&'a [u8]>,
    output: &'a mut [u8],
    written: Written,
}

struct Input<'a>(&'a [u8]);

struct Output<'a>(&'a mut [u8], &'a mut Written);

impl Device for OnePacket<'_> {
    type RxToken<'a>
        = Input<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = Output<'a>
    where
        Self: 'a;

    #[inline]
    fn receive(&mut self, _: Instant) -> Option<(Input<'_>, Output<'_>)> {
        Some((Input(self.input.take()?), Output(self.output, &mut self.written)))
    }

    #[inline]
    fn transmit(&mut self, _: Instant) -> Option<Output<'_>> {
        Some(Output(self.output, &mut self.written))
    }

    #[inline]
    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ip, self.mtu);
        capabilities.checksum = ChecksumCapabilities::ignored();
        capabilities.segmentation.tcpv4 =
            NonZeroUsize::new(gso::MAX_PACKET).filter(|_| self.has_gso);
        capabilities
    }
}

impl RxToken for Input<'_> {
    #[inline]
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

impl TxToken for Output<'_> {
    #[inline]
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        self.1.len = len - PREFIX;
        write(&mut self.0[..len])
    }

    #[inline]
    fn set_meta(&mut self, meta: PacketMeta) {
        self.1.segment_size = meta.segmentation_offload_size.map(NonZeroU16::get);
    }
}
