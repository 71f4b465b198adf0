//! One of the appliance's threads: an engine and its links, with buffers in place of sockets.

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
    pub links: [(Link, Option<Wire>); LinkId::ALL.len()],
    /// The bodies of the datagrams that have been sent.
    pub datagrams: Vec<(SessionId, Vec<u8>)>,
    ticked_at: Timestamp,
}

impl Thread {
    pub fn new(shared: Arc<Shared>) -> Self {
        let engine = Engine::new(shared);
        let links = LinkId::ALL.map(|id| (Link::new(id, &engine), None));
        Self { engine, links, datagrams: Vec::new(), ticked_at: Timestamp(0) }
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
            self.links.iter_mut().for_each(|(link, _)| link.tick(&mut self.engine, now));
        }
    }

    /// Sends up to `limit` bytes on each link. `connect` gives nothing if it is refused.
    pub fn write_links(
        &mut self,
        limit: usize,
        mut connect: impl FnMut() -> Option<Wire>,
        now: Timestamp,
    ) {
        let engine = &mut self.engine;
        for (link, wire) in &mut self.links {
            if link.should_connect(engine, now) {
                *wire = connect();
                if wire.is_none() {
                    link.refused(engine, &"refused", now);
                }
            }
            let Some(mut connection) = wire.as_ref().map(|wire| wire.borrow_mut()) else {
                continue;
            };
            if link.should_send(engine) {
                let unsent = engine.unsent(link.id());
                let count = limit.min(unsent.len());
                connection.requests.extend(&unsent[..count]);
                link.sent(engine, count, now);
            }
            connection.half_closed |= link.should_half_close(engine);
        }
    }

    /// Reads up to `limit` bytes from each link.
    pub fn read_links(&mut self, limit: usize, now: Timestamp) {
        for (link, wire) in &mut self.links {
            let Some(shared_wire) = wire.clone().filter(|_| self.engine.accepts_replies()) else {
                continue;
            };
            let mut connection = shared_wire.borrow_mut();
            let count = limit.min(connection.replies.len());
            if count > 0 {
                link.received(&mut self.engine, connection.replies.drain(..count).as_slice(), now);
            } else if connection.closed {
                *wire = None;
                link.closed(&mut self.engine, &"it hung up", now);
            }
        }
    }

    /// Fails a link at this end only. memcached may still run what it has been sent.
    pub fn cut(&mut self, link: usize, now: Timestamp) -> Option<Wire> {
        let (link, wire) = &mut self.links[link];
        let wire = wire.take()?;
        wire.borrow_mut().half_closed = true;
        link.closed(&mut self.engine, &"reset", now);
        Some(wire)
    }
}
