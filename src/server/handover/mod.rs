//! Moves clients' connections between memcached and the appliance, so that they notice neither a
//! start nor a stop.
//!
//! One privileged child process, the *mover*, does it the same way in both directions. It holds the
//! flow's segments back, removes the old socket without a reset, and has the listener that now
//! serves the address accept the connection as it stands (`kernel`). Bytes that were received and
//! not run go with it.
//!
//! - At a start (`take`), a connection on which memcached is between commands is held. It can then
//!   write nothing unseen, and it moves once its next bytes show that they begin a command.
//! - At a stop (`give`), each thread passes the mover its connections as they come to be between
//!   commands. After a crash the workers' helpers do so.

mod give;
mod kernel;
mod process;
mod take;

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::process::Child;
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, anyhow, ensure};
use socket2::Socket;

pub use process::run as run_mover;

use crate::net::tcp::{Flow, State};
use crate::server::backend::Endpoint;
use crate::server::child::{Channel, MAX_MESSAGE};
use crate::server::repair;
use process::Request;
pub use process::{Report, Step};

/// The most flows that one call may name. A batch's clients wait while memcached lists all its
/// connections, and the start takes one listing for each batch.
pub const BATCH: usize = 2500;
/// The most bytes of commands that can go with a connection.
pub const MAX_UNRUN: usize = 128 << 10;

/// The appliance's end of the mover.
pub struct Mover {
    channel: Channel,
    /// Locked from a request until its answer.
    buffer: Mutex<Vec<u8>>,
    child: Mutex<Child>,
    /// memcached's own TCP listeners.
    endpoints: Vec<Endpoint>,
    /// See `Kernel::keeper`.
    _keeper: Option<OwnedFd>,
}

impl Mover {
    /// Starts the mover, which attaches nothing until it has work. An error says why connections
    /// cannot move on this host.
    pub fn spawn(memcached: &[Endpoint], user: Option<&str>) -> Result<Self> {
        let setting = std::fs::read_to_string("/proc/sys/net/ipv4/tcp_syncookies");
        ensure!(
            setting.is_ok_and(|setting| setting.trim() != "0"),
            "SYN cookies are off; run `sysctl net.ipv4.tcp_syncookies=1`"
        );
        let endpoints: Vec<Endpoint> = memcached.iter().copied().filter(|own| !own.udp).collect();
        let ports = endpoints.iter().map(|own| format!("--port={}", own.address.port()));
        let command: Vec<String> = ["mover".into()].into_iter().chain(ports).collect();
        let (channel, mut child) =
            Channel::spawn(&command, user).context("cannot start a process")?;
        let mut buffer = vec![0; MAX_MESSAGE];
        let (loaded, _keeper): (Result<(), String>, _) = channel.receive(&mut buffer)?;
        if let Err(why) = loaded {
            child.wait()?;
            return Err(anyhow!(why));
        }
        Ok(Self { channel, buffer: buffer.into(), child: child.into(), endpoints, _keeper })
    }

    /// Whether memcached itself listens at a connection's local address.
    pub fn serves(&self, local: SocketAddr) -> bool {
        self.endpoints.iter().any(|endpoint| endpoint.covers(local))
    }

    fn call(&self, request: &Request<'_>) -> io::Result<Report> {
        let mut buffer = self.buffer.lock().unwrap_or_else(PoisonError::into_inner);
        self.channel.send(request, None)?;
        Ok(self.channel.receive(&mut buffer)?.0)
    }

    /// Takes a step with up to [`BATCH`] of memcached's connections.
    pub fn step(&self, step: Step, flows: Vec<Flow>) -> io::Result<Report> {
        self.call(&Request::Step(step, flows))
    }

    /// As [`give`].
    pub fn give(&self, socket: &Socket, unrun: &[u8]) -> io::Result<()> {
        give(&self.channel, socket, unrun)
    }

    /// As [`give`], for a borrowed connection with nothing in flight, by its frozen socket.
    /// `state` is as it stands after `unrun` was received. After an error the socket is as it was.
    pub fn give_frozen(&self, socket: &Socket, state: State, unrun: &[u8]) -> io::Result<()> {
        let flow = repair::flow_of(socket)?;
        if !self.serves(flow.local())
            || !kernel::takes_mss(&flow, state.peer_mss)
            || unrun.len() > MAX_UNRUN
        {
            return Err(io::ErrorKind::Unsupported.into());
        }
        self.channel.send(&Request::Give(unrun, Some(state)), Some(socket.as_fd()))
    }

    /// Waits until every connection that was given has gone to memcached, or has been closed.
    pub fn finish(&self) -> io::Result<Report> {
        self.call(&Request::Finish)
    }

    /// Returns only if the mover dies.
    pub fn wait(&self) {
        // It fails only if the mover is already known to have died.
        let _ = self.child.lock().unwrap_or_else(PoisonError::into_inner).wait();
    }
}

/// A copy of it lets another process [`give`] connections.
impl AsFd for Mover {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.channel.as_fd()
    }
}

/// Has the mover hand memcached a connection on which every command so far has been answered.
/// `unrun` is what has been read of it beyond those. The caller must use the socket no more.
pub fn give(mover: &Channel, socket: &Socket, unrun: &[u8]) -> io::Result<()> {
    mover.send(&Request::Give(unrun, None), Some(socket.as_fd()))
}
