//! A borrowed connection: in-order data each way, with at most an initial window in flight.
//!
//! There is no handshake, close, reassembly or congestion control here. Whatever would need one
//! is reported as [`Unusual`], and the caller then gives the connection back to the kernel.

use smallvec::SmallVec;

use super::header::{FIXED_LEN, Header, PlainSegment, TIMESTAMP_LEN};
use super::segment::Route;
use super::state::State;
use crate::net::ip::{IPV4, IPV6};

const MILLISECOND: u64 = 1_000_000;
const NEVER: u64 = u64::MAX;
/// The segments that any sender may have in flight without knowing the path (RFC 6928).
const INITIAL_WINDOW: usize = 10;
/// The receive window that is offered. A longer request is the kernel's job.
const RECEIVE_WINDOW: u32 = u16::MAX as u32;
/// How far behind a sequence number may be and still be taken for a delayed or repeated segment.
const MAX_LAG: u32 = 2 * RECEIVE_WINDOW;
/// Linux's least values for the delayed acknowledgement and the retransmission timeout.
const ACK_DELAY: u64 = 40 * MILLISECOND;
const MIN_RTO: u64 = 200 * MILLISECOND;
/// The least wait before a tail loss probe (RFC 8985).
const MIN_PROBE_DELAY: u64 = 10 * MILLISECOND;
/// A router's report that a packet is too big never reaches a worker. So IPv4 packets may be
/// fragmented on their way, and IPv6 packets have the size that every path carries.
const MAX_IPV4_PACKET: usize = 1500;
const MAX_IPV6_PACKET: usize = 1280;

/// Why a connection has to go back to the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unusual {
    /// A segment has a flag such as FIN, RST or SYN.
    Control,
    /// A segment is not the next one, or a retransmission has gone unanswered.
    Loss,
    /// The peer's window is too small for the reply.
    Window,
    /// A request or a reply is too long.
    Long,
}

pub struct Connection {
    /// Its `timestamp` is the clock's value at `borrowed_at`.
    state: State,
    route: Route,
    borrowed_at: u64,
    /// The peer's timestamp to echo, once one has come.
    ts_recent: Option<u32>,
    /// Bytes that have been received and not yet acknowledged, and when they must be.
    unacknowledged: u32,
    ack_at: u64,
    /// The bytes from `snd_una` on. The first `sent` of them have left at least once.
    queue: SmallVec<[u8; 128]>,
    sent: u16,
    /// Where the next segment starts in `queue`. It is below `sent` during a retransmission.
    next: u16,
    /// The bytes of `queue` that have been sent twice. The peer's reports of a gap are ignored
    /// until it has acknowledged them.
    resent: u16,
    has_probed: bool,
    has_timed_out: bool,
    has_postponed: bool,
    /// When the peer last acknowledged something, or the retransmission timer was restarted.
    timer_started_at: u64,
}

impl Connection {
    /// `state` must have nothing in flight.
    pub fn new(mut state: State, route: Route, now: u64) -> Self {
        let packet = if route.is_v6() { MAX_IPV6_PACKET - IPV6 } else { MAX_IPV4_PACKET - IPV4 };
        let room = packet - FIXED_LEN - state.timestamp.map_or(0, |_| TIMESTAMP_LEN);
        state.mss = state.mss.clamp(1, room as u16);
        Self {
            state,
            route,
            borrowed_at: now,
            ts_recent: None,
            unacknowledged: 0,
            ack_at: NEVER,
            queue: SmallVec::new(),
            sent: 0,
            next: 0,
            resent: 0,
            has_probed: false,
            has_timed_out: false,
            has_postponed: false,
            timer_started_at: now,
        }
    }

    /// What the kernel needs to carry on: the state, the bytes in flight, and those not yet sent.
    pub fn export(&self, now: u64) -> (State, &[u8], &[u8]) {
        let (state, queue) = self.record(now);
        let (in_flight, unsent) = queue.split_at(self.sent.into());
        (state, in_flight, unsent)
    }

    /// The peer's last acknowledgement over again, without ports or a checksum.
    pub fn last_acknowledgement(&self) -> Vec<u8> {
        self.state.acknowledgement(self.ts_recent)
    }

    /// The state, and all the bytes from `snd_una` on.
    #[inline]
    pub fn record(&self, now: u64) -> (State, &[u8]) {
        (State { timestamp: self.timestamp(now), ..self.state }, &self.queue)
    }

    /// Takes a segment, header and all, whose checksum has been verified. Returns the new bytes of
    /// the stream. After an error nothing has changed, and the kernel is to get the segment.
    #[inline]
    pub fn receive<'a>(&mut self, segment: &'a [u8], now: u64) -> Result<&'a [u8], Unusual> {
        let PlainSegment { header, sacked_from, payload } =
            PlainSegment::parse(segment).ok_or(Unusual::Control)?;
        let (state, len) = (&mut self.state, payload.len() as u32);
        let lag = state.rcv_nxt.wrapping_sub(header.sequence);
        let peer_clock = header.timestamps.map(|(value, _)| value);
        let is_outdated =
            peer_clock.zip(self.ts_recent).is_some_and(|(new, recent)| is_before(new, recent));
        // A bare acknowledgement may overtake data, which then comes by itself or is sent again.
        let is_ahead = len == 0 && (1..=state.rcv_wnd).contains(&lag.wrapping_neg());
        if (lag != 0 && !is_ahead) || is_outdated {
            if !(len..=MAX_LAG).contains(&lag) {
                return Err(Unusual::Loss);
            }
            // It has nothing new. A repeated segment and a keepalive probe expect an answer.
            if len > 0 || lag == 1 {
                self.ack_at = 0;
            }
            return Ok(&[]);
        }
        if len > state.rcv_wnd {
            return Err(Unusual::Long);
        }
        let acknowledged = header.acknowledgement.wrapping_sub(state.snd_una);
        if acknowledged <= self.sent.into() {
            let window = u32::from(header.window) << state.snd_scale;
            if (window as usize) < self.queue.len() - acknowledged as usize {
                return Err(Unusual::Window);
            }
            let is_duplicate = acknowledged == 0 && len == 0 && window == state.snd_wnd;
            let reports_gap = match sacked_from {
                Some(start) => is_before(header.acknowledgement, start),
                None => is_duplicate && !state.has_sack,
            };
            state.snd_wnd = window;
            if acknowledged > 0 {
                self.forget(acknowledged as u16, now);
            }
            if reports_gap && self.resent == 0 && self.sent > 0 {
                self.resend(now);
            }
        } else if acknowledged.wrapping_neg() > MAX_LAG {
            return Err(Unusual::Loss);
        }
        // RFC 7323 echoes the timestamp of the oldest segment that is not yet acknowledged.
        if self.unacknowledged == 0 && !is_ahead {
            self.ts_recent = peer_clock.or(self.ts_recent);
        }
        if len > 0 {
            self.state.rcv_nxt = self.state.rcv_nxt.wrapping_add(len);
            self.state.rcv_wnd -= len;
            self.unacknowledged += len;
            let is_second_segment = self.unacknowledged > 2 * u32::from(self.state.mss) - 1;
            self.ack_at = if is_second_segment { 0 } else { self.ack_at.min(now + ACK_DELAY) };
        }
        Ok(payload)
    }

    /// Drops bytes that the peer has acknowledged.
    #[inline]
    fn forget(&mut self, count: u16, now: u64) {
        if usize::from(count) == self.queue.len() {
            self.queue.clear();
        } else {
            self.queue.drain(..usize::from(count));
        }
        self.state.snd_una = self.state.snd_una.wrapping_add(count.into());
        self.sent -= count;
        self.next = self.next.saturating_sub(count);
        self.resent = self.resent.saturating_sub(count);
        (self.has_probed, self.has_timed_out, self.timer_started_at) = (false, false, now);
        self.has_postponed = false;
    }

    /// Has all that is in flight sent again.
    fn resend(&mut self, now: u64) {
        (self.next, self.resent, self.has_probed) = (0, self.sent, true);
        self.timer_started_at = now;
    }

    /// Queues all of `parts`, or none if that would exceed a window.
    #[inline]
    pub fn write(&mut self, parts: &[&[u8]]) -> Result<(), Unusual> {
        let len = self.queue.len() + parts.iter().map(|part| part.len()).sum::<usize>();
        if len > INITIAL_WINDOW * usize::from(self.state.mss) {
            return Err(Unusual::Long);
        } else if len > self.state.snd_wnd as usize {
            return Err(Unusual::Window);
        }
        parts.iter().for_each(|part| self.queue.extend_from_slice(part));
        Ok(())
    }

    /// Says that no reply is coming to carry the acknowledgement. A client with Nagle's algorithm
    /// would hold its next request back until it got one.
    #[inline]
    pub fn acknowledge_now(&mut self) {
        if self.unacknowledged > 0 {
            self.ack_at = 0;
        }
    }

    /// Whether [`Connection::transmit`] has a frame to write.
    #[inline]
    pub fn has_frame(&self, now: u64) -> bool {
        usize::from(self.next) < self.queue.len() || self.ack_at <= now
    }

    /// Whether that frame repeats data.
    #[inline]
    pub fn is_retransmitting(&self) -> bool {
        self.next < self.sent
    }

    /// Writes the next frame and returns its length. `ident` is for the IPv4 header.
    #[inline]
    pub fn transmit(&mut self, frame: &mut [u8], ident: u16, now: u64) -> usize {
        let start = self.next;
        let end = (self.queue.len() as u16).min(start + self.state.mss);
        // The window never shrinks, so it is rounded up to the scale's unit.
        let scale = self.state.rcv_scale;
        let window = self.state.rcv_wnd.max(RECEIVE_WINDOW).div_ceil(1 << scale);
        let window = u16::try_from(window).unwrap_or(u16::MAX);
        let header = Header {
            sequence: self.state.snd_una.wrapping_add(start.into()),
            acknowledgement: self.state.rcv_nxt,
            window,
            timestamps: self.timestamp(now).map(|value| (value, self.ts_recent.unwrap_or(0))),
        };
        let payload = &self.queue[start.into()..end.into()];
        let segment = &mut frame[self.route.transport()..];
        let is_last = usize::from(end) == self.queue.len() && !payload.is_empty();
        let header_len = header.write(is_last, segment);
        segment[header_len..][..payload.len()].copy_from_slice(payload);
        let len = header_len + payload.len();
        if self.sent == 0 {
            self.timer_started_at = now;
        }
        (self.next, self.sent) = (end, self.sent.max(end));
        (self.state.rcv_wnd, self.unacknowledged) = (u32::from(window) << scale, 0);
        self.ack_at = NEVER;
        self.route.finish(frame, len, ident)
    }

    #[inline]
    fn timestamp(&self, now: u64) -> Option<u32> {
        let elapsed = now.saturating_sub(self.borrowed_at) / MILLISECOND;
        self.state.timestamp.map(|start| start.wrapping_add(elapsed as u32))
    }

    /// When [`Connection::run_timers`] and [`Connection::transmit`] are next needed.
    #[inline]
    pub fn deadline(&self) -> u64 {
        self.ack_at.min(self.retransmit_at())
    }

    /// A peer acknowledges two segments at once, but may take its time over one.
    #[inline]
    fn wants_probe(&self) -> bool {
        self.sent > self.state.mss && !self.has_probed
    }

    #[inline]
    fn retransmit_at(&self) -> u64 {
        if self.sent == 0 {
            return NEVER;
        }
        let least = if self.wants_probe() { MIN_PROBE_DELAY } else { MIN_RTO };
        let timeout = least + 2_000 * u64::from(self.state.rtt_us);
        self.timer_started_at + (timeout << u8::from(self.has_timed_out))
    }

    /// Restarts a retransmission timer that has run out, but only once for each timeout. It is for
    /// a caller that is behind with its input, where the acknowledgement may be waiting.
    pub fn postpone_timeout(&mut self, now: u64) {
        if now >= self.retransmit_at() && !std::mem::replace(&mut self.has_postponed, true) {
            self.timer_started_at = now;
        }
    }

    /// Prepares a retransmission if one is due. The second timeout in a row is an error, but its
    /// frames should still be sent: the kernel would wait a whole timeout before it sent them.
    pub fn run_timers(&mut self, now: u64) -> Result<(), Unusual> {
        if self.queue.is_empty() {
            self.queue.shrink_to_fit();
        }
        if now < self.retransmit_at() {
            return Ok(());
        }
        self.has_postponed = false;
        if self.wants_probe() {
            self.next = self.next.min(self.sent - self.state.mss);
            (self.has_probed, self.timer_started_at) = (true, now);
            return Ok(());
        }
        self.resend(now);
        if std::mem::replace(&mut self.has_timed_out, true) { Err(Unusual::Loss) } else { Ok(()) }
    }
}

/// Compares sequence numbers or timestamps, which wrap around.
#[inline]
fn is_before(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}
