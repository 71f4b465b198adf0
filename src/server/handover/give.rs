//! Hands the appliance's connections to memcached.

use std::io::{self, ErrorKind, Read};
use std::time::{Duration, Instant};

use socket2::Socket;

use super::kernel::{self, Detached, Kernel};
use crate::net::tcp::{Flow, State};
use crate::server::host::tcp;
use crate::server::repair;

/// How long a client is given to acknowledge its last reply. A socket that has measured no
/// round-trip time waits for 3 s before it sends a lost reply again.
const DRAIN_TIME: Duration = Duration::from_secs(4);

pub struct Leaving {
    socket: Socket,
    unrun: Vec<u8>,
    /// The state of a borrowed connection, whose socket is frozen and out of date.
    borrowed: Option<State>,
    deadline: Instant,
}

impl Leaving {
    pub fn new(socket: Socket, unrun: Vec<u8>, borrowed: Option<State>) -> Self {
        Self { socket, unrun, borrowed, deadline: Instant::now() + DRAIN_TIME }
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
        let flow = repair::flow_of(&self.socket)?;
        let mut connection = match self.borrowed {
            Some(state) => self.detach_frozen(kernel, flow, state)?,
            None => self.detach(kernel, flow)?,
        };
        let state = &mut connection.state;
        state.rcv_nxt = state.rcv_nxt.wrapping_sub(connection.input.len() as u32);
        match kernel.adopt(&connection) {
            true => Ok(()),
            false => Err(io::Error::other("memcached's listener did not take it")),
        }
    }

    /// Leaves the flow held. The state is as it stands after the input.
    fn detach(&mut self, kernel: &mut Kernel, flow: Flow) -> io::Result<Detached> {
        let info = tcp::info(&self.socket)?;
        if !info.is_drained {
            return Err(io::Error::new(ErrorKind::ResourceBusy, "a reply is unacknowledged"));
        }
        // Whatever the socket accepts from here on is never acknowledged, so it is sent again.
        kernel.hold(&flow, true)?;
        let detached = self.read_rest().and_then(|()| {
            repair::detach(&self.socket, |state| kernel::takes_mss(&flow, state.peer_mss))
        });
        let (state, has_fin) = detached.inspect_err(|_| kernel.release(&flow))?;
        kernel.hold(&flow, false)?;
        let input = std::mem::take(&mut self.unrun);
        Ok(Detached { flow, state, has_ecn: info.has_ecn, input, has_fin })
    }

    /// As [`Leaving::detach`]. A frozen socket closes silently, so after an error its peer is reset.
    fn detach_frozen(
        &mut self,
        kernel: &mut Kernel,
        flow: Flow,
        mut state: State,
    ) -> io::Result<Detached> {
        let held = kernel.hold(&flow, false);
        let (rest, has_fin) = (held.and(repair::detach_frozen(&self.socket, state.rcv_nxt)))
            .inspect_err(|_| kernel.reset(&flow, &state))?;
        state.rcv_nxt = state.rcv_nxt.wrapping_add(rest.len() as u32);
        let input = [std::mem::take(&mut self.unrun), rest].concat();
        Ok(Detached { flow, state, has_ecn: false, input, has_fin })
    }

    /// The hold keeps more from coming, so this is bounded by the socket's buffer.
    fn read_rest(&mut self) -> io::Result<()> {
        match self.socket.read_to_end(&mut self.unrun) {
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }
}
