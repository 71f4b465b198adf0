//! Network interfaces, their addresses and the default route.
//!
//! No message is parsed as a whole, since one attribute of an unknown form would then hide it.

use std::io;
use std::net::IpAddr;

use anyhow::{Context, Result};
use ipnet::IpNet;
use netlink_packet_core::{NlasIterator, ParseableParametrized};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{
    BondPortState, BridgePortState, InfoBondPort, InfoBridge, InfoBridgePort, InfoData, InfoKind,
    InfoPortData, InfoVlan, LinkAttribute, LinkFlags, LinkHeader, LinkInfo, LinkLayerType,
    LinkMessage, LinkXdp,
};
use netlink_sys::protocols::NETLINK_ROUTE;

use super::netlink::{self, Netlink, Request, attribute, dump, number};
use super::route;

/// A VLAN tag as it is on the wire: its EtherType, then its id.
pub type VlanTag = [u8; 4];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// A device that a driver made for hardware, real or emulated.
    #[default]
    Physical,
    Bond,
    Bridge {
        filters_vlans: bool,
    },
    /// One whose parent is in this network namespace.
    Vlan {
        parent: u32,
        tag: VlanTag,
    },
    Other,
}

impl Kind {
    /// Whether it passes frames to and from its members by rules that cannot be seen from here.
    pub fn is_opaque(self) -> bool {
        matches!(self, Self::Other | Self::Bridge { filters_vlans: true })
    }
}

/// An interface at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    pub kind: Kind,
    /// `None` unless it is Ethernet.
    pub mac: Option<[u8; 6]>,
    pub mtu: u32,
    pub is_up: bool,
    /// The bond, bridge or the like that it is a member of.
    pub master: Option<u32>,
    /// Its master discards what it receives.
    pub is_standby: bool,
    /// The id of the XDP program on it.
    pub xdp_program: Option<u32>,
    /// Frames that the NIC had no buffer for.
    pub missed: u64,
}

impl Interface {
    pub fn all() -> io::Result<Vec<Self>> {
        dump(NETLINK_ROUTE, RouteNetlinkMessage::GetLink(LinkMessage::default()), Self::parse)
    }

    /// `None` if it has been removed.
    pub fn get(index: u32) -> io::Result<Option<Self>> {
        let mut header = [0; size_of::<libc::ifinfomsg>()];
        header[4..8].copy_from_slice(&index.to_ne_bytes());
        match Netlink::open(NETLINK_ROUTE, 0)?.ask(Request::new(libc::RTM_GETLINK, &header)) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            answer => Ok(Self::parse(&answer?)),
        }
    }

    /// The named interface, or else the one that the default route uses.
    pub fn find(name: Option<&str>) -> Result<Self> {
        let all = Self::all().context("cannot list the interfaces")?;
        let names =
            all.iter().map(|interface| interface.name.as_str()).collect::<Vec<_>>().join(", ");
        let found = match name {
            Some(name) => all.into_iter().find(|interface| interface.name == name),
            None => default_route()?
                .and_then(|index| all.into_iter().find(|interface| interface.index == index)),
        };
        found.with_context(|| {
            let missing = name.map_or("default route to choose an interface by".into(), |name| {
                format!("interface {name:?}")
            });
            format!("there is no {missing}; give --interface with one of: {names}")
        })
    }

    /// Attributes are read one by one, so that one which the crate cannot read loses only itself.
    fn parse(payload: &[u8]) -> Option<Self> {
        let header = LinkHeader::parse(payload).ok()?;
        let mut interface = Self {
            index: header.index,
            is_up: header.flags.contains(LinkFlags::LowerUp),
            ..Self::default()
        };
        let (mut parent, mut parent_is_elsewhere, mut details) = (None, false, Vec::new());
        for raw in NlasIterator::new(payload.get(size_of::<libc::ifinfomsg>()..)?).flatten() {
            match LinkAttribute::parse_with_param(&raw, header.interface_family) {
                Ok(LinkAttribute::IfName(name)) => interface.name = name,
                Ok(LinkAttribute::Address(mac))
                    if header.link_layer_type == LinkLayerType::Ether =>
                {
                    interface.mac = mac.try_into().ok()
                }
                Ok(LinkAttribute::Mtu(mtu)) => interface.mtu = mtu,
                Ok(LinkAttribute::Controller(index)) => interface.master = Some(index),
                Ok(LinkAttribute::Link(index)) => parent = Some(index),
                Ok(LinkAttribute::LinkNetNsId(_)) => parent_is_elsewhere = true,
                Ok(LinkAttribute::LinkInfo(info)) => details = info,
                Ok(LinkAttribute::Stats64(stats)) => {
                    interface.missed =
                        stats.rx_missed_errors + stats.rx_fifo_errors + stats.rx_over_errors
                }
                Ok(LinkAttribute::Xdp(xdp)) => {
                    interface.xdp_program = xdp.iter().find_map(|detail| match detail {
                        LinkXdp::ProgId(id @ 1..) => Some(*id),
                        _ => None,
                    })
                }
                Err(_) if raw.kind() == libc::IFLA_LINKINFO => interface.kind = Kind::Other,
                _ => {}
            }
        }
        for detail in details {
            interface.apply(detail, parent.filter(|_| !parent_is_elsewhere));
        }
        Some(interface)
    }

    fn apply(&mut self, detail: LinkInfo, parent: Option<u32>) {
        match (detail, parent) {
            (LinkInfo::Kind(InfoKind::Bond), _) => self.kind = Kind::Bond,
            // Its data, which comes after, may say more.
            (LinkInfo::Kind(_), _) => self.kind = Kind::Other,
            (LinkInfo::Data(InfoData::Bridge(settings)), _) => {
                let filters_vlans = settings.contains(&InfoBridge::VlanFiltering(true));
                self.kind = Kind::Bridge { filters_vlans };
            }
            (LinkInfo::Data(InfoData::Vlan(settings)), Some(parent)) => {
                let mut tag = [0; 4];
                for setting in settings {
                    match setting {
                        InfoVlan::Protocol(protocol) => {
                            tag[..2].copy_from_slice(&u16::from(protocol).to_be_bytes())
                        }
                        InfoVlan::Id(id) => tag[2..].copy_from_slice(&id.to_be_bytes()),
                        _ => {}
                    }
                }
                self.kind = Kind::Vlan { parent, tag };
            }
            (LinkInfo::PortData(InfoPortData::BondPort(port)), _) => {
                self.is_standby = port.contains(&InfoBondPort::BondPortState(BondPortState::Backup))
            }
            (LinkInfo::PortData(InfoPortData::BridgePort(port)), _) => {
                self.is_standby =
                    !port.contains(&InfoBridgePort::State(BridgePortState::Forwarding))
            }
            _ => {}
        }
    }
}

/// Every address of this host, with its interface's index and its prefix.
pub fn addresses() -> io::Result<Vec<(u32, IpNet)>> {
    // The size of `ifaddrmsg`.
    const HEADER_LEN: usize = 8;
    dump(NETLINK_ROUTE, Request::new(libc::RTM_GETADDR, &[0; HEADER_LEN]), |payload| {
        let (&[family, prefix_len, _, _, index @ ..], attributes) =
            payload.split_first_chunk::<HEADER_LEN>()?;
        // On a point-to-point link `IFA_ADDRESS` is the other end's.
        let ip = attribute(attributes, libc::IFA_LOCAL)
            .or_else(|| attribute(attributes, libc::IFA_ADDRESS))?;
        Some((u32::from_ne_bytes(index), IpNet::new(netlink::ip(family, ip)?, prefix_len).ok()?))
    })
}

pub fn is_local(ip: IpAddr) -> io::Result<bool> {
    Ok(ip.is_loopback() || addresses()?.iter().any(|(_, own)| own.addr() == ip))
}

/// The interface of the default route with the lowest metric, IPv4 before IPv6.
fn default_route() -> io::Result<Option<u32>> {
    let request = Request::new(libc::RTM_GETROUTE, &[0; route::HEADER_LEN]);
    let defaults = dump(NETLINK_ROUTE, request, |payload| {
        let (&[family, prefix_len, _, _, table, _, _, kind, ..], attributes) =
            payload.split_first_chunk::<{ route::HEADER_LEN }>()?;
        if (prefix_len, table, kind) != (0, libc::RT_TABLE_MAIN, libc::RTN_UNICAST) {
            return None;
        }
        // In each of several next hops, the interface's index follows four bytes of other fields.
        let first_hop = || attribute(attributes, libc::RTA_MULTIPATH)?.get(4..);
        let index = number(first_hop().or_else(|| attribute(attributes, libc::RTA_OIF))?)?;
        let metric = attribute(attributes, libc::RTA_PRIORITY).and_then(number).unwrap_or(0);
        Some((i32::from(family) != libc::AF_INET, metric, index))
    })?;
    Ok(defaults.into_iter().min().map(|(_, _, index)| index))
}
