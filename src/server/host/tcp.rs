//! The kernel's TCP sockets.

use std::io;
use std::mem::offset_of;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use netlink_packet_core::{NLM_F_ACK, Parseable};
use netlink_packet_sock_diag::inet::{
    ExtensionFlags, InetRequest, InetResponseHeader, SocketId, StateFlags,
};
use netlink_packet_sock_diag::{
    AF_INET, AF_INET6, IPPROTO_TCP, SockDiagDestroy, SockDiagMessage, TCP_LISTEN,
};
use netlink_sys::protocols::NETLINK_SOCK_DIAG;
use socket2::Socket;

use super::netlink::{self, Netlink};
use super::socket_option;

/// With megabytes queued in the kernel, a slow reader would seem to have stalled.
const MAX_UNSENT: u32 = 128 << 10;
// From linux/inet_diag.h and linux/tcp.h.
const RESPONSE_HEADER: usize = 72;
const INET_DIAG_INFO: u16 = 2;
const HAS_TIMESTAMPS: u8 = 1;
const HAS_SACK: u8 = 2;
const HAS_ECN: u8 = 8;
const HAS_MICROSECOND_TIMESTAMPS: u8 = 64;
/// As much of `struct tcp_info` as is read.
const INFO_WORDS: usize = offset_of!(libc::tcp_info, tcpi_notsent_bytes) / 4 + 1;
const ANY_COOKIE: [u8; 8] = [0xff; 8];

/// The addresses at which something listens for connections to `port`. Loopback stands for a wildcard.
pub fn listeners(port: u16) -> io::Result<Vec<SocketAddr>> {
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
    Ok([v4, v6].concat())
}

/// Resets the connection with these ends. `NotFound` if there is none.
pub fn reset(local: SocketAddr, peer: SocketAddr) -> io::Result<()> {
    let mut diagnostics = Diagnostics::open()?;
    let cookie = diagnostics.find(local, peer)?.cookie;
    diagnostics.destroy(local, peer, cookie)
}

/// Asks the kernel about other processes' connections.
pub struct Diagnostics(Netlink);

/// A connection's socket.
pub struct Found {
    /// What tells it from any earlier or later socket with the same ends.
    pub cookie: [u8; 8],
    /// The bytes that its owner has yet to read.
    pub unread: u32,
    pub info: Info,
}

impl Diagnostics {
    pub fn open() -> io::Result<Self> {
        Netlink::open(NETLINK_SOCK_DIAG, 0).map(Self)
    }

    /// `NotFound` if there is no such connection.
    pub fn find(&mut self, local: SocketAddr, peer: SocketAddr) -> io::Result<Found> {
        let query = InetRequest {
            extensions: ExtensionFlags::INFO,
            ..request(local, peer, StateFlags::all())
        };
        let mut found = None;
        self.0.request(NLM_F_ACK, SockDiagMessage::InetRequest(query), |_, payload| {
            // The kernel takes the listener for a connection that is gone.
            let header =
                InetResponseHeader::parse(payload).ok().filter(|own| own.state != TCP_LISTEN);
            let attributes = payload.get(RESPONSE_HEADER..).unwrap_or_default();
            let (words, _) =
                netlink::attribute(attributes, INET_DIAG_INFO).unwrap_or_default().as_chunks();
            let words =
                std::array::from_fn(|at| words.get(at).copied().map_or(0, u32::from_ne_bytes));
            found = header.map(|own| Found {
                cookie: own.socket_id.cookie,
                unread: own.recv_queue,
                info: Info::of(words),
            });
        })?;
        found.ok_or(io::ErrorKind::NotFound.into())
    }

    /// Ends a connection with a reset. It takes `CAP_NET_ADMIN`.
    pub fn destroy(
        &mut self,
        local: SocketAddr,
        peer: SocketAddr,
        cookie: [u8; 8],
    ) -> io::Result<()> {
        let mut query = request(local, peer, StateFlags::all());
        query.socket_id.cookie = cookie;
        self.0.request(
            NLM_F_ACK,
            SockDiagDestroy::new(SockDiagMessage::InetRequest(query)),
            |_, _| {},
        )
    }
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

/// Sets the options that a client's socket has. One that a listener accepts inherits them.
pub fn configure(socket: &Socket) -> io::Result<()> {
    socket.set_reuse_address(true)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_keepalive(true)?;
    socket.set_tcp_notsent_lowat(MAX_UNSENT)
}

/// A part of the kernel's `struct tcp_info`.
pub struct Info {
    pub state: u8,
    pub has_timestamps: bool,
    pub has_microsecond_timestamps: bool,
    pub has_sack: bool,
    pub has_ecn: bool,
    pub snd_scale: u8,
    pub rcv_scale: u8,
    pub snd_mss: u32,
    pub rtt_us: u32,
    /// The segments that the kernel has sent again.
    pub retransmissions: u32,
    /// Whether the peer has acknowledged all that was written.
    pub is_drained: bool,
}

pub fn info(socket: &Socket) -> io::Result<Info> {
    socket_option::get(socket, libc::IPPROTO_TCP, libc::TCP_INFO).map(Info::of)
}

impl Info {
    fn of(words: [u32; INFO_WORDS]) -> Self {
        let word = |offset: usize| words[offset / 4];
        let ([state, ..], [_, options, scales, _]) =
            (words[0].to_ne_bytes(), words[1].to_ne_bytes());
        Self {
            state,
            has_timestamps: options & HAS_TIMESTAMPS != 0,
            has_microsecond_timestamps: options & HAS_MICROSECOND_TIMESTAMPS != 0,
            has_sack: options & HAS_SACK != 0,
            has_ecn: options & HAS_ECN != 0,
            // C puts the first of two bit fields in the low bits, on a little-endian processor.
            snd_scale: if cfg!(target_endian = "little") { scales & 15 } else { scales >> 4 },
            rcv_scale: if cfg!(target_endian = "little") { scales >> 4 } else { scales & 15 },
            snd_mss: word(offset_of!(libc::tcp_info, tcpi_snd_mss)),
            rtt_us: word(offset_of!(libc::tcp_info, tcpi_rtt)),
            retransmissions: word(offset_of!(libc::tcp_info, tcpi_total_retrans)),
            is_drained: word(offset_of!(libc::tcp_info, tcpi_unacked)) == 0
                && word(offset_of!(libc::tcp_info, tcpi_notsent_bytes)) == 0,
        }
    }
}
