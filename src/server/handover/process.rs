//! The mover process: its requests and its loop.
//!
//! It keeps `CAP_NET_ADMIN` and raw sockets that cannot receive. It makes a connection only from
//! a socket that the kernel already had, and exits once the appliance and its helpers have.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::Result;
use caps::Capability;
use nix::poll::{PollFd, PollFlags, poll};
use serde::{Deserialize, Serialize};

use super::give::Leaving;
use super::kernel::Kernel;
pub use super::take::Step;
use super::take::Taker;
use crate::net::tcp::{Flow, State};
use crate::server::child::{self, Channel, MAX_MESSAGE};

/// How often connections that are waiting for an acknowledgement are tried again.
const RETRY: Duration = Duration::from_millis(5);
/// What each of them adds to that, so that thousands leave time for the connections that can move.
const RETRY_PER_CONNECTION: Duration = Duration::from_micros(30);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Clients wait while their connections move, so on a busy host the mover runs ahead of other work.
const NICE: i32 = -10;

#[derive(Serialize, Deserialize)]
pub enum Request<'a> {
    Step(Step, Vec<Flow>),
    /// Comes with the socket, and is not answered. A frozen socket comes with its state.
    Give(&'a [u8], Option<State>),
    Finish,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// Those that the step reports.
    pub flows: Vec<Flow>,
    /// memcached's connections that are held now, that have moved, and that were reset on the way.
    pub held: usize,
    pub taken: u64,
    pub reset: u64,
    /// The appliance's connections that memcached has accepted, and that were closed instead.
    pub given: u64,
    pub closed: u64,
    /// Why the last of those was closed.
    pub cause: Option<String>,
}

struct Server {
    kernel: Kernel,
    taker: Taker,
    leaving: Vec<Leaving>,
    /// Once a connection has been given, the cache is off for good and nothing more is held.
    is_stopping: bool,
    given: u64,
    closed: u64,
    cause: Option<String>,
}

/// `ports` are memcached's.
pub fn run(ports: Vec<u16>, user: Option<&str>) -> Result<()> {
    let channel = Channel::to_parent()?;
    let loaded = Kernel::load().and_then(|kernel| {
        // Without the privilege for this, moves only take longer on a busy host.
        let _ = rustix::process::setpriority_process(None, NICE);
        child::drop_privileges(c"xdp-cache-move", &[Capability::CAP_NET_ADMIN], user)?;
        Ok((kernel, Taker::new(ports)?))
    });
    let keeper = loaded.as_ref().ok().map(|(kernel, _)| kernel.keeper());
    channel.send(&loaded.as_ref().map(|_| ()).map_err(ToString::to_string), keeper)?;
    let Ok((kernel, taker)) = loaded else { return Ok(()) };
    let mut server = Server {
        kernel,
        taker,
        leaving: Vec::new(),
        is_stopping: false,
        given: 0,
        closed: 0,
        cause: None,
    };
    let (mut buffer, mut retried_at, mut swept_at) =
        (vec![0; MAX_MESSAGE], Instant::now(), Instant::now());
    loop {
        let timeout = if server.leaving.is_empty() { SWEEP_INTERVAL } else { RETRY };
        let mut watched =
            [channel.as_fd(), server.kernel.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        // An interruption only makes the wait shorter.
        let _ = poll(&mut watched, timeout.as_millis() as u16);
        let [has_request, has_segments] = watched.map(|fd| fd.any() == Some(true));
        if has_segments {
            server.take_segments();
        }
        if has_request {
            let Ok((request, socket)) = channel.receive(&mut buffer) else { break };
            match request {
                Request::Give(unrun, state) => {
                    server.give(socket.map(|fd| Leaving::new(fd.into(), unrun.into(), state)))
                }
                Request::Step(step, flows) => server.step(&channel, step, flows),
                Request::Finish => {
                    server.finish();
                    server.report(&channel, Vec::new());
                }
            }
        }
        if retried_at.elapsed() >= RETRY + RETRY_PER_CONNECTION * server.leaving.len() as u32 {
            server.retry();
            retried_at = Instant::now();
        }
        if swept_at.elapsed() >= SWEEP_INTERVAL && !server.is_stopping {
            server.taker.sweep(&mut server.kernel);
            if server.taker.count() == 0 {
                server.kernel.detach();
            }
            swept_at = Instant::now();
        }
    }
    server.finish();
    Ok(())
}

impl Server {
    /// Returns whether there were any.
    fn take_segments(&mut self) -> bool {
        let segments = self.kernel.take_segments();
        let flows: Vec<Flow> = segments.iter().map(|(flow, _)| *flow).collect();
        segments
            .into_iter()
            .for_each(|(flow, segment)| self.taker.keep(&self.kernel, &flow, segment));
        flows.iter().for_each(|flow| self.taker.try_to_move(&mut self.kernel, flow));
        !flows.is_empty()
    }

    fn step(&mut self, channel: &Channel, step: Step, flows: Vec<Flow>) {
        let flows = if self.is_stopping {
            Vec::new()
        } else {
            self.taker.step(&mut self.kernel, step, flows)
        };
        self.report(channel, flows.clone());
        if let Step::Park = step {
            flows.iter().for_each(|flow| self.taker.try_to_move(&mut self.kernel, flow));
        }
    }

    fn report(&self, channel: &Channel, flows: Vec<Flow>) {
        let Self { taker, given, closed, .. } = self;
        let report = Report {
            flows,
            held: taker.count(),
            taken: taker.moved,
            reset: taker.reset,
            given: *given,
            closed: *closed,
            cause: self.cause.clone(),
        };
        // The appliance may have died, and its helpers may still have connections to give.
        let _ = channel.send(&report, None);
    }

    fn begin_stop(&mut self) {
        if !std::mem::replace(&mut self.is_stopping, true) {
            self.taker.release_all(&self.kernel);
        }
    }

    /// `None` is a connection whose socket did not arrive.
    fn give(&mut self, connection: Option<Leaving>) {
        self.begin_stop();
        let Some(mut connection) = connection else { return self.closed += 1 };
        match connection.try_to_move(&mut self.kernel) {
            Some(Ok(())) => self.given += 1,
            Some(Err(error)) => {
                (self.closed, self.cause) = (self.closed + 1, Some(error.to_string()))
            }
            None => self.leaving.push(connection),
        }
    }

    fn retry(&mut self) {
        std::mem::take(&mut self.leaving)
            .into_iter()
            .for_each(|connection| self.give(Some(connection)));
    }

    fn finish(&mut self) {
        self.begin_stop();
        while self.take_segments() || !self.leaving.is_empty() {
            self.retry();
            std::thread::sleep(if self.leaving.is_empty() { Duration::ZERO } else { RETRY });
        }
    }
}
