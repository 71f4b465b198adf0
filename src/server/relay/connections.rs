//! Clients' TCP connections.

use std::io::{self, ErrorKind, Read};

use socket2::Socket;
use tracing::warn;

use super::{FIRST_SESSION_TOKEN, Listeners};
use crate::engine::{BySession, Counter, SessionId};
use crate::server::backend::Connection;
use crate::server::event_loop::{EventLoop, Interest};

const ACCEPTS_PER_ROUND: usize = 64;
const MAX_TUNNELS: usize = 32;
const TOO_MANY: &[u8] = b"ERROR Too many open connections\r\n";

struct ClientSocket {
    id: SessionId,
    socket: Socket,
    interest: Interest,
    tunnel: Option<Tunnel>,
}

/// A connection to memcached for one `watch` or dump.
struct Tunnel {
    connection: Connection,
    interest: Interest,
    unsent: Vec<u8>,
}

pub struct Connections {
    clients: BySession<ClientSocket>,
    open: usize,
    limit: usize,
}

impl Connections {
    pub fn new(limit: usize) -> Self {
        Self { clients: BySession::default(), open: 0, limit }
    }

    pub fn accept(&mut self, event_loop: &mut EventLoop, listener: &Socket, listeners: &Listeners) {
        for _ in 0..ACCEPTS_PER_ROUND {
            let Ok((socket, _)) = listener.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC) else {
                return;
            };
            if !socket
                .local_addr()
                .ok()
                .and_then(|local| local.as_socket())
                .is_some_and(|local| listeners.serves(local))
            {
                continue;
            }
            if self.open >= self.limit {
                // The client is hung up on whether or not it hears why.
                let _ = socket.send_with_flags(TOO_MANY, libc::MSG_NOSIGNAL);
                event_loop.engine.metrics().add(Counter::DropConnectionLimit);
                warn!(
                    "a connection was refused: too many are open; raise --max-connections and the open-file limit"
                );
                continue;
            }
            let id = event_loop.engine.open_stream();
            if event_loop.poller.add(&socket, token(id), Interest::READ).is_err() {
                event_loop.engine.close(id);
                continue;
            }
            *self.clients.slot(id.index()) =
                Some(ClientSocket { id, socket, interest: Interest::READ, tunnel: None });
            self.open += 1;
        }
    }

    /// Handles an event on a client or its tunnel.
    pub fn handle(&mut self, event_loop: &mut EventLoop, token: u64, readable: bool) {
        let Some(client) = self.clients.slot((token - FIRST_SESSION_TOKEN) as usize / 2) else {
            return;
        };
        let id = client.id;
        if token % 2 == 1 {
            client.pump_tunnel(event_loop);
        } else if !readable {
            self.serve(event_loop, id);
        } else if !client.interest.read {
            // Only an error or a hang-up is reported unasked.
            self.close(event_loop, id);
        } else {
            match client.socket.read(&mut event_loop.buffer[..event_loop.engine.stream_read_size()])
            {
                Ok(len) => event_loop.engine.stream_received(id, &event_loop.buffer[..len]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(_) => self.close(event_loop, id),
            }
        }
    }

    /// Sends a session's output, and watches for what it needs next.
    pub fn serve(&mut self, event_loop: &mut EventLoop, id: SessionId) {
        let tunnel_request = event_loop.engine.take_tunnel_request(id);
        let has_room = tunnel_request.is_some()
            && self.clients.iter().filter(|client| client.tunnel.is_some()).count() < MAX_TUNNELS;
        let Some(client) = self.clients.slot(id.index()) else { return };
        if let Some(line) = tunnel_request
            && !(has_room && client.open_tunnel(event_loop, line.into()).is_ok())
        {
            event_loop
                .engine
                .tunnel_received(id, b"SERVER_ERROR no connection to spare for this command\r\n");
        }
        if !client.serve(event_loop).unwrap_or(false) {
            self.close(event_loop, id);
        }
    }

    fn close(&mut self, event_loop: &mut EventLoop, id: SessionId) {
        event_loop.engine.close(id);
        *self.clients.slot(id.index()) = None;
        self.open -= 1;
    }
}

impl ClientSocket {
    /// Returns whether the connection stays open.
    fn serve(&mut self, event_loop: &mut EventLoop) -> io::Result<bool> {
        let output = event_loop.engine.stream_output(self.id);
        let mut unsent = output.len();
        if unsent > 0 {
            let sent = send(&self.socket, output)?;
            event_loop.engine.stream_sent(self.id, sent);
            unsent -= sent;
        }
        let needs = event_loop.engine.stream_needs(self.id);
        if needs.closing {
            return Ok(false);
        }
        event_loop.poller.update(
            &self.socket,
            token(self.id),
            &mut self.interest,
            Interest { read: needs.input, write: unsent > 0 },
        )?;
        if let Some(tunnel) = &mut self.tunnel {
            let wanted = Interest { read: needs.tunnel_input, write: !tunnel.unsent.is_empty() };
            event_loop.poller.update(
                &tunnel.connection.socket,
                token(self.id) + 1,
                &mut tunnel.interest,
                wanted,
            )?;
        }
        Ok(true)
    }

    fn open_tunnel(&mut self, event_loop: &EventLoop, line: Vec<u8>) -> io::Result<()> {
        let connection = event_loop.context.connector.connect()?;
        event_loop.poller.add(&connection.socket, token(self.id) + 1, Interest::BOTH)?;
        self.tunnel = Some(Tunnel { connection, interest: Interest::BOTH, unsent: line });
        Ok(())
    }

    fn pump_tunnel(&mut self, event_loop: &mut EventLoop) {
        let Some(Tunnel { connection, unsent, .. }) = &mut self.tunnel else { return };
        let outcome = if unsent.is_empty() {
            connection
                .socket
                .read(&mut event_loop.buffer[..event_loop.engine.stream_read_size()])
                .map(Some)
        } else {
            send(&connection.socket, unsent).map(|sent| drop(unsent.drain(..sent))).map(|()| None)
        };
        let len = match outcome {
            Ok(Some(len)) => len,
            Err(error) if error.kind() != ErrorKind::WouldBlock => 0,
            _ => return event_loop.engine.wake(self.id),
        };
        if !event_loop.engine.tunnel_received(self.id, &event_loop.buffer[..len]) {
            self.tunnel = None;
        }
    }
}

fn token(id: SessionId) -> u64 {
    FIRST_SESSION_TOKEN + 2 * id.index() as u64
}

fn send(socket: &Socket, bytes: &[u8]) -> io::Result<usize> {
    match socket.send_with_flags(bytes, libc::MSG_NOSIGNAL) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
        result => result,
    }
}
