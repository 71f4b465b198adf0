//! One protocol's connection to memcached: connects, moves bytes, and pauses the cache while in doubt.
//!
//! A connection that is merely slow is never given up, because the writes already in it would then
//! be applied at a time that nobody could know.

use std::io::{self, ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tracing::warn;

use super::{Context, Interest, Poller};
use crate::cache::Pause;
use crate::engine::{Engine, Timestamp};
use crate::protocol::Protocol;
use crate::server::backend::Connection;

/// Short enough to stay within the least `idle_timeout` that memcached can have.
const PING_AFTER: Duration = Duration::from_millis(400);
const HUNG_AFTER: Duration = Duration::from_secs(2);
const FIRST_BACKOFF: Duration = Duration::from_millis(10);
const MAX_BACKOFF: Duration = Duration::from_millis(500);

pub struct Link {
    protocol: Protocol,
    context: Arc<Context>,
    connection: Option<(Connection, Interest)>,
    doubt: Option<Pause>,
    /// A connection was lost with writes in it.
    has_unconfirmed_writes: bool,
    has_sent: bool,
    /// When memcached last spoke, was first awaited, or was last dialled.
    active_at: Timestamp,
    was_idle: bool,
    backoff: Duration,
}

impl Link {
    pub fn new(protocol: Protocol, context: Arc<Context>) -> Self {
        let mut link = Self {
            protocol,
            context,
            connection: None,
            doubt: None,
            has_unconfirmed_writes: false,
            has_sent: false,
            active_at: Timestamp::default(),
            was_idle: true,
            backoff: Duration::ZERO,
        };
        if protocol == Protocol::Text {
            link.begin_doubt();
        }
        link
    }

    #[inline]
    pub fn write(&mut self, engine: &mut Engine, poller: &Poller, now: Timestamp) {
        // The text protocol is kept open, as the witness that memcached is the one that was cached.
        let is_wanted = self.connection.is_none() && self.protocol == Protocol::Text;
        if (is_wanted || !engine.unsent(self.protocol).is_empty())
            && let Err(error) = self.try_write(engine, poller, now)
        {
            self.lose(engine, &error, now);
        }
    }

    fn try_write(
        &mut self,
        engine: &mut Engine,
        poller: &Poller,
        now: Timestamp,
    ) -> io::Result<()> {
        let token = self.protocol as u64;
        let (connection, interest) = match &mut self.connection {
            Some(open) => open,
            closed => {
                // A waiting client cuts the backoff short: memcached may be back.
                let backoff = if engine.in_flight(self.protocol) > 0 {
                    self.backoff.min(FIRST_BACKOFF)
                } else {
                    self.backoff
                };
                if now.since(self.active_at) < backoff {
                    return Ok(());
                }
                self.active_at = now;
                let connection = self.context.connector.connect()?;
                poller.add(&connection.socket, token, Interest::BOTH)?;
                if self.protocol == Protocol::Text {
                    engine.greet();
                }
                closed.insert((connection, Interest::BOTH))
            }
        };
        if std::mem::take(&mut self.was_idle) {
            self.active_at = now;
        }
        match connection.socket.send_with_flags(engine.unsent(self.protocol), libc::MSG_NOSIGNAL) {
            Ok(count) => {
                engine.sent(self.protocol, count);
                self.has_sent = true;
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        let write = !engine.unsent(self.protocol).is_empty();
        poller.update(&connection.socket, token, interest, Interest { read: true, write })
    }

    pub fn read(&mut self, engine: &mut Engine, buffer: &mut [u8], now: Timestamp) {
        let Some((connection, _)) = &mut self.connection else { return };
        let outcome = match connection.socket.read(buffer) {
            Ok(0) => Err(io::Error::other("it hung up")),
            Ok(len) => {
                engine.received(self.protocol, &buffer[..len], now).map_err(io::Error::other)
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => return,
            Err(error) => Err(error),
        };
        match outcome {
            Ok(()) => {
                (self.active_at, self.backoff) = (now, Duration::ZERO);
                self.was_idle = engine.in_flight(self.protocol) == 0;
                self.end_doubt(now);
            }
            Err(error) => self.lose(engine, &error, now),
        }
    }

    pub fn tick(&mut self, engine: &mut Engine, now: Timestamp) {
        let silence = now.since(self.active_at);
        match (&self.connection, engine.in_flight(self.protocol)) {
            (Some(_), 0) if self.protocol == Protocol::Text && silence > PING_AFTER => {
                engine.ping()
            }
            (Some(_), 1..) if silence > HUNG_AFTER && !self.was_idle && self.doubt.is_none() => {
                warn!("memcached does not answer; the cache is emptied and off until it does");
                self.begin_doubt();
            }
            _ => {}
        }
    }

    fn lose(&mut self, engine: &mut Engine, error: &io::Error, now: Timestamp) {
        self.connection = None;
        (self.was_idle, self.active_at) = (true, now);
        self.backoff = (self.backoff * 2).clamp(FIRST_BACKOFF, MAX_BACKOFF);
        let has_sent = std::mem::take(&mut self.has_sent);
        // memcached may close an idle binary connection; that says nothing about its items.
        if self.protocol == Protocol::Binary && engine.in_flight(self.protocol) == 0 {
            return;
        }
        if self.doubt.is_none() {
            warn!(%error, "lost a connection to memcached; the cache is emptied");
        }
        self.begin_doubt();
        self.has_unconfirmed_writes |= engine.lost(self.protocol, now) && has_sent;
        if self.protocol == Protocol::Binary {
            self.end_doubt(now);
        }
    }

    fn begin_doubt(&mut self) {
        if self.doubt.is_none() {
            self.doubt = Some(self.context.shared.table.pause());
            self.context.unhealthy_links.fetch_add(1, Relaxed);
        }
    }

    #[inline]
    fn end_doubt(&mut self, now: Timestamp) {
        let Some(pause) = self.doubt.take() else { return };
        if std::mem::take(&mut self.has_unconfirmed_writes) {
            self.context.shared.expect_unconfirmed_write(now);
        }
        self.context.shared.table.resume(pause);
        self.context.unhealthy_links.fetch_sub(1, Relaxed);
    }
}
