//! The way out of one request: a hit, a fetch, or a hold and a forward.

mod read;
mod write;

use std::sync::Arc;

use super::admission::Bypass;
use super::memory::SMALL;
use super::metrics::Counters;
use super::pipeline::{LinkId, Pipeline, Waiter};
use super::replies::Slot;
use super::session::{Progress, State};
use super::{SessionId, Shared, ThreadMetrics, Timestamp};
use crate::cache::{MAX_VALUE, ValueBuffer};
use crate::protocol::{Ending, Protocol, Request};

const RECENT_FETCHES: usize = 1024;
/// A request or reply of this size takes a bulk link.
const BULK_SIZE: usize = 64 << 10;

/// What a request has to wait for. Nothing has been done for it.
pub enum Wait {
    Replies,
    Pipeline(LinkId),
    Memory,
}

/// What running a request means for repeating it and the reads before it.
pub enum Ran {
    /// Nothing was asked of memcached, and the reply is final.
    Locally,
    /// A read whose reply, in this slot, may yet be dropped.
    Repeatable(Slot),
    /// Nothing up to here can be run again.
    Irrevocably,
}

/// A session, and what it may do at the moment.
pub struct Caller<'a> {
    pub id: SessionId,
    pub progress: &'a mut Progress,
    pub may_ask: bool,
    pub may_ask_large: bool,
    /// Reads that are being repeated go to memcached rather than risk a second repeat.
    pub may_hit_early: bool,
}

impl Caller<'_> {
    #[inline]
    fn is_udp(&self) -> bool {
        self.progress.replies.messages.is_some()
    }

    /// If an unchecked hit failed its check, nothing could be put back before this request.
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

pub struct Dispatcher {
    pub shared: Arc<Shared>,
    pub metrics: ThreadMetrics,
    /// All that has been taken out of `metrics`.
    pub reported: Counters,
    pub bypass: Bypass,
    pub pipelines: [Pipeline; LinkId::ALL.len()],
    /// By hash, the number of the latest fetch.
    recent_fetches: Box<[u64; RECENT_FETCHES]>,
    value: Box<ValueBuffer>,
    large_value: Vec<u8>,
    /// Bytes stored that [`Shared`] has not been told of.
    written: usize,
}

impl Dispatcher {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            metrics: ThreadMetrics::default(),
            reported: Counters::default(),
            bypass: Bypass::default(),
            large_value: Vec::new(),
            pipelines: Default::default(),
            recent_fetches: Box::new([0; RECENT_FETCHES]),
            value: Box::new([0; MAX_VALUE]),
            written: 0,
        }
    }

    /// `is_whole` is false for a request whose end is yet to arrive, and will be skipped.
    #[inline]
    pub fn run(
        &mut self,
        request: Request<'_>,
        is_whole: bool,
        caller: &mut Caller<'_>,
        now: Timestamp,
    ) -> Result<Ran, Wait> {
        match request {
            Request::Read(key, format) => {
                return self.read(self.shared.table.key(key), format, caller, now);
            }
            Request::Answer(bytes, ending) if is_noop(bytes) && !self.may_answer_noop(caller) => {
                let (link, waiter) = self.reserve(Protocol::Text, 0, 0, caller)?;
                let answer = (waiter, bytes.into(), ending);
                caller.progress.last_request = self.pipelines[link.index()].ping_for(Some(answer));
            }
            Request::Answer(bytes, ending) if is_whole => {
                caller.answer(bytes, ending);
                return Ok(Ran::Locally);
            }
            Request::Answer(bytes, ending) => {
                caller.await_checks()?;
                caller.answer(bytes, ending);
            }
            Request::Forward(forward) => self.forward_for(forward, caller, now)?,
            Request::Close(bytes, ending) => {
                caller.await_checks()?;
                caller.answer(bytes, ending);
                caller.progress.state = State::Closing;
            }
            Request::Tunnel(..) if caller.is_udp() => {
                caller.answer(b"ERROR\r\n", Ending::Message);
                return Ok(Ran::Locally);
            }
            Request::Tunnel(..) if caller.progress.replies.awaited() > 0 => {
                return Err(Wait::Replies);
            }
            Request::Tunnel(line, tunnel) => {
                caller.progress.state = State::WantsTunnel(line.into(), tunnel)
            }
        }
        Ok(Ran::Irrevocably)
    }

    /// A no-op that ends a batch only marks its end. One by itself asks whether memcached is well.
    fn may_answer_noop(&self, caller: &Caller<'_>) -> bool {
        let replies = &caller.progress.replies;
        replies.awaited() > 0 || !(replies.is_empty() || self.shared.table.is_paused())
    }

    /// Chooses a link for a request, and gives its reply a slot.
    #[inline(always)]
    fn reserve(
        &self,
        protocol: Protocol,
        request_size: usize,
        reply_size: usize,
        caller: &mut Caller<'_>,
    ) -> Result<(LinkId, Waiter), Wait> {
        let progress = &mut *caller.progress;
        let is_waiting = progress.replies.awaited() > 0;
        let bulk = request_size.max(reply_size) >= BULK_SIZE || (is_waiting && progress.link.bulk);
        let link = LinkId { protocol, bulk };
        if is_waiting && progress.link != link {
            return Err(Wait::Replies);
        } else if !caller.may_ask || self.pipelines[link.index()].is_full() {
            return Err(Wait::Pipeline(link));
        } else if reply_size > SMALL && !caller.may_ask_large {
            return Err(Wait::Memory);
        }
        progress.link = link;
        Ok((link, Waiter { session: caller.id, slot: progress.replies.reserve(reply_size) }))
    }
}

fn is_noop(answer: &[u8]) -> bool {
    matches!(answer, b"MN\r\n" | [0x81, 0x0a, ..])
}
