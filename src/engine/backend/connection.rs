//! The rules of one connection to memcached: when to connect, when to give up, and when to pause
//! the cache.
//!
//! The event loop owns the socket. It asks the `should_*` methods what to do, and reports what
//! happened. While a connection is *unhealthy* the table is paused, and so empty.
//!
//! A connection is never just closed, because memcached could then apply the writes in it at a time
//! that nobody knows. It is half-closed, and the table stays paused until memcached closes its side.
//! A memcached that was only slow answers everything first, so that costs no client its reply.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use tracing::warn;

use super::pipeline::Pipeline;
use super::request::{Completion, Invalidation};
use crate::cache::Pause;
use crate::engine::ids::BackendId;
use crate::engine::shared::Shared;
use crate::engine::time::Timestamp;
use crate::protocol::{Garbled, Protocol, fetch};

/// This is below the least `idle_timeout` that memcached can have, so memcached never closes an idle
/// connection just as a request is sent on it.
const PING_AFTER: Duration = Duration::from_millis(400);
const REPLY_TIMEOUT: Duration = Duration::from_secs(2);
const FIRST_BACKOFF: Duration = Duration::from_millis(10);
/// This is also the longest that clients are refused after memcached is back.
const MAX_BACKOFF: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Closed,
    Open,
    /// A reply is overdue. The connection is half-closed once all requests have been sent.
    Overdue,
    /// Replies are still taken. New requests wait for the next connection.
    HalfClosed,
    /// A reply did not fit its request, so the rest are discarded.
    OutOfStep {
        half_closed: bool,
    },
}

pub struct BackendConnection {
    id: BackendId,
    shared: Arc<Shared>,
    pub(super) pipeline: Pipeline,
    phase: Phase,
    /// The table's pause, which is held for as long as the connection is unhealthy.
    pause: Option<Pause>,
    /// A connection was lost with writes in it.
    has_unconfirmed_writes: bool,
    /// Some bytes have been sent since the socket was opened.
    has_sent: bool,
    /// When a reply was last completed or first awaited, or the connection opened or closed.
    active_at: Timestamp,
    /// No reply was awaited after the last one, and nothing has been sent since.
    was_idle: bool,
    backoff: Duration,
    next_backoff: Duration,
}

impl BackendConnection {
    pub(in crate::engine) fn new(id: BackendId, shared: Arc<Shared>) -> Self {
        let pause = (id == BackendId::MAIN).then(|| shared.table.pause());
        Self { phase: Phase::Closed, pause, ..Self::connected(id, shared) }
    }

    pub(in crate::engine) fn connected(id: BackendId, shared: Arc<Shared>) -> Self {
        Self {
            id,
            pipeline: Pipeline::new(shared.sentinel.clone()),
            shared,
            phase: Phase::Open,
            pause: None,
            has_unconfirmed_writes: false,
            has_sent: false,
            active_at: Timestamp::default(),
            was_idle: true,
            backoff: Duration::ZERO,
            next_backoff: Duration::ZERO,
        }
    }

    #[inline]
    pub fn is_healthy(&self) -> bool {
        self.pause.is_none()
    }

    /// The number of requests that memcached has yet to answer.
    #[inline]
    pub fn in_flight(&self) -> usize {
        self.pipeline.len()
    }

    /// Whether it has no socket and wants one. The main connection always wants one, because its
    /// loss is how a restart of memcached shows.
    #[inline]
    pub(super) fn is_reconnecting(&self) -> bool {
        self.phase == Phase::Closed && (self.id == BackendId::MAIN || self.in_flight() > 0)
    }

    /// If this returns true, the caller must start to connect.
    #[inline]
    pub fn should_connect(&mut self, now: Timestamp) -> bool {
        if !self.is_reconnecting() || now.since(self.active_at) < self.backoff {
            return false;
        }
        (self.phase, self.active_at, self.was_idle) = (Phase::Open, now, false);
        if self.id.protocol == Protocol::Text {
            // If memcached has come back wanting a login, it fails this before any client's request.
            self.pipeline.ping_first();
        }
        true
    }

    /// Whether [`BackendConnection::unsent`] has bytes that may be sent now.
    #[inline]
    pub fn should_send(&self) -> bool {
        matches!(self.phase, Phase::Open | Phase::Overdue) && !self.unsent().is_empty()
    }

    /// The bytes for memcached.
    #[inline]
    pub fn unsent(&self) -> &[u8] {
        self.pipeline.unsent.bytes()
    }

    /// Reports an attempt to send, which took `count` bytes.
    #[inline]
    pub fn sent(&mut self, count: usize, now: Timestamp) {
        if std::mem::take(&mut self.was_idle) {
            self.active_at = now;
        }
        self.has_sent |= count > 0;
        self.pipeline.unsent.advance(count);
    }

    /// If this returns true, the caller must shut down the sending side of the socket.
    #[inline]
    pub fn should_half_close(&mut self) -> bool {
        self.phase = match self.phase {
            Phase::Overdue if self.unsent().is_empty() => {
                self.pipeline.end_connection_here();
                Phase::HalfClosed
            }
            Phase::OutOfStep { half_closed: false } => Phase::OutOfStep { half_closed: true },
            _ => return false,
        };
        true
    }

    /// Takes bytes from memcached, and passes `complete` the requests that they answer.
    #[inline]
    pub(in crate::engine) fn received(
        &mut self,
        bytes: &[u8],
        now: Timestamp,
        mut complete: impl FnMut(Completion<'_>),
    ) -> Result<(), Garbled> {
        if let Phase::OutOfStep { .. } = self.phase {
            return Err(Garbled);
        }
        match self.pipeline.receive(bytes, &mut complete) {
            Err(error) => {
                self.lose_requests(&error, &mut complete);
                self.phase = Phase::OutOfStep { half_closed: self.phase == Phase::HalfClosed };
                return Err(error);
            }
            // Part of a reply is no sign of health: a value that never ends would swallow all others.
            Ok(false) => {}
            Ok(true) => {
                (self.active_at, self.next_backoff) = (now, Duration::ZERO);
                self.was_idle = self.in_flight() == 0;
                if self.phase != Phase::HalfClosed {
                    self.phase = Phase::Open;
                    self.recover(now);
                }
            }
        }
        Ok(())
    }

    /// Notes that the socket has ended, and passes `complete` the requests that are lost with it.
    pub(in crate::engine) fn closed(
        &mut self,
        reason: &dyn Display,
        now: Timestamp,
        mut complete: impl FnMut(Completion<'_>),
    ) {
        let lost_nothing = match self.phase {
            Phase::HalfClosed => self.pipeline.connection_is_answered(),
            Phase::OutOfStep { .. } => true,
            // memcached may close an idle connection. Only the main one's loss suggests a restart.
            _ => self.id != BackendId::MAIN && self.in_flight() == 0,
        };
        if !lost_nothing {
            self.lose_requests(reason, &mut complete);
        }
        self.pipeline.forget_connection();
        (self.phase, self.active_at, self.has_sent) = (Phase::Closed, now, false);
        self.backoff = self.next_backoff;
        self.next_backoff = (self.backoff * 2).clamp(FIRST_BACKOFF, MAX_BACKOFF);
        if self.id != BackendId::MAIN {
            self.recover(now);
        }
    }

    pub(super) fn tick(&mut self, is_reading: bool, now: Timestamp) {
        self.pipeline.shrink();
        if self.phase != Phase::Open {
            return;
        }
        if !is_reading && self.in_flight() > 0 {
            self.active_at = now;
        }
        let silence = now.since(self.active_at);
        if self.in_flight() == 0 && silence > PING_AFTER {
            match self.id.protocol {
                Protocol::Text => self.pipeline.push_ping(None),
                Protocol::Binary => {
                    self.pipeline.push_forward(fetch::binary_ping(), Invalidation::None, None)
                }
            };
        } else if self.in_flight() > 0 && silence > REPLY_TIMEOUT && !self.was_idle {
            if self.is_healthy() {
                warn!("memcached does not answer; the cache is emptied and off until it does");
            }
            self.pause();
            self.phase = Phase::Overdue;
        }
    }

    #[cold]
    fn lose_requests(&mut self, reason: &dyn Display, complete: &mut impl FnMut(Completion<'_>)) {
        if self.is_healthy() {
            warn!(error = %reason, "lost a connection to memcached; the cache is emptied");
        }
        // The pause must begin before the lost writes release their holds.
        self.pause();
        self.has_unconfirmed_writes |= self.pipeline.lose_all(complete) && self.has_sent;
    }

    fn pause(&mut self) {
        self.pause.get_or_insert_with(|| self.shared.table.pause());
    }

    #[inline]
    fn recover(&mut self, now: Timestamp) {
        let Some(pause) = self.pause.take() else { return };
        if std::mem::take(&mut self.has_unconfirmed_writes) {
            self.shared.expect_unconfirmed_write(now);
        }
        self.shared.table.resume(pause);
        if self.id == BackendId::MAIN {
            self.shared.set_backend_refuses(false);
        }
    }
}
