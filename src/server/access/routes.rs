//! Finds the parts of a subnet that the kernel does not treat as plain neighbours on its link.
//!
//! The prefixes of routes and rules cut a subnet into parts, within each of which all addresses are
//! routed alike. So it is enough to ask the kernel about one address of each part.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use ipnet::IpNet;
use netlink_packet_core::NLM_F_DUMP;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::MIN_MTU;
use crate::server::host::netlink::{Netlink, Request};
use crate::server::host::process::thread_cpu_time;
use crate::server::host::route::{self, Flow, Rule, UDP, is_link_local};
use crate::server::xdp::Filter;

/// Any port will do, since a rule that looks at ports closes the fast path anyway.
const CLIENT_PORT: u16 = 49152;
/// After a listing of all routes, the next waits this many times as long as that one took.
const PAUSE_FACTOR: u32 = 20;

/// Follows the routes that lie inside some subnets. All routes are listed only when the subnets
/// change or notifications are lost, since there may be a million.
pub struct Routes {
    queries: Netlink,
    changes: Netlink,
    subnets: Vec<IpNet>,
    /// Those of deleted routes stay until the next listing, and only cost a needless question.
    prefixes: BTreeSet<IpNet>,
    is_complete: bool,
    has_deleted: bool,
    next_listing: Instant,
}

impl Routes {
    pub fn watch() -> io::Result<Self> {
        let groups = [libc::RTNLGRP_IPV4_ROUTE, libc::RTNLGRP_IPV6_ROUTE];
        Ok(Self {
            queries: Netlink::open(NETLINK_ROUTE, 0)?,
            changes: Netlink::subscribe(NETLINK_ROUTE, &groups)?
                .ok_or(io::ErrorKind::Unsupported)?,
            subnets: Vec::new(),
            prefixes: BTreeSet::new(),
            is_complete: false,
            has_deleted: false,
            next_listing: Instant::now(),
        })
    }

    /// Each part of `subnets` with one of its addresses. `None` if the routes inside them are too
    /// many, or are not known at the moment.
    pub fn parts(&mut self, subnets: &[IpNet], rules: &[Rule]) -> Option<Vec<(IpNet, IpAddr)>> {
        self.update(subnets);
        let of_rules = rules.iter().flat_map(|rule| rule.prefixes).flatten();
        let mut prefixes = self.prefixes.clone();
        prefixes.extend(of_rules.filter(|prefix| is_inside(prefix, subnets)));
        if !self.is_complete || prefixes.len() > Filter::MAX_ENTRIES {
            return None;
        }
        prefixes.extend(subnets);
        Some(prefixes.iter().filter_map(|&part| Some((part, sample(part, &prefixes)?))).collect())
    }

    /// What the kernel would do otherwise than take a datagram from `client` on `interface`, and
    /// send the whole reply straight back.
    pub fn detour(
        &mut self,
        interface: u32,
        local: SocketAddr,
        client: IpAddr,
    ) -> Option<&'static str> {
        let flow = Flow { protocol: UDP, local, peer: (client, CLIENT_PORT).into() };
        match flow.route(&mut self.queries, interface) {
            None => Some("a route or rule discards or encapsulates replies"),
            Some(route) if route.interface != interface || route.gateway.is_some() => {
                Some("a route or rule sends replies by a gateway or another interface")
            }
            Some(route) if route.mtu.is_some_and(|mtu| mtu < MIN_MTU) => {
                Some("a route's MTU is too small for full replies")
            }
            Some(_) if !flow.is_delivered(&mut self.queries, interface) => Some(
                "requests are refused by a rule, by rp_filter, or while the address is tentative",
            ),
            Some(_) => None,
        }
    }

    fn update(&mut self, subnets: &[IpNet]) {
        let has_lost = self.changes.drain(|kind, payload| {
            let was_inside = note(&mut self.prefixes, subnets, payload);
            self.has_deleted |= was_inside && kind == libc::RTM_DELROUTE;
        });
        let may_have_shrunk = self.has_deleted && self.prefixes.len() > Filter::MAX_ENTRIES / 2;
        if has_lost || self.subnets != subnets {
            (self.is_complete, self.subnets) = (false, subnets.to_vec());
        }
        if (!self.is_complete || may_have_shrunk) && Instant::now() >= self.next_listing {
            let started = thread_cpu_time();
            self.is_complete = self.list().is_ok();
            self.next_listing = Instant::now() + PAUSE_FACTOR * (thread_cpu_time() - started);
        }
    }

    fn list(&mut self) -> io::Result<()> {
        (self.prefixes, self.has_deleted) = (BTreeSet::new(), false);
        let listing = Request::new(libc::RTM_GETROUTE, &[0; route::HEADER_LEN]);
        Netlink::open(NETLINK_ROUTE, 0)?.request(NLM_F_DUMP, listing, |_, payload| {
            note(&mut self.prefixes, &self.subnets, payload);
        })
    }
}

/// Returns whether the route is inside the subnets, and adds its prefix unless there are too many.
fn note(prefixes: &mut BTreeSet<IpNet>, subnets: &[IpNet], route: &[u8]) -> bool {
    let [destination, _] = route::prefixes(route);
    let inside = destination.filter(|prefix| is_inside(prefix, subnets));
    if prefixes.len() <= Filter::MAX_ENTRIES {
        prefixes.extend(inside);
    }
    inside.is_some()
}

/// Link-local prefixes are left out, since nearly all of them belong to other links.
fn is_inside(prefix: &IpNet, subnets: &[IpNet]) -> bool {
    !is_link_local(prefix.addr()) && subnets.iter().any(|subnet| subnet.contains(prefix))
}

/// An address of `part` that is in none of the longer `prefixes`, if they leave any.
fn sample(part: IpNet, prefixes: &BTreeSet<IpNet>) -> Option<IpAddr> {
    if !prefixes.iter().any(|other| *other != part && part.contains(other)) {
        return Some(part.network());
    }
    let halves = part.subnets(part.prefix_len() + 1).ok()?;
    halves.filter(|half| !prefixes.contains(half)).find_map(|half| sample(half, prefixes))
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_sample_is_an_address_whose_longest_prefix_is_its_part() {
        let mut random = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
        let address = |last: u8| IpAddr::from([10, 0, 0, last]);
        for _ in 0..300 {
            let prefixes: BTreeSet<IpNet> = (0..12)
                .map(|_| (address(random.random_range(0..16)), random.random_range(28..=32)))
                .map(|(ip, len)| IpNet::new_assert(ip, len).trunc())
                .collect();
            let longest = |ip: IpAddr| {
                prefixes.iter().filter(|net| net.contains(&ip)).max_by_key(|net| net.prefix_len())
            };
            for part in &prefixes {
                let first = (0..16).map(address).find(|&ip| longest(ip) == Some(part));
                assert_eq!(sample(*part, &prefixes), first, "{part} among {prefixes:?}");
            }
        }
    }
}
