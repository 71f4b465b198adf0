//! Which traffic the kernel's IPsec policies may apply to.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};

use ipnet::IpNet;
use netlink_packet_core::NLM_F_DUMP;
use netlink_sys::protocols::NETLINK_XFRM;

use super::netlink::{self, Netlink, Request, attribute, number};

// Numbers and layouts from linux/xfrm.h.
const GROUP_EXPIRE: u32 = 2;
const GROUP_POLICY: u32 = 4;
const NEW_POLICY: u16 = 0x13;
const DELETE_POLICY: u16 = 0x14;
const GET_POLICY: u16 = 0x15;
const UPDATE_POLICY: u16 = 0x19;
const POLICY_EXPIRED: u16 = 0x1b;
const FLUSH_POLICIES: u16 = 0x1d;
const GET_DEFAULT: u16 = 0x28;
const ATTRIBUTE_POLICY: u16 = 7;
const ATTRIBUTE_POLICY_TYPE: u16 = 16;
const ATTRIBUTE_INTERFACE_ID: u16 = 31;
/// The sizes of `xfrm_userpolicy_info` and `xfrm_userpolicy_id`, and two offsets in the first.
const INFO_LEN: usize = 168;
const ID_LEN: usize = 64;
const INDEX_AT: usize = 156;
const DIRECTION_AT: usize = 160;
const DIRECTION_IN: u8 = 0;
const DIRECTION_OUT: u8 = 1;
const DEFAULT_BLOCK: u8 = 1;

/// One end of the traffic that a policy selects.
#[derive(Clone, Copy, Debug)]
struct End {
    network: IpNet,
    port: u16,
    port_mask: u16,
}

impl End {
    fn covers(&self, address: SocketAddr) -> bool {
        self.network.contains(&address.ip()) && (address.port() ^ self.port) & self.port_mask == 0
    }
}

#[derive(Clone, Copy, Debug)]
struct Policy {
    local: End,
    remote: End,
    /// Zero stands for all.
    protocol: u8,
    /// Main policies and sub-policies are flushed separately.
    kind: u8,
}

impl Policy {
    /// `None` for a policy that cannot apply to our sockets on an ordinary interface: one for
    /// forwarded packets, for another socket, or for an xfrm interface.
    fn parse(payload: &[u8]) -> Option<Self> {
        let (info, attributes) = payload.split_first_chunk::<INFO_LEN>()?;
        let short = |at: usize| [info[at], info[at + 1]];
        let family = u16::from_ne_bytes(short(40)) as u8;
        let end = |address: usize, port: usize, prefix: usize| {
            Some(End {
                network: IpNet::new(netlink::ip(family, &info[address..])?, info[prefix]).ok()?,
                port: u16::from_be_bytes(short(port)),
                port_mask: u16::from_be_bytes(short(port + 2)),
            })
        };
        let (destination, source) = (end(0, 32, 42)?, end(16, 36, 43)?);
        let (local, remote) = match info[DIRECTION_AT] {
            DIRECTION_IN => (destination, source),
            DIRECTION_OUT => (source, destination),
            _ => return None,
        };
        let policy = Self { local, remote, protocol: info[44], kind: policy_type(attributes) };
        attribute(attributes, ATTRIBUTE_INTERFACE_ID).is_none().then_some(policy)
    }
}

fn policy_type(attributes: &[u8]) -> u8 {
    attribute(attributes, ATTRIBUTE_POLICY_TYPE).and_then(<[u8]>::first).copied().unwrap_or(0)
}

/// The policies at one moment.
#[derive(Clone, Debug, Default)]
pub struct Policies {
    by_index: BTreeMap<u32, Policy>,
    /// Traffic that no policy selects is dropped, in at least one direction.
    pub blocks_by_default: bool,
}

impl Policies {
    /// Whether IPsec may have a say in either direction of this flow.
    pub fn cover(&self, protocol: u8, local: SocketAddr, peer: SocketAddr) -> bool {
        self.blocks_by_default || self.remote_ends(protocol, local).any(|end| end.covers(peer))
    }

    /// The networks for which a policy selects some of the traffic to or from `local`.
    pub fn peers(&self, protocol: u8, local: SocketAddr) -> impl Iterator<Item = IpNet> {
        self.remote_ends(protocol, local).map(|end| end.network.trunc())
    }

    fn remote_ends(&self, protocol: u8, local: SocketAddr) -> impl Iterator<Item = End> {
        let selects = move |policy: &&Policy| {
            [0, protocol].contains(&policy.protocol) && policy.local.covers(local)
        };
        self.by_index.values().filter(selects).map(|policy| policy.remote)
    }

    fn read() -> io::Result<Self> {
        let (mut policies, mut netlink) = (Self::default(), Netlink::open(NETLINK_XFRM, 0)?);
        let listing = Request::new(GET_POLICY, &[]);
        netlink.request(NLM_F_DUMP, listing, |kind, payload| _ = policies.apply(kind, payload))?;
        match netlink.ask(Request::new(GET_DEFAULT, &[0; 4])) {
            // Kernels before 5.15 have no default policies.
            Err(error) if error.kind() == ErrorKind::InvalidInput => {}
            answer => _ = policies.apply(GET_DEFAULT, &answer?),
        }
        Ok(policies)
    }

    /// Returns whether the message was about policies.
    fn apply(&mut self, kind: u16, payload: &[u8]) -> bool {
        let index = |info: &[u8]| number(info.get(INDEX_AT..)?);
        let mut remove = |info: Option<&[u8]>| self.by_index.remove(&info.and_then(index)?);
        match kind {
            NEW_POLICY | UPDATE_POLICY => {
                self.by_index.extend(index(payload).zip(Policy::parse(payload)))
            }
            DELETE_POLICY => {
                remove(payload.get(ID_LEN..).and_then(|rest| attribute(rest, ATTRIBUTE_POLICY)));
            }
            // Only a hard expiry removes the policy.
            POLICY_EXPIRED if matches!(payload.get(INFO_LEN), Some(1..)) => {
                remove(Some(payload));
            }
            FLUSH_POLICIES => self.by_index.retain(|_, policy| policy.kind != policy_type(payload)),
            GET_DEFAULT => {
                self.blocks_by_default =
                    matches!(payload, [DEFAULT_BLOCK, ..] | [_, _, DEFAULT_BLOCK, ..])
            }
            _ => return false,
        }
        true
    }
}

/// Follows the policies by their notifications, which keep coming after privileges are dropped.
pub struct Ipsec {
    policies: Option<Policies>,
    changes: Option<Netlink>,
}

impl Ipsec {
    pub fn watch() -> io::Result<Self> {
        let changes = Netlink::subscribe(NETLINK_XFRM, &[GROUP_POLICY, GROUP_EXPIRE])?;
        let policies = if changes.is_some() { Policies::read()? } else { Policies::default() };
        Ok(Self { policies: Some(policies), changes })
    }

    /// Becomes readable when there is something for [`Ipsec::update`] to do.
    pub fn notifications(&self) -> Option<BorrowedFd<'_>> {
        self.changes.as_ref().map(AsFd::as_fd)
    }

    /// Catches up with the kernel, and returns whether any policy has changed.
    pub fn update(&mut self) -> bool {
        let Some(changes) = &mut self.changes else { return false };
        let mut has_changed = false;
        let has_lost = changes.drain(|kind, payload| {
            has_changed |= self.policies.as_mut().is_some_and(|known| known.apply(kind, payload));
        });
        if has_lost || self.policies.is_none() {
            self.policies = Policies::read().ok();
            return has_lost || self.policies.is_some();
        }
        has_changed
    }

    /// `None` if notifications were lost, and there is no privilege left to list the policies.
    pub fn policies(&self) -> Option<&Policies> {
        self.policies.as_ref()
    }
}
