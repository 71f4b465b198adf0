//! What to do with a request: answer it from the cache, fetch it, or hold its key and forward it.
//!
//! Each worker and relay thread has one [`Engine`], and all of them share one [`Shared`]. There are
//! no sockets and no clock here. A client's connection, or one datagram, is called a *session*. A
//! connection to memcached is called a *backend connection*.
//!
//! # The order of calls
//!
//! An event loop repeats these steps, and passes the time to each.
//!
//! 1. **Give it what has arrived.** Clients' bytes go to [`Engine::stream_received`] or
//!    [`Engine::datagram_received`], and memcached's to [`Engine::backend_received`]. A loop that
//!    can reply on the spot calls [`Engine::stream_received_now`] or [`Engine::datagram_read`].
//! 2. **Serve the sessions that have news.** [`Engine::next_ready`] runs one's requests and returns
//!    it. For a connection, send [`Engine::stream_output_due`], tell [`Engine::stream_sent`],
//!    and do what [`Engine::stream_needs`] says. For a datagram, call [`Engine::drain_datagrams`].
//! 3. **Call [`Engine::tick`]** if a tenth of a second has passed.
//! 4. **Serve each [`Engine::backend`]:** connect, send and half-close as its `should_*` methods
//!    say. Report a failure to [`Engine::backend_closed`] or [`Engine::backend_refused`].
//! 5. **Sleep,** unless [`Engine::ready`] is above zero.
//!
//! # The parts
//!
//! `sessions` owns the clients' buffers and `backend` the connections to memcached. Neither knows
//! the other. `dispatch` takes a request from a session to the table or to a backend connection,
//! and `completion` takes memcached's answer back to the table and the session.
//!
//! # Invariants
//!
//! - A write holds its key from before it is sent until memcached has answered it, or else the
//!   table is paused until memcached can no longer apply it.
//! - A session's requests take effect, and its replies leave, in order. The requests that it has at
//!   memcached are all on one backend connection.
//! - Memory is bounded by making sessions wait, and no regular work visits every connection.
//! - An entry says what memcached would say, which may be that it has no such item.
//! - Nothing is cached while a backend connection is unhealthy.

mod admission;
mod backend;
mod buffer;
mod completion;
mod datagram;
mod dispatch;
mod entries;
mod eviction;
mod ids;
mod metrics;
mod no_cache;
mod prefetch;
mod reply_limiter;
mod sessions;
mod shared;
mod size_hints;
mod stale;
mod statistics;
mod stream;
#[cfg(test)]
mod tests;
mod time;

use std::sync::Arc;

pub use backend::BackendConnection;
pub use datagram::{DatagramRead, Drained, Served};
pub use eviction::{MemoryReport, SlabClass};
pub use ids::{BackendId, BySession, SessionId, Transport};
pub use metrics::{Counter, TOTALS, ThreadMetrics};
pub use reply_limiter::ReplyLimiter;
pub use shared::Shared;
pub use stream::StreamInterest;
pub use time::Timestamp;

use crate::cache::OwnHolds;
use crate::protocol::Scratch;
use backend::Backends;
use dispatch::{DispatchState, Dispatcher};
use metrics::Counters;
use prefetch::Prefetcher;
use sessions::Sessions;
use statistics::ThreadStatistics;

/// One thread's requests in progress.
pub struct Engine {
    shared: Arc<Shared>,
    sessions: Sessions,
    backends: Backends,
    dispatch: DispatchState,
    prefetcher: Prefetcher,
    scratch: Scratch,
    metrics: ThreadMetrics,
    /// The sum of the counts that have been reported, and so taken out of `metrics`.
    reported: Counters,
    statistics: Arc<ThreadStatistics>,
}

impl Engine {
    /// The table is paused until memcached has answered on this engine's main connection.
    pub fn new(shared: Arc<Shared>) -> Self {
        Self::with_backends(Backends::new(&shared, BackendConnection::new), shared)
    }

    /// An engine for a simulated memcached, which is connected and healthy from the start.
    pub fn connected(shared: Arc<Shared>) -> Self {
        Self::with_backends(Backends::new(&shared, BackendConnection::connected), shared)
    }

    fn with_backends(backends: Backends, shared: Arc<Shared>) -> Self {
        Self {
            sessions: Sessions::new(shared.buffer_limit()),
            backends,
            dispatch: DispatchState::default(),
            prefetcher: Prefetcher::default(),
            scratch: Scratch::default(),
            metrics: ThreadMetrics::default(),
            reported: Counters::default(),
            statistics: shared.statistics.add_thread(),
            shared,
        }
    }

    /// Borrows what it takes to run requests, apart from the sessions whose requests they are.
    #[inline(always)]
    fn split(&mut self, now: Timestamp) -> (Dispatcher<'_>, &mut Sessions, &mut Scratch) {
        let Self { shared, sessions, backends, dispatch, scratch, metrics, reported, .. } = self;
        sessions.set_time(now);
        (
            Dispatcher { shared, backends, state: dispatch, metrics, reported, now },
            sessions,
            scratch,
        )
    }

    #[inline]
    pub fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }

    #[inline]
    pub fn backend(&mut self, id: BackendId) -> &mut BackendConnection {
        self.backends.get(id)
    }

    /// Whether a backend connection is waiting to be opened, so that the thread must not sleep long.
    #[inline]
    pub fn is_reconnecting(&self) -> bool {
        self.backends.is_reconnecting()
    }

    /// Whether the backend connections may be read. They may not while clients leave too much unread.
    #[inline]
    pub fn accepts_replies(&self) -> bool {
        !self.sessions.memory().output_is_full()
    }

    #[inline]
    pub fn metrics(&mut self) -> &mut ThreadMetrics {
        &mut self.metrics
    }

    /// Hands the metrics since the last report to `send`, which gives them back if it cannot take them.
    pub fn report_metrics(&mut self, send: impl FnOnce(ThreadMetrics) -> Option<ThreadMetrics>) {
        let counters = self.metrics.counters;
        match send(std::mem::take(&mut self.metrics)) {
            Some(unsent) => self.metrics = unsent,
            None => self.reported += counters,
        }
    }

    /// Makes this thread's counts so far show in the reply to `stats`, whichever thread gives it.
    #[inline]
    pub fn publish_statistics(&self) {
        let counts = [&self.reported, &self.metrics.counters];
        self.statistics.publish(counts, self.sessions.count(Transport::Tcp));
    }

    /// Lets a test say whether the next misses bypass the cache, as they do while it thrashes.
    #[cfg(any(test, feature = "internals"))]
    pub fn bypass_cache(&mut self, is_on: bool, misses: u32) {
        self.dispatch.bypass.force(is_on, misses);
    }

    /// The number of open sessions, and the bytes that they hold.
    pub fn load(&self) -> (usize, usize) {
        let open = self.sessions.count(Transport::Tcp) + self.sessions.count(Transport::Udp);
        (open, self.sessions.memory().total())
    }

    /// How many times [`Engine::next_ready`] has to be called to reach every session that has news.
    pub fn ready(&self) -> usize {
        self.sessions.ready()
    }

    /// Runs the requests of a session that has news, and returns it so that its output can be sent.
    /// Returns `None` for a session that has been closed meanwhile.
    #[inline]
    pub fn next_ready(&mut self, now: Timestamp) -> Option<(SessionId, Transport)> {
        self.prefetcher.finish(&self.shared.table);
        let (mut dispatcher, sessions, scratch) = self.split(now);
        sessions.attend_next(|id, session, limits| {
            dispatcher.run_session(id, session, limits, scratch);
            (id, session.transport())
        })
    }

    /// Has [`Engine::next_ready`] return a session although it has no news.
    pub fn wake(&mut self, id: SessionId) {
        self.sessions.wake(id);
    }

    /// Ends a session. Its writes in flight still complete and release their holds.
    #[inline]
    pub fn close(&mut self, id: SessionId) {
        self.sessions.close(id);
    }

    /// Runs the timeouts and gives back spare memory. To be called about ten times a second.
    pub fn tick(&mut self, now: Timestamp) {
        self.tick_sessions(now);
        self.backends.tick(self.accepts_replies(), now);
    }

    /// The part of [`Engine::tick`] that suits a simulated memcached, which needs no pings.
    pub fn tick_sessions(&mut self, now: Timestamp) {
        let (buffer_limit, idle_timeout) = (self.shared.buffer_limit(), self.shared.idle_timeout());
        self.dispatch.own_holds.iter_mut().for_each(OwnHolds::forget);
        self.sessions.tick(buffer_limit, idle_timeout, &mut self.metrics, now);
    }
}

#[cfg(feature = "internals")]
pub mod internals {
    pub use super::datagram::{DatagramRead, Served};
    pub use super::ids::{BackendId, SessionId, Transport as SessionTransport};
    pub use super::metrics::{Counter, ThreadMetrics};
    pub use super::{Engine, reply_limiter::ReplyLimiter, shared::Shared, time::Timestamp};
}
