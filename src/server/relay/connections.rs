//! Clients' TCP connections.

use std::io::{self, ErrorKind, Read};

use socket2::Socket;

use super::{FIRST_SESSION_TOKEN, Listeners};
use crate::engine::{BySession, Counter, SessionId};
use crate::server::event_loop::{EventLoop, Interest, TOO_MANY_CONNECTIONS, send};
use crate::server::host::tcp;

const ACCEPTS_PER_ROUND: usize = 64;
/// Connections whose retransmissions the kernel is asked for at a time.
const POLLED_PER_TICK: usize = 64;

struct ClientSocket {
    id: SessionId,
    socket: Socket,
    interest: Interest,
    /// Those that have been counted.
    retransmissions: u32,
}

pub struct Connections {
    clients: BySession<ClientSocket>,
    open: usize,
    /// This thread's share of the descriptors.
    limit: usize,
    /// Past the highest index in use so far, and the next to be polled.
    end: usize,
    next_polled: usize,
}

impl Connections {
    pub fn new(limit: usize) -> Self {
        Self { clients: BySession::default(), open: 0, limit, end: 0, next_polled: 0 }
    }

    pub fn accept(&mut self, event_loop: &mut EventLoop, listener: &Socket, listeners: &Listeners) {
        for _ in 0..ACCEPTS_PER_ROUND {
            let Ok((socket, _)) = listener.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC) else {
                return;
            };
            let local = socket.local_addr().ok().and_then(|local| local.as_socket());
            if !local.is_some_and(|local| listeners.serves(local)) {
                continue;
            }
            if self.open >= self.limit {
                event_loop.refuse_stream();
            }
            let Some(id) = (self.open < self.limit).then(|| event_loop.open_stream()).flatten()
            else {
                // The client is hung up on whether or not it hears why.
                let _ = send(&socket, TOO_MANY_CONNECTIONS);
                continue;
            };
            if event_loop.poller.add(&socket, token(id), Interest::READ).is_err() {
                event_loop.close_stream(id);
                continue;
            }
            *self.clients.slot(id.index()) =
                Some(ClientSocket { id, socket, interest: Interest::READ, retransmissions: 0 });
            (self.open, self.end) = (self.open + 1, self.end.max(id.index() + 1));
        }
    }

    /// Handles an event on a client's socket.
    pub fn handle(&mut self, event_loop: &mut EventLoop, token: u64, readable: bool) {
        let Some(client) = self.clients.slot((token - FIRST_SESSION_TOKEN) as usize) else {
            return;
        };
        let id = client.id;
        if !readable {
            self.serve(event_loop, id);
        } else if !client.interest.read {
            // Only an error or a hang-up is reported unasked.
            let error = client.socket.take_error().ok().flatten();
            self.close(event_loop, id, error);
        } else {
            match client.socket.read(&mut event_loop.buffer[..event_loop.engine.stream_read_size()])
            {
                Ok(len) => event_loop.engine.stream_received(id, &event_loop.buffer[..len]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => self.close(event_loop, id, Some(error)),
            }
        }
    }

    /// Sends a session's output, and watches for what it needs next.
    pub fn serve(&mut self, event_loop: &mut EventLoop, id: SessionId) {
        let Some(client) = self.clients.slot(id.index()) else { return };
        let (mut is_blocked, mut failure) = (false, None);
        let needs = event_loop.serve_stream(id, |output| {
            let count =
                send(&client.socket, output).map_err(|error| failure = Some(error)).unwrap_or(0);
            is_blocked = count < output.len();
            count
        });
        let wanted = Interest { read: needs.input, write: is_blocked };
        if failure.is_some()
            || needs.closing
            || event_loop
                .poller
                .update(&client.socket, token(id), &mut client.interest, wanted)
                .is_err()
        {
            self.close(event_loop, id, failure);
        }
    }

    /// Counts the retransmissions of a few connections in turn.
    pub fn tick(&mut self, event_loop: &mut EventLoop) {
        for _ in 0..POLLED_PER_TICK.min(self.end) {
            self.next_polled = (self.next_polled + 1) % self.end;
            self.clients
                .slot(self.next_polled)
                .iter_mut()
                .for_each(|client| client.count(event_loop));
        }
    }

    fn close(&mut self, event_loop: &mut EventLoop, id: SessionId, error: Option<io::Error>) {
        self.clients.slot(id.index()).take().iter_mut().for_each(|client| client.count(event_loop));
        let was_reset = error.is_some_and(|error| {
            matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe)
        });
        event_loop.engine.metrics().add_many(Counter::Resets, was_reset.into());
        event_loop.close_stream(id);
        self.open -= 1;
    }
}

impl ClientSocket {
    fn count(&mut self, event_loop: &mut EventLoop) {
        let total = tcp::retransmissions(&self.socket).unwrap_or(self.retransmissions);
        let new = total.wrapping_sub(std::mem::replace(&mut self.retransmissions, total));
        event_loop.engine.metrics().add_many(Counter::Retransmissions, new.into());
    }
}

fn token(id: SessionId) -> u64 {
    FIRST_SESSION_TOKEN + id.index() as u64
}
