//! The relay: everything for memcached that comes through the kernel, TCP and UDP alike.
//!
//! An `sk_lookup` program steers that traffic here, so that the cache sees every write while
//! memcached keeps its port. Each relay thread has its own socket for each endpoint.

mod connections;
mod datagrams;
mod listen;
mod steering;

use std::io;
use std::sync::Arc;
use std::time::Duration;

pub use listen::Listeners;
pub use steering::Steering;

use crate::engine::{Drained, Transport};
use crate::server::event_loop::{Context, FIRST_TOKEN, Interest, Shell, Source};
use connections::Connections;
use datagrams::Datagrams;

/// Poller tokens from here on are two for each session: its client and its tunnel.
const FIRST_SESSION_TOKEN: u64 = 1 << 32;

pub struct Relay {
    shell: Shell,
    listeners: Listeners,
    connections: Connections,
    datagrams: Datagrams,
}

impl Relay {
    pub fn new(
        context: Arc<Context>,
        number: usize,
        listeners: Listeners,
        max_connections: usize,
    ) -> io::Result<Self> {
        let shell = Shell::new(context, Source::Relay(number))?;
        for (token, (_, socket)) in (FIRST_TOKEN..).zip(listeners.iter()) {
            shell.poller.add(socket, token, Interest::READ)?;
        }
        Ok(Self {
            shell,
            listeners,
            connections: Connections::new(max_connections),
            datagrams: Datagrams::default(),
        })
    }

    /// Runs for the life of the process, unless the socket or the poller fails.
    pub fn run(mut self) -> io::Result<()> {
        let mut timeout = Duration::ZERO;
        loop {
            let events = self.shell.poller.wait(timeout)?;
            let (now, shell) = (self.shell.context.now(), &mut self.shell);
            for index in 0..events {
                let (token, readable) = shell.poller.event(index);
                if token >= FIRST_SESSION_TOKEN {
                    self.connections.handle(shell, token, readable);
                } else if readable && !shell.handle_link(token, now) {
                    let listener = (token - FIRST_TOKEN) as usize;
                    match self.listeners.get(listener) {
                        (endpoint, socket) if endpoint.udp => {
                            self.datagrams.receive(shell, listener, socket, now)
                        }
                        (_, socket) => self.connections.accept(shell, socket, &self.listeners),
                    }
                }
            }
            let mut blocked = 0;
            for _ in 0..shell.engine.ready() {
                match shell.engine.next_ready(now) {
                    Some((id, Transport::Tcp)) => self.connections.serve(shell, id),
                    Some((id, Transport::Udp)) => {
                        blocked += usize::from(
                            self.datagrams.send(shell, id, &self.listeners, now)
                                == Drained::Blocked,
                        );
                    }
                    None => {}
                }
            }
            shell.time_hits(now);
            if shell.tick_is_due(now) {
                shell.tick(now, 0);
            }
            shell.flush(now);
            timeout = match shell.engine.ready() {
                0 => shell.patience(),
                ready if ready == blocked => Duration::from_millis(1),
                _ => Duration::ZERO,
            };
        }
    }
}
