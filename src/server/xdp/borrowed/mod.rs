//! A worker's TCP connections: those that it has borrowed, and those that it serves through their
//! kernel sockets before and after that. `server/tcp` describes a connection's life.
//!
//! A round calls [`Streams::follow_permits`], [`Streams::receive`], [`Streams::serve`] for each
//! ready session, [`Streams::transmit`], [`Streams::give_back`] and then [`Streams::handle`] for
//! each event. Borrowed connections are kept by their session's index.

mod deadlines;
mod moves;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use arrayvec::ArrayVec;
use foldhash::HashMap;

pub use moves::{Borrowing, Setup};

use super::flows::FlowKey;
use super::redirector::QueueState;
use super::responder::Frame;
use super::rings::BATCH;
use super::socket::Socket;
use crate::cache::prefetch_range;
use crate::engine::{BySession, Counter, Engine, SessionId, Timestamp};
use crate::net::tcp::{self, Connection, Flow, Segment, State, Unusual};
use crate::protocol::lone_get;
use crate::server::bpf::Capture;
use crate::server::event_loop::{EventLoop, FIRST_TOKEN};
use crate::server::permits::{Permit, Permits};
use crate::server::tcp::{FIRST_SOCKET_TOKEN, Helper, Inbox, Journal, Slot, Sockets};
use deadlines::Deadlines;

const INBOX_TOKEN: u64 = FIRST_TOKEN;
const CAPTURE_TOKEN: u64 = FIRST_TOKEN + 1;
const HELPER_TOKEN: u64 = FIRST_TOKEN + 2;
/// The bytes that a client may send without a reply before the kernel is to take the rest.
const MAX_UNANSWERED: u32 = 16 << 10;
/// A quiet connection goes back, so that the kernel's keepalive applies to it.
const MAX_IDLE: u64 = 10_000_000_000;

/// Why a connection is given back: the counter for it.
type Reason = Counter;

fn reason_for(unusual: Unusual) -> Reason {
    match unusual {
        Unusual::Control => Counter::ReturnedClosing,
        Unusual::Loss => Counter::ReturnedLoss,
        Unusual::Window => Counter::ReturnedWindow,
        Unusual::Long => Counter::ReturnedLong,
    }
}

struct Borrowed {
    connection: Connection,
    flow: Flow,
    session: SessionId,
    /// Set once it is to be given back. It then sends nothing more.
    reason: Option<Reason>,
    /// Whether it is in `Streams::active`.
    is_active: bool,
    replies: u32,
    /// Bytes received since the last reply.
    unanswered: u32,
    /// What it has set aside of the capture ring.
    share: u32,
    slot: Slot,
    heard_at: u64,
    /// When it is given back even if all is well.
    expires_at: u64,
    /// As `Streams::deadlines` has it.
    armed_at: u64,
}

impl Borrowed {
    /// Queues all of a reply or none of it, and returns how much that is.
    #[inline]
    fn write(&mut self, parts: &[&[u8]], refusal: &mut Option<Reason>) -> usize {
        if let Err(unusual) = self.connection.write(parts) {
            *refusal = Some(reason_for(unusual));
            return 0;
        }
        (self.replies, self.unanswered) = (self.replies.saturating_add(1), 0);
        parts.iter().map(|part| part.len()).sum()
    }

    fn ends_at(&self) -> u64 {
        self.expires_at.min(self.heard_at + MAX_IDLE)
    }
}

pub struct Streams {
    pub sockets: Sockets,
    borrowed: Vec<Option<Borrowed>>,
    /// Connections that may have a frame to send or an earlier deadline.
    active: Vec<usize>,
    deadlines: Deadlines,
    ident: u16,
    queue: QueueState,
    /// The connections that are to be given back, which the flow table no longer has.
    leaving: HashMap<Flow, usize>,
    /// Those of them that a client or a reply waits for, and those that can wait their turn.
    urgent: Vec<usize>,
    unhurried: VecDeque<usize>,
    /// Segments that came to this worker and are for the kernel.
    late: Vec<(Flow, Vec<u8>)>,
    /// At a stop, the connections that have gone straight to the mover, as they stood then.
    handed_over: HashMap<Flow, State>,
    /// How each connection's segments may leave. It is kept from one borrowing to the next.
    granted: BySession<(SessionId, Permit)>,
    permits: Arc<Permits>,
    seen_revocations: u64,
    /// The NIC's index.
    device: u32,
    helper: Helper,
    journal: Journal,
    capture: Capture,
    /// The sum of the connections' shares of the capture ring.
    reserved: usize,
    /// Whether the last round left segments in that ring.
    is_capture_behind: bool,
    inbox: Inbox,
}

impl Streams {
    /// When [`Streams::transmit`] or [`Streams::give_back`] is next needed.
    pub fn next_timer(&self) -> Timestamp {
        Timestamp(if self.unhurried.is_empty() { self.deadlines.next() } else { 0 })
    }

    /// Takes the frames whose places are set in `which`, and leaves them empty.
    pub fn receive(
        &mut self,
        engine: &mut Engine,
        frames: &mut [Frame<'_>],
        which: u64,
        now: Timestamp,
    ) {
        let mut batch: ArrayVec<(&[u8], Segment, FlowKey), BATCH> = ArrayVec::new();
        for (_, frame) in frames.iter_mut().enumerate().filter(|(at, _)| which >> at & 1 == 1) {
            let bytes = &frame.buffer[..std::mem::take(&mut frame.len)];
            match tcp::parse(bytes) {
                Some(segment) => batch.push((bytes, segment, self.key(&segment.flow))),
                None => engine.metrics().add(Counter::DropMalformed),
            }
        }
        let indexes = self.prefetch(engine, &batch);
        for ((frame, segment, _), index) in batch.iter().zip(indexes) {
            self.take_segment(engine, index, &segment.flow, &frame[segment.range()], now);
        }
    }

    #[inline]
    fn key(&self, flow: &Flow) -> FlowKey {
        self.queue.flows.key(flow, self.queue.number)
    }

    /// Looks each segment's connection up. What a request needs lies in several places, each found
    /// through the last, so the batch is walked once for each step and their cache misses overlap.
    #[inline]
    fn prefetch(
        &self,
        engine: &Engine,
        batch: &[(&[u8], Segment, FlowKey)],
    ) -> ArrayVec<Option<usize>, BATCH> {
        let (table, mut indexes) = (&engine.shared().table, ArrayVec::new());
        // The engine prefetches for all requests but lone gets, which it runs as soon as it has them.
        let mut hashes: ArrayVec<u64, BATCH> = ArrayVec::new();
        for (frame, segment, flow_key) in batch {
            let (index, payload) = (self.queue.flows.find(*flow_key), &frame[segment.payload()]);
            indexes.push(index);
            let Some(index) = index else { continue };
            let start = self.borrowed.as_ptr().wrapping_add(index).addr();
            prefetch_range(start..start + size_of::<Borrowed>());
            if !payload.is_empty() {
                engine.prefetch_stream(index);
            }
            if let Some((key, _)) = lone_get(payload) {
                let hash = table.key(key).hash;
                table.prefetch_shard(hash);
                hashes.push(hash);
            }
        }
        table.prefetch_reads(hashes.iter().copied());
        indexes
    }

    /// `index` is what the flow table gave for the segment's flow.
    #[inline]
    fn take_segment(
        &mut self,
        engine: &mut Engine,
        index: Option<usize>,
        flow: &Flow,
        segment: &[u8],
        now: Timestamp,
    ) {
        let borrowed = index.and_then(|index| self.borrowed.get_mut(index)?.as_mut());
        let Some(borrowed) = borrowed.filter(|own| own.flow == *flow && own.reason.is_none())
        else {
            return self.take_late_segment(engine, flow, segment, now);
        };
        let (session, mut refusal) = (borrowed.session, None);
        borrowed.heard_at = now.0;
        match borrowed.connection.receive(segment, now.0) {
            Ok([]) => {}
            Ok(input) => {
                borrowed.unanswered += input.len() as u32;
                engine.stream_received_now(session, input, now, |parts| {
                    borrowed.write(parts, &mut refusal)
                });
                if borrowed.unanswered > MAX_UNANSWERED {
                    refusal = Some(Counter::ReturnedLong);
                }
            }
            Err(unusual) => {
                refusal = Some(reason_for(unusual));
                self.late.push((*flow, segment.into()));
            }
        }
        self.note_activity(session.index(), refusal);
    }

    /// Takes a segment of a connection that has been given back, or is about to be.
    #[cold]
    fn take_late_segment(
        &mut self,
        engine: &mut Engine,
        flow: &Flow,
        segment: &[u8],
        now: Timestamp,
    ) {
        if let Some(&index) = self.leaving.get(flow) {
            self.urgent.push(index);
            // The rest of a long request costs far less here than it would to pass on.
            if let Some(borrowed) = &mut self.borrowed[index]
                && borrowed.reason == Some(Counter::ReturnedLong)
                && let Ok(input) = borrowed.connection.receive(segment, now.0)
            {
                if !input.is_empty() {
                    engine.stream_received(borrowed.session, input, now);
                }
                return;
            }
        }
        self.late.push((*flow, segment.into()));
    }

    /// Has a connection looked at by the next [`Streams::transmit`], or else given back.
    #[inline]
    fn note_activity(&mut self, index: usize, refusal: Option<Reason>) {
        if let Some(reason) = refusal {
            self.retire(index, reason);
            self.urgent.push(index);
        } else if let Some(borrowed) = &mut self.borrowed[index]
            && !std::mem::replace(&mut borrowed.is_active, true)
        {
            self.active.push(index);
        }
    }

    /// Moves a session's output to its connection.
    #[inline]
    pub fn serve(&mut self, event_loop: &mut EventLoop, session: SessionId) {
        let Some(Some(borrowed)) = self.borrowed.get_mut(session.index()) else {
            return self.sockets.serve(event_loop, session);
        };
        let mut refusal = borrowed.reason;
        if self.sockets.is_stopping() {
            refusal = refusal.or(Some(Counter::ReturnedClosing));
        } else if event_loop.engine.stream_has_listing(session) {
            // Frames arrive one by one, but the kernel can hand the NIC all the segments at once.
            refusal = refusal.or(Some(Counter::ReturnedLong));
        } else if refusal.is_none() {
            let needs =
                event_loop.serve_stream(session, |output| borrowed.write(&[output], &mut refusal));
            if needs.closing {
                refusal = Some(Counter::ReturnedClosing);
            } else if !needs.input {
                // Only the kernel can close the window on a client that has to wait.
                refusal = refusal.or(Some(Counter::ReturnedWindow));
            } else if needs.is_settled {
                borrowed.connection.acknowledge_now();
            }
        }
        self.note_activity(session.index(), refusal);
    }

    /// Runs the timers, and writes all the frames that are due and for which there is room.
    /// `is_behind` says that more frames wait in the receive ring.
    #[inline]
    pub fn transmit(
        &mut self,
        engine: &mut Engine,
        mut socket: Option<&mut Socket>,
        is_behind: bool,
        now: Timestamp,
    ) {
        let is_behind = std::mem::take(&mut self.is_capture_behind) || is_behind;
        for index in self.deadlines.take_due(now.0) {
            let Some(borrowed) = &mut self.borrowed[index] else { continue };
            borrowed.armed_at = u64::MAX;
            if borrowed.reason.is_some() || now.0 >= borrowed.ends_at() {
                self.retire(index, Counter::ReturnedExpired);
                self.unhurried.push_back(index);
                continue;
            }
            if is_behind {
                // Needless retransmissions and returns would put this worker further behind.
                borrowed.connection.postpone_timeout(now.0);
            }
            let refusal = borrowed.connection.run_timers(now.0).err().map(reason_for);
            if refusal.is_some() {
                // The new socket times the answer to a probe, which a silent peer will not give.
                // With no such time it would wait for seconds between retransmissions.
                self.late.push((borrowed.flow, borrowed.connection.last_acknowledgement()));
            }
            self.send_frames(engine, socket.as_deref_mut(), index, now.0);
            self.note_activity(index, refusal);
        }
        let mut active = std::mem::take(&mut self.active);
        active.retain(|&index| !self.send_frames(engine, socket.as_deref_mut(), index, now.0));
        self.active = active;
    }

    /// Returns false if there were not enough frames. Otherwise the connection is no longer active.
    #[inline]
    fn send_frames(
        &mut self,
        engine: &mut Engine,
        socket: Option<&mut Socket>,
        index: usize,
        now: u64,
    ) -> bool {
        let (Some(borrowed @ Borrowed { reason: None, .. }), Some(socket)) =
            (&mut self.borrowed[index], socket)
        else {
            return true;
        };
        let (connection, mut is_done) = (&mut borrowed.connection, true);
        while is_done && connection.has_frame(now) {
            let is_repeat = connection.is_retransmitting();
            self.ident = self.ident.wrapping_add(1);
            is_done = socket.send(|frame| connection.transmit(frame, self.ident, now));
            engine.metrics().add_many(Counter::Retransmissions, (is_repeat && is_done).into());
        }
        borrowed.is_active &= !is_done;
        // Neither these frames nor any request for memcached has left the process yet.
        let (state, queue) = borrowed.connection.record(now);
        self.journal.write(
            borrowed.slot,
            &state,
            queue,
            engine.stream_unanswered(borrowed.session),
        );
        // A later deadline leaves the earlier one be, so a busy connection seldom touches the list.
        let deadline = borrowed.connection.deadline().min(borrowed.ends_at());
        if deadline < borrowed.armed_at {
            borrowed.armed_at = deadline;
            self.deadlines.set(index, deadline);
        }
        is_done
    }

    /// Handles an event that is not the event loop's own. Each borrowing takes one from `allowance`.
    pub fn handle(
        &mut self,
        event_loop: &mut EventLoop,
        (token, readable): (u64, bool),
        allowance: &mut usize,
        now: Timestamp,
    ) -> io::Result<()> {
        match token {
            INBOX_TOKEN => self.sockets.adopt(event_loop, &self.inbox),
            CAPTURE_TOKEN => self.receive_captured(&mut event_loop.engine, now),
            HELPER_TOKEN => {
                return Err(io::Error::other(
                    "the process that moves its TCP connections has ended",
                ));
            }
            _ => {
                let index = (token - FIRST_SOCKET_TOKEN) as usize;
                if let Some(Some(_)) = self.borrowed.get(index) {
                    // Something has got into the frozen socket, or has ended it.
                    self.note_activity(index, Some(Counter::ReturnedMoved));
                } else if let Some(session) = self.sockets.handle(event_loop, token, readable, now)
                    && *allowance > 0
                {
                    *allowance -= 1;
                    self.borrow(&mut event_loop.engine, session, now.0);
                }
            }
        }
        Ok(())
    }

    /// Takes the segments that have reached frozen sockets.
    fn receive_captured(&mut self, engine: &mut Engine, now: Timestamp) {
        let segments = self.capture.take();
        self.is_capture_behind = segments.len() == Capture::BATCH;
        for (flow, segment) in segments {
            if !flow.verifies(&segment) {
                engine.metrics().add(Counter::DropMalformed);
                continue;
            }
            let flows = &self.queue.flows;
            let index = flows.find(self.key(&flow));
            let has_moved =
                flows.arrival_queue(&flow).is_some_and(|queue| queue != self.queue.number);
            // At a stop every segment comes this way. Its request is left for memcached to run.
            if let Some(index) = index.filter(|_| self.sockets.is_stopping()) {
                self.note_activity(index, Some(Counter::ReturnedClosing));
            }
            self.take_segment(engine, index, &flow, &segment, now);
            if let Some(index) = index.filter(|_| has_moved) {
                self.note_activity(index, Some(Counter::ReturnedMoved));
            }
        }
    }
}
