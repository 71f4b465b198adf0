//! A worker's privileged child process, and the worker's calls to it.
//!
//! Borrowing a connection takes `CAP_NET_ADMIN`, which `--user` leaves to no thread of the
//! appliance. The helper works only on connections whose socket it has been shown. It runs on its
//! worker's core and answers one request at a time. If the appliance is killed, it rebuilds the
//! borrowed connections from the [`Journal`], passes them to the [`Mover`], and exits.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::process::Child;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use caps::Capability;
use hashlink::LruCache;
use nix::unistd::{Pid, getppid};
use serde::{Deserialize, Serialize};
use socket2::Socket;

use super::conntrack::Conntrack;
use super::journal::{Journal, Record, Slot};
use crate::net::tcp::{Flow, State};
use crate::server::bpf::Diversion;
use crate::server::child::{self, Channel, Injector, MAX_MESSAGE};
use crate::server::handover::{self, Mover};
use crate::server::repair::{self, Thaw};

/// Several times the connections that a worker borrows at once.
const REMEMBERED_FLOWS: usize = 1 << 16;
/// How long the kernel is given to take a killed appliance down.
const EXIT_TIME: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
enum Request<'a> {
    /// Comes with the socket, and says where the connection's record is.
    Freeze(Slot),
    /// Is answered with the new socket.
    Thaw {
        flow: Flow,
        state: State,
        in_flight: &'a [u8],
        skips_probe: bool,
    },
    /// These two are not answered.
    Forget(Flow),
    Deliver(Flow, &'a [u8]),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Refusal {
    /// The socket has data in flight or unread, which will soon pass.
    Busy,
    Ended,
    Other,
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::ResourceBusy => Self::Busy,
            ErrorKind::NotConnected => Self::Ended,
            _ => Self::Other,
        }
    }
}

/// Only a `Freeze` yields a state.
type Answer = Result<Option<State>, Refusal>;

/// The worker's end. It is readable between calls only if the helper has died.
pub struct Helper {
    channel: Channel,
    _child: Child,
}

impl Helper {
    /// To be called with privileges. `filter` is what frozen sockets get as their socket filter.
    pub fn spawn(
        filter: BorrowedFd<'_>,
        diversion: &Diversion,
        journal: &Journal,
        mover: Option<&Mover>,
        user: Option<&str>,
    ) -> Result<Self> {
        let spawn = || -> io::Result<Self> {
            let (channel, child) = Channel::spawn(&["tcp-helper".into()], user)?;
            for fd in [Some(filter), Some(journal.as_fd()), mover.map(Mover::as_fd)] {
                channel.send(&true, fd)?;
            }
            for fd in &diversion.descriptors {
                channel.send(&true, Some(fd.as_fd()))?;
            }
            channel.send(&diversion.index, None)?;
            channel.receive::<bool>(&mut [0])?;
            Ok(Self { channel, _child: child })
        };
        spawn().context("cannot start the process that moves TCP connections; raise the limit on processes, or give --tcp-path relay")
    }

    fn call(
        &self,
        request: &Request<'_>,
        socket: Option<&Socket>,
    ) -> Result<(Option<State>, Option<OwnedFd>), Refusal> {
        self.channel.send(request, socket.map(Socket::as_fd))?;
        let (answer, fd): (Answer, _) = self.channel.receive(&mut [0; 2 * size_of::<Answer>()])?;
        Ok((answer?, fd))
    }

    /// As [`repair::freeze`], and prepares connection tracking for it.
    pub fn freeze(&self, socket: &Socket, slot: Slot) -> Result<State, Refusal> {
        self.call(&Request::Freeze(slot), Some(socket))?.0.ok_or(Refusal::Other)
    }

    /// As [`repair::thaw`], whose [`Thaw`] describes the arguments.
    pub fn thaw(
        &self,
        flow: Flow,
        state: State,
        in_flight: &[u8],
        skips_probe: bool,
    ) -> Result<Socket, Refusal> {
        let request = Request::Thaw { flow, state, in_flight, skips_probe };
        self.call(&request, None)?.1.map(Socket::from).ok_or(Refusal::Ended)
    }

    /// For a frozen socket that will never be thawed.
    pub fn forget(&self, flow: Flow) {
        // This fails only if the helper has died, which the worker will learn.
        let _ = self.channel.send(&Request::Forget(flow), None);
    }

    /// Gives the kernel a segment that came to the worker, of a connection that has been given back.
    pub fn deliver(&self, flow: Flow, segment: &[u8]) {
        // A segment that is lost here is sent again, as any other would be.
        let _ = self.channel.send(&Request::Deliver(flow, segment), None);
    }
}

impl AsFd for Helper {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.channel.as_fd()
    }
}

struct Frozen {
    socket: Socket,
    state: State,
    slot: Slot,
}

/// The helper's end.
struct Server {
    filter: OwnedFd,
    diversion: Diversion,
    injector: Injector,
    conntrack: Conntrack,
    frozen: HashMap<Flow, Frozen>,
    /// The connections that it has been shown lately. It delivers segments of no others.
    known: LruCache<Flow, ()>,
}

/// The helper process.
pub fn run(user: Option<&str>) -> Result<()> {
    let (channel, injector, parent) = (Channel::to_parent()?, Injector::open(), getppid());
    let kept = [Capability::CAP_NET_ADMIN, Capability::CAP_NET_BIND_SERVICE];
    child::drop_privileges(c"xdp-cache-tcp", &kept, user)?;
    let [Some(filter), Some(journal), mover, Some(slots), Some(link), Some(listener)] =
        [(); 6].map(|()| channel.receive::<bool>(&mut [0]).ok()?.1)
    else {
        bail!("this command is for the appliance's own use");
    };
    let diversion = Diversion::open(channel.receive(&mut [0; 8])?.0, [slots, link, listener])?;
    let (journal, known) = (Journal::open(journal)?, LruCache::new(REMEMBERED_FLOWS));
    channel.send(&true, None)?;
    let mut server = Server {
        filter,
        diversion,
        injector,
        conntrack: Conntrack::default(),
        frozen: HashMap::new(),
        known,
    };
    let mut buffer = vec![0; MAX_MESSAGE];
    while let Ok((request, fd)) = channel.receive(&mut buffer) {
        let (answer, new): (Answer, Option<Socket>) = match (request, fd) {
            (Request::Deliver(flow, segment), _) => {
                server
                    .known
                    .peek(&flow)
                    .into_iter()
                    .for_each(|()| server.injector.deliver(&flow, segment));
                continue;
            }
            (Request::Forget(flow), _) => {
                server.frozen.remove(&flow);
                continue;
            }
            (Request::Freeze(_), None) => (Err(Refusal::Other), None),
            (Request::Freeze(slot), Some(socket)) => {
                (server.freeze(socket.into(), slot).map(Some).map_err(Refusal::from), None)
            }
            (Request::Thaw { flow, state, in_flight, skips_probe }, _) => {
                match server.thaw(&flow, state, in_flight, skips_probe) {
                    Ok(socket) => (Ok(None), Some(socket)),
                    Err(error) => (Err(error.into()), None),
                }
            }
        };
        // If the worker has died, the next receive says so.
        let _ = channel.send(&answer, new.as_ref().map(Socket::as_fd));
    }
    if let Some(mover) = mover {
        server.rescue(&journal, &mover.into(), parent);
    }
    Ok(())
}

impl Server {
    fn freeze(&mut self, socket: Socket, slot: Slot) -> io::Result<State> {
        let flow = repair::flow_of(&socket)?;
        // Even if it cannot be frozen, the worker may have caught segments that are to be delivered.
        self.known.insert(flow, ());
        let state = repair::freeze(&socket, self.filter.as_fd())?;
        // Only now, since each segment that the kernel sees restarts the entry's timeout.
        self.conntrack.prepare(&flow).or_else(|error| repair::unfreeze(&socket).and(Err(error)))?;
        self.frozen.insert(flow, Frozen { socket, state, slot });
        Ok(state)
    }

    fn thaw(
        &mut self,
        flow: &Flow,
        state: State,
        in_flight: &[u8],
        skips_probe: bool,
    ) -> io::Result<Socket> {
        let Frozen { socket, .. } = self.frozen.get(flow).ok_or(ErrorKind::NotConnected)?;
        let thaw = Thaw { state, in_flight, skips_probe };
        let new = repair::thaw(socket, flow, &thaw, self.filter.as_fd(), &self.diversion)?;
        self.frozen.remove(flow);
        self.known.insert(*flow, ());
        Ok(new)
    }

    /// Passes memcached the connections that the appliance had borrowed when it was killed, and
    /// resets those with a write in doubt.
    fn rescue(mut self, journal: &Journal, mover: &Channel, parent: Pid) {
        let records: Vec<(Flow, Record<'_>)> = (self.frozen.iter())
            .filter_map(|(flow, frozen)| Some((*flow, journal.read(frozen.slot, frozen.state)?)))
            .collect();
        let (mut rescued, mut lost) = (Vec::new(), Vec::new());
        for (flow, Record { state, queue, unanswered }) in records {
            match unanswered.map(|input| (self.thaw(&flow, state, queue, false), input)) {
                Some((Ok(socket), input)) => {
                    // This answers the new socket's probe, so that it retransmits in good time.
                    self.injector.deliver(&flow, &state.acknowledgement(None));
                    rescued.push((socket, input));
                }
                _ => lost.push((
                    flow,
                    State { snd_una: state.snd_una.wrapping_add(queue.len() as u32), ..state },
                )),
            }
        }
        self.frozen.clear();
        // Until the appliance is quite gone, its own listener could still be given a connection.
        let started = Instant::now();
        while getppid() == parent && started.elapsed() < EXIT_TIME && rescued.len() + lost.len() > 0
        {
            std::thread::sleep(Duration::from_millis(1));
        }
        // With no socket for it, the kernel answers a segment with a reset to its client.
        lost.iter()
            .for_each(|(flow, state)| self.injector.deliver(flow, &state.acknowledgement(None)));
        rescued.iter().for_each(|(socket, input)| _ = handover::give(mover, socket, input));
    }
}
