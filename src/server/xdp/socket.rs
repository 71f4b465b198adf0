//! An AF_XDP socket with its memory, behind a safe interface.
#![allow(unsafe_code, reason = "frames and rings are memory that the kernel shares")]

use std::error::Error;
use std::io;
use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use arrayvec::ArrayVec;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{MsgFlags, recv, send};
use xsk_rs::config::{BindFlags, FrameSize, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, TxQueue, Umem};

use super::rings::{Budget, FrameCounts, FramePool, Kick, Rings};
use super::{BATCH, Frame};
use crate::cache::prefetch;
use crate::server::host::socket_option;

const RX_RING: usize = 2048;
const MAX_OUT: usize = 2048;
/// How long busy polling is given to send before the driver is woken.
const IDLE_FLUSHES: u64 = 8;
/// In copy mode one kick sends 32 frames unless this option, new in Linux 6.17, says more.
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;

/// The size and number of a socket's frames.
#[derive(Clone, Copy, Debug)]
pub struct UmemLayout {
    zero_copy: bool,
    frame_size: usize,
    budget: Budget,
}

impl UmemLayout {
    pub const COPY: Self = Self {
        zero_copy: false,
        frame_size: 2048,
        budget: Budget { first_depth: 512, max_depth: RX_RING, max_out: MAX_OUT },
    };

    /// All of a queue's traffic lands in these frames, the host's too. Intel's drivers round a
    /// frame's room down to whole KiB, so 2,048 bytes would not hold a full packet. And there are
    /// more frames than the receive ring, the NIC's ring and a worker's round can hold together,
    /// so the driver never runs out, even if the worker stops.
    pub fn zero_copy(nic_ring: usize) -> Self {
        let depth = RX_RING + nic_ring + 8 * BATCH;
        let budget = Budget { first_depth: depth, max_depth: depth, max_out: MAX_OUT };
        Self { zero_copy: true, frame_size: 4096, budget }
    }

    pub fn bytes(self) -> usize {
        self.budget.frames() * self.frame_size
    }
}

/// A socket's frames, registered and locked. Making them takes privilege; binding does not.
pub struct Memory {
    umem: Umem,
    frames: Vec<FrameDesc>,
    layout: UmemLayout,
}

impl Memory {
    /// The pages come from the calling thread's NUMA node.
    pub fn new(layout: UmemLayout) -> io::Result<Self> {
        let config = UmemConfig::builder()
            .frame_size(FrameSize::new(layout.frame_size as u32).map_err(os_error)?)
            .fill_queue_size(ring_for(layout.budget.max_depth)?)
            .comp_queue_size(ring_for(layout.budget.max_out)?)
            .build()
            .map_err(os_error)?;
        let count = NonZeroU32::new(layout.budget.frames() as u32).unwrap_or(NonZeroU32::MIN);
        let (umem, frames) = Umem::new(config, count, false).map_err(os_error)?;
        Ok(Self { umem, frames, layout })
    }
}

/// Twice what is ever on it, since the kernel may be a whole lap late in publishing its progress.
fn ring_for(frames: usize) -> io::Result<QueueSize> {
    QueueSize::new((2 * frames).next_power_of_two() as u32).map_err(os_error)
}

/// The kernel's counts of frames that it could not hand over, since the socket was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct KernelDrops {
    pub ring_full: u64,
    pub fill_empty: u64,
    pub invalid: u64,
    pub other: u64,
}

struct XskRings {
    rx: RxQueue,
    tx: TxQueue,
    fill: FillQueue,
    completion: CompQueue,
    zero_copy: bool,
}

impl Rings for XskRings {
    type Frame = FrameDesc;

    #[inline]
    fn fill(&mut self, frames: &[FrameDesc]) -> usize {
        // SAFETY: the pool gives only frames of this memory, and leaves those taken alone.
        unsafe { self.fill.produce(frames) }
    }

    #[inline]
    fn receive(&mut self, frames: &mut [FrameDesc]) -> usize {
        // SAFETY: the ring holds only frames of this memory.
        unsafe { self.rx.consume(frames) }
    }

    fn backlog(&mut self) -> usize {
        self.rx.nb_avail_exact() as usize
    }

    #[inline]
    fn transmit(&mut self, frames: &[FrameDesc]) -> usize {
        // SAFETY: as for `fill`.
        unsafe { self.tx.produce(frames) }
    }

    fn kick(&mut self) -> Kick {
        // Not through xsk-rs, which hides these errors.
        match send(self.tx.fd().as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT) {
            _ if self.zero_copy => Kick::Later,
            Ok(_) => Kick::Done,
            Err(Errno::EAGAIN) => Kick::Again,
            Err(Errno::EBUSY) => Kick::Dropped,
            Err(_) => Kick::Later,
        }
    }

    #[inline]
    fn complete(&mut self, frames: &mut [FrameDesc]) -> usize {
        // SAFETY: the ring holds only frames of this memory.
        unsafe { self.completion.consume(frames) }
    }
}

pub struct Socket {
    pool: FramePool<XskRings>,
    umem: Umem,
    busy_poll: bool,
    /// In a row, with frames waiting and none sent.
    idle_flushes: u64,
}

impl Socket {
    /// Memory that a bind has failed on may be tried again; after one that succeeds it is used up.
    pub(super) fn bind(memory: &Memory, interface: &str, queue: u32) -> io::Result<Self> {
        let Memory { umem, frames, layout } = memory;
        // With XDP_USE_NEED_WAKEUP, Intel's drivers stop at a full receive ring and hold up the
        // host's traffic behind ours. Without it they drop our frame and go on.
        let flags = match layout.zero_copy {
            true => BindFlags::XDP_ZEROCOPY,
            false => BindFlags::XDP_COPY | BindFlags::XDP_USE_NEED_WAKEUP,
        };
        let config = SocketConfig::builder()
            .rx_queue_size(QueueSize::new(RX_RING as u32).map_err(os_error)?)
            .tx_queue_size(ring_for(layout.budget.max_out)?)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(flags)
            .build();
        // SAFETY: libxdp is told to load no program. Memory that already has a socket gets no
        // rings of its own, and is refused below.
        let (tx, rx, rings) =
            unsafe { xsk_rs::Socket::new(config, umem, &interface.parse()?, queue) }
                .map_err(os_error)?;
        let (fill, completion) = rings.ok_or(io::ErrorKind::AlreadyExists)?;
        let rings = XskRings { rx, tx, fill, completion, zero_copy: layout.zero_copy };
        let pool = FramePool::new(rings, frames.clone(), layout.budget);
        let socket = Self { pool, umem: umem.clone(), busy_poll: false, idle_flushes: 0 };
        // An older kernel refuses, and is kicked more often.
        let _ = socket_option::set(&socket, libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, [256]);
        Ok(socket)
    }

    /// Has the worker's own system calls drive the NIC's queue, in place of interrupts.
    pub fn enable_busy_poll(&mut self) -> io::Result<()> {
        enable_busy_poll(&*self)?;
        self.busy_poll = true;
        Ok(())
    }

    pub fn is_busy_polling(&self) -> bool {
        self.busy_poll
    }

    /// Lets `handle` work on a batch of received frames, and returns its size. Each frame that is
    /// left with a length is queued to be sent.
    #[inline]
    pub fn receive(&mut self, handle: impl FnOnce(&mut [Frame<'_>])) -> usize {
        let mut descriptors = [FrameDesc::default(); BATCH];
        let count = self.pool.receive(&mut descriptors);
        if count == 0 {
            return 0;
        }
        let descriptors = &mut descriptors[..count];
        let mut frames: ArrayVec<Frame<'_>, BATCH> = ArrayVec::new();
        for descriptor in descriptors.iter_mut() {
            let len = descriptor.lengths().data();
            // SAFETY: the kernel has given each of these frames up, once.
            frames.push(Frame { len, buffer: unsafe { whole_frame(&self.umem, descriptor) } });
        }
        for frame in &frames {
            prefetch(frame.buffer.as_ptr().addr());
            prefetch(frame.buffer.as_ptr().addr() + 64);
        }
        handle(&mut frames);
        let lens: ArrayVec<usize, BATCH> = frames.into_iter().map(|frame| frame.len).collect();
        for (descriptor, len) in descriptors.iter().zip(lens) {
            self.queue(*descriptor, len);
        }
        count
    }

    /// Lets `write` fill a free frame and return its length, or 0 to send nothing. False if too
    /// many are on their way.
    #[inline]
    pub fn send(&mut self, write: impl FnOnce(&mut [u8]) -> usize) -> bool {
        let Some(mut descriptor) = self.pool.allocate() else { return false };
        // SAFETY: a free frame is nobody else's.
        let len = write(unsafe { whole_frame(&self.umem, &mut descriptor) });
        self.queue(descriptor, len);
        true
    }

    /// The frames received since the counts were last taken, plus those that can still arrive
    /// before one is dropped.
    #[inline]
    pub fn receive_limit(&self) -> u64 {
        self.pool.counts.received + self.pool.frames_receiving().min(RX_RING) as u64
    }

    /// Frames on their way out.
    pub fn frames_out(&self) -> usize {
        self.pool.frames_out()
    }

    #[inline]
    fn queue(&mut self, mut descriptor: FrameDesc, len: usize) {
        if len == 0 {
            return self.pool.release(descriptor);
        }
        // SAFETY: the frame is ours, and the slice that was lent of it is gone.
        unsafe { self.umem.data_mut(&mut descriptor) }.cursor().set_pos(len);
        self.pool.queue(descriptor);
    }

    /// Sends what is queued, takes back what has been sent, and keeps the receive side supplied.
    pub fn flush(&mut self) {
        let sent = self.pool.counts.sent;
        self.pool.flush();
        if self.busy_poll {
            // Receiving nothing is how the driver is made to run.
            let _ = recv(self.as_fd().as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT);
            let is_waiting = self.frames_out() > 0 && self.pool.counts.sent == sent;
            self.idle_flushes = if is_waiting { self.idle_flushes + 1 } else { 0 };
            if self.idle_flushes % IDLE_FLUSHES == IDLE_FLUSHES - 1 {
                // That runs only the receive side, which in igb and virtio-net may not be the one
                // that sends, and a kick no longer wakes the driver. `poll` still does.
                let _ = poll(&mut [PollFd::new(self.as_fd(), PollFlags::POLLOUT)], 0_u8);
            }
        }
    }

    pub fn take_counts(&mut self) -> FrameCounts {
        std::mem::take(&mut self.pool.counts)
    }

    /// For a socket that is to be closed: the counts that had not been taken.
    pub fn last_counts(&mut self) -> FrameCounts {
        self.pool.finish()
    }

    /// Each frame is in one of these counts only.
    pub fn kernel_drops(&self) -> Option<KernelDrops> {
        let stats = self.pool.rings.rx.fd().xdp_statistics().ok()?;
        // The kernel counts each look at an empty fill ring, and a frame lost to one as dropped.
        let fill_empty = stats.rx_fill_ring_empty_descs().min(stats.rx_dropped());
        Some(KernelDrops {
            ring_full: stats.rx_ring_full(),
            fill_empty,
            invalid: stats.rx_invalid_descs() + stats.tx_invalid_descs(),
            other: stats.rx_dropped() - fill_empty,
        })
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor stays open as long as the rings do.
        unsafe { BorrowedFd::borrow_raw(self.pool.rings.rx.fd().as_raw_fd()) }
    }
}

/// Any kind of socket will do to try whether this is allowed.
pub fn enable_busy_poll(socket: impl AsFd) -> io::Result<()> {
    socket_option::set(&socket, libc::SOL_SOCKET, libc::SO_PREFER_BUSY_POLL, [1])?;
    socket_option::set(&socket, libc::SOL_SOCKET, libc::SO_BUSY_POLL, [20])?;
    socket_option::set(&socket, libc::SOL_SOCKET, libc::SO_BUSY_POLL_BUDGET, [BATCH as u32])
}

/// All of a frame from its packet's first byte on.
///
/// # Safety
/// The frame belongs to `umem`, and neither the kernel nor any other slice uses it meanwhile.
#[inline]
#[allow(clippy::mut_from_ref, reason = "frames are disjoint parts of shared memory")]
unsafe fn whole_frame<'a>(umem: &'a Umem, descriptor: &mut FrameDesc) -> &'a mut [u8] {
    // SAFETY: as the caller promises. The slice lies in `umem`; xsk-rs merely ties it to the descriptor.
    unsafe {
        let mut data = umem.data_mut(descriptor);
        data.cursor().set_pos(usize::MAX);
        &mut *std::ptr::from_mut(data.contents_mut())
    }
}

/// xsk-rs keeps the system's error as its source.
fn os_error(error: impl Error) -> io::Error {
    let code = error.source().and_then(|source| source.downcast_ref::<io::Error>()?.raw_os_error());
    code.map_or_else(|| io::Error::other(error.to_string()), io::Error::from_raw_os_error)
}
