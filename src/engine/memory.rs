//! Back-pressure: bounds the memory of a thread's sessions by making them wait their turn.
//!
//! Each session may always hold [`SMALL`] bytes each way, so small requests never wait. What they
//! hold beyond that counts against a limit for requests and another for replies.
//! - At the limit for requests, one connection at a time is read until its request is whole.
//! - At the limit for replies, reads that are expected to be large queue, and no session runs far
//!   ahead of its client. A read that turns out large is dropped and repeated in its turn.
//! - If replies still pile up, the links are not read, and memcached keeps the rest.

use std::collections::VecDeque;

use super::session::{Allowance, Session, State};
use super::{Counter, Engine, SessionId, Transport};

pub const SMALL: usize = 16 << 10;
/// A session runs no further request while this much waits for its client.
pub const MAX_BACKLOG: usize = 256 << 10;
/// Nor while it expects this much of memcached.
const MAX_EXPECTED: usize = 1 << 20;
const READ_SIZE: usize = 64 << 10;

/// Bytes. All but `total` leave out what each session may always hold.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    pub total: usize,
    requests: usize,
    /// Those that are only expected too.
    replies: usize,
    /// The replies that only wait for clients to take them.
    output: usize,
}

impl Usage {
    #[inline]
    fn of(session: &Session) -> Self {
        let (input, replies) = (session.input.len(), &session.progress.replies);
        Self {
            total: input + replies.backlog(),
            requests: input.saturating_sub(SMALL),
            replies: (replies.backlog() + replies.expected_bytes()).saturating_sub(SMALL),
            output: replies.output.len().saturating_sub(SMALL),
        }
    }
}

#[derive(Default)]
pub struct Memory {
    pub used: Usage,
    pub limit: usize,
    waiting_to_receive: VecDeque<SessionId>,
    /// The connection that is read although requests are at their limit.
    exempt: Option<SessionId>,
    waiting_to_run: VecDeque<SessionId>,
}

impl Memory {
    #[inline]
    pub fn requests_are_full(&self) -> bool {
        self.used.requests >= self.limit
    }

    #[inline]
    pub fn replies_are_full(&self) -> bool {
        self.used.replies >= self.limit
    }

    #[inline]
    pub fn output_is_full(&self) -> bool {
        self.used.output >= self.limit + self.limit / 2
    }

    #[inline]
    pub fn allowance(&self) -> Allowance {
        if self.replies_are_full() {
            Allowance { backlog: SMALL, expected: SMALL }
        } else {
            Allowance { backlog: MAX_BACKLOG, expected: MAX_EXPECTED }
        }
    }

    /// Whether a session may ask for a reply that is not [`SMALL`].
    #[inline]
    pub fn admits_large_reply(&self, session: &Session) -> bool {
        !self.replies_are_full() && (session.has_turn || self.waiting_to_run.is_empty())
    }

    /// Whether a session waits for its client while it has memory that others need.
    pub fn is_held_up_by(&self, session: &Session) -> bool {
        let awaits_input = session.needs_input && !session.input_paused;
        let awaits_reading = session.progress.replies.output.len() > 0;
        (self.requests_are_full() && session.usage.requests > 0 && (awaits_input || awaits_reading))
            || (self.replies_are_full() && session.usage.replies > 0 && awaits_reading)
    }

    #[inline]
    pub fn record(&mut self, session: &mut Session) {
        self.replace(session, Usage::of(session));
    }

    #[inline]
    pub fn forget(&mut self, id: SessionId, session: &mut Session) {
        self.replace(session, Usage::default());
        self.exempt.take_if(|exempt| *exempt == id);
    }

    #[inline(always)]
    fn replace(&mut self, session: &mut Session, new: Usage) {
        let (old, used) = (std::mem::replace(&mut session.usage, new), &mut self.used);
        used.total = used.total + new.total - old.total;
        used.requests = used.requests + new.requests - old.requests;
        used.replies = used.replies + new.replies - old.replies;
        used.output = used.output + new.output - old.output;
    }
}

impl Engine {
    /// Whether the links may be read. While not, their silence means nothing.
    #[inline]
    pub fn accepts_replies(&self) -> bool {
        !self.memory.output_is_full()
    }

    /// The most to give [`Engine::stream_received`] at a time.
    #[inline]
    pub fn stream_read_size(&self) -> usize {
        if self.memory.requests_are_full() { SMALL } else { READ_SIZE }
    }

    /// Notes a session's size, and lets others have what it has freed.
    #[inline]
    pub(super) fn account(&mut self, id: SessionId) {
        let Some(session) = self.sessions.get(id) else { return };
        self.memory.record(session);
        if session.transport == Transport::Tcp {
            self.timers.watch_buffers(id, session, self.now);
            self.memory
                .exempt
                .take_if(|exempt| *exempt == id && session.input.unread().len() <= SMALL);
        }
        self.wake_waiting();
    }

    /// Stops reading a connection that has just been read, if it has more than its share of a
    /// request. One that has sent nothing is left, so that it shows as stalled.
    #[inline]
    pub(super) fn pause_input_if_full(&mut self, id: SessionId) {
        if !self.memory.requests_are_full() || self.memory.exempt == Some(id) {
            return;
        }
        let Some(session) = self.sessions.get(id) else { return };
        if session.needs_input
            && session.input.unread().len() > SMALL
            && !std::mem::replace(&mut session.input_paused, true)
        {
            self.sessions.enqueue(&mut self.memory.waiting_to_receive, id);
            self.dispatcher.metrics.add(Counter::MemoryWaits);
        }
    }

    #[cold]
    pub(super) fn wait_for_memory(&mut self, id: SessionId) {
        let Some(session) = self.sessions.get(id) else { return };
        session.progress.state = State::Blocked;
        if session.has_turn {
            self.memory.waiting_to_run.push_front(id);
        } else {
            self.sessions.enqueue(&mut self.memory.waiting_to_run, id);
            self.dispatcher.metrics.add(Counter::MemoryWaits);
        }
    }

    #[inline]
    pub(super) fn wake_waiting(&mut self) {
        if !self.memory.waiting_to_run.is_empty() || !self.memory.waiting_to_receive.is_empty() {
            self.wake_next();
        }
    }

    /// Wakes the first of each queue. When that one is accounted for, it wakes the next.
    #[cold]
    fn wake_next(&mut self) {
        let memory = &mut self.memory;
        while !memory.replies_are_full()
            && let Some(id) = memory.waiting_to_run.pop_front()
        {
            if let Some(session) = self.sessions.get(id)
                && matches!(session.progress.state, State::Blocked)
            {
                (session.progress.state, session.has_turn) = (State::Running, true);
                self.sessions.mark_ready(id);
                break;
            }
        }
        while !(memory.requests_are_full() && memory.exempt.is_some())
            && let Some(id) = memory.waiting_to_receive.pop_front()
        {
            if let Some(session) = self.sessions.get(id) {
                (session.input_paused, session.active_at) = (false, self.now);
                if memory.requests_are_full() {
                    memory.exempt = Some(id);
                }
                self.sessions.mark_ready(id);
                break;
            }
        }
    }
}
