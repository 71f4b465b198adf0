//! Network interfaces and their addresses.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use ipnet::IpNet;
use socket2::{Domain, Socket, Type};

use super::netlink::{DUMP, Netlink, attribute};

const ETHTOOL_GCHANNELS: u32 = 0x3c;
const IFLA_XDP_PROG_ID: u16 = 4;

/// An interface at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    /// `None` unless it is Ethernet.
    pub mac: Option<[u8; 6]>,
    pub mtu: u32,
    pub is_up: bool,
    /// The id of the XDP program on it.
    pub xdp_program: Option<u32>,
}

impl Interface {
    pub fn all() -> io::Result<Vec<Self>> {
        let mut all = Vec::new();
        Netlink::open(libc::NETLINK_ROUTE, 0)?.request(
            libc::RTM_GETLINK,
            DUMP,
            &[0; 16],
            |_, body| all.extend(Self::parse(body)),
        )?;
        Ok(all)
    }

    /// The named interface, or else the one that the default route uses.
    pub fn find(name: Option<&str>) -> Result<Self> {
        let all = Self::all().context("cannot list the interfaces")?;
        let names =
            all.iter().map(|interface| interface.name.as_str()).collect::<Vec<_>>().join(", ");
        let wanted = name.map(str::to_owned).or_else(default_route);
        let wanted = wanted.with_context(|| format!("there is no default route to choose an interface by; give --interface with one of: {names}"))?;
        let found = all.into_iter().find(|interface| interface.name == wanted);
        found.with_context(|| {
            format!("there is no interface {wanted:?}; give --interface with one of: {names}")
        })
    }

    fn parse(body: &[u8]) -> Option<Self> {
        let (header, attributes) = body.split_first_chunk::<16>()?;
        let is_ethernet = u16::from_ne_bytes([header[2], header[3]]) == libc::ARPHRD_ETHER;
        let name = attribute(attributes, libc::IFLA_IFNAME)?.strip_suffix(b"\0")?;
        let xdp =
            attribute(attributes, libc::IFLA_XDP).and_then(|xdp| attribute(xdp, IFLA_XDP_PROG_ID));
        Some(Self {
            name: String::from_utf8_lossy(name).into(),
            index: number(&header[4..])?,
            mac: attribute(attributes, libc::IFLA_ADDRESS)
                .and_then(|mac| mac.try_into().ok())
                .filter(|_| is_ethernet),
            mtu: number(attribute(attributes, libc::IFLA_MTU)?)?,
            is_up: number(&header[8..])? & libc::IFF_LOWER_UP as u32 != 0,
            xdp_program: xdp.and_then(number).filter(|&id| id != 0),
        })
    }

    /// Its receive queues; 1 if the driver does not say.
    pub fn queues(&self) -> u32 {
        // struct ethtool_channels: the command, four maxima, then rx, tx, other and combined.
        let mut channels = [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
        let mut request = libc::ifreq {
            ifr_name: [0; 16],
            ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: channels.as_mut_ptr().cast() },
        };
        request
            .ifr_name
            .iter_mut()
            .zip(self.name.bytes().take(15))
            .for_each(|(to, from)| *to = from as libc::c_char);
        if let Ok(socket) = Socket::new(Domain::IPV4, Type::DGRAM, None) {
            // SAFETY: `request` names a buffer of the size that this command fills, and both outlive the call.
            unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) };
        }
        (channels[5] + channels[8]).max(1)
    }
}

/// Every address of this host, with its interface's index and its prefix.
pub fn addresses() -> io::Result<Vec<(u32, IpNet)>> {
    let parse = |body: &[u8]| {
        let (header, attributes) = body.split_first_chunk::<8>()?;
        let bytes = attribute(attributes, libc::IFA_LOCAL)
            .or_else(|| attribute(attributes, libc::IFA_ADDRESS))?;
        let ip = <[u8; 4]>::try_from(bytes)
            .map(IpAddr::from)
            .or(<[u8; 16]>::try_from(bytes).map(IpAddr::from));
        Some((number(&header[4..])?, IpNet::new(ip.ok()?, header[1]).ok()?))
    };
    let mut all = Vec::new();
    Netlink::open(libc::NETLINK_ROUTE, 0)?.request(
        libc::RTM_GETADDR,
        DUMP,
        &[0; 8],
        |_, body| all.extend(parse(body)),
    )?;
    Ok(all)
}

pub fn is_local(ip: IpAddr) -> io::Result<bool> {
    Ok(ip.is_loopback() || addresses()?.iter().any(|(_, own)| own.addr() == ip))
}

fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().map(|bytes| u32::from_ne_bytes(*bytes))
}

/// The interface of the default route with the lowest metric, IPv4 before IPv6.
fn default_route() -> Option<String> {
    // The file, and its columns for the prefix, the metric and the interface.
    [("route", 7, 6, 0), ("ipv6_route", 1, 5, 9)].into_iter().find_map(
        |(file, prefix, metric, name)| {
            let table = std::fs::read_to_string(format!("/proc/thread-self/net/{file}")).ok()?;
            let rows = table
                .lines()
                .map(|line| line.split_whitespace().collect::<Vec<_>>())
                .filter(|row| row.len() > 9);
            let defaults = rows
                .filter(|row| row[prefix].bytes().all(|digit| digit == b'0') && row[name] != "lo");
            defaults
                .min_by_key(|row| u64::from_str_radix(row[metric], 16).ok())
                .map(|row| row[name].to_owned())
        },
    )
}
