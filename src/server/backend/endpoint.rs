//! Where memcached is, and where it is served.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::str::FromStr;

/// A memcached to connect to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(path) = text.strip_prefix("unix:").or(text.contains('/').then_some(text)) {
            return Ok(Self::Unix(path.into()));
        }
        let resolved = text.strip_prefix("tcp:").unwrap_or(text).to_socket_addrs();
        // Debian's memcached listens on 127.0.0.1 but not always on ::1.
        let address = resolved.ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
        address.map(Self::Tcp).ok_or_else(|| {
            "give HOST:PORT with a host that resolves, or the path of a Unix socket".into()
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

/// An address and transport on which requests are taken. The address may be a wildcard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub udp: bool,
}

impl Endpoint {
    /// Whether traffic for `address` comes here.
    pub fn covers(&self, address: SocketAddr) -> bool {
        let own = self.address;
        own.port() == address.port()
            && own.is_ipv4() == address.is_ipv4()
            && (own.ip().is_unspecified() || own.ip() == address.ip())
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", if self.udp { "udp" } else { "tcp" }, self.address)
    }
}
