//! The kernel's table of TCP sockets.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;

use netlink_packet_core::{NLM_F_ACK, Parseable};
use netlink_packet_sock_diag::inet::{
    ExtensionFlags, InetRequest, InetResponseHeader, SocketId, StateFlags,
};
use netlink_packet_sock_diag::{
    AF_INET, AF_INET6, IPPROTO_TCP, SockDiagDestroy, SockDiagMessage, TCP_LISTEN,
};
use netlink_sys::protocols::NETLINK_SOCK_DIAG;

use super::netlink::{self, Netlink};

const ANY_COOKIE: [u8; 8] = [0xff; 8];

/// An address at which something on this host accepts connections to `port`, loopback for choice.
pub fn listener(port: u16) -> io::Result<Option<SocketAddr>> {
    let listeners = |loopback: IpAddr| {
        let nobody = SocketAddr::new(loopback, 0);
        let query = SockDiagMessage::InetRequest(request(nobody, nobody, StateFlags::LISTEN));
        netlink::dump(NETLINK_SOCK_DIAG, query, |payload| {
            let id = InetResponseHeader::parse(payload).ok()?.socket_id;
            let ip = if id.source_address.is_unspecified() { loopback } else { id.source_address };
            (id.source_port == port).then_some(SocketAddr::new(ip, port))
        })
    };
    let v4 = listeners(Ipv4Addr::LOCALHOST.into())?;
    // IPv6 may be switched off.
    let v6 = listeners(Ipv6Addr::LOCALHOST.into()).unwrap_or_default();
    Ok(v4.into_iter().chain(v6).min_by_key(|address| !address.ip().is_loopback()))
}

/// Resets the connection with these ends. `NotFound` if there is none.
pub fn reset(local: SocketAddr, peer: SocketAddr) -> io::Result<()> {
    // The kernel takes the listener for a connection that is gone, so the socket is looked up
    // first, and then named by its cookie.
    let (mut netlink, mut query) =
        (Netlink::open(NETLINK_SOCK_DIAG, 0)?, request(local, peer, StateFlags::all()));
    let mut found = None;
    netlink.request(NLM_F_ACK, SockDiagMessage::InetRequest(query.clone()), |_, payload| {
        found = InetResponseHeader::parse(payload).ok()
    })?;
    let connection = found.filter(|socket| socket.state != TCP_LISTEN);
    query.socket_id.cookie = connection.ok_or(io::ErrorKind::NotFound)?.socket_id.cookie;
    netlink.request(NLM_F_ACK, SockDiagDestroy::new(SockDiagMessage::InetRequest(query)), |_, _| {})
}

fn request(local: SocketAddr, peer: SocketAddr, states: StateFlags) -> InetRequest {
    InetRequest {
        family: if local.is_ipv4() { AF_INET } else { AF_INET6 },
        protocol: IPPROTO_TCP,
        extensions: ExtensionFlags::empty(),
        states,
        socket_id: SocketId {
            source_port: local.port(),
            destination_port: peer.port(),
            source_address: local.ip(),
            destination_address: peer.ip(),
            interface_id: 0,
            cookie: ANY_COOKIE,
        },
    }
}

/// The segments that the kernel has sent again on a connection.
#[allow(unsafe_code, reason = "a socket option that no crate in use wraps")]
pub fn retransmissions(socket: &impl AsRawFd) -> Option<u32> {
    let mut len = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: the structure is all integers, and the kernel writes at most `len` bytes of it.
    unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let result = libc::getsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_INFO,
            (&raw mut info).cast(),
            &mut len,
        );
        (result == 0).then_some(info.tcpi_total_retrans)
    }
}

/// How long the kernel lets a connection be idle before it probes the peer.
pub fn keepalive_seconds() -> Option<u64> {
    let setting = std::fs::read_to_string("/proc/sys/net/ipv4/tcp_keepalive_time").ok()?;
    setting.trim().parse().ok().filter(|&seconds| seconds > 0)
}
