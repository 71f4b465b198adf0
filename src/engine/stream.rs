//! The engine's interface for connections.

use super::dispatch::{Caller, Ran};
use super::memory::SMALL;
use super::session::{Session, State};
use super::{Cached, Counter, Engine, SessionId, Timestamp, Transport};
use crate::protocol::{Decoder, Ending, ReplyFormat, likely_key, lone_get, lone_get_reply};

/// What a connection needs of its event loop, besides having its output sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StreamInterest {
    pub input: bool,
    /// There is room for more bytes from its tunnel.
    pub tunnel_input: bool,
    pub closing: bool,
    /// Every request so far has been answered, and all the output has been taken.
    pub is_settled: bool,
}

impl Engine {
    pub fn open_stream(&mut self) -> SessionId {
        self.resume_stream(Decoder::default())
    }

    /// Ends a session that is between requests and is owed nothing, so that another thread's engine
    /// can resume it. Returns all that there is to know of it, or `None` if it is busy.
    pub fn suspend_stream(&mut self, id: SessionId) -> Option<Decoder> {
        let session = self.sessions.get(id)?;
        let is_free = session.is_settled() && session.input.is_empty() && !session.input_ended;
        let decoder = is_free.then_some(session.input.decoder)?;
        self.close(id);
        Some(decoder)
    }

    /// The bytes, in two parts, that would have memcached answer what a client is still owed.
    /// `None` if that would run a write again, or if some output has yet to be taken.
    #[inline]
    pub fn stream_unanswered(&mut self, id: SessionId) -> Option<[&[u8]; 2]> {
        let session = self.sessions.get(id)?;
        let (replies, state) = (&session.progress.replies, &session.progress.state);
        if replies.output.len() > 0 || !matches!(state, State::Running | State::Blocked) {
            return None;
        }
        session.input.rest_from((!replies.is_empty()).then(|| replies.first_slot()))
    }

    pub fn resume_stream(&mut self, decoder: Decoder) -> SessionId {
        let (id, session) = self.sessions.open(Transport::Tcp, self.now);
        session.input.decoder = decoder;
        self.timers.watch_idling(id, session, self.now);
        if self.dispatcher.shared.backend_is_down() {
            self.abort(id);
        }
        id
    }

    /// Says that a client can read no more. Its writes still run, and its reads are skipped.
    pub fn abandon_stream(&mut self, id: SessionId) {
        self.sessions.get(id).into_iter().for_each(|session| session.is_abandoned = true);
        self.sessions.mark_ready(id);
    }

    /// Starts loading the session with this [`SessionId::index`], for which input is about to come.
    #[inline]
    pub fn prefetch_stream(&self, index: usize) {
        self.sessions.prefetch(index);
    }

    /// As [`Engine::stream_received`], with a short cut for the commonest input: one `get` of one
    /// key from a client that is owed nothing. That runs at once, and a hit is offered to `write`
    /// in parts, which returns how many of their bytes it took.
    /// Returns whether it took the short cut, which leaves the connection's needs as they were.
    #[inline]
    pub fn stream_received_now(
        &mut self,
        id: SessionId,
        bytes: &[u8],
        now: Timestamp,
        write: impl FnOnce(&[&[u8]]) -> usize,
    ) -> bool {
        let has_run =
            lone_get(bytes).is_some_and(|get| self.run_lone_get(id, bytes, get, now, write));
        if has_run {
            self.dispatcher.metrics.add_many(Counter::BytesRead, bytes.len() as u64);
        } else {
            self.stream_received(id, bytes);
        }
        has_run
    }

    #[inline(always)]
    fn run_lone_get(
        &mut self,
        id: SessionId,
        line: &[u8],
        (key, cas): (&[u8], bool),
        now: Timestamp,
        write: impl FnOnce(&[&[u8]]) -> usize,
    ) -> bool {
        let is_idle = |session: &&mut Session| {
            session.is_settled() && session.input.is_between_text_commands()
        };
        let Some(session) = self.sessions.get(id).filter(is_idle) else { return false };
        (session.active_at, self.now) = (now, now);
        let (key, format) =
            (self.dispatcher.shared.table.key(key), ReplyFormat::Classic { cas, last: true });
        let may_ask_large = self.memory.admits_large_reply(session);
        self.reply.clear();
        let reply: Option<[&[u8]; 3]> = match self.dispatcher.look_up(key, &format, now) {
            Cached::Hit(item) => {
                format.write(key.bytes, item.as_ref(), &mut self.reply);
                Some([&self.reply, b"", b""])
            }
            Cached::Large(_, extent) if extent.len > SMALL && !may_ask_large => return false,
            Cached::Large(meta, extent) => (self.dispatcher.read_large(meta, extent))
                .map(|item| lone_get_reply(key.bytes, &item, cas, &mut self.reply)),
            Cached::Miss => None,
        };
        if let Some(parts) = reply {
            let written = write(&parts[..if parts[1].is_empty() { 1 } else { parts.len() }]);
            let left = parts.iter().map(|part| part.len()).sum::<usize>() - written;
            if left > 0 {
                session.progress.replies.push(|out| {
                    out.reserve(left);
                    append_rest(&parts, written, out);
                    Ending::Flush
                });
            }
            self.dispatcher.metrics.add(Counter::TcpHits);
            self.dispatcher.metrics.add_many(Counter::BytesWritten, written as u64);
            if left == 0 {
                return true;
            }
            self.sessions.mark_ready(id);
        } else {
            let mut caller = Caller {
                id,
                may_ask: true,
                may_ask_large,
                may_hit_early: true,
                progress: &mut session.progress,
            };
            let Ok(ran) = self.dispatcher.miss(key, format, &mut caller, now) else { return false };
            if let Ran::Repeatable(slot) = ran {
                session.input.receive(line);
                session.input.checkpoint(slot);
                session.input.advance(line.len(), session.input.decoder);
            }
        }
        self.account(id);
        true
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
            is_settled: session.is_settled(),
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

/// Appends all but the first `skipped` bytes of `parts`.
fn append_rest(parts: &[&[u8]], mut skipped: usize, out: &mut Vec<u8>) {
    for part in parts {
        let (done, rest) = part.split_at(skipped.min(part.len()));
        skipped -= done.len();
        out.extend_from_slice(rest);
    }
}
