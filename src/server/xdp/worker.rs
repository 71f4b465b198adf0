//! The loop that serves one queue.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::socket::KernelDrops;
use super::{BATCH, Responder, Socket};
use crate::engine::{Counter, Timestamp};
use crate::server::event_loop::{Context, EventLoop, Source};

/// Batches taken before their hits go out in one kick, and their misses in one write.
const BATCHES_PER_ROUND: usize = 4;
/// How soon a send ring that would not drain is tried again.
const RETRY: Duration = Duration::from_millis(1);

pub struct Worker {
    event_loop: EventLoop,
    socket: Socket,
    responder: Responder,
    reported_drops: KernelDrops,
}

impl Worker {
    pub fn new(context: Arc<Context>, queue: u32, socket: Socket) -> io::Result<Self> {
        Ok(Self {
            event_loop: EventLoop::new(context, Source::Queue(queue))?,
            socket,
            responder: Responder::default(),
            reported_drops: KernelDrops::default(),
        })
    }

    /// Runs for the life of the process, unless the socket or the poller fails.
    pub fn run(mut self) -> io::Result<()> {
        loop {
            let now = self.event_loop.context.now();
            let is_behind = self.receive(now);
            if self.event_loop.tick_is_due(now) {
                self.count_kernel_drops();
                self.event_loop.tick(now, self.socket.frames_out());
            }
            let has_sent = self.send_replies(now)?;
            // After the replies, because memcached may take over this core once it has work.
            self.event_loop.flush(now);
            let is_sending = self.socket.frames_out() > 0;
            let can_go_on = self.event_loop.engine.ready() > 0 && (has_sent || !is_sending);
            let timeout = if is_behind || can_go_on || self.socket.is_busy_polling() {
                Duration::ZERO
            } else if is_sending {
                RETRY
            } else {
                self.event_loop.timeout()
            };
            for index in 0..self.event_loop.poller.wait_beside(&self.socket, timeout)? {
                let (token, readable) = self.event_loop.poller.event(index);
                if readable {
                    self.event_loop.handle_link(token, self.event_loop.context.now());
                }
            }
        }
    }

    /// Answers the hits among what has arrived. Returns whether more is waiting.
    fn receive(&mut self, now: Timestamp) -> bool {
        for _ in 0..BATCHES_PER_ROUND {
            let (engine, mut replies) = (&mut self.event_loop.engine, 0);
            let queued_before = self.socket.frames_out();
            let count = self.socket.receive(|frames| {
                self.responder.respond(engine, frames, now);
                replies = frames.iter().filter(|frame| frame.len > 0).count();
            });
            let unsent = replies + queued_before - self.socket.frames_out();
            engine.metrics().add_many(Counter::DropSend, unsent as u64);
            if count < BATCH {
                return false;
            }
        }
        true
    }

    /// Returns whether any session's reply found a frame.
    fn send_replies(&mut self, now: Timestamp) -> io::Result<bool> {
        let queued_before = self.socket.frames_out();
        self.responder.drain(&mut self.event_loop.engine, now, |write| self.socket.send(write));
        let has_sent = self.socket.frames_out() > queued_before;

        self.socket.flush()?;
        self.event_loop.time_hits(now);
        Ok(has_sent)
    }

    fn count_kernel_drops(&mut self) {
        let total = self.socket.kernel_drops();
        let before = std::mem::replace(&mut self.reported_drops, total);
        let metrics = self.event_loop.engine.metrics();
        metrics.add_many(Counter::KernelRingFull, total.ring_full.saturating_sub(before.ring_full));
        metrics
            .add_many(Counter::KernelFillEmpty, total.fill_empty.saturating_sub(before.fill_empty));
        metrics.add_many(Counter::KernelInvalid, total.invalid.saturating_sub(before.invalid));
        metrics.add_many(Counter::KernelOther, total.other.saturating_sub(before.other));
    }
}
