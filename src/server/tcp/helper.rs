//! A worker's privileged child process, and the worker's calls to it.
//!
//! Moving a connection takes `CAP_NET_ADMIN`, which `--user` leaves to no thread of the appliance.
//! The helper works only on connections whose socket it has been shown. It runs on its worker's
//! core, answers one request at a time, and exits when the appliance does.
#![allow(unsafe_code, reason = "takes over inherited and passed descriptors")]

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::{Context, Result};
use caps::Capability;
use hashlink::LruCache;
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use serde::{Deserialize, Serialize};
use signal_hook::consts::{SIGINT, SIGTERM};
use socket2::{Domain, Protocol, Socket, Type};

use super::conntrack::Conntrack;
use super::repair::{self, Thaw};
use crate::net::tcp::{Flow, State};
use crate::server::host::process;

/// Holds the longest segment, and the request round it.
const MAX_MESSAGE: usize = 66 << 10;
/// Several times the connections that a worker borrows at once.
const REMEMBERED_FLOWS: usize = 1 << 16;

#[derive(Serialize, Deserialize)]
enum Request<'a> {
    /// Comes with the socket.
    Freeze,
    /// Comes with the frozen socket, and is answered with the new one.
    Thaw(Flow, #[serde(borrow)] Thaw<'a>),
    /// Is not answered.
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

/// One end of the pair of sockets between a worker and its helper.
struct Channel {
    socket: Socket,
    buffer: Box<[u8]>,
}

impl Channel {
    fn new(socket: Socket) -> Self {
        Self { socket, buffer: vec![0; MAX_MESSAGE].into() }
    }

    fn send(&mut self, message: &impl Serialize, fd: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let bytes = postcard::to_slice(message, &mut self.buffer).map_err(io::Error::other)?;
        let fd = fd.map(|fd| [fd.as_raw_fd()]);
        let rights = fd.as_ref().map(|fd| ControlMessage::ScmRights(fd));
        let (socket, parts) = (self.socket.as_raw_fd(), [IoSlice::new(bytes)]);
        sendmsg::<()>(socket, &parts, rights.as_slice(), MsgFlags::MSG_NOSIGNAL, None)?;
        Ok(())
    }

    fn receive<'a, T: Deserialize<'a>>(&'a mut self) -> io::Result<(T, Option<OwnedFd>)> {
        let (mut space, mut parts) = (nix::cmsg_space!(RawFd), [IoSliceMut::new(&mut self.buffer)]);
        let flags = MsgFlags::MSG_CMSG_CLOEXEC;
        let message = recvmsg::<()>(self.socket.as_raw_fd(), &mut parts, Some(&mut space), flags)?;
        let passed = message.cmsgs()?.flat_map(|control| match control {
            ControlMessageOwned::ScmRights(fds) => fds,
            _ => Vec::new(),
        });
        // SAFETY: the kernel has just made each descriptor, and nothing else owns it.
        let (fd, len) =
            (passed.map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }).last(), message.bytes);
        if len == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok((postcard::from_bytes(&self.buffer[..len]).map_err(io::Error::other)?, fd))
    }
}

/// The worker's end. It is readable between calls only if the helper has died.
pub struct Helper {
    channel: Channel,
    _child: Child,
}

impl Helper {
    /// To be called with privileges. `filter` is what frozen sockets get as their socket filter.
    pub fn spawn(filter: BorrowedFd<'_>, user: Option<&str>) -> Result<Self> {
        let spawn = || -> io::Result<Self> {
            let (own, childs) = Socket::pair(Domain::UNIX, Type::SEQPACKET, None)?;
            // A fork without an exec would keep a copy of every page of the table.
            let mut command = Command::new("/proc/self/exe");
            std::os::unix::process::CommandExt::arg0(&mut command, "xdp-cache");
            command.arg("tcp-helper").args(user.map(|name| format!("--user={name}"))).env_clear();
            let child = command.stdin(OwnedFd::from(childs)).stdout(Stdio::null()).spawn()?;
            drop(command);
            let mut helper = Self { channel: Channel::new(own), _child: child };
            helper.channel.send(&true, Some(filter))?;
            helper.channel.receive::<bool>()?;
            Ok(helper)
        };
        spawn().context("cannot start the process that moves TCP connections; raise the limit on processes, or give --tcp-path relay")
    }

    fn call(
        &mut self,
        request: &Request<'_>,
        socket: &Socket,
    ) -> Result<(Option<State>, Option<OwnedFd>), Refusal> {
        self.channel.send(request, Some(socket.as_fd()))?;
        let (answer, fd): (Answer, _) = self.channel.receive()?;
        Ok((answer?, fd))
    }

    /// As [`repair::freeze`], and prepares connection tracking for it.
    pub fn freeze(&mut self, socket: &Socket) -> Result<State, Refusal> {
        self.call(&Request::Freeze, socket)?.0.ok_or(Refusal::Other)
    }

    /// As [`repair::thaw`].
    pub fn thaw(&mut self, frozen: &Socket, flow: Flow, thaw: Thaw<'_>) -> Result<Socket, Refusal> {
        self.call(&Request::Thaw(flow, thaw), frozen)?.1.map(Socket::from).ok_or(Refusal::Ended)
    }

    /// Gives the kernel a segment that came to the worker, of a connection that has been given back.
    pub fn deliver(&mut self, flow: Flow, segment: &[u8]) {
        // A segment that is lost here is sent again, as any other would be.
        let _ = self.channel.send(&Request::Deliver(flow, segment), None);
    }
}

impl AsFd for Helper {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.channel.socket.as_fd()
    }
}

/// The helper's end.
struct Server {
    filter: OwnedFd,
    /// For IPv4 and IPv6, unless the kernel lacks one. They send whole IP packets and receive none.
    raw: [Option<Socket>; 2],
    conntrack: Conntrack,
    /// The connections that have been frozen lately. No request may name any other.
    flows: LruCache<Flow, ()>,
}

/// The helper process. Its standard input is its socket.
pub fn run(user: Option<&str>) -> Result<()> {
    // SAFETY: the process has only just started, and has opened nothing.
    unsafe { process::close_all_but(libc::STDIN_FILENO) }?;
    // A terminal and systemd signal every process, and this one is needed until the stop is over.
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::<AtomicBool>::default())?;
    }
    let raw = [Domain::IPV4, Domain::IPV6].map(|domain| {
        Socket::new(domain, Type::RAW.nonblocking(), Some(Protocol::from(libc::IPPROTO_RAW))).ok()
    });
    let kept = [Capability::CAP_NET_ADMIN, Capability::CAP_NET_BIND_SERVICE];
    process::keep_only(&kept, user.map(process::user).transpose()?.as_ref())?;
    nix::sys::prctl::set_name(c"xdp-cache-tcp")?;
    let mut channel = Channel::new(io::stdin().as_fd().try_clone_to_owned()?.into());
    let filter = channel.receive::<bool>().ok().and_then(|(_, filter)| filter);
    let filter = filter.context("this command is for the appliance's own use")?;
    channel.send(&true, None)?;
    let mut server = Server {
        filter,
        raw,
        conntrack: Conntrack::default(),
        flows: LruCache::new(REMEMBERED_FLOWS),
    };
    loop {
        let Ok((request, fd)) = channel.receive() else { return Ok(()) };
        let (answer, new): (Answer, Option<Socket>) = match (request, fd.map(Socket::from)) {
            (Request::Deliver(flow, segment), _) => {
                server.deliver(&flow, segment);
                continue;
            }
            (Request::Freeze, Some(socket)) => {
                (server.freeze(&socket).map(Some).map_err(Refusal::from), None)
            }
            (Request::Thaw(flow, thaw), Some(frozen)) => match server.thaw(&frozen, &flow, &thaw) {
                Ok(socket) => (Ok(None), Some(socket)),
                Err(error) => (Err(error.into()), None),
            },
            (_, None) => (Err(Refusal::Other), None),
        };
        if channel.send(&answer, new.as_ref().map(Socket::as_fd)).is_err() {
            return Ok(());
        }
    }
}

impl Server {
    fn freeze(&mut self, socket: &Socket) -> io::Result<State> {
        let ends = socket.local_addr()?.as_socket().zip(socket.peer_addr()?.as_socket());
        let flow =
            ends.map(|(local, peer)| Flow::new(local, peer)).ok_or(ErrorKind::InvalidInput)?;
        // Even if it cannot be frozen, the worker may have caught segments that are to be delivered.
        self.flows.insert(flow, ());
        let state = repair::freeze(socket, self.filter.as_fd())?;
        // Only now, since each segment that the kernel sees restarts the entry's timeout.
        self.conntrack.prepare(&flow).or_else(|error| repair::unfreeze(socket).and(Err(error)))?;
        Ok(state)
    }

    fn thaw(&mut self, frozen: &Socket, flow: &Flow, thaw: &Thaw<'_>) -> io::Result<Socket> {
        self.flows.get(flow).ok_or(ErrorKind::NotConnected)?;
        repair::thaw(frozen, flow, thaw, self.filter.as_fd())
    }

    /// The packet is addressed to this host, so it goes over loopback to the connection's socket.
    fn deliver(&mut self, flow: &Flow, segment: &[u8]) {
        let to = SocketAddr::new(flow.local().ip(), 0);
        if self.flows.contains_key(flow)
            && let Some(raw) = &self.raw[usize::from(to.is_ipv6())]
            && let Some(packet) = flow.packet_from_peer(segment)
        {
            // A segment that is lost here is sent again, as any other would be.
            let _ = raw.send_to(&packet, &to.into());
        }
    }
}
