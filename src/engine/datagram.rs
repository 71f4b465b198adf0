//! The engine's interface for datagrams.

use std::net::IpAddr;

use bytes::BufMut;

use super::Engine;
use super::buffer::SMALL;
use super::dispatch::{Caller, Destination, Ran, Reply};
use super::ids::{SessionId, Transport};
use super::metrics::Counter;
use super::sessions::{Sessions, Wait};
use super::time::Timestamp;
use crate::cache::Key;
use crate::protocol::{Decoder, Effect, Forward, ReplyFormat, Request, udp};

/// A datagram whose only request is a `get` or `gets` of one key.
#[derive(Clone, Copy)]
pub struct DatagramRead<'a> {
    pub request_id: u16,
    pub key: Key<'a>,
    pub cas: bool,
}

/// What became of a [`DatagramRead`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Served {
    /// The frame holds a reply of this length.
    InFrame(usize),
    /// The reply will come from this session. The frame has not been written to.
    Later(SessionId),
    Dropped,
}

/// How far [`Engine::drain_datagrams`] got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Drained {
    All,
    /// The event loop had no room. The session is ready again, for a later try.
    Blocked,
}

/// A frame as the destination of a reply. A session is opened only if the reply cannot go there.
struct Frame<'a> {
    room: &'a mut [u8],
    request_id: u16,
    sessions: &'a mut Sessions,
    served: Served,
}

impl Destination for Frame<'_> {
    #[inline(always)]
    fn transport(&self) -> Transport {
        Transport::Udp
    }

    #[inline(always)]
    fn admits_large_reply(&self) -> bool {
        self.sessions.limits().admits_large_reply(false)
    }

    #[inline(always)]
    fn write_now(&mut self, Reply { key, format, item }: Reply<'_>) -> bool {
        let longest = udp::CHUNK - ReplyFormat::CLASSIC_OVERHEAD - key.len();
        if item.is_some_and(|item| item.value.len() > longest) {
            return false;
        }
        let mut rest = &mut *self.room;
        rest.put_slice(&udp::header(self.request_id, 0, 1));
        format.write(key, item, &mut rest);
        let left = rest.len();
        self.served = Served::InFrame(self.room.len() - left);
        true
    }

    #[inline(always)]
    fn with_session(
        &mut self,
        run: impl FnOnce(&mut Caller<'_>) -> Result<Ran, Wait>,
    ) -> Result<Ran, Wait> {
        let id = self.sessions.open_datagram(self.request_id).ok_or(Wait::ReplyMemory)?;
        let ran = self.sessions.attend(id, |session, limits| {
            run(&mut Caller::new(id, &mut session.progress, &session.input, limits))
        });
        match ran {
            Some(Ok(_)) => self.served = Served::Later(id),
            _ => self.sessions.close(id),
        }
        ran.unwrap_or(Err(Wait::ReplyMemory))
    }
}

impl Engine {
    /// Serves a read for an event loop that has a frame for the reply. `room` is the frame from
    /// where its UDP payload starts, and must be able to hold a full datagram.
    #[inline(always)]
    pub fn datagram_read(
        &mut self,
        DatagramRead { request_id, key, cas }: DatagramRead<'_>,
        room: &mut [u8],
        peer: impl FnOnce() -> IpAddr,
        now: Timestamp,
    ) -> Served {
        let request_len = udp::HEADER + b"get \r\n".len() + usize::from(cas) + key.bytes.len();
        self.metrics.add_many(Counter::BytesRead, request_len as u64);
        let (mut dispatcher, sessions, _) = self.split(now);
        let mut frame = Frame { room, request_id, sessions, served: Served::Dropped };
        let ran = dispatcher.read(key, ReplyFormat::Classic { cas, last: true }, &mut frame);
        let served = frame.served;
        if ran.is_err() {
            self.metrics.add(Counter::DropOverload);
        } else if let Served::InFrame(len) = served {
            if !self.shared.limiter.may_send(peer, len, now) {
                self.metrics.add(Counter::DropReplyLimit);
                return Served::Dropped;
            }
            self.metrics.add_many(Counter::BytesWritten, len as u64);
        }
        served
    }

    /// Starts on any datagram, and returns its session unless it was dropped.
    pub fn datagram_received(&mut self, datagram: &[u8], now: Timestamp) -> Option<SessionId> {
        self.metrics.add_many(Counter::BytesRead, datagram.len() as u64);
        let Some((request_id, commands)) = udp::parse_request(datagram) else {
            self.metrics.add(Counter::DropMalformed);
            return None;
        };
        let (mut dispatcher, sessions, scratch) = self.split(now);
        let has_room = commands.len() <= SMALL || !sessions.memory().requests_are_full();
        let Some(id) = has_room.then(|| sessions.open_datagram(request_id)).flatten() else {
            self.metrics.add(Counter::DropOverload);
            return None;
        };
        // It runs at once, so that its writes take their holds before the next datagram is served.
        sessions.update(id, |session, limits| {
            session.receive(commands);
            dispatcher.run_session(id, session, limits, scratch);
        });
        Some(id)
    }

    /// Takes note of a broadcast or multicast datagram, of which memcached has its own copy.
    pub fn datagram_overheard(&mut self, datagram: &[u8], now: Timestamp) {
        let Some((_, mut commands)) = udp::parse_request(datagram) else { return };
        let (shared, mut decoder) = (&self.shared, Decoder::default());
        while let Some((used, request)) =
            decoder.decode(commands, shared.dialect(), &mut self.scratch)
        {
            match request {
                Request::Forward(Forward { effect: Effect::Flush(exptime), .. }) => {
                    shared.expect_flush(shared.delay_of(exptime, now), now, now);
                }
                Request::Forward(Forward { effect: Effect::Write(..), .. }) => {
                    shared.expect_unconfirmed_write(now)
                }
                _ => {}
            }
            commands = commands.get(used..).unwrap_or_default();
        }
    }

    /// Gives `send` each datagram that is ready for `peer`, as header and body, until it returns
    /// false for want of room. A session that has nothing more to send is closed.
    #[inline]
    pub fn drain_datagrams(
        &mut self,
        id: SessionId,
        peer: impl Fn() -> IpAddr,
        now: Timestamp,
        mut send: impl FnMut([&[u8]; 2]) -> bool,
    ) -> Drained {
        let mut drained = Drained::All;
        let is_finished = self.sessions.attend(id, |session, _| {
            while let Some((header, body)) = session.progress.replies.next_datagram() {
                let len = header.len() + body.len();
                if !self.shared.limiter.may_send(&peer, len, now) {
                    self.metrics.add(Counter::DropReplyLimit);
                    return true;
                } else if !send([&header, body]) {
                    drained = Drained::Blocked;
                    break;
                }
                self.metrics.add_many(Counter::BytesWritten, len as u64);
                session.progress.replies.pass_datagram();
                session.active_at = now;
            }
            session.is_finished()
        });
        if is_finished == Some(true) {
            self.close(id);
        } else if drained == Drained::Blocked {
            self.wake(id);
        }
        drained
    }
}
