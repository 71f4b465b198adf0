//! Hands the appliance's connections to memcached.

use std::io::{self, ErrorKind, Read};
use std::time::{Duration, Instant};

use socket2::Socket;

use super::kernel::{self, Detached, Kernel};
use crate::server::host::tcp;
use crate::server::repair;

/// How long a client is given to acknowledge its last reply. A socket that has measured no
/// round-trip time waits for 3 s before it sends a lost reply again.
const DRAIN_TIME: Duration = Duration::from_secs(4);

pub struct Leaving {
    socket: Socket,
    unrun: Vec<u8>,
    deadline: Instant,
}

impl Leaving {
    pub fn new(socket: Socket, unrun: Vec<u8>) -> Self {
        Self { socket, unrun, deadline: Instant::now() + DRAIN_TIME }
    }

    /// Succeeds if memcached now has the connection. `None` means that it is to be tried again.
    /// Dropping it closes a connection that has not moved.
    pub fn try_to_move(&mut self, kernel: &mut Kernel) -> Option<io::Result<()>> {
        match self.move_now(kernel) {
            Err(error)
                if error.kind() == ErrorKind::ResourceBusy && Instant::now() < self.deadline =>
            {
                None
            }
            outcome => Some(outcome),
        }
    }

    fn move_now(&mut self, kernel: &mut Kernel) -> io::Result<()> {
        let (flow, info) = (repair::flow_of(&self.socket)?, tcp::info(&self.socket)?);
        if !info.is_drained {
            return Err(io::Error::new(ErrorKind::ResourceBusy, "a reply is unacknowledged"));
        }
        // Whatever the socket accepts from here on is never acknowledged, so it is sent again.
        kernel.hold(&flow, true)?;
        let detached = self.read_rest().and_then(|()| {
            repair::detach(&self.socket, |state| kernel::takes_mss(&flow, state.peer_mss))
        });
        let (mut state, has_fin) = detached.inspect_err(|_| kernel.release(&flow))?;
        kernel.hold(&flow, false)?;
        let input = std::mem::take(&mut self.unrun);
        state.rcv_nxt = state.rcv_nxt.wrapping_sub(input.len() as u32);
        match kernel.adopt(&Detached { flow, state, has_ecn: info.has_ecn, input, has_fin }) {
            true => Ok(()),
            false => Err(io::Error::other("memcached's listener did not take it")),
        }
    }

    /// The hold keeps more from coming, so this is bounded by the socket's buffer.
    fn read_rest(&mut self) -> io::Result<()> {
        match self.socket.read_to_end(&mut self.unrun) {
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }
}
