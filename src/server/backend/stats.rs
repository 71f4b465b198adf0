//! Reads memcached's `stats` replies.

use std::collections::HashSet;
use std::net::SocketAddr;

use super::Endpoint;

/// The names and values of one reply, in its order.
#[derive(Debug, Default)]
pub struct Stats(Vec<(String, String)>);

impl Stats {
    pub fn parse(reply: &[u8]) -> Self {
        let text = String::from_utf8_lossy(reply);
        let pairs = text.lines().filter_map(|line| line.strip_prefix("STAT ")?.split_once(' '));
        Self(pairs.map(|(name, value)| (name.into(), value.into())).collect())
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    pub fn count(&self, name: &str) -> Option<u64> {
        self.text(name)?.parse().ok()
    }

    pub fn number(&self, name: &str) -> Option<i64> {
        self.text(name)?.parse().ok()
    }
}

/// A connection as memcached sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ServerConnection {
    pub descriptor: u32,
    /// memcached's end and the client's; `None` on a Unix socket.
    pub ends: Option<(SocketAddr, SocketAddr)>,
    pub activity: Activity,
    /// It waits for input, and has no whole command left to run.
    pub is_at_rest: bool,
}

/// What a connection was doing, from the least disturbed by a reset to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Activity {
    /// It has sent no command for a second or more.
    Idle,
    BetweenCommands,
    /// A value or a reply is under way.
    Transferring,
    /// It was running a command, as the one that asked always is.
    Running,
}

impl ServerConnection {
    /// What tells it from the others for as long as it lasts.
    pub fn id(&self) -> (u32, Option<(SocketAddr, SocketAddr)>) {
        (self.descriptor, self.ends)
    }
}

/// From `stats conns`.
#[derive(Clone, Debug, Default)]
pub struct Sockets {
    pub endpoints: Vec<Endpoint>,
    pub peers: Vec<ServerConnection>,
}

impl Sockets {
    /// From `stats conns` and `stats settings`. `None` if it is worth asking again: memcached reads
    /// a busy UDP socket's state without a lock, and may then give only a client's address for it.
    pub fn of(conns: &Stats, settings: &Stats) -> Option<Self> {
        let (mut sockets, mut udp_readings) = (Self::default(), Vec::new());
        // Each socket's lines come together, and their names are its descriptor and a field.
        let lines: Vec<(&str, &str, &str)> = (conns.0.iter())
            .filter_map(|(name, value)| {
                name.split_once(':').map(|(fd, field)| (fd, field, &**value))
            })
            .collect();
        for lines in lines.chunk_by(|one, next| one.0 == next.0) {
            let field = |name: &str| lines.iter().find(|line| line.1 == name).map(|line| line.2);
            let (descriptor, Some(address)) = (lines[0].0, field("addr")) else { continue };
            // A socket at rest reports only its own address.
            let own = endpoint(field("listen_addr").unwrap_or(address));
            if field("UDP").is_some() {
                udp_readings.push([endpoint(address), own]);
            } else if field("state") == Some("conn_listening") {
                sockets.endpoints.extend(own);
            } else {
                sockets.peers.push(ServerConnection {
                    descriptor: descriptor.parse().unwrap_or(0),
                    ends: own.zip(endpoint(address)).map(|(own, peer)| (own.address, peer.address)),
                    activity: match (field("state"), field("secs_since_last_cmd")) {
                        (Some("conn_parse_cmd"), _) => Activity::Running,
                        // memcached counts ticks of its clock, so 1 may be no time at all.
                        (Some("conn_new_cmd" | "conn_waiting" | "conn_read"), Some("0" | "1")) => {
                            Activity::BetweenCommands
                        }
                        (Some("conn_new_cmd" | "conn_waiting" | "conn_read"), _) => Activity::Idle,
                        _ => Activity::Transferring,
                    },
                    is_at_rest: match (field("state"), field("secs_since_last_cmd")) {
                        (Some("conn_waiting" | "conn_read"), _) => true,
                        // This is also the state of one that has yielded in the middle of a batch.
                        (Some("conn_new_cmd"), seconds) => !matches!(seconds, Some("0" | "1")),
                        _ => false,
                    },
                });
            }
        }
        // A connection that memcached is still setting up reads as a listener on its own address.
        let listeners = sockets.endpoints.clone();
        sockets
            .endpoints
            .retain(|own| !listeners.iter().any(|other| other != own && other.covers(own.address)));
        let udp_port = settings.number("udpport").and_then(|port| u16::try_from(port).ok());
        let udp_endpoints = udp_readings.into_iter().map(|reading| {
            reading.into_iter().flatten().find(|own| sockets.may_have_udp(own, udp_port))
        });
        sockets.endpoints.extend(udp_endpoints.collect::<Option<Vec<_>>>()?);
        sockets.endpoints.sort();
        sockets.endpoints.dedup();
        Some(sockets)
    }

    /// memcached binds UDP to the addresses that it binds TCP to, with `-U` or the port in `-l`.
    fn may_have_udp(&self, Endpoint { address, udp }: &Endpoint, udp_port: Option<u16>) -> bool {
        let has_udp_port = udp_port.is_none_or(|port| port == address.port());
        let is_beside = |tcp: &Endpoint| {
            tcp.address == *address || (tcp.address.ip() == address.ip() && has_udp_port)
        };
        *udp && self.endpoints.iter().any(is_beside)
    }

    /// The peers that are not among the connections with these ends.
    pub fn foreign(
        &self,
        own_ends: &[Option<SocketAddr>],
        known_foreign: &[ServerConnection],
    ) -> Vec<ServerConnection> {
        let own: HashSet<&SocketAddr> = own_ends.iter().flatten().collect();
        let is_own =
            |peer: &ServerConnection| peer.ends.is_some_and(|(_, client)| own.contains(&client));
        let mut foreign: Vec<ServerConnection> =
            self.peers.iter().copied().filter(|peer| !is_own(peer)).collect();
        if foreign.len() == self.peers.len() {
            // A Unix socket or a NAT hides the ends, so ours can only be counted: the one that
            // asked, and then the newest.
            let known: HashSet<_> = known_foreign.iter().map(ServerConnection::id).collect();
            foreign.sort_by_cached_key(|peer| {
                (!known.contains(&peer.id()), peer.activity == Activity::Running, peer.descriptor)
            });
            foreign.truncate(foreign.len().saturating_sub(own_ends.len()));
        }
        foreign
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
    fn a_client_on_another_host_is_foreign_even_from_one_of_our_ports() {
        let peer = |fd, client| {
            format!("STAT {fd}:addr tcp:{client}\r\nSTAT {fd}:listen_addr tcp:127.0.0.1:11211\r\n")
        };
        let conns = peer(7, "127.0.0.1:4000") + &peer(8, "192.0.2.1:4000");
        let sockets = Sockets::of(&Stats::parse(conns.as_bytes()), &Stats::default()).unwrap();
        let foreign = sockets.foreign(&["127.0.0.1:4000".parse().ok()], &[]);
        assert!(matches!(foreign[..], [ServerConnection { descriptor: 8, .. }]));
    }

    #[test]
    fn a_connection_that_is_being_set_up_is_not_taken_for_a_listener() {
        let listener = |fd, own| format!("STAT {fd}:addr {own}\nSTAT {fd}:state conn_listening\n");
        let conns = listener(3, "tcp:0.0.0.0:11211")
            + &listener(4, "tcp:127.0.0.1:11212")
            + &listener(9, "tcp:127.0.0.1:11211");
        let sockets = Sockets::of(&Stats::parse(conns.as_bytes()), &Stats::default()).unwrap();
        let found: Vec<String> = sockets.endpoints.iter().map(ToString::to_string).collect();
        assert_eq!(found, ["tcp:0.0.0.0:11211", "tcp:127.0.0.1:11212"]);
    }

    #[test]
    fn a_clients_address_is_never_taken_for_memcacheds_own() {
        let udp_endpoint = |addr: &str, listen_addr: Option<&str>| {
            let mut conns = format!(
                "STAT 3:addr tcp:192.0.2.2:11211\nSTAT 3:state conn_listening\nSTAT 4:UDP UDP\nSTAT 4:addr {addr}\n"
            );
            conns.extend(listen_addr.map(|own| format!("STAT 4:listen_addr {own}\n")));
            let sockets =
                Sockets::of(&Stats::parse(conns.as_bytes()), &Stats::parse(b"STAT udpport 9\n"))?;
            sockets.endpoints.iter().find(|endpoint| endpoint.udp).map(ToString::to_string)
        };
        let (client, leftover) = ("udp:192.0.2.1:50405", Some("tcp:192.0.2.2:11211"));
        for own in ["udp:192.0.2.2:9", "udp:192.0.2.2:11211"] {
            for (addr, listen_addr) in [(own, None), (own, leftover), (client, Some(own))] {
                assert_eq!(udp_endpoint(addr, listen_addr).as_deref(), Some(own));
            }
        }
        for client in [client, "udp:192.0.2.2:50405", "udp:192.0.2.1:9"] {
            assert_eq!([None, leftover].map(|own| udp_endpoint(client, own)), [None, None]);
        }
    }
}
