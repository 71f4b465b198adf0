//! Hears of the host's changes, and revokes the permits that they may affect.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use netlink_sys::protocols::NETLINK_ROUTE;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};

use super::{Host, Permits, State, hidden_rules};
use crate::server::host::firewall::Firewall;
use crate::server::host::interface::Interface;
use crate::server::host::ipsec::Ipsec;
use crate::server::host::neighbour;
use crate::server::host::netlink::{Netlink, number};
use crate::server::host::route;
use crate::server::host::route::is_link_local;

const RTNLGRP_NEXTHOP: u32 = 32;
const GROUPS: [u32; 9] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV6_RULE,
    RTNLGRP_NEXTHOP,
];
/// How long nothing is granted after a change. The kernel announces some changes just before it
/// makes them, and a stream of changes must not keep this thread listing interfaces.
const SETTLING_TIME: Duration = Duration::from_millis(20);
/// The longest wait for a change. The watchdog tells by the rounds that the thread is not stuck.
const ROUND_MILLISECONDS: u16 = 1000;

pub struct HostWatch {
    permits: Arc<Permits>,
    routing: Netlink,
    firewall: Firewall,
    ipsec: Ipsec,
}

/// What a batch of notifications comes to.
#[derive(Default)]
struct Changes {
    affect_all: bool,
    links: BTreeSet<u32>,
    /// A deleted neighbour has no MAC address here.
    neighbours: Vec<neighbour::Entry>,
}

impl HostWatch {
    pub(super) fn new(permits: Arc<Permits>) -> io::Result<Self> {
        let watch = Self {
            permits,
            routing: Netlink::subscribe(NETLINK_ROUTE, &GROUPS)?
                .ok_or(io::ErrorKind::Unsupported)?,
            firewall: Firewall::watch()?,
            ipsec: Ipsec::watch()?,
        };
        watch.permits.state().host = watch.read_host();
        Ok(watch)
    }

    /// Calls `on_round` at least once a second, and `on_revocation` each time that
    /// [`Permits::revocations`] has counted up. It ends only on a failure, or once the last other
    /// owner of the permits has gone.
    pub fn run(mut self, on_round: impl Fn(), on_revocation: impl Fn()) -> Result<()> {
        let permits = self.permits.clone();
        let revoke = |change: &dyn Fn(&mut State)| {
            if permits.revoke(change) {
                on_revocation();
            }
        };
        while Arc::strong_count(&permits) > 2 {
            on_round();
            if permits.state().host.is_none() {
                std::thread::sleep(SETTLING_TIME);
                // No permit is valid, and what is read next covers all that has happened so far.
                self.changes();
                let host = self.read_host();
                permits.state().host = host;
                continue;
            }
            self.wait().inspect_err(|_| revoke(&suspend))?;
            let Changes { affect_all, links, neighbours } = self.changes();
            if affect_all {
                revoke(&suspend);
                continue;
            }
            revoke(&|state| neighbours.iter().for_each(|entry| update_neighbour(state, entry)));
            for index in links {
                // A bridge describes its ports in a form of its own, so the link is asked for.
                match Interface::get(index) {
                    Ok(link) => revoke(&|state| update_link(state, index, link.as_ref())),
                    Err(_) => revoke(&suspend),
                }
            }
        }
        Ok(())
    }

    fn wait(&self) -> nix::Result<()> {
        let sockets =
            [Some(self.routing.as_fd()), self.firewall.notifications(), self.ipsec.notifications()];
        let mut sockets: Vec<PollFd<'_>> =
            sockets.into_iter().flatten().map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        match poll(&mut sockets, ROUND_MILLISECONDS) {
            Ok(_) | Err(Errno::EINTR) => Ok(()),
            Err(error) => Err(error),
        }
    }

    fn changes(&mut self) -> Changes {
        let mut changes = Changes::default();
        let has_lost = self.routing.drain(|kind, payload| changes.add(kind, payload));
        changes.affect_all |= has_lost | self.firewall.update() | self.ipsec.update();
        changes
    }

    fn read_host(&self) -> Option<Host> {
        let policies = self.ipsec.policies()?.clone();
        let interfaces = Interface::all().ok()?;
        Some(Host { interfaces, policies, hidden_rules: hidden_rules(&self.firewall).ok()? })
    }
}

impl Changes {
    /// Every new veth brings link-local addresses and routes, which no permit depends on.
    fn add(&mut self, kind: u16, payload: &[u8]) {
        match kind {
            libc::RTM_NEWLINK | libc::RTM_DELLINK => {
                self.links.extend(payload.get(4..).and_then(number))
            }
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
                self.neighbours.extend(neighbour::Entry::parse(payload).map(|mut entry| {
                    entry.mac.take_if(|_| kind == libc::RTM_DELNEIGH && entry.ip.is_some());
                    entry
                }))
            }
            // The kernel asks for the help of an ARP daemon.
            libc::RTM_GETNEIGH => {}
            libc::RTM_NEWADDR | libc::RTM_DELADDR => {
                self.affect_all |= payload.get(3) != Some(&libc::RT_SCOPE_LINK)
            }
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
                let [destination, _] = route::prefixes(payload);
                self.affect_all |= !destination.is_some_and(|net| {
                    is_link_local(net.addr()) || net.addr().is_multicast() && net.prefix_len() >= 4
                });
            }
            _ => self.affect_all = true,
        }
    }
}

/// Revokes every permit, and grants none until the host has been read again.
fn suspend(state: &mut State) {
    state.host = None;
    state.next_hops.clear();
    state.in_use.clear();
}

fn update_neighbour(state: &mut State, entry: &neighbour::Entry) {
    let Some(key) = entry.ip.map(|ip| (entry.interface, ip)) else {
        // A bridge has learnt, moved or forgotten this MAC address.
        return state
            .next_hops
            .retain(|_, known| known.bridge_ports.is_empty() || Some(known.mac) != entry.mac);
    };
    if state.next_hops.get(&key).is_some_and(|known| Some(known.mac) != entry.mac) {
        state.next_hops.remove(&key);
    }
}

/// `link` is `None` if it has been removed.
fn update_link(state: &mut State, index: u32, link: Option<&Interface>) {
    let Some(Host { interfaces, .. }) = &mut state.host else { return };
    let place = interfaces.iter().position(|known| known.index == index);
    let known = place.map(|place| interfaces.swap_remove(place));
    interfaces.extend(link.cloned());
    let settings = |link: &Interface| Interface { missed: 0, xdp_program: None, ..link.clone() };
    if state.in_use.contains(&index) && known.as_ref().map(settings) != link.map(settings) {
        suspend(state);
    }
}
