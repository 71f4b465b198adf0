//! A blocking connection for asking memcached about itself.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::SockAddr;

use super::{Connection, Connector, Settings, Sockets, Stats};

const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_REPLY: usize = 32 << 20;
const CONNS_ATTEMPTS: usize = 100;

pub(super) const NEEDS_AUTHENTICATION: &str =
    "it requires authentication, which cached replies would skip; run it without -Y and -S";

#[derive(Debug, thiserror::Error)]
pub enum ProbeError {
    /// It may come back.
    #[error(transparent)]
    Unreachable(#[from] io::Error),
    #[error("{0}")]
    Unsafe(&'static str),
}

pub struct Probe {
    connection: Connection,
    /// `stats settings`, as [`Probe::settings`] read it. memcached's ports last as long as it does.
    settings: Stats,
}

impl Probe {
    pub fn connect(connector: &Arc<Connector>) -> io::Result<Self> {
        let connection = connector.connect()?;
        connection.socket.set_nonblocking(false)?;
        connection.socket.set_read_timeout(Some(TIMEOUT))?;
        connection.socket.set_write_timeout(Some(TIMEOUT))?;
        Ok(Self { connection, settings: Stats::default() })
    }

    /// Checks that this memcached can be fronted safely.
    pub fn settings(&mut self) -> Result<Settings, ProbeError> {
        let version = self.ask(b"version\r\n", |reply| reply.ends_with(b"\n"))?;
        if version.starts_with(b"CLIENT_ERROR unauthenticated") {
            return Err(ProbeError::Unsafe(NEEDS_AUTHENTICATION));
        } else if !version.starts_with(b"VERSION ") {
            return Err(ProbeError::Unsafe(
                "it does not answer as memcached does; check --port and --backend",
            ));
        }
        // A set with no such mode stores nothing, and shows whether `ms` frames its value as
        // the relay expects. Early forms of the meta commands did not.
        let ends_in_version = |reply: &[u8]| reply.ends_with(&version);
        let meta =
            self.ask(b"ms xdp-cache:probe 0 Mz\r\n\r\nmn\r\nversion\r\n", ends_in_version)?;
        let lines: Vec<&[u8]> = meta.split_inclusive(|&byte| byte == b'\n').collect();
        if !matches!(lines[..], [error, b"MN\r\n", _] if error.starts_with(b"CLIENT_ERROR")) {
            return Err(ProbeError::Unsafe(
                "it lacks the meta commands; upgrade it to 1.6.18 or later",
            ));
        }
        let general = self.stats("")?;
        self.settings = self.stats("settings")?;
        Settings::of(&general, &self.settings).map_err(ProbeError::Unsafe)
    }

    /// Only after [`Probe::settings`].
    pub fn sockets(&mut self) -> io::Result<Sockets> {
        for _ in 0..CONNS_ATTEMPTS {
            if let Some(sockets) = Sockets::of(&self.stats("conns")?, &self.settings) {
                return Ok(sockets);
            }
        }
        Err(io::Error::other(
            "memcached's `stats conns` does not show where it serves UDP; try again when it is less busy",
        ))
    }

    /// Whether memcached sees this connection with the ends that we see. It does not behind a
    /// forwarder or NAT, where its other clients' traffic may never pass this host's sockets.
    pub fn is_direct(&mut self) -> io::Result<bool> {
        let socket = &self.connection.socket;
        // memcached prints no IPv6 scope.
        let bare = |end: SockAddr| end.as_socket().map(|end| SocketAddr::new(end.ip(), end.port()));
        let ends = bare(socket.peer_addr()?).zip(bare(socket.local_addr()?));
        Ok(ends.is_some() && self.sockets()?.peers.iter().any(|peer| peer.ends == ends))
    }

    pub fn stats(&mut self, kind: &str) -> io::Result<Stats> {
        let is_whole = |reply: &[u8]| reply.ends_with(b"END\r\n") || reply.ends_with(b"ERROR\r\n");
        Ok(Stats::parse(&self.ask(format!("stats {kind}\r\n").as_bytes(), is_whole)?))
    }

    /// Waits for `duration`, but fails as soon as memcached hangs up.
    pub fn watch(&mut self, duration: Duration) -> io::Result<()> {
        self.connection.socket.set_read_timeout(Some(duration))?;
        match self.connection.socket.read(&mut [0]) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                self.connection.socket.set_read_timeout(Some(TIMEOUT))
            }
            Err(error) => Err(error),
            Ok(_) => Err(hung_up()),
        }
    }

    fn ask(&mut self, command: &[u8], is_whole: impl Fn(&[u8]) -> bool) -> io::Result<Vec<u8>> {
        self.connection.socket.write_all(command)?;
        let (mut reply, mut chunk) = (Vec::new(), [0; 16 << 10]);
        while !is_whole(&reply) {
            match self.connection.socket.read(&mut chunk) {
                Ok(0) => return Err(hung_up()),
                Ok(_) if reply.len() > MAX_REPLY => {
                    return Err(io::Error::other("its reply has no end"));
                }
                Ok(len) => reply.extend_from_slice(&chunk[..len]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    return Err(io::Error::new(ErrorKind::TimedOut, "it does not answer"));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(reply)
    }
}

fn hung_up() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "it hung up")
}
