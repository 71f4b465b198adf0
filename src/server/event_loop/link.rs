//! The socket of one link to memcached. [`Link`] decides what is done with it.

use std::io::{self, ErrorKind, Read};
use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Context, Interest, Poller, send};
use crate::engine::{Engine, Link, LinkId, Timestamp};
use crate::server::backend::Connection;

pub struct LinkSocket {
    pub link: Link,
    context: Arc<Context>,
    connection: Option<(Connection, Interest)>,
    /// As `Context::unhealthy_links` has it.
    counted_healthy: bool,
}

impl LinkSocket {
    pub fn new(id: LinkId, engine: &Engine, context: Arc<Context>) -> Self {
        let mut socket =
            Self { link: Link::new(id, engine), context, connection: None, counted_healthy: true };
        socket.report_health();
        socket
    }

    #[inline]
    pub fn write(&mut self, engine: &mut Engine, poller: &Poller, now: Timestamp) {
        if let Err(error) = self.try_write(engine, poller, now) {
            self.close(engine, &error, now);
        }
        self.report_health();
    }

    #[inline]
    fn try_write(
        &mut self,
        engine: &mut Engine,
        poller: &Poller,
        now: Timestamp,
    ) -> io::Result<()> {
        let (id, token) = (self.link.id(), self.link.id().index() as u64);
        if self.link.should_connect(engine, now) {
            let connection = self.context.connector.connect()?;
            poller.add(&connection.socket, token, Interest::BOTH)?;
            self.connection = Some((connection, Interest::BOTH));
            self.context.count_own_connections();
        }
        let Some((Connection { socket, .. }, interest)) = &mut self.connection else {
            return Ok(());
        };
        if self.link.should_send(engine) {
            let count = send(socket, engine.unsent(id))?;
            self.link.sent(engine, count, now);
        }
        if self.link.should_half_close(engine) {
            socket.shutdown(Shutdown::Write)?;
        }
        let wanted =
            Interest { read: engine.accepts_replies(), write: self.link.should_send(engine) };
        poller.update(&*socket, token, interest, wanted)
    }

    pub fn read(&mut self, engine: &mut Engine, buffer: &mut [u8], now: Timestamp) {
        let Some((connection, _)) = &mut self.connection else { return };
        match connection.socket.read(buffer) {
            Ok(0) => self.close(engine, &io::Error::other("it hung up"), now),
            Ok(len) => self.link.received(engine, &buffer[..len], now),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => self.close(engine, &error, now),
        }
        self.report_health();
    }

    #[cold]
    fn close(&mut self, engine: &mut Engine, error: &io::Error, now: Timestamp) {
        self.connection = None;
        match error.kind() {
            // A Unix socket's file may be gone, and another host may be.
            ErrorKind::ConnectionRefused
            | ErrorKind::NotFound
            | ErrorKind::HostUnreachable
            | ErrorKind::NetworkUnreachable
            | ErrorKind::TimedOut => self.link.refused(engine, error, now),
            _ => self.link.closed(engine, error, now),
        }
    }

    #[inline]
    fn report_health(&mut self) {
        let unhealthy_links = &self.context.unhealthy_links;
        match (self.counted_healthy, self.link.is_healthy()) {
            (true, false) => unhealthy_links.fetch_add(1, Relaxed),
            (false, true) => unhealthy_links.fetch_sub(1, Relaxed),
            _ => return,
        };
        self.counted_healthy = !self.counted_healthy;
    }
}
