//! The socket of one connection to memcached. The engine decides what is done with it.

use std::io::{self, ErrorKind, Read};
use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Context, Interest, Poller, send};
use crate::engine::{BackendId, Engine, Timestamp};
use crate::server::backend::Connection;

pub struct BackendSocket {
    id: BackendId,
    context: Arc<Context>,
    connection: Option<(Connection, Interest)>,
    /// Whether `Context::unhealthy_backends` leaves this connection out.
    counted_healthy: bool,
}

impl BackendSocket {
    pub fn new(id: BackendId, engine: &mut Engine, context: Arc<Context>) -> Self {
        let mut socket = Self { id, context, connection: None, counted_healthy: true };
        socket.report_health(engine);
        socket
    }

    #[inline]
    pub fn write(&mut self, engine: &mut Engine, poller: &Poller, now: Timestamp) {
        if let Err(error) = self.try_write(engine, poller, now) {
            self.close(engine, &error, now);
        }
        self.report_health(engine);
    }

    #[inline]
    fn try_write(
        &mut self,
        engine: &mut Engine,
        poller: &Poller,
        now: Timestamp,
    ) -> io::Result<()> {
        let (token, may_read) = (self.id.index() as u64, engine.accepts_replies());
        let backend = engine.backend(self.id);
        if backend.should_connect(now) {
            let connection = self.context.connector.connect()?;
            poller.add(&connection.socket, token, Interest::BOTH)?;
            self.connection = Some((connection, Interest::BOTH));
            self.context.count_own_connections();
        }
        let Some((Connection { socket, .. }, interest)) = &mut self.connection else {
            return Ok(());
        };
        if backend.should_send() {
            let count = send(socket, backend.unsent())?;
            backend.sent(count, now);
        }
        if backend.should_half_close() {
            socket.shutdown(Shutdown::Write)?;
        }
        let wanted = Interest { read: may_read, write: backend.should_send() };
        poller.update(&*socket, token, interest, wanted)
    }

    pub fn read(&mut self, engine: &mut Engine, buffer: &mut [u8], now: Timestamp) {
        let Some((connection, _)) = &mut self.connection else { return };
        match connection.socket.read(buffer) {
            Ok(0) => self.close(engine, &io::Error::other("it hung up"), now),
            Ok(len) => _ = engine.backend_received(self.id, &buffer[..len], now),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => self.close(engine, &error, now),
        }
        self.report_health(engine);
    }

    #[cold]
    fn close(&mut self, engine: &mut Engine, error: &io::Error, now: Timestamp) {
        self.connection = None;
        match error.kind() {
            // memcached is also down if its Unix socket's file is gone, or its host is unreachable.
            ErrorKind::ConnectionRefused
            | ErrorKind::NotFound
            | ErrorKind::HostUnreachable
            | ErrorKind::NetworkUnreachable
            | ErrorKind::TimedOut => engine.backend_refused(self.id, error, now),
            _ => engine.backend_closed(self.id, error, now),
        }
    }

    #[inline]
    fn report_health(&mut self, engine: &mut Engine) {
        let unhealthy_backends = &self.context.unhealthy_backends;
        match (self.counted_healthy, engine.backend(self.id).is_healthy()) {
            (true, false) => unhealthy_backends.fetch_add(1, Relaxed),
            (false, true) => unhealthy_backends.fetch_sub(1, Relaxed),
            _ => return,
        };
        self.counted_healthy = !self.counted_healthy;
    }
}
