//! Makes connections to memcached, and keeps track of which are the appliance's own.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use socket2::{SockAddr, Socket, TcpKeepalive, Type};

use super::Address;

/// Told when a source port becomes one of ours and when it stops being so.
type Exempt = Box<dyn Fn(u16, bool) + Send + Sync>;

pub struct Connector {
    address: Address,
    /// For a memcached on this host, whose port is steered to the relay.
    exempt: Option<Exempt>,
    /// The source port of each open connection; 0 for a Unix socket.
    own: Mutex<Vec<u16>>,
}

/// A non-blocking socket that may still be connecting.
pub struct Connection {
    pub socket: Socket,
    port: u16,
    connector: Arc<Connector>,
}

impl Connector {
    pub fn new(address: Address, exempt: Option<Exempt>) -> Arc<Self> {
        Arc::new(Self { address, exempt, own: Mutex::default() })
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn own_ports(&self) -> MutexGuard<'_, Vec<u16>> {
        self.own.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn connect(self: &Arc<Self>) -> io::Result<Connection> {
        let target = match &self.address {
            Address::Tcp(address) => SockAddr::from(*address),
            Address::Unix(path) => SockAddr::unix(path)?,
        };
        let socket = Socket::new(target.domain(), Type::STREAM.nonblocking(), None)?;
        if let Address::Tcp(address) = self.address {
            socket.set_tcp_nodelay(true)?;
            // A memcached that hangs is waited for; a host that vanishes is not.
            let second = Duration::from_secs(1);
            socket
                .set_tcp_keepalive(&TcpKeepalive::new().with_time(second).with_interval(second))?;
            socket.set_tcp_user_timeout(self.exempt.is_none().then_some(10 * second))?;
            // The port must be known, and exempt, before the first packet leaves.
            let mut source: SocketAddr = address;
            source.set_port(0);
            if self.exempt.is_none() {
                source.set_ip(if address.is_ipv4() { [0; 4].into() } else { [0; 16].into() });
            }
            socket.bind(&source.into())?;
        }
        let port = socket.local_addr()?.as_socket().map_or(0, |local| local.port());
        self.own_ports().push(port);
        self.exempt.iter().for_each(|exempt| exempt(port, true));
        let connection = Connection { socket, port, connector: self.clone() };
        match connection.socket.connect(&target) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => Ok(connection),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.connector.exempt.iter().for_each(|exempt| exempt(self.port, false));
        let mut own = self.connector.own_ports();
        if let Some(at) = own.iter().position(|&port| port == self.port) {
            own.swap_remove(at);
        }
    }
}
