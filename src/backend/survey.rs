//! Reads memcached's `stats` replies.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::Endpoint;
use crate::protocol::Dialect;

/// memcached's clock starts this many seconds before its uptime does.
const CLOCK_HEAD_START: i64 = 60;

/// The names and values of one reply.
#[derive(Debug, Default)]
pub struct Stats(BTreeMap<String, String>);

impl Stats {
    pub fn parse(reply: &[u8]) -> Self {
        let text = String::from_utf8_lossy(reply);
        let pairs = text.lines().filter_map(|line| line.strip_prefix("STAT ")?.split_once(' '));
        Self(pairs.map(|(name, value)| (name.into(), value.into())).collect())
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn number(&self, name: &str) -> Option<i64> {
        self.text(name)?.parse().ok()
    }
}

/// What the appliance must know of how memcached is set up.
#[derive(Clone, Debug)]
pub struct Settings {
    pub version: String,
    pub dialect: Dialect,
    pub unix_time: i64,
    /// Seconds until a delayed `flush_all` that is still to strike.
    pub flush_in: Option<u64>,
}

impl Settings {
    /// From `stats` and `stats settings`; or why this memcached cannot be fronted, and the mend.
    pub fn of(general: &Stats, settings: &Stats) -> Result<Self, &'static str> {
        let is_on = |name: &str| settings.text(name).is_some_and(|value| value != "no");
        if is_on("ssl_enabled") {
            return Err("it has TLS on, and writes inside TLS cannot be seen; run it without -Z");
        } else if is_on("auth_enabled_sasl") || is_on("auth_enabled_ascii") {
            return Err(super::probe::NEEDS_AUTHENTICATION);
        } else if is_on("proxy_enabled") {
            return Err(
                "it is a proxy for other servers; run xdp-cache beside each of those instead",
            );
        }
        let item_size_max =
            settings.number("item_size_max").and_then(|size| u32::try_from(size).ok());
        let item_size_max = item_size_max
            .ok_or("it does not report its settings; point --backend at memcached itself")?;
        let clock = general.number("uptime").unwrap_or(0).saturating_add(CLOCK_HEAD_START);
        let ahead = settings.number("oldest").unwrap_or(0).saturating_sub(clock);
        Ok(Self {
            version: general.text("version").unwrap_or("?").escape_default().to_string(),
            dialect: Dialect {
                item_size_max: item_size_max as usize,
                speaks_binary: settings.text("binding_protocol") != Some("ascii"),
            },
            unix_time: general.number("time").map_or(0, |time| time.clamp(0, u32::MAX.into())),
            flush_in: u32::try_from(ahead).ok().map(|seconds| u64::from(seconds) + 1),
        })
    }
}

/// A connection as memcached sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    pub descriptor: u32,
    /// memcached's end and the client's; `None` on a Unix socket.
    pub ends: Option<(SocketAddr, SocketAddr)>,
    /// It was running a command, as the one that asked always is.
    pub busy: bool,
}

impl Peer {
    pub fn is_among(&self, others: &[Self]) -> bool {
        others.iter().any(|other| (other.descriptor, other.ends) == (self.descriptor, self.ends))
    }
}

/// From `stats conns`.
#[derive(Clone, Debug, Default)]
pub struct Sockets {
    pub endpoints: Vec<Endpoint>,
    pub peers: Vec<Peer>,
}

impl Sockets {
    pub fn of(conns: &Stats) -> Self {
        let mut sockets = Self::default();
        for (descriptor, address) in
            conns.0.iter().filter_map(|(name, value)| Some((name.strip_suffix(":addr")?, value)))
        {
            let field = |name: &str| conns.text(&format!("{descriptor}:{name}"));
            // A socket at rest reports only its own address.
            let own = endpoint(field("listen_addr").unwrap_or(address));
            if field("state") == Some("conn_listening") || field("UDP").is_some() {
                sockets
                    .endpoints
                    .extend(own.map(|own| Endpoint { udp: field("UDP").is_some(), ..own }));
            } else {
                sockets.peers.push(Peer {
                    descriptor: descriptor.parse().unwrap_or(0),
                    ends: own.zip(endpoint(address)).map(|(own, peer)| (own.address, peer.address)),
                    busy: field("state") == Some("conn_parse_cmd"),
                });
            }
        }
        sockets.endpoints.sort();
        sockets.endpoints.dedup();
        sockets
    }

    /// The peers that are not among the connections with these ends.
    pub fn strangers(
        &self,
        own_ends: &[Option<SocketAddr>],
        known_strangers: &[Peer],
    ) -> Vec<Peer> {
        let is_own =
            |peer: &Peer| peer.ends.is_some_and(|(_, client)| own_ends.contains(&Some(client)));
        let mut strangers: Vec<Peer> =
            self.peers.iter().copied().filter(|peer| !is_own(peer)).collect();
        if strangers.len() == self.peers.len() {
            // A Unix socket or a NAT hides the ends, so ours can only be counted: the one that
            // asked, and then the newest.
            strangers
                .sort_by_key(|peer| (!peer.is_among(known_strangers), peer.busy, peer.descriptor));
            strangers.truncate(strangers.len().saturating_sub(own_ends.len()));
        }
        strangers
    }
}

fn endpoint(text: &str) -> Option<Endpoint> {
    let (protocol, address) = text.split_once(':')?;
    Some(Endpoint { address: address.parse().ok()?, udp: protocol.starts_with("udp") })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_on_another_host_is_a_stranger_even_from_one_of_our_ports() {
        let peer = |fd, client| {
            format!("STAT {fd}:addr tcp:{client}\r\nSTAT {fd}:listen_addr tcp:127.0.0.1:11211\r\n")
        };
        let sockets = Sockets::of(&Stats::parse(
            (peer(7, "127.0.0.1:4000") + &peer(8, "192.0.2.1:4000")).as_bytes(),
        ));
        let strangers = sockets.strangers(&["127.0.0.1:4000".parse().ok()], &[]);
        assert!(matches!(strangers[..], [Peer { descriptor: 8, .. }]));
    }
}
