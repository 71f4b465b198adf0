//! One connection: a smoltcp socket, and what is done to its segments on the way in and out.

use std::ops::Range;

use smoltcp::iface::{SocketHandle, SocketSet, SocketStorage};
use smoltcp::socket::tcp::{CongestionControl, Socket, SocketBuffer, State};
use smoltcp::wire::{TcpPacket, TcpSeqNumber};

use super::buffers::{MAX_STAGGER, RECEIVE_CAPACITY};
use super::clock::{self, Clock, slow_millis};
use super::driver::{self, Interfaces, LOCAL, PREFIX, REMOTE, TCP_HEADER, Written};
use super::{Counts, Flow, Room, Route, Segment, gso};
use crate::net::ip::{IPV4, IPV6};

const SECOND: u64 = 1_000_000_000;
const HANDSHAKE_TIME: u64 = 3 * SECOND;
/// How long a peer has to read the rest and close, once we have.
const LINGER_TIME: u64 = 120 * SECOND;
/// Long enough for the acknowledgement to ride on memcached's answer. A client whose request is
/// unacknowledged retransmits, and so learns if this process has died.
pub const ACK_DELAY_MS: u64 = 40;
const MAX_KEEP_ALIVE_MS: u64 = 60_000;
/// Of silence, despite retransmissions or keepalive probes.
const TIMEOUT_MS: u64 = 300_000;
/// Frames hold no more.
const MAX_MTU: u16 = 1500;
/// Segment sizes to fall back to, each after so many retransmissions in a row of a larger one:
/// what every IPv6 path carries, and then what every IPv4 path does.
const FALLBACK_MSS: [(u16, u8); 2] = [(1220, 2), (536, 8)];
/// Acknowledgements and probes in a row to a silent peer. Timers send far fewer, but a peer can
/// leave smoltcp with one that is always due, which would keep the worker sending for ever.
const MAX_UNANSWERED: u16 = 256;
/// After so many retransmissions in a row a connection keeps to frames for a while, in case it is
/// the kernel's way out that loses its segments.
const MAX_GSO_REPEATS: u8 = 2;
const GSO_PAUSE: u64 = 60 * SECOND;
// TCP options.
const NO_OPERATION: u8 = 1;
const TIMESTAMPS: u8 = 8;
const PAGE: usize = 4096;
const LINE: usize = 64;

/// What every connection of a stack uses.
#[derive(Default)]
pub struct Common {
    pub interfaces: Interfaces,
    pub counts: Counts,
    pub keep_alive_ms: Option<u64>,
    pub gso_from: Option<usize>,
    ident: u16,
}

pub struct Connection<T> {
    /// Its owner's.
    pub data: T,
    pub flow: Flow,
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    /// The addresses of the socket and of its buffers, and where the next byte received goes.
    addresses: [usize; 3],
    receive_at: usize,
    route: Route,
    clock: Clock,
    mss: u16,
    /// Random, and added to smoltcp's sequence numbers on the wire, since those can be guessed.
    sequence_offset: i32,
    /// The end of what has been sent, and of what the peer has acknowledged.
    sent_end: Option<TcpSeqNumber>,
    delivered: TcpSeqNumber,
    /// Retransmissions of the segment that follows that.
    repeats: u8,
    /// The end of what has been acknowledged to the peer, and of what has come, perhaps out of order.
    acknowledged: TcpSeqNumber,
    received_end: TcpSeqNumber,
    heard_at: u64,
    /// Segments of at most one byte sent since then.
    unanswered: u16,
    is_half_open: bool,
    no_gso_until: u64,
    /// When a handshake or a close is given up on.
    deadline: u64,
    /// How far each buffer has been written since its pages were last given back.
    received_bytes: usize,
    send_extent: usize,
    max_send_extent: usize,
}

impl<T> Connection<T> {
    /// One that waits for the peer's SYN, or else sends its own.
    pub(super) fn new(
        common: &mut Common,
        route: Route,
        [receive, send]: [&'static mut [u8]; 2],
        mtu: u16,
        is_passive: bool,
        now: u64,
        data: T,
    ) -> Option<Self> {
        let mss = mtu
            .min(MAX_MTU)
            .checked_sub((if route.is_v6() { IPV6 } else { IPV4 } + TCP_HEADER) as u16)?;
        let buffers = [receive.as_ptr().addr(), send.as_ptr().addr()];
        let (flow, mut socket) =
            (route.flow(), Socket::new(SocketBuffer::new(receive), SocketBuffer::new(send)));
        socket.set_nagle_enabled(false);
        socket.set_congestion_control(CongestionControl::Reno);
        socket.set_ack_delay(Some(slow_millis(ACK_DELAY_MS)));
        // Without timestamps a Linux client cannot reuse a port that is in TIME-WAIT.
        socket.set_tsval_generator(Some(clock::timestamp));
        socket.set_keep_alive(Some(slow_millis(
            common.keep_alive_ms.map_or(MAX_KEEP_ALIVE_MS, |ms| ms.min(MAX_KEEP_ALIVE_MS)),
        )));
        socket.set_timeout(Some(slow_millis(TIMEOUT_MS)));
        if is_passive {
            socket.listen(flow.local_port).ok()?;
        } else {
            let context = common.interfaces.with_mss(mss).context();
            socket.connect(context, (REMOTE, flow.remote_port), (LOCAL, flow.local_port)).ok()?;
        }
        let mut sockets = SocketSet::new(vec![SocketStorage::EMPTY]);
        let handle = sockets.add(socket);
        Some(Self {
            data,
            flow,
            handle,
            addresses: [
                std::ptr::from_ref::<Socket<'_>>(sockets.get(handle)).addr(),
                buffers[0],
                buffers[1],
            ],
            receive_at: 0,
            sockets,
            route,
            clock: Clock::new(now),
            mss,
            sequence_offset: rand::random(),
            sent_end: None,
            delivered: TcpSeqNumber::default(),
            repeats: 0,
            acknowledged: TcpSeqNumber::default(),
            received_end: TcpSeqNumber::default(),
            heard_at: now,
            unanswered: 0,
            is_half_open: true,
            // Not every kernel finds the IP header behind a tag that a packet socket has written.
            no_gso_until: if route.has_vlan_tag() { u64::MAX } else { 0 },
            deadline: now + HANDSHAKE_TIME,
            received_bytes: 0,
            send_extent: 0,
            max_send_extent: 0,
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

    /// For prefetching: its socket, and where a request and its reply will go in the buffers.
    #[inline]
    pub fn footprint(&self) -> [Range<usize>; 3] {
        let [socket, receive, send] = self.addresses;
        let receive = receive + self.receive_at;
        [socket..socket + size_of::<Socket<'_>>(), receive..receive + LINE, send..send + 2 * LINE]
    }

    /// The handshake is not over.
    #[inline]
    pub fn is_half_open(&self) -> bool {
        self.is_half_open
    }

    /// Gives `take` the next bytes received, up to `limit`. Returns whether there were any.
    #[inline]
    pub fn read(&mut self, limit: usize, take: impl FnOnce(&[u8])) -> bool {
        let socket = self.socket_mut();
        let read = |bytes: &mut [u8]| {
            let len = bytes.len().min(limit);
            take(&bytes[..len]);
            (len, ())
        };
        socket.can_recv() && socket.recv(read).is_ok()
    }

    /// If all that there is to read is `bytes`, takes it and returns true.
    #[inline]
    pub fn read_exactly(&mut self, bytes: &[u8]) -> bool {
        let socket = self.socket_mut();
        let read =
            |received: &mut [u8]| if received == bytes { (bytes.len(), true) } else { (0, false) };
        !bytes.is_empty() && socket.recv_queue() == bytes.len() && socket.recv(read) == Ok(true)
    }

    #[inline]
    pub fn has_input(&self) -> bool {
        self.socket().can_recv()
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
        let socket = self.socket_mut();
        let (was_empty, count) = (socket.send_queue() == 0, socket.send_slice(bytes).unwrap_or(0));
        // An empty send buffer starts again at its first byte.
        self.send_extent = if was_empty { count } else { self.send_extent + count };
        self.max_send_extent = self.max_send_extent.max(self.send_extent);
        count
    }

    /// Sends what has been written, and then a FIN.
    pub fn close(&mut self, now: u64) {
        self.socket_mut().close();
        self.deadline = now + LINGER_TIME;
    }

    /// Sends a reset.
    pub fn abort(&mut self) {
        self.socket_mut().abort();
    }

    /// We have closed, and the peer has all that was written.
    pub fn is_drained(&self) -> bool {
        !self.is_half_open && !self.socket().may_send() && self.socket().send_queue() == 0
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
        let start = segment.layout.transport();
        let mut end = segment.frame_len();
        let mut header = TcpPacket::new_unchecked(&mut frame[start..end]);
        if segment.is_opening && !self.is_half_open {
            // Perhaps the peer has restarted. smoltcp would ignore this; shown a keepalive probe,
            // it sends the challenge of RFC 5961, which such a peer answers with a reset.
            header.clear_flags();
            header.set_ack(true);
            header.set_header_len(TCP_HEADER as u8);
            header.set_seq_number(self.acknowledged - 1);
            header.set_ack_number(self.sent_end.unwrap_or_default());
            end = start + TCP_HEADER;
        } else {
            header.set_ack_number(TcpSeqNumber(
                header.ack_number().0.wrapping_sub(self.sequence_offset),
            ));
            if header.ack() && header.ack_number() != self.delivered {
                (self.delivered, self.repeats) = (header.ack_number(), 0);
            }
            self.note_arrival(header.seq_number() + header.segment_len(), header.syn());
            common.counts.resets_received += u64::from(header.rst());
        }
        let (queued, time) = (self.socket().recv_queue(), self.clock.advance(now));
        // Room for a header with options, which is all that a segment is answered with at once.
        let mut answer = [0; PREFIX + 3 * TCP_HEADER];
        let interface = common.interfaces.with_mss(self.mss);
        let len = driver::ingress(
            interface,
            &mut self.sockets,
            time,
            &mut frame[start - PREFIX..end],
            &mut answer,
        );
        let added = self.socket().recv_queue().saturating_sub(queued);
        self.received_bytes += added;
        self.receive_at = (self.receive_at + added) % RECEIVE_CAPACITY;
        (self.heard_at, self.unanswered) = (now, 0);
        if self.is_half_open && self.socket().may_send() {
            (self.is_half_open, self.deadline) = (false, u64::MAX);
            self.clock.calibrate();
        }
        if len == 0 {
            return 0;
        }
        frame[self.route.transport()..][..len].copy_from_slice(&answer[PREFIX..][..len]);
        self.finish_segment(common, Room::Frame, frame, Written { len, segment_size: None })
    }

    #[inline]
    fn note_arrival(&mut self, end: TcpSeqNumber, is_syn: bool) {
        if is_syn && self.is_half_open && self.socket().state() != State::SynReceived {
            (self.acknowledged, self.received_end) = (end, end);
        } else if end > self.received_end && end < self.acknowledged + 2 * RECEIVE_CAPACITY {
            self.received_end = end;
        }
    }

    /// When it next has something to do: by `now`, if it has a segment to send.
    #[inline]
    pub(super) fn due_at(&mut self, common: &mut Common, now: u64) -> u64 {
        let time = self.clock.advance(now);
        // A peer that has gone quiet is waited for at the ordinary pace.
        let is_in_run =
            self.socket().send_queue() > usize::from(self.mss) && now < self.heard_at + SECOND;
        self.clock.set_fast(is_in_run);
        let due = common.interfaces.with_mss(self.mss).poll_at(time, &self.sockets);
        due.map_or(u64::MAX, |instant| self.clock.real_time_of(instant)).min(self.deadline)
    }

    /// It counts what is unacknowledged too, so that frames do not overtake a long run.
    #[inline]
    pub(super) fn wants_gso(&self, common: &Common) -> bool {
        self.heard_at >= self.no_gso_until
            && common.gso_from.is_some_and(|len| self.socket().send_queue() >= len)
    }

    /// Writes the next packet to send, and returns its length, or 0.
    #[inline]
    pub(super) fn transmit(
        &mut self,
        common: &mut Common,
        room: Room,
        buffer: &mut [u8],
        now: u64,
    ) -> usize {
        if now >= self.deadline || self.unanswered > MAX_UNANSWERED {
            self.deadline = u64::MAX;
            self.abort();
        }
        let (time, interface) = (self.clock.advance(now), common.interfaces.with(self.mss, room));
        let (prefix, frame) = buffer.split_at_mut(if room == Room::Gso { gso::HEADER } else { 0 });
        let start = self.route.transport();
        let written =
            driver::egress(interface, &mut self.sockets, time, &mut frame[start - PREFIX..]);
        if written.len == 0 {
            return 0;
        } else if room == Room::Gso {
            let header_len = TcpPacket::new_unchecked(&frame[start..]).header_len().into();
            prefix.copy_from_slice(&gso::header(&self.route, header_len, written.segment_size));
        }
        prefix.len() + self.finish_segment(common, room, frame, written)
    }

    #[inline]
    fn finish_segment(
        &mut self,
        common: &mut Common,
        room: Room,
        frame: &mut [u8],
        Written { len, segment_size }: Written,
    ) -> usize {
        let mut header = TcpPacket::new_unchecked(&mut frame[self.route.transport()..][..len]);
        let (sequence, span) = (header.seq_number(), header.segment_len());
        let segments = segment_size.map_or(1, |size| span.div_ceil(size.into()));
        header.set_seq_number(TcpSeqNumber(sequence.0.wrapping_add(self.sequence_offset)));
        // Linux predicts a header only if the padding comes before the timestamps.
        if let Ok(options @ [TIMESTAMPS, .., 0, 0]) =
            <&mut [u8; 12]>::try_from(header.options_mut())
        {
            options.copy_within(..10, 2);
            options[..2].fill(NO_OPERATION);
        }
        if header.rst() {
            common.counts.resets_sent += 1;
        } else {
            if header.ack() {
                self.acknowledged = header.ack_number();
            }
            self.unanswered = self.unanswered.saturating_add(u16::from(span <= 1));
            // A probe has one byte.
            let is_probe = span == 1 && !header.syn() && !header.fin();
            match self.sent_end {
                Some(end) if sequence < end && span > 0 && !is_probe => {
                    common.counts.retransmissions += segments as u64;
                    self.note_retransmission(sequence, len - TCP_HEADER);
                }
                _ => {}
            }
            self.sent_end =
                Some(self.sent_end.map_or(sequence + span, |end| end.max(sequence + span)));
        }
        let ident = common.ident;
        common.ident = ident.wrapping_add(segments as u16);
        self.route.finish(room, frame, len, ident)
    }

    /// A router's report that a packet is too big goes to the kernel. So a large segment that
    /// keeps getting lost is taken for that, as in RFC 4821.
    #[cold]
    fn note_retransmission(&mut self, sequence: TcpSeqNumber, len: usize) {
        if sequence != self.delivered {
            return;
        }
        self.repeats = self.repeats.saturating_add(1);
        if self.repeats >= MAX_GSO_REPEATS {
            self.no_gso_until = self.no_gso_until.max(self.heard_at + GSO_PAUSE);
        }
        for (mss, after) in &FALLBACK_MSS[..if self.route.is_v6() { 1 } else { 2 }] {
            if self.repeats >= *after && len > usize::from(*mss) {
                self.mss = self.mss.min(*mss);
            }
        }
    }

    /// Nothing more will be sent, but for a last segment that may be due. There is no TIME-WAIT:
    /// the kernel resets any straggler, and a new connection has other sequence numbers.
    #[inline]
    pub(super) fn has_ended(&self) -> bool {
        matches!(self.socket().state(), State::Closed | State::Listen | State::TimeWait)
    }

    /// Whether its buffers may have more than three pages resident.
    #[inline]
    pub(super) fn wants_trim(&self) -> bool {
        self.received_bytes > PAGE || self.max_send_extent > PAGE - MAX_STAGGER
    }

    /// If neither buffer holds anything, counts them as unused and returns true.
    pub(super) fn begin_trim(&mut self) -> bool {
        let socket = self.socket();
        let is_empty = socket.send_queue() + socket.recv_queue() == 0
            && self.received_end <= self.acknowledged;
        if is_empty {
            (self.received_bytes, self.max_send_extent) = (0, 0);
        }
        is_empty
    }
}
