//! The engine's interface for connections.

use super::session::State;
use super::{Counter, Engine, SessionId, Transport};
use crate::cache::prefetch;
use crate::protocol::likely_key;

/// What a connection needs of its event loop, besides having its output sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StreamInterest {
    pub input: bool,
    /// There is room for more bytes from its tunnel.
    pub tunnel_input: bool,
    pub closing: bool,
}

impl Engine {
    pub fn open_stream(&mut self) -> SessionId {
        self.dispatcher.metrics.add(Counter::Connections);
        let (id, session) = self.sessions.open(Transport::Tcp, self.now);
        self.timers.watch_idling(id, session, self.now);
        if self.dispatcher.shared.backend_is_down() {
            self.abort(id);
        }
        id
    }

    /// Starts loading a connection's state, for which input is about to come.
    #[inline]
    pub fn prefetch_stream(&self, id: SessionId) {
        self.sessions.prefetch(id);
    }

    /// The step after [`Engine::prefetch_stream`].
    #[inline]
    pub fn prefetch_stream_buffers(&mut self, id: SessionId) {
        let Some(session) = self.sessions.get(id) else { return };
        let output = session.progress.replies.output.bytes().as_ptr().addr();
        [session.input.unread().as_ptr().addr(), output, output + 64]
            .into_iter()
            .for_each(prefetch);
    }

    /// Takes a client's bytes. None at all means that it has finished sending.
    pub fn stream_received(&mut self, id: SessionId, bytes: &[u8]) {
        let Some(session) = self.sessions.get(id) else { return };
        session.input_ended |= bytes.is_empty();
        session.input.receive(bytes);
        session.was_read = true;
        self.dispatcher.metrics.add_many(Counter::BytesRead, bytes.len() as u64);
        self.sessions.mark_ready(id);
        // The event loop reads from every client before it serves any, so the table is loaded meanwhile.
        let table = &self.dispatcher.shared.table;
        let hash = likely_key(bytes)
            .map(|key| table.key(key).hash)
            .inspect(|&hash| table.prefetch_set(hash));
        if let Some(earlier) = std::mem::replace(&mut self.prefetching, hash) {
            table.prefetch_entry(earlier);
        }
    }

    pub fn stream_output(&mut self, id: SessionId) -> &[u8] {
        self.sessions.get(id).map_or(&[], |session| session.progress.replies.output.bytes())
    }

    pub fn stream_sent(&mut self, id: SessionId, count: usize) {
        let Some(session) = self.sessions.get(id) else { return };
        session.progress.replies.output.consume(count);
        if count > 0 {
            session.active_at = self.now;
        }
        self.dispatcher.metrics.add_many(Counter::BytesWritten, count as u64);
        self.memory.record(session);
        if !session.needs_input && session.may_run(self.memory.allowance()) {
            self.sessions.mark_ready(id);
        }
        self.account(id);
    }

    pub fn stream_needs(&mut self, id: SessionId) -> StreamInterest {
        // Input is read this far ahead of a session that cannot run it yet.
        let read_ahead = self.stream_read_size();
        let Some(session) = self.sessions.get(id) else {
            return StreamInterest { closing: true, ..StreamInterest::default() };
        };
        if matches!(session.progress.state, State::InTunnel(tunnel) if tunnel.is_endless()) {
            // memcached runs nothing that a watcher sends, and drops it when it stops sending.
            session.input.clear();
            if session.input_ended {
                session.fail();
            }
        }
        StreamInterest {
            input: !session.input_ended
                && !session.input_paused
                && (session.needs_input || session.input.len() < read_ahead),
            tunnel_input: session.progress.replies.backlog() < self.memory.allowance().backlog,
            closing: session.is_finished(),
        }
    }

    /// Ends every connection, as memcached's exit would have.
    pub(super) fn abort_streams(&mut self) {
        self.sessions.select(Transport::Tcp, |_| true).into_iter().for_each(|id| self.abort(id));
    }

    /// The line to send down a new connection to memcached, if the session has just asked for one.
    pub fn take_tunnel_request(&mut self, id: SessionId) -> Option<Box<[u8]>> {
        let state = &mut self.sessions.get(id)?.progress.state;
        let State::WantsTunnel(line, tunnel) = state else { return None };
        let line = std::mem::take(line);
        *state = State::InTunnel(*tunnel);
        Some(line)
    }

    /// Takes bytes from a session's tunnel, none at its end. Returns whether it is still needed.
    pub fn tunnel_received(&mut self, id: SessionId, bytes: &[u8]) -> bool {
        self.sessions.mark_ready(id);
        let Some(session) = self.sessions.get(id) else { return false };
        let State::InTunnel(tunnel) = &mut session.progress.state else { return false };
        session.progress.replies.output.tail().extend_from_slice(bytes);
        if bytes.is_empty() {
            session.fail();
        } else if tunnel.ends_in(bytes) {
            session.progress.state = State::Running;
        }
        matches!(session.progress.state, State::InTunnel(_))
    }
}
