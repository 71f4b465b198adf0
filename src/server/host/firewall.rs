//! Whether any firewall rule stands between the wire and a local socket.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::process::Command;

use netlink_packet_core::{NLM_F_DUMP, NetlinkSerializable};
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::netlink::{Netlink, attribute};

const NFTABLES: u16 = (libc::NFNL_SUBSYS_NFTABLES as u16) << 8;
/// The header of each message, which starts with its family.
const NFGENMSG_LEN: usize = 4;
// Attribute numbers from linux/netfilter/nf_tables.h.
const TABLE: u16 = 1;
const CHAIN_NAME: u16 = 3;
const CHAIN_HOOK: u16 = 4;
const CHAIN_POLICY: u16 = 5;
const CHAIN_TYPE: u16 = 7;
const HOOK_NUMBER: u16 = 1;
const RULE_CHAIN: u16 = 2;
const RULE_HANDLE: u16 = 3;
const INET_INGRESS_HOOK: i32 = 5;

/// Asks for every nftables object of one kind, in all families.
struct Listing(i32);

impl NetlinkSerializable for Listing {
    fn message_type(&self) -> u16 {
        NFTABLES | self.0 as u16
    }

    fn buffer_len(&self) -> usize {
        NFGENMSG_LEN
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.fill(0);
    }
}

/// A chain on the way in.
#[derive(Default)]
struct Chain {
    drops_by_default: bool,
    rules: BTreeSet<Vec<u8>>,
}

/// The inbound chains, by family, table and name.
#[derive(Default)]
struct Ruleset(BTreeMap<(u8, String, String), Chain>);

/// Follows nftables by its notifications, which keep coming after privileges are dropped.
pub struct Firewall {
    ruleset: Ruleset,
    changes: Option<Netlink>,
    has_legacy_rules: bool,
    lost_track: bool,
}

impl Firewall {
    pub fn watch() -> io::Result<Self> {
        let changes = match Netlink::open(NETLINK_NETFILTER, 1 << (libc::NFNLGRP_NFTABLES - 1)) {
            Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => None,
            opened => Some(opened?),
        };
        let (ruleset, lost_track) = match changes.as_ref().map(|_| Ruleset::read()).transpose() {
            Err(error) if error.kind() == ErrorKind::Interrupted => (Ruleset::default(), true),
            read => (read?.unwrap_or_default(), false),
        };
        Ok(Self { ruleset, changes, has_legacy_rules: has_legacy_rules(), lost_track })
    }

    /// Names what filters inbound packets now, if anything does.
    pub fn input_rules(&mut self) -> Option<String> {
        while let Some(changes) = &mut self.changes {
            match changes.receive(|kind, body| self.ruleset.apply(kind, body)) {
                Ok(_) => {}
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => self.lost_track = true,
                Err(_) => break,
            }
        }
        if self.lost_track {
            let Ok(ruleset) = Ruleset::read() else {
                return Some("a ruleset that changed too fast to follow".into());
            };
            (self.ruleset, self.lost_track) = (ruleset, false);
        }
        let mut chains = self.ruleset.0.iter();
        let filtering = chains.find(|(_, chain)| chain.drops_by_default || !chain.rules.is_empty());
        let legacy = self.has_legacy_rules.then(|| "legacy iptables".into());
        filtering
            .map(|((_, table, name), _)| format!("nftables table {table:?}, chain {name:?}"))
            .or(legacy)
    }
}

impl Ruleset {
    fn read() -> io::Result<Self> {
        let (mut ruleset, mut netlink) = (Self::default(), Netlink::open(NETLINK_NETFILTER, 0)?);
        for kind in [libc::NFT_MSG_GETCHAIN, libc::NFT_MSG_GETRULE] {
            match netlink.request(NLM_F_DUMP, Listing(kind), |kind, body| ruleset.apply(kind, body))
            {
                // A kernel without nftables.
                Err(error) if error.kind() == ErrorKind::InvalidInput => break,
                result => result?,
            }
        }
        Ok(ruleset)
    }

    fn apply(&mut self, kind: u16, body: &[u8]) {
        let Some((&[family, ..], attributes)) = body.split_first_chunk::<NFGENMSG_LEN>() else {
            return;
        };
        let text = |wanted: u16| {
            let bytes = attribute(attributes, wanted).unwrap_or_default();
            String::from_utf8_lossy(bytes).trim_end_matches('\0').to_owned()
        };
        let number = |value: Option<&[u8]>| Some(i32::from_be_bytes(*value?.first_chunk()?));
        let chain_named_by = |name: u16| (family, text(TABLE), text(name));
        match i32::from(kind ^ NFTABLES) {
            libc::NFT_MSG_NEWCHAIN => {
                let hook = number(
                    attribute(attributes, CHAIN_HOOK).and_then(|hook| attribute(hook, HOOK_NUMBER)),
                );
                let inbound = matches!(
                    hook,
                    Some(libc::NF_INET_PRE_ROUTING | libc::NF_INET_LOCAL_IN | INET_INGRESS_HOOK)
                );
                // The netdev family numbers its egress hook as the others do input.
                let egress = i32::from(family) == libc::NFPROTO_NETDEV && hook != Some(0);
                if inbound
                    && !egress
                    && i32::from(family) != libc::NFPROTO_ARP
                    && text(CHAIN_TYPE) == "filter"
                {
                    let chain = self.0.entry(chain_named_by(CHAIN_NAME)).or_default();
                    chain.drops_by_default =
                        number(attribute(attributes, CHAIN_POLICY)) == Some(libc::NF_DROP);
                }
            }
            libc::NFT_MSG_DELCHAIN => drop(self.0.remove(&chain_named_by(CHAIN_NAME))),
            libc::NFT_MSG_DELTABLE => {
                self.0.retain(|(own, table, _), _| (*own, table) != (family, &text(TABLE)))
            }
            change @ (libc::NFT_MSG_NEWRULE | libc::NFT_MSG_DELRULE) => {
                let handle = attribute(attributes, RULE_HANDLE).unwrap_or_default();
                if let Some(chain) = self.0.get_mut(&chain_named_by(RULE_CHAIN)) {
                    match change {
                        libc::NFT_MSG_NEWRULE => chain.rules.insert(handle.into()),
                        _ => chain.rules.remove(handle),
                    };
                }
            }
            _ => {}
        }
    }
}

/// Tables that are loaded but cannot be listed count as rules.
fn has_legacy_rules() -> bool {
    let filters = |line: &str| {
        line.starts_with("-A INPUT")
            || line.starts_with("-A PREROUTING")
            || line.starts_with(":INPUT DROP")
    };
    [("ip_tables_names", "iptables-legacy-save"), ("ip6_tables_names", "ip6tables-legacy-save")]
        .iter()
        .any(|(file, tool)| {
            let tables = std::fs::read_to_string(format!("/proc/thread-self/net/{file}"))
                .unwrap_or_default();
            tables.lines().filter(|&table| table != "nat").any(|table| {
                match Command::new(tool).args(["-t", table]).output() {
                    Ok(output) if output.status.success() => {
                        String::from_utf8_lossy(&output.stdout).lines().any(filters)
                    }
                    _ => true,
                }
            })
        })
}
