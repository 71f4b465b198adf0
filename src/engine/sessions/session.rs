//! The state of one connection, or of one datagram in progress.

use super::batch::Batch;
use super::input::Input;
use super::replies::{HitCheck, Replies};
use crate::engine::ids::{BackendId, Transport};
use crate::engine::time::Timestamp;
use crate::protocol::{Ending, TunnelDecoder};

/// The requests that a session may have at memcached. Each reply raises the number by one.
const FIRST_WINDOW: usize = 32;
const MAX_WINDOW: usize = 256;
/// A session runs no further request while this many bytes wait for its client.
pub const MAX_BACKLOG: usize = 256 << 10;

/// Why a session cannot run its next request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// Its input holds no whole request.
    Input,
    /// Its input holds part of a long request, and it is queued for memory to receive the rest into.
    InputMemory,
    /// The request must not start before memcached has answered earlier ones.
    Replies,
    /// It is as far ahead of memcached, or of its client's reading, as it may be.
    Backlog,
    /// It is queued for room in the pipeline of this backend connection.
    Pipeline(BackendId),
    /// It is queued for memory to hold a large reply.
    ReplyMemory,
}

#[derive(Debug, Default)]
pub enum State {
    /// It has been woken, and will run its input when its turn comes.
    #[default]
    Running,
    Waiting(Wait),
    /// The event loop has yet to open a tunnel to memcached for this line.
    WantsTunnel(Box<[u8]>, TunnelDecoder),
    InTunnel(TunnelDecoder),
    /// No more input is run. The replies that it is owed are still sent.
    Closing,
}

/// What a session is allowed at the moment, given the load on its thread.
#[derive(Clone, Copy)]
pub struct Limits {
    /// The bytes that may wait for its client, and that it may expect of memcached.
    pub backlog: usize,
    pub expected: usize,
    pub replies_are_full: bool,
    /// Other sessions are queued for memory to hold large replies.
    pub has_reply_queue: bool,
    pub pauses_long_requests: bool,
    /// So many datagrams wait for memcached that no more may ask it.
    pub sheds_datagrams: bool,
}

impl Limits {
    #[inline]
    pub fn admits_large_reply(self, has_turn: bool) -> bool {
        !self.replies_are_full && (has_turn || !self.has_reply_queue)
    }
}

/// A session's memory in bytes. All but `total` leave out what each session may always hold.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub total: usize,
    pub requests: usize,
    /// This includes the replies that memcached has yet to give.
    pub replies: usize,
    /// The replies that only wait for clients to take them.
    pub output: usize,
}

/// The part of a session that running a request changes. The request itself borrows the input.
#[derive(Default)]
pub struct Progress {
    pub replies: Replies,
    pub state: State,
    /// The connection that has its awaited requests. On two, they could overtake each other.
    pub backend: BackendId,
    /// The number of the last of those requests.
    pub last_request: u64,
    /// The size of memcached's last reply, which serves as a guess at the next.
    pub reply_size: usize,
    /// It has come to the front of the queue for reply memory, and has run no request since.
    pub has_turn: bool,
}

#[derive(Default)]
pub struct Session {
    pub progress: Progress,
    pub input: Input,
    pub batch: Batch,
    /// Its client can read no more, so only requests that may change something are run.
    pub is_abandoned: bool,
    /// Its output includes a long listing, such as the reply to `stats`.
    pub has_listing: bool,
    /// When it last made progress, or began to wait for its client.
    pub active_at: Timestamp,
    /// When a connection's timeouts are next to be looked at.
    pub timer: Option<Timestamp>,
    /// What the thread's total includes for this session.
    pub(super) usage: Usage,
    window: usize,
}

impl Session {
    /// Readies an empty session for a new client.
    #[inline(always)]
    pub(super) fn begin(&mut self, transport: Transport, now: Timestamp) {
        (self.active_at, self.window, self.is_abandoned) = (now, FIRST_WINDOW, false);
        (self.has_listing, self.batch) = (false, Batch::default());
        let progress = &mut self.progress;
        progress.state = State::Waiting(Wait::Input);
        (progress.reply_size, progress.has_turn) = (0, false);
        progress.replies.begin(transport);
        self.input.begin(transport);
    }

    #[inline]
    pub fn transport(&self) -> Transport {
        self.progress.replies.transport()
    }

    #[inline]
    pub fn wait(&self) -> Option<Wait> {
        if let State::Waiting(wait) = self.progress.state { Some(wait) } else { None }
    }

    /// Whether it is neither closing nor taken over by a tunnel.
    #[inline]
    pub fn takes_requests(&self) -> bool {
        matches!(self.progress.state, State::Running | State::Waiting(_))
    }

    /// Whether it is owed nothing, and is in no queue for a request that it has sent.
    #[inline]
    pub fn is_settled(&self) -> bool {
        self.takes_requests()
            && !matches!(self.wait(), Some(Wait::Pipeline(_) | Wait::ReplyMemory))
            && self.progress.replies.is_empty()
    }

    #[inline]
    pub fn is_finished(&self) -> bool {
        let runs_no_more = match self.progress.state {
            State::Waiting(Wait::Input) => self.input.has_ended,
            State::Closing => true,
            _ => false,
        };
        runs_no_more && self.progress.replies.is_empty()
    }

    #[inline]
    pub fn check_backlog(&self, limits: Limits) -> Result<(), Wait> {
        let replies = &self.progress.replies;
        let has_room = replies.awaited() < self.window
            && replies.expected_bytes() < limits.expected
            && replies.backlog() + self.input.retained() < limits.backlog;
        if has_room { Ok(()) } else { Err(Wait::Backlog) }
    }

    /// Takes bytes from the client. No bytes at all mean that it has finished sending.
    #[inline]
    pub fn receive(&mut self, bytes: &[u8]) {
        self.input.has_ended |= bytes.is_empty();
        self.input.receive(bytes);
        match self.progress.state {
            State::Waiting(Wait::Input | Wait::InputMemory) => self.progress.state = State::Running,
            State::InTunnel(_) => self.ignore_watchers_input(),
            _ => {}
        }
    }

    /// Notes that a reply of `size` bytes has come from memcached.
    #[inline]
    pub fn note_reply(&mut self, size: usize, now: Timestamp) {
        self.window = MAX_WINDOW.min(self.window + 1);
        self.progress.reply_size = size;
        // A client that is leaving earlier output unread has not made progress.
        if self.progress.replies.output.len() == 0 {
            self.active_at = now;
        }
    }

    /// Gives it the first reply that it awaits, and then the replies that waited behind that one.
    /// If a hit among them does not pass its check, the reads from that hit on are repeated.
    #[inline(always)]
    pub fn complete(
        &mut self,
        write: impl FnOnce(&mut Vec<u8>) -> Ending,
        passes: impl FnMut(&HitCheck) -> bool,
    ) {
        let replies = &mut self.progress.replies;
        replies.complete(write);
        if replies.release(passes) {
            self.input.commit(replies.first_slot());
            if self.wait() == Some(Wait::Replies) {
                self.progress.state = State::Running;
            }
        } else if !self.repeat_reads() {
            debug_assert!(false, "only reads run behind an unchecked hit");
            self.fail();
        }
    }

    /// Has the first unfinished request and all behind it run again, if they are all reads.
    #[cold]
    pub fn repeat_reads(&mut self) -> bool {
        if !self.input.rewind(self.progress.replies.first_slot()) {
            return false;
        }
        self.progress.replies.abandon_queued();
        // A session that is queued for a pipeline or for reply memory keeps its place.
        if let Some(Wait::Input | Wait::InputMemory | Wait::Replies | Wait::Backlog) = self.wait() {
            self.progress.state = State::Running;
        }
        true
    }

    /// Returns the line for which it has asked for a tunnel, if it has.
    pub fn enter_tunnel(&mut self) -> Option<Box<[u8]>> {
        let State::WantsTunnel(line, tunnel) = &mut self.progress.state else { return None };
        let line = std::mem::take(line);
        self.progress.state = State::InTunnel(*tunnel);
        self.ignore_watchers_input();
        Some(line)
    }

    /// Takes bytes from its tunnel, or no bytes at the end. Returns whether it is still in the tunnel.
    pub fn receive_from_tunnel(&mut self, bytes: &[u8]) -> bool {
        let State::InTunnel(tunnel) = &mut self.progress.state else { return false };
        self.progress.replies.output.tail().extend_from_slice(bytes);
        if bytes.is_empty() {
            self.fail();
        } else if tunnel.ends_in(bytes) {
            self.progress.state = State::Running;
        } else {
            self.ignore_watchers_input();
        }
        matches!(self.progress.state, State::InTunnel(_))
    }

    /// memcached runs nothing that a client sends after `watch`, and closes when it stops sending.
    #[cold]
    fn ignore_watchers_input(&mut self) {
        if matches!(self.progress.state, State::InTunnel(tunnel) if tunnel.is_endless()) {
            self.input.clear();
            if self.input.has_ended {
                self.fail();
            }
        }
    }

    /// Gives up on the replies that are awaited. Those that are ready are still sent.
    pub fn fail(&mut self) {
        self.progress.state = State::Closing;
        self.progress.replies.abandon_queued();
        self.input.clear();
    }

    /// Drops all that it has, so that the event loop closes it at once.
    pub fn abort(&mut self) {
        self.fail();
        self.progress.replies.clear();
    }

    /// The bytes that are allocated for its buffers.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.input.capacity() + self.progress.replies.capacity()
    }

    pub(super) fn shrink(&mut self) {
        self.input.shrink();
        self.progress.replies.shrink();
    }
}
