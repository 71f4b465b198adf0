//! The engine's interface for clients' connections.

use super::Engine;
use super::dispatch::{Caller, Destination, Ran, Reply};
use super::ids::{SessionId, Transport};
use super::metrics::Counter;
use super::sessions::{State, Wait};
use super::time::Timestamp;
use crate::cache::MAX_VALUE;
use crate::protocol::{Decoder, Ending, ReplyFormat, lone_get, lone_get_reply};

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

/// The socket of a client that is owed nothing, as the destination of the reply to a lone `get`.
struct Socket<'a, W> {
    caller: Caller<'a>,
    buffer: &'a mut Vec<u8>,
    /// Takes a reply in parts, and returns how many of their bytes it had room for.
    write: W,
    written: usize,
}

impl<W: FnMut(&[&[u8]]) -> usize> Destination for Socket<'_, W> {
    #[inline(always)]
    fn transport(&self) -> Transport {
        Transport::Tcp
    }

    #[inline(always)]
    fn admits_large_reply(&self) -> bool {
        self.caller.admits_large_reply()
    }

    #[inline(always)]
    fn write_now(&mut self, Reply { key, format, item }: Reply<'_>) -> bool {
        self.buffer.clear();
        let parts: &[&[u8]] = match item {
            Some(item) if item.value.len() > MAX_VALUE => {
                &lone_get_reply(key, item, format.wants_cas(), self.buffer)
            }
            _ => {
                format.write(key, item, self.buffer);
                &[self.buffer]
            }
        };
        self.written = (self.write)(parts);
        if self.written < parts.iter().map(|part| part.len()).sum() {
            self.caller.progress.replies.push(|out| append_rest(parts, self.written, out));
        }
        true
    }

    #[inline(always)]
    fn with_session(
        &mut self,
        run: impl FnOnce(&mut Caller<'_>) -> Result<Ran, Wait>,
    ) -> Result<Ran, Wait> {
        run(&mut self.caller)
    }
}

/// Appends all but the first `skipped` bytes of `parts`.
#[cold]
fn append_rest(parts: &[&[u8]], mut skipped: usize, out: &mut Vec<u8>) -> Ending {
    out.reserve(parts.iter().map(|part| part.len()).sum::<usize>() - skipped);
    for part in parts {
        let (done, rest) = part.split_at(skipped.min(part.len()));
        skipped -= done.len();
        out.extend_from_slice(rest);
    }
    Ending::Flush
}

impl Engine {
    pub fn open_stream(&mut self) -> SessionId {
        self.resume_stream(Decoder::default())
    }

    /// Ends a session that is between requests and is owed nothing, so that another thread's engine
    /// can resume it. Returns the state that the other engine needs, or `None` if the session is busy.
    pub fn suspend_stream(&mut self, id: SessionId) -> Option<Decoder> {
        let session = self.sessions.get(id)?;
        let is_free = session.is_settled() && session.input.is_empty() && !session.input.has_ended;
        let decoder = is_free.then_some(session.input.decoder)?;
        self.close(id);
        Some(decoder)
    }

    pub fn resume_stream(&mut self, decoder: Decoder) -> SessionId {
        let id = self.sessions.open_stream(decoder);
        if self.shared.backend_is_down() {
            self.sessions.update(id, |session, _| session.abort());
        }
        id
    }

    /// The bytes, in two parts, that would make memcached answer what a client is still owed.
    /// Returns `None` if they would run a write again, or if some output has yet to be taken.
    #[inline]
    pub fn stream_unanswered(&self, id: SessionId) -> Option<[&[u8]; 2]> {
        let session = self.sessions.get(id)?;
        let replies = &session.progress.replies;
        if replies.output.len() > 0 || !session.takes_requests() {
            return None;
        }
        session.input.rest_from((!replies.is_empty()).then(|| replies.first_slot()))
    }

    /// Says that a client can read no more. Its writes still run, and its reads are skipped.
    pub fn abandon_stream(&mut self, id: SessionId) {
        self.sessions.update(id, |session, _| session.is_abandoned = true);
    }

    /// Starts loading the session with this [`SessionId::index`], for which input is about to come.
    #[inline]
    pub fn prefetch_stream(&self, index: usize) {
        self.sessions.prefetch(index);
    }

    /// The most bytes that [`Engine::stream_received`] should be given at a time.
    #[inline]
    pub fn stream_read_size(&self) -> usize {
        self.sessions.memory().read_size()
    }

    /// Takes a client's bytes. No bytes at all mean that the client has finished sending.
    pub fn stream_received(&mut self, id: SessionId, bytes: &[u8], now: Timestamp) {
        self.metrics.add_many(Counter::BytesRead, bytes.len() as u64);
        self.prefetcher.note(&self.shared.table, bytes);
        self.sessions.receive(id, bytes, now);
    }

    /// As [`Engine::stream_received`], for an event loop that can write to the client now. If the
    /// bytes are one `get` of one key, and the client is owed nothing, the read runs at once. A hit
    /// is then offered to `write` in parts, which returns how many of their bytes it took.
    #[inline]
    pub fn stream_received_now(
        &mut self,
        id: SessionId,
        bytes: &[u8],
        now: Timestamp,
        write: impl FnMut(&[&[u8]]) -> usize,
    ) {
        let Some((key, cas)) = lone_get(bytes) else { return self.stream_received(id, bytes, now) };
        let (mut dispatcher, sessions, scratch) = self.split(now);
        let written = sessions.attend(id, |session, limits| {
            if !session.is_settled() || !session.input.is_between_text_commands() {
                return None;
            }
            let caller = Caller::new(id, &mut session.progress, &session.input, limits);
            let mut socket = Socket { caller, buffer: scratch.buffer(), write, written: 0 };
            let (key, format) = (dispatcher.key(key), ReplyFormat::Classic { cas, last: true });
            let ran = dispatcher.read(key, format, &mut socket).ok()?;
            let written = socket.written;
            if let Ran::Repeatable(slot) = ran {
                session.input.keep_for_repeat(bytes, slot);
            }
            session.active_at = now;
            Some(written)
        });
        let Some(written) = written.flatten() else { return self.stream_received(id, bytes, now) };
        self.metrics.add_many(Counter::BytesRead, bytes.len() as u64);
        self.metrics.add_many(Counter::BytesWritten, written as u64);
    }

    pub fn stream_output(&self, id: SessionId) -> &[u8] {
        self.sessions.get(id).map_or(&[], |session| session.progress.replies.output.bytes())
    }

    /// As [`Engine::stream_output`], but empty while the output should wait for the rest of its batch.
    #[inline]
    pub fn stream_output_due(&self, id: SessionId) -> &[u8] {
        let session = self.sessions.get(id).filter(|session| !session.batch.is_held());
        session.map_or(&[], |session| session.progress.replies.output.bytes())
    }

    /// Whether the output includes a long listing, such as the reply to `stats`. Monitoring scripts
    /// often read one with a single call, so it should leave in one write to a kernel socket.
    #[inline]
    pub fn stream_has_listing(&self, id: SessionId) -> bool {
        self.sessions.get(id).is_some_and(|session| session.has_listing)
    }

    /// Says that the client has been sent the first `count` bytes of its output.
    pub fn stream_sent(&mut self, id: SessionId, count: usize) {
        let now = self.sessions.time();
        self.sessions.attend(id, |session, _| {
            session.progress.replies.output.consume(count);
            session.has_listing &= session.progress.replies.output.len() > 0;
            if count > 0 {
                session.active_at = now;
            }
        });
        self.metrics.add_many(Counter::BytesWritten, count as u64);
    }

    pub fn stream_needs(&self, id: SessionId) -> StreamInterest {
        let Some(session) = self.sessions.get(id) else {
            return StreamInterest { closing: true, ..StreamInterest::default() };
        };
        let has_room = match session.wait() {
            Some(Wait::Input) => true,
            Some(Wait::InputMemory) => false,
            // A session that cannot run its input yet is still read a little way ahead.
            _ => session.input.len() < self.stream_read_size(),
        };
        StreamInterest {
            input: has_room && !session.input.has_ended,
            tunnel_input: session.progress.replies.backlog() < self.sessions.limits().backlog,
            closing: session.is_finished(),
            is_settled: session.is_settled(),
        }
    }

    /// The line to send down a new connection to memcached, if the session has just asked for one.
    #[inline]
    pub fn take_tunnel_request(&mut self, id: SessionId) -> Option<Box<[u8]>> {
        let State::WantsTunnel(..) = self.sessions.get(id)?.progress.state else { return None };
        self.sessions.attend(id, |session, _| session.enter_tunnel())?
    }

    /// Takes bytes from a session's tunnel, or no bytes at its end. Returns whether the tunnel is
    /// still needed.
    pub fn tunnel_received(&mut self, id: SessionId, bytes: &[u8]) -> bool {
        self.sessions.update(id, |session, _| session.receive_from_tunnel(bytes)) == Some(true)
    }
}
