//! Decides who may take the fast path, so that it lets in nothing that the kernel would keep out.
//!
//! The kernel accepts every TCP connection, and each is judged by itself (`permits`). So for TCP
//! this only finds the addresses that are served.

mod kernel;
mod routes;
#[cfg(test)]
mod tests;
mod udp;

use std::net::SocketAddr;

use ipnet::IpNet;

use super::Options;
use super::backend::Endpoint;
use super::host::interface::{Interface, VlanTag};
use super::host::route;
use super::host::snapshot::Snapshot;
use super::xdp::{Filter, Rule, Service};
use crate::net::datagram::MAX_OVERHEAD;
use crate::protocol;
pub use kernel::KernelPolicy;
use udp::{UdpAccess, UdpPolicy};

/// The workers do not fragment, so a full reply must fit.
const MIN_MTU: u32 = (protocol::udp::CHUNK + protocol::udp::HEADER + MAX_OVERHEAD) as u32;

/// What the flags and memcached say is to be served, and to whom.
pub struct Served {
    endpoints: Vec<Endpoint>,
    takes_tcp: bool,
    allow: Vec<IpNet>,
}

impl Served {
    pub fn new(endpoints: Vec<Endpoint>, options: &Options) -> Self {
        Self { endpoints, takes_tcp: options.workers_serve_tcp(), allow: options.allow.clone() }
    }

    /// The interfaces that have an address at which other hosts are served by this transport.
    /// There are none for TCP if the flags leave it to the relay.
    pub fn outward_interfaces(&self, host: &Snapshot, udp: bool) -> impl Iterator<Item = u32> {
        let is_served = move |net: &IpNet| {
            self.endpoints.iter().any(|endpoint| {
                endpoint.udp == udp
                    && endpoint.covers(SocketAddr::new(net.addr(), endpoint.address.port()))
            })
        };
        let outward = host.addresses.iter().filter(move |(_, net)| {
            (udp || self.takes_tcp)
                && !net.addr().is_loopback()
                && !is_link_local(net)
                && is_served(net)
        });
        outward.map(|(owner, _)| *owner)
    }
}

/// The facts that the decision rests on.
pub struct AccessPolicy<'a> {
    pub served: &'a Served,
    pub host: &'a Snapshot,
    /// The one that was named or chosen.
    pub interface: &'a Interface,
}

/// Who may reach what, by at least one transport.
#[derive(Debug)]
pub struct Access {
    mac: [u8; 6],
    tcp: Vec<SocketAddr>,
    udp: UdpAccess,
    /// Why the flags leave TCP to the relay, if they do.
    tcp_remark: Option<&'static str>,
    /// Whether datagrams are taken only from the interface's subnets, for lack of `--allow`.
    is_subnets_only: bool,
    /// Whether some TCP, and some UDP, is left to the relay although a setting could change that.
    pub is_limited: [bool; 2],
    /// What else is left to the relay, each with the fix.
    pub left_out: Vec<String>,
}

const TCP_IS_OFF: &str = "TCP takes it only with --tcp-path xdp and a native --xdp-mode";
const SUBNETS_ONLY: &str =
    "UDP from beyond the interface's subnets takes it only if --allow names those clients";

impl<'a> AccessPolicy<'a> {
    /// Or why nobody may, and the setting that changes that. Without `kernel`, as when there is no
    /// privilege to read it, this goes by interfaces and addresses alone.
    pub fn decide(&self, mut kernel: Option<&mut KernelPolicy>) -> Result<Access, String> {
        kernel.iter_mut().for_each(|kernel| kernel.update());
        let (home, topology) = (self.home(), self.host.topology());
        let home_networks: Vec<IpNet> = self.host.networks(home).collect();
        // An address on a VLAN or on loopback is reached through this interface too.
        let elsewhere = self.host.addresses.iter().filter(|(owner, net)| {
            *owner != home.index && !net.addr().is_loopback() && !is_link_local(net)
        });
        let own: Vec<IpNet> =
            home_networks.iter().chain(elsewhere.map(|(_, net)| net)).copied().collect();
        let [mut tcp, udp] = [false, true].map(|udp| self.destinations(&own, udp));
        if tcp.is_empty() && udp.is_empty() {
            return Err(format!(
                "memcached listens on no address of {} (loopback only?), so the relay serves everything; start it with -l ADDRESS, or give --listen IP:PORT",
                self.interface.name
            ));
        }
        let mac = home.mac.ok_or_else(|| format!("{} is not Ethernet, so the relay serves everything; choose another with --interface", home.name))?;
        topology
            .devices(self.interface)
            .map_err(|why| format!("the relay serves everything: {why}"))?;

        let (mut left_out, remark) = (Vec::new(), (!self.served.takes_tcp).then_some(TCP_IS_OFF));
        if remark.is_some() {
            tcp.clear();
        } else if topology.devices(home).is_err() {
            tcp.clear();
            left_out.push(format!(
                "the relay serves TCP: {} does not show by which member it sends; put the address on a NIC, a bond, a VLAN or a plain bridge",
                home.name
            ));
        } else {
            left_out.extend(kernel.as_ref().and_then(|kernel| kernel.tcp_obstacle(&tcp)));
        }
        let tcp_warnings = left_out.len();
        let policy = UdpPolicy { home, home_networks, own: &own, allow: &self.served.allow };
        let udp =
            if udp.is_empty() { Ok(UdpAccess::default()) } else { policy.decide(udp, kernel) };
        let mut udp = udp.unwrap_or_else(|why| {
            left_out.push(format!("the relay serves UDP: {why}"));
            UdpAccess::default()
        });
        left_out.extend(udp.left_out.take());
        if tcp.is_empty() && udp.destinations.is_empty() {
            left_out.extend(remark.map(String::from));
            return Err(left_out.join("; and "));
        }
        let is_subnets_only = !udp.destinations.is_empty() && self.served.allow.is_empty();
        let is_limited = [tcp_warnings > 0, left_out.len() > tcp_warnings || is_subnets_only];
        Ok(Access { mac, tcp, udp, tcp_remark: remark, is_subnets_only, is_limited, left_out })
    }

    /// What `device` is to redirect: nothing while its frames do not reach the interface.
    ///
    /// A NIC may strip a VLAN tag before the program sees it. So each source is given the tags by
    /// which the kernel would answer it: those of its own subnet, or else the interface's.
    pub fn filter(&self, access: &Access, device: &Interface) -> Filter {
        let topology = self.host.topology();
        let Some(usual_tags) = topology.tags(self.home(), device) else {
            return Filter::default();
        };
        let subnets = self.host.addresses.iter().filter_map(|(owner, net)| {
            Some((net.trunc(), topology.tags(topology.get(*owner)?, device)?))
        });
        let mut other_vlans: Vec<(IpNet, Vec<VlanTag>)> =
            subnets.filter(|(_, tags)| *tags != usual_tags).collect();
        other_vlans.sort_by_key(|(net, _)| std::cmp::Reverse(net.prefix_len()));
        let exceptions = other_vlans.iter().flat_map(|(subnet, tags)| {
            let parts = access.udp.allowed.iter().filter_map(|net| overlap(*net, *subnet));
            // A link-local source could be on either.
            parts.map(|network| Rule {
                network,
                allow: !is_link_local(&network),
                tags: tags.clone(),
            })
        });
        let denied =
            access.udp.denied.iter().map(|&network| Rule { allow: false, ..Rule::allow(network) });
        let allowed = access
            .udp
            .allowed
            .iter()
            .map(|&network| Rule { tags: usual_tags.clone(), ..Rule::allow(network) });
        let tcp = access.tcp.iter().map(|to| (to, Service::Tcp));
        let udp = access.udp.destinations.iter().map(|to| (to, Service::Udp));
        let mut destinations: Vec<(&SocketAddr, Service)> = tcp.chain(udp).collect();
        // If they are too many for the program, the interface's own are the ones to keep.
        let home: Vec<IpNet> = self.host.networks(self.home()).collect();
        destinations.sort_by_key(|(to, _)| home.iter().all(|net| net.addr() != to.ip()));
        let destinations = destinations.into_iter();
        Filter {
            mac: access.mac,
            destinations: destinations
                .map(|(to, service)| (to.ip(), to.port()..=to.port(), service))
                .collect(),
            sources: denied.chain(exceptions).chain(allowed).collect(),
        }
    }

    /// The interface, or if that is a bare member then its master, which has the addresses.
    fn home(&self) -> &'a Interface {
        let masters = std::iter::successors(Some(self.interface), |member| {
            self.host.topology().get(member.master?)
        });
        let has_address =
            |interface: &&Interface| self.host.networks(interface).any(|net| !is_link_local(&net));
        masters.into_iter().find(has_address).unwrap_or(self.interface)
    }

    fn destinations(&self, own: &[IpNet], udp: bool) -> Vec<SocketAddr> {
        let endpoints = self.served.endpoints.iter().filter(|endpoint| endpoint.udp == udp);
        let covered = endpoints.flat_map(|endpoint| {
            let addresses =
                own.iter().map(|net| SocketAddr::new(net.addr(), endpoint.address.port()));
            addresses.filter(|&address| endpoint.covers(address))
        });
        covered.collect()
    }
}

impl Access {
    /// What the flags, or their defaults, leave to the relay.
    pub fn remark(&self) -> Option<String> {
        let remarks: Vec<&str> = self
            .tcp_remark
            .into_iter()
            .chain(self.is_subnets_only.then_some(SUBNETS_ONLY))
            .collect();
        (!remarks.is_empty()).then(|| remarks.join("; "))
    }

    pub fn has_udp(&self) -> bool {
        !self.udp.destinations.is_empty()
    }

    /// The networks that datagrams are taken from, unless none are taken.
    pub fn udp_sources(&self) -> Option<String> {
        let sources: Vec<String> = self.udp.allowed.iter().map(ToString::to_string).collect();
        self.has_udp().then(|| sources.join(" "))
    }

    pub fn transports(&self) -> &'static str {
        match (self.tcp.is_empty(), self.has_udp()) {
            (true, _) => "UDP",
            (false, true) => "TCP and UDP",
            (false, false) => "TCP",
        }
    }
}

/// What two networks have in common, which is the smaller or nothing.
fn overlap(a: IpNet, b: IpNet) -> Option<IpNet> {
    [(a, b), (b, a)]
        .into_iter()
        .find(|(outer, inner)| outer.contains(inner))
        .map(|(_, inner)| inner)
}

fn is_link_local(net: &IpNet) -> bool {
    route::is_link_local(net.addr())
}
