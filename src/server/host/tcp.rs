//! The kernel's table of TCP sockets.

use std::io;
use std::net::{IpAddr, SocketAddr};

use super::netlink::{ACKNOWLEDGE, DUMP, Netlink};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const SOCK_DESTROY: u16 = 21;
const LISTENING: u32 = 1 << 10;

/// An address at which something on this host accepts connections to `port`, loopback for choice.
pub fn listener(port: u16) -> io::Result<Option<SocketAddr>> {
    let mut found = Vec::new();
    for loopback in [IpAddr::from([127, 0, 0, 1]), IpAddr::from(1_u128.to_be_bytes())] {
        let request =
            request(SocketAddr::new(loopback, 0), SocketAddr::new(loopback, 0), LISTENING);
        let dumped = Netlink::open(libc::NETLINK_SOCK_DIAG, 0)?.request(
            SOCK_DIAG_BY_FAMILY,
            DUMP,
            &request,
            |_, body| {
                // struct inet_diag_msg: four bytes, two ports, then the local address.
                let Some(&[_, _, _, _, high, low, _, _, address @ ..]) = body.first_chunk::<24>()
                else {
                    return;
                };
                let [a, b, c, d, ..] = address;
                let ip = if loopback.is_ipv4() {
                    IpAddr::from([a, b, c, d])
                } else {
                    IpAddr::from(address)
                };
                if u16::from_be_bytes([high, low]) == port {
                    found.push(SocketAddr::new(
                        if ip.is_unspecified() { loopback } else { ip },
                        port,
                    ));
                }
            },
        );
        if loopback.is_ipv4() {
            dumped?;
        }
    }
    Ok(found.into_iter().min_by_key(|address| !address.ip().is_loopback()))
}

/// Resets the connection with these ends.
pub fn reset(local: SocketAddr, peer: SocketAddr) -> io::Result<()> {
    Netlink::open(libc::NETLINK_SOCK_DIAG, 0)?.request(
        SOCK_DESTROY,
        ACKNOWLEDGE,
        &request(local, peer, u32::MAX),
        |_, _| {},
    )
}

/// A `struct inet_diag_req_v2`, for any interface and cookie.
fn request(local: SocketAddr, peer: SocketAddr, states: u32) -> Vec<u8> {
    let address = |end: SocketAddr| match end.ip() {
        IpAddr::V4(ip) => (u128::from(ip.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(ip) => ip.octets(),
    };
    let family = if local.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
    let start = [family as u8, libc::IPPROTO_TCP as u8, 0, 0];
    let ports = [local.port().to_be_bytes(), peer.port().to_be_bytes()].concat();
    [
        &start[..],
        &states.to_ne_bytes(),
        &ports,
        &address(local),
        &address(peer),
        &[0; 4],
        &[0xff; 8],
    ]
    .concat()
}
