//! The relay: everything for memcached that comes through the kernel, TCP and UDP alike.
//!
//! An `sk_lookup` program steers that traffic here, so that the cache sees every write while
//! memcached keeps its port. Each relay thread has its own socket for each endpoint. It passes a
//! busy TCP connection on to the worker that can borrow it.

mod datagrams;
mod listen;
mod steering;

use std::io;
use std::sync::Arc;
use std::time::Duration;

pub use listen::Listeners;
pub use steering::Steering;

use crate::engine::{Drained, Transport};
use crate::server::event_loop::{Context, EventLoop, FIRST_TOKEN, Interest, Source};
use crate::server::tcp::{FIRST_SOCKET_TOKEN, Sockets};
use datagrams::Datagrams;

pub struct Relay {
    event_loop: EventLoop,
    listeners: Listeners,
    sockets: Sockets,
    datagrams: Datagrams,
}

impl Relay {
    pub fn new(
        context: Arc<Context>,
        number: usize,
        listeners: Listeners,
        sockets: Sockets,
    ) -> io::Result<Self> {
        let event_loop = EventLoop::new(context, Source::Relay(number))?;
        for (token, (_, socket)) in (FIRST_TOKEN..).zip(listeners.iter()) {
            event_loop.poller.add(socket, token, Interest::READ)?;
        }
        Ok(Self { event_loop, listeners, sockets, datagrams: Datagrams::default() })
    }

    /// Runs for the life of the process, unless the socket or the poller fails.
    pub fn run(mut self) -> io::Result<()> {
        let mut timeout = Duration::ZERO;
        loop {
            let events = self.event_loop.poller.wait(timeout)?;
            let (now, event_loop) = (self.event_loop.context.now(), &mut self.event_loop);
            for index in 0..events {
                let (token, readable) = event_loop.poller.event(index);
                if event_loop.handle(token, readable, now) {
                    continue;
                } else if token >= FIRST_SOCKET_TOKEN {
                    self.sockets.handle(event_loop, token, readable, now);
                } else if readable {
                    let listener = (token - FIRST_TOKEN) as usize;
                    match self.listeners.get(listener) {
                        (endpoint, socket) if endpoint.udp => {
                            self.datagrams.receive(event_loop, listener, socket, now)
                        }
                        (_, socket) => self
                            .sockets
                            .accept(event_loop, socket, |local| self.listeners.serves(local)),
                    }
                }
            }
            let mut blocked = 0;
            for _ in 0..event_loop.engine.ready() {
                match event_loop.engine.next_ready(now) {
                    Some((id, Transport::Tcp)) => self.sockets.serve(event_loop, id),
                    Some((id, Transport::Udp)) => {
                        blocked += usize::from(
                            self.datagrams.send(event_loop, id, &self.listeners, now)
                                == Drained::Blocked,
                        );
                    }
                    None => {}
                }
            }
            event_loop.time_hits(now);
            if event_loop.tick_is_due(now) {
                self.sockets.tick(event_loop);
                event_loop.tick(now, 0);
            }
            event_loop.flush(now);
            self.sockets.wake_leaving(event_loop);
            timeout = match event_loop.engine.ready() {
                0 => event_loop.timeout(),
                ready if ready == blocked => Duration::from_millis(1),
                _ => Duration::ZERO,
            };
        }
    }
}
