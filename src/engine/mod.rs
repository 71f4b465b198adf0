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
//! - A session's replies leave in the order of its requests, which are on one link at a time.
//! - Nothing is cached while a link is unhealthy.

mod buffer;
mod completion;
mod datagram;
mod dispatch;
mod link;
mod metrics;
mod no_cache;
mod pipeline;
mod replies;
mod reply_limiter;
mod session;
mod shared;
mod stale;
mod stream;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;

pub use datagram::Drained;
pub use link::Link;
#[allow(unused_imports)]
pub use metrics::TOTALS;
pub use metrics::{Counter, ThreadMetrics};
pub use pipeline::LinkId;
pub use reply_limiter::ReplyLimiter;
pub use session::{BySession, SessionId, Transport};
pub use shared::{Shared, Timestamp};

use crate::protocol::Scratch;
use dispatch::Dispatcher;
use session::{Session, Sessions, State};

/// One thread's requests in progress.
pub struct Engine {
    dispatcher: Dispatcher,
    sessions: Sessions,
    scratch: Scratch,
    /// Streams that wait for room in a pipeline.
    blocked: VecDeque<SessionId>,
    /// The key whose set was last asked to be loaded.
    prefetching: Option<u64>,
}

impl Engine {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            dispatcher: Dispatcher::new(shared),
            sessions: Sessions::default(),
            scratch: Scratch::default(),
            blocked: VecDeque::new(),
            prefetching: None,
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

    /// Sessions that are open, and the bytes that they hold.
    pub fn load(&self) -> (usize, usize) {
        (self.sessions.len(), self.sessions.buffered())
    }

    /// How many times [`Engine::next_ready`] has something to give.
    pub fn ready(&self) -> usize {
        self.sessions.ready()
    }

    /// Moves on a session that has news, and returns it so that its output can be collected.
    #[inline]
    pub fn next_ready(&mut self, now: Timestamp) -> Option<(SessionId, Transport)> {
        let id = self.sessions.pop_ready()?;
        let Session { transport, needs_input, .. } = *self.sessions.get(id)?;
        // A datagram gets no more input.
        if transport == Transport::Tcp || !needs_input {
            self.advance(id, now);
        }
        Some((id, transport))
    }

    /// Has [`Engine::next_ready`] return a session although it has no news.
    pub fn wake(&mut self, id: SessionId) {
        self.sessions.mark_ready(id);
    }

    /// Ends a session. Its writes in flight still complete and release their holds.
    pub fn close(&mut self, id: SessionId) {
        self.sessions.close(id);
    }

    /// Runs as many of a session's requests as its limits allow.
    fn advance(&mut self, id: SessionId, now: Timestamp) {
        let overloaded = self.sessions.datagrams() > datagram::MAX_WAITING;
        let Some(session) = self.sessions.get(id) else { return };
        let dialect = self.dispatcher.shared.dialect();
        session.needs_input = false;
        if session.transport == Transport::Tcp {
            session.active_at = now;
        }
        while session.may_run() {
            let mut decoder = session.decoder;
            let Some((used, request)) =
                decoder.decode(session.input.bytes(), dialect, &mut self.scratch)
            else {
                (session.decoder, session.needs_input) = (decoder, true);
                break;
            };
            let refuse = overloaded && session.transport == Transport::Udp;
            match self.dispatcher.run(request, id, &mut session.progress, refuse, now) {
                Ok(()) => {
                    session.decoder = decoder;
                    session.consume(used);
                }
                Err(dispatch::Wait::ForReplies) => break,
                Err(dispatch::Wait::ForRoom) if session.transport == Transport::Udp => {
                    self.dispatcher.metrics.add(Counter::DropOverload);
                    session.abort();
                }
                Err(dispatch::Wait::ForRoom) => {
                    session.progress.state = State::Blocked;
                    self.blocked.push_back(id);
                    // While memcached hangs, clients may come and go without end.
                    if self.blocked.len() > 2 * self.sessions.len() {
                        self.blocked.retain(|&id| self.sessions.get(id).is_some());
                    }
                    break;
                }
            }
        }
        self.account(id, now);
    }

    /// Drops datagrams that have waited too long and gives back memory. To be called now and then.
    pub fn tick(&mut self, now: Timestamp) {
        self.expire_datagrams(now);
        self.sessions.shrink();
        self.dispatcher.pipelines.iter_mut().for_each(pipeline::Pipeline::shrink);
    }

    /// Notes a session's size. While the sessions together hold too much, the worst is ended.
    #[inline]
    fn account(&mut self, id: SessionId, now: Timestamp) {
        self.sessions.account(id);
        while self.sessions.buffered() > self.dispatcher.shared.buffer_budget() {
            self.sessions.abort_worst(now);
            self.dispatcher.metrics.add(Counter::DropMemory);
        }
    }
}

#[cfg(feature = "internals")]
pub mod internals {
    pub use super::{
        Counter, Engine, Link, LinkId, ReplyLimiter, SessionId, Shared, Timestamp,
        Transport as SessionTransport,
    };
}
