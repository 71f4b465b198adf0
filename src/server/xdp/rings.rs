//! Where each frame of an AF_XDP socket is. No system calls: the kernel is behind [`Rings`].
//!
//! A frame is free, with the kernel for receiving, in the batch being handled, queued, or with the
//! kernel for sending. Nothing rests on a ring having room: the kernel may publish how far it has
//! read long after it has given the frames back.

#[cfg(test)]
mod tests;

/// The most frames handled at a time.
pub const BATCH: usize = 64;
/// What one kick sends at least, in copy mode, unless the device is busy.
const FRAMES_PER_KICK: usize = 32;

/// How a request to send went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kick {
    /// The kernel has taken all that was on the send ring.
    Done,
    /// It has used up its budget, or the device is busy.
    Again,
    /// The device dropped a frame, which completes like any other.
    Dropped,
    /// The driver sends in its own time, or cannot send now.
    Later,
}

/// A socket's four rings. Each call moves as many frames as it can, and returns how many.
pub trait Rings {
    type Frame: Copy + Default;

    fn fill(&mut self, frames: &[Self::Frame]) -> usize;
    fn receive(&mut self, frames: &mut [Self::Frame]) -> usize;
    /// Frames on the receive ring.
    fn backlog(&mut self) -> usize;
    fn transmit(&mut self, frames: &[Self::Frame]) -> usize;
    fn kick(&mut self) -> Kick;
    fn complete(&mut self, frames: &mut [Self::Frame]) -> usize;
}

/// How many frames may be where.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// With the kernel for receiving: at first, and once a burst has shown that more are needed.
    /// Frames go round in turn, so fewer stay in the caches and the TLB.
    pub first_depth: usize,
    pub max_depth: usize,
    /// On their way out.
    pub max_out: usize,
}

impl Budget {
    /// With this many, sending never takes a frame that receiving needs.
    pub fn frames(self) -> usize {
        self.max_depth + self.max_out
    }
}

/// What has become of frames since the counts were last taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FrameCounts {
    pub received: u64,
    pub sent: u64,
    /// Replies that found no room, or that the device dropped.
    pub unsent: u64,
}

pub struct FramePool<R: Rings> {
    pub rings: R,
    pub counts: FrameCounts,
    budget: Budget,
    free: Vec<R::Frame>,
    /// Written, and not yet on the send ring.
    queued: Vec<R::Frame>,
    sending: usize,
    /// Of those, how many have already been counted as dropped.
    dropped: usize,
    receiving: usize,
    depth: usize,
    needs_kick: bool,
}

impl<R: Rings> FramePool<R> {
    /// Fills the fill ring at once.
    pub fn new(rings: R, frames: Vec<R::Frame>, budget: Budget) -> Self {
        let mut pool = Self {
            rings,
            counts: FrameCounts::default(),
            budget,
            free: frames,
            queued: Vec::with_capacity(budget.max_out),
            sending: 0,
            dropped: 0,
            receiving: 0,
            depth: budget.first_depth,
            needs_kick: false,
        };
        pool.refill();
        pool
    }

    /// Takes received frames, each of which must go to [`Self::queue`] or [`Self::release`].
    #[inline]
    pub fn receive(&mut self, batch: &mut [R::Frame; BATCH]) -> usize {
        let count = self.rings.receive(batch);
        self.receiving -= count;
        self.counts.received += count as u64;
        if count == BATCH && self.rings.backlog() > self.depth / 2 {
            self.depth = (2 * self.depth).min(self.budget.max_depth);
        }
        count
    }

    /// A free frame for [`Self::queue`], unless too many are on their way out.
    #[inline]
    pub fn allocate(&mut self) -> Option<R::Frame> {
        // A batch of replies written in place must still find room.
        (self.frames_out() + BATCH < self.budget.max_out).then(|| self.free.pop())?
    }

    #[inline]
    pub fn queue(&mut self, frame: R::Frame) {
        if self.frames_out() < self.budget.max_out {
            self.queued.push(frame);
        } else {
            self.counts.unsent += 1;
            self.release(frame);
        }
    }

    #[inline]
    pub fn release(&mut self, frame: R::Frame) {
        self.free.push(frame);
    }

    /// Frames that the kernel has for receiving, whether it has filled them or not.
    #[inline]
    pub fn frames_receiving(&self) -> usize {
        self.receiving
    }

    #[inline]
    pub fn frames_out(&self) -> usize {
        self.sending + self.queued.len()
    }

    /// Sends what is queued, takes back what has been sent, and keeps the receive side supplied.
    pub fn flush(&mut self) {
        let count = self.rings.transmit(&self.queued);
        self.queued.drain(..count);
        self.sending += count;
        // A kick is also what makes the kernel publish the room on a ring that seems full.
        self.needs_kick |= count > 0 || !self.queued.is_empty();
        if self.needs_kick {
            self.kick();
        }
        if self.sending > 0 {
            self.reap();
        }
        self.refill();
    }

    /// The last counts, in which whatever is still on its way out is unsent.
    pub fn finish(&mut self) -> FrameCounts {
        self.flush();
        self.counts.unsent += (self.frames_out() - self.dropped) as u64;
        self.counts
    }

    fn kick(&mut self) {
        let mut tries = self.sending / FRAMES_PER_KICK + 1;
        while tries > 0 && self.needs_kick {
            match self.rings.kick() {
                Kick::Done => self.needs_kick = false,
                Kick::Again => tries -= 1,
                Kick::Dropped if self.dropped < self.sending => {
                    self.dropped += 1;
                    self.counts.unsent += 1;
                }
                Kick::Dropped | Kick::Later => break,
            }
        }
    }

    fn reap(&mut self) {
        let start = self.free.len();
        self.free.resize(start + self.sending, R::Frame::default());
        let count = self.rings.complete(&mut self.free[start..]);
        self.free.truncate(start + count);
        self.sending -= count;
        let dropped = self.dropped.min(count);
        self.dropped -= dropped;
        self.counts.sent += (count - dropped) as u64;
        self.needs_kick &= self.sending > 0;
    }

    fn refill(&mut self) {
        let start = self.free.len().saturating_sub(self.depth - self.receiving);
        let count = self.rings.fill(&self.free[start..]);
        self.free.drain(start..start + count);
        self.receiving += count;
    }
}
