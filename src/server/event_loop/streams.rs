//! What clients' connections need of an event loop on either path: a place under the limit, and a
//! tunnel to memcached for a command that takes its connection over.

use std::io::{self, ErrorKind, Read};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use socket2::Socket;
use tracing::warn;

use super::{EventLoop, Interest};
use crate::engine::{Counter, SessionId, StreamInterest};
use crate::server::backend::Connection;

pub const TOO_MANY_CONNECTIONS: &[u8] = b"ERROR Too many open connections\r\n";
/// Poller tokens from here on are tunnels', by their session's index.
pub(super) const FIRST_TUNNEL_TOKEN: u64 = 1 << 48;
const MAX_TUNNELS: usize = 32;

/// `--max-connections` or what the open-file limit allows, over all threads.
pub struct ConnectionLimit {
    open: AtomicUsize,
    max: usize,
}

impl ConnectionLimit {
    pub fn new(max: usize) -> Self {
        Self { open: 0.into(), max }
    }

    pub fn open(&self) -> usize {
        self.open.load(Relaxed)
    }
}

/// A connection to memcached for one `watch` or dump.
pub(super) struct Tunnel {
    session: SessionId,
    connection: Connection,
    interest: Interest,
    unsent: Vec<u8>,
}

impl EventLoop {
    /// `None` at the limit, when the client is to be sent [`TOO_MANY_CONNECTIONS`].
    pub fn open_stream(&mut self) -> Option<SessionId> {
        let limit = &self.context.connections;
        if limit.open.fetch_add(1, Relaxed) < limit.max {
            self.engine.metrics().add(Counter::Connections);
            return Some(self.engine.open_stream());
        }
        limit.open.fetch_sub(1, Relaxed);
        self.engine.metrics().add(Counter::DropConnectionLimit);
        warn!(
            "a connection was refused: too many are open; raise --max-connections and the open-file limit"
        );
        None
    }

    pub fn close_stream(&mut self, id: SessionId) {
        self.tunnels.retain(|tunnel| tunnel.session != id);
        self.engine.close(id);
        self.engine.metrics().add(Counter::ConnectionsClosed);
        self.context.connections.open.fetch_sub(1, Relaxed);
    }

    /// Offers `write` a session's output, if it has any, and returns what it needs next.
    #[inline]
    pub fn serve_stream(
        &mut self,
        id: SessionId,
        write: impl FnOnce(&[u8]) -> usize,
    ) -> StreamInterest {
        if let Some(line) = self.engine.take_tunnel_request(id)
            && (self.tunnels.len() >= MAX_TUNNELS || self.open_tunnel(id, line.into()).is_err())
        {
            self.engine
                .tunnel_received(id, b"SERVER_ERROR no connection to spare for this command\r\n");
        }
        let output = self.engine.stream_output_due(id);
        if !output.is_empty() {
            let count = write(output);
            self.engine.stream_sent(id, count);
        }
        let mut needs = self.engine.stream_needs(id);
        if let Some(tunnel) = self.tunnels.iter_mut().find(|tunnel| tunnel.session == id) {
            let wanted = Interest { read: needs.tunnel_input, write: !tunnel.unsent.is_empty() };
            let socket = &tunnel.connection.socket;
            needs.closing |=
                self.poller.update(socket, token(id), &mut tunnel.interest, wanted).is_err();
        }
        needs
    }

    fn open_tunnel(&mut self, session: SessionId, line: Vec<u8>) -> io::Result<()> {
        let connection = self.context.connector.connect()?;
        self.poller.add(&connection.socket, token(session), Interest::BOTH)?;
        self.tunnels.push(Tunnel { session, connection, interest: Interest::BOTH, unsent: line });
        Ok(())
    }

    pub(super) fn pump_tunnel(&mut self, event: u64) {
        let Some(at) = self.tunnels.iter().position(|tunnel| token(tunnel.session) == event) else {
            return;
        };
        let Tunnel { session, connection, unsent, .. } = &mut self.tunnels[at];
        let outcome = if unsent.is_empty() {
            connection.socket.read(&mut self.buffer[..self.engine.stream_read_size()]).map(Some)
        } else {
            send(&connection.socket, unsent).map(|sent| drop(unsent.drain(..sent))).map(|()| None)
        };
        let len = match outcome {
            Ok(Some(len)) => len,
            Err(error) if error.kind() != ErrorKind::WouldBlock => 0,
            _ => return self.engine.wake(*session),
        };
        if !self.engine.tunnel_received(*session, &self.buffer[..len]) {
            self.tunnels.swap_remove(at);
        }
    }
}

fn token(id: SessionId) -> u64 {
    FIRST_TUNNEL_TOKEN + id.index() as u64
}

/// Returns how much there was room for.
pub fn send(socket: &Socket, bytes: &[u8]) -> io::Result<usize> {
    match socket.send_with_flags(bytes, libc::MSG_NOSIGNAL) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
        result => result,
    }
}
