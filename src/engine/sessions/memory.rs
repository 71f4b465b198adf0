//! Back-pressure: bounds the memory of a thread's sessions by making them wait their turn.
//!
//! Each session may always hold [`SMALL`] bytes each way, so small requests never wait. What they
//! hold beyond that counts against a limit for requests and another for replies.
//! - At the limit for requests, one connection at a time is *exempt*: it is read until its request
//!   is whole. While others wait for it, a trickle of bytes does not save it from counting as stalled.
//! - At the limit for replies, reads that are expected to be large queue, and no session runs far
//!   ahead of its client. A read that turns out large is dropped and repeated in its turn.
//! - If replies still pile up, the backend connections are not read, and memcached keeps the rest.

use std::collections::VecDeque;

use super::session::{Limits, MAX_BACKLOG, Session, State, Usage, Wait};
use super::table::SessionTable;
use crate::engine::buffer::SMALL;
use crate::engine::ids::SessionId;
use crate::engine::time::Timestamp;

/// A session runs no further request while it expects this many bytes of memcached.
const MAX_EXPECTED: usize = 1 << 20;
/// The bytes that the exempt connection must send, while others wait for it, to make progress.
const EXEMPT_PROGRESS: usize = 256 << 10;
const READ_SIZE: usize = 64 << 10;

#[derive(Default)]
pub struct Memory {
    used: Usage,
    pub(super) limit: usize,
    waiting_to_receive: VecDeque<SessionId>,
    exempt: Option<SessionId>,
    /// The bytes that the exempt connection has sent since it last made progress.
    exempt_received: usize,
    waiting_to_run: VecDeque<SessionId>,
}

impl Memory {
    /// The bytes that all sessions hold.
    pub fn total(&self) -> usize {
        self.used.total
    }

    #[inline]
    pub fn requests_are_full(&self) -> bool {
        self.used.requests >= self.limit
    }

    #[inline]
    fn replies_are_full(&self) -> bool {
        self.used.replies >= self.limit
    }

    #[inline]
    pub fn output_is_full(&self) -> bool {
        self.used.output >= self.limit + self.limit / 2
    }

    /// The most bytes to read from a client at a time.
    #[inline]
    pub fn read_size(&self) -> usize {
        if self.requests_are_full() { SMALL } else { READ_SIZE }
    }

    #[inline(always)]
    pub(super) fn limits(&self, sheds_datagrams: bool) -> Limits {
        let replies_are_full = self.replies_are_full();
        Limits {
            backlog: if replies_are_full { SMALL } else { MAX_BACKLOG },
            expected: if replies_are_full { SMALL } else { MAX_EXPECTED },
            replies_are_full,
            has_reply_queue: !self.waiting_to_run.is_empty(),
            pauses_long_requests: self.requests_are_full(),
            sheds_datagrams,
        }
    }

    #[inline]
    pub(super) fn is_exempt(&self, id: SessionId) -> bool {
        self.exempt == Some(id)
    }

    /// Notes that a client has sent `len` bytes, and returns whether that counts as progress.
    #[inline]
    pub(super) fn note_input(&mut self, id: SessionId, len: usize) -> bool {
        if !self.is_exempt(id) || self.waiting_to_receive.is_empty() {
            return true;
        }
        self.exempt_received += len;
        let is_progress = self.exempt_received >= EXEMPT_PROGRESS;
        self.exempt_received %= EXEMPT_PROGRESS;
        is_progress
    }

    /// Whether a session waits for its client while it has memory that others need.
    pub(super) fn is_held_up_by(&self, session: &Session) -> bool {
        // A session that is about to run may only have been sent a few more bytes of its request.
        let awaits_input =
            matches!(session.progress.state, State::Waiting(Wait::Input) | State::Running);
        let awaits_reading = session.progress.replies.output.len() > 0;
        (self.requests_are_full() && session.usage.requests > 0 && (awaits_input || awaits_reading))
            || (self.replies_are_full() && session.usage.replies > 0 && awaits_reading)
    }

    /// Brings the totals up to date with a session that has changed.
    #[inline(always)]
    pub(super) fn record(&mut self, id: SessionId, session: &mut Session) {
        let (input, replies) = (session.input.len(), &session.progress.replies);
        let usage = Usage {
            total: input + replies.backlog(),
            requests: input.saturating_sub(SMALL),
            replies: (replies.backlog() + replies.expected_bytes()).saturating_sub(SMALL),
            output: replies.output.len().saturating_sub(SMALL),
        };
        self.replace(session, usage);
        self.exempt.take_if(|exempt| *exempt == id && session.input.unread().len() <= SMALL);
    }

    #[inline]
    pub(super) fn forget(&mut self, id: SessionId, session: &mut Session) {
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

    /// Queues a session that has begun to wait for memory.
    pub(super) fn enqueue(&mut self, table: &mut SessionTable, id: SessionId, wait: Wait) {
        if wait == Wait::InputMemory {
            table.enqueue(&mut self.waiting_to_receive, id);
        } else if table.get(id).is_some_and(|session| session.progress.has_turn) {
            // The memory was gone again before it could use its turn, so it keeps its place.
            self.waiting_to_run.push_front(id);
        } else {
            table.enqueue(&mut self.waiting_to_run, id);
        }
    }

    /// Wakes the first session of each queue, if there is memory for it. Once that one has been
    /// attended to, this is called again and wakes the next.
    #[inline(always)]
    pub(super) fn wake_waiting(&mut self, table: &mut SessionTable, now: Timestamp) {
        if !self.waiting_to_run.is_empty() || !self.waiting_to_receive.is_empty() {
            self.wake_next(table, now);
        }
    }

    #[cold]
    fn wake_next(&mut self, table: &mut SessionTable, now: Timestamp) {
        while !self.replies_are_full()
            && let Some(id) = self.waiting_to_run.pop_front()
        {
            if let Some(session) = table.end_wait(id, Wait::ReplyMemory, State::Running) {
                session.progress.has_turn = true;
                break;
            }
        }
        while !(self.requests_are_full() && self.exempt.is_some())
            && let Some(id) = self.waiting_to_receive.pop_front()
        {
            let next = State::Waiting(Wait::Input);
            if let Some(session) = table.end_wait(id, Wait::InputMemory, next) {
                session.active_at = now;
                if self.requests_are_full() {
                    (self.exempt, self.exempt_received) = (Some(id), 0);
                }
                break;
            }
        }
    }
}
