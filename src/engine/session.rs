//! The state of one connection, or of one datagram in progress.

use super::dispatch::Ran;
use super::input::Input;
use super::memory::Usage;
use super::replies::{Replies, Slot};
use super::{LinkId, Timestamp};
use crate::protocol::TunnelDecoder;

/// Requests that a session may have at memcached: at first, and once its replies prove small.
const FIRST_WINDOW: usize = 32;
const MAX_WINDOW: usize = 256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Transport {
    #[default]
    Tcp,
    Udp,
}

#[derive(Debug, Default)]
pub enum State {
    #[default]
    Running,
    /// In a queue, for room in a pipeline or for memory.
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
    /// Where its awaited requests are. On two links at once they could overtake each other.
    pub link: LinkId,
    /// The number, on that link, of the last of them.
    pub last_request: u64,
    /// Of memcached's last reply, and so a guess at the next.
    pub reply_size: usize,
}

/// How far ahead of its client a session may run, in bytes.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub backlog: usize,
    pub expected: usize,
}

#[derive(Default)]
pub struct Session {
    pub transport: Transport,
    pub progress: Progress,
    pub input: Input,
    /// The input holds no whole request.
    pub needs_input: bool,
    pub input_ended: bool,
    /// Its client can read no more, so only requests that may change something are run.
    pub is_abandoned: bool,
    /// Bytes have arrived since it last ran.
    pub was_read: bool,
    /// It is in the queue for memory to receive the rest of a request into.
    pub input_paused: bool,
    /// It has come to the front of the queue for memory to receive a reply into.
    pub has_turn: bool,
    /// A datagram's request id, and the datagrams sent of its current message.
    pub request_id: u16,
    pub sequence: usize,
    /// When it last made progress, or began to wait for its client.
    pub active_at: Timestamp,
    /// When a connection is next to be looked at.
    pub timer: Option<Timestamp>,
    /// As last added to the thread's total.
    pub usage: Usage,
    window: usize,
}

impl Session {
    /// Readies an empty session for a new client.
    #[inline(always)]
    pub fn begin(&mut self, transport: Transport, now: Timestamp) {
        let is_datagram = transport == Transport::Udp;
        (self.transport, self.input_ended, self.needs_input) = (transport, is_datagram, true);
        (self.input_paused, self.has_turn, self.active_at) = (false, false, now);
        (self.sequence, self.window, self.is_abandoned) = (0, FIRST_WINDOW, false);
        (self.progress.state, self.progress.reply_size) = (State::Running, 0);
        self.progress.replies.begin(is_datagram);
        self.input.begin();
    }

    #[inline]
    pub fn may_run(&self, allowance: Allowance) -> bool {
        let replies = &self.progress.replies;
        matches!(self.progress.state, State::Running)
            && replies.awaited() < self.window
            && replies.expected_bytes() < allowance.expected
            && replies.backlog() + self.input.retained() < allowance.backlog
    }

    /// Before the input moves past the request.
    #[inline(always)]
    pub fn note_run(&mut self, ran: Ran) {
        self.has_turn = false;
        match ran {
            Ran::Locally => {}
            Ran::Repeatable(slot) => self.input.checkpoint(slot),
            Ran::Irrevocably => self.input.commit(Slot::MAX),
        }
    }

    #[inline]
    pub fn note_reply_size(&mut self, size: usize) {
        self.window = MAX_WINDOW.min(self.window + 1);
        self.progress.reply_size = size;
    }

    /// Has the first unfinished request and all behind it run again, if they are all reads.
    #[cold]
    pub fn repeat_reads(&mut self) -> bool {
        let may_repeat = self.input.rewind(self.progress.replies.first_slot());
        if may_repeat {
            self.progress.replies.abandon_queued();
            self.needs_input = false;
        }
        may_repeat
    }

    /// It waits for nothing but its client's next request.
    #[inline]
    pub fn is_settled(&self) -> bool {
        matches!(self.progress.state, State::Running) && self.progress.replies.is_empty()
    }

    #[inline]
    pub fn is_finished(&self) -> bool {
        let runs_no_more =
            matches!(self.progress.state, State::Closing) || (self.needs_input && self.input_ended);
        runs_no_more && self.progress.replies.is_empty()
    }

    /// Gives up on what is awaited; what is ready is still sent.
    pub fn fail(&mut self) {
        self.progress.state = State::Closing;
        self.progress.replies.abandon_queued();
        self.input.clear();
    }

    pub fn abort(&mut self) {
        self.fail();
        self.progress.replies.clear();
    }

    /// Bytes allocated for its buffers.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.input.capacity() + self.progress.replies.capacity()
    }

    pub fn shrink(&mut self) {
        self.input.shrink();
        self.progress.replies.shrink();
    }
}
