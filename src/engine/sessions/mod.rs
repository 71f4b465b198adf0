//! A thread's sessions, with the memory that they use and the queues in which they wait.
//!
//! A session can only be changed inside [`Sessions::update`] or [`Sessions::attend`]. Afterwards
//! these count its memory, put it in the queue that its state calls for, and wake it or the
//! sessions that it has made room for. No caller has to remember any of that.

mod batch;
mod input;
mod memory;
mod replies;
mod session;
mod table;
mod timers;

use std::collections::VecDeque;
use std::time::Duration;

pub use input::Input;
pub use replies::HitCheck;
pub use session::{Limits, MAX_BACKLOG, Progress, Session, State, Wait};

use super::ids::{BackendId, SessionId, Transport};
use super::metrics::{Counter, ThreadMetrics};
use super::time::Timestamp;
use crate::protocol::Decoder;
use memory::Memory;
use table::SessionTable;
use timers::{Due, Timers};

/// While more datagrams than this are in progress, only those that hit are served. At twice as
/// many, only those whose hit needs no session are.
const MAX_DATAGRAMS: usize = 2048;
/// A datagram that has made no progress for this long is dropped, since its client has given up.
const DATAGRAM_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Sessions {
    table: SessionTable,
    memory: Memory,
    timers: Timers,
    /// For each backend connection, the sessions that wait for room in its pipeline.
    waiting_for_pipeline: [VecDeque<SessionId>; BackendId::ALL.len()],
    /// The latest time that the engine was given.
    now: Timestamp,
}

impl Sessions {
    pub fn new(buffer_limit: usize) -> Self {
        let mut sessions = Self::default();
        sessions.memory.limit = buffer_limit;
        sessions
    }

    #[inline]
    pub fn time(&self) -> Timestamp {
        self.now
    }

    #[inline]
    pub fn set_time(&mut self, now: Timestamp) {
        self.now = now;
    }

    #[inline]
    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    /// What a session is allowed at the moment.
    #[inline(always)]
    pub fn limits(&self) -> Limits {
        self.memory.limits(self.count(Transport::Udp) > MAX_DATAGRAMS)
    }

    #[inline]
    pub fn get(&self, id: SessionId) -> Option<&Session> {
        self.table.get(id)
    }

    #[inline]
    pub fn count(&self, transport: Transport) -> usize {
        self.table.count(transport)
    }

    pub fn ready(&self) -> usize {
        self.table.ready()
    }

    #[inline]
    pub fn prefetch(&self, index: usize) {
        self.table.prefetch(index);
    }

    pub fn open_stream(&mut self, decoder: Decoder) -> SessionId {
        let (id, session) = self.table.open(Transport::Tcp, self.now);
        session.input.decoder = decoder;
        self.timers.watch_idling(id, session, self.now);
        id
    }

    /// Returns `None` if too many datagrams are in progress.
    #[inline(always)]
    pub fn open_datagram(&mut self, request_id: u16) -> Option<SessionId> {
        if self.count(Transport::Udp) >= 2 * MAX_DATAGRAMS {
            return None;
        }
        let (id, session) = self.table.open(Transport::Udp, self.now);
        session.progress.replies.set_request_id(request_id);
        Some(id)
    }

    #[inline]
    pub fn close(&mut self, id: SessionId) {
        let Some(session) = self.table.get_mut(id) else { return };
        self.memory.forget(id, session);
        self.timers.cancel(id, session);
        self.table.close(id);
        self.memory.wake_waiting(&mut self.table, self.now);
    }

    /// Puts a session in the queue of those that have news for the event loop.
    #[inline]
    pub fn wake(&mut self, id: SessionId) {
        self.table.wake(id);
    }

    /// Changes a session, and wakes it. Returns `None` if it has been closed.
    #[inline(always)]
    pub fn update<T>(
        &mut self,
        id: SessionId,
        change: impl FnOnce(&mut Session, Limits) -> T,
    ) -> Option<T> {
        self.wake(id);
        self.attend(id, change)
    }

    /// Changes a session that the event loop is serving at this moment. The session is woken only
    /// if the change gives it more output, or lets it run again.
    #[inline(always)]
    pub fn attend<T>(
        &mut self,
        id: SessionId,
        change: impl FnOnce(&mut Session, Limits) -> T,
    ) -> Option<T> {
        let mut limits = self.limits();
        limits.pauses_long_requests &= !self.memory.is_exempt(id);
        let session = self.table.get_mut(id)?;
        let (old_wait, old_output) = (session.wait(), session.progress.replies.output.len());
        let result = change(session, limits);
        self.memory.record(id, session);
        if session.transport() == Transport::Tcp {
            self.timers.watch_buffers(id, session, self.now);
        }
        let wait = session.wait();
        if wait == Some(Wait::Backlog) && session.check_backlog(self.memory.limits(false)).is_ok() {
            session.progress.state = State::Running;
        }
        let has_news = matches!(session.progress.state, State::Running)
            || session.progress.replies.output.len() > old_output;
        if let Some(wait @ (Wait::Pipeline(_) | Wait::ReplyMemory | Wait::InputMemory)) = wait
            && old_wait != Some(wait)
        {
            self.enqueue(id, wait);
        }
        if has_news {
            self.wake(id);
        }
        self.memory.wake_waiting(&mut self.table, self.now);
        Some(result)
    }

    /// Takes the first session that has news out of its queue, and attends to it.
    #[inline(always)]
    pub fn attend_next<T>(
        &mut self,
        change: impl FnOnce(SessionId, &mut Session, Limits) -> T,
    ) -> Option<T> {
        let id = self.table.pop_ready()?;
        // It still counts as queued meanwhile, so that the output of this turn does not wake it.
        let result = self.attend(id, |session, limits| change(id, session, limits));
        self.table.end_turn(id);
        result
    }

    #[cold]
    fn enqueue(&mut self, id: SessionId, wait: Wait) {
        match wait {
            Wait::Pipeline(backend) => {
                self.table.enqueue(&mut self.waiting_for_pipeline[backend.index()], id)
            }
            _ => self.memory.enqueue(&mut self.table, id, wait),
        }
    }

    /// Gives a connection bytes from its client.
    #[inline]
    pub fn receive(&mut self, id: SessionId, bytes: &[u8], now: Timestamp) {
        self.now = now;
        let is_progress = self.memory.note_input(id, bytes.len());
        self.update(id, |session, _| {
            session.receive(bytes);
            if is_progress {
                session.active_at = now;
            }
        });
    }

    /// Wakes the sessions that wait for room in this connection's pipeline.
    #[inline]
    pub fn wake_for_pipeline(&mut self, backend: BackendId) {
        while let Some(id) = self.waiting_for_pipeline[backend.index()].pop_front() {
            self.table.end_wait(id, Wait::Pipeline(backend), State::Running);
        }
    }

    /// Ends every connection, as memcached's exit would have.
    pub fn abort_streams(&mut self) {
        for id in self.table.select(Transport::Tcp, |_| true) {
            self.update(id, |session, _| session.abort());
        }
    }

    /// Takes the settings that may have changed, runs the timeouts, and gives back spare memory.
    pub fn tick(
        &mut self,
        buffer_limit: usize,
        idle_timeout: Option<Duration>,
        metrics: &mut ThreadMetrics,
        now: Timestamp,
    ) {
        (self.now, self.memory.limit) = (now, buffer_limit);
        let is_late = |session: &Session| now.since(session.active_at) > DATAGRAM_TIMEOUT;
        for id in self.table.select(Transport::Udp, is_late) {
            metrics.add(Counter::DropTimeout);
            self.close(id);
        }
        self.timers.set_idle_timeout(idle_timeout, &mut self.table, now);
        while let Some((id, due)) = self.timers.next_to_close(&mut self.table, &self.memory, now) {
            metrics.add(match due {
                Due::Stalled => Counter::DropMemory,
                Due::Idle => Counter::IdleCloses,
            });
            self.update(id, |session, _| session.abort());
        }
        self.memory.wake_waiting(&mut self.table, now);
        self.table.shrink();
        self.waiting_for_pipeline.iter_mut().for_each(VecDeque::shrink_to_fit);
    }
}
