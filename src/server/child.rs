//! What the child processes have in common: how one starts, and how it is spoken to.
//!
//! A child is this program run again with a hidden command. Its standard input is a socket to its
//! parent, and it exits once that socket has been closed.
#![allow(unsafe_code, reason = "takes over inherited and passed descriptors")]

use std::ffi::CStr;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::Result;
use caps::Capability;
use nix::sys::resource::Resource;
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use serde::{Deserialize, Serialize};
use signal_hook::consts::{SIGINT, SIGTERM};
use socket2::{Domain, Protocol, Socket, Type};

use super::host::process;
use crate::net::tcp::Flow;

/// The size of a buffer that holds any message.
pub const MAX_MESSAGE: usize = 132 << 10;

/// This program, to be run again. A fork without an exec would keep a copy of the whole table.
pub fn command() -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("xdp-cache");
    command
}

/// One end of a pair of sockets, which carries whole messages and descriptors.
pub struct Channel(Socket);

impl Channel {
    pub fn pair() -> io::Result<(Self, Self)> {
        Socket::pair(Domain::UNIX, Type::SEQPACKET, None)
            .map(|(one, other)| (Self(one), Self(other)))
    }

    /// Starts a child with this command and its arguments. `user` is whom it is to run as.
    pub fn spawn(command: &[String], user: Option<&str>) -> io::Result<(Self, Child)> {
        let mut child = self::command();
        child.args(command).args(user.map(|name| format!("--user={name}"))).env_clear();
        Self::start(child)
    }

    /// Starts a [`command`] that the caller has prepared.
    pub fn start(mut command: Command) -> io::Result<(Self, Child)> {
        let (own, childs) = Self::pair()?;
        let child = command.stdin(OwnedFd::from(childs.0)).stdout(Stdio::null()).spawn()?;
        Ok((own, child))
    }

    /// The first thing that a child does.
    pub fn to_parent() -> Result<Self> {
        // SAFETY: the process has only just started, and has opened nothing.
        unsafe { process::close_all_but(libc::STDIN_FILENO) }?;
        // A terminal and systemd signal every process, and a child is needed until the stop is over.
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, Arc::<AtomicBool>::default())?;
        }
        process::raise_capabilities()?;
        process::raise_limit(Resource::RLIMIT_NOFILE)?;
        Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
    }

    pub fn send(&self, message: &impl Serialize, fd: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let bytes =
            postcard::to_extend(message, Vec::with_capacity(128)).map_err(io::Error::other)?;
        let fd = fd.map(|fd| [fd.as_raw_fd()]);
        let rights = fd.as_ref().map(|fd| ControlMessage::ScmRights(fd));
        let (socket, parts) = (self.0.as_raw_fd(), [IoSlice::new(&bytes)]);
        sendmsg::<()>(socket, &parts, rights.as_slice(), MsgFlags::MSG_NOSIGNAL, None)?;
        Ok(())
    }

    /// Waits for a message. It is an error once every other end has been closed.
    pub fn receive<'a, T: Deserialize<'a>>(
        &self,
        buffer: &'a mut [u8],
    ) -> io::Result<(T, Option<OwnedFd>)> {
        let (mut space, mut parts) = (nix::cmsg_space!(RawFd), [IoSliceMut::new(buffer)]);
        let flags = MsgFlags::MSG_CMSG_CLOEXEC;
        let message = recvmsg::<()>(self.0.as_raw_fd(), &mut parts, Some(&mut space), flags)?;
        // At the limit on open files, the message comes without its descriptor.
        let passed = message.cmsgs().into_iter().flatten().flat_map(|control| match control {
            ControlMessageOwned::ScmRights(fds) => fds,
            _ => Vec::new(),
        });
        // SAFETY: the kernel has just made each descriptor, and nothing else owns it.
        let (fd, len) =
            (passed.map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }).last(), message.bytes);
        if len == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok((postcard::from_bytes(&buffer[..len]).map_err(io::Error::other)?, fd))
    }
}

/// Has a child give up every capability but those of `kept`, become `user`, and take its `name`.
pub fn drop_privileges(name: &CStr, kept: &[Capability], user: Option<&str>) -> Result<()> {
    process::keep_only(kept, user.map(process::user).transpose()?.as_ref())?;
    Ok(nix::sys::prctl::set_name(name)?)
}

impl From<OwnedFd> for Channel {
    fn from(fd: OwnedFd) -> Self {
        Self(fd.into())
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Gives this host's kernel segments as if from their peer. Its raw sockets cannot receive.
pub struct Injector {
    /// For IPv4 and IPv6, unless the kernel lacks one.
    raw: [Option<Socket>; 2],
}

impl Injector {
    /// This takes `CAP_NET_RAW`, which using it does not.
    pub fn open() -> Self {
        let protocol = Some(Protocol::from(libc::IPPROTO_RAW));
        let open = |domain: Domain| Socket::new(domain, Type::RAW.nonblocking(), protocol).ok();
        Self { raw: [Domain::IPV4, Domain::IPV6].map(open) }
    }

    /// The packet is addressed to this host, so it goes over loopback. The segment's ports and
    /// checksum are filled in.
    pub fn deliver(&self, flow: &Flow, segment: &[u8]) {
        let to = SocketAddr::new(flow.local().ip(), 0);
        if let Some(raw) = &self.raw[usize::from(to.is_ipv6())]
            && let Some(packet) = flow.packet_from_peer(segment)
        {
            // A segment that is lost here is sent again, as any other would be.
            let _ = raw.send_to(&packet, &to.into());
        }
    }
}
