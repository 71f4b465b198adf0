//! What to do with a request: answer it from the cache, fetch it, or hold its key and forward it.
//!
//! Each worker and relay thread has one [`Engine`] and its [`Link`]s to memcached; all share one
//! [`Shared`]. There are no sockets and no clock here. The event loop feeds in clients' bytes and
//! memcached's, with the time, and carries away what is left in the buffers. A connection or a
//! datagram is a *session*.
//!
//! Invariants:
//! - A write holds its key from before it is sent until memcached has answered it, or else the
//!   table is paused until memcached can no longer apply it.
//! - A session's requests take effect, and its replies leave, in order. Those at memcached are on
//!   one link at a time; `replies` says how hits keep their place among them.
//! - Memory is bounded by making sessions wait (`memory`), and no regular work visits every connection.
//! - An entry says what memcached would, or that it has no such item (`entries`).
//! - Nothing is cached while a link is unhealthy.

mod admission;
mod buffer;
mod completion;
mod datagram;
mod dispatch;
mod entries;
mod eviction;
mod input;
mod link;
mod memory;
mod metrics;
mod multi_get;
mod no_cache;
mod pipeline;
mod replies;
mod reply_limiter;
mod session;
mod session_table;
mod shared;
mod size_hints;
mod stale;
mod statistics;
mod stream;
#[cfg(test)]
mod tests;
mod timers;

use std::collections::VecDeque;
use std::sync::Arc;

pub use datagram::Drained;
pub use entries::Cached;
pub use eviction::{MemoryReport, SlabClass};
pub use link::Link;
pub use metrics::TOTALS;
pub use metrics::{Counter, ThreadMetrics};
pub use pipeline::LinkId;
pub use reply_limiter::ReplyLimiter;
pub use session::Transport;
pub use session_table::{BySession, SessionId};
pub use shared::{Shared, Timestamp};
pub use stream::StreamInterest;

use crate::protocol::{Request, Scratch};
use dispatch::{Caller, Dispatcher, Wait};
use memory::Memory;
use session::{Session, State};
use session_table::SessionTable;
use statistics::ThreadStatistics;
use timers::Timers;

/// One thread's requests in progress.
pub struct Engine {
    dispatcher: Dispatcher,
    sessions: SessionTable,
    memory: Memory,
    timers: Timers,
    scratch: Scratch,
    /// For a hit that goes straight to its connection.
    reply: Vec<u8>,
    /// For each link, the connections that wait for room in its pipeline.
    blocked: [VecDeque<SessionId>; LinkId::ALL.len()],
    /// The key whose set was last asked to be loaded.
    prefetching: Option<u64>,
    /// The latest time that it was given.
    now: Timestamp,
    statistics: Arc<ThreadStatistics>,
}

impl Engine {
    pub fn new(shared: Arc<Shared>) -> Self {
        let mut memory = Memory::default();
        memory.limit = shared.buffer_limit();
        Self {
            statistics: shared.statistics.add_thread(),
            dispatcher: Dispatcher::new(shared),
            sessions: SessionTable::default(),
            memory,
            timers: Timers::default(),
            scratch: Scratch::default(),
            reply: Vec::new(),
            blocked: Default::default(),
            prefetching: None,
            now: Timestamp::default(),
        }
    }

    #[inline]
    pub fn shared(&self) -> &Arc<Shared> {
        &self.dispatcher.shared
    }

    #[inline]
    pub fn metrics(&mut self) -> &mut ThreadMetrics {
        &mut self.dispatcher.metrics
    }

    /// Hands the metrics since the last report to `send`, which gives them back if it cannot take them.
    pub fn report_metrics(&mut self, send: impl FnOnce(ThreadMetrics) -> Option<ThreadMetrics>) {
        let counters = self.dispatcher.metrics.counters;
        match send(std::mem::take(&mut self.dispatcher.metrics)) {
            Some(unsent) => self.dispatcher.metrics = unsent,
            None => self.dispatcher.reported += counters,
        }
    }

    /// Makes this thread's counts so far show in the reply to `stats`, whichever thread gives it.
    #[inline]
    pub fn publish_statistics(&self) {
        let counts = [&self.dispatcher.reported, &self.dispatcher.metrics.counters];
        self.statistics.publish(counts, self.sessions.count(Transport::Tcp));
    }

    /// Lets a test say whether the next misses bypass the cache, as they do while it thrashes.
    #[cfg(any(test, feature = "internals"))]
    pub fn bypass_cache(&mut self, is_on: bool, misses: u32) {
        self.dispatcher.bypass.force(is_on, misses);
    }

    /// Sessions that are open, and the bytes that they hold.
    pub fn load(&self) -> (usize, usize) {
        (self.sessions.len(), self.memory.used.total)
    }

    /// How many times [`Engine::next_ready`] has something to give.
    pub fn ready(&self) -> usize {
        self.sessions.ready()
    }

    /// Moves on a session that has news, and returns it so that its output can be collected.
    #[inline]
    pub fn next_ready(&mut self, now: Timestamp) -> Option<(SessionId, Transport)> {
        let id = self.sessions.pop_ready()?;
        let session @ &mut Session { transport, needs_input, .. } = self.sessions.get(id)?;
        self.now = now;
        if std::mem::take(&mut session.was_read) {
            session.active_at = now;
            self.advance(id, now);
            self.pause_input_if_full(id);
        } else if transport == Transport::Tcp || !needs_input {
            // A datagram gets no more input.
            self.advance(id, now);
        }
        Some((id, transport))
    }

    /// Has [`Engine::next_ready`] return a session although it has no news.
    pub fn wake(&mut self, id: SessionId) {
        self.sessions.mark_ready(id);
    }

    /// Ends a session. Its writes in flight still complete and release their holds.
    #[inline]
    pub fn close(&mut self, id: SessionId) {
        let Some(session) = self.sessions.get(id) else { return };
        self.memory.forget(id, session);
        self.timers.cancel(id, session);
        self.sessions.close(id);
        self.wake_waiting();
    }

    /// Drops all that a session has, and has the event loop close it.
    fn abort(&mut self, id: SessionId) {
        self.sessions.get(id).into_iter().for_each(Session::abort);
        self.sessions.mark_ready(id);
        self.account(id);
    }

    /// Runs as many of a session's requests as its limits allow.
    fn advance(&mut self, id: SessionId, now: Timestamp) {
        let overloaded = self.sessions.count(Transport::Udp) > datagram::MAX_WAITING;
        let Some(session) = self.sessions.get(id) else { return };
        let (dialect, allowance) = (self.dispatcher.shared.dialect(), self.memory.allowance());
        let is_udp = session.transport == Transport::Udp;
        session.needs_input = false;
        let may_ask = !(overloaded && is_udp);
        while session.may_run(allowance) {
            if session.input.decoder.is_in_retrieval()
                && !session.is_abandoned
                && multi_get::run_keys(
                    &mut self.dispatcher,
                    &self.memory,
                    (id, session),
                    may_ask,
                    now,
                )
            {
                continue;
            }
            let (mut decoder, input) = (session.input.decoder, session.input.unread());
            let Some((used, request)) = decoder.decode(input, dialect, &mut self.scratch) else {
                (session.input.decoder, session.needs_input) = (decoder, true);
                break;
            };
            if session.is_abandoned && matches!(request, Request::Read(..) | Request::Tunnel(..)) {
                session.input.advance(used, decoder);
                continue;
            }
            let mut caller = Caller {
                id,
                may_ask,
                may_ask_large: self.memory.admits_large_reply(session),
                may_hit_early: !session.input.is_repeating(),
                progress: &mut session.progress,
            };
            match self.dispatcher.run(request, used <= input.len(), &mut caller, now) {
                Ok(ran) => session.note_run(ran),
                Err(Wait::Replies) => break,
                Err(_) if is_udp => {
                    self.dispatcher.metrics.add(Counter::DropOverload);
                    session.abort();
                    break;
                }
                Err(Wait::Pipeline(link)) => {
                    session.progress.state = State::Blocked;
                    self.sessions.enqueue(&mut self.blocked[link.index()], id);
                    break;
                }
                Err(Wait::Memory) => {
                    self.wait_for_memory(id);
                    break;
                }
            }
            session.input.advance(used, decoder);
        }
        self.account(id);
    }

    /// Minds the timeouts and gives back memory. To be called about ten times a second.
    pub fn tick(&mut self, now: Timestamp) {
        (self.now, self.memory.limit) = (now, self.shared().buffer_limit());
        self.expire_datagrams(now);
        self.run_timers(now);
        self.wake_waiting();
        self.sessions.shrink();
        self.dispatcher.pipelines.iter_mut().for_each(pipeline::Pipeline::shrink);
    }
}

#[cfg(feature = "internals")]
pub mod internals {
    pub use super::{
        Cached, Counter, Engine, Link, LinkId, ReplyLimiter, SessionId, Shared, ThreadMetrics,
        Timestamp, Transport as SessionTransport,
    };
}
