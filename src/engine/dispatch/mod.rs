//! Runs one request: as a hit, as a fetch, or as a hold and a forward.
//!
//! `run` feeds it a session's requests, `read` serves reads, and `write` forwards other commands.

mod read;
mod run;
mod write;

pub use read::{Destination, Reply};

use super::admission::Bypass;
use super::backend::Backends;
use super::buffer::SMALL;
use super::ids::{BackendId, SessionId, Slot, Transport, Waiter};
use super::metrics::{Counters, ThreadMetrics};
use super::sessions::{Input, Limits, Progress, State, Wait};
use super::shared::Shared;
use super::time::Timestamp;
use crate::cache::{Key, MAX_VALUE, OwnHolds, ValueBuffer};
use crate::protocol::{Ending, Protocol, Request};

const RECENT_FETCHES: usize = 1024;
/// A request or reply of this size or more goes over a bulk connection.
const BULK_SIZE: usize = 64 << 10;

/// Whether a request that has run may have to be run again.
#[derive(Clone, Copy)]
pub enum Ran {
    /// Its reply is final, and nothing was asked of memcached.
    Answered,
    /// It is a read whose reply, in this slot, may yet be dropped. The read is then repeated.
    Repeatable(Slot),
    /// It must not run twice. So the reads before it can no longer be repeated either.
    Unrepeatable,
}

/// The session whose request is being run, and what it is allowed at the moment.
pub struct Caller<'a> {
    id: SessionId,
    pub progress: &'a mut Progress,
    limits: Limits,
    /// The request has been run before, and its reply was dropped.
    is_repeat: bool,
}

impl<'a> Caller<'a> {
    #[inline(always)]
    pub fn new(id: SessionId, progress: &'a mut Progress, input: &Input, limits: Limits) -> Self {
        Self { id, progress, limits, is_repeat: input.is_repeating() }
    }

    /// A request that cannot be repeated has to wait while a hit before it might need repeating.
    #[inline]
    fn await_checks(&self) -> Result<(), Wait> {
        if self.progress.replies.has_unchecked_hits() { Err(Wait::Replies) } else { Ok(()) }
    }

    fn answer(&mut self, bytes: &[u8], ending: Ending) {
        self.progress.replies.push(|out| {
            out.extend_from_slice(bytes);
            ending
        });
    }
}

/// What a thread keeps from one request to the next.
pub struct DispatchState {
    pub bypass: Bypass,
    /// The holds of the writes that were queued on each backend connection.
    pub own_holds: [OwnHolds; BackendId::ALL.len()],
    /// The number of the latest fetch for each of some keys, indexed by their hashes.
    recent_fetches: Box<[u64; RECENT_FETCHES]>,
    /// A hit's value is copied to one of these, from the table or from the log.
    value: Box<ValueBuffer>,
    large_value: Vec<u8>,
    /// Bytes that clients have stored, and that [`Shared`] has not been told of.
    written: usize,
}

impl Default for DispatchState {
    fn default() -> Self {
        Self {
            bypass: Bypass::default(),
            own_holds: Default::default(),
            recent_fetches: Box::new([0; RECENT_FETCHES]),
            value: Box::new([0; MAX_VALUE]),
            large_value: Vec::new(),
            written: 0,
        }
    }
}

/// The parts of an engine that running a request may change, apart from the request's session.
pub struct Dispatcher<'a> {
    pub shared: &'a Shared,
    pub backends: &'a mut Backends,
    pub state: &'a mut DispatchState,
    pub metrics: &'a mut ThreadMetrics,
    pub reported: &'a Counters,
    pub now: Timestamp,
}

impl Dispatcher<'_> {
    #[inline(always)]
    pub fn key<'k>(&self, bytes: &'k [u8]) -> Key<'k> {
        self.shared.table.key(bytes)
    }

    /// Runs a request, or else does nothing and says what it has to wait for. `is_whole` is false
    /// for a request whose end has yet to arrive, and will be skipped.
    #[inline(always)]
    fn run(
        &mut self,
        request: Request<'_>,
        is_whole: bool,
        caller: &mut Caller<'_>,
    ) -> Result<Ran, Wait> {
        match request {
            Request::Read(key, format) => return self.read(self.key(key), format, caller),
            Request::Answer(bytes, ending) if is_noop(bytes) && !self.may_answer_noop(caller) => {
                let (backend, waiter) = self.reserve(Protocol::Text, 0, 0, caller)?;
                caller.progress.last_request =
                    self.backends.pipeline(backend).push_ping(Some((waiter, bytes, ending)));
            }
            Request::Answer(bytes, ending) if is_whole => {
                caller.answer(bytes, ending);
                return Ok(Ran::Answered);
            }
            Request::Answer(bytes, ending) => {
                caller.await_checks()?;
                caller.answer(bytes, ending);
            }
            Request::Forward(forward) => self.forward(forward, caller)?,
            Request::Close(bytes, ending) => {
                caller.await_checks()?;
                caller.answer(bytes, ending);
                caller.progress.state = State::Closing;
            }
            Request::Tunnel(..) if caller.transport() == Transport::Udp => {
                caller.answer(b"ERROR\r\n", Ending::Message);
                return Ok(Ran::Answered);
            }
            Request::Tunnel(..) if caller.progress.replies.awaited() > 0 => {
                return Err(Wait::Replies);
            }
            Request::Tunnel(line, tunnel) => {
                caller.progress.state = State::WantsTunnel(line.into(), tunnel)
            }
        }
        Ok(Ran::Unrepeatable)
    }

    /// A no-op behind other requests only marks the end of a batch, so it can be answered here. One
    /// that comes by itself asks whether memcached is well, so memcached has to answer it.
    fn may_answer_noop(&self, caller: &Caller<'_>) -> bool {
        let replies = &caller.progress.replies;
        replies.awaited() > 0 || !(replies.is_empty() || self.shared.table.is_paused())
    }

    /// Chooses a backend connection for a request, and gives its reply a slot.
    #[inline(always)]
    fn reserve(
        &mut self,
        protocol: Protocol,
        request_size: usize,
        reply_size: usize,
        caller: &mut Caller<'_>,
    ) -> Result<(BackendId, Waiter), Wait> {
        let current = (caller.progress.replies.awaited() > 0).then_some(caller.progress.backend);
        let bulk = request_size.max(reply_size) >= BULK_SIZE || current.is_some_and(|id| id.bulk);
        let backend = BackendId { protocol, bulk };
        let is_shed = caller.limits.sheds_datagrams && caller.transport() == Transport::Udp;
        if current.is_some_and(|current| current != backend) {
            return Err(Wait::Replies);
        } else if is_shed || self.backends.pipeline(backend).is_full() {
            return Err(Wait::Pipeline(backend));
        } else if reply_size > SMALL && !caller.admits_large_reply() {
            return Err(Wait::ReplyMemory);
        }
        caller.progress.backend = backend;
        let slot = caller.progress.replies.reserve(reply_size);
        Ok((backend, Waiter { session: caller.id, slot }))
    }
}

fn is_noop(answer: &[u8]) -> bool {
    matches!(answer, b"MN\r\n" | [0x81, 0x0a, ..])
}
