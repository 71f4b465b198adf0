//! Sessions: one for each connection and for each datagram in progress, reused without allocating.

use std::collections::VecDeque;

use super::Timestamp;
use super::buffer::Buffer;
use super::replies::Replies;
use crate::protocol::{Decoder, Protocol, TunnelDecoder};

/// A session runs no further request while this much waits for its client.
pub const MAX_BACKLOG: usize = 256 << 10;
/// Requests that a session may have at memcached: at first, and once its replies prove small.
const FIRST_WINDOW: usize = 32;
const MAX_WINDOW: usize = 256;
/// The window shrinks so that replies like the last one add up to no more than this.
const WINDOW_BYTES: usize = 4 << 20;
const KEPT_SESSIONS: usize = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Transport {
    #[default]
    Tcp,
    Udp,
}

/// Names a session. It never names a later one in the same place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SessionId {
    index: u32,
    generation: u32,
}

impl SessionId {
    /// Small, and unique among open sessions: where an event loop keeps its own part of one.
    pub fn index(self) -> usize {
        self.index as usize
    }
}

#[derive(Debug, Default)]
pub enum State {
    #[default]
    Running,
    /// Waiting for room in a pipeline.
    Blocked,
    /// Waiting for the event loop to open a tunnel for this line.
    WantsTunnel(Box<[u8]>, TunnelDecoder),
    InTunnel(TunnelDecoder),
    /// No more input is run; what is owed is still sent.
    Closing,
}

/// The part of a session that running a request changes.
#[derive(Default)]
pub struct Progress {
    pub replies: Replies,
    pub state: State,
    /// Where its awaited requests are. Two pipelines at once could overtake each other.
    pub protocol: Protocol,
}

#[derive(Default)]
pub struct Session {
    pub transport: Transport,
    pub progress: Progress,
    pub decoder: Decoder,
    pub input: Buffer,
    /// The input holds no whole request.
    pub needs_input: bool,
    pub input_ended: bool,
    /// A datagram's request id, and the datagrams sent of its current message.
    pub request_id: u16,
    pub sequence: usize,
    /// When it last made progress.
    pub active_at: Timestamp,
    /// Bytes yet to arrive that belong to a request already dealt with.
    skip: usize,
    window: usize,
    generation: u32,
    open: bool,
    queued: bool,
    accounted: usize,
}

impl Session {
    #[inline]
    pub fn may_run(&self) -> bool {
        let replies = &self.progress.replies;
        matches!(self.progress.state, State::Running)
            && replies.awaited() < self.window
            && replies.backlog() < MAX_BACKLOG
    }

    pub fn receive(&mut self, bytes: &[u8]) {
        let skipped = self.skip.min(bytes.len());
        self.skip -= skipped;
        self.input.tail().extend_from_slice(&bytes[skipped..]);
    }

    #[inline]
    pub fn consume(&mut self, used: usize) {
        self.skip = used.saturating_sub(self.input.len());
        self.input.consume(used - self.skip);
    }

    #[inline]
    pub fn note_reply_size(&mut self, len: usize) {
        self.window = MAX_WINDOW.min(self.window + 1);
        if self.window * len > WINDOW_BYTES {
            self.window = (WINDOW_BYTES / len).max(2);
        }
    }

    pub fn is_finished(&self) -> bool {
        let runs_no_more =
            matches!(self.progress.state, State::Closing) || (self.needs_input && self.input_ended);
        runs_no_more && self.progress.replies.is_empty()
    }

    /// Gives up on what is awaited; what is ready is still sent.
    pub fn fail(&mut self) {
        self.progress.state = State::Closing;
        self.progress.replies.abandon_awaited();
        self.input.clear();
    }

    pub fn abort(&mut self) {
        self.fail();
        self.progress.replies.clear();
    }
}

/// An event loop's own part of each session.
pub struct BySession<T>(Vec<Option<T>>);

impl<T> Default for BySession<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> BySession<T> {
    /// What was last put at a [`SessionId::index`].
    #[inline]
    pub fn slot(&mut self, index: usize) -> &mut Option<T> {
        if self.0.len() <= index {
            self.0.resize_with(index + 1, || None);
        }
        &mut self.0[index]
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().flatten()
    }
}

#[derive(Default)]
pub struct Sessions {
    all: Vec<Session>,
    free: Vec<u32>,
    /// How many at the bottom of `free` have no buffers.
    shrink: usize,
    ready: VecDeque<SessionId>,
    datagrams: usize,
    buffered: usize,
}

impl Sessions {
    #[inline(always)]
    pub fn open(&mut self, transport: Transport) -> (SessionId, &mut Session) {
        let index = self.free.pop().unwrap_or_else(|| {
            self.all.push(Session::default());
            self.all.len() as u32 - 1
        });
        self.shrink = self.shrink.min(self.free.len());
        let is_datagram = transport == Transport::Udp;
        self.datagrams += usize::from(is_datagram);
        let session = &mut self.all[index as usize];
        (session.open, session.transport, session.input_ended) = (true, transport, is_datagram);
        (session.decoder, session.progress.state) = (Decoder::default(), State::Running);
        (session.skip, session.sequence, session.window, session.needs_input) =
            (0, 0, FIRST_WINDOW, true);
        session.progress.replies.begin(is_datagram);
        (SessionId { index, generation: session.generation }, session)
    }

    #[inline]
    pub fn get(&mut self, id: SessionId) -> Option<&mut Session> {
        self.all.get_mut(id.index()).filter(|session| session.generation == id.generation)
    }

    #[inline]
    pub fn close(&mut self, id: SessionId) {
        let Some(session) = self.get(id) else { return };
        if session.input.len() > 0 || !session.progress.replies.is_empty() {
            session.abort();
        }
        (session.open, session.queued) = (false, false);
        session.generation = session.generation.wrapping_add(1);
        let (accounted, transport) = (std::mem::take(&mut session.accounted), session.transport);
        self.buffered -= accounted;
        self.datagrams -= usize::from(transport == Transport::Udp);
        self.free.push(id.index);
    }

    pub fn iter(&self) -> impl Iterator<Item = (SessionId, &Session)> {
        let open = (0..).zip(&self.all).filter(|(_, session)| session.open);
        open.map(|(index, session)| (SessionId { index, generation: session.generation }, session))
    }

    pub fn len(&self) -> usize {
        self.all.len() - self.free.len()
    }

    pub fn datagrams(&self) -> usize {
        self.datagrams
    }

    pub fn buffered(&self) -> usize {
        self.buffered
    }

    pub fn ready(&self) -> usize {
        self.ready.len()
    }

    #[inline]
    pub fn mark_ready(&mut self, id: SessionId) {
        if self.get(id).is_some_and(|session| !std::mem::replace(&mut session.queued, true)) {
            self.ready.push_back(id);
        }
    }

    pub fn pop_ready(&mut self) -> Option<SessionId> {
        let id = self.ready.pop_front()?;
        self.get(id)?.queued = false;
        Some(id)
    }

    #[inline]
    pub fn account(&mut self, id: SessionId) {
        let Some(session) = self.get(id) else { return };
        let size = session.input.len() + session.progress.replies.backlog();
        let before = std::mem::replace(&mut session.accounted, size);
        self.buffered = self.buffered + size - before;
    }

    /// Frees the buffers of all but the closed sessions that are next to be reused.
    pub fn shrink(&mut self) {
        let spare = self.free.len().saturating_sub(KEPT_SESSIONS);
        for &index in self.free.get(self.shrink..spare).unwrap_or_default() {
            let session = &mut self.all[index as usize];
            *session = Session { generation: session.generation, ..Session::default() };
        }
        self.shrink = self.shrink.max(spare);
    }

    /// Ends the session that has sat on the most bytes for the longest.
    #[cold]
    pub fn abort_worst(&mut self, now: Timestamp) {
        let burden = |session: &Session| {
            session.accounted as u128 * (now.since(session.active_at).as_millis() + 1)
        };
        let Some((id, _)) = self.iter().max_by_key(|(_, session)| burden(session)) else { return };
        self.all[id.index()].abort();
        self.account(id);
        self.mark_ready(id);
    }
}
