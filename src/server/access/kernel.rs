//! Where the kernel would treat a client's packets otherwise than the fast path does.

use std::collections::btree_map::{BTreeMap, Entry};
use std::io;
use std::net::SocketAddr;

use ipnet::IpNet;

use super::routes::Routes;
use crate::server::host::firewall::{Effect, Firewall};
use crate::server::host::interface::Interface;
use crate::server::host::ipsec::Ipsec;
use crate::server::host::route::{Rule, TCP, UDP};
use crate::server::permits;

/// The fix for all that closes only the default.
pub const NAME_CLIENTS: &str = "name the clients that may skip that with --allow CIDR";

/// Clients that must not reach one address by the fast path.
pub struct Exclusion {
    pub local: SocketAddr,
    pub clients: IpNet,
    pub why: &'static str,
    pub fix: &'static str,
}

/// The kernel's firewall, IPsec policies and routes. Only [`KernelPolicy::watch`] takes privileges.
pub struct KernelPolicy {
    firewall: Firewall,
    ipsec: Ipsec,
    /// Followed only once they matter, which is for UDP without `--allow`. Each interface has its own.
    routes: BTreeMap<u32, Routes>,
}

impl KernelPolicy {
    pub fn watch() -> io::Result<Self> {
        Ok(Self { firewall: Firewall::watch()?, ipsec: Ipsec::watch()?, routes: BTreeMap::new() })
    }

    pub(super) fn update(&mut self) {
        self.firewall.update();
        self.ipsec.update();
    }

    /// Names firewall rules that a datagram or its reply would skip, if there are any.
    pub fn skipped_rules(&self) -> Option<String> {
        let kinds = [
            (Effect::FiltersInput, "input"),
            (Effect::Translates, "NAT"),
            (Effect::FiltersOutput, "output"),
            (Effect::Reroutes, "output"),
        ];
        kinds.into_iter().find_map(|(effect, kind)| {
            Some(format!("the firewall has {kind} rules ({})", self.firewall.rules(effect)?))
        })
    }

    /// The clients that IPsec may have a say about, or why that is all of them.
    pub(super) fn ipsec_exclusions(
        &self,
        protocol: u8,
        locals: &[SocketAddr],
    ) -> Result<Vec<Exclusion>, String> {
        let policies = self
            .ipsec
            .policies()
            .ok_or("the IPsec policies changed too fast to follow; start again")?;
        if policies.blocks_by_default {
            return Err("IPsec blocks by default; see `ip xfrm policy getdefault`".into());
        }
        let (why, fix) = ("an IPsec policy covers traffic", "see `ip xfrm policy`");
        let exclusions = locals.iter().flat_map(|&local| {
            policies.peers(protocol, local).map(move |clients| Exclusion {
                local,
                clients,
                why,
                fix,
            })
        });
        Ok(exclusions.collect())
    }

    /// Why some or all connections to `locals` will get no permit, if that can be foreseen.
    pub(super) fn tcp_obstacle(&self, locals: &[SocketAddr]) -> Option<String> {
        let rules = permits::hidden_rules(&self.firewall).unwrap_or_default();
        let is_affected =
            |local: &&SocketAddr| rules.iter().any(|rule| rule.may_apply(TCP, local.ip()));
        if let Some(local) = locals.iter().find(is_affected) {
            return Some(format!(
                "the relay serves TCP to {}: a routing rule selects by user, or by a mark that the firewall may set; see `ip rule`",
                local.ip()
            ));
        }
        match self.ipsec_exclusions(TCP, locals) {
            Ok(exclusions) => exclusions.first().map(|Exclusion { clients, why, fix, .. }| {
                format!("the relay serves TCP from {clients}: {why}; {fix}")
            }),
            Err(why) => Some(format!("the relay serves TCP: {why}")),
        }
    }

    /// The clients in `subnets` of `home` that are not routed as plain neighbours, or why that
    /// cannot be told. The parts that are `settled` already are not asked about.
    pub(super) fn route_exclusions(
        &mut self,
        home: &Interface,
        subnets: &[IpNet],
        settled: &[IpNet],
        locals: &[SocketAddr],
    ) -> Result<Vec<Exclusion>, String> {
        let unreadable =
            |error: io::Error| format!("cannot read the routes ({error}); {NAME_CLIENTS}");
        let routes = match self.routes.entry(home.index) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => place.insert(Routes::watch().map_err(unreadable)?),
        };
        let rules = Rule::all().map_err(unreadable)?;
        let mut parts = routes.parts(subnets, &rules).ok_or_else(|| {
            format!("the routes are too many to follow, or change too fast; {NAME_CLIENTS}")
        })?;
        parts.retain(|(part, _)| !settled.contains(part));
        let mut exclusions = Vec::new();
        for &local in locals {
            let is_unforeseeable = rules
                .iter()
                .any(|rule| (rule.by_user || rule.by_header) && rule.may_apply(UDP, local.ip()));
            for &(clients, client) in parts.iter().filter(|(_, ip)| ip.is_ipv4() == local.is_ipv4())
            {
                let why = if is_unforeseeable {
                    Some("a routing rule selects by user, port or type of service")
                } else {
                    routes.detour(home.index, local, client)
                };
                exclusions.extend(why.map(|why| Exclusion {
                    local,
                    clients,
                    why,
                    fix: NAME_CLIENTS,
                }));
            }
        }
        Ok(exclusions)
    }
}
