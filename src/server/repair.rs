//! Takes a connection's state out of a kernel socket, and makes a socket from it again, by
//! `TCP_REPAIR`. Switching that mode on or off takes `CAP_NET_ADMIN`.
//!
//! The *frozen* socket stays open while its connection is borrowed. It keeps the addresses, so that
//! a segment which reaches the kernel draws no reset, and it closes without sending anything.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{MsgFlags, recv};
use socket2::{Domain, Socket, Type};

use crate::net::tcp::{Flow, State};
use crate::server::bpf::{Diversion, attach_filter};
use crate::server::host::{socket_option, tcp};

// From linux/tcp.h and asm/socket.h.
const REPAIR_ON: u32 = 1;
const REPAIR_OFF_WITHOUT_PROBE: u32 = u32::MAX;
const RECEIVE_QUEUE: u32 = 1;
const SEND_QUEUE: u32 = 2;
const ESTABLISHED: u8 = 1;
const CLOSE_WAIT: u8 = 8;
const SO_MEMINFO: i32 = 55;
// TCP options, by their numbers on the wire.
const MSS: u32 = 2;
const WINDOW_SCALE: u32 = 3;
const SACK_PERMITTED: u32 = 4;
const TIMESTAMPS: u32 = 8;
/// What `TCP_MAXSEG` accepts.
const MSS_RANGE: (u32, u32) = (88, 32_767);
/// More than can slip into a socket while it is being frozen.
const MAX_LEFT_OVER: usize = 256 << 10;

fn set(socket: &Socket, name: i32, words: impl AsRef<[u32]>) -> io::Result<()> {
    socket_option::set(socket, libc::IPPROTO_TCP, name, words)
}

fn get(socket: &Socket, name: i32) -> io::Result<u32> {
    socket_option::get(socket, libc::IPPROTO_TCP, name).map(|[word]| word)
}

/// Selects a queue, and returns the sequence number at its end.
fn queue_end(socket: &Socket, queue: u32) -> io::Result<u32> {
    set(socket, libc::TCP_REPAIR_QUEUE, [queue])?;
    get(socket, libc::TCP_QUEUE_SEQ)
}

/// Freezes a socket that has nothing unread and nothing unacknowledged. `filter` is a socket filter
/// that drops every segment. After an error the socket works as it did before.
pub fn freeze(socket: &Socket, filter: BorrowedFd<'_>) -> io::Result<State> {
    attach_filter(socket, filter)?;
    let state = set(socket, libc::TCP_REPAIR, [REPAIR_ON]).and_then(|()| take_state(socket));
    if state.is_err() {
        unfreeze(socket)?;
    }
    state
}

/// Undoes [`freeze`] for a connection on which nothing has happened since.
pub fn unfreeze(socket: &Socket) -> io::Result<()> {
    // This fails if repair mode was never switched on.
    let _ = set(socket, libc::TCP_REPAIR, [REPAIR_OFF_WITHOUT_PROBE]);
    resume(socket)
}

fn take_state(socket: &Socket) -> io::Result<State> {
    let (state, info) = read_state(socket)?;
    // A new socket could not be given ECN.
    if info.has_ecn {
        return Err(ErrorKind::Unsupported.into());
    } else if info.state != ESTABLISHED {
        return Err(ErrorKind::ResourceBusy.into());
    }
    // The socket's timers would later send segments with old sequence numbers. So it sends any
    // acknowledgement that it has delayed now, and no keepalive probes.
    socket.set_tcp_quickack(true)?;
    socket.set_keepalive(false)?;
    Ok(state)
}

/// The state of a socket in repair mode. `ResourceBusy` if anything is unread or unacknowledged.
fn read_state(socket: &Socket) -> io::Result<(State, tcp::Info)> {
    // Read first, so that anything which the socket accepts later lies beyond it.
    let rcv_nxt = queue_end(socket, RECEIVE_QUEUE)?;
    let (info, [received_bytes]) =
        (tcp::info(socket)?, socket_option::get(socket, libc::SOL_SOCKET, SO_MEMINFO)?);
    if info.has_microsecond_timestamps {
        return Err(ErrorKind::Unsupported.into());
    } else if !info.is_drained || received_bytes > 0 {
        return Err(ErrorKind::ResourceBusy.into());
    }
    let [_, snd_wnd, _, rcv_wnd, window_start] =
        socket_option::get(socket, libc::IPPROTO_TCP, libc::TCP_REPAIR_WINDOW)?;
    let clock = info.has_timestamps.then(|| get(socket, libc::TCP_TIMESTAMP));
    let state = State {
        snd_una: queue_end(socket, SEND_QUEUE)?,
        snd_wnd,
        rcv_nxt,
        rcv_wnd: (window_start.wrapping_add(rcv_wnd).wrapping_sub(rcv_nxt) as i32).max(0) as u32,
        snd_scale: info.snd_scale,
        rcv_scale: info.rcv_scale,
        peer_mss: get(socket, libc::TCP_MAXSEG)? as u16,
        mss: info.snd_mss as u16,
        has_sack: info.has_sack,
        // The kernel clears the lowest bit, and the peer refuses a clock that has gone backwards.
        timestamp: clock.transpose()?.map(|clock| clock | 1),
        rtt_us: info.rtt_us,
    };
    Ok((state, info))
}

pub fn flow_of(socket: &Socket) -> io::Result<Flow> {
    let ends = socket.local_addr()?.as_socket().zip(socket.peer_addr()?.as_socket());
    ends.map(|(local, peer)| Flow::new(local, peer)).ok_or(ErrorKind::InvalidInput.into())
}

/// Takes a connection from its socket for good, unknown to the peer, if its state `is_wanted`.
/// Returns the state, and whether a FIN follows it. After an error the socket works as before.
pub fn detach(
    socket: &Socket,
    is_wanted: impl FnOnce(&State) -> bool,
) -> io::Result<(State, bool)> {
    set(socket, libc::TCP_REPAIR, [REPAIR_ON])?;
    let detached = read_state(socket).and_then(|(mut state, info)| {
        // Had a FIN come just after the sequence number was read, it would not be counted in it.
        if queue_end(socket, RECEIVE_QUEUE)? != state.rcv_nxt {
            return Err(ErrorKind::ResourceBusy.into());
        } else if !matches!(info.state, ESTABLISHED | CLOSE_WAIT) || !is_wanted(&state) {
            return Err(ErrorKind::Unsupported.into());
        }
        let has_fin = info.state == CLOSE_WAIT;
        state.rcv_nxt = state.rcv_nxt.wrapping_sub(has_fin.into());
        // Unlike closing, this does not wait for other processes to close their descriptors.
        socket_option::disconnect(socket).map(|()| (state, has_fin))
    });
    detached
        .or_else(|error| set(socket, libc::TCP_REPAIR, [REPAIR_OFF_WITHOUT_PROBE]).and(Err(error)))
}

/// Takes a connection from its frozen socket for good, unknown to the peer, even after an error.
/// Returns any bytes from `rcv_nxt` on that got into the socket, and whether a FIN follows them.
pub fn detach_frozen(frozen: &Socket, rcv_nxt: u32) -> io::Result<(Vec<u8>, bool)> {
    let rest = left_over(frozen, rcv_nxt);
    socket_option::disconnect(frozen).and(rest)
}

/// What [`thaw`] makes a socket from.
pub struct Thaw<'a> {
    pub state: State,
    /// The bytes from `state.snd_una` on that have been sent.
    pub in_flight: &'a [u8],
    /// The socket need not measure the round-trip time by a probe, because it is about to send a
    /// long reply or will send nothing at all.
    pub skips_probe: bool,
}

/// Makes a working socket for the connection of a frozen one, which is then to be closed.
///
/// `NotConnected` means that the connection has ended. After any other error, such as the lack of
/// a route, the frozen socket is as it was and this can be tried again.
pub fn thaw(
    frozen: &Socket,
    flow: &Flow,
    thaw: &Thaw<'_>,
    filter: BorrowedFd<'_>,
    diversion: &Diversion,
) -> io::Result<Socket> {
    let Thaw { state, in_flight, .. } = thaw;
    let (left_over, has_ended) = left_over(frozen, state.rcv_nxt)?;
    // A new socket has no round-trip time, and would wait for seconds before it retransmitted. So
    // it sends the last acknowledged byte again, as a keepalive probe does, and times the answer.
    let probe: &[u8] = if thaw.skips_probe && in_flight.is_empty() { b"" } else { b"\n" };

    let socket = Socket::new(Domain::for_address(flow.local()), Type::STREAM.nonblocking(), None)?;
    attach_filter(&socket, filter)?;
    set(&socket, libc::TCP_REPAIR, [REPAIR_ON])?;
    let first_sent = state.snd_una.wrapping_sub(probe.len() as u32);
    for (queue, start) in [(SEND_QUEUE, first_sent), (RECEIVE_QUEUE, state.rcv_nxt)] {
        set(&socket, libc::TCP_REPAIR_QUEUE, [queue])?;
        set(&socket, libc::TCP_QUEUE_SEQ, [start])?;
    }
    // Connecting works the segment size out from this, and not from the repair options.
    set(&socket, libc::TCP_MAXSEG, [u32::from(state.peer_mss).clamp(MSS_RANGE.0, MSS_RANGE.1)])?;
    socket.bind(&flow.local().into())?;
    // The kernel looks for a route before it finds that the frozen socket has the same addresses.
    // So this shows whether the connection can be given back, while it can still be left as it is.
    let peer = flow.peer().into();
    let is_connected = match socket.connect(&peer) {
        Err(error) if error.kind() != ErrorKind::AddrNotAvailable => return Err(error),
        outcome => outcome.is_ok(),
    };
    let replace = || -> io::Result<()> {
        socket_option::disconnect(frozen)?;
        if !is_connected {
            socket.connect(&peer)?;
        }
        set_options(&socket, state)?;
        write_all(&socket, &left_over)?;
        let snd_wnd = state.snd_wnd + probe.len() as u32;
        let window =
            [state.rcv_nxt, snd_wnd, snd_wnd.max(u16::MAX.into()), state.rcv_wnd, state.rcv_nxt];
        set(&socket, libc::TCP_REPAIR_WINDOW, window)?;
        start_sending(&socket, probe, in_flight)?;
        resume(&socket)
    };
    if let Err(error) = diversion.during(flow, replace) {
        // In repair mode it closes without a word to the peer.
        let _ = set(&socket, libc::TCP_REPAIR, [REPAIR_ON]);
        return Err(io::Error::new(ErrorKind::NotConnected, error));
    }
    if has_ended {
        socket.shutdown(Shutdown::Read)?;
    }
    Ok(socket)
}

/// The kernel runs a socket's filter before it locks the socket, so a segment can still get in
/// just as the socket is frozen. Returns its bytes from `rcv_nxt` on, and whether it had a FIN.
fn left_over(frozen: &Socket, rcv_nxt: u32) -> io::Result<(Vec<u8>, bool)> {
    if poll(&mut [PollFd::new(frozen.as_fd(), PollFlags::POLLIN)], 0_u8)? == 0 {
        return Ok((Vec::new(), false));
    }
    let has_ended = match tcp::info(frozen)?.state {
        ESTABLISHED => false,
        CLOSE_WAIT => true,
        _ => return Err(ErrorKind::NotConnected.into()),
    };
    let end = queue_end(frozen, RECEIVE_QUEUE)?.wrapping_sub(has_ended.into());
    let mut bytes = vec![0; MAX_LEFT_OVER];
    let len = recv(frozen.as_raw_fd(), &mut bytes, MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT)?;
    let unseen = (end.wrapping_sub(rcv_nxt) as i32).max(0) as usize;
    let start = len.checked_sub(unseen).filter(|_| len < MAX_LEFT_OVER);
    Ok((bytes[start.ok_or(ErrorKind::NotConnected)?..len].into(), has_ended))
}

fn set_options(socket: &Socket, state: &State) -> io::Result<()> {
    let scales = u32::from(state.snd_scale) | u32::from(state.rcv_scale) << 16;
    let mut options = vec![MSS, state.peer_mss.into(), WINDOW_SCALE, scales];
    if state.has_sack {
        options.extend([SACK_PERMITTED, 0]);
    }
    if let Some(clock) = state.timestamp {
        options.extend([TIMESTAMPS, 0]);
        // An odd value would ask for a clock that counts microseconds.
        set(socket, libc::TCP_TIMESTAMP, [clock.wrapping_add(1) & !1])?;
    }
    set(socket, libc::TCP_REPAIR_OPTIONS, options)
}

/// Leaves repair mode. `probe` is really sent, and `in_flight` is queued as if it had been: the
/// kernel ignores a peer that acknowledges more than it believes to have sent.
fn start_sending(socket: &Socket, probe: &[u8], in_flight: &[u8]) -> io::Result<()> {
    set(socket, libc::TCP_REPAIR, [REPAIR_OFF_WITHOUT_PROBE])?;
    write_all(socket, probe)?;
    if !in_flight.is_empty() {
        set(socket, libc::TCP_REPAIR, [REPAIR_ON])?;
        set(socket, libc::TCP_REPAIR_QUEUE, [SEND_QUEUE])?;
        write_all(socket, in_flight)?;
        set(socket, libc::TCP_REPAIR, [REPAIR_OFF_WITHOUT_PROBE])?;
    }
    Ok(())
}

fn write_all(mut socket: &Socket, bytes: &[u8]) -> io::Result<()> {
    io::Write::write_all(&mut socket, bytes)
}

/// Lets a socket receive again. Leaving repair mode clears `SO_REUSEADDR`, without which memcached
/// could not bind its port after a restart.
fn resume(socket: &Socket) -> io::Result<()> {
    tcp::configure(socket)?;
    socket.detach_filter()
}
