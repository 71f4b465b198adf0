//! Sends long runs of TCP segments as one packet each, for the NIC or the kernel to cut up.
//!
//! In copy mode AF_XDP makes a socket buffer for every frame, and has no segmentation offload.
//! A packet socket has.
#![allow(unsafe_code, reason = "no safe constructor makes a link-layer address")]

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{setsockopt, sockopt::SndBufForce};
use socket2::{Domain, SockFilter, Socket, Type};

use super::socket::set_option;
use crate::net::tcp::GSO_ROOM;

/// About what the frames on their way out may hold.
const SEND_BUFFER: usize = 2 << 20;
const PACKET_VNET_HDR: i32 = 15;

pub struct GsoSocket {
    socket: Socket,
    buffer: Box<[u8]>,
    /// Packets, since the count was last taken.
    pub sent: u64,
}

impl GsoSocket {
    /// Takes privilege, which binding does not.
    pub fn new() -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        set_option(&socket, libc::SOL_PACKET, PACKET_VNET_HDR, 1)?;
        // Locked, so that a process without privileges can never make it receive anything.
        socket.attach_filter(&[SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0)])?;
        set_option(&socket, libc::SOL_SOCKET, libc::SO_LOCK_FILTER, 1)?;
        setsockopt(&socket, SndBufForce, &SEND_BUFFER)?;
        Ok(Self { socket, buffer: vec![0; GSO_ROOM].into(), sent: 0 })
    }

    pub fn bind(self, interface: &str) -> io::Result<Self> {
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: 0,
            sll_ifindex: if_nametoindex(interface)? as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let (fd, len) = (self.socket.as_raw_fd(), size_of_val(&address) as u32);
        // SAFETY: the address is that long, and outlives the call.
        Errno::result(unsafe { libc::bind(fd, (&raw const address).cast(), len) })?;
        Ok(self)
    }

    /// Lets `write` make a packet and return its length, or 0. False if too much is on its way.
    pub fn send(&mut self, write: impl FnOnce(&mut [u8]) -> usize) -> bool {
        // Asked first, because a packet that has been made can only be sent or lost.
        if poll(&mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLOUT)], 0_u8) != Ok(1) {
            return false;
        }
        if let len @ 1.. = write(&mut self.buffer) {
            // One that the kernel drops is lost, as it might be anywhere on its way.
            self.sent += u64::from(self.socket.send(&self.buffer[..len]).is_ok());
        }
        true
    }
}
