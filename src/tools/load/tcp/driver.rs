//! Runs smoltcp on one socket and one packet at a time.
//!
//! smoltcp looks through all its sockets for each packet, so every connection has a set of its
//! own. It then has no need of real addresses: it is shown one fixed pair of IPv4 ones and no
//! checksums, whatever is on the wire.

use std::net::Ipv4Addr;

use smoltcp::iface::{Config, Interface, SocketSet};
use smoltcp::phy::{ChecksumCapabilities, Device, DeviceCapabilities, Medium, RxToken, TxToken};
use smoltcp::time::Instant;
use smoltcp::wire::{HardwareAddress, IpCidr, IpProtocol, Ipv4Packet, Ipv4Repr};

pub const LOCAL: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
pub const REMOTE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
/// The stand-in IP header before each segment.
pub const PREFIX: usize = 20;
pub const TCP_HEADER: usize = 20;

/// An interface that sends segments of this size.
pub fn interface(mss: usize) -> Interface {
    let mut device = OnePacket { mtu: PREFIX + TCP_HEADER + mss, ..OnePacket::default() };
    let mut interface =
        Interface::new(Config::new(HardwareAddress::Ip), &mut device, Instant::ZERO);
    // The list is empty, so there is room.
    interface.update_ip_addrs(|addresses| _ = addresses.push(IpCidr::new(LOCAL.into(), 24)));
    interface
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
    device.written
}

/// Has a socket write its next segment, after [`PREFIX`] bytes of `output`. Returns its length, or 0.
#[inline]
pub fn egress(
    interface: &mut Interface,
    sockets: &mut SocketSet<'_>,
    now: Instant,
    output: &mut [u8],
) -> usize {
    let mut device = OnePacket { output, ..OnePacket::default() };
    interface.poll_egress(now, &mut device, sockets);
    device.written
}

/// A device with at most one packet to give, and room for one.
#[derive(Default)]
struct OnePacket<'a> {
    /// This is read only when an interface is made.
    mtu: usize,
    input: Option<&'a [u8]>,
    output: &'a mut [u8],
    written: usize,
}

struct Input<'a>(&'a [u8]);

struct Output<'a>(&'a mut [u8], &'a mut usize);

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
        *self.1 = len - PREFIX;
        write(&mut self.0[..len])
    }
}
