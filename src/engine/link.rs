//! The rules of one link to memcached: when to connect, when to give up, and when to pause the cache.
//!
//! The event loop owns the socket. It asks the `should_*` methods what to do, and reports what
//! happened. While a link is *unhealthy* the table is paused, and so empty.
//!
//! A connection is never just closed, because memcached could then apply the writes in it at a time
//! that nobody knows. It is half-closed, and the table stays paused until memcached closes its side.
//! A memcached that was only slow answers everything first, so that costs no client its reply.

use std::fmt::Display;
use std::time::Duration;

use tracing::warn;

use super::{Engine, LinkId, Timestamp};
use crate::cache::Pause;
use crate::protocol::{Protocol, fetch};

/// Short enough to stay within the least `idle_timeout` that memcached can have, so that it never
/// closes a link just as a request is sent.
const PING_AFTER: Duration = Duration::from_millis(400);
const REPLY_TIMEOUT: Duration = Duration::from_secs(2);
const FIRST_BACKOFF: Duration = Duration::from_millis(10);
/// Also the longest that clients are refused after memcached is back.
const MAX_BACKOFF: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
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

pub struct Link {
    id: LinkId,
    state: State,
    /// Present while the link is unhealthy.
    pause: Option<Pause>,
    /// A connection was lost with writes in it.
    has_unconfirmed_writes: bool,
    has_sent: bool,
    /// When a reply was last completed or first awaited, or the connection opened or closed.
    active_at: Timestamp,
    was_idle: bool,
    backoff: Duration,
    next_backoff: Duration,
}

impl Link {
    pub fn new(id: LinkId, engine: &Engine) -> Self {
        Self {
            id,
            state: State::Closed,
            pause: (id == LinkId::MAIN).then(|| engine.shared().table.pause()),
            has_unconfirmed_writes: false,
            has_sent: false,
            active_at: Timestamp::default(),
            was_idle: true,
            backoff: Duration::ZERO,
            next_backoff: Duration::ZERO,
        }
    }

    pub fn id(&self) -> LinkId {
        self.id
    }

    #[inline]
    pub fn is_healthy(&self) -> bool {
        self.pause.is_none()
    }

    /// Whether it has no connection and wants one. The main link always wants one: its loss is how
    /// a restart of memcached shows.
    #[inline]
    pub fn is_reconnecting(&self, engine: &Engine) -> bool {
        self.state == State::Closed && (self.id == LinkId::MAIN || engine.in_flight(self.id) > 0)
    }

    /// If true, the caller starts to connect.
    #[inline]
    pub fn should_connect(&mut self, engine: &mut Engine, now: Timestamp) -> bool {
        if !self.is_reconnecting(engine) || now.since(self.active_at) < self.backoff {
            return false;
        }
        (self.state, self.active_at, self.was_idle) = (State::Open, now, false);
        if self.id.protocol == Protocol::Text {
            // Nothing is believed of a memcached that has come back wanting a login.
            engine.pipeline(self.id).ping_first();
        }
        true
    }

    /// Whether [`Engine::unsent`] has bytes that may be sent now.
    #[inline]
    pub fn should_send(&self, engine: &Engine) -> bool {
        matches!(self.state, State::Open | State::Overdue) && !engine.unsent(self.id).is_empty()
    }

    /// If true, the caller shuts down the sending side of the connection.
    #[inline]
    pub fn should_half_close(&mut self, engine: &mut Engine) -> bool {
        self.state = match self.state {
            State::Overdue if engine.unsent(self.id).is_empty() => {
                engine.pipeline(self.id).end_connection_here();
                State::HalfClosed
            }
            State::OutOfStep { half_closed: false } => State::OutOfStep { half_closed: true },
            _ => return false,
        };
        true
    }

    /// Reports an attempt to send, which took `count` bytes.
    #[inline]
    pub fn sent(&mut self, engine: &mut Engine, count: usize, now: Timestamp) {
        if std::mem::take(&mut self.was_idle) {
            self.active_at = now;
        }
        self.has_sent |= count > 0;
        engine.sent(self.id, count);
    }

    pub fn received(&mut self, engine: &mut Engine, bytes: &[u8], now: Timestamp) {
        if let State::OutOfStep { .. } = self.state {
            return;
        }
        let before = engine.pipeline(self.id).finished();
        if let Err(error) = engine.received(self.id, bytes, now) {
            self.fail_requests(engine, &error, now);
            self.state = State::OutOfStep { half_closed: self.state == State::HalfClosed };
        } else if engine.pipeline(self.id).finished() != before {
            // Only a whole reply counts: a value that never ends would swallow all that follows it.
            (self.active_at, self.next_backoff) = (now, Duration::ZERO);
            self.was_idle = engine.in_flight(self.id) == 0;
            if self.state != State::HalfClosed {
                self.state = State::Open;
                self.recover(engine, now);
            }
        }
    }

    /// Reports that the connection has ended or could not be made.
    pub fn closed(&mut self, engine: &mut Engine, reason: &dyn Display, now: Timestamp) {
        let lost_nothing = match self.state {
            State::HalfClosed => engine.pipeline(self.id).connection_is_answered(),
            State::OutOfStep { .. } => true,
            // memcached may close an idle connection. Only the main link's loss says anything about items.
            _ => self.id != LinkId::MAIN && engine.in_flight(self.id) == 0,
        };
        if !lost_nothing {
            self.fail_requests(engine, reason, now);
        }
        engine.pipeline(self.id).forget_connection();
        (self.state, self.active_at, self.has_sent) = (State::Closed, now, false);
        self.backoff = self.next_backoff;
        self.next_backoff = (self.backoff * 2).clamp(FIRST_BACKOFF, MAX_BACKOFF);
        if self.id != LinkId::MAIN {
            self.recover(engine, now);
        }
    }

    /// As [`Link::closed`], when the reason is that nothing listens at memcached's address.
    pub fn refused(&mut self, engine: &mut Engine, reason: &dyn Display, now: Timestamp) {
        if self.id == LinkId::MAIN {
            // First, so that a client that is hung up on cannot connect again.
            engine.shared().set_backend_refuses(true);
        }
        self.closed(engine, reason, now);
        if self.id == LinkId::MAIN {
            engine.abort_streams();
        }
    }

    /// Minds the timeouts. To be called about ten times a second.
    pub fn tick(&mut self, engine: &mut Engine, now: Timestamp) {
        if self.state != State::Open {
            return;
        }
        if !engine.accepts_replies() && engine.in_flight(self.id) > 0 {
            self.active_at = now;
        }
        let silence = now.since(self.active_at);
        if engine.in_flight(self.id) == 0 {
            match self.id.protocol {
                _ if silence <= PING_AFTER => {}
                Protocol::Text => engine.pipeline(self.id).ping(),
                Protocol::Binary => {
                    _ = engine.dispatcher.forward(fetch::binary_ping(), self.id, None, now)
                }
            }
        } else if silence > REPLY_TIMEOUT && !self.was_idle {
            if self.is_healthy() {
                warn!("memcached does not answer; the cache is emptied and off until it does");
            }
            self.pause(engine);
            self.state = State::Overdue;
        }
    }

    fn fail_requests(&mut self, engine: &mut Engine, reason: &dyn Display, now: Timestamp) {
        if self.is_healthy() {
            warn!(error = %reason, "lost a connection to memcached; the cache is emptied");
        }
        self.pause(engine);
        self.has_unconfirmed_writes |= engine.lost(self.id, now) && self.has_sent;
    }

    fn pause(&mut self, engine: &Engine) {
        self.pause.get_or_insert_with(|| engine.shared().table.pause());
    }

    #[inline]
    fn recover(&mut self, engine: &Engine, now: Timestamp) {
        let Some(pause) = self.pause.take() else { return };
        let shared = engine.shared();
        if std::mem::take(&mut self.has_unconfirmed_writes) {
            shared.expect_unconfirmed_write(now);
        }
        shared.table.resume(pause);
        if self.id == LinkId::MAIN {
            shared.set_backend_refuses(false);
        }
    }
}

#[cfg(test)]
mod tests;
