//! Decides whether a worker may send a TCP connection's segments itself, and with which Ethernet
//! header. The kernel is asked each time, and the answer holds until the host changes.
//!
//! A grant holds one lock from its first question to its last, and the watch takes that lock to
//! revoke. So a change that a grant has missed is always acted on after the grant, and revokes it.

mod watch;

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use netlink_sys::protocols::NETLINK_ROUTE;

use super::host::firewall::{Effect, Firewall};
use super::host::interface::{Interface, Kind, VlanTag};
use super::host::ipsec::Policies;
use super::host::neighbour;
use super::host::netlink::Netlink;
use super::host::route::{Flow, Rule, TCP, is_link_local};
use super::host::topology::{Topology, tags_along};
pub use watch::HostWatch;

/// Leave to send one connection's segments straight from a NIC.
#[derive(Clone, Debug)]
pub struct Permit {
    pub source_mac: [u8; 6],
    pub next_hop_mac: [u8; 6],
    /// Outermost first.
    pub tags: Vec<VlanTag>,
    is_valid: Arc<AtomicBool>,
}

impl Permit {
    #[inline]
    pub fn is_valid(&self) -> bool {
        self.is_valid.load(Acquire)
    }
}

pub struct Permits {
    state: Mutex<State>,
    revocations: AtomicU64,
}

struct State {
    netlink: Netlink,
    /// `None` while the host is changing or cannot be known. Nothing is granted then.
    host: Option<Host>,
    /// By interface and address. Each goes with the kernel's entry, which bounds their number.
    next_hops: HashMap<(u32, IpAddr), NextHop>,
    /// The interfaces that any permit's frames would have passed.
    in_use: HashSet<u32>,
}

/// What a grant needs to know, and the kernel would be slow to tell or would not tell a worker.
struct Host {
    interfaces: Vec<Interface>,
    policies: Policies,
    hidden_rules: Vec<Rule>,
}

/// Kept between grants, since asking for a neighbour can wait for any change of a link to end.
struct NextHop {
    mac: [u8; 6],
    /// For each bridge that has been asked, the port that leads to `mac`.
    bridge_ports: HashMap<u32, u32>,
    is_valid: Arc<AtomicBool>,
}

impl Drop for NextHop {
    fn drop(&mut self) {
        self.is_valid.store(false, Release);
    }
}

impl Permits {
    /// Takes privileges. The watch needs none, and must be run on a thread of its own.
    pub fn open() -> Result<(Arc<Self>, HostWatch)> {
        let netlink = Netlink::open(NETLINK_ROUTE, 0).context("cannot open a netlink socket")?;
        let state =
            State { netlink, host: None, next_hops: HashMap::new(), in_use: HashSet::new() };
        let permits = Arc::new(Self { state: state.into(), revocations: 0.into() });
        let watch = HostWatch::new(permits.clone())
            .context("cannot follow the host's routes, firewall and IPsec policies; run as root")?;
        Ok((permits, watch))
    }

    /// `None` unless the kernel would send this connection's segments as they are, and by the NIC
    /// whose index is `device`.
    pub fn grant(&self, device: u32, local: SocketAddr, peer: SocketAddr) -> Option<Permit> {
        let [local, peer] = [local, peer].map(|end| (end.ip().to_canonical(), end.port()).into());
        let flow = Flow { protocol: TCP, local, peer };
        let State { netlink, host, next_hops, in_use } = &mut *self.state();
        let host = host.as_ref()?;
        if [local, peer].iter().any(|end: &SocketAddr| is_link_local(end.ip()))
            || host.policies.cover(TCP, local, peer)
            || host.hidden_rules.iter().any(|rule| rule.may_apply(TCP, peer.ip()))
        {
            return None;
        }
        let route = flow.route(netlink, 0)?;
        let topology = Topology(&host.interfaces);
        let interface = topology.get(route.interface)?;
        let path = topology.path(interface, device)?;
        if path.iter().any(|step| !step.is_up) || path[1..].iter().any(|step| step.kind.is_opaque())
        {
            return None;
        }
        let ip = route.gateway.unwrap_or(peer.ip());
        let next_hop = match next_hops.entry((interface.index, ip)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(NextHop {
                mac: neighbour::mac(netlink, interface.index, ip)?,
                bridge_ports: HashMap::new(),
                is_valid: Arc::new(true.into()),
            }),
        };
        for (lower, upper) in path.iter().zip(&path[1..]) {
            if matches!(upper.kind, Kind::Bridge { .. })
                && next_hop.bridge_port(netlink, upper.index)? != lower.index
            {
                return None;
            }
        }
        in_use.extend(path.iter().map(|step| step.index));
        Some(Permit {
            source_mac: interface.mac?,
            next_hop_mac: next_hop.mac,
            tags: tags_along(&path),
            is_valid: next_hop.is_valid.clone(),
        })
    }

    /// Counts up after any permit has been revoked.
    #[inline]
    pub fn revocations(&self) -> u64 {
        // Whoever sees the new count must also see the permits as invalid.
        self.revocations.load(Acquire)
    }

    /// Lets `change` remove next hops, which revokes their permits, and returns whether it did.
    fn revoke(&self, change: impl FnOnce(&mut State)) -> bool {
        let mut state = self.state();
        let before = state.next_hops.len();
        change(&mut state);
        let has_revoked = state.next_hops.len() < before;
        if has_revoked {
            self.revocations.fetch_add(1, Release);
        }
        has_revoked
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The routing rules that select by something that a route lookup from here does not have.
pub fn hidden_rules(firewall: &Firewall) -> io::Result<Vec<Rule>> {
    // With this setting a connection keeps the mark that its SYN was given on the way in.
    let inherits_marks = || {
        let setting = std::fs::read_to_string("/proc/sys/net/ipv4/tcp_fwmark_accept");
        setting.is_ok_and(|setting| setting.trim() != "0")
    };
    let has_marks = || firewall.rules(Effect::Reroutes).is_some() || inherits_marks();
    let mut rules = Rule::all()?;
    rules.retain(|rule| rule.by_user || rule.by_mark && has_marks());
    Ok(rules)
}

impl NextHop {
    fn bridge_port(&mut self, netlink: &mut Netlink, bridge: u32) -> Option<u32> {
        Some(match self.bridge_ports.entry(bridge) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => *new.insert(neighbour::bridge_port(netlink, bridge, self.mac)?),
        })
    }
}
