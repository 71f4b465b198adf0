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
    /// Whether `--accept-later-memcached` was given.
    pub(super) accepts_later: bool,
    /// Our end of each open connection; `None` on a Unix socket.
    own: Mutex<Vec<Option<SocketAddr>>>,
}

/// A non-blocking socket that may still be connecting.
pub struct Connection {
    pub socket: Socket,
    end: Option<SocketAddr>,
    pub(super) connector: Arc<Connector>,
}

impl Connector {
    pub fn new(address: Address, exempt: Option<Exempt>, accepts_later: bool) -> Arc<Self> {
        Arc::new(Self { address, exempt, accepts_later, own: Mutex::default() })
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn own_ends(&self) -> MutexGuard<'_, Vec<Option<SocketAddr>>> {
        self.own.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn connect(self: &Arc<Self>) -> io::Result<Connection> {
        let target = match &self.address {
            Address::Tcp(address) => SockAddr::from(*address),
            Address::Unix(path) => SockAddr::unix(path)?,
        };
        let socket = Socket::new(target.domain(), Type::STREAM.nonblocking(), None)?;
        if let Address::Tcp(_) = self.address {
            socket.set_tcp_nodelay(true)?;
            // A memcached that hangs is waited for; a host that vanishes is not.
            let second = Duration::from_secs(1);
            socket
                .set_tcp_keepalive(&TcpKeepalive::new().with_time(second).with_interval(second))?;
            socket.set_tcp_user_timeout(self.exempt.is_none().then_some(10 * second))?;
        }
        if let (Address::Tcp(address), Some(_)) = (&self.address, &self.exempt) {
            // The port must be known, and exempt, before the first packet leaves.
            let mut source = *address;
            source.set_port(0);
            socket.bind(&source.into())?;
        }
        let mut connection =
            Connection { end: socket.local_addr()?.as_socket(), socket, connector: self.clone() };
        connection.set_exempt(true);
        let connecting = connection.socket.connect(&target);
        if self.exempt.is_none() {
            connection.end = connection.socket.local_addr().ok().and_then(|end| end.as_socket());
        }
        self.own_ends().push(connection.end);
        match connecting {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => Ok(connection),
        }
    }
}

impl Connection {
    fn set_exempt(&self, is_own: bool) {
        if let Some((exempt, end)) = self.connector.exempt.as_ref().zip(self.end) {
            exempt(end.port(), is_own);
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.set_exempt(false);
        let mut own = self.connector.own_ends();
        if let Some(at) = own.iter().position(|&end| end == self.end) {
            own.swap_remove(at);
        }
    }
}
