//! A child process that can reset the connections listed when it was made, and do nothing else.
//!
//! Resetting takes CAP_NET_ADMIN, which `--user` leaves to no thread of the appliance. The child is
//! sent places in its list, and exits when that socket closes, as it does if the appliance dies.

#![allow(unsafe_code, reason = "fork, and closing what the child inherits")]

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use anyhow::Result;
use caps::Capability;
use nix::sys::{prctl, wait};
use nix::unistd::{self, ForkResult, Pid, User};

use crate::server::host::{process, tcp};

pub struct Resetter {
    socket: UnixStream,
    child: Pid,
}

impl Resetter {
    /// `connections` has memcached's end and the client's. There must be no other thread.
    pub fn fork(connections: &[(SocketAddr, SocketAddr)], user: Option<&User>) -> io::Result<Self> {
        let (socket, childs_socket) = UnixStream::pair()?;
        // SAFETY: with no other thread, no lock is held and the child may run any code.
        match unsafe { unistd::fork() }? {
            ForkResult::Parent { child } => Ok(Self { socket, child }),
            ForkResult::Child => {
                let served = std::panic::catch_unwind(|| {
                    // SAFETY: the child never returns to the code that owns the other descriptors.
                    unsafe { process::close_all_but(childs_socket.as_raw_fd()) }?;
                    process::keep_only(&[Capability::CAP_NET_ADMIN], user)?;
                    prctl::set_name(c"xdp-cache-reset")?;
                    serve(&childs_socket, connections)
                });
                // SAFETY: it takes no pointer. The parent's destructors must not run here.
                unsafe { libc::_exit(i32::from(!matches!(served, Ok(Ok(()))))) }
            }
        }
    }

    /// Resets the connection at this place in the list.
    pub fn reset(&mut self, place: usize) -> io::Result<()> {
        let mut errno = [0; 4];
        self.socket.write_all(&place.to_ne_bytes())?;
        self.socket.read_exact(&mut errno)?;
        match i32::from_ne_bytes(errno) {
            0 => Ok(()),
            errno => Err(io::Error::from_raw_os_error(errno)),
        }
    }
}

impl Drop for Resetter {
    fn drop(&mut self) {
        // Either fails only if the child is gone already.
        let _ = self.socket.shutdown(Shutdown::Both);
        let _ = wait::waitpid(self.child, None);
    }
}

fn serve(mut socket: &UnixStream, connections: &[(SocketAddr, SocketAddr)]) -> Result<()> {
    let mut place = [0; size_of::<usize>()];
    while socket.read_exact(&mut place).is_ok() {
        let Some(&(local, peer)) = connections.get(usize::from_ne_bytes(place)) else { break };
        let errno = match tcp::reset(local, peer) {
            Ok(()) => 0,
            Err(error) if error.kind() == io::ErrorKind::NotFound => libc::ENOENT,
            Err(error) => error.raw_os_error().unwrap_or(libc::EIO),
        };
        socket.write_all(&errno.to_ne_bytes())?;
    }
    Ok(())
}
