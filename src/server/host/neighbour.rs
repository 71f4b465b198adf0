//! Asks the kernel for a neighbour's MAC address, and for the bridge port that leads to it.

use std::net::IpAddr;

use super::netlink::{self, Netlink, Request, attribute, number};

/// The size of `ndmsg`.
const HEADER_LEN: usize = 12;
const NDA_MASTER: u16 = 9;

/// An entry of a neighbour table, or of a bridge's forwarding database.
pub struct Entry {
    /// For a bridge's entry, the port.
    pub interface: u32,
    /// `None` for a bridge's entry.
    pub ip: Option<IpAddr>,
    /// The kernel leaves it out while the entry is incomplete or has failed.
    pub mac: Option<[u8; 6]>,
}

impl Entry {
    pub fn parse(payload: &[u8]) -> Option<Self> {
        let (header, attributes) = payload.split_first_chunk::<HEADER_LEN>()?;
        Some(Self {
            interface: number(&header[4..])?,
            ip: attribute(attributes, libc::NDA_DST).and_then(|ip| netlink::ip(header[0], ip)),
            mac: attribute(attributes, libc::NDA_LLADDR).and_then(|mac| mac.try_into().ok()),
        })
    }
}

pub fn mac(netlink: &mut Netlink, interface: u32, ip: IpAddr) -> Option<[u8; 6]> {
    let request = request(netlink::family(ip), interface).with_ip(libc::NDA_DST, ip);
    Entry::parse(&netlink.ask(request).ok()?)?.mac
}

pub fn bridge_port(netlink: &mut Netlink, bridge: u32, mac: [u8; 6]) -> Option<u32> {
    let request = request(libc::AF_BRIDGE as u8, 0)
        .with(libc::NDA_LLADDR, &mac)
        .with(NDA_MASTER, &bridge.to_ne_bytes());
    Some(Entry::parse(&netlink.ask(request).ok()?)?.interface)
}

fn request(family: u8, interface: u32) -> Request {
    let mut header = [0; HEADER_LEN];
    header[0] = family;
    header[4..8].copy_from_slice(&interface.to_ne_bytes());
    Request::new(libc::RTM_GETNEIGH, &header)
}
