//! Decides who may take the fast path, so that it opens no door that the kernel would keep shut.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::net::packet::MAX_OVERHEAD;
use crate::protocol::udp;
use crate::server::backend::Endpoint;
use crate::server::host::interface::Interface;
use crate::server::xdp::Filter;

/// The workers do not fragment, so a full reply must fit.
pub const MIN_MTU: u32 = (udp::CHUNK + udp::HEADER + MAX_OVERHEAD) as u32;

/// The facts that the decision rests on.
pub struct AccessPolicy<'a> {
    pub interface: &'a Interface,
    /// All of the host's, each with its interface's index.
    pub addresses: &'a [(u32, IpNet)],
    pub endpoints: &'a [Endpoint],
    pub allow: &'a [IpNet],
    pub firewall: Option<&'a str>,
}

impl AccessPolicy<'_> {
    /// What to redirect; or why nothing is, and the setting that changes that.
    pub fn filter(&self) -> Result<Filter, String> {
        let Interface { name, index, mtu, .. } = self.interface;
        let on_interface =
            || self.addresses.iter().filter(|(owner, _)| owner == index).map(|&(_, net)| net);
        // An address on a VLAN or on loopback is reached through this interface too.
        let elsewhere =
            self.addresses.iter().filter(|(owner, _)| owner != index).map(|&(_, net)| net);
        let own: Vec<IpNet> = on_interface()
            .chain(elsewhere.filter(|net| !net.addr().is_loopback() && !is_link_local(net.addr())))
            .collect();
        let reachable = |udp: bool| -> Vec<_> {
            let served = self.endpoints.iter().filter(|endpoint| endpoint.udp == udp);
            let pairs = own
                .iter()
                .flat_map(|net| served.clone().map(move |endpoint| (net.addr(), endpoint)));
            let covered = pairs
                .filter(|(ip, endpoint)| endpoint.covers((*ip, endpoint.address.port()).into()));
            covered
                .map(|(ip, endpoint)| (ip, endpoint.address.port()..=endpoint.address.port()))
                .collect()
        };
        let destinations = reachable(true);
        let has_udp = self.endpoints.iter().any(|endpoint| endpoint.udp);
        if destinations.is_empty() {
            return Err(match (has_udp, reachable(false).is_empty()) {
                (false, false) => "memcached has UDP off, so only TCP is accelerated; start it with -U 11211, or give --listen IP:PORT".into(),
                (false, true) => format!("memcached has UDP off and listens on no address of {name} (loopback only?), so only local TCP is accelerated; start it with -U 11211 and -l ADDRESS, or give --listen IP:PORT"),
                (true, _) => format!("memcached listens for UDP on no address of {name} (loopback only?), so only local clients are accelerated; start it with -l ADDRESS, or give --listen IP:PORT"),
            });
        }
        let mac = self.interface.mac.ok_or_else(|| format!("{name} is not Ethernet, so the relay serves everything; choose another with --interface"))?;
        if *mtu < MIN_MTU {
            return Err(format!(
                "the MTU of {name} is {mtu}, too small for a full reply, so the relay serves everything; run `ip link set {name} mtu {MIN_MTU}`"
            ));
        }
        let allowed: Vec<IpNet> = match (self.allow, self.firewall) {
            ([], Some(rules)) => {
                return Err(format!(
                    "the firewall has input rules ({rules}), which AF_XDP would skip, so the relay serves everything; name the trusted clients with --allow CIDR"
                ));
            }
            ([], None) => on_interface().map(|net| net.trunc()).collect(),
            (named, _) => named.to_vec(),
        };
        // The kernel knows what to do with a source that is a broadcast address or this host.
        let broadcasts = own
            .iter()
            .filter(|net| net.addr().is_ipv4() && net.prefix_len() < 31)
            .map(IpNet::broadcast);
        let impossible = broadcasts
            .chain(own.iter().map(IpNet::addr))
            .map(IpNet::from)
            .chain(loopback_networks());
        let denied = impossible.filter(|denied| {
            allowed.iter().any(|net| net.contains(denied) || denied.contains(net))
        });
        let sources: Vec<(IpNet, bool)> =
            denied.map(|net| (net, false)).chain(allowed.iter().map(|&net| (net, true))).collect();
        if allowed.is_empty() || sources.len() > Filter::MAX_ENTRIES {
            return Err(format!(
                "{name} has no subnet, or the list of sources is too long, so the relay serves everything; name a few networks with --allow CIDR"
            ));
        }
        Ok(Filter { mac, destinations, sources })
    }
}

fn is_link_local(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local())
}

fn loopback_networks() -> [IpNet; 2] {
    [
        IpNet::new_assert([127, 0, 0, 0].into(), 8),
        IpNet::new_assert(1_u128.to_be_bytes().into(), 128),
    ]
}
