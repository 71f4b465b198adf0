//! Decides whose datagrams may take the fast path. No handshake lets the kernel judge them first,
//! so by default these are only neighbours whose datagrams it would take and answer unchanged.

use std::net::SocketAddr;

use ipnet::IpNet;

use super::kernel::{Exclusion, KernelPolicy, NAME_CLIENTS};
use super::{MIN_MTU, overlap};
use crate::server::host::interface::Interface;
use crate::server::host::route::{UDP, is_link_local};
use crate::server::xdp::Filter;

/// The facts that the decision rests on.
pub struct UdpPolicy<'a> {
    /// The interface that has the addresses.
    pub home: &'a Interface,
    pub home_networks: Vec<IpNet>,
    /// Every address of the host that can be reached through it.
    pub own: &'a [IpNet],
    pub allow: &'a [IpNet],
}

/// Whose datagrams may reach what. The default is nobody's.
#[derive(Debug, Default)]
pub struct UdpAccess {
    pub destinations: Vec<SocketAddr>,
    pub denied: Vec<IpNet>,
    pub allowed: Vec<IpNet>,
    /// Clients that are left to the relay although others are not, with the fix.
    pub left_out: Option<String>,
}

impl UdpPolicy<'_> {
    /// Or why nobody's may, and the setting that changes that.
    pub fn decide(
        &self,
        destinations: Vec<SocketAddr>,
        kernel: Option<&mut KernelPolicy>,
    ) -> Result<UdpAccess, String> {
        let Interface { name, mtu, is_up, .. } = self.home;
        if *mtu < MIN_MTU {
            return Err(format!(
                "the MTU of {name} is {mtu}, below the {MIN_MTU} that a full reply needs; run `ip link set {name} mtu 1500`"
            ));
        }
        let (allowed, impossible) = (self.allowed(), self.impossible_sources());
        let mut exclusions = Vec::new();
        if let Some(kernel) = kernel {
            exclusions = kernel.ipsec_exclusions(UDP, &destinations)?;
            if self.allow.is_empty() {
                if let Some(rules) = kernel.skipped_rules() {
                    return Err(format!("{rules}, which AF_XDP would skip; {NAME_CLIENTS}"));
                }
                // A link that is down has no routes, and nothing arrives by it.
                if *is_up {
                    let found =
                        kernel.route_exclusions(self.home, &allowed, &impossible, &destinations);
                    exclusions.extend(found?);
                }
            }
        }
        self.exclude(
            UdpAccess { destinations, denied: impossible, allowed, left_out: None },
            &exclusions,
        )
    }

    /// The program has one list of sources for all destinations. So a destination that none of its
    /// clients may reach is dropped, and the clients that any other one excludes are denied for all.
    fn exclude(
        &self,
        mut access: UdpAccess,
        exclusions: &[Exclusion],
    ) -> Result<UdpAccess, String> {
        let (name, mut reasons, mut is_open) = (&self.home.name, Vec::new(), false);
        // Every interface has a link-local subnet, on which hardly any client is.
        let matters = |net: &IpNet| !self.allow.is_empty() || !is_link_local(net.addr());
        for local in std::mem::take(&mut access.destinations) {
            let ip = local.ip();
            let mut clients = access.allowed.clone();
            clients.retain(|net| net.addr().is_ipv4() == ip.is_ipv4());
            let has_clients = clients.iter().any(matters);
            clients.retain(|net| matters(net) || !has_clients);
            let applies = |exclusion: &&Exclusion| {
                exclusion.local == local
                    && access.allowed.iter().any(|net| overlap(*net, exclusion.clients).is_some())
            };
            let own: Vec<&Exclusion> = exclusions.iter().filter(applies).collect();
            let is_reachable = clients
                .iter()
                .any(|net| !own.iter().any(|excluded| excluded.clients.contains(net)));
            if is_reachable {
                access.destinations.push(local);
                access.denied.extend(own.iter().map(|excluded| excluded.clients));
            }
            if !matters(&ip.into()) {
                continue;
            }
            is_open |= is_reachable && has_clients;
            if let Some(Exclusion { clients, why, fix, .. }) =
                own.iter().find(|own| matters(&own.clients))
            {
                reasons.push(format!("between {clients} and {ip}, {why}; {fix}"));
            } else if !has_clients && self.allow.is_empty() {
                reasons.push(format!(
                    "{ip} has no subnet on {name}, as with a /32; name the clients' networks with --allow CIDR"
                ));
            }
        }
        let reason = reasons.into_iter().next();
        if !is_open {
            return Err(reason.unwrap_or_else(|| {
                "no client is allowed; name the clients' networks with --allow CIDR".into()
            }));
        }
        access.left_out = reason.map(|why| format!("the relay serves some UDP: {why}"));
        access
            .denied
            .retain(|denied| access.allowed.iter().any(|net| overlap(*net, *denied).is_some()));
        access.denied.sort();
        access.denied.dedup();
        if access.denied.len() + access.allowed.len() > Filter::MAX_ENTRIES {
            return Err(
                "the list of sources is too long; name a few networks with --allow CIDR".into()
            );
        }
        Ok(access)
    }

    fn allowed(&self) -> Vec<IpNet> {
        if !self.allow.is_empty() {
            return self.allow.to_vec();
        }
        let subnets =
            self.home_networks.iter().filter(|net| net.prefix_len() < net.max_prefix_len());
        let mut subnets: Vec<IpNet> = subnets.map(IpNet::trunc).collect();
        subnets.sort();
        subnets.dedup();
        subnets
    }

    /// The kernel knows what to do with a source that is a broadcast address or this host.
    fn impossible_sources(&self) -> Vec<IpNet> {
        let has_broadcast = |net: &&IpNet| net.addr().is_ipv4() && net.prefix_len() < 31;
        let broadcasts = self.own.iter().filter(has_broadcast).map(IpNet::broadcast);
        let loopback = [
            IpNet::new_assert([127, 0, 0, 0].into(), 8),
            IpNet::new_assert(1_u128.to_be_bytes().into(), 128),
        ];
        broadcasts
            .chain(self.own.iter().map(IpNet::addr))
            .map(IpNet::from)
            .chain(loopback)
            .collect()
    }
}
