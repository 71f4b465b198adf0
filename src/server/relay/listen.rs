//! The relay's listening sockets.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use anyhow::{Context, Result};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use crate::server::backend::Endpoint;
use crate::server::host::tcp;

const BACKLOG: i32 = 4096;
const UDP_BUFFER: usize = 4 << 20;

/// One thread's socket for each endpoint.
pub struct Listeners(Vec<(Endpoint, Socket)>);

impl Listeners {
    /// Opens a set for each of `threads`. The kernel spreads an endpoint's traffic over the sets.
    ///
    /// A TCP port of `memcached`'s own must stay free for its restarts; the listener gets
    /// another, and its connections by steering. A UDP port can be shared, and has to be, since
    /// replies must come from it.
    pub fn open(
        endpoints: &[Endpoint],
        memcached: &[Endpoint],
        threads: usize,
    ) -> Result<Vec<Self>> {
        let mut sets: Vec<Self> = (0..threads).map(|_| Self(Vec::new())).collect();
        for &endpoint in endpoints {
            let mut address = endpoint.address;
            let is_taken = |own: &Endpoint| !own.udp && own.address.port() == address.port();
            if !endpoint.udp && memcached.iter().any(is_taken) {
                let loopback: IpAddr = if address.is_ipv4() {
                    [127, 0, 0, 1].into()
                } else {
                    Ipv6Addr::LOCALHOST.into()
                };
                address = SocketAddr::new(loopback, 0);
            }
            for set in &mut sets {
                let socket = bind(&mut address, endpoint.udp);
                let fix = "give --listen an address of this host and a port that is free";
                set.0.push((
                    endpoint,
                    socket.with_context(|| format!("cannot serve {endpoint}; {fix}"))?,
                ));
            }
        }
        Ok(sets)
    }

    pub fn iter(&self) -> impl Iterator<Item = &(Endpoint, Socket)> {
        self.0.iter()
    }

    pub fn get(&self, index: usize) -> &(Endpoint, Socket) {
        &self.0[index]
    }

    /// False for a connection that was made to a listener's stand-in port, past any firewall rule
    /// for memcached's.
    pub fn serves(&self, local: SocketAddr) -> bool {
        self.iter().any(|(endpoint, _)| !endpoint.udp && endpoint.covers(local))
    }
}

/// Leaves the port that was bound in `address`.
fn bind(address: &mut SocketAddr, udp: bool) -> io::Result<Socket> {
    let kind = if udp { Type::DGRAM } else { Type::STREAM };
    let socket = Socket::new(Domain::for_address(*address), kind.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
        // ::1 is missing where IPv6 is switched off, yet memcached listens on [::] there. It also
        // keeps listening on a floating address that has left this host.
        socket.set_freebind_v6(true)?;
    } else {
        socket.set_freebind_v4(true)?;
    }
    socket.bind(&(*address).into())?;
    address.set_port(socket.local_addr()?.as_socket().map_or(0, |bound| bound.port()));
    if udp {
        match address {
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        // Without the privilege the system's limits apply, as they do to memcached.
        setsockopt(&socket, sockopt::RcvBufForce, &UDP_BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &UDP_BUFFER))?;
        setsockopt(&socket, sockopt::SndBufForce, &UDP_BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &UDP_BUFFER))?;
    } else {
        tcp::configure(&socket)?;
        socket.listen(BACKLOG)?;
    }
    Ok(socket)
}
