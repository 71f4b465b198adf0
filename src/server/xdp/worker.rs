//! The loop that serves one queue.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};

use super::borrowed::{Setup, Streams};
use super::rings::FrameCounts;
use super::socket::KernelDrops;
use super::{BATCH, Frame, QueueState, Responder, Socket};
use crate::engine::{Counter, Timestamp, Transport};
use crate::server::event_loop::{Context, EventLoop, Source};

/// Batches taken before their hits go out in one kick, and their misses in one write.
const BATCHES_PER_ROUND: usize = 4;
/// Borrowing a connection takes as long as dozens of requests, so a round does it only this often
/// while frames are waiting.
const BORROWS_WHEN_BEHIND: usize = 8;
/// How soon a send ring that would not drain is tried again.
const RETRY: Duration = Duration::from_millis(1);

/// From the control thread. A worker outlives its sockets, to see its writes confirmed.
pub enum Command {
    Serve(Box<Socket>),
    /// Give the borrowed connections back to the kernel, and hand the socket back.
    Release(Sender<Option<Socket>>),
}

pub struct Worker {
    event_loop: EventLoop,
    commands: Receiver<Command>,
    queue: QueueState,
    socket: Option<Socket>,
    responder: Responder,
    /// `None` if all TCP is left to the relay.
    streams: Option<Streams>,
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
        tcp: Option<Setup>,
        commands: Receiver<Command>,
    ) -> io::Result<Self> {
        let event_loop = EventLoop::new(context, Source::Worker(number))?;
        Ok(Self {
            streams: tcp
                .map(|setup| Streams::new(setup, queue.clone(), &event_loop))
                .transpose()?,
            event_loop,
            commands,
            queue,
            socket: None,
            responder: Responder::default(),
            reported_drops: KernelDrops::default(),
            redirected: 0,
            accounted: 0,
        })
    }

    /// Runs for the life of the process, unless the poller or its helper fails.
    pub fn run(mut self) -> io::Result<()> {
        self.obey();
        loop {
            let now = self.event_loop.context.now();
            self.streams.iter_mut().for_each(Streams::follow_permits);
            let is_behind = self.receive(now);
            if self.event_loop.tick_is_due(now) {
                self.count_frames(is_behind);
                self.streams
                    .iter_mut()
                    .for_each(|streams| streams.sockets.tick(&mut self.event_loop));
                self.obey();
                self.event_loop.tick(now, self.frames_out());
            }
            let has_sent = self.send_replies(is_behind, now);
            // After the replies, because memcached may take over this core once it has work.
            self.event_loop.flush(now);
            self.streams.iter_mut().for_each(|own| own.sockets.wake_leaving(&mut self.event_loop));
            // The kernel refuses what comes while memcached is down.
            self.queue.decline_udp(
                self.socket.is_none() || self.event_loop.context.shared.backend_is_down(),
            );
            self.queue.set_full_at(
                self.socket.as_ref().map_or(0, |socket| self.accounted + socket.receive_limit()),
            );
            let is_sending = self.frames_out() > 0;
            let can_go_on = self.event_loop.engine.ready() > 0 && (has_sent || !is_sending);
            let is_polling = self.socket.as_ref().is_some_and(Socket::is_busy_polling);
            let timer =
                self.streams.as_ref().map_or(Duration::MAX, |own| own.next_timer().since(now));
            let timeout = if is_behind || can_go_on || is_polling || timer.is_zero() {
                Duration::ZERO
            } else if is_sending {
                RETRY
            } else {
                // Rounded up, since the poller counts whole milliseconds.
                timer.saturating_add(RETRY).min(self.event_loop.timeout())
            };
            let events = match &self.socket {
                Some(socket) => self.event_loop.poller.wait_beside(socket, timeout)?,
                None => self.event_loop.poller.wait(timeout)?,
            };
            let now = if events > 0 { self.event_loop.context.now() } else { now };
            let mut borrows = match (&self.socket, is_behind) {
                (None, _) => 0,
                (Some(_), true) => BORROWS_WHEN_BEHIND,
                (Some(_), false) => usize::MAX,
            };
            for index in 0..events {
                let event @ (token, readable) = self.event_loop.poller.event(index);
                if !self.event_loop.handle(token, readable, now)
                    && let Some(streams) = &mut self.streams
                {
                    streams.handle(&mut self.event_loop, event, &mut borrows, now)?;
                }
            }
            if events > 0 {
                self.event_loop.time_hits(now);
            }
        }
    }

    fn frames_out(&self) -> usize {
        self.socket.as_ref().map_or(0, Socket::frames_out)
    }

    fn obey(&mut self) {
        while let Ok(command) = self.commands.try_recv() {
            let released = self.release();
            match command {
                Command::Serve(socket) => self.socket = Some(*socket),
                // The control thread may have given up waiting.
                Command::Release(to) => drop(to.send(released)),
            }
        }
    }

    fn release(&mut self) -> Option<Socket> {
        self.socket.as_ref()?;
        self.queue.decline_udp(true);
        self.streams.iter_mut().for_each(Streams::retire_all);
        // Nothing more is redirected, so the ring empties.
        let now = self.event_loop.context.now();
        while self.receive(now) {}
        self.send_replies(false, now);
        let mut socket = self.socket.take()?;
        self.add_counts(socket.last_counts());
        self.reported_drops = KernelDrops::default();
        Some(socket)
    }

    /// Answers the UDP hits among what has arrived. Returns whether more is waiting.
    fn receive(&mut self, now: Timestamp) -> bool {
        let Some(socket) = &mut self.socket else { return false };
        let mut handle = |frames: &mut [Frame<'_>]| {
            let engine = &mut self.event_loop.engine;
            match (self.responder.respond(engine, frames, now), &mut self.streams) {
                (0, _) => {}
                (others, Some(streams)) => streams.receive(engine, frames, others, now),
                (others, None) => {
                    engine.metrics().add_many(Counter::DropMalformed, others.count_ones().into());
                    let damaged =
                        frames.iter_mut().enumerate().filter(|(at, _)| others >> at & 1 == 1);
                    damaged.for_each(|(_, frame)| frame.len = 0);
                }
            }
        };
        (0..BATCHES_PER_ROUND).all(|_| socket.receive(&mut handle) == BATCH)
    }

    /// Returns whether any session got on. One that did not is a datagram's, and waits for a frame.
    fn send_replies(&mut self, is_behind: bool, now: Timestamp) -> bool {
        let (queued_before, mut unsent, mut has_served) = (self.frames_out(), 0, false);
        for _ in 0..self.event_loop.engine.ready() {
            match (self.event_loop.engine.next_ready(now), &mut self.socket) {
                (Some((session, Transport::Tcp)), _) => {
                    has_served = true;
                    self.streams
                        .iter_mut()
                        .for_each(|own| own.serve(&mut self.event_loop, session));
                }
                (Some((session, Transport::Udp)), Some(socket)) => {
                    self.responder
                        .send(&mut self.event_loop.engine, session, now, |write| socket.send(write))
                }
                (Some((session, Transport::Udp)), None) => {
                    self.responder.send(&mut self.event_loop.engine, session, now, |_| {
                        unsent += 1;
                        true
                    })
                }
                (None, _) => {}
            }
        }
        self.event_loop.engine.metrics().add_many(Counter::DropSend, unsent);
        if let Some(streams) = &mut self.streams {
            streams.transmit(&mut self.event_loop.engine, self.socket.as_mut(), is_behind, now);
        }
        let has_sent = self.frames_out() > queued_before;
        self.socket.iter_mut().for_each(Socket::flush);
        self.event_loop.time_hits(now);
        // After the frames, which would otherwise wait for it or be overtaken.
        self.streams.iter_mut().for_each(|streams| streams.give_back(&mut self.event_loop, now));
        has_sent || has_served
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
