//! An AF_XDP socket with its memory and rings, behind a safe interface.
//!
//! A frame is always in exactly one place: the free list, a ring, or the batch being handled. None
//! is kept across calls by anyone else, so none can leak.

use std::error::Error;
use std::io;
use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use arrayvec::ArrayVec;
use xsk_rs::config::{BindFlags, FrameSize, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, TxQueue, Umem};

use super::{BATCH, Frame};
use crate::cache::prefetch;

const RING: u32 = 2048;
/// Enough for a full receive ring and a full send ring.
const FRAMES: NonZeroU32 = NonZeroU32::new(2 * RING).unwrap();
const FRAME_SIZE: u32 = 2048;
/// Frames given to the kernel for receiving, until a burst shows that more are needed.
const FIRST_DEPTH: usize = 512;
/// In copy mode one kick sends 32 frames unless this option, new in Linux 6.17, says more.
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;
const FRAMES_PER_KICK: u32 = 32;

/// The kernel's counts of frames that it could not hand over, since the socket was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct KernelDrops {
    pub ring_full: u64,
    pub fill_empty: u64,
    pub invalid: u64,
    pub other: u64,
}

pub struct Socket {
    rx: RxQueue,
    tx: TxQueue,
    fill: FillQueue,
    completion: CompQueue,
    umem: Umem,
    free: Vec<FrameDesc>,
    /// Written and not yet on the send ring.
    outgoing: Vec<FrameDesc>,
    /// On the send ring or the completion ring.
    sending: usize,
    /// On the fill ring or the receive ring.
    receiving: usize,
    /// How many there should be. Frames go round in turn, so fewer stay in the caches and the TLB.
    depth: usize,
    zero_copy: bool,
    busy_poll: bool,
}

impl Socket {
    pub(super) fn bind(interface: &str, queue: u32, zero_copy: bool) -> io::Result<Self> {
        let ring = QueueSize::new(RING).map_err(os_error)?;
        let frame_size = FrameSize::new(FRAME_SIZE).map_err(os_error)?;
        let memory = UmemConfig::builder()
            .frame_size(frame_size)
            .fill_queue_size(ring)
            .comp_queue_size(ring)
            .build()
            .map_err(os_error)?;
        let (umem, free) = Umem::new(memory, FRAMES, false).map_err(os_error)?;
        let copying = if zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY };
        let config = SocketConfig::builder()
            .rx_queue_size(ring)
            .tx_queue_size(ring)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(copying | BindFlags::XDP_USE_NEED_WAKEUP)
            .build();
        // SAFETY: the memory is new and not shared, and libxdp is told to load no program.
        let (tx, rx, rings) =
            unsafe { xsk_rs::Socket::new(config, &umem, &interface.parse()?, queue) }
                .map_err(os_error)?;
        let (fill, completion) = rings.ok_or(io::ErrorKind::AlreadyExists)?;
        let outgoing = Vec::with_capacity(RING as usize);
        let mut socket = Self {
            rx,
            tx,
            fill,
            completion,
            umem,
            free,
            outgoing,
            sending: 0,
            receiving: 0,
            // A driver in zero-copy mode takes a whole ring of its own.
            depth: if zero_copy { RING as usize } else { FIRST_DEPTH },
            zero_copy,
            busy_poll: false,
        };
        // An older kernel refuses, and is kicked more often.
        let _ = socket.set_option(libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, 256);
        socket.refill();
        Ok(socket)
    }

    /// Has the worker's own system calls drive the NIC's queue, in place of interrupts.
    pub fn enable_busy_poll(&mut self) -> io::Result<()> {
        self.set_option(libc::SOL_SOCKET, libc::SO_PREFER_BUSY_POLL, 1)?;
        self.set_option(libc::SOL_SOCKET, libc::SO_BUSY_POLL, 20)?;
        self.set_option(libc::SOL_SOCKET, libc::SO_BUSY_POLL_BUDGET, BATCH as i32)?;
        self.busy_poll = true;
        Ok(())
    }

    pub fn is_busy_polling(&self) -> bool {
        self.busy_poll
    }

    fn set_option(&self, level: i32, name: i32, value: i32) -> io::Result<()> {
        // SAFETY: the value is an int that outlives the call.
        let result = unsafe {
            libc::setsockopt(self.as_fd().as_raw_fd(), level, name, (&raw const value).cast(), 4)
        };
        if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    /// Lets `handle` work on a batch of received frames, and returns its size. Each frame that is
    /// left with a length is queued to be sent.
    #[inline]
    pub fn receive(&mut self, handle: impl FnOnce(&mut [Frame<'_>])) -> usize {
        let mut descriptors = [FrameDesc::default(); BATCH];
        // SAFETY: the ring holds only frames of this memory.
        let count = unsafe { self.rx.consume(&mut descriptors) };
        if count == 0 {
            return 0;
        }
        self.receiving -= count;
        if count == BATCH && self.rx.nb_avail_exact() as usize > self.depth / 2 {
            self.depth = (2 * self.depth).min(RING as usize);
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
            if len > 0 && self.has_room() {
                self.queue(*descriptor, len);
            } else {
                self.free.push(*descriptor);
            }
        }
        count
    }

    /// Lets `write` fill a free frame and return its length. False if too many are on their way.
    #[inline]
    pub fn send(&mut self, write: impl FnOnce(&mut [u8]) -> usize) -> bool {
        // A batch of hits must always find room.
        if self.frames_out() + BATCH >= RING as usize {
            return false;
        }
        let Some(mut descriptor) = self.free.pop() else { return false };
        // SAFETY: a free frame is nobody else's.
        let len = write(unsafe { whole_frame(&self.umem, &mut descriptor) });
        self.queue(descriptor, len);
        true
    }

    pub fn has_room(&self) -> bool {
        self.frames_out() < RING as usize
    }

    /// Frames on their way out.
    pub fn frames_out(&self) -> usize {
        self.sending + self.outgoing.len()
    }

    #[inline]
    fn queue(&mut self, mut descriptor: FrameDesc, len: usize) {
        // SAFETY: the frame is ours, and the slice that was lent of it is gone.
        unsafe { self.umem.data_mut(&mut descriptor) }.cursor().set_pos(len);
        self.outgoing.push(descriptor);
    }

    /// Sends what is queued, takes back what has been sent, and keeps the receive side supplied.
    pub fn flush(&mut self) -> io::Result<()> {
        // SAFETY: these frames are ours and not touched again until they complete. They fit,
        // because no more than a ring's worth are ever on their way out.
        self.sending += unsafe { self.tx.produce(&self.outgoing) };
        self.outgoing.clear();
        if self.sending > 0 {
            self.kick()?;
            self.reap();
        }
        self.refill();
        if self.busy_poll || (self.zero_copy && self.fill.needs_wakeup()) {
            // Receiving nothing is how the driver is made to run.
            let _ = nix::sys::socket::recv(
                self.as_fd().as_raw_fd(),
                &mut [],
                nix::sys::socket::MsgFlags::MSG_DONTWAIT,
            );
        }
        Ok(())
    }

    fn kick(&mut self) -> io::Result<()> {
        if self.zero_copy {
            return if self.busy_poll || self.tx.needs_wakeup() {
                self.tx.wakeup()
            } else {
                Ok(())
            };
        }
        let mut room = self.tx.nb_free_exact();
        for _ in 0..=RING / FRAMES_PER_KICK {
            if room == RING {
                break;
            }
            self.tx.wakeup()?;
            if std::mem::replace(&mut room, self.tx.nb_free_exact()) == room {
                break;
            }
        }
        Ok(())
    }

    fn reap(&mut self) {
        let start = self.free.len();
        self.free.resize(start + self.sending, FrameDesc::default());
        // SAFETY: the ring holds only frames of this memory.
        let count = unsafe { self.completion.consume(&mut self.free[start..]) };
        self.free.truncate(start + count);
        self.sending -= count;
    }

    fn refill(&mut self) {
        let start = self.free.len().saturating_sub(self.depth - self.receiving);
        // SAFETY: free frames are ours, and leave the list as they go to the kernel.
        let count = unsafe { self.fill.produce(&self.free[start..]) };
        self.free.truncate(self.free.len() - count);
        self.receiving += count;
    }

    pub fn kernel_drops(&self) -> KernelDrops {
        self.rx.fd().xdp_statistics().map_or_else(
            |_| KernelDrops::default(),
            |stats| KernelDrops {
                ring_full: stats.rx_ring_full(),
                // In zero-copy mode an empty fill ring is counted at each look, not for each frame.
                fill_empty: stats.rx_fill_ring_empty_descs(),
                invalid: stats.rx_invalid_descs() + stats.tx_invalid_descs(),
                other: stats.rx_dropped(),
            },
        )
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor stays open as long as the rings do.
        unsafe { BorrowedFd::borrow_raw(self.rx.fd().as_raw_fd()) }
    }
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
