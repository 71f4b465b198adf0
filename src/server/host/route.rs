//! Asks the kernel how it would route a packet, and what its policy rules look at.

use std::io;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::netlink::{self, Netlink, Request, attribute, dump, number};

pub const TCP: u8 = libc::IPPROTO_TCP as u8;
pub const UDP: u8 = libc::IPPROTO_UDP as u8;

/// The size of `rtmsg`, and of `fib_rule_hdr`, which starts with the same fields.
pub const HEADER_LEN: usize = 12;
// Attribute numbers from linux/rtnetlink.h and linux/fib_rules.h.
const RTA_VIA: u16 = 18;
const RTA_ENCAP_TYPE: u16 = 21;
const RTA_IP_PROTO: u16 = 27;
const RTA_SPORT: u16 = 28;
const RTA_DPORT: u16 = 29;
const RTAX_MTU: u16 = 2;
const FRA_FWMARK: u16 = 10;
const FRA_FWMASK: u16 = 16;
const FRA_UID_RANGE: u16 = 20;
const FRA_IP_PROTO: u16 = 22;
const FRA_SPORT_RANGE: u16 = 23;
const FRA_DPORT_RANGE: u16 = 24;
const FRA_DSCP: u16 = 25;
const FRA_FLOWLABEL: u16 = 26;
const FIB_RULE_INVERT: u32 = 2;

/// A unicast route without encapsulation.
#[derive(Clone, Copy, Debug)]
pub struct Route {
    pub interface: u32,
    pub gateway: Option<IpAddr>,
    /// `None` if it is the interface's.
    pub mtu: Option<u32>,
}

/// The packets between one of this host's sockets and a peer.
#[derive(Clone, Copy, Debug)]
pub struct Flow {
    pub protocol: u8,
    pub local: SocketAddr,
    pub peer: SocketAddr,
}

impl Flow {
    /// How the kernel would send to the peer. `None` if it would not, or not by a plain route.
    /// `link` is the interface that a link-local peer is on.
    pub fn route(&self, netlink: &mut Netlink, link: u32) -> Option<Route> {
        let mut request = self.request(self.local, self.peer);
        if is_link_local(self.peer.ip()) {
            request = request.with(libc::RTA_OIF, &link.to_ne_bytes());
        }
        let answer = netlink.ask(request).ok()?;
        let (&[family, .., kind, _, _, _, _], attributes) =
            answer.split_first_chunk::<HEADER_LEN>()?;
        if kind != libc::RTN_UNICAST || attribute(attributes, RTA_ENCAP_TYPE).is_some() {
            return None;
        }
        // An IPv4 route may have an IPv6 gateway, which comes after its own family.
        let gateway = match attribute(attributes, RTA_VIA).and_then(<[u8]>::split_first_chunk) {
            Some((family, ip)) => Some(netlink::ip(u16::from_ne_bytes(*family) as u8, ip)?),
            None => attribute(attributes, libc::RTA_GATEWAY).and_then(|ip| netlink::ip(family, ip)),
        };
        let metrics = attribute(attributes, libc::RTA_METRICS).unwrap_or_default();
        Some(Route {
            interface: number(attribute(attributes, libc::RTA_OIF)?)?,
            gateway,
            mtu: attribute(metrics, RTAX_MTU).and_then(number),
        })
    }

    /// Whether routing, with its reverse path filter, would hand the peer's packets to a local
    /// socket if they came in by `interface`.
    pub fn is_delivered(&self, netlink: &mut Netlink, interface: u32) -> bool {
        let request =
            self.request(self.peer, self.local).with(libc::RTA_IIF, &interface.to_ne_bytes());
        netlink.ask(request).is_ok_and(|answer| answer.get(7) == Some(&libc::RTN_LOCAL))
    }

    fn request(&self, from: SocketAddr, to: SocketAddr) -> Request {
        let (mut header, bits) = ([0; HEADER_LEN], IpNet::from(to.ip()).prefix_len());
        header[..3].copy_from_slice(&[netlink::family(to.ip()), bits, bits]);
        Request::new(libc::RTM_GETROUTE, &header)
            .with_ip(libc::RTA_DST, to.ip())
            .with_ip(libc::RTA_SRC, from.ip())
            .with(RTA_IP_PROTO, &[self.protocol])
            .with(RTA_SPORT, &from.port().to_be_bytes())
            .with(RTA_DPORT, &to.port().to_be_bytes())
    }
}

/// The destination and source prefixes of a route or a rule, where it has them.
pub fn prefixes(payload: &[u8]) -> [Option<IpNet>; 2] {
    [libc::RTA_DST, libc::RTA_SRC].map(|kind| {
        let (header, attributes) = payload.split_first_chunk::<HEADER_LEN>()?;
        let ip = netlink::ip(header[0], attribute(attributes, kind)?)?;
        // The two lengths follow the family, in the order of their attributes' numbers.
        IpNet::new(ip, header[usize::from(kind)]).ok().map(|network| network.trunc())
    })
}

/// What a policy rule selects packets by.
#[derive(Clone, Debug, Default)]
pub struct Rule {
    pub prefixes: [Option<IpNet>; 2],
    pub by_mark: bool,
    pub by_user: bool,
    /// By ports, type of service or flow label, which differ among one client's packets.
    pub by_header: bool,
    family: u8,
    protocol: Option<u8>,
}

impl Rule {
    pub fn all() -> io::Result<Vec<Self>> {
        let listing = Request::new(libc::RTM_GETRULE, &[0; HEADER_LEN]);
        match dump(NETLINK_ROUTE, listing, Self::parse) {
            // A kernel without policy routing.
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(Vec::new()),
            rules => rules,
        }
    }

    pub fn may_apply(&self, protocol: u8, ip: IpAddr) -> bool {
        self.family == netlink::family(ip) && self.protocol.is_none_or(|own| own == protocol)
    }

    fn parse(payload: &[u8]) -> Option<Self> {
        let (header, attributes) = payload.split_first_chunk::<HEADER_LEN>()?;
        let has = |kinds: &[u16]| kinds.iter().any(|&kind| attribute(attributes, kind).is_some());
        let is_inverted = number(&header[8..])? & FIB_RULE_INVERT != 0;
        let protocol = attribute(attributes, FRA_IP_PROTO).and_then(<[u8]>::first).copied();
        Some(Self {
            prefixes: prefixes(payload),
            by_mark: has(&[FRA_FWMARK, FRA_FWMASK]),
            by_user: has(&[FRA_UID_RANGE]),
            by_header: header[3] != 0
                || has(&[FRA_SPORT_RANGE, FRA_DPORT_RANGE, FRA_DSCP, FRA_FLOWLABEL]),
            family: header[0],
            protocol: protocol.filter(|_| !is_inverted),
        })
    }
}

pub fn is_link_local(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local())
}
