//! Datagrams that came through the kernel.

use std::io::{IoSlice, IoSliceMut};
use std::net::{Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg,
};
use socket2::Socket;

use super::Listeners;
use crate::engine::{BySession, Counter, Drained, SessionId, Timestamp};
use crate::server::event_loop::EventLoop;

const DATAGRAMS_PER_ROUND: usize = 64;

/// The address that a request was sent to, and that its replies must come from.
#[derive(Clone, Copy)]
enum Local {
    V4(libc::in_pktinfo),
    V6(libc::in6_pktinfo),
}

#[derive(Clone, Copy)]
struct ReplyPath {
    listener: usize,
    address: SocketAddr,
    local: Local,
}

#[derive(Default)]
pub struct Datagrams {
    peers: BySession<ReplyPath>,
}

impl Datagrams {
    pub fn receive(
        &mut self,
        event_loop: &mut EventLoop,
        listener: usize,
        socket: &Socket,
        now: Timestamp,
    ) {
        for _ in 0..DATAGRAMS_PER_ROUND {
            let Some((len, address, local)) = receive(socket, &mut event_loop.buffer) else {
                return;
            };
            let (engine, datagram) = (&mut event_loop.engine, &event_loop.buffer[..len]);
            let Some(local) = local else {
                // The kernel gives every socket on the port a copy, and steers none.
                engine.datagram_overheard(datagram, now);
                continue;
            };
            if !engine.shared().limiter.may_answer(address) {
                engine.metrics().add(Counter::DropReflection);
            } else if let Some(id) = engine.datagram_received(datagram, now) {
                *self.peers.slot(id.index()) = Some(ReplyPath { listener, address, local });
            }
        }
    }

    pub fn send(
        &mut self,
        event_loop: &mut EventLoop,
        id: SessionId,
        listeners: &Listeners,
        now: Timestamp,
    ) -> Drained {
        let Some(peer) = *self.peers.slot(id.index()) else { return Drained::All };
        let (fd, to) =
            (listeners.get(peer.listener).1.as_raw_fd(), SockaddrStorage::from(peer.address));
        let from = match &peer.local {
            Local::V4(info) => ControlMessage::Ipv4PacketInfo(info),
            Local::V6(info) => ControlMessage::Ipv6PacketInfo(info),
        };
        let mut failures = 0;
        let drained = event_loop.engine.drain_datagrams(
            id,
            || peer.address.ip(),
            now,
            |parts| {
                let result =
                    sendmsg(fd, &parts.map(IoSlice::new), &[from], MsgFlags::empty(), Some(&to));
                failures += u64::from(result.is_err_and(|error| error != Errno::EAGAIN));
                result != Err(Errno::EAGAIN)
            },
        );
        event_loop.engine.metrics().add_many(Counter::DropSend, failures);
        drained
    }
}

/// A datagram's length, its source and, unless that was a broadcast or multicast, its destination.
fn receive(socket: &Socket, buffer: &mut [u8]) -> Option<(usize, SocketAddr, Option<Local>)> {
    #[repr(align(8))]
    struct Control([u8; 64]);
    let (mut parts, mut control) = ([IoSliceMut::new(buffer)], Control([0; 64]));
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut control.0),
        MsgFlags::empty(),
    )
    .ok()?;
    let source = message.address?;
    let source = source
        .as_sockaddr_in()
        .map(|&v4| v4.into())
        .or(source.as_sockaddr_in6().map(|&v6| v6.into()))?;
    let local = message.cmsgs().ok()?.find_map(|control| match control {
        // The interface is left to the routing table.
        ControlMessageOwned::Ipv4PacketInfo(info)
            if info.ipi_addr.s_addr == info.ipi_spec_dst.s_addr =>
        {
            Some(Local::V4(libc::in_pktinfo { ipi_ifindex: 0, ..info }))
        }
        ControlMessageOwned::Ipv6PacketInfo(info)
            if !Ipv6Addr::from(info.ipi6_addr.s6_addr).is_multicast() =>
        {
            Some(Local::V6(libc::in6_pktinfo { ipi6_ifindex: 0, ..info }))
        }
        _ => None,
    });
    Some((message.bytes, source, local))
}
