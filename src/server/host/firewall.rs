//! Which kinds of firewall rule stand between the wire and a local socket.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::process::Command;

use netlink_packet_core::NLM_F_DUMP;
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::netlink::{Netlink, Request, attribute};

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

/// What a chain can do to a client's packets, or to the replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    FiltersInput,
    /// NAT on the way in. NAT on the way out never sees a reply, since it only looks at the first
    /// packet of a flow.
    Translates,
    FiltersOutput,
    /// Filters output, and has a packet routed again if it changes the packet's mark.
    Reroutes,
}

struct Chain {
    effect: Effect,
    drops_by_default: bool,
    rules: BTreeSet<Vec<u8>>,
}

/// The base chains that have an effect, by family, table and name.
#[derive(Default)]
struct Ruleset(BTreeMap<(u8, String, String), Chain>);

/// Follows nftables by its notifications, which keep coming after privileges are dropped.
pub struct Firewall {
    /// `None` once notifications have been lost, until it can be read again.
    ruleset: Option<Ruleset>,
    changes: Option<Netlink>,
    /// Legacy iptables sends no notifications, so this is as it was at the start.
    legacy: Vec<(Effect, String)>,
}

impl Firewall {
    pub fn watch() -> io::Result<Self> {
        let changes = Netlink::subscribe(NETLINK_NETFILTER, &[libc::NFNLGRP_NFTABLES as u32])?;
        let ruleset = match changes.as_ref().map(|_| Ruleset::read()).transpose() {
            Err(error) if error.kind() == ErrorKind::Interrupted => None,
            read => Some(read?.unwrap_or_default()),
        };
        Ok(Self { ruleset, changes, legacy: legacy_rules() })
    }

    /// Becomes readable when there is something for [`Firewall::update`] to do.
    pub fn notifications(&self) -> Option<BorrowedFd<'_>> {
        self.changes.as_ref().map(AsFd::as_fd)
    }

    /// Catches up with the kernel, and returns whether anything at all has changed in nftables.
    pub fn update(&mut self) -> bool {
        let Some(changes) = &mut self.changes else { return false };
        let mut has_changed = false;
        let has_lost = changes.drain(|kind, body| {
            has_changed = true;
            self.ruleset.iter_mut().for_each(|ruleset| ruleset.apply(kind, body));
        });
        if has_lost || self.ruleset.is_none() {
            self.ruleset = Ruleset::read().ok();
        }
        has_changed || has_lost
    }

    /// Names a chain that may have this effect, if there is one.
    pub fn rules(&self, effect: Effect) -> Option<String> {
        let Some(Ruleset(chains)) = &self.ruleset else {
            return Some("a ruleset that changed too fast to follow".into());
        };
        let found = chains.iter().find(|(_, chain)| {
            chain.effect == effect && (chain.drops_by_default || !chain.rules.is_empty())
        });
        let legacy = || self.legacy.iter().find(|(own, _)| *own == effect);
        found
            .map(|((_, table, name), _)| format!("nftables table {table:?}, chain {name:?}"))
            .or_else(|| legacy().map(|(_, table)| format!("legacy iptables, table {table:?}")))
    }
}

/// What a base chain of this family, hook and type can do.
fn effect(family: i32, hook: i32, kind: &str) -> Option<Effect> {
    let is_inbound = match (family, hook) {
        (libc::NFPROTO_ARP, _) | (_, libc::NF_INET_FORWARD) => return None,
        // The netdev family numbers its egress hook as the others do input.
        (libc::NFPROTO_NETDEV, _) => hook == libc::NF_NETDEV_INGRESS,
        _ => matches!(hook, libc::NF_INET_PRE_ROUTING | libc::NF_INET_LOCAL_IN | INET_INGRESS_HOOK),
    };
    match (kind, is_inbound) {
        ("nat", _) => is_inbound.then_some(Effect::Translates),
        ("route", _) => Some(Effect::Reroutes),
        (_, true) => Some(Effect::FiltersInput),
        (_, false) => Some(Effect::FiltersOutput),
    }
}

impl Ruleset {
    fn read() -> io::Result<Self> {
        let (mut ruleset, mut netlink) = (Self::default(), Netlink::open(NETLINK_NETFILTER, 0)?);
        for kind in [libc::NFT_MSG_GETCHAIN, libc::NFT_MSG_GETRULE] {
            let listing = Request::new(NFTABLES | kind as u16, &[0; NFGENMSG_LEN]);
            match netlink.request(NLM_F_DUMP, listing, |kind, body| ruleset.apply(kind, body)) {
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
                if let Some(effect) =
                    hook.and_then(|hook| effect(family.into(), hook, &text(CHAIN_TYPE)))
                {
                    let empty = Chain { effect, drops_by_default: false, rules: BTreeSet::new() };
                    let chain = self.0.entry(chain_named_by(CHAIN_NAME)).or_insert(empty);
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

/// The effects of legacy iptables, each with its table's name.
fn legacy_rules() -> Vec<(Effect, String)> {
    let mut found = Vec::new();
    for (file, tool) in
        [("ip_tables_names", "iptables-legacy-save"), ("ip6_tables_names", "ip6tables-legacy-save")]
    {
        let tables =
            std::fs::read_to_string(format!("/proc/thread-self/net/{file}")).unwrap_or_default();
        for table in tables.lines() {
            let output = Command::new(tool).args(["-t", table]).output().ok();
            let saved = output.filter(|output| output.status.success());
            let saved = saved.as_ref().map(|output| String::from_utf8_lossy(&output.stdout));
            let effects = legacy_effects(table, saved.as_deref());
            found.extend(effects.into_iter().map(|effect| (effect, table.to_owned())));
        }
    }
    found
}

/// `saved` is what `iptables-save` prints. A table that cannot be listed counts as full of rules.
fn legacy_effects(table: &str, saved: Option<&str>) -> Vec<Effect> {
    let chains = [
        ("PREROUTING", libc::NF_INET_PRE_ROUTING),
        ("INPUT", libc::NF_INET_LOCAL_IN),
        ("OUTPUT", libc::NF_INET_LOCAL_OUT),
        ("POSTROUTING", libc::NF_INET_POST_ROUTING),
    ];
    let in_use = chains.into_iter().filter(|(chain, _)| {
        let starts = [format!("-A {chain} "), format!(":{chain} DROP")];
        let acts = |line: &str| starts.iter().any(|start| line.starts_with(start));
        saved.is_none_or(|saved| saved.lines().any(acts))
    });
    let effects = in_use.filter_map(|(chain, hook)| {
        let kind = if (table, chain) == ("mangle", "OUTPUT") { "route" } else { table };
        effect(libc::NFPROTO_IPV4, hook, kind)
    });
    effects.collect()
}

#[cfg(test)]
mod tests {
    use super::Effect::*;
    use super::*;

    #[test]
    fn a_legacy_table_has_the_effects_of_its_chains_that_are_in_use() {
        for (table, saved, expected) in [
            ("filter", ":INPUT ACCEPT [0:0]\n:FORWARD DROP [0:0]\n-A INPUT_x -j DROP", &[][..]),
            ("filter", ":INPUT DROP [0:0]\n-A OUTPUT -j REJECT", &[FiltersInput, FiltersOutput]),
            ("nat", "-A OUTPUT -j DOCKER\n-A POSTROUTING -j MASQUERADE", &[]),
            ("nat", "-A PREROUTING -j REDIRECT", &[Translates]),
            ("mangle", "-A OUTPUT -j MARK --set-mark 1", &[Reroutes]),
        ] {
            assert_eq!(legacy_effects(table, Some(saved)), expected, "{saved}");
        }
        assert!(legacy_effects("nat", None).contains(&Translates));
    }
}
