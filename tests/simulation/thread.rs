//! One of the appliance's threads: an engine, with buffers in place of its sockets.

use std::cell::RefCell;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::sync::Arc;

use xdp_cache::internals::*;

use crate::memcached::Connection;

pub type Wire = Rc<RefCell<Connection>>;

const TICK: u64 = 100_000_000;

pub struct Thread {
    pub engine: Engine,
    pub wires: [Option<Wire>; BackendId::ALL.len()],
    /// The bodies of the datagrams that have been sent.
    pub datagrams: Vec<(SessionId, Vec<u8>)>,
    ticked_at: Timestamp,
}

impl Thread {
    pub fn new(shared: Arc<Shared>) -> Self {
        let engine = Engine::new(shared);
        Self { engine, wires: Default::default(), datagrams: Vec::new(), ticked_at: Timestamp(0) }
    }

    pub fn run_sessions(&mut self, now: Timestamp) {
        for _ in 0..self.engine.ready() {
            if let Some((id, SessionTransport::Udp)) = self.engine.next_ready(now) {
                self.engine.drain_datagrams(
                    id,
                    || Ipv4Addr::LOCALHOST.into(),
                    now,
                    |[_, body]| {
                        self.datagrams.push((id, body.into()));
                        true
                    },
                );
            }
        }
        if now.0 - self.ticked_at.0 >= TICK {
            self.ticked_at = now;
            self.engine.tick(now);
        }
    }

    /// Sends up to `limit` bytes on each backend connection. `connect` gives nothing if it is refused.
    pub fn write_backends(
        &mut self,
        limit: usize,
        mut connect: impl FnMut() -> Option<Wire>,
        now: Timestamp,
    ) {
        let engine = &mut self.engine;
        for (id, wire) in BackendId::ALL.into_iter().zip(&mut self.wires) {
            if engine.backend(id).should_connect(now) {
                *wire = connect();
                if wire.is_none() {
                    engine.backend_refused(id, &"refused", now);
                }
            }
            let Some(mut connection) = wire.as_ref().map(|wire| wire.borrow_mut()) else {
                continue;
            };
            let backend = engine.backend(id);
            if backend.should_send() {
                let unsent = backend.unsent();
                let count = limit.min(unsent.len());
                connection.requests.extend(&unsent[..count]);
                backend.sent(count, now);
            }
            connection.half_closed |= backend.should_half_close();
        }
    }

    /// Reads up to `limit` bytes from each backend connection.
    pub fn read_backends(&mut self, limit: usize, now: Timestamp) {
        for (id, wire) in BackendId::ALL.into_iter().zip(&mut self.wires) {
            let Some(shared_wire) = wire.clone().filter(|_| self.engine.accepts_replies()) else {
                continue;
            };
            let mut connection = shared_wire.borrow_mut();
            let count = limit.min(connection.replies.len());
            if count > 0 {
                _ = self.engine.backend_received(
                    id,
                    connection.replies.drain(..count).as_slice(),
                    now,
                );
            } else if connection.closed {
                *wire = None;
                self.engine.backend_closed(id, &"it hung up", now);
            }
        }
    }

    /// Fails a backend connection at this end only. memcached may still run what it has been sent.
    pub fn cut(&mut self, index: usize, now: Timestamp) -> Option<Wire> {
        let (id, wire) = (BackendId::ALL[index], &mut self.wires[index]);
        let wire = wire.take()?;
        wire.borrow_mut().half_closed = true;
        self.engine.backend_closed(id, &"reset", now);
        Some(wire)
    }
}
