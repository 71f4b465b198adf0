//! One connection: a smoltcp socket, and what is done to its segments on the way in and out.

use smoltcp::iface::{Interface, SocketHandle, SocketSet, SocketStorage};
use smoltcp::socket::tcp::{CongestionControl, Socket, SocketBuffer, State};
use smoltcp::wire::{TcpPacket, TcpSeqNumber};

use super::clock::{self, Clock, slow_millis};
use super::driver::{self, LOCAL, PREFIX, REMOTE, TCP_HEADER};
use crate::net::tcp::{Flow, Route, Segment};

const SECOND: u64 = 1_000_000_000;
const HANDSHAKE_TIME: u64 = 3 * SECOND;
/// As in Linux.
pub const ACK_DELAY_MS: u64 = 40;
/// Acknowledgements and probes in a row to a silent peer. Timers send far fewer, but a peer can
/// leave smoltcp with one that is always due, which would keep it sending for ever.
const MAX_UNANSWERED: u16 = 256;
// TCP options.
const NO_OPERATION: u8 = 1;
const TIMESTAMPS: u8 = 8;

/// What every connection of a stack uses.
pub struct Common {
    pub interface: Interface,
    pub mss: usize,
    pub ident: u16,
}

pub struct Connection<T> {
    /// What the caller keeps with this connection.
    pub data: T,
    pub flow: Flow,
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    route: Route,
    clock: Clock,
    /// Random, and added to smoltcp's sequence numbers on the wire, since those are the same in
    /// every run.
    sequence_offset: i32,
    heard_at: u64,
    /// Segments of at most one byte sent since then.
    unanswered: u16,
    /// When the handshake is given up on, unless it is over.
    deadline: Option<u64>,
}

impl<T> Connection<T> {
    /// Its first segment is a SYN.
    pub(super) fn new(
        common: &mut Common,
        route: Route,
        [receive, send]: [&'static mut [u8]; 2],
        now: u64,
        data: T,
    ) -> Option<Self> {
        let (flow, mut socket) =
            (route.flow(), Socket::new(SocketBuffer::new(receive), SocketBuffer::new(send)));
        socket.set_nagle_enabled(false);
        socket.set_congestion_control(CongestionControl::Reno);
        socket.set_ack_delay(Some(slow_millis(ACK_DELAY_MS)));
        socket.set_tsval_generator(Some(clock::timestamp));
        let context = common.interface.context();
        socket.connect(context, (REMOTE, flow.remote_port), (LOCAL, flow.local_port)).ok()?;
        let mut sockets = SocketSet::new(vec![SocketStorage::EMPTY]);
        Some(Self {
            data,
            flow,
            handle: sockets.add(socket),
            sockets,
            route,
            clock: Clock::new(now),
            sequence_offset: rand::random(),
            heard_at: now,
            unanswered: 0,
            deadline: Some(now + HANDSHAKE_TIME),
        })
    }

    #[inline]
    fn socket(&self) -> &Socket<'static> {
        self.sockets.get(self.handle)
    }

    #[inline]
    fn socket_mut(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    /// Gives `take` the next bytes received. Returns whether there were any.
    #[inline]
    pub fn read(&mut self, take: impl FnOnce(&[u8])) -> bool {
        let socket = self.socket_mut();
        socket.can_recv() && socket.recv(|bytes| (bytes.len(), take(bytes))).is_ok()
    }

    /// The peer has finished sending, and all of it has been read.
    #[inline]
    pub fn is_at_end(&self) -> bool {
        let socket = self.socket();
        socket.state() == State::CloseWait && !socket.can_recv()
    }

    /// Returns how much there was room for.
    #[inline]
    pub fn write(&mut self, bytes: &[u8]) -> usize {
        self.socket_mut().send_slice(bytes).unwrap_or(0)
    }

    /// Sends a reset.
    pub fn abort(&mut self) {
        self.socket_mut().abort();
    }

    /// Takes a segment, and overwrites its frame. Returns the length of an answer in it, or 0.
    #[inline]
    pub(super) fn receive(
        &mut self,
        common: &mut Common,
        frame: &mut [u8],
        segment: &Segment,
        now: u64,
    ) -> usize {
        let range = segment.range();
        let mut header = TcpPacket::new_unchecked(&mut frame[range.clone()]);
        header
            .set_ack_number(TcpSeqNumber(header.ack_number().0.wrapping_sub(self.sequence_offset)));
        // Room for a header with options, which is all that a segment is answered with at once.
        let mut answer = [0; PREFIX + 3 * TCP_HEADER];
        let len = driver::ingress(
            &mut common.interface,
            &mut self.sockets,
            self.clock.advance(now),
            &mut frame[range.start - PREFIX..range.end],
            &mut answer,
        );
        (self.heard_at, self.unanswered) = (now, 0);
        if self.deadline.is_some() && self.socket().may_send() {
            self.deadline = None;
            self.clock.calibrate();
        }
        frame[self.route.transport()..][..len].copy_from_slice(&answer[PREFIX..][..len]);
        self.finish_segment(common, frame, len)
    }

    /// When it next has something to do: by `now`, if it has a segment to send.
    #[inline]
    pub(super) fn due_at(&mut self, common: &mut Common, now: u64) -> u64 {
        let time = self.clock.advance(now);
        // A peer that has gone quiet is waited for at the ordinary pace.
        let is_in_run = self.socket().send_queue() > common.mss && now < self.heard_at + SECOND;
        self.clock.set_fast(is_in_run);
        let due = common.interface.poll_at(time, &self.sockets);
        let due = due.map_or(u64::MAX, |instant| self.clock.real_time_of(instant));
        due.min(self.deadline.unwrap_or(u64::MAX))
    }

    /// Writes the next frame to send, and returns its length, or 0.
    #[inline]
    pub(super) fn transmit(&mut self, common: &mut Common, frame: &mut [u8], now: u64) -> usize {
        if self.deadline.take_if(|at| now >= *at).is_some() || self.unanswered > MAX_UNANSWERED {
            self.abort();
        }
        let (time, packet) =
            (self.clock.advance(now), &mut frame[self.route.transport() - PREFIX..]);
        let len = driver::egress(&mut common.interface, &mut self.sockets, time, packet);
        self.finish_segment(common, frame, len)
    }

    /// Makes a frame of the segment that smoltcp has written, unless `len` is 0.
    #[inline]
    fn finish_segment(&mut self, common: &mut Common, frame: &mut [u8], len: usize) -> usize {
        if len == 0 {
            return 0;
        }
        let mut header = TcpPacket::new_unchecked(&mut frame[self.route.transport()..][..len]);
        header
            .set_seq_number(TcpSeqNumber(header.seq_number().0.wrapping_add(self.sequence_offset)));
        // Linux predicts a header only if the padding comes before the timestamps.
        if let Ok(options @ [TIMESTAMPS, .., 0, 0]) =
            <&mut [u8; 12]>::try_from(header.options_mut())
        {
            options.copy_within(..10, 2);
            options[..2].fill(NO_OPERATION);
        }
        self.unanswered = self.unanswered.saturating_add(u16::from(header.segment_len() <= 1));
        common.ident = common.ident.wrapping_add(1);
        self.route.finish(frame, len, common.ident)
    }

    /// Nothing more will be sent, but for a reset that may be due.
    #[inline]
    pub(super) fn has_ended(&self) -> bool {
        self.socket().state() == State::Closed
    }
}
