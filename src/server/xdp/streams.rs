//! The TCP connections that a worker ends itself, between its stack and its engine.

use arrayvec::ArrayVec;

use super::{BATCH, Frame, QueueState, Socket};
use crate::cache::prefetch_range;
use crate::engine::{BySession, Counter, Engine, SessionId, Timestamp};
use crate::net::tcp::{self, Connection, ConnectionId, Segment, Stack};
use crate::protocol::{likely_key, lone_get};
use crate::server::event_loop::{EventLoop, TOO_MANY_CONNECTIONS};
use crate::server::host;

/// Beyond this many, as in a flood, SYNs go to the kernel and its SYN cookies.
const MAX_HALF_OPEN: usize = 1024;
/// SYNs that were redirected before the room ran out are still taken, up to this many.
const OVERSHOOT: usize = 2048;
/// The bytes from which one packet costs less than frames: if the NIC cuts it up, and if the
/// kernel has to.
const MIN_TSO: usize = 4 << 10;
const MIN_SOFTWARE_GSO: usize = 32 << 10;

#[derive(Clone, Copy)]
enum Stream {
    Opening,
    Open(OpenStream),
    Closed,
}

#[derive(Clone, Copy)]
struct OpenStream {
    session: SessionId,
    wants_input: bool,
    /// The engine has output for which the send buffer had no room.
    is_blocked: bool,
}

pub struct Streams {
    stack: Stack<Stream>,
    by_session: BySession<ConnectionId>,
    queue: QueueState,
    limit: usize,
}

impl Streams {
    pub fn new(queue: QueueState, limit: usize) -> Self {
        let mut stack = Stack::default();
        stack.set_keep_alive(host::tcp::keepalive_seconds().map(|seconds| 1000 * seconds));
        Self { stack, by_session: BySession::default(), queue, limit }
    }

    pub fn has_room(&self) -> bool {
        self.stack.len() < self.limit && self.stack.half_open() < MAX_HALF_OPEN
    }

    pub fn next_timer(&self) -> Option<Timestamp> {
        self.stack.next_timer().map(Timestamp)
    }

    /// Takes the frames whose places are set in `which`. Each is left with an answer, or empty.
    pub fn receive(
        &mut self,
        event_loop: &mut EventLoop,
        frames: &mut [Frame<'_>],
        which: u64,
        now: Timestamp,
    ) {
        let mut segments: ArrayVec<(&mut Frame<'_>, Segment), BATCH> = ArrayVec::new();
        for (_, frame) in frames.iter_mut().enumerate().filter(|(at, _)| which >> at & 1 == 1) {
            match tcp::parse(&frame.buffer[..std::mem::take(&mut frame.len)]) {
                Some(segment) => segments.push((frame, segment)),
                None => event_loop.engine.metrics().add(Counter::DropMalformed),
            }
        }
        self.prefetch(&event_loop.engine, &segments);
        for (frame, segment) in segments {
            let known = self.stack.find(&segment.flow);
            if known.is_none()
                && let Some(had_room) =
                    self.queue.hand_off(&segment.flow, &frame.buffer[..segment.frame_len()])
            {
                event_loop.engine.metrics().add_many(Counter::DropOverload, (!had_room).into());
                continue;
            }
            let id = match segment.is_opening {
                true => self.open(&mut event_loop.engine, known, frame.buffer, &segment, now),
                // If it is unknown it has just ended, and the kernel resets any more of it.
                false => known,
            };
            if let Some(id) = id {
                frame.len = self.stack.receive(id, frame.buffer, &segment, now.0);
                // An answer has overwritten the payload.
                let payload = if frame.len == 0 { &frame.buffer[segment.payload()] } else { &[] };
                self.advance(event_loop, id, payload, now);
            }
        }
    }

    /// A connection's state lies in several places, each found through the last. The batch is
    /// walked once for each step, so that the cache and TLB misses of a step overlap.
    #[inline]
    fn prefetch(&self, engine: &Engine, segments: &[(&mut Frame<'_>, Segment)]) {
        let table = &engine.shared().table;
        let mut found: ArrayVec<(ConnectionId, bool), BATCH> = ArrayVec::new();
        // Each request's first key, and whether it is known to be only read.
        let mut keys: ArrayVec<(u64, bool), BATCH> = ArrayVec::new();
        for (frame, segment) in segments {
            let Some(id) = self.stack.find(&segment.flow) else { continue };
            prefetch_range(self.stack.footprint(id));
            let payload = &frame.buffer[segment.payload()];
            found.push((id, !payload.is_empty()));
            let read = lone_get(payload).map(|(key, _)| key);
            if let Some(key) = read.or_else(|| likely_key(payload)) {
                let hash = table.key(key).hash;
                table.prefetch_shard(hash);
                keys.push((hash, read.is_some()));
            }
        }
        keys.iter().for_each(|&(hash, _)| table.prefetch_set(hash));
        for (id, has_data) in found {
            let Some(connection) = self.stack.peek(id) else { continue };
            let [socket, buffers @ ..] = connection.footprint();
            prefetch_range(socket);
            if let (Stream::Open(stream), true) = (connection.data, has_data) {
                buffers.into_iter().for_each(prefetch_range);
                engine.prefetch_stream(stream.session);
            }
        }
        for (hash, is_read) in keys {
            if is_read { table.prefetch_entry(hash) } else { table.prefetch_hold(hash) }
        }
    }

    /// The connection that a SYN is for.
    #[inline(never)]
    fn open(
        &mut self,
        engine: &mut Engine,
        known: Option<ConnectionId>,
        frame: &[u8],
        segment: &Segment,
        now: Timestamp,
    ) -> Option<ConnectionId> {
        if let Some(id) = known {
            // The peer is using its port again, perhaps before the last connection has been tidied.
            let connection = self.stack.get(id)?;
            if !(matches!(connection.data, Stream::Closed) && connection.is_drained()) {
                return known;
            }
            self.stack.remove(id);
            self.queue.remove_flow(&segment.flow);
        }
        if !engine.shared().limiter.may_answer(segment.flow.peer()) {
            engine.metrics().add(Counter::DropReflection);
            return None;
        }
        let fits = self.stack.len() < self.limit + OVERSHOOT
            && self.stack.half_open() < MAX_HALF_OPEN + OVERSHOOT;
        let accepted = fits
            .then(|| self.stack.accept(frame, segment, self.queue.mtu(), now.0, Stream::Opening))
            .flatten();
        if accepted.is_some() && self.queue.insert_flow(&segment.flow) {
            return accepted;
        }
        // The client sends its SYN again, and that goes to the kernel.
        accepted.map(|id| self.stack.remove(id));
        engine.metrics().add(Counter::DropOverload);
        None
    }

    /// Passes on what a segment has brought: a connection, input, or room for output.
    #[inline]
    fn advance(
        &mut self,
        event_loop: &mut EventLoop,
        id: ConnectionId,
        payload: &[u8],
        now: Timestamp,
    ) {
        let Some(connection) = self.stack.get(id).filter(|connection| !connection.is_half_open())
        else {
            return;
        };
        if matches!(connection.data, Stream::Opening) {
            connection.data = match event_loop.open_stream() {
                Some(session) => {
                    *self.by_session.slot(session.index()) = Some(id);
                    Stream::Open(OpenStream { session, wants_input: true, is_blocked: false })
                }
                None => {
                    connection.write(TOO_MANY_CONNECTIONS);
                    connection.close(now.0);
                    Stream::Closed
                }
            };
        }
        match connection.data {
            Stream::Open(mut stream) => {
                let engine = &mut event_loop.engine;
                if stream.is_blocked {
                    engine.wake(stream.session);
                }
                if stream.wants_input && connection.read_exactly(payload) {
                    stream.wants_input =
                        engine.stream_received_now(stream.session, payload, now, |reply| {
                            connection.write(reply)
                        });
                }
                read(connection, stream, engine);
            }
            // As a kernel does, it resets a peer that goes on sending to a closed socket.
            _ if connection.has_input() && connection.is_drained() => connection.abort(),
            _ => while connection.read(usize::MAX, |_| {}) {},
        }
    }

    /// Moves a session's output to its connection, and more input to it.
    #[inline]
    pub fn serve(&mut self, event_loop: &mut EventLoop, session: SessionId, now: Timestamp) {
        let Some(connection) =
            self.by_session.slot(session.index()).and_then(|id| self.stack.get(id))
        else {
            return;
        };
        let mut is_blocked = false;
        let needs = event_loop.serve_stream(session, |output| {
            let count = connection.write(output);
            is_blocked = count < output.len();
            count
        });
        if needs.closing {
            event_loop.close_stream(session);
            *self.by_session.slot(session.index()) = None;
            connection.data = Stream::Closed;
            connection.close(now.0);
        } else {
            read(
                connection,
                OpenStream { session, wants_input: needs.input, is_blocked },
                &mut event_loop.engine,
            );
        }
    }

    /// Sends all that is due, and returns whether there were frames for it.
    #[inline]
    pub fn transmit(
        &mut self,
        event_loop: &mut EventLoop,
        socket: &mut Socket,
        now: Timestamp,
    ) -> bool {
        self.stack.use_gso_from(if self.queue.has_tso() { MIN_TSO } else { MIN_SOFTWARE_GSO });
        self.stack.transmit(
            now.0,
            |room, write| socket.send_in(room, write),
            |flow, stream| forget(event_loop, &self.queue, &flow, stream),
        )
    }

    /// Has the next [`Streams::transmit`] reset every connection.
    pub fn abort_all(&mut self) {
        for id in self.stack.ids() {
            self.stack.get(id).into_iter().for_each(Connection::abort);
        }
    }

    /// For connections whose reset could not be sent.
    pub fn forget_all(&mut self, event_loop: &mut EventLoop) {
        for id in self.stack.ids() {
            self.stack
                .remove(id)
                .into_iter()
                .for_each(|(flow, stream)| forget(event_loop, &self.queue, &flow, stream));
        }
    }

    pub fn count(&mut self, engine: &mut Engine) {
        let (counts, metrics) = (self.stack.take_counts(), engine.metrics());
        metrics.add_many(Counter::Retransmissions, counts.retransmissions);
        metrics.add_many(Counter::Resets, counts.resets_sent + counts.resets_received);
    }
}

/// Gives the engine one read's worth. That makes the session ready, so the next follows its turn.
#[inline]
fn read(connection: &mut Connection<Stream>, mut stream: OpenStream, engine: &mut Engine) {
    if stream.wants_input {
        if connection
            .read(engine.stream_read_size(), |bytes| engine.stream_received(stream.session, bytes))
        {
            stream.wants_input = false;
        } else if connection.is_at_end() {
            engine.stream_received(stream.session, &[]);
            stream.wants_input = false;
        }
    }
    connection.data = Stream::Open(stream);
}

fn forget(event_loop: &mut EventLoop, queue: &QueueState, flow: &tcp::Flow, stream: Stream) {
    queue.remove_flow(flow);
    if let Stream::Open(OpenStream { session, .. }) = stream {
        event_loop.close_stream(session);
    }
}
