//! One thread's clients, served through their kernel sockets.

use std::io::{self, ErrorKind, IoSlice, Read};
use std::net::SocketAddr;
use std::sync::Arc;

use arrayvec::ArrayVec;
use socket2::Socket;

use super::backoff::Backoff;
use super::directory::{Client, Directory, Inbox, WorkerId};
use crate::engine::{BySession, Counter, SessionId, Timestamp};
use crate::net::tcp::{Flow, State};
use crate::server::event_loop::{EventLoop, Interest, TOO_MANY_CONNECTIONS, send};
use crate::server::handover::{MAX_UNRUN, Mover};
use crate::server::host::tcp;

/// Poller tokens from here on are clients' sockets, by their session's index.
pub const FIRST_SOCKET_TOKEN: u64 = 1 << 32;
const ACCEPTS_PER_ROUND: usize = 64;
/// Connections whose retransmissions the kernel is asked for at a time.
const POLLED_PER_TICK: usize = 64;
/// At a stop, quiet connections leave this many at a time, so that busy ones need not wait for them.
const WOKEN_PER_ROUND: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Open,
    /// It is to go to this worker as soon as it is between requests.
    Leaving(WorkerId),
    /// The socket has failed, and is no longer watched. The commands that it had received still run.
    Broken,
}

struct Entry {
    id: SessionId,
    client: Client,
    phase: Phase,
    interest: Interest,
}

pub struct Sockets {
    entries: BySession<Entry>,
    directory: Arc<Directory>,
    /// This thread, if it is a worker.
    own: Option<WorkerId>,
    borrow_after: u16,
    /// Past the highest index in use so far, and the next to be polled.
    end: usize,
    next_polled: usize,
    /// At a stop, the next index whose connection is to be looked at.
    next_woken: usize,
}

impl Sockets {
    pub fn new(directory: Arc<Directory>, own: Option<WorkerId>, borrow_after: u16) -> Self {
        Self {
            entries: BySession::default(),
            directory,
            own,
            borrow_after,
            end: 0,
            next_polled: 0,
            next_woken: 0,
        }
    }

    /// Takes new connections, but none to a local address that `is_served` refuses.
    pub fn accept(
        &mut self,
        event_loop: &mut EventLoop,
        listener: &Socket,
        is_served: impl Fn(SocketAddr) -> bool,
    ) {
        for _ in 0..ACCEPTS_PER_ROUND {
            let Ok((socket, peer)) = listener.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)
            else {
                return;
            };
            let local = socket.local_addr().ok().and_then(|local| local.as_socket());
            let Some((local, peer)) = local.filter(|&local| is_served(local)).zip(peer.as_socket())
            else {
                continue;
            };
            let Some(id) = event_loop.open_stream() else {
                // The client is hung up on whether or not it hears why.
                let _ = send(&socket, TOO_MANY_CONNECTIONS);
                continue;
            };
            let (flow, backoff) = (Flow::new(local, peer), Backoff::new(self.borrow_after));
            if self.directory.find(&flow).is_some() {
                event_loop.engine.metrics().add(Counter::ConnectionsByWorkers);
            }
            self.insert(event_loop, id, Client { socket, flow, backoff, retransmissions: 0 });
        }
    }

    /// Takes the connections that other threads have passed on.
    pub fn adopt(&mut self, event_loop: &mut EventLoop, inbox: &Inbox) {
        for (client, decoder) in inbox.take() {
            let id = event_loop.engine.resume_stream(decoder);
            self.insert(event_loop, id, client);
        }
    }

    fn insert(&mut self, event_loop: &mut EventLoop, id: SessionId, client: Client) {
        self.end = self.end.max(id.index() + 1);
        let entry = Entry { id, client, phase: Phase::Open, interest: Interest::READ };
        self.entries.slot(id.index()).insert(entry).watch(event_loop);
        if self.directory.exit().is_some() {
            event_loop.engine.wake(id);
        }
    }

    pub fn client(&mut self, id: SessionId) -> Option<&mut Client> {
        self.entries.slot(id.index()).as_mut().map(|entry| &mut entry.client)
    }

    /// Goes on with a connection that was borrowed: with its new socket, or with none if it is lost.
    pub fn restore(&mut self, event_loop: &mut EventLoop, id: SessionId, socket: Option<Socket>) {
        let Some(entry) = self.entries.slot(id.index()) else { return };
        match socket {
            Some(socket) => {
                entry.count_retransmissions(event_loop);
                (entry.client.socket, entry.client.retransmissions) = (socket, 0);
                entry.watch(event_loop);
            }
            None => entry.fail(event_loop, &ErrorKind::NotConnected.into()),
        }
    }

    /// At a stop, gives the mover a borrowed connection that is owed nothing, by its frozen socket.
    /// `state` is as it stands after `input`, which the engine has not seen. Returns whether it went.
    pub fn give_frozen(
        &mut self,
        event_loop: &mut EventLoop,
        id: SessionId,
        state: State,
        input: &[u8],
    ) -> bool {
        let (slot, needs) = (self.entries.slot(id.index()), event_loop.engine.stream_needs(id));
        let (Some(entry), Some(mover), Some([first, second])) =
            (&mut *slot, self.directory.exit(), event_loop.engine.stream_unanswered(id))
        else {
            return false;
        };
        let (socket, unrun) = (&entry.client.socket, [first, second, input].concat());
        if !needs.is_settled || needs.closing || mover.give_frozen(socket, state, &unrun).is_err() {
            return false;
        }
        // The mover's descriptor would keep the socket watched.
        let _ = event_loop.poller.remove(socket);
        *slot = None;
        event_loop.close_stream(id);
        true
    }

    /// Handles an event on a client's socket. Returns its session if this thread is to borrow the
    /// connection now; the request that has just come is then still to be run.
    pub fn handle(
        &mut self,
        event_loop: &mut EventLoop,
        token: u64,
        readable: bool,
        now: Timestamp,
    ) -> Option<SessionId> {
        let index = (token - FIRST_SOCKET_TOKEN) as usize;
        // At a stop, a connection that is owed nothing leaves with its next request unread.
        if self.is_stopping()
            && let Some(Entry { id, interest: Interest { read: true, .. }, .. }) =
                *self.entries.slot(index)
        {
            self.serve(event_loop, id);
            if !self.entries.slot(index).as_ref()?.interest.read {
                return None;
            }
        }
        let entry = self.entries.slot(index).as_mut()?;
        let (id, client) = (entry.id, &mut entry.client);
        if !readable || entry.phase == Phase::Broken {
            self.serve(event_loop, id);
            return None;
        }
        let (engine, buffer) = (&mut event_loop.engine, &mut event_loop.buffer);
        let read = match entry.interest.read {
            true => client.socket.read(&mut buffer[..engine.stream_read_size()]),
            // Only an error or a hang-up is reported unasked.
            false => {
                Err(client.socket.take_error().ok().flatten().unwrap_or(ErrorKind::Other.into()))
            }
        };
        let bytes = match read {
            Ok(len) => &buffer[..len],
            Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
            Err(error) => {
                entry.fail(event_loop, &error);
                return None;
            }
        };
        if self.directory.exit().is_some() {
            engine.stream_received(id, bytes, now);
            return None;
        } else if !client.backoff.note_request(bytes.len()) {
            // After a failure the reply stays with the session, and `serve` meets the error again.
            engine.stream_received_now(id, bytes, now, |parts| client.write(parts).unwrap_or(0));
            return None;
        }
        engine.stream_received(id, bytes, now);
        match self.directory.find(&client.flow) {
            None => client.backoff.postpone(),
            worker if worker == self.own => return Some(id),
            Some(worker) => entry.phase = Phase::Leaving(worker),
        }
        None
    }

    /// Sends a session's output, and watches for what it needs next.
    pub fn serve(&mut self, event_loop: &mut EventLoop, id: SessionId) {
        let slot = self.entries.slot(id.index());
        let Some(entry) = slot else { return };
        let (mut is_blocked, mut outcome) = (false, Ok(()));
        let needs = event_loop.serve_stream(id, |output| {
            if entry.phase == Phase::Broken {
                return output.len();
            }
            let written = entry.client.write(&[output]);
            let count = written.map_err(|error| outcome = Err(error)).unwrap_or(0);
            is_blocked = count < output.len();
            count
        });
        let exit = self.directory.exit().filter(|_| entry.phase != Phase::Broken);
        let has_left = exit
            .filter(|_| needs.is_settled && !needs.closing)
            .is_some_and(|mover| entry.leave(event_loop, mover));
        if needs.closing || has_left {
            entry.count_retransmissions(event_loop);
            *slot = None;
            return event_loop.close_stream(id);
        }
        // A client that keeps its pipeline full would never be between requests, so one that is to
        // move is not read while it waits for replies.
        let may_read_before_move = needs.is_settled || is_blocked;
        let mut wanted = Interest { read: needs.input, write: is_blocked };
        match entry.phase {
            Phase::Broken if needs.input => return entry.read_rest(event_loop),
            Phase::Broken => return,
            _ if exit.is_some() => wanted.read &= may_read_before_move,
            Phase::Open => {}
            Phase::Leaving(worker) => match event_loop.engine.suspend_stream(id) {
                Some(decoder) => {
                    // The socket is valid and watched, so this cannot fail.
                    let _ = event_loop.poller.remove(&entry.client.socket);
                    let send = |entry: Entry| self.directory.send(worker, entry.client, decoder);
                    return slot.take().into_iter().for_each(send);
                }
                None => wanted.read &= may_read_before_move,
            },
        }
        let (socket, interest) = (&entry.client.socket, &mut entry.interest);
        if let Err(error) =
            outcome.and_then(|()| event_loop.poller.update(socket, token(id), interest, wanted))
        {
            entry.fail(event_loop, &error);
        }
    }

    /// To be called in each round. At a stop it has a few more connections served, which moves them.
    #[inline]
    pub fn wake_leaving(&mut self, event_loop: &mut EventLoop) {
        let mut woken = 0;
        while self.directory.exit().is_some()
            && woken < WOKEN_PER_ROUND
            && self.next_woken < self.end
        {
            if let Some(entry) = self.entries.slot(self.next_woken) {
                event_loop.engine.wake(entry.id);
                woken += 1;
            }
            self.next_woken += 1;
        }
    }

    /// Whether connections are being handed to memcached.
    #[inline]
    pub fn is_stopping(&self) -> bool {
        self.directory.exit().is_some()
    }

    /// Counts the retransmissions of a few connections in turn.
    pub fn tick(&mut self, event_loop: &mut EventLoop) {
        for _ in 0..POLLED_PER_TICK.min(self.end) {
            self.next_polled = (self.next_polled + 1) % self.end;
            if let Some(entry) = self.entries.slot(self.next_polled) {
                entry.count_retransmissions(event_loop);
            }
        }
    }
}

impl Client {
    /// Returns how much there was room for.
    #[inline]
    fn write(&mut self, parts: &[&[u8]]) -> io::Result<usize> {
        self.backoff.note_reply(parts.iter().map(|part| part.len()).sum());
        if let [whole] = parts {
            return send(&self.socket, whole);
        }
        let slices: ArrayVec<IoSlice<'_>, 4> =
            parts.iter().map(|part| IoSlice::new(part)).collect();
        match self.socket.send_vectored_with_flags(&slices, libc::MSG_NOSIGNAL) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
            result => result,
        }
    }
}

impl Entry {
    /// Gives the mover a connection that is owed nothing. Returns whether this thread is done with it.
    #[cold]
    fn leave(&mut self, event_loop: &mut EventLoop, mover: &Mover) -> bool {
        let unrun = event_loop.engine.stream_unanswered(self.id).map(|parts| parts.concat());
        let Some(unrun) = unrun.filter(|unrun| unrun.len() <= MAX_UNRUN) else { return false };
        // The mover's descriptor would keep the socket watched.
        let _ = event_loop.poller.remove(&self.client.socket);
        // If this fails, or memcached does not listen at its address, the connection is closed.
        if mover.serves(self.client.flow.local()) {
            let _ = mover.give(&self.client.socket, &unrun);
        }
        true
    }

    fn watch(&mut self, event_loop: &mut EventLoop) {
        (self.phase, self.interest) = (Phase::Open, Interest::READ);
        if let Err(error) =
            event_loop.poller.add(&self.client.socket, token(self.id), self.interest)
        {
            self.fail(event_loop, &error);
        }
    }

    /// A failed socket would be reported for ever, so from here on it is read unprompted.
    #[cold]
    fn fail(&mut self, event_loop: &mut EventLoop, error: &io::Error) {
        let was_reset = matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe);
        event_loop.engine.metrics().add_many(Counter::Resets, was_reset.into());
        // It may never have been watched.
        let _ = event_loop.poller.remove(&self.client.socket);
        self.phase = Phase::Broken;
        event_loop.engine.abandon_stream(self.id);
    }

    /// Gives the engine more of what a failed socket had received, or else the end of its input.
    #[cold]
    fn read_rest(&mut self, event_loop: &mut EventLoop) {
        let buffer = &mut event_loop.buffer[..event_loop.engine.stream_read_size()];
        let len = self.client.socket.read(buffer).unwrap_or(0);
        event_loop.engine.stream_received(self.id, &buffer[..len], event_loop.context.now());
    }

    fn count_retransmissions(&mut self, event_loop: &mut EventLoop) {
        let Ok(info) = tcp::info(&self.client.socket) else { return };
        let counted = std::mem::replace(&mut self.client.retransmissions, info.retransmissions);
        let new = info.retransmissions.saturating_sub(counted);
        event_loop.engine.metrics().add_many(Counter::Retransmissions, new.into());
    }
}

fn token(id: SessionId) -> u64 {
    FIRST_SOCKET_TOKEN + id.index() as u64
}
