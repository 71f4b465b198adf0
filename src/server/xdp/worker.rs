//! The loop that serves one queue.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};

use super::handoff::Inbox;
use super::rings::FrameCounts;
use super::socket::KernelDrops;
use super::streams::Streams;
use super::{BATCH, Frame, QueueState, Responder, Socket};
use crate::engine::{Counter, Timestamp, Transport};
use crate::server::event_loop::{Context, EventLoop, FIRST_TOKEN, Interest, Source};

/// Batches taken before their hits go out in one kick, and their misses in one write.
const BATCHES_PER_ROUND: usize = 4;
/// How soon a send ring that would not drain is tried again.
const RETRY: Duration = Duration::from_millis(1);
/// How long the last resets get to leave. The queue may be the one that has stopped sending.
const RESET_TIME: Duration = Duration::from_millis(400);
const INBOX_TOKEN: u64 = FIRST_TOKEN;
/// Holds any segment that answers another at once.
const ANSWER_ROOM: usize = 128;

/// From the control thread. A worker outlives its sockets, to see its writes confirmed.
pub enum Command {
    Serve(Box<Socket>),
    /// Reset the connections, and hand the socket back.
    Release(Sender<Option<Socket>>),
}

pub struct Worker {
    event_loop: EventLoop,
    commands: Receiver<Command>,
    queue: QueueState,
    socket: Option<Socket>,
    responder: Responder,
    streams: Streams,
    inbox: Arc<Inbox>,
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
        max_connections: usize,
        commands: Receiver<Command>,
    ) -> io::Result<Self> {
        let (event_loop, inbox) =
            (EventLoop::new(context, Source::Worker(number))?, queue.open_inbox()?);
        event_loop.poller.add(&*inbox, INBOX_TOKEN, Interest::READ)?;
        Ok(Self {
            event_loop,
            inbox,
            commands,
            streams: Streams::new(queue.clone(), max_connections),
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
                self.streams.count(&mut self.event_loop.engine);
                self.obey();
                self.event_loop.tick(now, self.frames_out());
            }
            let has_sent = self.send_replies(now);
            // After the replies, because memcached may take over this core once it has work.
            self.event_loop.flush(now);
            // The kernel refuses what comes while memcached is down, and the relay takes overflow.
            let is_down = self.socket.is_none() || self.event_loop.context.shared.backend_is_down();
            self.queue
                .decline(is_down, is_down || !self.streams.has_room() || self.event_loop.is_full());
            let is_sending = self.frames_out() > 0;
            let can_go_on = self.event_loop.engine.ready() > 0 && (has_sent || !is_sending);
            let is_polling = self.socket.as_ref().is_some_and(Socket::is_busy_polling);
            let timeout = if is_behind || can_go_on || is_polling {
                Duration::ZERO
            } else if is_sending {
                RETRY
            } else {
                // Rounded up, since the poller counts whole milliseconds.
                let timer = self.streams.next_timer().map(|at| at.since(now) + RETRY);
                timer.unwrap_or(Duration::MAX).min(self.event_loop.timeout())
            };
            let events = match &self.socket {
                Some(socket) => self.event_loop.poller.wait_beside(socket, timeout)?,
                None => self.event_loop.poller.wait(timeout)?,
            };
            for index in 0..events {
                let (token, readable) = self.event_loop.poller.event(index);
                let now = self.event_loop.context.now();
                if !self.event_loop.handle(token, readable, now) {
                    self.receive_handed_off(now);
                }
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
        let mut socket = self.socket.take()?;
        self.queue.decline(true, true);
        self.streams.abort_all();
        let started = self.event_loop.context.now();
        loop {
            let now = self.event_loop.context.now();
            let is_done = self.streams.transmit(&mut self.event_loop, &mut socket, now);
            socket.flush();
            if is_done && socket.frames_out() == 0 || now.since(started) > RESET_TIME {
                break;
            }
            std::thread::sleep(RETRY);
        }
        self.streams.forget_all(&mut self.event_loop);
        self.add_counts(socket.last_counts());
        self.reported_drops = KernelDrops::default();
        Some(socket)
    }

    /// Answers the UDP hits among what has arrived. Returns whether more is waiting.
    fn receive(&mut self, now: Timestamp) -> bool {
        let Some(socket) = &mut self.socket else { return false };
        let mut handle = |frames: &mut [Frame<'_>]| {
            let others = self.responder.respond(&mut self.event_loop.engine, frames, now);
            if others != 0 {
                self.streams.receive(&mut self.event_loop, frames, others, now);
            }
        };
        (0..BATCHES_PER_ROUND).all(|_| socket.receive(&mut handle) == BATCH)
    }

    #[cold]
    fn receive_handed_off(&mut self, now: Timestamp) {
        for mut bytes in self.inbox.take() {
            let Some(socket) = &mut self.socket else { continue };
            let len = bytes.len();
            bytes.resize(len.max(ANSWER_ROOM), 0);
            let mut frames = [Frame { buffer: &mut bytes, len }];
            self.streams.receive(&mut self.event_loop, &mut frames, 1, now);
            let answer = &frames[0].buffer[..frames[0].len];
            let is_sent = socket.send(|frame| {
                frame[..answer.len()].copy_from_slice(answer);
                answer.len()
            });
            self.event_loop
                .engine
                .metrics()
                .add_many(Counter::DropSend, (!is_sent && !answer.is_empty()).into());
        }
    }

    /// Returns whether any session's reply found a frame.
    fn send_replies(&mut self, now: Timestamp) -> bool {
        let (queued_before, mut unsent) = (self.frames_out(), 0);
        for _ in 0..self.event_loop.engine.ready() {
            match (self.event_loop.engine.next_ready(now), &mut self.socket) {
                (Some((session, Transport::Tcp)), _) => {
                    self.streams.serve(&mut self.event_loop, session, now)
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
        let Some(socket) = &mut self.socket else { return false };
        self.streams.transmit(&mut self.event_loop, socket, now);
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
        metrics
            .add_many(Counter::GsoPackets, self.socket.as_mut().map_or(0, Socket::take_gso_count));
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
