//! Decides who may take the fast path, so that it lets in nothing that the kernel would keep out.

use std::net::IpAddr;

use ipnet::IpNet;

use super::backend::Endpoint;
use super::host::interface::{Interface, VlanTag};
use super::host::topology::Topology;
use super::xdp::{Filter, Rule, Service};
use crate::net::datagram::MAX_OVERHEAD;
use crate::protocol::udp;

/// The workers do not fragment, so a full reply must fit.
pub const MIN_MTU: u32 = (udp::CHUNK + udp::HEADER + MAX_OVERHEAD) as u32;

/// The facts that the decision rests on.
pub struct AccessPolicy<'a> {
    pub topology: Topology<'a>,
    /// The one that was named or chosen.
    pub interface: &'a Interface,
    /// All of the host's, each with its interface's index.
    pub addresses: &'a [(u32, IpNet)],
    pub endpoints: &'a [Endpoint],
    pub takes_tcp: bool,
    pub allow: &'a [IpNet],
    pub firewall: Option<&'a str>,
}

/// Who may reach what.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Access {
    mac: [u8; 6],
    destinations: Vec<(IpAddr, u16, Service)>,
    pub mtu: u32,
    denied: Vec<IpNet>,
    pub allowed: Vec<IpNet>,
    /// Clients that are left to the relay although others are not, with the fix.
    pub left_out: Option<String>,
}

impl<'a> AccessPolicy<'a> {
    /// Or why nobody may, and the setting that changes that.
    pub fn decide(&self) -> Result<Access, String> {
        let home @ Interface { name, index, mtu, .. } = self.home();
        let own: Vec<IpNet> = {
            // An address on a VLAN or on loopback is reached through this interface too.
            let elsewhere = self.addresses.iter().filter(|(owner, net)| {
                owner != index && !net.addr().is_loopback() && !is_link_local(net)
            });
            self.networks(home).chain(elsewhere.map(|&(_, net)| net)).collect()
        };
        let destinations = self.destinations(&own)?;
        let mac = home.mac.ok_or_else(|| format!("{name} is not Ethernet, so the relay serves everything; choose another with --interface"))?;
        self.topology
            .devices(self.interface)
            .map_err(|why| format!("the relay serves everything: {why}"))?;
        if *mtu < MIN_MTU {
            return Err(format!(
                "the MTU of {name} is {mtu}, too small for a full reply, so the relay serves everything; run `ip link set {name} mtu 1500`"
            ));
        }
        let allowed = match (self.allow, self.firewall) {
            ([], Some(rules)) => {
                return Err(format!(
                    "the firewall has input rules ({rules}), which AF_XDP would skip, so the relay serves everything; name the trusted clients with --allow CIDR"
                ));
            }
            ([], None) => self
                .networks(home)
                .filter(|net| net.prefix_len() < net.max_prefix_len())
                .map(|net| net.trunc())
                .collect(),
            (named, _) => named.to_vec(),
        };
        // Every interface has a link-local subnet, on which hardly any client is.
        let has_clients = |ip: IpAddr| {
            allowed.iter().any(|net| {
                net.addr().is_ipv4() == ip.is_ipv4()
                    && (!is_link_local(net) || !self.allow.is_empty())
            })
        };
        let (reachable, unreachable): (Vec<IpAddr>, Vec<IpAddr>) =
            destinations.iter().map(|&(ip, ..)| ip).partition(|&ip| has_clients(ip));
        let fix = "name the clients' networks with --allow CIDR";
        if reachable.is_empty() {
            return Err(format!(
                "no client is allowed, as when the address of {name} is a /32 with no subnet, so the relay serves everything; {fix}"
            ));
        }
        let left_out =
            unreachable.into_iter().find(|&ip| self.allow.is_empty() && !is_link_local(&ip.into()));
        let left_out = left_out.map(|ip| {
            format!("{ip} has no subnet on {name}, so the relay serves its clients; {fix}")
        });
        // The kernel knows what to do with a source that is a broadcast address or this host.
        let broadcasts = own
            .iter()
            .filter(|net| net.addr().is_ipv4() && net.prefix_len() < 31)
            .map(IpNet::broadcast);
        let impossible = broadcasts
            .chain(own.iter().map(IpNet::addr))
            .map(IpNet::from)
            .chain(loopback_networks());
        let denied: Vec<IpNet> = impossible
            .filter(|denied| allowed.iter().any(|net| overlap(*net, *denied).is_some()))
            .collect();
        if denied.len() + allowed.len() > Filter::MAX_ENTRIES {
            return Err("the list of sources is too long, so the relay serves everything; name a few networks with --allow CIDR".into());
        }
        Ok(Access { mac, destinations, mtu: *mtu, denied, allowed, left_out })
    }

    /// What `device` is to redirect: nothing while its frames do not reach the interface.
    ///
    /// A NIC may strip a VLAN tag before the program sees it. So each source is given the tags by
    /// which the kernel would answer it: those of its own subnet, or else the interface's.
    pub fn filter(&self, access: &Access, device: &Interface) -> Filter {
        let Some(usual_tags) = self.topology.tags(self.home(), device) else {
            return Filter::default();
        };
        let subnets = self.addresses.iter().filter_map(|(owner, net)| {
            Some((net.trunc(), self.topology.tags(self.topology.get(*owner)?, device)?))
        });
        let mut other_vlans: Vec<(IpNet, Vec<VlanTag>)> =
            subnets.filter(|(_, tags)| *tags != usual_tags).collect();
        other_vlans.sort_by_key(|(net, _)| std::cmp::Reverse(net.prefix_len()));
        let exceptions = other_vlans.iter().flat_map(|(subnet, tags)| {
            let parts = access.allowed.iter().filter_map(|net| overlap(*net, *subnet));
            // A link-local source could be on either.
            parts.map(|network| Rule {
                network,
                allow: !is_link_local(&network),
                tags: tags.clone(),
            })
        });
        let denied =
            access.denied.iter().map(|&network| Rule { allow: false, ..Rule::allow(network) });
        let allowed = access
            .allowed
            .iter()
            .map(|&network| Rule { tags: usual_tags.clone(), ..Rule::allow(network) });
        Filter {
            mac: access.mac,
            destinations: access
                .destinations
                .iter()
                .map(|&(ip, port, service)| (ip, port..=port, service))
                .collect(),
            sources: denied.chain(exceptions).chain(allowed).collect(),
        }
    }

    /// The interface, or if that is a bare member then its master, which has the addresses.
    fn home(&self) -> &'a Interface {
        let masters =
            std::iter::successors(Some(self.interface), |member| self.topology.get(member.master?));
        let has_address =
            |interface: &&Interface| self.networks(interface).any(|net| !is_link_local(&net));
        masters.into_iter().find(has_address).unwrap_or(self.interface)
    }

    fn networks(&self, interface: &Interface) -> impl Iterator<Item = IpNet> {
        self.addresses.iter().filter(|(owner, _)| *owner == interface.index).map(|&(_, net)| net)
    }

    fn destinations(&self, own: &[IpNet]) -> Result<Vec<(IpAddr, u16, Service)>, String> {
        let mut destinations = Vec::new();
        for (ip, endpoint) in
            own.iter().flat_map(|net| self.endpoints.iter().map(|endpoint| (net.addr(), endpoint)))
        {
            let port = endpoint.address.port();
            if endpoint.covers((ip, port).into()) {
                destinations.push((
                    ip,
                    port,
                    if endpoint.udp { Service::Udp } else { Service::Tcp },
                ));
            }
        }
        if destinations.is_empty() {
            return Err(format!(
                "memcached listens on no address of {} (loopback only?), so the relay serves everything; start it with -l ADDRESS, or give --listen IP:PORT",
                self.interface.name
            ));
        }
        destinations.retain(|(.., service)| self.takes_tcp || *service == Service::Udp);
        if destinations.is_empty() {
            return Err("memcached has UDP off, and TCP is left to the relay; use --tcp-path xdp with a native --xdp-mode, or start memcached with -U 11211".into());
        }
        Ok(destinations)
    }
}

impl Access {
    pub fn transports(&self) -> String {
        let served = [(Service::Tcp, "TCP"), (Service::Udp, "UDP")]
            .into_iter()
            .filter(|(service, _)| self.destinations.iter().any(|(.., own)| own == service));
        served.map(|(_, name)| name).collect::<Vec<_>>().join(" and ")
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
    matches!(net.addr(), IpAddr::V6(ip) if ip.is_unicast_link_local())
}

fn loopback_networks() -> [IpNet; 2] {
    [
        IpNet::new_assert([127, 0, 0, 0].into(), 8),
        IpNet::new_assert(1_u128.to_be_bytes().into(), 128),
    ]
}

#[cfg(test)]
mod tests {
    use super::super::host::interface::Kind;
    use super::super::host::topology::tests::{interface, vlan};
    use super::*;

    /// For each source, its tags' ids if `eth0` would redirect it. `chosen` is an interface's place.
    fn verdicts<const N: usize>(
        chosen: usize,
        addresses: &[(u32, &str)],
        allow: &[&str],
        sources: [&str; N],
    ) -> Result<[Option<Vec<u8>>; N], String> {
        let all = [
            interface("eth0", 1, Kind::Physical, Some(2)),
            interface("bond0", 2, Kind::Bond, None),
            interface("bond0.7", 3, vlan(2, 7), None),
        ];
        let addresses: Vec<_> =
            addresses.iter().map(|(index, net)| (*index, net.parse().unwrap())).collect();
        let allow: Vec<_> = allow.iter().map(|net| net.parse().unwrap()).collect();
        let endpoints = ["0.0.0.0:11211", "[::]:11211"]
            .map(|address| Endpoint { address: address.parse().unwrap(), udp: true });
        let policy = AccessPolicy {
            topology: Topology(&all),
            interface: &all[chosen],
            addresses: &addresses,
            endpoints: &endpoints,
            takes_tcp: true,
            allow: &allow,
            firewall: None,
        };
        let filter = policy.filter(&policy.decide()?, &all[0]);
        Ok(sources.map(|source| {
            let ip: IpAddr = source.parse().unwrap();
            let rule = filter.sources.iter().find(|rule| rule.network.contains(&ip))?;
            rule.allow.then(|| rule.tags.iter().map(|tag| tag[3]).collect())
        }))
    }

    #[test]
    fn a_source_is_answered_with_the_tags_of_its_own_subnet() {
        let addresses =
            [(2, "10.0.0.2/24"), (3, "10.0.7.2/24"), (2, "fe80::2/64"), (3, "fe80::2/64")];
        let sources = ["10.0.0.1", "10.0.7.1", "10.9.9.9", "fe80::1"];
        let (plain, tagged) = (Some(vec![]), Some(vec![7]));
        assert_eq!(verdicts(2, &addresses, &[], sources), Ok([None, tagged.clone(), None, None]));
        assert_eq!(verdicts(0, &addresses, &[], sources), Ok([plain.clone(), None, None, None]));
        assert_eq!(
            verdicts(1, &addresses, &["10.0.0.0/8"], sources),
            Ok([plain.clone(), tagged.clone(), plain.clone(), None])
        );
        assert_eq!(
            verdicts(2, &addresses, &["10.0.0.0/8"], sources),
            Ok([plain, tagged.clone(), tagged, None])
        );
    }

    #[test]
    fn a_lone_address_opens_nothing_until_clients_are_named() {
        let addresses = [(2, "10.0.0.2/32"), (2, "fe80::2/64")];
        assert!(verdicts(1, &addresses, &[], []).unwrap_err().contains("--allow"));
        assert_eq!(
            verdicts(1, &addresses, &["10.0.0.0/8"], ["10.0.0.1", "10.0.0.2"]),
            Ok([Some(vec![]), None])
        );
    }
}
