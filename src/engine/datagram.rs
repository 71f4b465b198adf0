//! The engine's interface for datagrams.

use std::net::IpAddr;
use std::time::Duration;

use super::dispatch::Caller;
use super::memory::SMALL;
use super::{Cached, Counter, Engine, SessionId, Timestamp, Transport};
use crate::cache::Key;
use crate::protocol::{Decoder, Effect, Forward, ReplyFormat, Request, udp};

/// Datagrams that may wait for memcached. Beyond that, only those that hit are served.
pub const MAX_WAITING: usize = 2048;
/// A datagram that has made no progress for this long is dropped; its client has given up.
const TIMEOUT: Duration = Duration::from_secs(2);

/// How far [`Engine::drain_datagrams`] got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Drained {
    All,
    /// The event loop had no room. The session is ready again, for a later try.
    Blocked,
}

impl Engine {
    /// What is cached, for an event loop that writes the reply in place. The caller counts the hit.
    #[inline(always)]
    pub fn look_up(&mut self, key: Key<'_>, format: &ReplyFormat, now: Timestamp) -> Cached<'_> {
        self.dispatcher.look_up(key, format, now)
    }

    /// Starts on a datagram whose only request [`Engine::look_up`] has missed.
    #[inline(always)]
    pub fn datagram_missed(
        &mut self,
        request_id: u16,
        key: Key<'_>,
        format: ReplyFormat,
        now: Timestamp,
    ) -> Option<SessionId> {
        let may_ask = self.sessions.count(Transport::Udp) < MAX_WAITING;
        let (id, session) = self.sessions.open(Transport::Udp, now);
        session.request_id = request_id;
        let is_gets = matches!(format, ReplyFormat::Classic { cas: true, .. });
        let len = udp::HEADER + b"get \r\n".len() + usize::from(is_gets) + key.bytes.len();
        self.dispatcher.metrics.add_many(Counter::BytesRead, len as u64);
        let may_ask_large = self.memory.admits_large_reply(session);
        let mut caller = Caller {
            id,
            progress: &mut session.progress,
            may_ask,
            may_ask_large,
            may_hit_early: false,
        };
        if self.dispatcher.miss(key, format, &mut caller, now).is_err() {
            self.sessions.close(id);
            self.dispatcher.metrics.add(Counter::DropOverload);
            return None;
        }
        if session.progress.replies.expected_bytes() > 0 {
            self.memory.record(session);
        }
        Some(id)
    }

    /// Starts on any datagram, and returns its session unless it was dropped.
    pub fn datagram_received(&mut self, datagram: &[u8], now: Timestamp) -> Option<SessionId> {
        self.dispatcher.metrics.add_many(Counter::BytesRead, datagram.len() as u64);
        let Some((request_id, commands)) = udp::parse_request(datagram) else {
            self.dispatcher.metrics.add(Counter::DropMalformed);
            return None;
        };
        if self.sessions.count(Transport::Udp) >= 2 * MAX_WAITING
            || (commands.len() > SMALL && self.memory.requests_are_full())
        {
            self.dispatcher.metrics.add(Counter::DropOverload);
            return None;
        }
        let (id, session) = self.sessions.open(Transport::Udp, now);
        session.request_id = request_id;
        session.input.receive(commands);
        // At once, so that its writes take their holds before the next datagram is looked at.
        self.advance(id, now);
        self.sessions.mark_ready(id);
        Some(id)
    }

    /// Takes note of a broadcast or multicast datagram, of which memcached has its own copy.
    pub fn datagram_overheard(&mut self, datagram: &[u8], now: Timestamp) {
        let Some((_, mut commands)) = udp::parse_request(datagram) else { return };
        let (shared, mut decoder) = (&self.dispatcher.shared, Decoder::default());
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
    /// false for want of room. A session that has nothing more to say is closed.
    #[inline]
    pub fn drain_datagrams(
        &mut self,
        id: SessionId,
        peer: impl Fn() -> IpAddr,
        now: Timestamp,
        mut send: impl FnMut([&[u8]; 2]) -> bool,
    ) -> Drained {
        let Some(session) = self.sessions.get(id) else { return Drained::All };
        let replies = &mut session.progress.replies;
        let mut drained = Drained::All;
        while let Some(messages) = &mut replies.messages
            && let Some(&len) = messages.front()
        {
            let start = session.sequence * udp::CHUNK;
            let end = len.min(start + udp::CHUNK);
            let header = udp::header(session.request_id, session.sequence, len);
            if !self.dispatcher.shared.limiter.may_send(&peer, udp::HEADER + end - start, now) {
                self.dispatcher.metrics.add(Counter::DropReplyLimit);
                self.close(id);
                return Drained::All;
            }
            if !send([&header, &replies.output.bytes()[start..end]]) {
                drained = Drained::Blocked;
                break;
            }
            self.dispatcher
                .metrics
                .add_many(Counter::BytesWritten, (udp::HEADER + end - start) as u64);
            (session.sequence, session.active_at) = (session.sequence + 1, now);
            if end == len {
                messages.pop_front();
                replies.output.consume(len);
                session.sequence = 0;
            }
        }
        if session.is_finished() {
            self.close(id);
            return drained;
        }
        self.memory.record(session);
        let can_go_on = !session.needs_input
            && session.may_run(self.memory.allowance())
            && session.progress.replies.awaited() == 0;
        if drained == Drained::Blocked || can_go_on {
            self.sessions.mark_ready(id);
        }
        self.wake_waiting();
        drained
    }

    pub(super) fn expire_datagrams(&mut self, now: Timestamp) {
        let late =
            self.sessions.select(Transport::Udp, |session| now.since(session.active_at) > TIMEOUT);
        self.dispatcher.metrics.add_many(Counter::DropTimeout, late.len() as u64);
        late.into_iter().for_each(|id| self.close(id));
    }
}
