//! A blocking connection for asking memcached about itself.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::SockAddr;

use super::settings::NEEDS_AUTHENTICATION;
use super::version::{later_release_warning, release};
use super::{Connection, Connector, Settings, Sockets, Stats, check_version, other_protocols};
use crate::protocol::{Dialect, MAX_KEY, Syntax};

const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_REPLY: usize = 32 << 20;
const CONNS_ATTEMPTS: usize = 100;

/// Probes name this key, and store nothing.
const KEY: &str = "xdp-cache:probe";

#[derive(Debug, thiserror::Error)]
pub enum ProbeError {
    /// It may come back.
    #[error(transparent)]
    Unreachable(#[from] io::Error),
    #[error("{0}")]
    Unsafe(String),
}

impl From<&str> for ProbeError {
    fn from(reason: &str) -> Self {
        Self::Unsafe(reason.into())
    }
}

pub struct Probe {
    connection: Connection,
    /// `stats settings`, as [`Probe::settings`] read it. memcached's ports last as long as it does.
    settings: Stats,
    /// What the probing commands showed.
    probed: Dialect,
}

impl Probe {
    pub fn connect(connector: &Arc<Connector>) -> io::Result<Self> {
        let connection = connector.connect()?;
        connection.socket.set_nonblocking(false)?;
        connection.socket.set_read_timeout(Some(TIMEOUT))?;
        connection.socket.set_write_timeout(Some(TIMEOUT))?;
        Ok(Self { connection, settings: Stats::default(), probed: Dialect::DEFAULT })
    }

    /// Checks that this memcached can be fronted safely.
    pub fn settings(&mut self) -> Result<Settings, ProbeError> {
        let connector = self.connection.connector.clone();
        let reply = self.ask(b"version\r\n", |reply| reply.ends_with(b"\n")).map_err(|error| {
            other_protocols::diagnose(&connector).map_or(error.into(), ProbeError::from)
        })?;
        if reply.starts_with(b"CLIENT_ERROR unauthenticated") {
            return Err(NEEDS_AUTHENTICATION.into());
        }
        let version = reply
            .strip_prefix(b"VERSION ")
            .ok_or("it does not answer as memcached does; check --port and --backend")?;
        let version = String::from_utf8_lossy(version);
        if !connector.accepts_later || later_release_warning(&version).is_none() {
            check_version(version.trim_end()).map_err(ProbeError::Unsafe)?;
        }
        self.probed = self.dialect(&reply, release(&version).unwrap_or_default())?;
        let general = self.stats("")?;
        self.current_settings(&general)
    }

    /// Reads the settings again. `general` is a fresh reply to `stats`, which gives memcached's time.
    /// Only after [`Probe::settings`].
    pub fn current_settings(&mut self, general: &Stats) -> Result<Settings, ProbeError> {
        self.settings = self.stats("settings")?;
        Ok(Settings::of(general, &self.settings, self.probed)?)
    }

    /// Tries the commands on which releases differ, since distributions backport changes. None
    /// uses up a cas, and from 1.6.18 none is counted in `stats`.
    fn dialect(&mut self, version_reply: &[u8], release: [u32; 3]) -> Result<Dialect, ProbeError> {
        let mut try_out = |commands: &str| {
            let commands = format!("{commands}\r\nversion\r\n");
            let reply = self.ask(commands.as_bytes(), |reply| reply.ends_with(version_reply))?;
            io::Result::Ok(
                String::from_utf8_lossy(&reply[..reply.len() - version_reply.len()]).into_owned(),
            )
        };
        // There is no flag `Y`. The empty value is skipped only if its length was understood.
        let mut takes_length = |length: &str| {
            let reply = try_out(&format!("ms {KEY} {length} Y\r\n"))?;
            io::Result::Ok(reply.starts_with("CLIENT_ERROR") && reply.lines().count() == 1)
        };
        let syntax = match (takes_length("0")?, takes_length("S0")?) {
            (true, _) if try_out("get")?.starts_with("CLIENT_ERROR") => Syntax::Strict,
            (true, _) => Syntax::Lenient,
            (false, true) => Syntax::EarlyMeta,
            (false, false) => {
                return Err("its meta commands are not those of its version; point --backend at memcached itself".into());
            }
        };
        // A key that is too long makes memcached discard the replies that it has yet to send.
        let long_key = "k".repeat(MAX_KEY + 1);
        Ok(Dialect {
            syntax,
            get_flushes: try_out(&format!("gat 0\r\nget {long_key}"))?.starts_with("END"),
            // The release that made a miss echo also dropped a spare space from this reply.
            miss_echoes: release >= [1, 6, 18]
                || (syntax != Syntax::EarlyMeta
                    && try_out(&format!("md {KEY} Oecho"))? == "NF Oecho\r\n"),
            moves_renew_cas: release < [1, 6, 24],
            ..Dialect::DEFAULT
        })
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
    pub fn is_direct(&self, sockets: &Sockets) -> io::Result<bool> {
        let socket = &self.connection.socket;
        // memcached prints no IPv6 scope.
        let bare = |end: SockAddr| end.as_socket().map(|end| SocketAddr::new(end.ip(), end.port()));
        let ends = bare(socket.peer_addr()?).zip(bare(socket.local_addr()?));
        Ok(ends.is_some() && sockets.peers.iter().any(|peer| peer.ends == ends))
    }

    /// Returns once each of memcached's threads has finished what it was doing at the call. It
    /// deals new connections out to them in turn, and others may be connecting too.
    pub fn visit_every_thread(&self, connector: &Arc<Connector>) -> io::Result<()> {
        let ask = |_| -> io::Result<Self> {
            let mut probe = Self::connect(connector)?;
            probe.connection.socket.write_all(b"mn\r\n").map(|()| probe)
        };
        // A busy thread is slow to answer, so all are asked before any is waited for.
        let count = 2 * self.settings.count("num_threads").unwrap_or(1);
        (0..count).map(ask).collect::<io::Result<Vec<Self>>>()?.iter_mut().try_for_each(|probe| {
            match &probe.ask(b"", |reply| reply.ends_with(b"\n"))?[..] {
                b"MN\r\n" => Ok(()),
                _ => Err(io::Error::other("it takes no more connections")),
            }
        })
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
