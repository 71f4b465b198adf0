//! The loop that serves one queue.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};

use super::rings::FrameCounts;
use super::socket::KernelDrops;
use super::{BATCH, QueueState, Responder, Socket};
use crate::engine::{Counter, Timestamp};
use crate::server::event_loop::{Context, EventLoop, Source};

/// Batches taken before their hits go out in one kick, and their misses in one write.
const BATCHES_PER_ROUND: usize = 4;
/// How soon a send ring that would not drain is tried again.
const RETRY: Duration = Duration::from_millis(1);

/// From the control thread. A worker outlives its sockets, to see its writes confirmed.
pub enum Command {
    Serve(Box<Socket>),
    /// The sender is dropped once the socket is closed.
    Close(Sender<()>),
}

pub struct Worker {
    event_loop: EventLoop,
    commands: Receiver<Command>,
    queue: QueueState,
    socket: Option<Socket>,
    responder: Responder,
    reported_drops: KernelDrops,
    /// Frames that the program had redirected by the last tick, and those received or counted.
    redirected: u64,
    accounted: u64,
}

impl Worker {
    pub fn new(
        context: Arc<Context>,
        number: u32,
        queue: QueueState,
        commands: Receiver<Command>,
    ) -> io::Result<Self> {
        Ok(Self {
            event_loop: EventLoop::new(context, Source::Queue(number))?,
            commands,
            queue,
            socket: None,
            responder: Responder::default(),
            reported_drops: KernelDrops::default(),
            redirected: 0,
            accounted: 0,
        })
    }

    /// Runs for the life of the process, unless the poller fails.
    pub fn run(mut self) -> io::Result<()> {
        self.obey();
        loop {
            let now = self.event_loop.context.now();
            let is_behind = self.receive(now);
            if self.event_loop.tick_is_due(now) {
                self.count_frames(is_behind);
                self.obey();
                self.event_loop.tick(now, self.frames_out());
            }
            let has_sent = self.send_replies(now);
            // After the replies, because memcached may take over this core once it has work.
            self.event_loop.flush(now);
            let is_sending = self.frames_out() > 0;
            let can_go_on = self.event_loop.engine.ready() > 0 && (has_sent || !is_sending);
            let is_polling = self.socket.as_ref().is_some_and(Socket::is_busy_polling);
            let timeout = if is_behind || can_go_on || is_polling {
                Duration::ZERO
            } else if is_sending {
                RETRY
            } else {
                self.event_loop.timeout()
            };
            let events = match &self.socket {
                Some(socket) => self.event_loop.poller.wait_beside(socket, timeout)?,
                None => self.event_loop.poller.wait(timeout)?,
            };
            for index in 0..events {
                let (token, readable) = self.event_loop.poller.event(index);
                if readable {
                    self.event_loop.handle_link(token, self.event_loop.context.now());
                }
            }
        }
    }

    fn frames_out(&self) -> usize {
        self.socket.as_ref().map_or(0, Socket::frames_out)
    }

    fn obey(&mut self) {
        while let Ok(command) = self.commands.try_recv() {
            self.queue.set_closed(matches!(command, Command::Close(_)));
            if let Some(socket) = self.socket.take() {
                self.add_counts(socket.close());
            }
            self.reported_drops = KernelDrops::default();
            match command {
                Command::Serve(socket) => self.socket = Some(*socket),
                Command::Close(done) => drop(done),
            }
        }
    }

    /// Answers the hits among what has arrived. Returns whether more is waiting.
    fn receive(&mut self, now: Timestamp) -> bool {
        let (Some(socket), engine) = (&mut self.socket, &mut self.event_loop.engine) else {
            return false;
        };
        (0..BATCHES_PER_ROUND)
            .all(|_| socket.receive(|frames| self.responder.respond(engine, frames, now)) == BATCH)
    }

    /// Returns whether any session's reply found a frame.
    fn send_replies(&mut self, now: Timestamp) -> bool {
        let (queued_before, engine) = (self.frames_out(), &mut self.event_loop.engine);
        let Some(socket) = &mut self.socket else {
            let mut unsent = 0;
            self.responder.drain(engine, now, |_| {
                unsent += 1;
                true
            });
            engine.metrics().add_many(Counter::DropSend, unsent);
            return false;
        };
        self.responder.drain(engine, now, |write| socket.send(write));
        let has_sent = socket.frames_out() > queued_before;
        socket.flush();
        self.event_loop.time_hits(now);
        has_sent
    }

    fn add_counts(&mut self, FrameCounts { received, sent, unsent }: FrameCounts) {
        let metrics = self.event_loop.engine.metrics();
        metrics.add_many(Counter::FramesReceived, received);
        metrics.add_many(Counter::FramesSent, sent);
        metrics.add_many(Counter::DropSend, unsent);
        self.accounted += received;
    }

    fn count_frames(&mut self, is_behind: bool) {
        let counts = self.socket.as_mut().map(Socket::take_counts);
        self.add_counts(counts.unwrap_or_default());
        let (before, metrics) = (self.reported_drops, self.event_loop.engine.metrics());
        let total = self.socket.as_ref().and_then(Socket::kernel_drops).unwrap_or(before);
        // The kernel's counts are not read at one instant, so a frame may move between two of them.
        let lost = |drops: KernelDrops| drops.ring_full + drops.fill_empty + drops.other;
        let ring_full = total.ring_full - before.ring_full;
        let rest = lost(total) - lost(before) - ring_full;
        let fill_empty = total.fill_empty.saturating_sub(before.fill_empty).min(rest);
        self.accounted += ring_full + rest;
        // With the ring empty, what was redirected a tick ago and has not turned up never will.
        let redirected = std::mem::replace(&mut self.redirected, self.queue.redirected());
        let vanished = if is_behind { 0 } else { redirected.saturating_sub(self.accounted) };
        self.accounted += vanished;
        metrics.add_many(Counter::KernelRingFull, ring_full);
        metrics.add_many(Counter::KernelFillEmpty, fill_empty);
        metrics.add_many(Counter::KernelOther, rest - fill_empty + vanished);
        metrics.add_many(Counter::KernelInvalid, total.invalid - before.invalid);
        self.reported_drops = total;
    }
}
